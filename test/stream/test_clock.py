import numpy as np
import pytest

from opcm_ros.stream.clock import SensorClock

MS, EPOCH = 10**6, 1_700_000_000 * 10**9


def follow(offsets_ns):
    """The estimate after each packet, one every 10 ms."""
    clock, estimates = SensorClock(), []
    for k, offset in enumerate(offsets_ns):
        clock.observe(k * 10 * MS, k * 10 * MS + int(offset))
        estimates.append(clock.offset_ns)
    return clock, np.array(estimates)


@pytest.mark.parametrize("ppm", [-200, 0, 80])
def test_drift_is_followed_through_jitter(ppm):
    true = EPOCH + np.arange(6000) * 10 * ppm
    clock, estimates = follow(true + np.random.default_rng(0).exponential(2 * MS, 6000).astype(int))
    assert np.abs(estimates - true)[100:].max() < 0.4 * MS
    assert clock.drift_ppm == pytest.approx(ppm, abs=5)


def test_a_clock_that_is_ros_time_but_for_latency_has_no_offset():
    assert not follow([1 * MS, 2 * MS] * 20)[1].any()


@pytest.mark.parametrize("step_ms", [-5000, 5000])
def test_a_step_of_ros_time_is_taken_within_a_few_windows(step_ms):
    _, estimates = follow([EPOCH] * 200 + [EPOCH + step_ms * MS] * 20)
    assert (estimates[211:] == EPOCH + step_ms * MS).all()


def test_a_backlog_of_packets_is_no_step():
    _, estimates = follow([EPOCH] * 200 + [EPOCH + late * MS for late in range(400, -1, -10)])
    assert (estimates == EPOCH).all()


def test_a_window_gets_the_offset_of_its_own_time():
    clock, _ = follow([EPOCH] * 10 + [EPOCH - 7 * MS] * 10)
    assert [clock.offset_at(t * MS) - EPOCH for t in (90, 91)] == [0, -7 * MS]


@pytest.mark.parametrize("reads", [2, 5])
def test_reads_that_a_stall_has_joined_under_one_stamp_move_nothing(reads):
    clock = SensorClock()
    ends_ms = [*range(10, 510, 10), *range(500 + 10 * reads, 900, 10)]
    for before_ms, end_ms in zip([0, *ends_ms], ends_ms, strict=False):
        clock.observe(end_ms * MS, EPOCH + (before_ms + 10) * MS)
        assert clock.offset_ns == EPOCH
