"""The whole pipeline on the synthetic flight, through the faults that it must survive."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from opcm_ros import Config, Events, InputError, Pipeline, Twist, open_recording
from opcm_ros.core.types import Scan
from opcm_ros.simulation.synthetic import SyntheticFlight
from opcm_ros.stream.span import WindowCutter

MS = 10**6
CONFIG = Config(window_ms=20, realtime=False)
FAULT_MS = (400, 1400)


@pytest.fixture(scope="module")
def flight():
    return SyntheticFlight(seed=1, duration_s=1.9, speed=2.0)


@pytest.fixture
def pipeline(flight):
    made = Pipeline(CONFIG, flight.camera)
    yield made
    made.close()


@pytest.fixture(scope="module")
def usual(flight):
    return list(Pipeline(CONFIG, flight.camera).run(flight))


def time_of(item):
    return item.t_ns if isinstance(item, Twist) else int(item.t_ns[0])


def spoiled(flight, spoil, kind=Events, span_ms=FAULT_MS):
    """The flight, with `spoil(item)`, a list, in place of each item of a kind in the span."""
    for item in flight:
        matches = isinstance(item, Events) if kind is Events else getattr(item, "source", 0) == kind
        due = span_ms[0] * MS <= time_of(item) - flight.t_first_ns < span_ms[1] * MS
        yield from spoil(item) if matches and due else [item]


def error_px(flight, results, shift_ns=0):
    errors = []
    for result in results:
        truth = flight.truth(result.t_start_ns - shift_ns, result.t_end_ns - shift_ns).flow
        errors.append(np.linalg.norm(result.flow - truth, axis=-1)[result.event_image > 0].mean())
    return np.mean(errors) * 0.02


def assert_recovered(flight, results, usual, end_ms=FAULT_MS[1], shift_ns=0):
    """All is finite, and ten windows after the fault the error is as usual."""
    assert all(np.isfinite(result.flow).all() for result in results)
    ends = flight.t_first_ns + (end_ms + np.array([200, 220, 240])) * MS
    after = [result for result in results if result.t_end_ns - shift_ns in ends][-3:]
    before = [result for result in usual if result.t_end_ns in ends]
    assert [result.prior for result in after] == ["rigid"] * 3
    assert error_px(flight, after, shift_ns) < 1.3 * error_px(flight, before) + 0.02


def assert_same(results, others):
    for one, other in zip(results, others, strict=True):
        assert one.t_end_ns == other.t_end_ns
        assert_array_equal(one.flow, other.flow)


def test_every_window_is_solved_with_the_whole_twist(flight, usual):
    assert [(it.t_end_ns - flight.t_first_ns) // MS for it in usual] == list(range(20, 1900, 20))
    assert all(it.stamp_ns == it.t_end_ns and it.solve_ms > 0 for it in usual)
    assert {it.prior for it in usual[5:]} == {"rigid"}
    assert error_px(flight, usual[20::20]) < 0.25


def test_other_batches_from_other_threads_give_the_same_flow(flight, pipeline, usual):
    events = Events.concatenate([item for item in flight if isinstance(item, Events)])
    for item in flight:
        if isinstance(item, Twist):
            pipeline.push(item)

    def send():
        for start in range(0, len(events), 777):
            pipeline.push(events[start : start + 777])
            time.sleep(0.0005)
        pipeline.finish()

    sender, results = threading.Thread(target=send), []
    sender.start()
    while sender.is_alive() or pipeline.ready:
        results += iter(pipeline.poll, None)
        time.sleep(0.001)
    assert_same(results, usual)


def test_strays_are_dropped_without_a_trace(flight, pipeline, usual):
    def with_strays(batch):
        t_ns = batch.t_ns[50]
        strays = Events(np.array([t_ns - 1000 * MS, t_ns]), *np.array([[5, 346], [5, 5], [1, 1]]))
        return [Events.concatenate([batch[:50], strays, batch[50:]])]

    assert_same(pipeline.run(spoiled(flight, with_strays)), usual)
    assert (pipeline.counts.dropped_events, pipeline.counts.resets) == (200, 0)


@pytest.mark.parametrize(
    ("spoil", "kind", "span_ms"),
    [
        (lambda it: [it] * (time_of(it) // (10 * MS) % 2), Events, FAULT_MS),
        (lambda it: [Events.empty()], Events, (1100, 1400)),
        (lambda it: [it[:1]], Events, (1300, 1400)),
        (lambda it: [replace(it, t_ns=np.full(len(it), it.t_ns[0]))], Events, (1300, 1400)),
        (lambda it: [replace(it, linear=np.zeros(3))], "odom", (1300, 1400)),
    ],
    ids=["every second packet", "no event", "one event", "equal stamps", "zero velocity"],
)
def test_thin_input_does_no_lasting_harm(flight, pipeline, usual, spoil, kind, span_ms):
    results = list(pipeline.run(spoiled(flight, spoil, kind, span_ms)))
    assert (len(results), pipeline.counts.resets) == (len(usual), 0)
    assert_recovered(flight, results, usual)


@pytest.mark.parametrize("fault", ["stopped", "NaN", "clock"])
def test_faulty_odometry_leaves_the_gyro_and_comes_back(flight, pipeline, usual, fault):
    began_ns = flight.t_first_ns + FAULT_MS[0] * MS
    spoil = {
        "stopped": lambda it: [],
        "NaN": lambda it: [replace(it, linear=np.full(3, np.nan))],
        "clock": lambda it: [replace(it, t_ns=2 * it.t_ns - began_ns)],
    }[fault]
    results, warnings = [], []
    for result in pipeline.run(spoiled(flight, spoil, "odom")):
        results.append(result)
        warnings.append(" ".join(pipeline.warnings))
    assert results[60].prior == "gyro"
    assert fault in results[60].status
    assert warnings[60].startswith("odom: set aside")
    assert not warnings[-1]
    assert_recovered(flight, results, usual)


@pytest.mark.parametrize("shift_ms", [-1000, 3_600_000])
def test_a_jump_is_one_reset(flight, pipeline, usual, shift_ms):
    items = [
        replace(item, t_ns=item.t_ns + shift_ms * MS)
        if time_of(item) >= flight.t_first_ns + FAULT_MS[1] * MS
        else item
        for item in flight
    ]
    results = list(pipeline.run(items))
    assert (len(results), pipeline.counts.resets) == (len(usual) - 1, 1)
    assert sum("reset:" in result.status for result in results) == 1
    assert_recovered(flight, results, usual, shift_ns=shift_ms * MS)


def test_ten_times_the_events_are_thinned(flight, usual):
    pipeline = Pipeline(replace(CONFIG, max_events=40_000), flight.camera)
    flood = spoiled(
        flight, lambda it: [it[np.repeat(np.arange(len(it)), 10)]], Events, (1200, 1400)
    )
    results = list(pipeline.run(flood))
    assert any("thinned:" in result.status for result in results[60:70])
    assert "thinned" not in results[-1].status
    assert pipeline.counts.thinned_events > 0
    assert_recovered(flight, results, usual)


def test_a_slow_solve_skips_windows_and_blocks_no_input(flight, pipeline, monkeypatch):
    entered, go_on, cut = threading.Event(), threading.Event(), WindowCutter.cut

    def stalled(*arguments):
        entered.set()
        assert go_on.wait(30)
        return cut(*arguments)

    # Or how far a cold start gets in its first window would depend on the clock.
    monkeypatch.setattr("opcm_ros.core.fast.solver._LIVE_SHARE", 0)
    pipeline.reconfigure(replace(CONFIG, realtime=True))
    items, results = list(flight), []
    for item in items[:300]:
        pipeline.push(item)
    monkeypatch.setattr(WindowCutter, "cut", stalled)
    solver = threading.Thread(target=lambda: results.append(pipeline.poll()))
    solver.start()
    assert entered.wait(30)
    for item in items[300:]:
        pipeline.push(item)
    assert (pipeline.backlog, pipeline.warnings, results) == (1, (), [])
    go_on.set()
    solver.join()

    results += iter(pipeline.poll, None)
    assert results[1].t_end_ns == flight.t_last_ns - 20 * MS
    assert (pipeline.counts.windows, pipeline.counts.skipped_windows) == (2, 92)
    calm = Pipeline(replace(CONFIG, realtime=True), flight.camera)
    for item in items[:300]:
        calm.push(item)
    assert_same(results[:1], [calm.poll()])


def test_outputs_are_stamped_in_ros_time(flight, pipeline, usual):
    def on_sensor_clock(item):
        if isinstance(item, Events):
            return replace(item, t_ns=item.t_ns - flight.t_first_ns, stamp_ns=item.t_ns[-1])
        return replace(item, clock="ros")

    for result, other in zip(pipeline.run(map(on_sensor_clock, flight)), usual[:10], strict=False):
        assert (result.stamp_ns, result.t_end_ns) == (other.t_end_ns, other.t_end_ns % 10**9)
        assert_array_equal(result.flow, other.flow)


def test_listed_windows_come_in_the_order_given(flight, pipeline):
    windows = np.array([(300, 350), (100, 1100), (320, 340), (5000, 5020), (-40, -20)])
    windows = windows * MS + flight.t_first_ns
    results = list(pipeline.run(flight, windows))
    assert [[it.t_start_ns, it.t_end_ns] for it in results] == windows.tolist()
    assert all(np.isfinite(result.flow).all() for result in results)
    with pytest.raises(InputError, match="limit is 1000 ms"):
        pipeline.run(flight, [(0, 2000 * MS)])


def test_a_reset_forgets_everything(flight, pipeline, usual):
    items = list(flight)
    for _ in range(2):
        for item in items[:300]:
            pipeline.push(item)
        assert_same([pipeline.poll() for _ in range(5)], usual[:5])
        pipeline.reset()
        assert pipeline.poll() is None


def test_what_cannot_be_used_is_named(pipeline):
    with pytest.raises(InputError, match="window_ms cannot change"):
        pipeline.reconfigure(replace(CONFIG, window_ms=30))
    with pytest.raises(InputError, match="takes Events"):
        pipeline.push(np.zeros(3))
    pipeline.push(Scan(0, np.zeros((10, 3), np.float32)))
    assert "set lidar_mount" in pipeline.warnings[0]


def test_a_drive_has_lidar_velocity_from_its_first_window(shared):
    recording = open_recording(shared / "cases/sim-drive")
    pipeline = Pipeline(recording.config, recording.camera)
    assert next(pipeline.run(recording)).prior == "rigid"
    assert pipeline.sources == {"angular": "imu", "linear": "lidar"}


def test_a_listed_window_is_led_in_and_so_equals_the_regular_one(flight, pipeline):
    regular = list(pipeline.run(flight))
    chosen, before = [regular[30], regular[45]], pipeline.counts
    listed = list(pipeline.run(flight, [(it.t_start_ns, it.t_end_ns) for it in chosen]))
    assert pipeline.counts.windows - before.windows == 2
    assert pipeline.counts.lead_in_windows - before.lead_in_windows in (43, 44)
    for one, other in zip(listed, chosen, strict=True):
        assert np.median(np.abs(one.flow - other.flow)) < 0.02 * np.abs(other.flow).mean()
