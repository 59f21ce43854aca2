"""A pass over the events in plain JAX: warp, splat, and what the images say about the flow.

With polarity p and time t (a fraction of the span, less its mean), the events make two images,
M0 = sum(p) and M1 = sum(p t). Where the displacement over the span is still wrong by u, an edge
is smeared, early on one side and late on the other: M1 = -var(t) grad(M0) . u. The least-squares
terms of that equation are, up to weights, the gradient and curvature of the contrast sum(M0²).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.geometry import to_canvas
from opcm_ros.core.fast.portable.fields import resample
from opcm_ros.core.fast.portable.motion import look_up
from opcm_ros.core.fast.pyramid import Level
from opcm_ros.core.fast.state import (
    BLOCK_PX,
    CROWD_FLOOR,
    EDGE_PX,
    NOISE_EDGES,
    Evidence,
    Warp,
)
from opcm_ros.core.types import POSES, Window


class SpanEvents(NamedTuple):
    """A span's events, padded to a fixed number with ones whose sign is 0."""

    rays: Float[Array, "2 n"]
    slices: Int[Array, " n"]
    signs: Float[Array, " n"]
    times: Float[Array, " n"]
    variance: Float[Array, ""]


def pack_events(window: Window, width: int, capacity: int) -> UInt32[np.ndarray, " capacity"]:
    """One word an event: pixel number in bits 0-21, slice in 22-28, sign plus 1 in 29-30."""
    slices = np.minimum(window.phase * POSES, POSES - 1).astype(np.uint32)
    pixels = window.y.astype(np.uint32) * np.uint32(width) + window.x
    words = pixels | slices << 22 | window.polarity.astype(np.uint32) << 30
    return np.pad(words, (0, capacity - len(words)), constant_values=1 << 29)


def unpack_events(words: UInt32[Array, " n"], rays: Float[Array, "2 pixels"]) -> SpanEvents:
    slices, signs = (words >> 22 & 0x7F).astype(jnp.int32), (words >> 29).astype(jnp.float32) - 1
    shares = jnp.abs(signs) / jnp.maximum(jnp.abs(signs).sum(), 1)
    times = (slices - (shares * slices).sum()) / POSES
    variance = jnp.maximum((shares * times**2).sum(), 1e-4)
    return SpanEvents(rays[:, words & 0x3FFFFF], slices, signs, times, variance)


def find(
    grid: Grid, levels: Sequence[Level], events: SpanEvents, warp: Warp, gains: Float[Array, " 4"]
) -> Evidence:
    """The evidence of every level of the pyramid, each times its gain."""
    pose = warp.poses[events.slices].T
    values = look_up(grid, pose, events.rays, warp.fields[:3], rounds=1)
    # The barriers stop XLA from fusing the warp into each scatter, and so repeating it.
    u, v = lax.optimization_barrier(to_canvas(grid.lens, pose, *events.rays, values))
    images, counts = lax.optimization_barrier(splat(u, v, events, levels[0].blocks))
    total = jnp.zeros((7, *warp.fields.shape[1:]))
    for k, level in enumerate(levels):
        sums = block_sums(_pool(images, level.scale), level.block)
        crowd = _pool(counts, counts.shape[0] // level.blocks[0])
        weighed = _weigh(sums, crowd, warp.fields[3], events.variance, level) * gains[k]
        if level.scale == 1:
            weighed = jnp.vstack([weighed, (sums[0] + sums[2])[None] / NOISE_EDGES, crowd[None]])
        total = total.at[: len(weighed)].add(resample(weighed, level.down, level.across))
    return total


def splat(
    u: Float[Array, " n"], v: Float[Array, " n"], events: SpanEvents, blocks: tuple[int, int]
) -> tuple[Float[Array, "2 height width"], Float[Array, "block_rows block_cols"]]:
    """M0 and M1 before the blur, and the number of events in each block."""
    height, width = blocks[0] * BLOCK_PX, blocks[1] * BLOCK_PX
    col, row = u - 0.5, v - 0.5
    inside = (col >= 0) & (col < width - 1) & (row >= 0) & (row < height - 1)
    col, row, signs = jnp.where(inside, col, 0), jnp.where(inside, row, 0), inside * events.signs
    across, down = col - jnp.floor(col), row - jnp.floor(row)
    pixel = row.astype(jnp.int32) * width + col.astype(jnp.int32)
    moments = jnp.stack([signs, signs * events.times], axis=1)
    images = jnp.zeros((height * width, 2))
    for below, vertical in ((0, 1 - down), (width, down)):
        for right, horizontal in ((0, 1 - across), (1, across)):
            shares = (vertical * horizontal)[:, None] * moments
            images = images.at[pixel + below + right].add(shares, mode="promise_in_bounds")
    block = tuple(((at + 0.5) / BLOCK_PX).astype(jnp.int32) for at in (row, col))
    return images.T.reshape(2, height, width), jnp.zeros(blocks).at[block].add(jnp.abs(signs))


def blur_images(images: Float[Array, "2 height width"]) -> Float[Array, "2 height+2 width+2"]:
    """Blur by 1-2-1 both ways. With the bilinear splat, that is a Gaussian of 0.8 px."""
    wide = jnp.pad(images, ((0, 0), (2, 2), (2, 2)))
    rows = wide[:, :-2] + 2 * wide[:, 1:-1] + wide[:, 2:]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


def block_sums(images: Float[Array, "2 height width"], block: int) -> Float[Array, "6 _ _"]:
    """Block sums of xx, xy, yy, xt, yt and tt, with (x, y) the gradient of M0 and t = M1."""
    m0, m1 = lax.optimization_barrier(blur_images(images))
    x, y = (m0[1:-1, 2:] - m0[1:-1, :-2]) / 2, (m0[2:, 1:-1] - m0[:-2, 1:-1]) / 2
    t = m1[1:-1, 1:-1]
    return _pool(jnp.stack([x * x, x * y, y * y, x * t, y * t, t * t]), block)


def _weigh(
    sums: Float[Array, "6 block_rows block_cols"],
    crowd: Float[Array, "block_rows block_cols"],
    inside: Float[Array, "rows cols"],
    variance: Float[Array, ""],
    level: Level,
) -> Float[Array, "5 block_rows block_cols"]:
    """Divide by the shot noise; distrust what fits badly, and what was not in view throughout."""
    wide = jnp.pad(crowd, 1)
    near = wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]
    per_event = 1 / (0.5 * crowd + 0.125 * near + CROWD_FLOOR * crowd.mean() + 1e-6)
    misfit = 1 + sums[5] * per_event / (variance * level.misfit_scale)
    margin = resample(inside, level.down.T, level.across.T) - EDGE_PX * level.scale
    seen = (margin / (level.block * level.scale) + 0.5).clip(0, 1)
    weight = level.block**2 / level.scale * seen * per_event / misfit**2
    return weight * jnp.vstack([sums[:3] * variance / level.scale, -sums[3:5]])


def _pool(image: Float[Array, "*any height width"], side: int) -> Float[Array, "*any _ _"]:
    """Sum squares of `side` pixels."""
    rows = sum((image[..., k::side, :] for k in range(1, side)), image[..., ::side, :])
    return sum((rows[..., k::side] for k in range(1, side)), rows[..., ::side])
