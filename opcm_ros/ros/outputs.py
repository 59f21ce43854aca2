"""The node's output topics. Each message is made only while someone subscribes to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.result import FlowResult
from opcm_ros.formats.recordings.replay import camera_info_fields
from opcm_ros.pictures.colors import counts_to_gray, flow_to_color
from opcm_ros.ros.messages import cloud_message, image_message, load_bridge, make_header
from opcm_ros.ros.twist import TwistOutput

_DEPTH = 10
"""Reliable, as a subscriber with default QoS requires. Only the last few messages are kept for
one that stalls, so publishing never waits."""
_BACKLOG_DEPTH = 128
"""A node that solves every window works off its backlog far faster than real time."""


class _Image(NamedTuple):
    source: str
    """The result's attribute."""
    draw: Callable[[np.ndarray, Config], np.ndarray] = lambda values, _: values


def _in_published_pixels(px_s: np.ndarray, config: Config) -> np.ndarray:
    return px_s if config.image_stride == 1 else px_s / np.float32(config.image_stride)


def _direction(units: np.ndarray, _: Config) -> np.ndarray:
    return flow_to_color(units, 1.0)


IMAGES = {
    "flow": _Image("flow", _in_published_pixels),
    "error_bound": _Image("error_bound", _in_published_pixels),
    "time_to_contact": _Image("time_to_contact"),
    "confidence": _Image("confidence"),
    "depth": _Image("depth"),
    "moving": _Image("moving", lambda mask, _: mask * np.uint8(255)),
    "orientation/linear/raw": _Image("orientation_linear"),
    "orientation/angular/raw": _Image("orientation_angular"),
    "flow_color": _Image("flow", lambda flow, config: flow_to_color(flow, config.color_max_px_s)),
    "iwe": _Image("warped_image", lambda counts, _: counts_to_gray(counts)),
    "orientation/linear": _Image("orientation_linear", _direction),
    "orientation/angular": _Image("orientation_angular", _direction),
}
"""In the order of publishing: what a controller waits for comes before what people look at."""


class Outputs:
    def __init__(self, node: Node, realtime: bool) -> None:
        depth = _DEPTH if realtime else _BACKLOG_DEPTH
        self._images = {name: node.create_publisher(Image, f"~/{name}", depth) for name in IMAGES}
        self._twist = TwistOutput(node, depth)
        self._points = node.create_publisher(PointCloud2, "~/points", depth)
        self._info = node.create_publisher(CameraInfo, "~/camera_info", depth)
        load_bridge()  # Now, and not while the first window waits.

    def publish(self, result: FlowResult, config: Config, camera: Camera) -> None:
        self._twist.publish(result, config)
        header = make_header(result.stamp_ns, config.frame_id)
        for name, publisher in self._images.items():
            source, draw = IMAGES[name]
            wanted = publisher.get_subscription_count()
            if wanted and (values := getattr(result, source)) is not None:
                image = draw(_strided(values, config.image_stride), config)
                publisher.publish(image_message(image, header))
        if self._info.get_subscription_count():
            model = camera.rectified if config.rectify else camera
            self._info.publish(_camera_info(model, config.image_stride, header))
        if config.prior == "rigid" and self._points.get_subscription_count():
            self._points.publish(cloud_message(result.points(config.min_confidence), header))


def _strided(image: np.ndarray, stride: int) -> np.ndarray:
    if stride == 1:
        return image
    # As one item a pixel, which NumPy gathers several times faster than pairs of numbers.
    pixels = np.ascontiguousarray(image).view(np.uint64) if image.ndim == 3 else image
    return np.ascontiguousarray(pixels[::stride, ::stride]).view(image.dtype)


def _camera_info(camera: Camera, stride: int, header: Header) -> CameraInfo:
    """The camera whose pixel (x, y) is the sensor's (stride * x, stride * y)."""
    size = {"width": -(-camera.width // stride), "height": -(-camera.height // stride)}
    if not camera.calibrated:  # All zeros is how ROS says so.
        return CameraInfo(header=header, **size)
    fields = camera_info_fields(camera) | size
    for name in "kp":
        fields[name] = (np.reshape(fields[name], (3, -1)) / [[stride], [stride], [1]]).ravel()
    return CameraInfo(header=header, **fields)
