"""The focal length of a camera without a calibration, from its flow against its gyro.

For a small bend k of the lens, a turn moves the pixel q from the centre by

    f a + (k / f) (|q|² a + 2 q (q·a)) + q (q·a) / f + roll,   with a = (-angular y, angular x).

That is fitted to *changes* of the flow, which hold no gyro's bias and little translation. The
solver's flow follows the events even under a lens that is wrong by half, so it serves as it is.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.camera import Camera
from opcm_ros.core.types import Window

_CELLS = 8
"""The flow is sampled once in each of this many cells a side."""
_CELL_EVENTS = 20
"""With this many events, a cell counts half."""
_LAG_NS, _LONGEST_LAG_NS = 100_000_000, 500_000_000
"""Between the two windows of a pair. A vehicle's turn changes sooner than its travel."""
_LEAST_CHANGE = 0.05
"""In rad/s. A pair whose turns differ by less says nothing."""
_LEAST_PAIRS, _MOST_PAIRS = 8, 1000
_SURE, _TELLING = 0.05, 0.15
"""At the first relative error the fit is final. From the second it may replace a lens that is
off by `_SURELY_WRONG` such errors."""
_SURELY_WRONG = 2.5
_MOST_MISFIT = 0.3
"""The share of the flow's squared changes that may stay unexplained. More is a wrong gyro."""
_PLAUSIBLE = (0.25, 8.0)
"""Focal lengths over the sensor's longer side: from a fisheye to a long lens."""
_BENDS = (-0.4, 0.0)


class _Look(NamedTuple):
    t_ns: int
    flow: Float[np.ndarray, "cells 2"]
    weight: Float[np.ndarray, " cells"]
    turns: Float[np.ndarray, "2 3"]
    """The gyro's mean over the window, and how that over its span differs."""


class FocalFit:
    """Learns from each window in which the turn has changed, until it is sure."""

    def __init__(self, guess: Camera) -> None:
        self._guess = guess
        middles = (np.arange(_CELLS) + 0.5) / _CELLS
        columns, rows = np.meshgrid(middles * guess.width, middles * guess.height)
        self._columns, self._rows = columns.astype(int).ravel(), rows.astype(int).ravel()
        self._side = max(guess.width, guess.height)
        self._places = np.column_stack([self._columns - guess.cx, self._rows - guess.cy])
        self._places /= self._side
        self._looks: deque[_Look] = deque()
        self._moments = np.zeros((_MOST_PAIRS, 5, 5))
        """For each pair, the products of four terms and the flow with each other."""
        self._pairs, self._focal, self._sure = 0, guess.fx / self._side, False

    def add(self, window: Window, flow: Float32[np.ndarray, "height width 2"]) -> Camera | None:
        """Take a window that has its gyro. Gives a camera if it is surely better than the last."""
        if self._sure:
            return None
        look, looks = self._look(window, flow), self._looks
        while len(looks) > 1 and abs(look.t_ns - looks[1].t_ns) >= _LAG_NS:
            looks.popleft()
        looks.append(look)
        before = looks[0]
        turns = look.turns - before.turns
        lag_ns = look.t_ns - before.t_ns
        if not _LAG_NS <= lag_ns <= _LONGEST_LAG_NS or math.hypot(*turns[0, :2]) < _LEAST_CHANGE:
            return None
        q = self._places
        pan, late = turns[:, 1::-1] * (-1, 1)
        outward = q * (q @ pan)[:, None]
        bend = (q * q).sum(axis=1, keepdims=True) * pan + 2 * outward
        change = look.flow - before.flow - turns[0, 2] * q[:, ::-1] * (1, -1)
        terms = np.stack(np.broadcast_arrays(pan, bend, late, outward, change)).reshape(5, -1)
        weight = np.minimum(look.weight, before.weight).repeat(2)
        self._moments[self._pairs % _MOST_PAIRS] = terms * weight @ terms.T
        self._pairs += 1
        return self._fit(overlap=2 * (len(looks) - 1)) if self._pairs >= _LEAST_PAIRS else None

    def _look(self, window: Window, flow: Float32[np.ndarray, "height width 2"]) -> _Look:
        stride = 1 + len(window.x) // 5000
        column = window.x[::stride].astype(int) * _CELLS // self._guess.width
        row = window.y[::stride].astype(int) * _CELLS // self._guess.height
        counts = np.bincount(row * _CELLS + column, minlength=_CELLS**2)
        turns = np.array([window.mean_velocity("angular", t) for t in (window.start_phase, 0)])
        turns[1] -= turns[0]
        sampled = flow[self._rows, self._columns] / self._side
        return _Look(window.t_end_ns, sampled, counts / (counts + _CELL_EVENTS), turns)

    def _fit(self, overlap: int) -> Camera | None:
        """Least squares, with the error taken from how far the pairs disagree.

        Args:
            overlap: How many pairs in a row share their errors.
        """
        moments = self._moments[: self._pairs]
        total = moments.sum(axis=0)
        inverse = np.linalg.pinv(total[:3, :3], rcond=1e-6, hermitian=True)
        focal = self._focal
        for _ in range(3):
            outward = 1 / max(focal, _PLAUSIBLE[0])
            found = inverse @ (total[:3, 4] - outward * total[:3, 3])
            focal = found[0]
        miss = np.array([*found, outward, -1])
        if not miss @ total @ miss < _MOST_MISFIT * total[4, 4]:
            return None
        pulls = moments[:, :3] @ miss @ inverse[0]
        error = math.sqrt(pulls @ pulls * overlap * len(moments) / (len(moments) - 3))
        if not (_PLAUSIBLE[0] < focal < _PLAUSIBLE[1] and error < _TELLING * focal):
            return None
        self._sure = error < _SURE * focal
        if not self._sure and abs(focal - self._focal) < _SURELY_WRONG * error:
            return None
        self._focal = focal
        # In terms of the angle, of which a pinhole has the tangent, such a bend does not fold.
        bend = float(np.clip(found[1] * focal, *_BENDS))
        distortion = (bend + 1 / 3, 2 / 15 * (1 + bend / -_BENDS[0]), 0.0, 0.0)
        pixels = float(focal * self._side)
        return replace(
            self._guess, fx=pixels, fy=pixels, model="equidistant", distortion=distortion
        )
