"""The camera's own motion, and what follows from it, with little or nothing measured."""

from dataclasses import replace

import numpy as np
import pytest

from opcm_ros import Events, Twist

MS = 1_000_000
AHEAD = {"duration_s": 1.0, "sway": 0.5, "drift": (1.0, 0, 0)}
BIAS = np.array([0.03, -0.03, 0.02])


def true_twists(results, scene):
    """Linear and angular velocity, each (windows, 3)."""
    return np.stack([scene.twist(r.t_start_ns, r.t_end_ns) for r in results], axis=1)


def heading_errors_deg(results, scene):
    """An unknown heading counts as a right angle."""
    linear = true_twists(results, scene)[0]
    cosines = ([r.heading for r in results] * linear).sum(axis=1) / np.linalg.norm(linear, axis=1)
    return np.degrees(np.arccos(np.nan_to_num(cosines).clip(-1, 1)))


@pytest.mark.parametrize("prior", ["rigid", "gyro"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_heading_and_time_to_contact_need_no_scale(seed, prior, staged, solve, judge):
    scene = staged(seed, **AHEAD)
    results = solve(scene, prior)[10::3]
    assert heading_errors_deg(results, scene).mean() < 4
    shares = []
    for result, linear in zip(results, true_twists(results, scene)[0], strict=True):
        seen = judge(result, scene)
        shares.append(np.abs(seen.time_to_contact * linear[2] / seen.true_depth - 1))
        assert np.isnan(result.linear).all() == np.isnan(result.depth).all() == (prior == "gyro")
    shares = np.concatenate(shares)
    assert np.isfinite(shares).mean() > 0.7
    assert np.nanmedian(shares) < 0.1


def test_what_recedes_is_never_met(staged, solve):
    contact = solve(staged(0, 0.5, sway=0.5, drift=(-1.0, 0, 0)), "gyro")[-1].time_to_contact
    assert np.isposinf(contact).mean() > 0.3
    assert not np.isfinite(contact).any()


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_events_alone_give_a_heading(seed, staged, solve):
    scene = staged(seed, **AHEAD)
    assert heading_errors_deg(solve(scene, "none")[10:], scene).mean() < 5


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_gyros_bias_is_taken_out_with_an_honest_variance(seed, staged, solve):
    scene = staged(seed, **AHEAD)
    items = [
        replace(i, angular=i.angular + BIAS) if getattr(i, "source", "") == "imu" else i
        for i in scene
    ]
    results = solve(items, "gyro")[10:]
    errors = [result.angular for result in results] - true_twists(results, scene)[1]
    deviations = np.sqrt([result.twist_variance[3:] for result in results])
    assert np.linalg.norm(errors, axis=1).mean() < 0.012
    assert (np.abs(errors) < 2 * deviations).mean() > 0.9
    assert np.median(deviations) < 0.02


@pytest.mark.parametrize("seed", [2, 3, 14])
def test_a_gyro_alone_finds_a_mover_in_flight(seed, flight, solve, judge_all):
    scene = flight(seed=seed, duration_s=1.0, mover=True)
    seen = judge_all(solve(scene, "gyro")[6::3], scene)
    assert (seen.moving & seen.true_moving).sum() / (seen.moving | seen.true_moving).sum() > 0.5
    assert np.isnan(seen.time_to_contact[seen.moving]).all()


@pytest.mark.parametrize("seed", [0, 11])
def test_depth_from_exact_poses_is_not_corrected_away(seed, flight, pipeline, judge_all):
    scene = flight(seed=seed, duration_s=1.0)
    items = []
    for batch in (item for item in scene if isinstance(item, Events)):
        t_ns = int(batch.t_ns[-1])
        items += [Twist(t_ns, *scene.twist(t_ns), source="pose"), batch]
    results = list(pipeline().run(items))[6::3]
    seen, linear = judge_all(results, scene), true_twists(results, scene)[0]
    shares = seen.depth / seen.true_depth - 1
    assert np.isfinite(shares).mean() > 0.5
    assert np.nanmedian(np.abs(shares)) < 0.06
    assert abs(np.nanmedian(shares)) < 0.03
    assert np.abs([result.linear for result in results] - linear).mean() < 0.02


@pytest.mark.parametrize("prior", ["rigid", "gyro", "none"])
@pytest.mark.parametrize(("seed", "turn"), [(0, 3), (1, 3), (0, 0)])
def test_a_pure_turn_and_a_standstill_have_no_heading_and_no_depth(
    seed, turn, prior, staged, solve, judge_all
):
    scene = staged(seed, sway=0, turn=turn)
    results = solve(scene, prior)
    assert judge_all(results[6::3], scene).error.mean() < 0.3
    made_up = {
        "heading": [k for k, r in enumerate(results) if np.isfinite(r.heading).any()],
        "depth": [k for k, r in enumerate(results) if np.isfinite(r.depth).any()],
        "contact": [k for k, r in enumerate(results) if np.isfinite(r.time_to_contact).any()],
    }
    assert not any(made_up.values()), made_up


@pytest.mark.parametrize("prior", ["rigid", "gyro", "none"])
@pytest.mark.parametrize("seed", [0, 1])
def test_darkness_is_admitted_and_over_within_ten_windows(seed, prior, staged, solve, judge_all):
    scene, night = staged(seed, **AHEAD), staged(0, sway=0, turn=0)
    noise = iter(item for item in night if isinstance(item, Events))
    items = []
    for item in scene:
        if isinstance(item, Events):
            dark = next(noise, None)
            item = dark if 260 * MS <= item.t_ns[0] - scene.t_first_ns < 540 * MS else item
        items.append(item)
    results, usual = solve(items, prior), solve(scene, prior)
    for result in results[12:16]:  # There is no lit event left to borrow.
        assert "no_structure" in result.status
        assert result.confidence.max() < 0.1
        assert prior == "rigid" or result.twist_variance[:3].min() > 1
    after, otherwise = results[27:], usual[27:]
    assert len(after) >= 3
    assert judge_all(after, scene).error.mean() < 1.3 * judge_all(otherwise, scene).error.mean()
    assert prior == "none" or heading_errors_deg(after, scene).mean() < 5
