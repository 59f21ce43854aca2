"""The rigid prior on simulated flights, against their true flow, depth and movers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opcm_ros import Events, Twist
from opcm_ros.core.fast.audit import strays
from opcm_ros.core.fast.track import SILENT

SETTLED = 6
"""Windows that a start takes."""


def joined(judged, name):
    return np.concatenate([getattr(each, name) for each in judged])


def mean_error(results, scene, judge):
    return np.mean([judge(result, scene).error.mean() for result in results[SETTLED:]])


def altered(scene, linear=lambda v, t_s: v, angular=lambda w, t_s: w):
    """The flight with its velocities changed; a part that becomes None is not sent."""
    for item in scene:
        if isinstance(item, Twist):
            t_s = (item.t_ns - scene.t_first_ns) * 1e-9
            item = replace(
                item,
                linear=None if item.linear is None else linear(item.linear, t_s),
                angular=None if item.angular is None else angular(item.angular, t_s),
            )
            if item.linear is None and item.angular is None:
                continue
        yield item


@pytest.mark.parametrize(
    ("kind", "window_ms", "most_px"),
    [
        ({"seed": 0}, 32, 0.1),
        ({"seed": 11}, 32, 0.1),
        ({"seed": 12, "speed": 3.0}, 20, 0.15),
        ({"seed": 13, "speed": 2.0, "mount": "down"}, 20, 0.15),
    ],
)
def test_flow_depth_and_confidence(kind, window_ms, most_px, flight, pipeline, judge):
    scene = flight(duration_s=1.0, **kind)
    results = list(pipeline(window_ms=window_ms).run(scene))[SETTLED:]
    assert {(result.prior, result.status) for result in results} == {("rigid", "ok")}
    judged = [judge(result, scene) for result in results]
    error, depth = joined(judged, "error"), joined(judged, "depth")
    known = np.isfinite(depth)
    doubted, trusted = np.array_split(error[np.argsort(joined(judged, "confidence"))], 2)
    assert error.mean() < most_px
    assert known.mean() > 0.5
    assert np.median(np.abs(depth / joined(judged, "true_depth") - 1)[known]) < 0.1
    assert trusted.mean() < 0.8 * doubted.mean()
    assert joined(judged, "moving").mean() < 0.02


@pytest.mark.parametrize("seed", [2, 3, 14])
def test_a_mover_is_marked_and_followed(seed, flight, pipeline, judge):
    scene = flight(seed=seed, duration_s=1.0, mover=True)
    judged = [judge(result, scene) for result in list(pipeline().run(scene))[SETTLED:]]
    marked, true = joined(judged, "moving"), joined(judged, "true_moving")
    error = joined(judged, "error")
    assert (marked & true).sum() / (marked | true).sum() > 0.5
    assert np.median(error[true]) < 0.5  # It crosses the scene at 2.3 px a window.
    assert np.median(error[~true]) < 0.1
    assert np.isnan(joined(judged, "depth")[marked]).all()


def test_points_are_where_the_scene_is_at_the_windows_end(flight, pipeline):
    scene = flight(seed=12, speed=3.0, duration_s=1.0)
    result = list(pipeline().run(scene))[15]
    x, y, z = result.points(0.5).T
    col, row = np.round(scene.camera.project(x / z, y / z)).astype(int)
    depth = scene.truth(result.t_end_ns, result.t_end_ns + 10**6).depth
    assert len(z) > len(result.points(0.9))
    assert len(z) > 500
    assert np.median(np.abs(z / depth[row.clip(0, 259), col.clip(0, 345)] - 1)) < 0.1


def test_a_biased_and_late_gyro_is_corrected(flight, pipeline, judge):
    scene = flight(seed=12, speed=3.0, duration_s=1.0)
    items = [
        replace(
            item, t_ns=item.t_ns + 4_000_000, angular=item.angular + np.array([0.04, -0.04, 0.04])
        )
        if isinstance(item, Twist) and item.source == "imu"
        else item
        for item in scene
    ]
    results = list(pipeline(window_ms=20).run(items))
    assert {result.prior for result in results[SETTLED:]} == {"rigid"}
    assert mean_error(results, scene, judge) < 0.17  # The bias alone is 0.3 px a window.


def test_it_uses_what_it_is_given_and_changes_without_a_spike(flight, pipeline, judge):
    scene = flight(seed=0, duration_s=3.0)
    items = altered(
        scene,
        linear=lambda v, t_s: None if 0.5 < t_s < 1.7 else v,
        angular=lambda w, t_s: None if 1.1 < t_s < 2.3 else w,
    )
    results = list(pipeline().run(items))[SETTLED:]
    priors = [result.prior for result in results]
    changes = [
        prior for prior, before in zip(priors, [None, *priors], strict=False) if prior != before
    ]
    assert changes == ["rigid", "gyro", "none", "linear", "rigid"]
    alone = list(pipeline(prior="none").run(scene))[SETTLED:]
    worst_alone = max(judge(result, scene).error.mean() for result in alone)
    for result in results:
        assert judge(result, scene).error.mean() < 1.2 * worst_alone
        assert ("no_velocity" in result.status) == (result.prior == "none")
        assert result.prior in ("rigid", "linear") or np.isnan(result.depth).all()


QUARTER_TURN = Rotation.from_euler("x", 90, degrees=True).as_matrix()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"linear": lambda v, _: QUARTER_TURN @ v}, "check mount"),
        ({"linear": lambda v, _: -v}, "linear velocity's sign"),
        ({"angular": lambda w, _: -w}, "gyro's sign"),
        ({"angular": lambda w, _: QUARTER_TURN @ w}, "imu_axes"),
        ({"angular": lambda w, _: -w, "linear": lambda v, _: None}, "imu_axes"),
    ],
)
def test_a_wrong_velocity_is_named_and_does_no_harm(fault, reason, flight, pipeline, judge):
    scene = flight(seed=12, speed=3.0, duration_s=1.0)
    results = list(pipeline(window_ms=20).run(altered(scene, **fault)))
    alone = list(pipeline(window_ms=20, prior="none").run(scene))
    assert mean_error(results, scene, judge) < 1.2 * mean_error(alone, scene, judge)
    rejected = [result for result in results if "velocity_rejected" in result.status]
    assert len(rejected) > 0.6 * len(results)
    assert {result.prior for result in rejected} == {"none"}
    assert np.mean([reason in result.status for result in rejected]) > 0.5


def test_signs_of_a_wrong_velocity_add_up(flight, pipeline):
    *_, result = pipeline(window_ms=20).run(flight(seed=12, speed=3.0, duration_s=1.0))
    track = result._maps.solution.scene.track

    def doubted(mover_share, bias_rad_s):
        movers = mover_share * (track.digest.showing + SILENT * len(track.shown))
        belief = track.belief._replace(mean=np.r_[bias_rad_s, np.zeros(12)])
        return strays(track.but(digest=track.digest._replace(movers=movers), belief=belief))

    assert [doubted(0.3, 0), doubted(0, 0.075), doubted(0.3, 0.075)] == [False, False, True]


def test_stale_stamps_are_noticed(flight, pipeline, judge):
    scene = flight(seed=12, speed=3.0, duration_s=1.0)
    late = [replace(i, t_ns=i.t_ns + 300_000_000) if isinstance(i, Twist) else i for i in scene]
    late.sort(key=lambda item: np.max(item.t_ns))
    results = list(pipeline(window_ms=20).run(late))
    alone = list(pipeline(window_ms=20, prior="none").run(scene))
    assert any("stale" in result.status for result in results)
    assert mean_error(results, scene, judge) < 1.2 * mean_error(alone, scene, judge)


def test_a_velocity_that_goes_wrong_in_flight_is_dropped_and_taken_back(flight, pipeline, judge):
    scene = flight(seed=12, speed=3.0, duration_s=1.6)
    items = altered(scene, angular=lambda w, t_s: -w if 0.4 < t_s < 0.9 else w)
    results = list(pipeline(window_ms=20).run(items))
    at = lambda t_s: results[int(t_s / 0.02)]  # noqa: E731
    assert [at(t_s).prior for t_s in (0.3, 0.8, 1.3)] == ["rigid", "none", "rigid"]
    assert judge(at(1.3), scene).error.mean() < 0.2


@pytest.mark.parametrize("noise_filter", [True, False])
@pytest.mark.parametrize("with_velocity", [True, False])
def test_a_still_camera_in_noise(noise_filter, with_velocity, flight, pipeline):
    scene = flight(seed=6, speed=0.0, duration_s=1.0)
    items = [item for item in scene if with_velocity or isinstance(item, Events)]
    results = list(pipeline(noise_filter=noise_filter).run(items))
    assert len(results) > 25
    for result in results:
        assert np.linalg.norm(result.flow, axis=-1).mean() * 0.032 < 0.1
        assert result.confidence.mean() < 0.1
        assert np.isnan(result.depth).all()
        assert not result.moving.any()


def test_there_is_no_depth_at_the_focus_of_expansion(flight, pipeline):
    scene, seen = flight(seed=0, duration_s=3.0), 0
    for result in list(pipeline().run(scene))[SETTLED:]:
        focus = np.linalg.norm(np.gradient(result.orientation_linear, axis=1), axis=-1) > 0.3
        if focus[20:-20, 20:-20].any():
            seen += 1
            assert np.isnan(result.depth[focus]).all()
    assert seen


@pytest.mark.parametrize("hz", [0.5, 2, 10])
def test_the_noise_of_a_dark_room_is_not_taken_for_a_scene(hz, pipeline):
    rng, count = np.random.default_rng(0), int(hz * 346 * 260 * 0.5)
    t_ns, x, y = (rng.integers(0, most, count) for most in (500_000_000, 346, 260))
    noise = Events(np.sort(t_ns), x, y, rng.random(count) < 0.8)
    results = list(pipeline().run(noise[i : i + 500] for i in range(0, count, 500)))
    assert len(results) > 10
    for result in results:
        assert "no_structure" in result.status
        assert np.abs(result.flow).mean() * 0.032 < 0.05
        assert result.confidence.mean() < 0.1
