"""One solved window: what the next starts from, and what the outputs are made of."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.fast.path import follow
from opcm_ros.core.fast.state import EDGES, INVERSE_DEPTH, MOVER, NOISE, SLICES, Report, Scene
from opcm_ros.core.fast.twist import RATES, Belief, Errors
from opcm_ros.core.types import POSES, Window

PRIORS = {
    "rigid": (True, True),
    "gyro": (True, False),
    "linear": (False, True),
    "paper": (False, False),
    "none": (False, False),
}
"""Whether each prior warps events by the measured angular and linear velocity."""

SHARP_ENOUGH, STAYS_SHARP = 1.6, 1.4
"""Sharpness from which the events as a whole show a scene, and down to which they go on showing it.
Filtered noise has about 1.2, or 1.5 if it is all of one polarity."""
SHOWN, SHOWN_EDGES = 3.0, 1.0
"""A node shows something if its `EDGES` exceed this many times its `NOISE`, plus this much."""
FEWEST_SHOWN = 4
"""Nodes that show something, in a view that is otherwise noise."""
SILENT = 0.25
"""Share of all nodes that count as still and silent when movers are weighed against the rest."""
COLLAPSED = 0.15
"""Median over mean inverse depth, below which one near thing is all the parallax that there is."""
_FEW_EDGES = 10.0
"""Added to the noise, since a handful of events can line up by chance."""


@dataclass(frozen=True, eq=False)
class Track:
    prior: str
    still: bool
    """Whether the camera was held to stand still."""
    window: Window
    epoch: int
    """When the cold start was that it goes back to, in nanoseconds."""
    steps: int
    """Taken since then."""
    scene: Scene
    """Where the back end keeps it."""
    rescale: float
    """By which the inverse depths of `scene` and `report` are still to be multiplied."""
    report: Report
    expected: Belief
    belief: Belief
    """The twist's correction before this window's evidence, and after it."""
    measured: Float32[np.ndarray, "poses 6"]
    """The part of the twist that was measured and used; zero for the rest."""
    errors: Errors
    shake: float
    """The recent peak of `acceleration`."""
    led: bool
    """Whether it goes on from a window whose events showed something."""
    rough: bool = False
    """Whether its last step was one without detail."""

    @cached_property
    def path(self) -> tuple[Float32[np.ndarray, "poses+1 12"], Float32[np.ndarray, "poses 6"]]:
        return follow(self.measured, self.belief.mean, self.window.span_s, self.window.start_phase)

    @cached_property
    def twist(self) -> Float32[np.ndarray, " 6"]:
        """Averaged over the window."""
        own = self.path[1][min(round(self.window.start_phase * POSES), POSES - 1) :]
        return own.sum(axis=0) / np.float32(len(own))

    @cached_property
    def nearness(self) -> float:
        """The mean inverse depth."""
        depths = self.report.scene[INVERSE_DEPTH]
        return max(float(depths.sum()) / len(depths) * self.rescale, 1e-3)

    @cached_property
    def usual_nearness(self) -> float:
        """The median inverse depth."""
        some = np.sort(self.report.scene[INVERSE_DEPTH, ::7])
        return float(some[len(some) // 2]) * self.rescale

    @property
    def acceleration(self) -> float:
        """Of the image's middle, in rad/s², as far as it was not measured."""
        x, y, _, across, down, _ = self.belief.mean[RATES].tolist()
        return math.hypot(y + self.nearness * across, x - self.nearness * down)

    @cached_property
    def sharpness(self) -> float:
        """Of the aligned events: about 1 for noise, and more the better they line up."""
        edges, noise = self.report.evidence[EDGES:].sum(axis=1).tolist()
        return edges / (noise + _FEW_EDGES)

    @cached_property
    def fit(self) -> float:
        """Like the sharpness, but by area: a small thing with many events counts for little."""
        edges, noise = self.report.evidence[EDGES:] + np.float32(SHOWN_EDGES)
        return float(np.log(np.minimum(edges / noise, SHOWN)).sum())

    @cached_property
    def shown(self) -> Bool[np.ndarray, " nodes"]:
        """Where the events line up better than noise can."""
        evidence = self.report.evidence
        return evidence[EDGES] > np.float32(SHOWN) * evidence[NOISE] + np.float32(SHOWN_EDGES)

    @cached_property
    def informed(self) -> bool:
        """Whether the events show anything."""
        phase = self.window.phase
        if not len(phase) or phase[len(phase) * 9 // 10] - phase[len(phase) // 10] < 1 / SLICES:
            return False  # A flash: the events of one slice line up with any flow.
        faint = self.sharpness > (STAYS_SHARP if self.led else SHARP_ENOUGH) and not self.still
        return faint or int(np.count_nonzero(self.shown)) >= FEWEST_SHOWN

    @property
    def collapsed(self) -> bool:
        """Whether the translation rests on one thing, which may as well be moving by itself."""
        return self.errors[1] is None and self.usual_nearness < COLLAPSED * self.nearness

    @cached_property
    def unexplained(self) -> float:
        """The share of movers among the nodes that show something."""
        movers = np.count_nonzero(self.shown & (self.report.scene[MOVER] > 0))
        return float(movers) / (np.count_nonzero(self.shown) + SILENT * len(self.shown))
