"""Warp the events to the window's start, and splat them into the slices."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import NEAREST_Z, coarse, project, sample
from opcm_ros.core.fast.patch import PLACES, blots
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
) -> Int[Array, "slices height width"]:
    (rows, cols), width = canvas.shape, canvas.event_rays.shape[1]
    words = words.astype(jnp.int32)
    pixel, when, polarity = words & 0x3FFFFF, words >> 22 & 0x7F, words >> 29 & 1
    shift, (across, down) = canvas.backdrop_shift, canvas.backdrop_size
    col, row = (
        ((pixel % width >> shift) + 0.5) * (cols / across),
        ((pixel // width >> shift) + 0.5) * (rows / down),
    )
    depth = sample(backdrop, rows, cols, col - 0.5, row - 0.5)
    (x, y), p, image = rays[:, pixel], poses[:, when], when // (POSES // SLICES)
    z = jnp.maximum(p[6] * x + p[7] * y + p[8], NEAREST_Z)
    x, y = (p[0] * x + p[1] * y + p[2]) / z, (p[3] * x + p[4] * y + p[5]) / z
    x, y = x + depth * (p[9] - x * p[11]), y + depth * (p[10] - y * p[11])
    # The barrier stops XLA from fusing the warp into the scatter, and so repeating it.
    u, v = lax.optimization_barrier([coarse(px, level) for px in project(canvas.grid.lens, x, y)])
    inside = (u >= 1) & (u < canvas.width - 2) & (v >= 1) & (v < canvas.height - 2)
    u, v = ((jnp.where(inside, px, 1) * PLACES).astype(jnp.int32) for px in (u, v))
    table = jnp.round(blots() / level).astype(jnp.int32)
    added = table[(polarity * PLACES + v % PLACES) * PLACES + u % PLACES]
    added *= (inside & (words < _ABSENT))[:, None, None]
    corners = jnp.stack([image, v // PLACES - 1, u // PLACES - 1], axis=1)
    empty = jnp.zeros((SLICES, canvas.height, canvas.width), jnp.int32)
    return lax.scatter_add(
        empty, corners, added, lax.ScatterDimensionNumbers((1, 2), (0,), (0, 1, 2))
    )
