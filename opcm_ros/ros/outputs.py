"""The node's output topics. Each message is made only while someone subscribes to it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.result import FlowResult
from opcm_ros.formats.recordings.replay import camera_info_fields
from opcm_ros.pictures.panels import counts_to_gray, flow_to_color
from opcm_ros.ros.messages import cloud_message, image_message, load_bridge, make_header

_DEPTH = 10
"""Reliable, as a subscriber with default QoS requires. Only the last few messages are kept for
one that stalls, so publishing never waits."""
_BACKLOG_DEPTH = 128
"""A node that solves every window works off its backlog far faster than real time."""

IMAGES: dict[str, Callable[[FlowResult, Config], np.ndarray | None]] = {
    "flow": lambda result, _: result.flow,
    "confidence": lambda result, _: result.confidence,
    "depth": lambda result, _: result.depth,
    "moving": lambda result, _: None if result.moving is None else result.moving * np.uint8(255),
    "orientation/linear/raw": lambda result, _: result.orientation_linear,
    "orientation/angular/raw": lambda result, _: result.orientation_angular,
    "flow_color": lambda result, config: flow_to_color(result.flow, config.color_max_px_s),
    "iwe": lambda result, _: counts_to_gray(result.warped_image),
    "orientation/linear": lambda result, _: flow_to_color(result.orientation_linear, 1.0),
    "orientation/angular": lambda result, _: flow_to_color(result.orientation_angular, 1.0),
}
"""In the order of publishing: what a controller waits for comes before what people look at."""


class Outputs:
    def __init__(self, node: Node, realtime: bool) -> None:
        depth = _DEPTH if realtime else _BACKLOG_DEPTH
        self._images = {name: node.create_publisher(Image, f"~/{name}", depth) for name in IMAGES}
        self._points = node.create_publisher(PointCloud2, "~/points", depth)
        self._info = node.create_publisher(CameraInfo, "~/camera_info", depth)
        load_bridge()  # Now, and not while the first window waits.

    def publish(self, result: FlowResult, config: Config, camera: Camera) -> None:
        header = make_header(result.stamp_ns, config.frame_id)
        for name, publisher in self._images.items():
            wanted = publisher.get_subscription_count()
            if wanted and (image := IMAGES[name](result, config)) is not None:
                publisher.publish(image_message(image, header))
        if self._info.get_subscription_count():
            model = camera.rectified if config.rectify else camera
            self._info.publish(CameraInfo(header=header, **camera_info_fields(model)))
        if config.prior == "rigid" and self._points.get_subscription_count():
            self._points.publish(cloud_message(result.points(config.min_confidence), header))
