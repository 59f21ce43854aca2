"""Small operations on fields that live on the grid's nodes. The last two axes are rows, columns."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def sample(
    field: Float[Array, "channels rows cols"], col: Float[Array, "*at"], row: Float[Array, "*at"]
) -> Float[Array, "channels *at"]:
    """Bilinear look-up between nodes; beyond the grid, its edge."""
    channels, rows, cols = field.shape
    col, row = col.clip(0, cols - 1.001), row.clip(0, rows - 1.001)
    left, top = col.astype(jnp.int32), row.astype(jnp.int32)
    a, b, at = col - left, row - top, top * cols + left
    flat = field.reshape(channels, -1)
    nw, ne, sw, se = (flat.at[:, at + k].get(mode="clip") for k in (0, 1, cols, cols + 1))
    return (1 - b) * (nw + a * (ne - nw)) + b * (sw + a * (se - sw))


def bends(field: Float[Array, "rows cols"]) -> Float[Array, "2 rows cols"]:
    """Second differences across and down."""
    wide = jnp.pad(field, 1, mode="edge")
    return (
        jnp.stack([wide[1:-1, 2:] + wide[1:-1, :-2], wide[2:, 1:-1] + wide[:-2, 1:-1]]) - 2 * field
    )


def blur(field: Float[Array, "*any rows cols"], sigma: float) -> Float[Array, "*any rows cols"]:
    """Gaussian mean over `sigma` nodes."""

    def means(count: int) -> np.ndarray:
        weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(count)] * 2) / sigma) ** 2)
        weights[weights < np.exp(-0.5 * 3.7**2)] = 0
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)

    return resample(field, means(field.shape[-2]), means(field.shape[-1]))


def resample(
    field: Float[Array, "*any rows cols"],
    down: Float[np.ndarray, "new_rows rows"],
    across: Float[np.ndarray, "new_cols cols"],
) -> Float[Array, "*any new_rows new_cols"]:
    """Mix rows and columns by two matrices, in full float32 also on a GPU."""
    return jnp.einsum("ij,...jk,lk->...il", down, field, across, precision=lax.Precision.HIGHEST)


def dilate(field: Float[Array, "*any rows cols"]) -> Float[Array, "*any rows cols"]:
    """The largest value among each node and its eight neighbours."""
    padded = jnp.pad(field, [(0, 0)] * (field.ndim - 2) + [(1, 1)] * 2, constant_values=-jnp.inf)
    rows = jnp.maximum(jnp.maximum(padded[..., :-2, :], padded[..., 2:, :]), padded[..., 1:-1, :])
    return jnp.maximum(jnp.maximum(rows[..., :-2], rows[..., 2:]), rows[..., 1:-1])


def combine(weights: Float[Array, " k"], fields: Float[Array, "k *any"]) -> Float[Array, "*any"]:
    """The weighted sum of a few fields, spelt out so that XLA fuses it with its neighbours."""
    return sum((weights[k] * fields[k] for k in range(1, len(fields))), weights[0] * fields[0])


def quadratic(
    curvature: Float[Array, "3 rows cols"], vector: Float[Array, "*any 2 rows cols"]
) -> Float[Array, "*any 2 rows cols"]:
    """Each node's symmetric matrix (xx, xy, yy) times its vector."""
    x, y = vector[..., 0, :, :], vector[..., 1, :, :]
    return jnp.stack([curvature[0] * x + curvature[1] * y, curvature[1] * x + curvature[2] * y], -3)


def dot(
    a: Float[Array, "*any 2 rows cols"], b: Float[Array, "*any 2 rows cols"]
) -> Float[Array, "*any rows cols"]:
    """The dot product of two vectors at each node."""
    return a[..., 0, :, :] * b[..., 0, :, :] + a[..., 1, :, :] * b[..., 1, :, :]
