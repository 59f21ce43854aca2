"""Solve a step's linear systems by preconditioned conjugate gradients."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.state import GLOBALS
from opcm_ros.core.matrices import invert
from opcm_ros.core.native.machine import clear, on_stack

f32 = np.float32


def relax(
    own: Float32[np.ndarray, " n"],
    links: Float32[np.ndarray, "ways n"],
    apart: np.ndarray,
    pull: Float32[np.ndarray, " n"],
    coupling: Float32[np.ndarray, "shared n"],
    block: Float32[np.ndarray, "shared shared"],
    shared_pull: Float32[np.ndarray, " shared"],
    iterations: int,
    work: Float32[np.ndarray, "6 n+shared"],
    part: int,
    parts: int,
) -> None:
    """As `portable.linear.relax`. The answer is the first row of `work`."""
    n, shared = len(own), len(coupling)
    found, left, guess, way, push, inverse = work[0], work[1], work[2], work[3], work[4], work[5]
    clear(found)
    clear(way)
    inverse_block = on_stack((GLOBALS, GLOBALS), np.float64)
    for a in range(shared):
        left[n + a] = shared_pull[a]
        for b in range(shared):
            inverse_block[a, b] = block[a, b]
    invert(inverse_block, shared)
    for i in range(n):
        left[i], inverse[i] = pull[i], own[i]
    for k in range(len(links)):
        link, beyond = links[k], inverse[apart[k] :]
        for i in range(n - apart[k]):
            inverse[i] += link[i]
        for i in range(n - apart[k]):
            beyond[i] += link[i]
    for i in range(n):
        inverse[i] = f32(1) / inverse[i]
    before = f32(1)
    for _ in range(iterations):
        for i in range(n):
            guess[i] = inverse[i] * left[i]
        for a in range(shared):
            value = f32(0)
            for b in range(shared):
                value += f32(inverse_block[a, b]) * left[n + b]
            guess[n + a] = value
        now = f32(0)
        for i in range(n + shared):
            now += left[i] * guess[i]
        kept = now / before
        for i in range(n + shared):
            way[i] = guess[i] + kept * way[i]

        for i in range(n):
            push[i] = own[i] * way[i]
        for k in range(len(links)):
            link, there, beyond = links[k], way[apart[k] :], push[apart[k] :]
            for i in range(n - apart[k]):
                guess[i] = link[i] * (there[i] - way[i])
                push[i] -= guess[i]
            for i in range(n - apart[k]):
                beyond[i] += guess[i]
        for a in range(shared):
            column, gain, value = coupling[a], way[n + a], f32(0)
            for i in range(n):
                push[i] += gain * column[i]
                value += column[i] * way[i]
            for b in range(shared):
                value += block[a, b] * way[n + b]
            push[n + a] = value

        curvature = f32(1e-20)
        for i in range(n + shared):
            curvature += way[i] * push[i]
        step, before = now / curvature, now + f32(1e-20)
        for i in range(n + shared):
            found[i] += step * way[i]
            left[i] -= step * push[i]
