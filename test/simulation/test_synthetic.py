import numpy as np
import pytest

from opcm_ros import Events, Twist
from opcm_ros.core.readings import Acceleration, Range
from opcm_ros.evaluation.metrics import flow_warp_loss
from opcm_ros.simulation.synthetic import SyntheticFlight


def events_of(scene):
    return Events.concatenate([item for item in scene if isinstance(item, Events)])


def test_a_seed_fixes_the_flight():
    one, same, other = (events_of(SyntheticFlight(seed, 0.05)) for seed in (1, 1, 2))
    assert np.array_equal(one.t_ns, same.t_ns)
    assert len(one) != len(other)
    assert (np.diff(one.t_ns) >= 0).all()


def test_the_true_flow_is_what_sharpens_the_events(flight):
    scene = flight(seed=12, speed=3.0, duration_s=1.0)
    start, length = scene.t_first_ns + 400_000_000, 50_000_000
    events = events_of(scene)
    events = events[(events.t_ns >= start) & (events.t_ns < start + length)]
    xy, phase = np.column_stack([events.x, events.y]), (events.t_ns - start) / length
    moved = scene.truth(start, start + length).flow * 0.05
    losses = [flow_warp_loss(xy, phase, gain * moved) for gain in (0.7, 1.0, 1.3)]
    assert losses[1] == max(losses) > 1.2


@pytest.mark.parametrize("mount", ["forward", "down"])
def test_twist_and_depth_explain_the_flow_at_the_centre(mount):
    scene = SyntheticFlight(1, 0.1, speed=3.0, mount=mount)
    twists = [item for item in scene if isinstance(item, Twist)]
    v, w = (
        np.mean([getattr(t, part) for t in twists if getattr(t, part) is not None], axis=0)
        for part in ("linear", "angular")
    )
    truth = scene.truth(scene.t_first_ns + 45_000_000, scene.t_first_ns + 46_000_000)
    expected = 240 * (-v[:2] / truth.depth[130, 171] + (-w[1], w[0]))
    assert truth.flow[130, 171] == pytest.approx(expected, abs=12)  # px/s: the gyro is biased
    assert np.linalg.norm(expected) > 40


def test_readings_come_only_when_asked_for_and_agree_with_the_true_motion():
    scene = SyntheticFlight(2, 1.0, speed=2.0, mount="down", size=(64, 48))
    items = list(scene.with_readings())
    assert [item for item in items if isinstance(item, Events | Twist)] == list(scene)
    assert (np.diff([item.t_ns for item in items if not isinstance(item, Events)]) >= 0).all()

    for reading in (item for item in items if isinstance(item, Range)):
        depth = scene.truth(reading.t_ns, reading.t_ns + 1000).depth[24, 30]
        assert reading.distance == pytest.approx(depth, abs=0.06)
    assert sum(isinstance(item, Range) for item in items) == 20

    def gravity(reading):
        (linear, angular), later = scene.twist(reading.t_ns), scene.twist(reading.t_ns + 10**6)
        return (later[0] - linear) * 1e3 + np.cross(angular, linear) - reading.force

    down = np.array([gravity(item) for item in items if isinstance(item, Acceleration)])
    for part in np.array_split(down, 4):
        assert np.linalg.norm(part.mean(axis=0)) == pytest.approx(9.81, abs=0.25)
        assert part[:, 2].mean() > 9


def test_a_windows_true_twist_is_the_mean_over_it():
    scene = SyntheticFlight(speed=3.0)
    times = scene.t_first_ns + np.arange(5, 200, 10) * 10**6
    mean = np.mean([scene.twist(t_ns) for t_ns in times], axis=0)
    window = scene.twist(scene.t_first_ns, scene.t_first_ns + 200 * 10**6)
    assert np.array(window) == pytest.approx(mean, abs=0.005)
