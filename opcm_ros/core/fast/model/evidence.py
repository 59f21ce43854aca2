"""What a patch says of its node's path.

Sum the slices along the path: plainly to M0, and weighted by time to M1. Where the displacement
over the span is still wrong by e, an edge is smeared, early on one side and late on the other:
M1 = -var(t) grad(M0) . e. The least-squares terms of that equation are the gradient and curvature
of the contrast. A sum weighted by the square of time shows in the same way whether the path bends.
"""

from __future__ import annotations

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import combine
from opcm_ros.core.fast.model.paths import SEEN, Course, apart
from opcm_ros.core.fast.patch import SUM_UNITS
from opcm_ros.core.fast.state import (
    BEND_VARIANCE,
    INVERSE_DEPTH,
    MOVER,
    RESIDUAL_X,
    RESIDUAL_Y,
    TIME_VARIANCE,
    Scene,
    Task,
)
from opcm_ros.core.orientation import angular_direction, linear_direction
from opcm_ros.core.pointwise import Value, at_least, at_most, for_each, formula, sqrt

NOISE_EDGES = 0.36
"""Squared gradient along one axis, over energy, of the blot that one event leaves."""
DENOISED = 0.7
"""Share of the noise that is taken out of the curvature. The rest damps the step."""
QUIET = 0.3
"""Energy added to a patch's noise, so that a few events that line up by chance count less."""
PER_BETA = 8.0
"""Information for a weight of 1 on one of the paper's maps: about a textured patch's."""
HIDDEN_PX = 0.6
"""A still node has half its say beside a mover that passes it by this much over the span."""
TYPICAL = 3.0
"""Energy of the noise in a textured patch. An edge's events are more regular than noise is, so
information is raised by the fourth root of the noise over this."""


@for_each(9)
def weigh(n: Value, grid: Grid, task: Task, scene: Scene, sums: Field, course: Course) -> tuple:
    """The `Evidence` of each node."""
    # More events early than late look like motion at a patch's rim. So what is a multiple of M0
    # is taken out first.
    unit = task.level**2
    mm = sums[8, n] * SUM_UNITS[8] * unit
    xm, ym = sums[9, n] * SUM_UNITS[9] * unit, sums[10, n] * SUM_UNITS[10] * unit
    per_mm = 1 / (mm + 1e-3)
    tm, bm = (
        sums[11, n] * SUM_UNITS[11] * unit * per_mm,
        sums[12, n] * SUM_UNITS[12] * unit * per_mm,
    )
    edges, times, bends = SUM_UNITS[0] * unit, SUM_UNITS[3] * unit, SUM_UNITS[5] * unit
    xx, yy = sums[0, n] * edges - xm * xm * per_mm, sums[2, n] * edges - ym * ym * per_mm
    xy = sums[1, n] * edges - xm * ym * per_mm
    noise = at_least(sums[7, n] * SUM_UNITS[7] * unit - tm * tm * mm, 0.0) / TIME_VARIANCE

    mean = 0.5 * (xx + yy)
    weakest = mean - sqrt(0.25 * (xx - yy) ** 2 + xy * xy)
    false = DENOISED * at_most(NOISE_EDGES * noise, weakest)
    # At a coarser level a pixel is larger, and neighbouring patches hold the same events.
    gain = course[SEEN, n] * sqrt(sqrt(noise / TYPICAL + 0.1)) / ((noise + QUIET) * task.level**3)
    gain = gain * _unhidden(n, grid, task, scene, course)
    pull, bend = -gain * task.level / TIME_VARIANCE, -gain * task.level / BEND_VARIANCE
    a, b, c, d, e = _orientations(n, grid, task, scene)
    return (
        gain * (xx - false) + a,
        gain * xy + b,
        gain * (yy - false) + c,
        pull * (sums[3, n] * times - xm * tm) + d,
        pull * (sums[4, n] * times - ym * tm) + e,
        bend * (sums[5, n] * bends - xm * bm),
        bend * (sums[6, n] * bends - ym * bm),
        mean,
        NOISE_EDGES * noise,
    )


@formula
def _unhidden(n: Value, grid: Grid, task: Task, scene: Scene, course: Course) -> Value:
    """A mover's rim reaches into the patches beside it, and would drag them along."""
    passes = 0.0
    for k in range(4):
        other = grid.near[k, n]
        x, y = apart(n, other, task, scene, course)
        passes = at_least(passes, (scene[MOVER, other] > 0) * (x * x + y * y))
    return 1 / (1 + (scene[MOVER, n] <= 0) * passes / HIDDEN_PX**2)


@formula
def _orientations(n: Value, grid: Grid, task: Task, scene: Scene) -> tuple:
    """The paper's two terms as information and pull; zero with any other prior."""
    turn, way = (
        combine(task.twist, 0, grid.per_angular, n),
        combine(task.twist, 3, grid.per_linear, n),
    )
    u = (turn[0] + scene[INVERSE_DEPTH, n] * way[0] + scene[RESIDUAL_X, n]) * task.span_s
    v = (turn[1] + scene[INVERSE_DEPTH, n] * way[1] + scene[RESIDUAL_Y, n]) * task.span_s
    x, y, given = grid.rays[0, n], grid.rays[1, n], task.paper
    p = _sine(angular_direction(x, y, (given[0], given[1], given[2])), u, v, given[6])
    q = _sine(linear_direction(x, y, (given[3], given[4], given[5])), u, v, given[7])
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3], p[4] + q[4]


@formula
def _sine(direction: tuple, u: Value, v: Value, beta: Value) -> tuple:
    """The cost of the sine between the flow (u, v) and a direction."""
    x, y = direction
    weight = PER_BETA * beta / ((x * x + y * y + 1e-8) * (1 + u * u + v * v))
    aside = weight * (x * v - y * u)
    return weight * y * y, -weight * x * y, weight * x * x, aside * y, -aside * x
