"""One solved window: what the next starts from, and what the outputs are made of."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.amend import amended
from opcm_ros.core.fast.digest import SHOWN, SHOWN_EDGES, Digest
from opcm_ros.core.fast.path import follow
from opcm_ros.core.fast.state import EDGES, SLICES, Report, Scene
from opcm_ros.core.fast.twist import ANGULAR, LINEAR, RATES, Belief, Errors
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
FEWEST_SHOWN = 4
"""Nodes that show something, in a view that is otherwise noise."""
SILENT = 0.25
"""Share of all nodes that count as still and silent when movers are weighed against the rest."""
COLLAPSED = 0.15
"""Median over mean inverse depth, below which one near thing is all the parallax that there is."""
_FEW_EDGES = 10.0
"""Added to the noise, since a handful of events can line up by chance."""
_TREND = np.linalg.qr(np.vander(np.arange(POSES), 2))[0].T.astype(np.float32)


def measured_twist(window: Window, prior: str, steadied: bool) -> Float32[np.ndarray, "poses 6"]:
    """The parts that the prior uses; zero for the rest.

    The wiggles of a velocity that was taken from poses are noise: `steadied`, it is only its trend.
    """
    measured = np.zeros((POSES, 6), np.float32)
    for used, part, velocity, source in (
        (PRIORS[prior][0], ANGULAR, window.angular, window.angular_source),
        (PRIORS[prior][1], LINEAR, window.linear, window.linear_source),
    ):
        if used and velocity is not None:
            smooth = steadied and source == "pose"
            measured[:, part] = _TREND.T @ (_TREND @ velocity) if smooth else velocity
    return measured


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
    digest: Digest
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

    def but(self, **changes: Any) -> Track:
        """A copy with those changes, and with nothing cached."""
        other = amended(self, **changes)
        for name in _CACHED:
            vars(other).pop(name, None)
        return other

    @property
    def path(self) -> tuple[Float32[np.ndarray, "poses+1 12"], Float32[np.ndarray, "poses 6"]]:
        """The poses and the twists, as `follow` gives them."""
        return self._followed[:2]

    @property
    def twist(self) -> Float32[np.ndarray, " 6"]:
        """Averaged over the window."""
        return self._followed[2]

    @cached_property
    def _followed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return follow(self.measured, self.belief.mean, self.window.span_s, self.window.start_phase)

    @property
    def nearness(self) -> float:
        """The mean inverse depth."""
        return max(self.digest.mean * self.rescale, 1e-3)

    @property
    def usual_nearness(self) -> float:
        """The median inverse depth."""
        return self.digest.median * self.rescale

    @property
    def acceleration(self) -> float:
        """Of the image's middle, in rad/s², as far as it was not measured."""
        x, y, _, across, down, _ = self.belief.mean[RATES].tolist()
        return math.hypot(y + self.nearness * across, x - self.nearness * down)

    @property
    def sharpness(self) -> float:
        """Of the aligned events: about 1 for noise, and more the better they line up."""
        return self.digest.edges / (self.digest.noise + _FEW_EDGES)

    @cached_property
    def fit(self) -> float:
        """Like the sharpness, but by area: a small thing with many events counts for little."""
        edges, noise = self.report.evidence[EDGES:] + np.float32(SHOWN_EDGES)
        return float(np.log(np.minimum(edges / noise, SHOWN)).sum())

    @property
    def shown(self) -> Bool[np.ndarray, " nodes"]:
        """Where the events line up better than noise can."""
        return self.digest.shown

    @cached_property
    def informed(self) -> bool:
        """Whether the events show anything."""
        phase = self.window.phase
        count = len(phase)
        if not count or phase.item(count * 9 // 10) - phase.item(count // 10) < 1 / SLICES:
            return False  # A flash: the events of one slice line up with any flow.
        faint = self.sharpness > (STAYS_SHARP if self.led else SHARP_ENOUGH) and not self.still
        return faint or self.digest.showing >= FEWEST_SHOWN

    @property
    def collapsed(self) -> bool:
        """Whether the translation rests on one thing, which may as well be moving by itself."""
        return self.errors[1] is None and self.usual_nearness < COLLAPSED * self.nearness

    @property
    def unexplained(self) -> float:
        """The share of movers among the nodes that show something."""
        return self.digest.movers / (self.digest.showing + SILENT * len(self.shown))


_CACHED = [name for name, member in vars(Track).items() if isinstance(member, cached_property)]
