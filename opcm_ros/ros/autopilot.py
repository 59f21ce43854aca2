"""`~/autopilot_flow`: the ground's flow in the message that PX4 or ArduPilot hovers on.

No route carries a height. The autopilot has its own rangefinder, and must not hear it twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import Vector3
from rclpy.node import Node

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.result import FlowResult
from opcm_ros.ros.messages import make_header
from opcm_ros.ros.topics import message_class
from opcm_ros.stream.frames import FLU_FROM_FRD, Mount
from opcm_ros.stream.ground import GroundFlow, GroundSensor, check_looks_down

_DEPTH = 10
"""Reliable, as MAVROS requires. That suits PX4's best-effort subscription too."""


def _px4(ground: GroundFlow, stamp_ns: int, frame: str) -> dict[str, Any]:
    """The DDS bridge turns ROS time into PX4's own."""
    return {
        "timestamp": max(stamp_ns, 0) // 1000,
        "timestamp_sample": max(stamp_ns, 0) // 1000,
        "pixel_flow": ground.flow.astype(np.float32),
        "delta_angle": ground.turn.astype(np.float32),
        "delta_angle_available": bool(np.isfinite(ground.turn).all()),
        "distance_m": math.nan,
        "integration_timespan_us": round(ground.duration_s * 1e6),
        "quality": ground.quality,
        # NaN leaves each limit to PX4's parameters; a zero would be taken at its word.
        "max_flow_rate": math.nan,
        "min_ground_distance": math.nan,
        "max_ground_distance": math.nan,
    }


def _px4_mavros(ground: GroundFlow, stamp_ns: int, frame: str) -> dict[str, Any]:
    """MAVROS takes forward, left and up, and turns them back for the autopilot."""
    x, y = (FLU_FROM_FRD[:2, :2] @ ground.flow).tolist()
    roll, pitch, yaw = (FLU_FROM_FRD @ ground.turn).tolist()
    return {
        "header": make_header(stamp_ns, frame),
        "integration_time_us": round(ground.duration_s * 1e6),
        "integrated_x": x,
        "integrated_y": y,
        "integrated_xgyro": roll,
        "integrated_ygyro": pitch,
        "integrated_zgyro": yaw,
        "quality": ground.quality,
        "distance": -1.0,
    }


def _ardupilot_mavros(ground: GroundFlow, stamp_ns: int, frame: str) -> dict[str, Any]:
    """ArduPilot takes the rotation out with its own gyro."""
    x, y = (FLU_FROM_FRD[:2, :2] @ ground.flow / ground.duration_s).tolist()
    return {
        "header": make_header(stamp_ns, frame),
        "flow_rate": Vector3(x=x, y=y),
        "quality": ground.quality,
        "ground_distance": -1.0,
    }


_ROUTES = {
    "px4": ("px4_msgs/msg/SensorOpticalFlow", _px4),
    "px4_mavros": ("mavros_msgs/msg/OpticalFlowRad", _px4_mavros),
    "ardupilot_mavros": ("mavros_msgs/msg/OpticalFlow", _ardupilot_mavros),
}


class AutopilotOutput:
    """Does nothing with `autopilot: none`. Otherwise it refuses settings that cannot serve."""

    def __init__(self, node: Node, config: Config, warn: Callable[[str], None]) -> None:
        self._config, self._warn = config, warn
        self._sensor: GroundSensor | None = None
        if config.autopilot == "none":
            return
        if (config.prior, config.solver) != ("rigid", "fast"):
            raise InputError(
                "an autopilot needs movers left out of the flow: set prior=rigid and solver=fast, "
                "or autopilot=none"
            )
        check_looks_down(Mount.parse(config.mount))
        type_name, self._fields = _ROUTES[config.autopilot]
        if (kind := message_class(type_name)) is None:
            raise InputError(
                f"autopilot {config.autopilot} needs {type_name}: install {type_name.split('/')[0]}"
            )
        self._kind, self._publisher = kind, node.create_publisher(kind, "~/autopilot_flow", _DEPTH)

    def publish(self, result: FlowResult, camera: Camera, mount: Mount) -> None:
        """`mount` is the present one, which `/tf_static` may have changed."""
        if self._config.autopilot == "none" or not self._publisher.get_subscription_count():
            return
        sensor = self._sensor
        if sensor is None or sensor.camera is not camera or sensor.mount is not mount:
            try:
                sensor = self._sensor = GroundSensor(camera, mount, self._config.rectify)
            except InputError as error:
                self._warn(f"autopilot: nothing is sent, since by /tf_static {error}")
                return
        if not camera.calibrated:
            self._warn("autopilot: its quality is 0, since flow in radians needs a calibration")
        fields = self._fields(sensor.measure(result), result.stamp_ns, self._config.base_frame)
        self._publisher.publish(self._kind(**fields))
