"""Read patches from the slices, each moved along its own path."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from opcm_ros.core.fast.patch import NOWHERE, SIDE
from opcm_ros.core.fast.state import SLICE_BENDS, SLICE_TIMES, SLICES

Slices = Float[Array, "slices height width"]


def measure(
    slices: Slices, paths: Float[Array, "6 n"], weights: np.ndarray
) -> Float[Array, "13 n"]:
    """The `SUMS` of each patch, read bilinearly."""
    at = paths[:2, :, None] + paths[2:4, :, None] * SLICE_TIMES + paths[4:, :, None] * SLICE_BENDS
    at -= (SIDE - 1) / 2
    corner = _corners(slices, at, SIDE + 1)
    across, down = (at - corner).clip(0, 1)[..., None, None]
    wide = _cut(slices, corner, SIDE + 1, SIDE + 1)
    tall = wide[..., :-1] + across * (wide[..., 1:] - wide[..., :-1])
    patches = tall[..., :-1, :] + down * (tall[..., 1:, :] - tall[..., :-1, :])
    m, t, b = (
        (patches * k[:, None, None]).sum(axis=1)
        for k in (np.ones(SLICES, "f"), SLICE_TIMES, SLICE_BENDS)
    )
    x, y = (m[:, 1:-1, 2:] - m[:, 1:-1, :-2]) / 2, (m[:, 2:, 1:-1] - m[:, :-2, 1:-1]) / 2
    m, t, b = (image[:, 1:-1, 1:-1] for image in (m, t, b))
    pairs = (x, x), (x, y), (y, y), (x, t), (y, t), (x, b), (y, b), (t, t), (m, m), (x, m), (y, m), (t, m), (b, m)  # fmt: skip
    taper = np.outer(weights[1:-1], weights[1:-1])
    return jnp.stack([(p * q * taper).sum(axis=(1, 2)) for p, q in pairs]) * (
        paths[0] > NOWHERE / 2
    )


def match(
    slices: Slices, paths: Float[Array, "4 tries n"], weights: np.ndarray, cols: int, rows: int
) -> Float[Array, "2 tries n"]:
    """The energy of the slices' sum, and the sum of their energies, on straight paths."""
    flat = paths.reshape(4, -1, 1)
    at = (
        flat[:2] - np.array([cols / 2 - 1, rows - 1.5], "f")[:, None, None] + flat[2:] * SLICE_TIMES
    )
    patches = _cut(slices, _corners(slices, at, SIDE), 2 * rows - 1, cols)[:, :, ::2]
    both = jnp.stack([patches.sum(axis=1) ** 2, (patches**2).sum(axis=1)])
    energies = (both * np.outer(weights[1, :rows], weights[0, :cols])).sum(axis=(2, 3))
    return energies.reshape(2, *paths.shape[1:]) * (paths[0] > NOWHERE / 2)


def _corners(slices: Slices, at: Float[Array, "2 n slices"], side: int) -> Int[Array, "2 n slices"]:
    most = np.array(slices.shape[:0:-1], np.int32) - side
    return at.astype(jnp.int32).clip(0, most[:, None, None])


def _cut(
    slices: Slices, corners: Int[Array, "2 n slices"], rows: int, cols: int
) -> Float[Array, "n slices rows cols"]:
    def one(image: Array, left: Array, top: Array) -> Array:
        return lax.dynamic_slice(image, (top, left), (rows, cols))

    return jax.vmap(jax.vmap(one), (None, 0, 0))(slices, *corners)
