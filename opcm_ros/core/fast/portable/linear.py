"""Solve a step's linear systems by preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def relax(
    own: Float[Array, " n"],
    links: Float[Array, "ways n"],
    apart: Sequence[int],
    coupling: Float[Array, "shared n"],
    block: Float[Array, "shared shared"],
    pull: Float[Array, " n+shared"],
    iterations: int,
) -> Float[Array, " n+shared"]:
    """Minimise a quadratic in n unknowns and a few shared ones, whose gradient at zero is -pull.

    Each unknown has a weight of its `own`, and one for its difference from that `apart[k]` further
    on, which is zero where there is none. `coupling` and `block` are the shared ones' rows.
    """
    n, ways = len(own), list(zip(links, apart, strict=False))
    per_node = 1 / (own + sum(link + jnp.roll(link, k) for link, k in ways))
    inverse = jnp.linalg.inv(block) if block.size else block

    def times(way: Array) -> Array:
        push = own * way[:n] + way[n:] @ coupling
        for link, k in ways:
            tension = link * (jnp.roll(way[:n], -k) - way[:n])
            push += jnp.roll(tension, k) - tension
        return jnp.concatenate([push, coupling @ way[:n] + block @ way[n:]])

    def iterate(_: int, state: tuple) -> tuple:
        found, left, way, before = state
        guess = jnp.concatenate([per_node * left[:n], inverse @ left[n:]])
        now = left @ guess
        way = guess + now / before * way
        push = times(way)
        step = now / (way @ push + 1e-20)
        return found + step * way, left - step * push, way, now + 1e-20

    return lax.fori_loop(0, iterations, iterate, (0 * pull, pull, 0 * pull, jnp.float32(1)))[0]
