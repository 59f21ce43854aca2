"""The fastest dense flow that is not ours: OpenCV's DIS, run on images of events."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from jaxtyping import Float32, UInt8

from opcm_ros.core.types import Events, events_between
from opcm_ros.core.view import View

_WINDOWS_AN_IMAGE = 3
"""One window's events are too sparse to match. Like ours, this uses no later event."""


class DisFlow:
    """Matches the image of the events up to a window's start with that up to its end."""

    def __init__(self, view: View, events: Events) -> None:
        self._view, self._events = view, events
        self._dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)

    def flow(self, t_start_ns: int, t_end_ns: int) -> Float32[np.ndarray, "height width 2"]:
        """In px/s, in the view's pixels."""
        length_ns = t_end_ns - t_start_ns
        before, after = (
            self._image(end_ns - _WINDOWS_AN_IMAGE * length_ns, end_ns)
            for end_ns in (t_start_ns, t_end_ns)
        )
        return self._dis.calc(before, after, None) * np.float32(1e9 / length_ns)  # type: ignore[call-overload]

    def _image(self, first_ns: int, end_ns: int) -> UInt8[np.ndarray, "height width"]:
        events = events_between(self._events, first_ns, end_ns)
        camera = self._view.sensor
        pixels = events.y.astype(np.intp) * camera.width + events.x
        signs = np.where(events.polarity, 1.0, -1.0)
        image: Any = np.bincount(pixels, signs, camera.height * camera.width).astype(np.float32)
        image = cv2.GaussianBlur(image.reshape(camera.height, camera.width), (0, 0), 1.0)
        if self._view.rectify:
            image = cv2.remap(image, self._view.sensor_pixels, None, cv2.INTER_LINEAR)  # type: ignore[call-overload]
        return (128 + image * (32 / (image.std() + 1e-6))).clip(0, 255).astype(np.uint8)
