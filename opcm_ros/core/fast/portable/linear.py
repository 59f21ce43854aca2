"""Solve a step's linear system by preconditioned conjugate gradients."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from opcm_ros.core.fast.portable.fields import combine, dot, quadratic
from opcm_ros.core.fast.system import GLOBALS, Change, System, node_inverse


def solve(system: System, iterations: int) -> Change:
    links = system.links
    own = system.anchors + links.sum(axis=0) + _from_left(links[0]) + _from_above(links[1])
    per_node = jnp.stack(node_inverse(system.curvature, system.along, own, system.free))
    moves, forces = (
        a.reshape(GLOBALS, -1) for a in (system.moves, quadratic(system.curvature, system.moves))
    )
    block = jnp.matmul(moves, forces.T, precision=lax.Precision.HIGHEST)
    shared_inverse = jnp.linalg.inv(block + jnp.diag(system.global_anchors))

    def precondition(vector: Change) -> Change:
        nodes, shared = split(system, vector)
        nodes = (per_node.reshape(3, *nodes.shape) * nodes).sum(axis=1)
        return jnp.append(nodes, (shared_inverse * shared).sum(axis=1))

    def iterate(_: int, carry: tuple) -> tuple:
        found, left, way, before = carry
        guess = precondition(left)
        now = (left * guess).sum()
        way = guess + now / before * way
        push = _apply(system, way)
        step = now / ((way * push).sum() + 1e-20)
        return found + step * way, left - step * push, way, now + 1e-20

    pull = jnp.append(system.pull, system.global_pull)
    return lax.fori_loop(0, iterations, iterate, (0 * pull, pull, 0 * pull, jnp.float32(1)))[0]


def split(system: System, change: Change) -> tuple[Float[Array, "3 rows cols"], Array]:
    return change[:-GLOBALS].reshape(system.pull.shape), change[-GLOBALS:]


def steps_between(field: Float[Array, "3 rows cols"]) -> Float[Array, "2 3 rows cols"]:
    """Each node's right neighbour less itself, and its lower one; zero where there is none."""
    return jnp.stack(
        [
            jnp.diff(field, axis=2, append=field[..., -1:]),
            jnp.diff(field, axis=1, append=field[:, -1:]),
        ]
    )


def net_tension(tension: Float[Array, "2 3 rows cols"]) -> Float[Array, "3 rows cols"]:
    """The force on each node, given the tension in its links."""
    return tension.sum(axis=0) - _from_left(tension[0]) - _from_above(tension[1])


def movement(system: System, nodes: Array, shared: Array) -> Float[Array, "2 rows cols"]:
    return nodes[0] * system.along + nodes[1:] + combine(shared, system.moves)


def onto_unknowns(along: Array, moves: Array, force: Array) -> tuple[Array, Array]:
    """The transpose of `movement`."""
    return jnp.vstack([dot(along, force)[None], force]), (moves * force).sum(axis=(1, 2, 3))


def _apply(system: System, change: Change) -> Change:
    nodes, shared = split(system, change)
    force = quadratic(system.curvature, movement(system, nodes, shared))
    push, push_shared = onto_unknowns(system.along, system.moves, force)
    push += system.anchors * nodes - net_tension(system.links * steps_between(nodes))
    return jnp.append(push, push_shared + system.global_anchors * shared)


def _from_left(field: Float[Array, "3 rows cols"]) -> Float[Array, "3 rows cols"]:
    return jnp.pad(field[..., :-1], ((0, 0), (0, 0), (1, 0)))


def _from_above(field: Float[Array, "3 rows cols"]) -> Float[Array, "3 rows cols"]:
    return jnp.pad(field[:, :-1], ((0, 0), (1, 0), (0, 0)))
