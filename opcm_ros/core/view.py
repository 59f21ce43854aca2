"""The pixels that results are given in: the sensor's raw ones, or rectified ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.camera import Camera, turn_rays

_LARGEST_PIXELS = 500_000
"""That are solved at full size: a little more than VGA."""


def coarseness(camera: Camera) -> int:
    """2 for a sensor so large that it is solved at half its size, else 1."""
    return 1 + (camera.width * camera.height > _LARGEST_PIXELS)


def rectified_pixels(camera: Camera) -> Float[np.ndarray, "height width 2"]:
    """Where each raw pixel lies in the rectified view."""
    x, y = np.moveaxis(turn_rays(camera.rays, camera.rectification), -1, 0)
    return np.dstack(camera.rectified.project(x, y))


@dataclass(frozen=True, eq=False)
class View:
    """The camera as it appears in the output images."""

    sensor: Camera
    rectify: bool

    @property
    def camera(self) -> Camera:
        """The model of the output images."""
        return self.sensor.rectified if self.rectify else self.sensor

    @property
    def rotation(self) -> Float[np.ndarray, "3 3"]:
        """Turns vectors of the raw optical frame into that of the output images."""
        return self.sensor.rectification if self.rectify else np.eye(3)

    @cached_property
    def event_pixels(self) -> Float32[np.ndarray, "height width 2"]:
        """Where each raw pixel lies in the output images."""
        pixels = rectified_pixels(self.sensor) if self.rectify else self.sensor.pixels
        return pixels.astype(np.float32)

    @cached_property
    def sensor_pixels(self) -> Float32[np.ndarray, "height width 2"]:
        """Where each output pixel lies on the sensor."""
        x, y = np.moveaxis(turn_rays(self.camera.rays, self.rotation.T), -1, 0)
        return np.dstack(self.sensor.project(x, y)).astype(np.float32)
