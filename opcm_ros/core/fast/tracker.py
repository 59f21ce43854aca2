"""Take steps on a back end: from the last window's track, or from nothing."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable
from typing import Protocol, TypeVar

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.fast import twist
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.digest import Digest
from opcm_ros.core.fast.orders import OrderWriter
from opcm_ros.core.fast.schedule import Schedule, programs
from opcm_ros.core.fast.state import NOISE, Orders, Report, Scene, blank_scene
from opcm_ros.core.fast.track import PRIORS, Track, measured_twist
from opcm_ros.core.fast.twist import LINEAR, Belief, Error, Errors
from opcm_ros.core.types import POSES, Window

UNIT_PULL = 0.01
"""Without odometry, how much of the way back to the typical depth the unit goes in a step."""
FIRST_SHAKE, SHAKE_KEPT = 3.0, 0.8
"""`Track.shake` at a cold start, and the share of it that a calm window keeps."""
SCALE_GAIN = 0.3
"""Share of its disagreement with odometry's speed that the scale of depth gives up in a window."""

_Result = TypeVar("_Result")
Work = Generator[None, None, _Result]
"""It pauses before each program, and returns its result."""


def finished(work: Work[_Result]) -> _Result:
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


class Backend(Protocol):
    def keep(self, scene: Scene) -> Scene:
        """The scene, where the back end keeps it."""

    def run(self, window: Window, orders: Orders, scene: Scene) -> tuple[Scene, Report]:
        """The new scene where the back end keeps it, and the report on the host."""


class Tracker:
    def __init__(self, config: Config, canvas: Canvas, backend: Backend, calibrated: bool) -> None:
        self._config, self.backend, self._calibrated = config, backend, calibrated
        self._writer, nodes = OrderWriter(config, canvas), math.prod(canvas.shape)
        blank = blank_scene(nodes, config.typical_depth_m)
        silence = np.zeros((NOISE + 1, nodes), np.float32)
        self._blank = backend.keep(blank)
        self._nothing = Report._make([blank, silence, *[None] * (len(Report._fields) - 2)])

    def run(
        self, window: Window, prior: str, still: bool, last: Track | None, schedule: Schedule
    ) -> Track:
        """From the `last` window, or from nothing."""
        return finished(
            self.go_on(self.begin(window, prior, still, last), programs(schedule), last)
        )

    def begin(self, window: Window, prior: str, still: bool, last: Track | None) -> Track:
        """A window's track before its first step."""
        errors = _errors(window, prior, still, self._calibrated)
        measured = measured_twist(window, "none" if still else prior, steadied=True)
        if last is None:
            expected = Belief.first(errors, 1 / self._config.typical_depth_m)
            start = window.t_end_ns, 0, self._blank, 1.0, self._nothing
            digest = Digest.of(self._nothing.scene, self._nothing.evidence)
        else:
            later_s = (_middle_ns(window) - _middle_ns(last.window)) * 1e-9
            now, before = measured[POSES // 2].tolist(), last.measured[POSES // 2].tolist()
            turned = math.dist(now[:3], before[:3])
            expected = last.belief.after(later_s, errors, last.nearness, turned)
            if PRIORS[prior] != PRIORS[last.prior]:  # A source has come or gone: the twist goes on.
                expected = Belief.first(errors, last.nearness)
                expected.mean[:6] = last.twist * np.repeat([not error for error in errors], 3)
            start = last.epoch, last.steps, last.scene, last.rescale, last.report
            digest = last.digest
        shake = max(SHAKE_KEPT * last.shake, last.acceleration) if last else FIRST_SHAKE
        led = last is not None and last.informed
        return Track(
            prior, still, window, *start, digest, expected, expected, measured, errors, shake, led
        )

    def go_on(
        self, track: Track, todo: Iterable[Schedule], last: Track | None = None
    ) -> Work[Track]:
        """More programs on a window. `last` is the one before it, if the scene is still of then."""
        cold = track.epoch == track.window.t_end_ns
        for joined in todo:
            yield
            track, last = self._run_program(track, last, joined, cold), None
        if track.informed:
            return track
        # What was fitted to noise is dropped.
        belief = track.expected.without(track.errors, track.window.length_s)
        if not cold:
            return track.but(rescale=1.0, belief=belief)
        report = track.report._replace(scene=self._nothing.scene)
        digest = Digest.of(report.scene, report.evidence)
        return track.but(
            rescale=1.0, belief=belief, scene=self._blank, report=report, digest=digest
        )

    def _run_program(self, track: Track, last: Track | None, joined: Schedule, cold: bool) -> Track:
        window, present, nearness = track.window, track.belief.mean, track.nearness
        orders = self._writer.write(track, last, joined)
        scene, report = self.backend.run(window, orders, track.scene)
        digest, detail = Digest.of(report.scene, report.evidence), joined[-1].detail
        bend_s = detail * window.span_s / 2
        belief = track.expected.updated(present, self._writer.held, report, bend_s)

        rescale = 1.0
        if (error := track.errors[1]) and not track.still:
            before, change = self._writer.travel, report.change[LINEAR].tolist()
            travel = [speed + more for speed, more in zip(before, change, strict=True)]
            measured = math.dist(before, present[LINEAR].tolist())
            excess = _against_odometry(math.hypot(*travel) / digest.gauge, measured, error)
            rescale = digest.gauge * excess ** (1.0 if cold else SCALE_GAIN)
            for axis, speed in enumerate(travel, LINEAR.start):
                belief.mean[axis] += speed * (1 / rescale - 1)
        elif not track.still:
            if cold:
                rescale = nearness / max(digest.mean, 0.2 * nearness)
            else:
                rescale = digest.gauge * (self._config.typical_depth_m * nearness) ** -UNIT_PULL
            belief = belief.rescaled(1 / rescale)
        return track.but(
            steps=track.steps + len(joined),
            scene=scene,
            rescale=rescale,
            report=report,
            digest=digest,
            belief=belief,
            rough=not detail,
        )


def _errors(window: Window, prior: str, still: bool, calibrated: bool) -> Errors:
    if still:
        return twist.EXACT, twist.EXACT
    angular = twist.ANGULAR_ERRORS.get(window.angular_source, twist.OTHER_ANGULAR)
    angular = angular if calibrated else twist.GUESSED_LENS
    linear = twist.LINEAR_ERRORS.get(window.linear_source, twist.OTHER_LINEAR)
    return angular if PRIORS[prior][0] else None, linear if PRIORS[prior][1] else None


def _against_odometry(speed: float, measured: float, error: Error) -> float:
    """How much faster the solver travels than odometry says; near 1 while both are slow."""
    return math.hypot(speed, 2 * error.size) / math.hypot(measured, 2 * error.size)


def _middle_ns(window: Window) -> int:
    return (window.t_span_ns + window.t_end_ns) // 2
