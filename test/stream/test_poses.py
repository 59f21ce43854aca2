import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from opcm_ros.stream.frames import Mount
from opcm_ros.stream.poses import PoseDifferentiator


def circling(rate_hz, noise=0.0):
    """Times and poses of a body that goes 1 m/s forward while it yaws at 0.8 rad/s."""
    rng = np.random.default_rng(0)
    t_s = np.arange(0, 5, 1 / rate_hz)
    t_s += rng.uniform(0, 0.3 / rate_hz, len(t_s))
    yaw = 0.8 * t_s
    places = np.column_stack([np.sin(yaw), -np.cos(yaw), 0 * yaw]) / 0.8
    turns = Rotation.from_rotvec(np.outer(yaw, (0, 0, 1)))
    turns = turns * Rotation.from_rotvec(rng.normal(0, noise, places.shape))
    return (t_s * 1e9).astype(int), rng.normal(places, noise), turns.as_quat()


def errors(times, places, turns):
    poses = PoseDifferentiator()
    twists = [poses.add(*pose) for pose in zip(times, places, turns, strict=True)][20:]
    return np.array([[*twist.linear, *twist.angular] for twist in twists]) - (1, 0, 0, 0, 0, 0.8)


@pytest.mark.parametrize("rate_hz", [20, 200])
def test_clean_poses_give_the_twist_without_lag(rate_hz):
    assert np.abs(errors(*circling(rate_hz))).max() < 0.004


def test_motion_capture_noise_is_smoothed():
    # Plain differences would be off by 0.14.
    assert np.sqrt(np.mean(errors(*circling(200, noise=0.0005)) ** 2)) < 0.02


def test_a_closed_loop_is_not_taken_for_speed():
    times, places, turns = circling(100, noise=0.0002)
    places[250:] += 2.0
    assert np.abs(errors(times, places, turns)).max() < 0.1


def test_a_glitch_before_the_noise_is_known_passes():
    times, places, turns = circling(200, noise=0.0003)
    places[2:13] += 0.016
    assert np.abs(errors(times, places, turns)[40:]).max() < 0.1


def test_the_mount_adds_its_lever_arm():
    poses = PoseDifferentiator(Mount.parse("forward 0.5 0 0"))
    *_, twist = (poses.add(*pose) for pose in zip(*circling(100), strict=True))
    assert_allclose([twist.linear, twist.angular], [(-0.4, 0, 1), (0, -0.8, 0)], atol=0.005)


def test_what_is_no_step_gives_no_velocity():
    poses, still = PoseDifferentiator(), np.eye(3)
    assert poses.add(10**9, (0, 0, 0), still) is None
    assert poses.add(10**9, (1, 0, 0), still) is None
    assert np.isnan(poses.add(10**9 + 1, (0, 0, 0), (0, 0, 0, 0)).linear).all()
    assert poses.add(0, (5, 0, 0), still) is None
    assert_allclose(poses.add(10**8, (5.1, 0, 0), still).linear, (1, 0, 0), atol=1e-3)
