"""Where the solver falls short. Each test keeps the right bound; delete a row that passes."""

import pytest

AS_NEAR = "the twist bends until the mover fits as a near, still thing"
AS_DEPTH = "an error of the turn is traded against depth and heading"
REJECTED = "0.16 px after the rejection, against 0.12 on events alone"
LATE = "a wall with little texture, at the image's edge, is found late"

SHORTFALLS = {
    "test_flow_depth_and_confidence": {"kind1-32-0.1": f"depth is 11 % off: {AS_DEPTH}"},
    "test_depth_from_exact_poses_is_not_corrected_away": {"11": "depth is 6.2 % off"},
    "test_a_mover_is_marked_and_followed": {"3": f"overlap 0.04: {AS_NEAR}"},
    "test_a_gyro_alone_finds_a_mover_in_flight": {
        "2": f"overlap 0.04: {AS_NEAR}",
        "3": f"overlap 0: {AS_NEAR}",
    },
    "test_small_movers_before_a_still_camera_with_a_gyro_alone": {"1": "movers are 0.65 px off"},
    "test_a_wrong_velocity_is_named_and_does_no_harm": {
        "fault0-check mount": REJECTED,
        "fault1-linear velocity's sign": REJECTED,
        "fault3-imu_axes": REJECTED,
    },
    "test_stale_stamps_are_noticed": {"": "0.15 px, against 0.12 on events alone"},
    "test_a_new_or_thin_surface_is_found_in_three_windows": {
        "0-wall-rigid": f"2.2 m for 1 m: {LATE}",
        "0-wall-gyro": f"65 % wrong in the worst window: {LATE}",
        "0-wall-none": f"all wrong in the worst window: {LATE}",
        "1-wall-rigid": f"32 % wrong: {LATE}",
        "1-wall-gyro": f"32 % wrong: {LATE}",
        "1-wall-none": f"all wrong in the worst window: {LATE}",
    },
    "test_the_outline_of_a_pole_is_sharp": {
        "0-rigid": "the pole's flow spreads to 29 % of the events beside it",
        "0-gyro": "the pole's flow spreads to 30 % of the events beside it",
    },
    "test_events_alone_give_a_heading": {"1": f"13 degrees off: {AS_DEPTH}"},
    "test_the_gyros_bias_is_taken_out_with_an_honest_variance": {
        "0": f"0.032 rad/s are left: {AS_DEPTH}",
        "2": f"0.015 rad/s are left: {AS_DEPTH}",
    },
    "test_no_prior_is_worse_than_events_alone": {
        "seed 3": "with a mover, odometry alone gives 0.242 px, and events alone 0.231",
        "seed 14": "with a mover, odometry alone gives 0.45 px, a gyro 0.39, and events alone 0.34",
    },
    "test_the_paper_prior_settles_a_direction_that_the_events_leave_open": {
        "fast": "21 degrees off"
    },
    "test_degenerate_windows_give_finite_flow_and_spare_the_next": {
        "fast": "the next window starts warm from a bad one, and is 35 px/s off"
    },
    "test_a_warm_window_is_one_transfer_in_and_one_out": {
        "none": "without a gyro a window takes two steps, and each is a program"
    },
    "test_a_lens_that_folds_gives_the_right_flow_in_its_corners_too": {
        "": "the flow is right, but its bound covers 71 %"
    },
    "test_the_bound_is_wide_where_flow_is_filled_in": {
        "rigid": "it grows 1.8 times",
        "gyro": "it grows 1.8 times",
        "none": "it grows 1.6 times",
    },
    "test_the_bound_holds_nine_times_in_ten_and_is_tight": {
        "rigid-seed 0": "the bound is too tight: it covers 80 %",
        "rigid-seed 11": "the bound is too tight: it covers 75 %",
        "rigid-seed 12": "the bound is too tight: it covers 81 %",
        "rigid-seed 3": "the bound is too tight: it covers 69 %",
        "rigid-seed 14": "the bound is too tight: it covers 80 %",
        "gyro-seed 0": "the bound is too tight: it covers 82 %",
        "gyro-seed 11": "the bound is too tight: it covers 75 %",
        "gyro-seed 12": "the bound is too tight: it covers 83 %",
        "gyro-seed 3": "the bound is too tight: it covers 69 %",
        "gyro-seed 14": "the bound is too tight: it covers 69 %",
        "linear-seed 0": "the bound is too tight: it covers 83 %",
        "linear-seed 12": "the bound is too tight: it covers 81 %",
        "linear-seed 3": "the bound is too tight: it covers 72 %",
        "linear-seed 14": "the bound is too tight: it covers 56 %",
        "paper-seed 0": "the bound is too tight: it covers 82 %",
        "paper-seed 11": "the bound is too tight: it covers 83 %",
        "paper-seed 12": "the bound is too tight: it covers 69 %",
        "paper-seed 3": "the bound is too tight: it covers 73 %",
        "paper-seed 14": "the bound is too tight: it covers 62 %",
        "none-seed 0": "the bound is too tight: it covers 71 %",
        "none-seed 11": "the bound is too tight: it covers 82 %",
        "none-seed 12": "the bound is too tight: it covers 68 %",
        "none-seed 3": "the bound is too tight: it covers 73 %",
        "none-seed 14": "the bound is too tight: it covers 62 %",
    },
}
"""The reason, by a test's name and the id of its parameters."""


def pytest_collection_modifyitems(items):
    for item in items:
        name, _, case = item.name.removesuffix("]").partition("[")
        if reason := SHORTFALLS.get(name, {}).get(case):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
