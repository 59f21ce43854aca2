"""What to run for each window: which prior, from a warm or a cold start, and when to doubt it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.fast.audit import Audit
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.costs import SHARP_ENOUGH
from opcm_ros.core.fast.cpu.backend import CpuBackend
from opcm_ros.core.fast.portable.backend import JaxBackend
from opcm_ros.core.fast.scene_maps import SceneMaps
from opcm_ros.core.fast.schedule import COLD, FAR, FAR_EVENTS, ROUGH, WARM, Schedule
from opcm_ros.core.fast.state import PRIORS, Readout, State, Task, set_task
from opcm_ros.core.fast.trust import Trust
from opcm_ros.core.maps import Solution
from opcm_ros.core.motion import Motion
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window
from opcm_ros.core.view import View

_FRESH_S, _STALE_S = 0.15, 1.0
"""A warm start older than the first gets more steps; older than the second, it is dropped."""
_SHORT_SPAN = 0.6
"""Share of `borrow_ms` and `borrow_events` that is used without a gyro."""
_BLUR_SHARE = 0.6
"""Of the recent sharpness, below which a cold start is tried."""
_COLD_EVERY = 6
"""Least number of windows between two cold starts on trial. Each costs about ten warm ones."""
_AUDIT_EVERY = 4
"""An audit is quick, but one that raises a doubt leads to a cold start."""


class Backend(Protocol):
    blank: State
    """The state of a cold start, where the back end keeps it."""

    def run(
        self, window: Window, task: Task, schedule: Schedule, state: State
    ) -> tuple[State, Readout]: ...


@dataclass(frozen=True, eq=False)
class _Track:
    """One solved window, which the next starts from."""

    prior: str
    middle_ns: int
    state: State
    readout: Readout

    @property
    def sharpness(self) -> float:
        return float(self.readout.sharpness)


class FastSolver:
    """Solves windows in turn. `device` is None for the tuned CPU path, or a JAX device."""

    def __init__(self, config: Config, view: View, device: Any, watch: Stopwatch) -> None:
        self._config, self._view = config, view
        self._canvas = Canvas.fit(view, config.cell_px)
        self.backend: Backend
        if device is None:
            self.backend = CpuBackend(self._canvas, config, watch)
        else:
            self.backend = JaxBackend(self._canvas, config, device)
        self.reset()

    def reset(self) -> None:
        self._track: _Track | None = None
        self._usual_sharpness = 0.0
        self._since_cold = 0
        self._trust, self._on_offer = Trust(), ""

    def warm_up(self, blank: Window) -> None:
        """Run every program once, with each kind of argument that it will get."""
        track = self._run(blank, "none", self._run(blank, "none", None))
        Audit.warm_up(self._canvas.grid, track.readout, blank)
        self._solution(blank, track, "")

    def solve(self, window: Window) -> Solution:
        if (offered := self._offered(window)) != self._on_offer:
            self._trust, self._on_offer = Trust(), offered
        rejection = self._trust.rejection
        track = self._follow(window, "none" if rejection else offered)
        if rejection:
            self._trust.reconsider(self._audit(window, track))
        elif any(PRIORS[offered]):
            track = self._cross_examine(window, track)
        self._track = track
        self._usual_sharpness += 0.3 * (track.sharpness - self._usual_sharpness)
        return self._solution(window, track, rejection or self._trust.rejection)

    def _offered(self, window: Window) -> str:
        """The best prior that the window's velocity allows."""
        given = window.angular is not None, window.linear is not None
        if self._config.prior == "none" or not any(given):
            return "none"
        if self._config.prior == "paper":
            return "paper"
        return next(prior for prior, needs in PRIORS.items() if needs == given)

    def _follow(self, window: Window, prior: str) -> _Track:
        """Solve from the last window if that is of use, and afresh if that turns out blurred."""
        window, last = self._trimmed(window, prior), self._track
        if (
            last is None
            or PRIORS[last.prior] != PRIORS[prior]
            or abs(_middle_ns(window) - last.middle_ns) > _STALE_S * 1e9
        ):
            return self._start_cold(window, prior)
        self._since_cold += 1
        track = self._run(window, prior, last)
        blurred = track.sharpness < _BLUR_SHARE * self._usual_sharpness
        lost = min(last.sharpness, track.sharpness) < SHARP_ENOUGH
        if (blurred or lost) and self._since_cold >= _COLD_EVERY:
            track = max(track, self._start_cold(window, prior), key=lambda t: t.sharpness)
        return track

    def _start_cold(self, window: Window, prior: str) -> _Track:
        self._since_cold, self._usual_sharpness = 0, 0.0
        track = self._run(window, prior, None)
        if track.sharpness < SHARP_ENOUGH:  # It has fitted noise: the prior alone is better.
            track = self._run(window, prior, replace(track, state=self.backend.blank))
        return track

    def _cross_examine(self, window: Window, track: _Track) -> _Track:
        """If there is reason to doubt the velocity, see what the events say without it."""
        self._trust.confirm()
        if self._since_cold % _AUDIT_EVERY:
            return track
        # Corrections and residuals let even a rigid flow stray from a twist that is wrong.
        strayed = self._audit(window, track).misfit() > 0.8
        if not strayed and (self._since_cold or track.sharpness > 1.5 * SHARP_ENOUGH):
            return track
        free = self._run(self._trimmed(window, track.prior), "none", None)
        audit = self._audit(window, replace(free, prior=track.prior))
        if audit.misfit() < 1 or free.sharpness < 0.75 * track.sharpness:
            return track
        self._trust.reject(audit)
        return self._start_cold(self._trimmed(window, "none"), "none")

    def _audit(self, window: Window, track: _Track) -> Audit:
        return Audit(self._canvas.grid, track.readout, self._trimmed(window, track.prior))

    def _trimmed(self, window: Window, prior: str) -> Window:
        """Without a gyro to follow its turns, a long span is blur: borrow less."""
        if PRIORS[prior][0]:
            return window
        wanted = int(_SHORT_SPAN * self._config.borrow_events)
        by_count = window.phase[-wanted] if 0 < wanted < len(window.phase) else 0.0
        by_time = 1 - _SHORT_SPAN * self._config.borrow_ms / 1000 / window.span_s
        return window.since(max(float(by_count), by_time))

    def _run(self, window: Window, prior: str, last: _Track | None) -> _Track:
        middle_ns = _middle_ns(window)
        if last is None:
            elapsed_s, state = None, self.backend.blank
            schedule = FAR if len(window.phase) > FAR_EVENTS else COLD
        else:
            elapsed_s, state = (middle_ns - last.middle_ns) * 1e-9, last.state
            schedule = WARM if prior == "rigid" and abs(elapsed_s) < _FRESH_S else ROUGH
        task = set_task(self._config, window, prior, elapsed_s)
        return _Track(prior, middle_ns, *self.backend.run(window, task, schedule, state))

    def _solution(self, window: Window, track: _Track, rejection: str) -> Solution:
        notes = [f"velocity_rejected: {rejection}"] if rejection else []
        if track.sharpness < SHARP_ENOUGH:
            notes.append("no_structure: the events are too few or mere noise")
        scene = SceneMaps(self._view, self._canvas, track.readout)
        flow = scene.flow(window.length_s)
        if flow is None:
            self.reset()
            notes.append("diverged: the solver starts afresh")
            scene = replace(scene, readout=Readout._make(map(np.zeros_like, track.readout)))
            flow = np.zeros((self._view.camera.height, self._view.camera.width, 2), np.float32)
        mapped = self._config.prior == "rigid"
        twist, (turned, moved) = np.asarray(track.state.twist, float), PRIORS[track.prior]
        motion = Motion(twist[:3], np.full(3, 0.047**2)) if turned else Motion()
        if moved:
            covariance = 0.04**2 * np.eye(3)
            motion = replace(motion, travel=twist[3:], travel_covariance=covariance, metric=True)
        return Solution(flow, track.prior, tuple(notes), scene, mapped, motion)


def _middle_ns(window: Window) -> int:
    return (window.t_span_ns + window.t_end_ns) // 2
