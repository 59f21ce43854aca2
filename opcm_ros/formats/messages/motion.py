"""ROS messages about motion, turned into twists and readings in the camera's optical frame.

Messages are told apart by their fields, so those of rclpy and of rosbags serve alike.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.readings import Acceleration, Range, Reading
from opcm_ros.core.types import Twist
from opcm_ros.formats.messages.conventions import Axes, body_imu_axes, is_world, twist_axes
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.stream.frames import (
    FLU_FROM_FRD,
    FrameTree,
    Matrix,
    Mount,
    Transform,
    Vector,
    imu_rotation,
    rotation_matrix,
    transform,
    turn_matrix,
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

RANGE_TYPE = "sensor_msgs/msg/Range"

_AXES_IN_WORDS = {
    "libcaer": "libcaer's axes, the optical ones with x and z reversed",
    "calibration": "the optical axes, as the calibration has no T_cam_imu",
    "flu": "the body's axes, forward, left and up",
    "body": "the body's axes, forward, left and up",
    "world_linear": "ArduPilot's axes: the world's for the linear part, the body's for the angular",
}
_DOWN = np.array([0.0, 0.0, -1.0])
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
        self.mount = Mount.parse(config.mount)
        self._frames = FrameTree()
        self._poses = PoseDifferentiator(self.mount)
        self._odometry_poses = PoseDifferentiator()
        self._attitudes: deque[tuple[int, Matrix]] = deque(maxlen=256)
        self._warnings: dict[str, str] = {}
        self._assumed: dict[str, str] = {}
        self._last_imu: tuple[str, str, bool] | None = None
        self._last_axes = ""

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The axes that had to be guessed, each with the setting that would settle them."""
        return tuple(self._assumed.copy().values())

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
            items = self.imu_items(ImuReading.of(message), topic)
            return next((item for item in items if isinstance(item, Twist)), None)
        if hasattr(message, "child_frame_id"):
            return self._odometry(message)
        if hasattr(message, "twist"):
            return self._twist(message, topic)
        if hasattr(message, "pose"):
            return self._pose(message)
        raise InputError(
            f"{topic or type(message).__name__} holds no velocity: use one of {', '.join(SOURCES)}"
        )

    def items(self, message: Any, topic: str = "") -> list[Twist | Reading]:
        """As `convert`, with an IMU's acceleration as well, and also for a `sensor_msgs/Range`."""
        if hasattr(message, "angular_velocity_covariance"):
            return self.imu_items(ImuReading.of(message), topic)
        item = (
            self._range(message) if hasattr(message, "max_range") else self.convert(message, topic)
        )
        return [] if item is None else [item]

    def imu_items(self, reading: ImuReading, topic: str) -> list[Twist | Reading]:
        """The gyro's twist and then the acceleration, as far as the IMU has them."""
        if (imu := (topic, reading.frame_id, self._T_cam_imu is None)) != self._last_imu:
            self._last_imu, self._last_axes = imu, self._imu_axes(topic, reading.frame_id)
        t_ns, axes = reading.t_ns, self._last_axes
        # ArduPilot marks its gyro and accelerometer as missing, and sends them all the same.
        if not reading.has_angular and axes != "frd":
            self._warnings["imu"] = "its covariance of -1 says that it has no angular velocity"
            return []
        self._warnings.pop("imu", None)
        if axes == "flu" and reading.has_orientation:
            self._remember_attitude(t_ns, rotation_matrix(reading.orientation))
        rotation = imu_rotation(axes, self.mount, self._T_cam_imu)
        # A camera stamps its own IMU by the clock of its events; an autopilot uses ROS time.
        clock: Literal["events", "ros"] = "ros" if axes in ("flu", "frd") else "events"
        twist = Twist(t_ns, None, rotation.dot(reading.angular), "imu", clock)
        if any(reading.force) and (reading.has_force or axes == "frd"):
            return [twist, Acceleration(t_ns, rotation.dot(reading.force), clock)]
        return [twist]

    @property
    def _T_cam_imu(self) -> Transform | None:
        return None if self.camera is None else self.camera.T_cam_imu

    def _imu_axes(self, topic: str, frame: str) -> str:
        axes = Axes(self._config.imu_axes, True)
        on_body = body_imu_axes(topic, frame, self._config.base_frame)
        if self._is_optical(frame):
            axes = Axes("optical", True)
        elif axes.name == "libcaer" or (axes.name == "calibration" and self._T_cam_imu is None):
            axes = on_body or Axes(axes.name, False)
        elif axes.name == "calibration" and on_body and on_body.certain:
            # The calibration may as well be that of the camera's own IMU.
            self._assumed["imu"] = (
                f"{topic} is taken for the IMU of T_cam_imu; if not, set imu_axes"
            )
            return axes.name
        self._assume("imu", topic, axes, "imu_axes")
        return axes.name

    def _assume(self, source: str, topic: str, axes: Axes, setting: str) -> None:
        name = topic or source
        if axes.name in ("flu", "frd") and self._config.mount == "camera":
            self._assumed[source] = (
                f"{name} is on the body, whose axes are taken for the camera's; if not, set mount"
            )
        elif axes.certain:
            self._assumed.pop(source, None)
        else:
            words = _AXES_IN_WORDS[axes.name]
            if axes.name == "body" and self._config.mount == "camera":
                words, setting = "the optical axes", "mount"
            self._assumed[source] = f"{name} is taken to have {words}; if not, set {setting}"

    def _range(self, message: Any) -> Range | None:
        """The beam is the x axis of its frame. In the optical frame it is the optical axis."""
        t_ns, frame = stamp_ns(message.header), message.header.frame_id
        # Some drivers leave the limits at zero. Others report a limit for a reading beyond it.
        measured = message.min_range < message.range < (message.max_range or math.inf)
        distance = message.range if measured else math.nan
        self._warnings.pop("range", None)
        if self._is_optical(frame):
            return Range(t_ns, distance, clock="ros")
        if frame.lstrip("/") == self._config.base_frame.lstrip("/"):
            frame = ""  # The body's frame says nothing of the beam.
        if (pose := self._frames.pose(frame, within=self._config.frame_id)) is not None:
            return Range(t_ns, distance, pose[:3, 0], pose[:3, 3], "ros")
        if self._config.mount == "camera":
            self._warnings["range"] = (
                "where it looks is not known: set mount, or give its frame in TF"
            )
            return None
        if (pose := self._frames.pose(frame, within=self._config.base_frame)) is None:
            return Range(t_ns, distance, self.mount.rotation @ _DOWN, clock="ros")
        origin = self.mount.rotation @ (pose[:3, 3] - self.mount.position)
        return Range(t_ns, distance, self.mount.rotation @ pose[:3, 0], origin, "ros")

    def _learn_frames(self, message: Any) -> None:
        for link in message.transforms:
            pose = transform(_xyz(link.transform.translation), _xyzw(link.transform.rotation))
            self._frames.add(link.header.frame_id, link.child_frame_id, pose)
        T_body_cam = self._frames.pose(self._config.frame_id, within=self._config.base_frame)
        if T_body_cam is not None and self._config.mount in ("forward", "down"):
            self.mount = self._poses.mount = Mount.at(T_body_cam)
            self.mount_origin = "/tf_static"

    def _is_optical(self, frame: str) -> bool:
        return frame.lstrip("/") == self._config.frame_id.lstrip("/")

    def _odometry(self, message: Any) -> Twist | None:
        t_ns, frame = stamp_ns(message.header), message.child_frame_id
        attitude = rotation_matrix(_xyzw(message.pose.pose.orientation))
        self._remember_attitude(t_ns, attitude)
        linear, angular = _parts(message.twist)
        if is_world(frame):
            linear, angular = _turned(attitude.T, linear), _turned(attitude.T, angular)
        mount = Mount() if self._is_optical(frame) else self.mount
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
        if (axes := self._config.twist_frame) == "auto":
            self._assume("twist", topic, guess := twist_axes(topic, frame), "twist_frame")
            axes = guess.name
        if axes != "body":
            attitude = self._attitude_at(t_ns, angular, in_world=axes == "world")
            if attitude is None:
                self._warnings["twist"] = (
                    f"{topic or 'it'} is in the world's axes, and the attitude is not known: "
                    "connect the pose topic too, or use a twist in the body frame"
                )
                return None if axes == "world" else self.mount.twist(t_ns, None, angular, "twist")
            linear = _turned(attitude.T, linear)
            angular = _turned(attitude.T, angular) if axes == "world" else angular
        return self.mount.twist(t_ns, linear, angular, "twist")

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
        return self.mount.twist(t_ns, FLU_FROM_FRD @ linear, FLU_FROM_FRD @ angular, "odom")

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
        turn = turn_matrix(angular * (t_ns - then_ns) * 1e-9)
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


def _xyz(vector: Any) -> Vector:
    return np.array([vector.x, vector.y, vector.z], np.float64)


def _xyzw(quaternion: Any) -> tuple[float, float, float, float]:
    return quaternion.x, quaternion.y, quaternion.z, quaternion.w
