"""What to run for each window: which prior, from a warm or a cold start, and when to doubt it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.fast import standstill
from opcm_ros.core.fast.audit import Audit, strays
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.ego_motion import motion_of
from opcm_ros.core.fast.lattice import Lattice
from opcm_ros.core.fast.reach import trimmed
from opcm_ros.core.fast.scene_maps import SceneMaps
from opcm_ros.core.fast.schedule import (
    CATCH_UP,
    DENSE_EVENTS,
    DETAIL,
    FAR,
    FAR_EVENTS,
    NEAR,
    OLD,
    SPREAD,
    STILL,
    UNGUIDED,
    WARM,
    WIDE,
    Schedule,
    programs,
)
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.tracker import Backend, Tracker, Work, finished
from opcm_ros.core.fast.trust import Trust
from opcm_ros.core.maps import Solution
from opcm_ros.core.motion import Motion
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import POSES, Window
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
_LIVE_SHARE = 0.4
"""Of a live window's length, after which further steps are put off until the next window."""
_CATCHES_UP_S = 0.25
"""A trial's track that is older than this when it wins is too far behind to go on from."""


class FastSolver:
    """Solves windows in turn. `device` is None for the tuned CPU path, or a JAX device."""

    def __init__(self, config: Config, view: View, device: Any, watch: Stopwatch) -> None:
        self._config, self._view, self._watch = config, view, watch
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
        self._put_off: list[Schedule] = []
        """Programs that the track is still due, on whichever window there is time."""
        self._trial: Work[Track | None] | None = None
        """Cold starts on a window that has an answer already. It gives a better one, or None."""
        self._overdue = False
        self._retried = False
        """Whether there has been a fresh try since the last plain cold start. The first need not
        wait for `_COLD_EVERY`, if a scene that was lost shows again."""
        self._trust, self._on_offer = Trust(), ""

    def warm_up(self, blank: Window) -> None:
        """Run every program once."""
        track = self._tracker.run(blank, "none", False, None, WARM)
        self._solution(blank, self._tracker.run(blank, "none", False, track, WARM), "")
        standstill.warm_up(self._canvas, blank)
        turning = replace(blank, t_span_ns=-(10**8), angular=np.zeros((POSES, 3), np.float32))
        trimmed(turning, "gyro", track.but(prior="gyro"), self._config, 1)

    def solve(self, window: Window) -> Solution:
        self._overdue = self._trial is not None
        if (offered := self._offered(window)) != self._on_offer:
            self._trust, self._on_offer, self._trial = Trust(), offered, None
        rejection = self._trust.rejection
        track = self._follow(window, "none" if rejection else offered)
        if rejection:
            self._trust.reconsider(Audit(self._canvas, track, self._view.sensor.calibrated))
        track = self._pursue(window, track)
        if not rejection and self._doubts(track):
            self._trial = self._cross_examine(window, track)
            track = self._pursue(window, track)
        self._track = track
        self._watch.lap("twist and checks")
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
            track = self._start_cold(window, prior)
            calm = not track.rough and standstill.seems_still(self._canvas, track)
            return self._tracker.run(window, prior, True, None, STILL) if calm else track
        if self._put_off:
            return self._work_off(window, prior, last)

        self._since_cold += 1
        young = self._since_cold < _COLD_EVERY
        if not young:
            self._first_span_s = np.inf
        if not last.still and window.span_s > _GROWN * self._first_span_s:
            self._first_span_s = window.span_s
            return self._start_cold(window, prior)
        schedule = self._warm_schedule(window, prior, last, elapsed_s)
        track = self._tracker.run(window, prior, last.still, last, schedule)
        self._calm = self._calm + 1 if standstill.seems_still(self._canvas, track) else 0
        if track.still:
            return track if self._calm else self._start_cold(window, prior)
        if self._calm >= _SETTLES:
            self._trial = None
            return self._tracker.run(window, prior, True, None, STILL)
        found_again = track.informed and not last.informed and track.sharpness < _SHARP
        lost = found_again or track.unexplained > _UNEXPLAINED
        if not self._trial and ((lost and not young) or (found_again and not self._retried)):
            self._trial, self._retried = self._try_afresh(track), True
        return track

    def _warm_schedule(self, window: Window, prior: str, last: Track, elapsed_s: float) -> Schedule:
        if not (PRIORS[prior][0] or last.still):
            return UNGUIDED
        dense = len(window.phase) > DENSE_EVENTS
        return WARM if elapsed_s < max(_FRESH_S, 1.5 * window.length_s * dense) else OLD

    def _start_cold(self, window: Window, prior: str) -> Track:
        """Live, what does not fit into this window is spread over the next ones."""
        self._put_off, self._trial, self._retried = [], None, False
        self._since_cold = self._calm = 0
        if window.live and len(window.phase) > DENSE_EVENTS:
            self._put_off = list(programs(SPREAD))
            return self._work_off(window, prior, None)
        near = self._tracker.run(window, prior, False, None, NEAR)
        self._trial = self._widen(near)
        return self._pursue(window, near)

    def _cold(self, window: Window, prior: str) -> Work[Track]:
        self._since_cold = self._calm = 0
        blank = self._tracker.begin(window, prior, False, None)
        near = yield from self._tracker.go_on(blank, programs(NEAR))
        return (yield from self._widen(near))

    def _widen(self, near: Track) -> Work[Track]:
        """The rest of a cold start: the other way to the twist, and the better one's detail."""
        far = len(near.window.phase) > FAR_EVENTS * coarseness(self._view.sensor) ** 2
        blank = self._tracker.begin(near.window, near.prior, False, None)
        wide = yield from self._tracker.go_on(blank, programs(FAR if far else WIDE))
        better = wide if wide.fit > _BETTER * near.fit else near
        return (yield from self._tracker.go_on(better, programs(DETAIL)))

    def _has_time(self, window: Window) -> bool:
        return not window.live or self._watch.elapsed_s < _LIVE_SHARE * window.length_s

    def _work_off(self, window: Window, prior: str, last: Track | None) -> Track:
        """Run one of the programs that were put off, and more while there is time."""

        def due() -> Iterator[Schedule]:
            yield self._put_off.pop(0)
            while self._put_off and self._has_time(window):
                yield self._put_off.pop(0)

        start = self._tracker.begin(window, prior, False, last)
        return finished(self._tracker.go_on(start, due(), last))

    def _pursue(self, window: Window, track: Track) -> Track:
        """The best track so far, after work on the trial. An older one gets a turn in any case."""
        if self._trial is None:
            return track
        try:
            while self._overdue or self._has_time(window):
                self._overdue = False
                next(self._trial)
            return track
        except StopIteration as end:
            self._trial, self._since_cold, won = None, 0, end.value
        if won is None or won.window.t_end_ns == window.t_end_ns:
            return won or track
        window = self._trimmed(window, won.prior)
        if abs(window.t_end_ns - won.window.t_end_ns) * 1e-9 > _CATCHES_UP_S:
            return self._start_cold(window, won.prior)
        self._put_off = list(programs(CATCH_UP))
        return self._work_off(window, won.prior, won)

    def _try_afresh(self, track: Track) -> Work[Track | None]:
        cold = yield from self._cold(track.window, track.prior)
        better = cold.fit > _BETTER * track.fit or cold.unexplained < 0.5 * track.unexplained
        return cold if better else None

    def _doubts(self, track: Track) -> bool:
        """Whether there is reason to doubt the velocity now."""
        busy = self._put_off or self._trial
        return any(PRIORS[track.prior]) and not busy and self._trust.confirm() and strays(track)

    def _cross_examine(self, window: Window, track: Track) -> Work[Track | None]:
        """See what the events say without the velocity."""
        alone = self._trimmed(window, "none")
        if self._since_cold >= _COLD_EVERY:  # It may be the solver that has strayed.
            again = yield from self._cold(track.window, track.prior)
            if not strays(again) and _BETTER * again.fit > track.fit:
                self._trust.acquit()
                return again
        free = yield from self._cold(alone, "none")
        audit = Audit(self._canvas, free, self._view.sensor.calibrated)
        # Where both are blurred, the free flow must be clearly the sharper.
        needed = max(0.75 * track.sharpness, min(1.5 * track.sharpness, _WITNESS))
        if audit.misfit() < 1 or free.sharpness < needed:
            self._trust.acquit()
            return None
        if audit.spares_the_gyro():  # Events alone mistake a slide for a turn, and keep to that.
            guided = yield from self._cold(track.window, "gyro")
            start = self._tracker.begin(alone, "none", False, guided)
            free = yield from self._tracker.go_on(start, programs(CATCH_UP), guided)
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
