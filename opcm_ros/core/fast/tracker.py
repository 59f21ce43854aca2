"""Take steps on a back end: from the last window's track, or from nothing."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.config import Config
from opcm_ros.core.fast import twist
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.schedule import Schedule, Step
from opcm_ros.core.fast.state import (
    GLOBALS,
    INVERSE_DEPTH,
    KNOT,
    LEARNT,
    REMEMBERED,
    SPIRAL,
    WEIGHT,
    Orders,
    Report,
    Scene,
    blank_scene,
)
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import ANGULAR, LINEAR, Belief, Error, Errors
from opcm_ros.core.types import POSES, Window

OVER_MEAN, OVER_MEDIAN, NEAREST_METRIC = 4.0, 12.0, 5.0
"""Inverse depth may reach this many times its mean, or its median, or with odometry this in 1/m.
Beyond that, one mover would pass for a near thing in a world that is infinitely far away."""
CLOSES = 0.35
"""Nor may the camera cover more than this share of the way to a point within a span."""
LEAST_PARALLAX_PX = 0.5
"""Depth is kept as smooth as if there were this much parallax, even where there is none."""
PINNED = 0.03
"""Share of its usual say in the twist that the evidence has in a pinned step."""
UNIT_PULL = 0.01
"""Without odometry, how much of the way back to the typical depth the unit goes in a step."""
FIRST_SHAKE, SHAKE_KEPT = 3.0, 0.8
"""`Track.shake` at a cold start, and the share of it that a calm window keeps."""
SCALE_GAIN = 0.3
"""Share of its disagreement with odometry's speed that the scale of depth gives up in a window."""

_KNOT_POSES = ((0.5 + KNOT * np.arange(-1, 2)) * POSES).astype(int)
_GAINED = np.r_[[-1 / 8] * 8, [0] * (POSES - 16), [1 / 8] * 8].astype(np.float32)
_TREND = np.linalg.qr(np.vander(np.arange(POSES), 2))[0].T.astype(np.float32)
_DITHERS = (np.outer(np.arange(64), [0.7548777, 0.5698403]) % 1).astype(np.float32)
"""The R2 sequence, whose points spread evenly over a square."""
_ANGLES = 2.399963 * np.arange(SPIRAL) + 2 * np.pi * _DITHERS[:, :1]
_RADII = ((np.arange(SPIRAL) + 1 + _DITHERS[:, 1:]) / (SPIRAL + 1)) ** 0.75
_SPIRALS = np.stack([_RADII * np.cos(_ANGLES), _RADII * np.sin(_ANGLES)], axis=1).astype(np.float32)
"""Sunflowers that are a little denser in the middle."""


class Backend(Protocol):
    def keep(self, scene: Scene) -> Scene:
        """The scene, where the back end keeps it."""

    def run(self, window: Window, orders: Orders, scene: Scene) -> tuple[Scene, Report]:
        """The new scene where the back end keeps it, and the report on the host."""


class Tracker:
    def __init__(self, config: Config, canvas: Canvas, backend: Backend, calibrated: bool) -> None:
        self._config, self.backend, self._calibrated = config, backend, calibrated
        per_linear = canvas.grid.per_linear.reshape(3, -1)
        nodes = per_linear.shape[1] // 2
        self._parallax = per_linear @ per_linear.T / nodes
        blank = blank_scene(nodes, config.typical_depth_m)
        self._blank, self._nothing = backend.keep(blank), Report._make([blank, *[None] * 7])

    def run(
        self, window: Window, prior: str, still: bool, last: Track | None, schedule: Schedule
    ) -> Track:
        """From the `last` window, or from nothing."""
        errors, measured = (
            _errors(window, prior, still, self._calibrated),
            np.zeros((POSES, 6), np.float32),
        )
        if PRIORS[prior][0] and not still:
            measured[:, ANGULAR] = _steadied(window.angular, window.angular_source)
        if PRIORS[prior][1] and not still:
            measured[:, LINEAR] = _steadied(window.linear, window.linear_source)
        if last is None:
            expected = Belief.first(errors, 1 / self._config.typical_depth_m)
            start = window.t_end_ns, 0, self._blank, 1.0, self._nothing
        else:
            later_s = (_middle_ns(window) - _middle_ns(last.window)) * 1e-9
            turned = measured[POSES // 2, ANGULAR] - last.measured[POSES // 2, ANGULAR]
            expected = last.belief.after(later_s, errors, last.nearness, math.hypot(*turned))
            if PRIORS[prior] != PRIORS[last.prior]:  # A source has come or gone: the twist goes on.
                expected = Belief.first(errors, last.nearness)
                expected.mean[:6] = last.twist * np.repeat([not error for error in errors], 3)
            start = last.epoch, last.steps, last.scene, last.rescale, last.report
        shake = max(SHAKE_KEPT * last.shake, last.acceleration) if last else FIRST_SHAKE
        led = last is not None and last.informed
        track = Track(
            prior, still, window, *start, expected, expected, measured, errors, shake, led
        )
        return self.go_on(track, schedule, last)

    def go_on(self, track: Track, schedule: Schedule, last: Track | None = None) -> Track:
        """More steps on a window. `last` is the one before it, if the scene is still of then."""
        cold = track.epoch == track.window.t_end_ns
        for step in schedule:
            track, last = self._step(track, last, step, cold), None
        if track.informed:
            return track
        # What was fitted to noise is dropped.
        track = replace(
            track, rescale=1.0, belief=track.expected.without(track.errors, track.window.length_s)
        )
        if cold:
            report = track.report._replace(scene=self._nothing.scene)
            return replace(track, scene=self._blank, report=report)
        return track

    def _step(self, track: Track, last: Track | None, step: Step, cold: bool) -> Track:
        window, present, f32 = track.window, track.belief.mean, np.float32
        span_s, nearness, metric = window.span_s, track.nearness, PRIORS[track.prior][1]
        poses, twists = track.path
        mean = twists.sum(axis=0) / f32(POSES)
        parallax_px = span_s * max(float(mean[LINEAR] @ self._parallax @ mean[LINEAR]), 0) ** 0.5
        per_depth = max(parallax_px, LEAST_PARALLAX_PX / nearness)
        knots = np.empty((3, 4), f32)
        knots[:, :3] = poses[_KNOT_POSES, 9:]
        knots[:, 3] = ((_KNOT_POSES + 0.5) / POSES - window.start_phase) * span_s
        elapsed_s = (window.t_start_ns - last.window.t_start_ns) * 1e-9 if last else 0.0
        numbers = (
            *(span_s, window.start_phase - 0.5, last is not None, elapsed_s, track.rescale),
            *(step.level, step.detail, per_depth, max(track.usual_nearness, 0.1 * nearness)),
            min(
                max(
                    OVER_MEAN * nearness,
                    OVER_MEDIAN * track.usual_nearness,
                    NEAREST_METRIC * metric,
                ),
                CLOSES / (abs(mean[5]) * span_s + 1e-9),
            ),
        )
        faster = np.zeros(GLOBALS, f32)
        faster[LINEAR] = self._parallax @ mean[LINEAR] * (span_s / per_depth) ** 2
        turn = track.steps % len(_DITHERS)
        vectors = (
            *(_DITHERS[turn], _SPIRALS[turn], mean, last.twist if last else mean, faster),
            *(
                _GAINED @ track.measured[:, ANGULAR],
                knots.ravel(),
                self._paper(window, track.prior),
            ),
        )
        prior = track.expected.prior(
            present, parallax_px * nearness, PINNED if step.pinned or track.collapsed else 1.0
        )
        orders = np.concatenate([numbers, *vectors, *prior, poses[:-1]], axis=None, dtype=f32)
        scene, report = self.backend.run(window, orders, track.scene)
        belief = track.expected.updated(present, prior, report, step.detail * span_s / 2)

        rescale, travel = 1.0, mean[LINEAR] + report.change[LINEAR]
        if (error := track.errors[1]) and not track.still:
            rescale = _gauge(report)
            excess = _against_odometry(travel / rescale, mean[LINEAR] - present[LINEAR], error)
            rescale *= excess ** (1.0 if cold else SCALE_GAIN)
            belief.mean[LINEAR] += travel * (1 / rescale - 1)
        elif not track.still:
            if cold:
                rescale = nearness / max(float(report.scene[INVERSE_DEPTH].mean()), 0.2 * nearness)
            else:
                rescale = _gauge(report) * (self._config.typical_depth_m * nearness) ** -UNIT_PULL
            belief = belief.rescaled(1 / rescale)
        return replace(
            track,
            steps=track.steps + 1,
            scene=scene,
            rescale=rescale,
            report=report,
            belief=belief,
            rough=not step.detail,
        )

    def _paper(self, window: Window, prior: str) -> Float32[np.ndarray, " 8"]:
        terms, config = np.zeros(8, np.float32), self._config
        if prior == "paper":
            for k, kind in enumerate(("angular", "linear")):
                if (velocity := window.mean_velocity(kind)) is not None:
                    terms[3 * k : 3 * k + 3] = velocity
            terms[6:] = np.array([config.beta_angular, config.beta_linear]) / max(
                config.alpha, 1e-3
            )
        return terms


def _steadied(velocity: Any, source: str) -> Float32[np.ndarray, "poses 3"]:
    """The wiggles of a velocity that was taken from poses are noise: only its trend is kept."""
    return _TREND.T @ (_TREND @ velocity) if source == "pose" else velocity


def _errors(window: Window, prior: str, still: bool, calibrated: bool) -> Errors:
    if still:
        return twist.EXACT, twist.EXACT
    angular = twist.ANGULAR_ERRORS.get(window.angular_source, twist.OTHER_ANGULAR)
    angular = angular if calibrated else twist.GUESSED_LENS
    linear = twist.LINEAR_ERRORS.get(window.linear_source, twist.OTHER_LINEAR)
    return angular if PRIORS[prior][0] else None, linear if PRIORS[prior][1] else None


def _gauge(report: Report) -> float:
    """The events see only depth over speed, and smoothness would shrink inverse depth for ever.
    This factor takes it back to where it is remembered."""
    scene = report.scene
    weights = scene[LEARNT] * scene[WEIGHT] / (scene[LEARNT] + scene[WEIGHT] + np.float32(1e-9))
    then, now = float(weights @ scene[REMEMBERED]), float(weights @ scene[INVERSE_DEPTH])
    return min(max(then / now, 0.8), 1.25) if now > 1e-6 else 1.0


def _against_odometry(
    travel: Float[np.ndarray, " 3"], measured: Float[np.ndarray, " 3"], error: Error
) -> float:
    """How much faster the solver travels than odometry says; near 1 while both are slow."""
    slow = (2 * error.size) ** 2
    return float((travel @ travel + slow) / (measured @ measured + slow)) ** 0.5


def _middle_ns(window: Window) -> int:
    return (window.t_span_ns + window.t_end_ns) // 2
