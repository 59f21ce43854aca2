import numpy as np
import pytest

from opcm_ros import Events, Twist
from opcm_ros.evaluation.metrics import flow_warp_loss
from opcm_ros.pictures.panels import counts_to_gray, flow_to_color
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


def test_pictures():
    flow = np.array([[(10.0, 0), (0, 0), (-5, 0)]])
    assert flow_to_color(flow, 10.0)[0] == pytest.approx(
        np.array([(0, 0, 255), (255, 255, 255), (255, 255, 128)]), abs=4
    )
    assert counts_to_gray(np.array([[0.0, 2.0]])).tolist() == [[255, 0]]
    assert (counts_to_gray(np.zeros((2, 2))) == 255).all()
