"""How good one window's flow is: against ground truth, and by how it sharpens the events."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from numba import njit

OUTLIER_PX = 3.0


def endpoint_error(
    displacement_px: Float[np.ndarray, "height width 2"],
    truth_px: Float[np.ndarray, "height width 2"],
    mask: Bool[np.ndarray, "height width"],
) -> tuple[float, float] | None:
    """The mean error in pixels, and the percentage above 3 px; None if the mask is empty."""
    if not mask.any():
        return None
    errors = np.linalg.norm(displacement_px[mask] - truth_px[mask], axis=1)
    return float(errors.mean()), 100 * float((errors > OUTLIER_PX).mean())


def flow_warp_loss(
    xy_px: Float[np.ndarray, "n 2"],
    phase: Float[np.ndarray, " n"],
    displacement_px: Float[np.ndarray, "height width 2"],
) -> float | None:
    """Variance of the events' image once warped to the window's start, over that before.

    Above 1, the flow sharpens the image. None if there is no event.

    Args:
        xy_px: Column and row of each event, within the image.
        phase: Its time as a fraction of the window.
        displacement_px: Over the whole window. An event takes that of the pixel where it fired.
    """
    if not len(xy_px):
        return None
    height, width, _ = displacement_px.shape
    xy_px = np.ascontiguousarray(xy_px, np.float64)
    column, row = np.rint(xy_px).astype(np.intp).T
    warped = xy_px - phase[:, None] * displacement_px[row, column]
    return float(_splat(warped, height, width).var() / _splat(xy_px, height, width).var())


@njit(cache=True, nogil=True)
def _splat(
    xy_px: Float[np.ndarray, "n 2"], height: int, width: int
) -> Float[np.ndarray, "height width"]:
    """A Gaussian of 1 px for each event, on its nearest 3x3 pixels."""
    image = np.zeros((height, width))
    for x, y in xy_px:
        if not (-2 < x < width + 1 and -2 < y < height + 1):
            continue
        for row in range(max(round(y) - 1, 0), min(round(y) + 2, height)):
            for column in range(max(round(x) - 1, 0), min(round(x) + 2, width)):
                image[row, column] += np.exp(-0.5 * ((column - x) ** 2 + (row - y) ** 2))
    return image
