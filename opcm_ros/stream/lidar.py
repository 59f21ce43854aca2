"""The camera's velocity from consecutive LiDAR scans."""

from __future__ import annotations

from typing import Any

import numpy as np
import small_gicp

from opcm_ros.core.types import Scan
from opcm_ros.stream.frames import LeveredTwist, Transform, turn_matrix
from opcm_ros.stream.kalman import KinematicFilter
from opcm_ros.stream.poses import rotation_vector

VOXEL_M = 0.25
RANGE_M = (1.0, 200.0)
"""Nearer points are the vehicle itself, or returns that never came."""
MIN_POINTS = 200
MAX_GAP_S = 0.55
MIN_OVERLAP = 0.6
"""Share of a scan's points that must find a partner within a metre."""
MAX_RESIDUAL = 1.5
"""GICP's mean cost of a pair of points. Good matches stay below a third of it."""
MIN_GRIP = 0.004
"""Least ratio of the weakest direction's constraint to the strongest's. A bare plane has 0.001."""
STEP_NOISE_M, TURN_NOISE_RAD = 0.005, 0.0005
LINEAR_AGILITY, ANGULAR_AGILITY = 1.0, 10.0
"""Spectral densities of jerk, in m^2/s^5 and rad^2/s^5."""
MAX_SURPRISE = 8.0


class LidarOdometry:
    """Matches each scan to the one before by GICP, and Kalman-filters the steps."""

    def __init__(self, T_cam_lidar: Transform) -> None:
        self._rotation, self._lever = T_cam_lidar[:3, :3], -T_cam_lidar[:3, 3]
        self._target: tuple[int, Any, Any] | None = None
        self._filters: tuple[KinematicFilter, KinematicFilter] | None = None
        self._filtered_ns = 0

    def add(self, scan: Scan) -> LeveredTwist | str:
        """The twist at the scan's time, or why there is none; no text for a first scan.

        The lever arm is left to the twist history, which turns it by the gyro if there is one.
        """
        points = np.asarray(scan.points, np.float64)
        ranges = np.linalg.norm(points, axis=1)
        points = points[(ranges > RANGE_M[0]) & (ranges < RANGE_M[1])]
        if len(points) < MIN_POINTS:
            return f"a scan has only {len(points)} usable points"
        cloud, tree = small_gicp.preprocess_points(points, VOXEL_M)
        if cloud.size() < MIN_POINTS:
            return f"a scan fills only {cloud.size()} voxels"
        target, self._target = self._target, (int(scan.t_ns), cloud, tree)
        if target is None or not 0 < (dt_s := (int(scan.t_ns) - target[0]) * 1e-9) <= MAX_GAP_S:
            return ""
        middle_ns = (int(scan.t_ns) + target[0]) // 2
        if not 0 < (middle_ns - self._filtered_ns) * 1e-9 <= MAX_GAP_S:
            self._filters = None
        step = self._match(cloud, target[1], target[2], dt_s)
        if isinstance(step, str):
            return step
        if fault := self._filter(step, dt_s, middle_ns):
            return fault
        assert self._filters
        # A step tells the velocity half-way between its scans.
        linear, angular = (self._rotation @ ((1, dt_s / 2) @ f.state) for f in self._filters)
        return LeveredTwist(int(scan.t_ns), linear, angular, "lidar", "ros", self._lever)

    def _match(self, cloud: Any, target: Any, tree: Any, dt_s: float) -> Transform | str:
        """The pose of the new scan in the frame of the old one."""
        guess = np.eye(4)
        if self._filters:
            guess[:3, 3] = self._filters[0].state[0] * dt_s
            guess[:3, :3] = turn_matrix(self._filters[1].state[0] * dt_s)
        else:  # A car may have gone several metres.
            guess = small_gicp.align(
                target, cloud, tree, guess, max_correspondence_distance=4.0
            ).T_target_source
        match = small_gicp.align(target, cloud, tree, guess)
        if not (match.converged and np.isfinite(match.T_target_source).all()):
            return "scan matching did not converge"
        if match.num_inliers < MIN_OVERLAP * cloud.size():
            return "two scans hardly overlap"
        if match.error > MAX_RESIDUAL * match.num_inliers:
            return "two scans do not fit each other"
        grip = np.linalg.eigvalsh(match.H[3:, 3:])
        if grip[0] < MIN_GRIP * grip[-1]:
            return "the scene, like a bare plane or tunnel, leaves a direction open"
        return np.array(match.T_target_source)

    def _filter(self, step: Transform, dt_s: float, middle_ns: int) -> str:
        turn = rotation_vector(step[:3, :3])
        linear, angular = turn_matrix(-turn / 2) @ step[:3, 3] / dt_s, turn / dt_s
        linear_noise, angular_noise = STEP_NOISE_M / dt_s, TURN_NOISE_RAD / dt_s
        since_s, self._filtered_ns = (middle_ns - self._filtered_ns) * 1e-9, middle_ns
        if self._filters is None:
            self._filters = (
                KinematicFilter(linear, (linear_noise, 3.0), LINEAR_AGILITY),
                KinematicFilter(angular, (angular_noise, 1.0), ANGULAR_AGILITY),
            )
            return ""
        for part in self._filters:
            part.advance(since_s)
        # The doubt grows with each refusal, so a true change is believed in the end.
        if self._filters[0].surprise(linear, linear_noise**2) > MAX_SURPRISE:
            return "a match implies an impossible acceleration"
        self._filters[0].correct(linear, linear_noise**2)
        self._filters[1].correct(angular, angular_noise**2)
        return ""
