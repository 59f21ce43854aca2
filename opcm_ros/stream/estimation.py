"""The estimator, with what a stream teaches it over time: the scale, or else the lens."""

from __future__ import annotations

import threading
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from opcm_ros.core.amend import amended
from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.estimator import Estimator
from opcm_ros.core.motion import Motion, Scale
from opcm_ros.core.result import FlowResult
from opcm_ros.core.types import Window
from opcm_ros.stream.anchors import Anchors, Nodes
from opcm_ros.stream.focal import FocalFit
from opcm_ros.stream.ground import shows_structure
from opcm_ros.stream.readings import WindowReadings
from opcm_ros.stream.scale import ScaleTracker

_GYRO_VARIANCE = 0.04**2
"""Of a gyro whose bias is not known, in (rad/s)²."""


class CalibratedEstimation:
    """For a camera whose lens is known."""

    def __init__(self, config: Config, camera: Camera) -> None:
        self.camera = camera
        self.estimator = Estimator(config, camera)
        self.reset(wholly=True)

    def reset(self, wholly: bool) -> None:
        """The next window starts cold."""
        self.estimator.reset()
        self._anchors, self._scale = Anchors(), ScaleTracker(self.camera)

    def estimate(self, window: Window, readings: WindowReadings | None) -> FlowResult:
        result = self.estimator.estimate(window)
        if readings is None or (nodes := Nodes.of(result)) is None:
            return result
        motion = self._anchors.steady(window.t_start_ns, result._motion, nodes)
        stretch, slip = self._anchors.stretch, self._anchors.slip

        def depth_along(x: float, y: float) -> float:
            return nodes.depth_along(x, y) / stretch - motion.travel[2] * window.length_s / 2

        middle_ns = (window.t_start_ns + window.t_end_ns) // 2
        scale = self._scale.follow(middle_ns, motion, depth_along, readings, slip)
        scale = Scale(scale.metres_per_unit / stretch, scale.linear, scale.linear_variance)
        return amended(result, notes=(*result.notes, *self._scale.notes), _scale=scale)


class GuessedEstimation:
    """For a guessed camera, whose lens it fits to the gyro. It gives nothing in metres."""

    def __init__(self, config: Config, guess: Camera) -> None:
        # Results keep their pixels, whatever the lens turns out to be.
        self._config = replace(config, rectify=False)
        self._first = guess, Estimator(self._config, guess)
        self.reset(wholly=True)

    def reset(self, wholly: bool) -> None:
        """The next window starts cold. If `wholly`, the lens is forgotten too."""
        if wholly:
            self.camera, self.estimator = self._first
            self._fit = FocalFit(self.camera)
            self._next: Future[tuple[Camera, Estimator]] | None = None
        self.estimator.reset()

    def estimate(self, window: Window, readings: WindowReadings | None) -> FlowResult:
        notes = []
        if self._next is not None and (self._next.done() or not window.live):
            built, self._next = self._next, None
            self.camera, self.estimator = built.result()
            notes.append(f"focal_length: fitted to the gyro as {self.camera.fx:.0f} px")
        result = self.estimator.estimate(window)
        fitting = self._config.prior != "none" and self._next is None and shows_structure(result)
        if fitting and window.angular is not None and (lens := self._fit.add(window, result.flow)):
            self._prepare(lens)
        result = _with_gyros_turn(result, window)
        return replace(result, notes=(*result.notes, *notes))._scaled(Scale())

    def _prepare(self, camera: Camera) -> None:
        """On a thread of its own, since JAX may compile for a minute. Windows go on meanwhile."""
        future = self._next = Future()

        def build() -> None:
            try:
                future.set_result((camera, Estimator(self._config, camera)))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=build, name="fitted lens").start()


def _with_gyros_turn(result: FlowResult, window: Window) -> FlowResult:
    """What the events say of a turn is only as right as the focal length, unless it is none."""
    if result._motion.still:
        return result
    turn, gyro = Motion(), window.mean_velocity("angular", window.start_phase)
    if gyro is not None and result.prior != "none":
        turn = Motion(gyro.astype(np.float64), np.full(3, _GYRO_VARIANCE))
    motion = replace(result._motion, angular=turn.angular, angular_variance=turn.angular_variance)
    maps = result._maps
    return replace(result, _maps=replace(maps, solution=replace(maps.solution, motion=motion)))
