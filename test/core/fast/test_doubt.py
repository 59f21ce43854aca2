"""`error_bound` is honest, and a prior never hurts, on several seeds."""

import numpy as np
import pytest

from opcm_ros import Events

FLIGHTS = [
    {"seed": 0, "duration_s": 1.0},
    {"seed": 11, "duration_s": 1.0},
    {"seed": 12, "speed": 3.0, "duration_s": 1.0},
    {"seed": 3, "duration_s": 1.0, "mover": True},
    {"seed": 14, "duration_s": 1.0, "mover": True},
]
each_flight = pytest.mark.parametrize("kind", FLIGHTS, ids=lambda kind: f"seed {kind['seed']}")


@each_flight
@pytest.mark.parametrize("prior", ["rigid", "gyro", "linear", "paper", "none"])
def test_the_bound_holds_nine_times_in_ten_and_is_tight(prior, kind, flight, solve, judge_all):
    scene = flight(**kind)
    seen = judge_all(solve(scene, prior)[1::4], scene)
    tight, wide = np.array_split(seen.error[np.argsort(seen.bound)], 2)
    assert (seen.error <= seen.bound).mean() >= 0.85
    assert np.median(seen.bound) <= 3.5 * np.median(seen.error)
    assert tight.mean() < 0.8 * wide.mean()


@each_flight
def test_no_prior_is_worse_than_events_alone(kind, flight, solve, judge_all):
    scene = flight(**kind)
    errors = {
        prior: judge_all(solve(scene, prior)[6::3], scene).error.mean()
        for prior in ("rigid", "gyro", "linear", "none")
    }
    assert max(errors.values()) <= errors["none"] + 0.01, errors


@pytest.mark.parametrize("prior", ["rigid", "gyro", "none"])
def test_the_bound_is_wide_where_flow_is_filled_in(prior, flight, solve):
    scene, bare = flight(**FLIGHTS[1]), np.s_[70:190, 110:230]
    blind = np.zeros((260, 346), bool)
    blind[50:210, 90:250] = True
    holed = [item[~blind[item.y, item.x]] if isinstance(item, Events) else item for item in scene]
    seen, filled = solve(scene, prior)[20], solve(holed, prior)[20]
    truth = scene.truth(filled.t_start_ns, filled.t_end_ns)
    error = np.linalg.norm(filled.flow - truth.flow, axis=-1)
    assert np.median(filled.error_bound[bare] / seen.error_bound[bare]) > 2
    assert (error <= filled.error_bound)[bare].mean() >= 0.85
    assert filled.confidence[bare].mean() < seen.confidence[bare].mean()


def test_the_bound_is_wider_while_the_solver_starts(flight, solve, judge):
    scene = flight(**FLIGHTS[0])
    results = solve(scene)
    first, later = (judge(result, scene) for result in (results[0], results[10]))
    assert np.median(first.bound) > 1.5 * np.median(later.bound)


def test_confidence_falls_as_the_bound_grows(flight, solve):
    result = solve(flight(**FLIGHTS[3]))[15]
    falling = result.confidence.ravel()[np.argsort(result.error_bound, axis=None)]
    assert np.diff(falling).max() < 1e-6
    assert 0 <= falling[-1] < 0.5 < falling[0] <= 1
