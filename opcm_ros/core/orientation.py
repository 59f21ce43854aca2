"""The paper's orientation maps: which way the camera's own motion pushes each pixel."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.camera import Camera
from opcm_ros.core.pointwise import formula


@formula
def linear_direction(x: Any, y: Any, velocity: Any) -> tuple[Any, Any]:
    """Translational flow at normalised (x, y) and unit depth, for `velocity` in m/s."""
    return x * velocity[2] - velocity[0], y * velocity[2] - velocity[1]


@formula
def angular_direction(x: Any, y: Any, velocity: Any) -> tuple[Any, Any]:
    """Rotational flow at normalised (x, y) without its quadratic terms, as the paper has it."""
    return y * velocity[2] - velocity[1], velocity[0] - x * velocity[2]


def orientation_map(
    camera: Camera, kind: str, velocity: Float[np.ndarray, " 3"] | None
) -> Float32[np.ndarray, "height width 2"]:
    """Unit vectors for `kind` `linear` or `angular`; zero where there is no direction.

    Each pixel is evaluated at its own undistorted position. That is the paper's resampling into
    distorted pixels, with no empty border left to fill.
    """
    if velocity is None or not velocity.any():
        return np.zeros((camera.height, camera.width, 2), np.float32)
    direction = {"linear": linear_direction, "angular": angular_direction}[kind]
    x, y = np.moveaxis(camera.rays, -1, 0).astype(np.float32)
    across, down = direction(x, y, (velocity / np.abs(velocity).max()).astype(np.float32))
    across, down = across * np.float32(camera.fx), down * np.float32(camera.fy)
    length = np.sqrt(across * across + down * down) + np.float32(1e-9)
    return np.dstack([across / length, down / length])
