"""What to run for each window: which prior, from a warm or a cold start, and when to doubt it."""

from __future__ import annotations

from typing import Any

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.fast import standstill
from opcm_ros.core.fast.audit import Audit, strays
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.doubt import motion_of
from opcm_ros.core.fast.reach import trimmed
from opcm_ros.core.fast.scene_maps import Lattice, SceneMaps
from opcm_ros.core.fast.schedule import (
    DETAIL,
    FAR,
    FAR_EVENTS,
    NEAR,
    OLD,
    SPREAD,
    SPREAD_EVENTS,
    STILL,
    UNGUIDED,
    WARM,
    WIDE,
    Schedule,
)
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.tracker import Backend, Tracker
from opcm_ros.core.fast.trust import Trust
from opcm_ros.core.maps import Solution
from opcm_ros.core.motion import Motion
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window
from opcm_ros.core.view import View, coarseness

_FRESH_S, _STALE_S = 0.075, 1.0
"""A warm start older than the first gets more steps; older than the second, it is dropped."""
_SETTLES = 6
"""Windows in a row that must look like a standstill before a moving camera is held still."""
_UNEXPLAINED = 0.6
"""Share of the evidence on movers at which it is rather the twist that has been lost."""
_BETTER = 1.1
"""Ratio of two tracks' fits from which one is better than the other."""
_SHARP = 8.0
"""Sharpness at which a scene that shows again needs no new start: the twist has held."""
_WITNESS = 4.5
"""Sharpness from which a flow on events alone is believed against the velocity."""
_GROWN = 1.8
"""At a stream's start there is little to borrow. A span this much longer is worth a new start."""
_COLD_EVERY = 6
"""Least number of windows between two cold starts on trial. Each costs about ten warm ones."""


class FastSolver:
    """Solves windows in turn. `device` is None for the tuned CPU path, or a JAX device."""

    def __init__(self, config: Config, view: View, device: Any, watch: Stopwatch) -> None:
        self._config, self._view, self._lap = config, view, watch.lap
        self._canvas = Canvas.fit(view, config.cell_px)
        self._lattice = Lattice.fit(view, self._canvas)
        self.backend: Backend
        if device is None:
            from opcm_ros.core.fast.cpu.backend import CpuBackend

            self.backend = CpuBackend(self._canvas, config.threads, watch)
        else:
            from opcm_ros.core.fast.portable.backend import JaxBackend

            capacity = config.max_events * coarseness(view.sensor)
            self.backend = JaxBackend(self._canvas, capacity, device)
        self._tracker = Tracker(config, self._canvas, self.backend, view.sensor.calibrated)
        self.reset()

    def reset(self) -> None:
        self._track: Track | None = None
        self._since_cold = self._calm = 0
        self._first_span_s = np.inf
        self._put_off: tuple[Schedule, ...] = ()
        self._trust, self._on_offer = Trust(), ""

    def warm_up(self, blank: Window) -> None:
        """Run every program once."""
        track = self._tracker.run(blank, "none", False, None, WARM)
        self._solution(blank, self._tracker.run(blank, "none", False, track, WARM), "")

    def solve(self, window: Window) -> Solution:
        if (offered := self._offered(window)) != self._on_offer:
            self._trust, self._on_offer = Trust(), offered
        rejection = self._trust.rejection
        track = self._follow(window, "none" if rejection else offered)
        if rejection:
            self._trust.reconsider(Audit(self._canvas, track, self._view.sensor.calibrated))
        elif any(PRIORS[offered]):
            track = self._cross_examine(window, track)
        self._track = track
        self._lap("twist and checks")
        return self._solution(window, track, rejection or self._trust.rejection)

    def _offered(self, window: Window) -> str:
        """The best prior that the window's velocity allows."""
        given = window.angular is not None, window.linear is not None
        if self._config.prior == "none" or not any(given):
            return "none"
        if self._config.prior == "paper":
            return "paper"
        return next(prior for prior, needs in PRIORS.items() if needs == given)

    def _follow(self, window: Window, prior: str) -> Track:
        """Solve from the last window if that is of use, and afresh if it turns out not to be."""
        window, last = self._trimmed(window, prior), self._track
        elapsed_s = abs(window.t_start_ns - last.window.t_start_ns) * 1e-9 if last else np.inf
        # Odometry that has come brings a new unit of length.
        if last is None or PRIORS[prior][1] > PRIORS[last.prior][1] or elapsed_s > _STALE_S:
            self._first_span_s = window.span_s
            track = self._start_cold(window, prior, may_wait=True)
            calm = not track.rough and standstill.seems_still(self._canvas, track)
            return self._tracker.run(window, prior, True, None, STILL) if calm else track
        if self._put_off:
            return self._tracker.run(window, prior, False, last, self._take_due())

        self._since_cold += 1
        young = self._since_cold < _COLD_EVERY
        if not young:
            self._first_span_s = np.inf
        if not last.still and window.span_s > _GROWN * self._first_span_s:
            self._first_span_s = window.span_s
            return self._start_cold(window, prior, may_wait=True)
        guided = PRIORS[prior][0] or last.still
        schedule = UNGUIDED if not guided else WARM if elapsed_s < _FRESH_S else OLD
        track = self._tracker.run(window, prior, last.still, last, schedule)
        self._calm = self._calm + 1 if standstill.seems_still(self._canvas, track) else 0
        if track.still:
            return track if self._calm else self._start_cold(window, prior, may_wait=True)
        if self._calm >= _SETTLES:
            return self._tracker.run(window, prior, True, None, STILL)
        found_again = track.informed and not last.informed and track.sharpness < _SHARP
        if (found_again or track.unexplained > _UNEXPLAINED) and not young:
            cold = self._start_cold(window, prior)
            if cold.fit > _BETTER * track.fit or cold.unexplained < 0.5 * track.unexplained:
                return cold
        return track

    def _start_cold(self, window: Window, prior: str, may_wait: bool = False) -> Track:
        """If it `may_wait`, a long one is spread over the next windows of a live stream."""
        self._since_cold, self._calm, self._put_off = 0, 0, ()
        far = len(window.phase) > FAR_EVENTS * coarseness(self._view.sensor) ** 2
        if may_wait and window.live and len(window.phase) > SPREAD_EVENTS:
            self._put_off = SPREAD
            return self._tracker.run(window, prior, False, None, self._take_due())
        ways = NEAR, FAR if far else WIDE
        near, wide = (self._tracker.run(window, prior, False, None, way) for way in ways)
        return self._tracker.go_on(wide if wide.fit > _BETTER * near.fit else near, DETAIL)

    def _take_due(self) -> Schedule:
        due, self._put_off = self._put_off[0], self._put_off[1:]
        return due

    def _cross_examine(self, window: Window, track: Track) -> Track:
        """If there is reason to doubt the velocity, see what the events say without it."""
        if self._put_off or not self._trust.confirm() or not strays(track):
            return track
        if self._since_cold >= _COLD_EVERY:  # It may be the solver that has strayed.
            again = self._start_cold(track.window, track.prior)
            if not strays(again) and _BETTER * again.fit > track.fit:
                self._trust.acquit()
                return again
        free = self._start_cold(self._trimmed(window, "none"), "none")
        audit = Audit(self._canvas, free, self._view.sensor.calibrated)
        # Where both are blurred, the free flow must be clearly the sharper.
        needed = max(0.75 * track.sharpness, min(1.5 * track.sharpness, _WITNESS))
        if audit.misfit() < 1 or free.sharpness < needed:
            self._trust.acquit()
            return track
        self._trust.reject(audit)
        return free

    def _trimmed(self, window: Window, prior: str) -> Window:
        return trimmed(window, prior, self._track, self._config, coarseness(self._view.sensor) ** 2)

    def _solution(self, window: Window, track: Track, rejection: str) -> Solution:
        notes = [f"velocity_rejected: {rejection}"] if rejection else []
        if not track.informed:
            notes.append("no_structure: the events are too few or mere noise")
        scene = SceneMaps(self._view, self._canvas, self._lattice, track, motion_of(track))
        if (flow := scene.flow()) is None:
            self.reset()
            notes.append("diverged: the solver starts afresh")
            nothing = self._tracker.run(window.without_input(), "none", True, None, WARM)
            scene = SceneMaps(self._view, self._canvas, self._lattice, nothing, Motion())
            flow = np.zeros((self._view.camera.height, self._view.camera.width, 2), np.float32)
        mapped = self._config.prior == "rigid"
        return Solution(flow, track.prior, (*notes, *window.notes), scene, mapped, scene.motion)
