"""The estimator, with what a stream teaches it over time: the scale, or else the lens."""

from __future__ import annotations

import threading
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.estimator import Estimator
from opcm_ros.core.motion import Motion, Scale
from opcm_ros.core.result import FlowResult
from opcm_ros.core.types import Window
from opcm_ros.stream.focal import FocalFit
from opcm_ros.stream.ground import shows_structure
from opcm_ros.stream.readings import WindowReadings
from opcm_ros.stream.scale import ScaleTracker

_CALM_RAD_S = 0.1
"""A gyro that reads no more than a large bias does no harm under a wrong focal length."""
_CALM_AGAIN_NS = 1_000_000_000
"""How long after a turn that holds again. Each change of prior costs the solver a cold start."""


class CalibratedEstimation:
    """For a camera whose lens is known."""

    def __init__(self, config: Config, camera: Camera) -> None:
        self.camera = camera
        self.estimator = Estimator(config, camera)
        self._scale = ScaleTracker(camera)

    def reset(self, wholly: bool) -> None:
        """The next window starts cold."""
        self.estimator.reset()
        self._scale = ScaleTracker(self.camera)

    def estimate(self, window: Window, readings: WindowReadings | None, live: bool) -> FlowResult:
        result = self.estimator.estimate(window)
        if readings is None:
            return result
        middle_ns = (window.t_start_ns + window.t_end_ns) // 2
        scale = self._scale.follow(middle_ns, result._motion, result._depth_along, readings)
        if notes := self._scale.notes:
            result = replace(result, notes=(*result.notes, *notes))
        return result._scaled(scale)


class GuessedEstimation:
    """For a guessed camera. While that turns, its gyro serves only to fit the focal length."""

    def __init__(self, config: Config, guess: Camera) -> None:
        # Results keep their pixels, whatever the lens turns out to be.
        self._config = replace(config, rectify=False)
        self._first = guess, Estimator(self._config, guess)
        self.reset(wholly=True)

    def reset(self, wholly: bool) -> None:
        """The next window starts cold. If `wholly`, the lens is forgotten too."""
        if wholly:
            self.camera, self.estimator = self._first
            self._fit: FocalFit | None = FocalFit(self.camera)
            self._next: Future[tuple[Camera, Estimator]] | None = None
        self._turned_ns: int | None = None
        self.estimator.reset()

    def estimate(self, window: Window, readings: WindowReadings | None, live: bool) -> FlowResult:
        notes = []
        if self._next is not None and (self._next.done() or not live):
            (self.camera, self.estimator), self._fit, self._next = self._next.result(), None, None
            notes.append(f"focal_length: fitted to the gyro as {self.camera.fx:.0f} px")
        held_back = self._fit is not None and self._turns(window)
        given = replace(window, angular=None) if held_back else window
        result = self.estimator.estimate(given)
        if held_back:
            if self._fit and not self._next and shows_structure(result):
                self._prepare(self._fit.add(window, result.flow))
            notes.append("focal_length: the gyro is held back until that is fitted")
        if given.angular is None:
            result = _without_angular(result)
        return replace(result, notes=(*result.notes, *notes))._scaled(Scale())

    def _turns(self, window: Window) -> bool:
        angular = window.mean_velocity("angular", window.start_phase)
        if angular is None or self._config.prior == "none":
            return False
        if np.hypot(angular[0], angular[1]) > _CALM_RAD_S:
            self._turned_ns = window.t_end_ns
        return self._turned_ns is not None and window.t_end_ns - self._turned_ns < _CALM_AGAIN_NS

    def _prepare(self, camera: Camera | None) -> None:
        """On a thread of its own, since JAX may compile for a minute. Windows go on meanwhile."""
        if camera is None:
            return
        future = self._next = Future()

        def build() -> None:
            try:
                future.set_result((camera, Estimator(self._config, camera)))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=build, name="fitted lens").start()


def _without_angular(result: FlowResult) -> FlowResult:
    """From events alone, a turn is only as right as the focal length."""
    unknown, maps = Motion(), result._maps
    motion = replace(
        result._motion, angular=unknown.angular, angular_variance=unknown.angular_variance
    )
    return replace(result, _maps=replace(maps, solution=replace(maps.solution, motion=motion)))
