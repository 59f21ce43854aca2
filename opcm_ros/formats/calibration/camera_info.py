"""`sensor_msgs/CameraInfo`, as a message or as `ros2 topic echo` prints it."""

from __future__ import annotations

from typing import Any

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
)


def camera_from_info(info: Any) -> Camera:
    """From a `sensor_msgs/CameraInfo` of ROS 2 or, with its capital names, of ROS 1."""
    k, d, r, p = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdrp")
    if not np.any(k):
        raise InputError("camera_info is all zeros: calibrate the camera, or give a calibration")
    return camera_of((info.width, info.height), k, info.distortion_model, d, r, p)


def recognises(tree: Tree) -> bool:
    return ("k" in tree or "K" in tree) and "distortion_model" in tree


def read(tree: Tree, query: Query) -> Camera:
    k, d, r, p = (tree.get(name, tree.get(name.upper())) for name in "kdrp")
    return camera_of([tree["width"], tree["height"]], k, tree["distortion_model"], d, r, p)
