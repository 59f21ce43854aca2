"""Warp the events to the window's start, and splat them into the slices."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import NEAREST_Z, coarse, project, sample
from opcm_ros.core.fast.patch import SPILL
from opcm_ros.core.fast.state import SLICES, Poses
from opcm_ros.core.types import POSES, Window

_ABSENT = 1 << 30


def pack_events(window: Window, width: int, capacity: int) -> UInt32[np.ndarray, " capacity"]:
    """One word an event: pixel number in bits 0-21, pose in 22-28, polarity in 29."""
    poses = np.minimum(window.phase * POSES, POSES - 1).astype(np.uint32)
    pixels = window.y.astype(np.uint32) * np.uint32(width) + window.x
    words = pixels | poses << 22 | window.polarity.astype(np.uint32) << 29
    return np.pad(words, (0, capacity - len(words)), constant_values=_ABSENT)


def splat(
    canvas: Canvas,
    words: UInt32[Array, " n"],
    rays: Float[Array, "2 pixels"],
    poses: Poses,
    backdrop: Float[Array, " nodes"],
    level: Array,
) -> Float[Array, "slices height width"]:
    (rows, cols), (height, width) = canvas.shape, canvas.event_rays.shape[:2]
    words = words.astype(jnp.int32)
    pixel, when, polarity = words & 0x3FFFFF, words >> 22 & 0x7F, words >> 29 & 1
    col, row = (pixel % width + 0.5) * (cols / width), (pixel // width + 0.5) * (rows / height)
    depth = sample(backdrop, rows, cols, col - 0.5, row - 0.5)
    (x, y), p, image = rays[:, pixel], poses[when].T, when // (POSES // SLICES)
    z = jnp.maximum(p[6] * x + p[7] * y + p[8], NEAREST_Z)
    x, y = (p[0] * x + p[1] * y + p[2]) / z, (p[3] * x + p[4] * y + p[5]) / z
    x, y = x + depth * (p[9] - x * p[11]), y + depth * (p[10] - y * p[11])
    # The barrier stops XLA from fusing the warp into the scatter, and so repeating it.
    u, v = lax.optimization_barrier([coarse(px, level) for px in project(canvas.grid.lens, x, y)])
    inside = (u >= 1) & (u < canvas.width - 2) & (v >= 1) & (v < canvas.height - 2)
    sign = jnp.where(inside & (words < _ABSENT), 2.0 * polarity - 1, 0)
    u, v = jnp.where(inside, u, 1), jnp.where(inside, v, 1)
    corners = jnp.stack([image, v.astype(jnp.int32) - 1, u.astype(jnp.int32) - 1], axis=1)
    blots = sign[:, None, None] * _spill(v % 1)[:, :, None] * _spill(u % 1)[:, None]
    layout = lax.ScatterDimensionNumbers((1, 2), (0,), (0, 1, 2))
    return lax.scatter_add(jnp.zeros((SLICES, canvas.height, canvas.width)), corners, blots, layout)


def _spill(between: Float[Array, " n"]) -> Float[Array, "n 4"]:
    middle, rest = 1 - 3 * SPILL, 1 - between
    return jnp.stack(
        [SPILL * rest, SPILL + middle * rest, SPILL + middle * between, SPILL * between], 1
    )
