"""Where the camera sits on the vehicle, and how body and IMU vectors reach its optical frame.

The body frame is forward, left, up. The optical frame is x right, y down, z forward.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import cv2
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from opcm_ros.core.config import SETTINGS, split_form
from opcm_ros.core.types import Twist

Vector = Float[np.ndarray, " 3"]
Matrix = Float[np.ndarray, "3 3"]
Transform = Float[np.ndarray, "4 4"]

FLU_FROM_FRD = np.diag([1.0, -1.0, -1.0])
_UNTURNED = np.eye(3)
_OPTICAL_FROM_LIBCAER = np.diag([-1.0, 1.0, -1.0])
_OPTICAL_FROM_BODY = {
    "camera": np.eye(3),
    "forward": np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]),
    # The top of the image points forward.
    "down": np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
}


@dataclass(frozen=True, eq=False)
class LeveredTwist(Twist):
    """A twist whose linear part is still the body origin's, for want of an angular part.

    The twist history adds `angular x lever` once it has an angular velocity from elsewhere.
    """

    lever: Vector = field(default_factory=lambda: np.zeros(3))
    """From the body's origin to the camera, in metres along the optical axes."""


@dataclass(frozen=True, eq=False)
class Mount:
    """The camera on a body. By default the body is the camera itself."""

    rotation: Matrix = field(default_factory=lambda: np.eye(3))
    """Turns body vectors into optical ones."""
    position: Vector = field(default_factory=lambda: np.zeros(3))
    """Of the camera, in metres in the body frame."""

    @staticmethod
    def parse(text: str) -> Mount:
        """From the `mount` setting."""
        word, numbers = split_form(SETTINGS["mount"].check(text))
        if word:
            return Mount(_OPTICAL_FROM_BODY[word], np.array(numbers or [0.0, 0.0, 0.0]))
        return Mount.at(transform(numbers[:3], numbers[3:]))

    @staticmethod
    def at(T_body_cam: Transform) -> Mount:
        """From the optical frame's pose in the body frame."""
        return Mount(T_body_cam[:3, :3].T, T_body_cam[:3, 3])

    def twist(
        self, t_ns: int, linear: Vector | None, angular: Vector | None, source: str = "odom"
    ) -> Twist:
        """The camera's twist from the body's own, which is in m/s and rad/s at a ROS time."""
        linear = None if linear is None else self.rotation @ linear
        angular = None if angular is None else self.rotation @ angular
        if linear is not None and self.position.any():
            lever = self.rotation @ self.position
            # Publishers that do not measure rotation leave it NaN or exactly zero.
            if angular is None or not angular.any() or not np.isfinite(angular).all():
                return LeveredTwist(t_ns, linear, angular, source, "ros", lever)
            linear = linear + np.cross(angular, lever)
        return Twist(t_ns, linear, angular, source, "ros")


def imu_rotation(axes: str, mount: Mount, T_cam_imu: Transform | None = None) -> Matrix:
    """What turns gyro readings into the optical frame, for a value of the `imu_axes` setting."""
    word, given = _read_imu_axes(axes)
    if given is not None:
        return given
    match word:
        case "libcaer":
            return _OPTICAL_FROM_LIBCAER
        case "flu":
            return mount.rotation
        case "frd":
            return mount.rotation @ FLU_FROM_FRD
        case "calibration" if T_cam_imu is not None:
            return T_cam_imu[:3, :3]
    return _UNTURNED


@cache
def _read_imu_axes(axes: str) -> tuple[str, Matrix | None]:
    """Once, and not for each of a thousand samples a second."""
    word, quaternion = split_form(SETTINGS["imu_axes"].check(axes))
    return word, rotation_matrix(quaternion) if quaternion else None


def rotation_matrix(quaternion: ArrayLike) -> Matrix:
    """From (qx, qy, qz, qw). All NaN if that is no rotation, as in a message left unfilled."""
    quaternion = np.asarray(quaternion, np.float64)
    if not 0.5 < np.abs(quaternion).sum() < 4:
        return np.full((3, 3), np.nan)
    sine = float(np.linalg.norm(quaternion[:3]))
    return turn_matrix(quaternion[:3] * (2 * np.arctan2(sine, quaternion[3]) / (sine or 1.0)))


def turn_matrix(turn: ArrayLike) -> Matrix:
    """From axis times angle. SciPy's takes half a second to import."""
    return cv2.Rodrigues(np.asarray(turn, np.float64))[0]


def transform(position: ArrayLike, quaternion: ArrayLike) -> Transform:
    """A pose as the matrix that takes points of its frame into the parent frame."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation_matrix(quaternion), position
    return matrix


class FrameTree:
    """Static transforms between named frames."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Transform]] = {}

    def add(self, parent: str, child: str, T_parent_child: Transform) -> None:
        if np.isfinite(T_parent_child).all():
            self._parents[child.lstrip("/")] = parent.lstrip("/"), T_parent_child

    def pose(self, frame: str, within: str) -> Transform | None:
        """The pose of one frame within another; None if no chain joins them."""
        (root, T_root_frame), (other_root, T_root_within) = self._climb(frame), self._climb(within)
        return np.linalg.solve(T_root_within, T_root_frame) if root == other_root else None

    def _climb(self, frame: str) -> tuple[str, Transform]:
        frame, pose, seen = frame.lstrip("/"), np.eye(4), set()
        while frame in self._parents and frame not in seen:
            seen.add(frame)
            frame, step = self._parents[frame]
            pose = step @ pose
        return frame, pose
