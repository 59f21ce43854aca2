"""Solve a step's linear systems by preconditioned conjugate gradients."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.kernels import kernel

f32 = np.float32


@kernel
def relax(
    own: Float32[np.ndarray, " n"],
    links: Float32[np.ndarray, "ways n"],
    apart: np.ndarray,
    coupling: Float32[np.ndarray, "shared n"],
    block: Float32[np.ndarray, "2 shared shared"],
    pull: Float32[np.ndarray, " n+shared"],
    iterations: int,
    work: Float32[np.ndarray, "6 n+shared"],
) -> None:
    """As `portable.linear.relax`. `work` is zero at first, and its first row is then the answer."""
    n, shared = len(own), len(coupling)
    found, left, guess, way, push, inverse = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(n + shared):
        left[i] = pull[i]
    for i in range(n):
        inverse[i] = own[i]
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
                value += block[1, a, b] * left[n + b]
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
                value += block[0, a, b] * way[n + b]
            push[n + a] = value

        curvature = f32(1e-20)
        for i in range(n + shared):
            curvature += way[i] * push[i]
        step, before = now / curvature, now + f32(1e-20)
        for i in range(n + shared):
            found[i] += step * way[i]
            left[i] -= step * push[i]
