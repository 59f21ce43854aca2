"""Small movers, and near surfaces that are new or thin."""

import cv2
import numpy as np
import pytest

AT_REST = (0, 0, 0)
CARS = (
    ((2.6, 1.1, -0.5), (0.1, 0.25, 0.15), (0, -0.8, 0)),
    ((2.8, -0.9, 0.1), (0.1, 0.25, 0.15), (0, 0.6, 0)),
    ((2.4, 0.2, 0.7), (0.1, 0.2, 0.15), (0, -0.9, 0)),
)
SLIDING = {"sway": 0, "turn": 0.3, "drift": (0, -0.6, 0)}
"""To the right. What is a metre away moves 4.6 px a window, and the room about 1 px."""
WALL = (((1.05, -1.58, 0), (0.05, 0.5, 1.5), AT_REST),)
POLE = (((1.02, -0.2, 0), (0.02, 0.025, 1.5), AT_REST),)
"""It is 12 px wide."""
NEAR_M = 1.5


def away_px(mask):
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_small_movers_before_a_still_camera_with_a_gyro_alone(seed, staged, solve, judge_all):
    scene = staged(seed, sway=0, turn=0, boxes=CARS)
    results = solve(scene, "gyro")[6::2]
    seen = judge_all(results, scene)
    assert seen.error[seen.true_moving].mean() < 0.4
    assert seen.moving[seen.true_moving].mean() > 0.7
    for result in results:
        # The background makes no events, so all of it is judged, from two cells beside a mover.
        background = away_px(scene.truth(result.t_start_ns, result.t_end_ns).moving) > 16
        assert np.linalg.norm(result.flow[background], axis=-1).mean() * 0.032 < 0.1
        assert result.moving[background].mean() < 0.01
        assert np.abs([result.linear, result.angular]).max() < 0.01


def near_and_wrong(result, scene):
    """Where the near surface is, and where flow is off by over a quarter of its parallax."""
    truth = scene.truth(result.t_start_ns, result.t_end_ns)
    return truth.depth < NEAR_M, np.linalg.norm(result.flow - truth.flow, axis=-1) * 0.032 > 0.9


@pytest.mark.parametrize("prior", ["rigid", "gyro", "none"])
@pytest.mark.parametrize("boxes", [WALL, POLE], ids=["wall", "pole"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_new_or_thin_surface_is_found_in_three_windows(seed, boxes, prior, staged, solve):
    scene = staged(seed, boxes=boxes, **SLIDING)
    windows = [(result, *near_and_wrong(result, scene)) for result in solve(scene, prior)]
    first = next(k for k, (_, near, _) in enumerate(windows) if near.mean() * 346 > 4)
    assert boxes is POLE or first >= 6, "the solver must have settled on the room alone"
    missed = []
    for result, near, wrong in windows[first + 3 :]:
        on_it = near & (result.event_image > 0)
        missed.append(wrong[on_it].mean())
        assert result.moving[on_it].mean() < 0.25
        assert prior != "rigid" or np.nanmedian(result.depth[on_it]) < NEAR_M
    assert len(missed) >= 5
    assert max(missed) < 0.5
    assert np.mean(missed) < 0.25


@pytest.mark.parametrize("prior", ["rigid", "gyro"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_outline_of_a_pole_is_sharp(seed, prior, staged, solve):
    scene, beside = staged(seed, boxes=POLE, **SLIDING), []
    for result in solve(scene, prior)[3::2]:
        near, wrong = near_and_wrong(result, scene)
        # Nearer than 6 px, the events are the pole's own: it moves there within the window.
        band = (away_px(near) > 6) & (away_px(near) < 14)
        beside.append(wrong[band & (result.event_image > 0)].mean())
    assert np.mean(beside) < 0.2


@pytest.mark.parametrize("seed", [2, 14])
def test_a_movers_outline_is_right_to_two_pixels(seed, flight, solve):
    scene, outside, inside = flight(seed=seed, duration_s=1.0, mover=True), [], []
    for result in solve(scene)[9::3]:
        true = scene.truth(result.t_start_ns, result.t_end_ns).moving
        for shares, away in ((outside, away_px(true)), (inside, away_px(~true))):
            shares.append(result.moving[(away > 2) & (away < 6) & (result.event_image > 0)].mean())
    assert np.mean(outside) < 0.25
    assert np.mean(inside) > 0.75


def test_a_mover_keeps_its_mark_when_the_camera_comes_to_travel_along_it(staged, solve, judge_all):
    """Its flow then also fits a still box at half the distance."""
    box = ((2.5, -0.9, 0.2), (0.3, 0.3, 0.3), (0, 0.5, 0))
    scene = staged(0, 1.5, sway=0, turn=0.3, drift=(0, -0.5, 0), hop=(0, 0, 0.25), boxes=(box,))
    seen = judge_all(solve(scene)[-6:], scene)
    assert seen.moving[seen.true_moving].mean() > 0.7
    assert seen.moving[~seen.true_moving].mean() < 0.05


@pytest.mark.parametrize(("prior", "away_m"), [("rigid", 0.25), ("gyro", 0.5)])
def test_a_thin_thing_ten_times_nearer_than_the_rest_is_no_mover(
    prior, away_m, staged, solve, judge_all
):
    post = ((away_m, -0.3 * away_m, 0), (0.005, 0.03 * away_m, 1.5), AT_REST)
    scene = staged(0, sway=0, turn=0.3, drift=(0, -0.7 * away_m, 0), boxes=(post,))
    seen = judge_all(solve(scene, prior)[8::2], scene)
    on_it = seen.true_depth < NEAR_M
    assert np.median(seen.error[on_it]) < 0.9
    assert seen.moving[on_it].mean() < 0.25
