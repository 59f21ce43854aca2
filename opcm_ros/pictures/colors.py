"""Flow and event counts as 8-bit pictures. Colour is in OpenCV's order, BGR."""

from __future__ import annotations

import cv2
import numpy as np
from jaxtyping import Float, UInt8

_LEAST_FULL_COLOR = 1.0
"""Keeps a still camera's residue pale, and lets unit vectors reach full colour."""


def flow_to_color(
    flow: Float[np.ndarray, "height width 2"], max_px_s: float = 0.0
) -> UInt8[np.ndarray, "height width 3"]:
    """Direction as hue (right is red, down is green-yellow), speed as saturation; rest is white.

    Args:
        flow: Pixels per second, or unit vectors.
        max_px_s: The speed drawn in full colour; 0 takes the picture's 98th percentile.
    """
    across, down = cv2.split(np.ascontiguousarray(flow, np.float32))
    speed, degrees = cv2.cartToPolar(across, down, angleInDegrees=True)
    full = max_px_s or max(float(np.percentile(speed[::4, ::4], 98)), _LEAST_FULL_COLOR)
    hue = cv2.convertScaleAbs(degrees, alpha=255 / 360)
    saturation = cv2.convertScaleAbs(speed, alpha=255 / full)
    return cv2.cvtColor(
        cv2.merge([hue, saturation, np.full_like(hue, 255)]), cv2.COLOR_HSV2BGR_FULL
    )


def counts_to_gray(
    counts: Float[np.ndarray, "height width"], full: float = 0.0
) -> UInt8[np.ndarray, "height width"]:
    """Events dark on white. `full` is the count drawn black; 0 adapts to the picture."""
    return 255 - cv2.convertScaleAbs(counts, alpha=255 / (full or busy_count(counts)))


def busy_count(counts: Float[np.ndarray, "height width"]) -> float:
    """A count that few pixels pass."""
    busy = counts[counts > 0]
    return max(1.0, float(np.percentile(busy, 95))) if busy.size else 1.0
