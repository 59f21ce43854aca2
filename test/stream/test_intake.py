"""Windows, velocity and faults, seen as the solver would be handed them."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Twist
from opcm_ros.stream.frames import Mount
from opcm_ros.stream.intake import Counts, Intake
from opcm_ros.stream.schedule import Grid, Listed

MS, EPOCH = 10**6, 1_700_000_000 * 10**9
CAMERA = Camera(64, 48, 50.0, 50.0, 32.0, 24.0)


def linear(t_ns):
    return np.array([1 + t_ns * 1e-9, np.sin(t_ns * 3e-9), 0.0])


def angular(t_ns):
    return np.array([0.0, np.cos(t_ns * 5e-9), 0.5])


def events(start_ms, end_ms, ros_offset_ns=None):
    t_ns = np.arange(start_ms * MS, end_ms * MS, MS // 10)
    stamp_ns = None if ros_offset_ns is None else t_ns[-1] + ros_offset_ns
    return Events(t_ns, t_ns % 64, t_ns % 48, t_ns % 2, stamp_ns)


def flight(start_ms, end_ms, ros_offset_ns=None, odom=lambda twist: twist, imu=lambda twist: twist):
    """Events every 10 ms, a 200 Hz gyro and 33 Hz odometry. `odom` and `imu` may spoil theirs."""
    for ms in range(start_ms, end_ms):
        t_ns = ms * MS
        if ms % 5 == 0 and (twist := imu(Twist(t_ns, None, angular(t_ns), "imu"))):
            yield twist
        stamp_ns = t_ns + (ros_offset_ns or 0)
        if ms % 30 == 0 and (
            twist := odom(Twist(stamp_ns, linear(t_ns), angular(t_ns), "odom", "ros"))
        ):
            yield twist
        if ms % 10 == 9:
            yield events(ms - 9, ms + 1, ros_offset_ns)


def between(start_ms, end_ms, spoil):
    return lambda twist: spoil(twist) if start_ms * MS <= twist.t_ns < end_ms * MS else twist


class Bench:
    def __init__(self, live=False, windows=None):
        self.counts, self.seen = Counts(), []
        schedule = Grid(20) if windows is None else Listed(np.array(windows) * MS)
        self.intake = Intake(CAMERA, schedule, 60 * MS, live, self.counts)

    def push(self, items, poll=True):
        for item in items:
            (self.intake.add_events if isinstance(item, Events) else self.intake.add_twist)(item)
            if poll:
                self.poll()
        return self

    def poll(self):
        while job := self.intake.take_job():
            t_ns = np.linspace(0, job.end_ns - job.start_ns, 5).astype(int) + job.start_ns
            times = job.events.t_ns
            self.seen.append(
                SimpleNamespace(
                    end_ms=job.end_ns // MS,
                    t_ns=t_ns,
                    twist=job.velocity(t_ns),
                    sources=job.velocity.sources,
                    faults=job.velocity.faults,
                    notes=job.notes,
                    offset_ns=job.offset_ns,
                    events=np.count_nonzero((times >= job.start_ns) & (times < job.end_ns)),
                )
            )
            job.segment.buffer.take_back()
        return self.seen

    def finish(self):
        self.intake.ended = True
        return self.poll()


def assert_true_twist(window, tolerance=0.01):
    assert_allclose(window.twist[0], [linear(t) for t in window.t_ns], atol=tolerance)
    assert_allclose(window.twist[1], [angular(t) for t in window.t_ns], atol=tolerance)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("ros_offset_ns", [None, 40 * MS, EPOCH])
def test_events_gyro_and_odometry_meet_on_the_grid(live, ros_offset_ns):
    windows = Bench(live).push(flight(0, 600, ros_offset_ns)).finish()
    assert [window.end_ms for window in windows] == list(range(20, 600, 20))
    for window in windows[1:]:
        assert (window.events, window.offset_ns) == (200, ros_offset_ns or 0)
        assert (window.sources, window.faults) == ({"angular": "imu", "linear": "odom"}, {})
        assert_true_twist(window)


def test_an_imu_in_ros_time_is_recognised_beside_a_sensor_clock():
    items = flight(0, 200, EPOCH, imu=lambda twist: replace(twist, t_ns=twist.t_ns + EPOCH))
    assert {window.sources["angular"] for window in Bench().push(items).finish()} == {"imu"}


@given(st.integers(0, 10_000))
def test_batching_and_interleaving_change_nothing(seed):
    rng, items = np.random.default_rng(seed), list(flight(0, 700))
    whole = Events.concatenate([item for item in items if isinstance(item, Events)])
    cuts = np.unique([0, *rng.integers(0, len(whole), 30), len(whole)])
    late_ns = dict(zip(("events", "imu", "odom"), rng.integers(0, 250 * MS, 3), strict=True))
    timed = [(whole.t_ns[b - 1] + late_ns["events"], whole[a:b]) for a, b in pairwise(cuts)]
    timed += [(it.t_ns + late_ns[it.source], it) for it in items if isinstance(it, Twist)]
    shuffled = [item for _, item in sorted(timed, key=lambda each: each[0])]
    for one, other in zip(
        Bench().push(items).finish(), Bench().push(shuffled).finish(), strict=True
    ):
        assert (one.end_ms, one.events, one.sources) == (other.end_ms, other.events, other.sources)
        assert_array_equal(one.twist, other.twist)


def test_a_window_uses_one_later_sample_at_most():
    def first(spoiled_from_ms):
        spoil = between(spoiled_from_ms, 999, lambda twist: replace(twist, linear=twist.linear + 1))
        return Bench(windows=[(80, 100)]).push(flight(0, 400, odom=spoil), poll=False).finish()[0]

    assert_array_equal(first(121).twist, first(999).twist)
    assert first(120).twist[0][-1, 0] > first(999).twist[0][-1, 0] + 0.3


def test_offline_waits_for_the_later_sample_and_live_does_not():
    items = list(flight(0, 600, odom=between(400, 999, lambda twist: None)))
    patient = Bench().push(items)
    assert (patient.seen[-1].end_ms, patient.intake.backlog) == (380, 0)
    assert Bench(live=True).push(items).seen[-1].end_ms == 580
    assert patient.push(flight(600, 750, odom=lambda twist: None)).seen[-1].end_ms == 740


def test_sources_are_taken_by_priority():
    bench = Bench(windows=[(0, 20)])
    for speed, source in enumerate(["vio", "lidar", "twist", "pose"]):
        bench.push([Twist(0, (speed, 0, 0), (speed, 0, 0), source)])
    (window,) = bench.push([events(0, 30)]).finish()
    assert window.sources == {"angular": "twist", "linear": "twist"}
    assert (window.twist[0][:, 0] == 2).all()


@pytest.mark.parametrize("unmeasured", [None, np.zeros(3), np.full(3, np.nan)])
def test_the_gyro_turns_a_lever_arm_that_the_source_cannot(unmeasured):
    mount, forward, yaw = Mount.parse("forward 0.5 0 0.1"), np.array([1.0, 0, 0]), np.eye(3)[2]
    whole = mount.twist(0, forward, yaw)
    items = [mount.twist(0, forward, unmeasured), Twist(0, None, whole.angular, "imu")]
    (window,) = Bench().push([*items, events(0, 30)]).finish()
    assert_allclose(window.twist[0][0], (-0.5, 0, 1))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda twist: None, "stopped"),
        (lambda twist: replace(twist, linear=twist.linear * np.nan), "NaN"),
        (lambda twist: replace(twist, linear=twist.linear * 1e30), "absurd"),
        (lambda twist: replace(twist, t_ns=2 * twist.t_ns - 500 * MS), "clock runs faster"),
        (lambda twist: replace(twist, t_ns=0), "stopped"),
    ],
)
def test_faulty_odometry_is_set_aside_and_taken_back(live, spoil, reason):
    windows = Bench(live).push(flight(0, 2200, odom=between(500, 1500, spoil))).finish()
    assert len(windows) == 109
    for window in windows:
        assert window.sources["angular"] == "imu"
        if 1100 <= window.end_ms <= 1400:
            assert window.twist[0] is None
            assert reason in window.faults["odom"]
        elif window.end_ms >= 1600:
            assert not window.faults
            assert_true_twist(window)


def test_odometry_stands_in_for_a_silent_gyro():
    windows = Bench().push(flight(0, 1200, imu=between(300, 800, lambda twist: None))).finish()
    assert [windows[k].sources["angular"] for k in (10, 30, 45)] == ["imu", "odom", "imu"]
    assert "stopped" in windows[30].faults["imu"]


@pytest.mark.parametrize(
    "spoil", [{"t_ns": -EPOCH}, {"t_ns": EPOCH}, {"t_ns": 2**64}, {"linear": np.full(3, np.nan)}]
)
def test_one_bad_sample_is_bridged(spoil):
    items = flight(0, 800, odom=between(300, 301, lambda twist: replace(twist, **spoil)))
    for window in Bench().push(items).finish():
        assert_true_twist(window, tolerance=0.04)


def test_stamps_on_another_clock_are_named():
    for shift_ns, reason in ((EPOCH, "ahead of the events"), (-EPOCH, "stamped late")):
        items = flight(0, 100, odom=lambda it, by=shift_ns: replace(it, t_ns=it.t_ns + by))
        assert reason in Bench(live=True).push(items).seen[-1].faults["odom"]


@pytest.mark.parametrize("live", [False, True])
def test_a_loop_is_one_reset_and_the_same_lap_again(live):
    bench = Bench(live).push([*flight(0, 600), *flight(0, 600)])
    windows = bench.finish()
    assert (bench.counts.resets, bench.counts.dropped_events, len(windows)) == (1, 0, 58)
    assert "jumped by -0.600 s" in windows[29].notes[0]
    for first, second in zip(windows[3:29], windows[32:], strict=True):
        assert_array_equal(first.twist, second.twist)


@pytest.mark.parametrize("live", [False, True])
def test_the_drivers_jump_to_host_time_is_one_reset(live):
    def on_host_time(item):
        stays = isinstance(item, Twist) and item.source == "odom"
        return item if stays else replace(item, t_ns=item.t_ns + EPOCH)

    items = [*flight(1500, 2000, EPOCH), *map(on_host_time, flight(2000, 2500, EPOCH))]
    bench = Bench(live).push(items)
    windows = bench.finish()
    assert bench.counts.resets == 1
    stamps_ms = [window.end_ms + (window.offset_ns - EPOCH) // MS for window in windows]
    assert stamps_ms == [*range(1520, 2000, 20), *range(2020, 2500, 20)]
    assert all(window.sources == {"angular": "imu", "linear": "odom"} for window in windows)


def test_live_solves_only_the_newest_and_forgets_the_rest():
    bench = Bench(live=True).push(flight(0, 5000), poll=False)
    assert len(bench.intake.newest.buffer) <= 1000
    assert [window.end_ms for window in bench.poll()] == [4980]
    assert bench.counts.skipped_windows == 248


def test_an_overflow_is_counted_and_named():
    bench = Bench()
    bench.intake.newest.buffer.limit = 150
    windows = bench.push(flight(0, 100)).finish()
    assert bench.counts.dropped_events > 0
    assert "overflow" in windows[0].notes[0]


def test_listed_windows_may_overlap_be_long_or_be_empty():
    listed = [(-50, -10), (100, 200), (150, 250), (0, 1000), (1150, 1250), (5000, 5020)]
    windows = Bench(windows=listed).push(flight(0, 1200)).finish()
    assert [window.events for window in windows] == [0, 1000, 1000, 10_000, 500, 0]


@pytest.mark.parametrize(
    ("window", "message"), [((0, 1001), "limit is 1000 ms"), ((5, 5), "must end after")]
)
def test_a_bad_window_is_refused_at_once(window, message):
    with pytest.raises(InputError, match=f"window 2 .*{message}"):
        Bench(windows=[(0, 10), window])
