"""What a back end is sent for a step, worked out from the track so far."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.config import Config
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.schedule import MOST_JOINED, Schedule
from opcm_ros.core.fast.state import KNOT, ORDER_FIELDS, SPIRAL, Orders
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import write_prior
from opcm_ros.core.kernels import kernel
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

_ENDS = 8
"""Poses at each end of a span, over which the gyro's rate there is averaged."""
_DITHERS = (np.outer(np.arange(64), [0.7548777, 0.5698403]) % 1).astype(np.float32)
"""The R2 sequence, whose points spread evenly over a square."""
_ANGLES = 2.399963 * np.arange(SPIRAL) + 2 * np.pi * _DITHERS[:, :1]
_RADII = ((np.arange(SPIRAL) + 1 + _DITHERS[:, 1:]) / (SPIRAL + 1)) ** 0.75
_SPIRALS = np.stack([_RADII * np.cos(_ANGLES), _RADII * np.sin(_ANGLES)], axis=1).astype(np.float32)
"""Sunflowers that are a little denser in the middle."""


class OrderWriter:
    def __init__(self, config: Config, canvas: Canvas) -> None:
        self._config = config
        per_linear = canvas.grid.per_linear.reshape(3, -1)
        self._parallax = per_linear @ per_linear.T / (per_linear.shape[1] // 2)
        self._records = np.zeros(MOST_JOINED, ORDER_FIELDS)
        self._flat = self._records.view(np.float32).reshape(MOST_JOINED, -1)
        self._precision, self._twist = self._records["precision"][0], self._records["twist"][0]

    @property
    def held(self) -> float:
        """In the last orders, the weight against a shift of all inverse depths."""
        return self._precision.item(-1)

    @property
    def travel(self) -> list[float]:
        """In the last orders, the linear velocity over the span."""
        return self._twist.tolist()[3:]

    def write(self, track: Track, last: Track | None, joined: Schedule) -> Orders:
        """For steps that go in one program. `last` is the window before, if the scene is still of
        then. The next call writes over the result."""
        window, expected, nearness = track.window, track.expected, track.nearness
        elapsed_s = (window.t_start_ns - last.window.t_start_ns) * 1e-9 if last else 0.0
        usual, metric = track.usual_nearness, PRIORS[track.prior][1]
        most = max(OVER_MEAN * nearness, OVER_MEDIAN * usual, NEAREST_METRIC * metric)
        last_twist, paper = (last or track).twist, self._paper(window, track.prior)
        fresh, rescale = last is not None, track.rescale
        for k, step in enumerate(joined):
            parallax_px = _write_task(
                *(self._records, k, *track.path, track.measured, self._parallax, last_twist, paper),
                *(window.span_s, window.start_phase, fresh, elapsed_s, rescale, nearness, usual),
                *(most, step.level, step.detail, track.steps + k),
            )
            share = PINNED if step.pinned or track.collapsed else 1.0
            write_prior(
                *(self._records, k, expected.mean, expected.covariance, track.belief.mean),
                *(parallax_px * nearness, share),
            )
            fresh, elapsed_s, rescale = False, 0.0, 1.0
        return self._flat[: len(joined)]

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


@kernel
def _write_task(
    records: np.ndarray,
    which: int,
    poses: Float32[np.ndarray, "poses+1 12"],
    twists: Float32[np.ndarray, "poses 6"],
    measured: Float32[np.ndarray, "poses 6"],
    parallax: Float32[np.ndarray, "3 3"],
    last_twist: Float32[np.ndarray, " 6"],
    paper: Float32[np.ndarray, " 8"],
    span_s: float,
    start_phase: float,
    fresh: bool,
    elapsed_s: float,
    rescale: float,
    nearness: float,
    usual: float,
    most: float,
    level: int,
    detail: bool,
    steps: int,
) -> float:
    """The `Task` and the `Poses`. Returns the pixels over the span that 1/m of inverse depth makes.

    `parallax` gives the mean square of that flow, as a quadratic form in the linear velocity.
    """
    task, turn = records[which], steps % len(_DITHERS)
    twist, faster = task.twist, task.faster
    for axis in range(6):
        total = 0.0
        for k in range(POSES):
            total += twists[k, axis]
        twist[axis], task.last_twist[axis] = total / POSES, last_twist[axis]
    square = 0.0
    for axis in range(3):
        row, gained = parallax[axis], 0.0
        faster[3 + axis] = row[0] * twist[3] + row[1] * twist[4] + row[2] * twist[5]
        square += faster[3 + axis] * twist[3 + axis]
        for k in range(_ENDS):
            gained += measured[POSES - 1 - k, axis] - measured[k, axis]
        task.gained[axis] = gained / _ENDS
    parallax_px = span_s * np.sqrt(max(square, 0.0))
    per_depth = max(parallax_px, LEAST_PARALLAX_PX / nearness)
    for k in range(3):
        faster[3 + k] *= (span_s / per_depth) ** 2
        pose = int((0.5 + KNOT * (k - 1)) * POSES)
        for axis in range(3):
            task.knots[4 * k + axis] = poses[pose, 9 + axis]
        task.knots[4 * k + 3] = ((pose + 0.5) / POSES - start_phase) * span_s

    task.span_s, task.start, task.fresh, task.elapsed_s = (
        span_s,
        start_phase - 0.5,
        fresh,
        elapsed_s,
    )
    task.rescale, task.level, task.detail, task.per_depth = rescale, level, detail, per_depth
    task.usual_depth = max(usual, 0.1 * nearness)
    task.most_depth = min(most, CLOSES / (abs(twist[5]) * span_s + 1e-9))
    for axis in range(2):
        task.dither[axis] = _DITHERS[turn, axis]
        for k in range(SPIRAL):
            task.spiral[axis, k] = _SPIRALS[turn, axis, k]
    for k in range(len(paper)):
        task.paper[k] = paper[k]
    for k in range(POSES):
        for row in range(12):
            task.poses[row, k] = poses[k, row]
    return parallax_px
