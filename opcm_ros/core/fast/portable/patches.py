"""Read patches from the slices, each moved along its own path."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from opcm_ros.core.fast.patch import BENDS, EVENT, NOWHERE, ONE, SIDE, TIMES
from opcm_ros.core.fast.state import SLICE_BENDS, SLICE_TIMES, SLICES

Slices = Int[Array, "slices height width"]


def measure(
    slices: Slices, paths: Float[Array, "6 n"], weights: np.ndarray
) -> Float[Array, "13 n"]:
    """The sums of each patch, read bilinearly."""
    at = paths[:2, :, None] + paths[2:4, :, None] * SLICE_TIMES + paths[4:, :, None] * SLICE_BENDS
    at -= (SIDE - 1) / 2
    corner = _corners(slices, at, SIDE + 1)
    across, down = ((at - corner).clip(0, 1) * (ONE - 1)).astype(jnp.int32)[..., None, None]
    wide = _cut(slices, corner, SIDE + 1, SIDE + 1)
    tall = wide[..., :-1] + _scaled(wide[..., 1:] - wide[..., :-1], across)
    patches = tall[..., :-1, :] + _scaled(tall[..., 1:, :] - tall[..., :-1, :], down)
    half = SLICES // 2
    early, later = patches[:, half - 1 :: -1], patches[:, half:]
    m = patches.sum(axis=1)
    t = _scaled(later - early, TIMES[half:, None, None]).sum(axis=1)
    b = _scaled(later + early, BENDS[half:, None, None]).sum(axis=1)
    x, y = m[:, 1:-1, 2:] - m[:, 1:-1, :-2], m[:, 2:, 1:-1] - m[:, :-2, 1:-1]
    m, t, b = (image[:, 1:-1, 1:-1] for image in (m, t, b))
    firsts, seconds = (
        (x, x, y, x, y, x, y, t, m, x, y, m, m),
        (x, y, y, t, t, b, b, t, m, m, m, t, b),
    )
    sums = [
        (_scaled(one, weights[1:-1, 1:-1]) * other.astype(jnp.float32)).sum(axis=(1, 2))
        for one, other in zip(firsts, seconds, strict=True)
    ]
    return jnp.stack(sums) * (paths[0] > NOWHERE / 2)


def match(
    slices: Slices, paths: Float[Array, "4 tries n"], weights: Float[np.ndarray, "rows 8"]
) -> Float[Array, "2 tries n"]:
    """The energy of the slices' sum, and the sum of their energies, on straight paths."""
    flat, rows = paths.reshape(4, -1, 1), len(weights)
    at = (
        flat[:2] - np.array([SIDE / 2 - 1, rows - 1.5], "f")[:, None, None] + flat[2:] * SLICE_TIMES
    )
    patches = _cut(slices, _corners(slices, at, SIDE), 2 * rows - 1, SIDE)[:, :, ::2]
    patches = patches.astype(jnp.float32)
    both = jnp.stack([patches.sum(axis=1) ** 2, (patches**2).sum(axis=1)])
    energies = (both * weights.repeat(2, axis=1)).sum(axis=(2, 3))
    return energies.reshape(2, *paths.shape[1:]) * (paths[0] > NOWHERE / 2)


def profile(
    slices: Slices, paths: Float[Array, "4 2 n"], down: Float[Array, " n"]
) -> Float[Array, "2 2 16 n"]:
    """The energies of `match` in each row of a patch if `down`, or else in each column."""
    flat = paths.reshape(4, -1, 1)
    at = flat[:2] - (SIDE / 2 - 1) + flat[2:] * SLICE_TIMES
    patches = _cut(slices, _corners(slices, at, SIDE), SIDE, SIDE).astype(jnp.float32) / EVENT
    both = jnp.stack([patches.sum(axis=1) ** 2, (patches**2).sum(axis=1)])
    both = both.reshape(2, 2, -1, SIDE, SIDE)
    lines = jnp.where(down[:, None] > 0, both.sum(axis=4), 2 * both[..., ::2, :].sum(axis=3))
    return lines.swapaxes(2, 3) * (paths[0, 0] > NOWHERE / 2)


def _scaled(values: Array, fractions: Array | np.ndarray) -> Array:
    return (values * fractions + ONE // 2) // ONE


def _corners(slices: Slices, at: Float[Array, "2 n slices"], side: int) -> Int[Array, "2 n slices"]:
    most = np.array(slices.shape[:0:-1], np.int32) - side
    return at.astype(jnp.int32).clip(0, most[:, None, None])


def _cut(
    slices: Slices, corners: Int[Array, "2 n slices"], rows: int, cols: int
) -> Int[Array, "n slices rows cols"]:
    def one(image: Array, left: Array, top: Array) -> Array:
        return lax.dynamic_slice(image, (top, left), (rows, cols))

    return jax.vmap(jax.vmap(one), (None, 0, 0))(slices, *corners)
