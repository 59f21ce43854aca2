"""The paper's objective: contrast at five reference times, and agreement with the two maps."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_REFERENCE_TIMES = np.linspace(0, 1, 5)
_REFERENCE_WEIGHTS = np.exp(-0.5 * (_REFERENCE_TIMES - 0.5) ** 2)
_EPSILON_PX2 = 1e-2
"""Rounds off the unit vector and the total variation at zero flow."""


class Problem(NamedTuple):
    """One window. Events are padded to a fixed number with ones of weight 0."""

    pixels: Float[Array, "n 2"]
    nearest: Int[Array, "n 2"]
    """Column and row at which each event's flow is read."""
    phase: Float[Array, " n"]
    weight: Float[Array, " n"]
    maps: Float[Array, "2 height width 2"]
    """The linear and the angular orientation map."""
    betas: Float[Array, " 2"]
    """Their weights; 0 for a velocity that is missing."""
    alpha: Float[Array, ""]
    """The weight of contrast, already divided by the contrast at zero flow."""
    tv_weight: Float[Array, ""]


def loss(theta: Float[Array, "height width 2"], problem: Problem) -> Float[Array, ""]:
    """What is minimised. `theta` is each pixel's displacement over the span."""
    unit = theta / jnp.sqrt((theta**2).sum(axis=-1, keepdims=True) + _EPSILON_PX2)
    disagreement = ((unit - problem.maps) ** 2).sum(axis=-1).mean(axis=(1, 2))
    steps = jnp.diff(theta, axis=0)[:, 1:] ** 2 + jnp.diff(theta, axis=1)[1:] ** 2
    variation = jnp.sqrt(steps.sum(axis=-1) + _EPSILON_PX2**2).mean()
    penalties = (problem.betas * disagreement).sum() + problem.tv_weight * variation
    return penalties - problem.alpha * contrast(theta, problem)


def contrast(theta: Float[Array, "height width 2"], problem: Problem) -> Float[Array, ""]:
    """Mean squared gradient of the image of warped events, averaged over the reference times."""
    flow = theta[problem.nearest[:, 1], problem.nearest[:, 0]]

    def at(reference: Array) -> Array:
        warped = problem.pixels + (reference - problem.phase)[:, None] * flow
        image = _gaussian_image(warped, problem.weight, theta.shape[:2])
        return ((image[2:] - image[:-2]) ** 2).mean() + ((image[:, 2:] - image[:, :-2]) ** 2).mean()

    return jnp.average(jax.vmap(at)(jnp.array(_REFERENCE_TIMES)), weights=_REFERENCE_WEIGHTS)


def _gaussian_image(
    pixels: Float[Array, "n 2"], weight: Float[Array, " n"], shape: tuple[int, ...]
) -> Float[Array, "height width"]:
    """A Gaussian of 1 px for each event, over the 3x3 pixels around it."""
    around = jnp.round(pixels).astype(int)[..., None] + jnp.arange(-1, 2)
    inside = (around >= 0) & (around < jnp.array(shape[::-1])[:, None])
    bell = inside * jnp.exp(-0.5 * (around - pixels[..., None]) ** 2)
    values = weight[:, None, None] * bell[:, 1, :, None] * bell[:, 0, None, :]
    return (
        jnp.zeros(shape).at[around[:, 1, :, None], around[:, 0, None, :]].add(values, mode="clip")
    )
