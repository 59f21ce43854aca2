import queue

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from opcm_ros.core.types import Scan
from opcm_ros.formats.recordings.recording import open_recording
from opcm_ros.stream.frames import transform
from opcm_ros.stream.lidar import LidarOdometry
from opcm_ros.stream.lidar_feed import LidarFeed
from opcm_ros.stream.track import Samples

PERIOD_NS = 100_000_000
# The LiDAR's x is forward, and it sits half a metre behind the camera.
T_CAM_LIDAR = transform((0, 0, -0.5), (0.5, -0.5, 0.5, 0.5))


def room(number, speed=3.0, yaw_rate=0.0):
    """A scan of the inside of a box, from a sensor that goes forward along an arc."""
    rng, t_s = np.random.default_rng(number), number * PERIOD_NS * 1e-9
    points = rng.uniform(-1, 1, (20_000, 3))
    points *= (12, 8, 3) / np.abs(points).max(axis=1, keepdims=True)
    half = yaw_rate * t_s / 2
    place = speed * t_s * np.sinc(half / np.pi) * np.array([np.cos(half), np.sin(half), 0])
    points = Rotation.from_rotvec([0, 0, -2 * half]).apply(points - place)
    return Scan(number * PERIOD_NS, points.astype(np.float32))


def test_the_twist_is_the_cameras():
    odometry = LidarOdometry(T_CAM_LIDAR)
    first, *twists = (odometry.add(room(k, yaw_rate=0.4)) for k in range(4))
    assert first == ""
    for twist in twists:
        assert_allclose(twist.angular, (0, -0.4, 0), atol=0.01)
        at_camera = twist.linear + np.cross(twist.angular, twist.lever)
        assert_allclose(at_camera, (-0.2, 0, 3), atol=0.05)


def test_kitti_steps(shared):
    odometry, files = LidarOdometry(np.eye(4)), sorted(shared.glob("samples/velodyne/kitti/*.bin"))
    scans = [np.fromfile(file, "<f4").reshape(-1, 4)[:, :3] for file in files]
    _, *twists = (odometry.add(Scan(k * PERIOD_NS, points)) for k, points in enumerate(scans))
    steps = [twist.linear[0] * 0.1 for twist in twists]
    assert_allclose(steps, (0.690, 0.698, 0.724, 0.732, 0.741), atol=0.02)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda points: points[:50], "only 50 usable points"),
        (lambda points: points * np.nan, "only 0 usable points"),
        (lambda points: points * 2, "overlap"),
        (lambda points: points + np.float32([0.7, 0, 0]), "impossible acceleration"),
    ],
)
def test_a_failed_match_is_set_aside(spoil, reason):
    odometry, scans = LidarOdometry(np.eye(4)), [room(k) for k in range(7)]
    scans[3] = Scan(scans[3].t_ns, spoil(scans[3].points))
    outcomes = [odometry.add(scan) for scan in scans]
    assert reason in outcomes[3]
    assert not isinstance(outcomes[-1], str)
    for twist in (outcome for outcome in outcomes if not isinstance(outcome, str)):
        assert_allclose(twist.linear, (3, 0, 0), atol=0.1)


def test_a_bare_plane_is_not_taken_for_standing_still():
    odometry, rng = LidarOdometry(np.eye(4)), np.random.default_rng(0)
    for k in range(2):
        points = np.column_stack([rng.uniform(-15, 15, (20_000, 2)), rng.normal(-2, 0.01, 20_000)])
        outcome = odometry.add(Scan(k * PERIOD_NS, points))
    assert "leaves a direction open" in outcome


def test_the_child_process_gives_the_same_twists():
    outcomes, here = queue.Queue(), LidarOdometry(T_CAM_LIDAR)
    feed = LidarFeed(T_CAM_LIDAR, outcomes.put)
    try:
        for k in range(3):
            assert feed.offer(room(k))
            theirs, ours = outcomes.get(timeout=60), here.add(room(k))
    finally:
        feed.close()
    assert_allclose(theirs.linear, ours.linear)


def test_the_simulated_drive_within_a_tenth_of_a_metre_a_second(shared):
    recording = open_recording(shared / "cases/sim-drive")
    odometry, view = LidarOdometry(recording.camera.T_cam_lidar), recording.camera.rectified
    _, *twists = (odometry.add(item) for item in recording if isinstance(item, Scan))
    measured = Samples(
        np.array([twist.t_ns for twist in twists]),
        np.array([twist.linear + np.cross(twist.angular, twist.lever) for twist in twists]),
    )
    truth = dict(np.load(shared / "cases/sim-drive/truth.npz"))
    for k, linear in enumerate(measured.at((truth["t_start"] + truth["t_end"]) // 2)):
        # The camera's true step is the pose that explains the true depth and flow.
        xy, depth, flow = (
            truth[key][truth["window"] == k][::20] for key in ("xy", "depth", "flow")
        )
        points = np.column_stack([view.unproject(xy), np.ones(len(xy))]) * depth[:, None]
        _, turn, shift = cv2.solvePnP(points, xy + 0.1 * flow.astype(float), view.matrix, None)
        true = Rotation.from_rotvec(-turn.ravel() / 2).apply(-shift.ravel() / 0.1)
        assert np.linalg.norm(recording.camera.rectification @ linear - true) < 0.1
