"""Solve a step's linear system by preconditioned conjugate gradients."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.cpu import f32, kernel
from opcm_ros.core.fast.cpu.fields import add, dot
from opcm_ros.core.fast.system import GLOBALS, Change, System, node_inverse


@kernel
def solve(system: System, iterations: int) -> Change:
    n, cols = system.pull[0].size, system.pull.shape[2]
    curvature, along = system.curvature.reshape(3, n), system.along.reshape(2, n)
    moves, force = system.moves.reshape(GLOBALS, 2 * n), np.empty((2, n), f32)
    per_node, shared_inverse = _node_inverses(system), _global_inverse(system)
    vectors = np.zeros((5, 3 * n + GLOBALS), f32)  # Unpacked rows are not known to be contiguous.
    found, left, guess, way, push = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    add(left, f32(1), system.pull.ravel())
    add(left[3 * n :], f32(1), system.global_pull)
    before = f32(1)
    for _ in range(iterations):
        guess.fill(0)
        for a, b in np.ndindex(3, 3):
            _add_product(guess[a * n :], per_node[3 * a + b].ravel(), left[b * n :])
        for k in range(GLOBALS):
            guess[3 * n + k] = dot(shared_inverse[k], left[3 * n :])
        now = dot(left, guess)
        add(guess, now / before, way)
        way, guess = guess, way

        _data_term(curvature, along, moves, way, force, push)
        _add_product(push, system.anchors.ravel(), way)
        _add_product(push[3 * n :], system.global_anchors, way[3 * n :])
        for axis, apart in enumerate((np.intp(1), cols)):
            _add_links(push, system.links[axis].ravel(), way, apart, guess)
        step = now / (dot(way, push) + f32(1e-20))
        add(found, step, way)
        add(left, -step, push)
        before = now + f32(1e-20)
    return found


@kernel
def _node_inverses(system: System) -> Float32[np.ndarray, "9 rows cols"]:
    h, along, free, own = system.curvature, system.along, system.free, system.anchors.copy()
    for axis, apart in enumerate((np.intp(1), own.shape[2])):
        links = system.links[axis].ravel()
        add(own.ravel(), f32(1), links)
        add(own.ravel()[apart:], f32(1), links[:-apart])
    inverses = np.empty((9, *own.shape[1:]), f32)
    for j, i in np.ndindex(own.shape[1:]):
        entries = node_inverse(
            (h[0, j, i], h[1, j, i], h[2, j, i]),
            (along[0, j, i], along[1, j, i]),
            (own[0, j, i], own[1, j, i], own[2, j, i]),
            (free[0, j, i], free[1, j, i]),
        )
        for k in range(9):
            inverses[k, j, i] = entries[k]
    return inverses


@kernel
def _global_inverse(system: System) -> Float32[np.ndarray, "8 8"]:
    """By Gauss-Jordan in place: the block is positive definite, and LAPACK's raises on NaN."""
    n = system.pull[0].size
    curvature, moves = system.curvature.reshape(3, n), system.moves.reshape(GLOBALS, 2 * n)
    block, force = np.empty((GLOBALS, GLOBALS), f32), np.empty(2 * n, f32)
    for a in range(GLOBALS):
        force.fill(0)
        for axis, other in np.ndindex(2, 2):
            _add_product(force[axis * n :], curvature[axis + other], moves[a, other * n :])
        for b in range(GLOBALS):
            block[a, b] = dot(moves[b], force) + (a == b) * system.global_anchors[a]
    for a in range(GLOBALS):
        pivot, block[a, a] = block[a, a], 1
        for b in range(GLOBALS):
            block[a, b] /= pivot
        for b in range(GLOBALS):
            if b != a:
                share, block[b, a] = block[b, a], 0
                add(block[b], -share, block[a])
    return block


@kernel
def _data_term(
    curvature: np.ndarray,
    along: np.ndarray,
    moves: np.ndarray,
    way: np.ndarray,
    force: np.ndarray,
    push: np.ndarray,
) -> None:
    """Set `push` to the events' answer to the change `way`."""
    n = force.shape[1]
    both = force.reshape(-1)
    both.fill(0)
    add(both, f32(1), way[n : 3 * n])
    for axis in range(2):
        _add_product(force[axis], along[axis], way)
    for k in range(GLOBALS):
        add(both, way[3 * n + k], moves[k])
    push.fill(0)
    for axis in range(2):
        out = push[(1 + axis) * n : (2 + axis) * n]
        _add_product(out, curvature[axis], force[0])
        _add_product(out, curvature[axis + 1], force[1])
        _add_product(push, along[axis], out)
    for k in range(GLOBALS):
        push[3 * n + k] = dot(moves[k], push[n:])


@kernel
def _add_links(
    push: np.ndarray, links: np.ndarray, way: np.ndarray, apart: int, tension: np.ndarray
) -> None:
    """Links are zero at the grid's far edges, so the three fields can be taken as one row."""
    count, beyond = len(links) - apart, way[apart:]
    for i in range(count):
        tension[i] = links[i] * (beyond[i] - way[i])
    add(push, f32(-1), tension[:count])
    add(push[apart:], f32(1), tension[:count])


@kernel
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(a)):
        total[i] += a[i] * b[i]
