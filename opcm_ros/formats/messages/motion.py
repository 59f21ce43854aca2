"""ROS messages about motion, turned into the camera's twist in its optical frame.

Messages are told apart by their fields, so those of rclpy and of rosbags serve alike.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Twist
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.stream.frames import (
    FLU_FROM_FRD,
    FrameTree,
    Matrix,
    Mount,
    Vector,
    imu_rotation,
    rotation_matrix,
    transform,
)
from opcm_ros.stream.poses import PoseDifferentiator

SOURCES = {
    IMU_TYPE: "imu",
    "nav_msgs/msg/Odometry": "odom",
    "px4_msgs/msg/VehicleOdometry": "odom",
    "geometry_msgs/msg/TwistStamped": "twist",
    "geometry_msgs/msg/TwistWithCovarianceStamped": "twist",
    "geometry_msgs/msg/PoseStamped": "pose",
    "geometry_msgs/msg/PoseWithCovarianceStamped": "pose",
}
"""The source that each message type is, most trusted first."""

# Topics, by the end of their names, that say base_link but are in the world's axes.
_TWIST_FRAMES = {
    "local_position/velocity_local": "world",
    "ap/twist/filtered": "world_linear",
}
# An autopilot's IMU, which cannot have the axes of the camera's own.
_IMU_AXES = {
    "mavros/imu/data": "flu",
    "mavros/imu/data_raw": "flu",
    "imu/experimental/data": "frd",
}
_WORLD_FRAMES = {"map", "odom", "world", "earth", "enu", "local_origin"}
_PX4_NED, _PX4_FRD_WORLD, _PX4_FRD_BODY = 1, 2, 3
_MAX_ATTITUDE_AGE_NS = 250_000_000


class MotionConverter:
    """Converts the messages of one vehicle, in their order of arrival."""

    def __init__(self, config: Config, camera: Camera | None = None) -> None:
        self.camera = camera
        """Gives the IMU's rotation, where its calibration has one."""
        self.mount_origin = config.mount
        """The `mount` setting, or `/tf_static` once that has replaced it."""
        self._config = config
        self._mount = Mount.parse(config.mount)
        self._frames = FrameTree()
        self._poses = PoseDifferentiator(self._mount)
        self._odometry_poses = PoseDifferentiator()
        self._attitudes: deque[tuple[int, Matrix]] = deque(maxlen=256)
        self._warnings: dict[str, str] = {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the latest message of a source could not be used in full."""
        return tuple(f"{source}: {text}" for source, text in self._warnings.copy().items())

    def convert(self, message: Any, topic: str = "") -> Twist | None:
        """The twist in a message of one of the `SOURCES`; None for one that gives none (yet).

        Args:
            message: Also a `TFMessage` of `/tf_static`, from which the mount is learnt.
            topic: Its name after remapping, by which topics with a wrong `frame_id` are known.
        """
        if hasattr(message, "transforms"):
            self._learn_frames(message)
            return None
        if hasattr(message, "velocity_frame"):
            return self._px4(message)
        if hasattr(message, "angular_velocity_covariance"):
            return self.convert_imu(ImuReading.of(message), topic)
        if hasattr(message, "child_frame_id"):
            return self._odometry(message)
        if hasattr(message, "twist"):
            return self._twist(message, topic)
        if hasattr(message, "pose"):
            return self._pose(message)
        raise InputError(
            f"{topic or type(message).__name__} holds no velocity: use one of {', '.join(SOURCES)}"
        )

    def convert_imu(self, reading: ImuReading, topic: str) -> Twist | None:
        t_ns, axes = reading.t_ns, self._config.imu_axes
        T_cam_imu = None if self.camera is None else self.camera.T_cam_imu
        if self._is_optical(reading.frame_id):
            axes = "optical"
        elif axes == "libcaer" or (axes == "calibration" and T_cam_imu is None):
            axes = _by_topic(_IMU_AXES, topic) or axes
        # ArduPilot marks its gyro as missing, and sends it all the same.
        if not reading.has_angular and axes != "frd":
            self._warnings["imu"] = "its covariance of -1 says that it has no angular velocity"
            return None
        self._warnings.pop("imu", None)
        if axes == "flu" and reading.has_orientation:
            self._remember_attitude(t_ns, rotation_matrix(reading.orientation))
        angular = imu_rotation(axes, self._mount, T_cam_imu) @ reading.angular
        # A camera stamps its own IMU by the clock of its events; an autopilot uses ROS time.
        return Twist(t_ns, None, angular, "imu", "ros" if axes in ("flu", "frd") else "events")

    def _learn_frames(self, message: Any) -> None:
        for link in message.transforms:
            pose = transform(_xyz(link.transform.translation), _xyzw(link.transform.rotation))
            self._frames.add(link.header.frame_id, link.child_frame_id, pose)
        T_body_cam = self._frames.pose(self._config.frame_id, within=self._config.base_frame)
        if T_body_cam is not None and self._config.mount in ("forward", "down"):
            self._mount = self._poses.mount = Mount.at(T_body_cam)
            self.mount_origin = "/tf_static"

    def _is_optical(self, frame: str) -> bool:
        return frame.lstrip("/") == self._config.frame_id.lstrip("/")

    def _odometry(self, message: Any) -> Twist | None:
        t_ns, frame = stamp_ns(message.header), message.child_frame_id
        attitude = rotation_matrix(_xyzw(message.pose.pose.orientation))
        self._remember_attitude(t_ns, attitude)
        linear, angular = _parts(message.twist)
        if _is_world(frame):
            linear, angular = _turned(attitude.T, linear), _turned(attitude.T, angular)
        mount = Mount() if self._is_optical(frame) else self._mount
        if np.isfinite(attitude).all() and not (np.any(linear) or np.any(angular)):
            # Many LiDAR and visual odometries fill in the pose alone.
            self._odometry_poses.mount = mount
            twist = self._odometry_poses.add(t_ns, _xyz(message.pose.pose.position), attitude)
            return twist and replace(twist, source="odom")
        return mount.twist(t_ns, linear, angular, "odom")

    def _twist(self, message: Any, topic: str) -> Twist | None:
        t_ns, frame = stamp_ns(message.header), message.header.frame_id
        linear, angular = _parts(message.twist)
        self._warnings.pop("twist", None)
        if self._is_optical(frame):
            return Mount().twist(t_ns, linear, angular, "twist")
        axes = self._config.twist_frame
        if axes == "auto":
            axes = _by_topic(_TWIST_FRAMES, topic) or ("world" if _is_world(frame) else "body")
        if axes != "body":
            attitude = self._attitude_at(t_ns, angular, in_world=axes == "world")
            if attitude is None:
                self._warnings["twist"] = (
                    f"{topic or 'it'} is in the world's axes, and the attitude is not known: "
                    "connect the pose topic too, or use a twist in the body frame"
                )
                return None if axes == "world" else self._mount.twist(t_ns, None, angular, "twist")
            linear = _turned(attitude.T, linear)
            angular = _turned(attitude.T, angular) if axes == "world" else angular
        return self._mount.twist(t_ns, linear, angular, "twist")

    def _pose(self, message: Any) -> Twist | None:
        t_ns, pose = stamp_ns(message.header), getattr(message.pose, "pose", message.pose)
        attitude = rotation_matrix(_xyzw(pose.orientation))
        self._remember_attitude(t_ns, attitude)
        return self._poses.add(t_ns, _xyz(pose.position), attitude)

    def _px4(self, message: Any) -> Twist:
        t_ns = 1000 * int(message.timestamp_sample or message.timestamp)
        linear = np.array(message.velocity, np.float64)
        if message.velocity_frame in (_PX4_NED, _PX4_FRD_WORLD):
            linear = rotation_matrix(np.roll(message.q, -1)).T @ linear
        elif message.velocity_frame != _PX4_FRD_BODY:
            linear[:] = np.nan
        angular = np.array(message.angular_velocity, np.float64)
        return self._mount.twist(t_ns, FLU_FROM_FRD @ linear, FLU_FROM_FRD @ angular, "odom")

    def _remember_attitude(self, t_ns: int, attitude: Matrix) -> None:
        if np.isfinite(attitude).all():
            self._attitudes.append((t_ns, attitude))

    def _attitude_at(self, t_ns: int, angular: Vector | None, in_world: bool) -> Matrix | None:
        """The nearest attitude, turned on to `t_ns` so that the order of arrival hardly matters."""
        if not self._attitudes:
            return None
        then_ns, attitude = min(reversed(self._attitudes), key=lambda known: abs(known[0] - t_ns))
        if abs(t_ns - then_ns) > _MAX_ATTITUDE_AGE_NS:
            return None
        if angular is None or not np.isfinite(angular).all():
            return attitude
        turn = Rotation.from_rotvec(angular * (t_ns - then_ns) * 1e-9).as_matrix()
        return turn @ attitude if in_world else attitude @ turn


def _parts(twist: Any) -> tuple[Vector | None, Vector | None]:
    """Linear and angular velocity, less a part that a negative variance marks as missing."""
    if not hasattr(twist, "covariance"):
        return _xyz(twist.linear), _xyz(twist.angular)
    linear, angular = _parts(twist.twist)
    return (
        None if twist.covariance[0] < 0 else linear,
        None if twist.covariance[21] < 0 else angular,
    )


def _turned(rotation: Matrix, vector: Vector | None) -> Vector | None:
    return None if vector is None else rotation @ vector


def _by_topic(known: dict[str, str], topic: str) -> str | None:
    return next((value for end, value in known.items() if f"/{topic}".endswith(f"/{end}")), None)


def _is_world(frame: str) -> bool:
    return frame.rpartition("/")[2] in _WORLD_FRAMES


def _xyz(vector: Any) -> Vector:
    return np.array([vector.x, vector.y, vector.z], np.float64)


def _xyzw(quaternion: Any) -> tuple[float, float, float, float]:
    return quaternion.x, quaternion.y, quaternion.z, quaternion.w
