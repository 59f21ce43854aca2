"""Points of the scene, remembered for a while, that hold the solver's unit of length steady.

The solver hands its depth on from each window to the next, and the small errors of that add up to
tens of percent a second. An anchor keeps the place that it was first seen at, moved only by the
camera's own motion. How far the solver's depth lies from the anchors is the drift of its unit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float32, Int32

from opcm_ros.core.amend import amended
from opcm_ros.core.fast.state import INVERSE_DEPTH, LEARNT, MOVER, WEIGHT
from opcm_ros.core.kernels import subroutine
from opcm_ros.core.motion import Motion
from opcm_ros.core.result import FlowResult
from opcm_ros.stream.compiled import typed_kernel
from opcm_ros.stream.frames import Matrix, Vector
from opcm_ros.stream.ground import RECOVERS_NS
from opcm_ros.stream.inertial import Triple, turn_back

_BORN, _MOST = 12, 400
"""Anchors that a window adds, and that are kept. Windows of 20 ms so keep each for 0.7 s: older
ones have taken in more error from the camera's motion than they save."""
_LEAST_KNOWN = 10.0
"""Information on the logarithm of a depth from which it may be an anchor."""
_SETTLES_S = 0.1
"""After a cold start, the depth is not worth remembering for this long."""
_NEWBORN_S = 0.05
"""Anchors count by their age plus this: the older, the less drift they have taken in."""
_REACHES = (0.6, 0.3, 0.15, 0.1, 0.1)
"""In turn, the relative miss at which an anchor counts a quarter. It may have been hidden."""
_AROUND, _EVEN = 0.08, 0.1
"""A rangefinder may hit a bare spot. Its depth counts if that is relatively this even within this
many radians."""
_CALM_DOUBT, _RESTLESS_DOUBT_S = 0.25, 0.3
"""A unit that needs much correcting shows a depth that is unsettled, and so is the travel. Its
variance is this share of the solver's, plus relatively what the unit would gain in this time."""
_FIRST_RESTLESSNESS, _RESTLESS_LASTS_S = 0.01, 0.5
"""The squared corrections of a second, before any are seen, and how long they are averaged."""
_ACROSS = 0.5
"""The share of that which is in the direction, and not in the speed."""
_X, _Y, _Z, _KNOWN, _AGE, _NODE, _MISS, _WEIGHT = range(8)


class Nodes(NamedTuple):
    """The solver's depth at a window's start."""

    rays: Float32[np.ndarray, "2 nodes"]
    near: Int32[np.ndarray, "8 nodes"]
    scene: Float32[np.ndarray, "7 nodes"]
    rescale: float

    @staticmethod
    def of(result: FlowResult) -> Nodes | None:
        if (maps := result._maps.solution.scene) is None:
            return None
        grid, track = maps.canvas.grid, maps.track
        scene = np.ascontiguousarray(track.report.scene)
        return Nodes(grid.rays, grid.near, scene, track.rescale)

    def depth_along(self, x: float, y: float) -> float:
        """On a normalised ray; NaN unless what is known around it bears that out."""
        return _depth_along(self.rays, self.scene, self.rescale, x, y) or math.nan


class Anchors:
    """Restates each window's motion in a unit that does not drift."""

    def __init__(self) -> None:
        self.slip = 0.0
        """The variance that the last window may have added to that unit's logarithm."""
        self._last: tuple[int, Motion] | None = None
        self._epoch, self._blind_ns, self._windows = 0, 0, 0
        self._points, self._turn = np.zeros((_MOST, 8)), np.empty((3, 3))
        self._forget()

    def steady(self, start_ns: int, motion: Motion, nodes: Nodes) -> Motion:
        last, self._last = self._last, (start_ns, motion)
        dt_s, self.slip = (start_ns - last[0]) * 1e-9 if last else 0.0, 0.0
        if last is None or last[1].epoch != motion.epoch or math.isnan(last[1].travel[0]):
            self._epoch += 1
            self._forget()
        elif motion.metric:
            self._forget()
        elif dt_s > 0 and not math.isnan(motion.travel[0]):
            self._follow(dt_s, last[1], nodes)
        if last is None or math.isnan(motion.travel[0]):
            self._blind_ns = start_ns
        if not motion.metric and 0 <= start_ns - self._blind_ns < RECOVERS_NS:
            return Motion(motion.angular, motion.angular_variance, epoch=self._epoch)
        if motion.metric or motion.still:
            return amended(motion, epoch=self._epoch)
        travel, covariance = (
            motion.travel.astype(float),
            motion.travel_covariance.astype(float, "C"),
        )
        _restate(travel, covariance, self.stretch, _RESTLESS_DOUBT_S * self._restlessness)
        return amended(motion, travel=travel, travel_covariance=covariance, epoch=self._epoch)

    def _forget(self) -> None:
        self.stretch = 1.0
        """The solver's units in one of the anchors'."""
        if self._windows:
            self._points.fill(0.0)
        self._age_s, self._windows, self._restlessness = 0.0, 0, _FIRST_RESTLESSNESS

    def _follow(self, dt_s: float, before: Motion, nodes: Nodes) -> None:
        moved = tuple(before.angular.tolist()), tuple(before.travel.tolist())
        step = _hold(self._points, *nodes, self.stretch, dt_s, *moved, self._turn)
        self.stretch *= math.exp(step)
        self.slip = step**2  # The anchors may have a correction as wrong as it is large.
        self._restlessness += (step**2 - self._restlessness * dt_s) / max(_RESTLESS_LASTS_S, dt_s)
        self._age_s += dt_s
        if self._age_s > _SETTLES_S:
            self._windows += 1
            _add(self._points, nodes.rays, nodes.scene, nodes.rescale * self.stretch, self._windows)


Points = Float[np.ndarray, "anchors 8"]
_TRIPLE = "UniTuple(f8, 3)"


@typed_kernel("f8[::1], f8[:, ::1], f8, f8")
def _restate(travel: Vector, covariance: Matrix, stretch: float, unsettled: float) -> None:
    """Into the anchors' unit, in place. `unsettled` is a relative variance to add."""
    squared = 0.0
    for i in range(3):
        travel[i] /= stretch
        squared += travel[i] ** 2
    for i in range(3):
        for j in range(3):
            covariance[i, j] *= _CALM_DOUBT / stretch**2
            covariance[i, j] += unsettled * (travel[i] * travel[j] + (i == j) * _ACROSS * squared)


@subroutine
def _known(scene: np.ndarray, node: int) -> float:
    if scene[MOVER, node] > 0 or not scene[INVERSE_DEPTH, node] > 0:
        return 0.0
    return (scene[WEIGHT, node] + scene[LEARNT, node]) * scene[INVERSE_DEPTH, node] ** 2


@subroutine
def _nearest(rays: np.ndarray, near: np.ndarray, node: int, x: float, y: float) -> int:
    """Walks there from `node`. Gives -1 at the grid's edge, where a point leaves the view."""
    best = np.int64(node)
    least = (rays[0, node] - x) ** 2 + (rays[1, node] - y) ** 2
    while True:
        here = best
        for side in range(4):
            other = near[side, here]
            if other == here:
                return -1
            apart = (rays[0, other] - x) ** 2 + (rays[1, other] - y) ** 2
            if apart < least:
                best, least = np.int64(other), apart
        if best == here:
            return int(here)


@typed_kernel("given(f4, 2), given(f4, 2), f8, f8, f8")
def _depth_along(rays: np.ndarray, scene: np.ndarray, rescale: float, x: float, y: float) -> float:
    """Zero if it is unknown."""
    own, least, total, mean = 0, 1e30, 0.0, 0.0
    for node in range(rays.shape[1]):
        apart = ((rays[0, node] - x) ** 2 + (rays[1, node] - y) ** 2) / _AROUND**2
        if apart < least:
            own, least = node, apart
        if apart < 9:
            weight = _known(scene, node) * math.exp(-apart / 2)
            total, mean = total + weight, mean + weight * scene[INVERSE_DEPTH, node]
    nearness = scene[INVERSE_DEPTH, own]
    even = abs(mean - total * nearness) < _EVEN * mean
    if total < 4 * _LEAST_KNOWN or not even or scene[MOVER, own] > 0:
        return 0.0
    return 1 / (nearness * rescale)


@typed_kernel(
    "f8[:, ::1], given(f4, 2), given(i4, 2), given(f4, 2), f8, f8, f8, "
    f"{_TRIPLE}, {_TRIPLE}, f8[:, ::1]"
)
def _hold(
    points: Points,
    rays: np.ndarray,
    near: np.ndarray,
    scene: np.ndarray,
    rescale: float,
    stretch: float,
    dt_s: float,
    angular: Triple,
    travel: Triple,
    turn: Matrix,
) -> float:
    """Move the anchors on, and give the logarithm of the further stretch that most agree on."""
    turn_back(angular, dt_s, turn)
    way = travel[0] * dt_s / stretch, travel[1] * dt_s / stretch, travel[2] * dt_s / stretch
    for k in range(_MOST):
        point = points[k]
        point[_MISS] = point[_WEIGHT] = 0.0
        if not point[_KNOWN]:
            continue
        x, y, z = point[_X] - way[0], point[_Y] - way[1], point[_Z] - way[2]
        for i in range(3):
            point[i] = turn[i, 0] * x + turn[i, 1] * y + turn[i, 2] * z
        depth = max(point[_Z], 1e-9)
        node = _nearest(rays, near, int(point[_NODE]), point[_X] / depth, point[_Y] / depth)
        point[_AGE], point[_NODE] = point[_AGE] + dt_s, node
        if node < 0:
            point[_KNOWN] = 0.0
            continue
        point[_WEIGHT] = min(point[_KNOWN], _known(scene, node)) * (point[_AGE] + _NEWBORN_S)
        if point[_WEIGHT] > 0:
            point[_MISS] = -math.log(scene[INVERSE_DEPTH, node] * rescale * depth * stretch)
    found = 0.0
    for reach in _REACHES:
        pull, total = 0.0, _LEAST_KNOWN * _NEWBORN_S
        for k in range(_MOST):
            miss = points[k, _MISS]
            weight = points[k, _WEIGHT] / (1 + ((miss - found) / reach) ** 2) ** 2
            pull, total = pull + weight * miss, total + weight
        found = pull / total
    return found


@typed_kernel("f8[:, ::1], given(f4, 2), given(f4, 2), f8, i8")
def _add(points: Points, rays: np.ndarray, scene: np.ndarray, rescale: float, window: int) -> None:
    """Put new anchors in place of the oldest, spread evenly over the area that is known. Spread by
    their information, most would land on one near thing."""
    total = 0
    for node in range(rays.shape[1]):
        total += _known(scene, node) > _LEAST_KNOWN
    born, due = 0, (0.001 + window * 0.618034 % 0.998) * total / _BORN
    for node in range(rays.shape[1]):
        known = _known(scene, node)
        due -= known > _LEAST_KNOWN
        if due < 0 and known > _LEAST_KNOWN and born < _BORN:
            point = points[(window * _BORN + born) % _MOST]
            point[_Z] = z = 1 / (scene[INVERSE_DEPTH, node] * rescale)
            point[_X], point[_Y] = rays[0, node] * z, rays[1, node] * z
            point[_KNOWN], point[_AGE], point[_NODE] = known, 0.0, node
            born, due = born + 1, due + total / _BORN
