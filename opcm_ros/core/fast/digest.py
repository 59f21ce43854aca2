"""The few numbers of a step's report on which the host decides, from one pass over the nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from opcm_ros.core.fast.state import (
    EDGES,
    INVERSE_DEPTH,
    LEARNT,
    MOVER,
    NOISE,
    REMEMBERED,
    WEIGHT,
    Evidence,
    Scene,
)
from opcm_ros.core.kernels import kernel

f32 = np.float32
SHOWN, SHOWN_EDGES = 3.0, 1.0
"""A node shows something if its `EDGES` exceed this many times its `NOISE`, plus this much."""
_MEDIAN_OF_EVERY = 7


class Digest(NamedTuple):
    shown: Bool[np.ndarray, " nodes"]
    """Where the events line up better than noise can."""
    showing: int
    movers: int
    """How many such nodes there are, and how many of them move by themselves."""
    edges: float
    noise: float
    """Sums of the evidence's rows."""
    mean: float
    median: float
    """Of inverse depth."""
    gauge: float
    """The events see only depth over speed, and smoothness would shrink inverse depth for ever.
    This factor takes it back to where it is remembered."""

    @staticmethod
    def of(scene: Scene, evidence: Evidence) -> Digest:
        shown = np.empty(scene.shape[1], bool)
        return Digest(shown, *_digest(scene, evidence, shown))


@kernel
def _digest(scene: np.ndarray, evidence: np.ndarray, shown: np.ndarray) -> tuple:
    showing = movers = 0
    edges = noise = total = then = now = f32(0)
    for n in range(len(shown)):
        shows = evidence[EDGES, n] > f32(SHOWN) * evidence[NOISE, n] + f32(SHOWN_EDGES)
        shown[n], showing, movers = shows, showing + shows, movers + (shows & (scene[MOVER, n] > 0))
    for n in range(len(shown)):
        edges, noise = edges + evidence[EDGES, n], noise + evidence[NOISE, n]
        depth, learnt, weight = scene[INVERSE_DEPTH, n], scene[LEARNT, n], scene[WEIGHT, n]
        both = learnt * weight / (learnt + weight + f32(1e-9))
        total, then, now = total + depth, then + both * scene[REMEMBERED, n], now + both * depth

    # The median by halving. That of numbers which are not negative is below twice their mean.
    mean, asked = total / len(shown), range(0, len(shown), _MEDIAN_OF_EVERY)
    median, reach = f32(0), f32(2 * mean)
    for _ in range(20):
        below, tried = 0, f32(median + reach)
        for n in asked:
            below += scene[INVERSE_DEPTH, n] < tried
        median, reach = median + reach * (below <= len(asked) // 2), reach / 2
    gauge = min(max(then / now, 0.8), 1.25) if now > 1e-6 else 1.0
    return showing, movers, edges, noise, mean, median, gauge
