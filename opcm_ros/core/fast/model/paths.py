"""Where each node's point lies in the slices.

Events are warped by the camera's whole rotation, and by its translation at the depth of a smooth
*backdrop*. So a point stays where it is but for its own parallax against that, and its residual.
"""

from __future__ import annotations

from jaxtyping import Float

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import combine, sample
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    KNOT,
    RESIDUAL_X,
    RESIDUAL_Y,
    TIME_VARIANCE,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, at_most, for_each, formula, within

Course = Float[Field, "9 nodes"]
"""A `Path` in canvas pixels, and then these rows:"""
ALONG_X, ALONG_Y = 6, 7
"""Pixels over the span that 1/m more of inverse depth would add."""
SEEN = 8
"""1 where the sensor saw the point throughout the span, falling to 0 where it did not."""

EDGE_PX = 4.0
"""A patch counts fully from this far inside the sensor's view."""
_RESTING = 1e-3
"""In rad/s and m/s: more than a standstill's twist, and less than any that is estimated."""


@for_each(9)
def trace(n: Value, grid: Grid, task: Task, scene: Scene, backdrop: Field) -> tuple:
    """The `Course` of each node."""
    depth = scene[INVERSE_DEPTH, n]
    turn, way = (
        combine(task.twist, 0, grid.per_angular, n),
        combine(task.twist, 3, grid.per_linear, n),
    )
    speed = (
        (turn[0] + depth * way[0] + scene[RESIDUAL_X, n]) * grid.per_px[0],
        (turn[1] + depth * way[1] + scene[RESIDUAL_Y, n]) * grid.per_px[1],
    )
    x0, y0 = _offset(n, grid, task.knots, 0, scene, backdrop, speed)
    x1, y1 = _offset(n, grid, task.knots, 4, scene, backdrop, speed)
    x2, y2 = _offset(n, grid, task.knots, 8, scene, backdrop, speed)
    bend_x, bend_y = (x0 + x2 - 2 * x1) / (2 * KNOT**2), (y0 + y2 - 2 * y1) / (2 * KNOT**2)
    first = _margin(n, grid, speed, (-0.5 - task.start) * task.span_s)
    last = _margin(n, grid, speed, (0.5 - task.start) * task.span_s)
    return (
        grid.at[0, n] + x1 + bend_x * TIME_VARIANCE,
        grid.at[1, n] + y1 + bend_y * TIME_VARIANCE,
        (x2 - x0) / (2 * KNOT),
        (y2 - y0) / (2 * KNOT),
        bend_x,
        bend_y,
        way[0] * task.span_s,
        way[1] * task.span_s,
        within(at_most(first, last) / (task.level * EDGE_PX), 0.0, 1.0),
    )


@formula
def at_rest(task: Task) -> Value:
    """Whether the camera is held still. Any events that line up are then a mover's."""
    return sum(abs(task.twist[axis]) for axis in range(6)) < _RESTING


@formula
def apart(n: Value, other: Value, task: Task, scene: Scene, course: Course) -> tuple[Value, Value]:
    """How much further over the span node n would go, in pixels, were it like the other."""
    nearer = scene[INVERSE_DEPTH, other] - scene[INVERSE_DEPTH, n]
    x, y = (
        scene[RESIDUAL_X, other] - scene[RESIDUAL_X, n],
        scene[RESIDUAL_Y, other] - scene[RESIDUAL_Y, n],
    )
    return nearer * course[ALONG_X, n] + x * task.span_s, nearer * course[
        ALONG_Y, n
    ] + y * task.span_s


@formula
def _offset(
    n: Value, grid: Grid, knots: Field, k: int, scene: Scene, backdrop: Field, speed: tuple
) -> tuple[Value, Value]:
    seconds, depth = knots[k + 3], scene[INVERSE_DEPTH, n]
    col, row = grid.sensed[0, n] + speed[0] * seconds, grid.sensed[1, n] + speed[1] * seconds
    behind = sample(backdrop, grid.down.shape[1], grid.across.shape[1], col, row)
    gain = (depth - behind) / at_least(1 - depth * knots[k + 2], 0.5)
    x, y = combine(knots, k, grid.per_linear, n)
    return gain * x + scene[RESIDUAL_X, n] * seconds, gain * y + scene[RESIDUAL_Y, n] * seconds


@formula
def _margin(n: Value, grid: Grid, speed: tuple, seconds: Value) -> Value:
    """How many canvas pixels inside the sensor's view the point is, that long after the start."""
    col = grid.sensed[0, n] + speed[0] * seconds + 0.5
    row = grid.sensed[1, n] + speed[1] * seconds + 0.5
    across = at_most(col, grid.across.shape[1] - col) / grid.per_px[0]
    return at_most(across, at_most(row, grid.down.shape[1] - row) / grid.per_px[1])
