"""Sources on clocks of their own, as the history of twists hands them to a window."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcm_ros.core.types import Twist
from opcm_ros.stream.history import TwistHistory
from opcm_ros.stream.track import Progress

MS, SECOND, EPOCH = 10**6, 10**9, 1_700_000_000 * 10**9


def fly(stamp, until_ms=1500, period_ms=30, source="odom", seed=0):
    """The live windows of a source whose velocity is the true time, by their end in ms."""
    history, now, windows = TwistHistory(), Progress(), {}
    rng = np.random.default_rng(seed)
    arrivals = {ms + rng.integers(4): ms for ms in range(3, until_ms, period_ms)}
    for ms in range(1, until_ms):
        if (taken_ms := arrivals.get(ms)) is not None:
            value = np.full(3, taken_ms / 1000)
            history.add(Twist(stamp(taken_ms * MS), value, value, source, "ros"), now)
        if ms % 10 == 0:
            now = Progress(ms * MS, EPOCH, ms * MS, now.elapsed_ns)
        if ms % 20 == 0:
            windows[ms] = history.select((ms - 120) * MS, (ms - 20) * MS, ms * MS, EPOCH)
    return windows


def time_error_ms(window, end_ms):
    return abs(1000 * window(np.array([(end_ms - 10) * MS]))[0][0, 0] - (end_ms - 10))


@given(
    st.sampled_from([-EPOCH + 90 * SECOND, -18 * SECOND, -SECOND, SECOND // 2, 37 * SECOND]),
    st.sampled_from([5, 33, 100]),
    st.integers(0, 100),
)
def test_a_steady_offset_is_found_taken_off_and_reported_once(offset_ns, period_ms, seed):
    windows = fly(lambda t: EPOCH + offset_ns + t, period_ms=period_ms, seed=seed)
    for end_ms in range(600, 1500, 20):
        assert not windows[end_ms].faults
        assert time_error_ms(windows[end_ms], end_ms) < 8
    assert windows[1480].offsets_ns["odom"] == pytest.approx(offset_ns, abs=8 * MS)
    (note,) = [note for window in windows.values() for note in window.notes]
    assert ("ahead of" if offset_ns > 0 else "behind") in note


@pytest.mark.parametrize("then_ns", [EPOCH, EPOCH + 18 * SECOND])
def test_a_clock_that_is_set_in_flight_is_followed(then_ns):
    windows = fly(lambda t: t + (then_ns if t > SECOND else 90 * SECOND), until_ms=2500)
    for end_ms in (*range(600, 1000, 20), *range(1700, 2500, 20)):
        assert time_error_ms(windows[end_ms], end_ms) < 8
    assert bool(windows[2480].offsets_ns) == (then_ns != EPOCH)


@pytest.mark.parametrize("stamp", [lambda t: EPOCH + t - 200 * MS, lambda t: t])
def test_a_delay_and_the_sensors_own_clock_are_no_offset(stamp):
    assert not any(window.offsets_ns for window in fly(stamp).values())


@pytest.mark.parametrize(("pace", "word"), [(2.0, "faster"), (0.5, "slower")])
def test_a_gyro_at_another_pace_is_set_aside_with_the_ratio(pace, word):
    last = fly(lambda t: EPOCH + int(pace * t), period_ms=5, source="imu")[1480]
    assert not last.samples
    assert f"{word} than the events', {pace} times as fast" in last.faults["imu"]
