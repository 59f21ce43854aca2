"""Things that move by themselves: fit a residual to what depth leaves over, and judge it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import combine
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, Course
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    MOVER,
    PULL_X,
    PULL_Y,
    REMEMBERED,
    RESIDUAL_X,
    RESIDUAL_Y,
    WEIGHT,
    XX,
    XY,
    YY,
    Evidence,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import (
    Value,
    for_each,
    formula,
    sqrt,
    where,
    within,
)

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

ITERATIONS = 20
"""Of conjugate gradients."""
STIFFNESS, MOVERS_STIFFNESS, SMOOTH_PX = 1.2, 6.0, 0.05
"""Of the links between residuals, as in `depth`. A mover is rigid, so its own are stiffer."""
BREAKS_PX = 1.5
"""The step in the residual, or in the parallax, at which a link lets go."""
PROVEN_S = 0.05
"""Evidence from which a mover is cut loose from what is still."""
STILL, LETS_GO_PX = 2.5, 0.4
"""Weight that holds the residual at zero where no mover is known, and from where it gives way."""
DAMPING = 0.1
"""Weight that holds it where it was."""
LEAST_PX, LEAST_SHARE = 0.4, 0.037
"""A mover's residual exceeds this many pixels over the span, plus this share of the flow of what
stands still: a lens or a gyro may be that far off."""
ROUND = 0.05
"""Share of a node's information that is credited to every direction in judging that."""
SUPPORTED = 0.3
"""Information, in 1/px², from which a node's events count as showing a mover."""
MOST_S, STEP_S = 0.3, 0.01
"""The most evidence that a mover gathers, and what a further step on the same window adds."""
FADES, SILENT_FADES = 0.1, 1.0
"""It loses this many seconds of it a second while a still surface would explain it too; and while
it makes no events, that many for each still neighbour."""
LEARNS = 0.7
"""Share of a window's information on depth that is remembered. The rest was borrowed events'."""


def fit_movers(
    loops: Loops,
    grid: Grid,
    task: Task,
    scene: Scene,
    course: Course,
    evidence: Evidence,
    changes: Field,
) -> Field:
    """The new `Scene`, then two rows of how far each node has moved, in pixels over the span.

    The `changes` are those that `fit_depth` found.
    """
    nodes = scene.shape[1]
    nearer, shift, grown = changes[:3]
    rigid = _apply(nodes, task, scene, course, nearer, shift[0, ...], grown[0, ...], changes[3:])
    links = _links(nodes, grid, scene, course, rigid)
    terms = _terms(nodes, grid, task, scene, evidence, rigid, links)
    # The x and y of all nodes stand in one row, and a third kind of link joins a node's two.
    own, pull = terms[:4].reshape(2, -1)
    found = loops.relax(own, terms[4:].reshape(3, -1), pull, ITERATIONS)
    return _judge(nodes, grid, task, scene, course, evidence, rigid, found.reshape(2, nodes))


@for_each(6)
def _apply(
    n: Value,
    task: Task,
    scene: Scene,
    course: Course,
    nearer: Field,
    shift: Value,
    grown: Value,
    moved: Field,
) -> tuple:
    """The new inverse depth and its memory, how far the fit moves the node, and the residual to
    start from: a mover's keeps its flow as it was. All but the first two
    are in pixels over the span."""
    old, mover = scene[INVERSE_DEPTH, n], scene[MOVER, n] > 0
    depth = within(old + (nearer[n] + shift) / task.per_depth, 0.0, task.most_depth)
    x, y = ((depth - old) * grown * course[ALONG_X, n], (depth - old) * grown * course[ALONG_Y, n])
    return (
        depth,
        scene[REMEMBERED, n] + shift / task.per_depth,
        moved[0, n] + x,
        moved[1, n] + y,
        scene[RESIDUAL_X, n] * task.span_s - mover * x,
        scene[RESIDUAL_Y, n] * task.span_s - mover * y,
    )


@for_each(6)
def _links(n: Value, grid: Grid, scene: Scene, course: Course, rigid: Field) -> tuple:
    """For the next column and then the next row: the link's weight, and its tension in x and y."""
    a, b, c = _link(n, grid.near[0, n], scene, course, rigid)
    d, e, f = _link(n, grid.near[1, n], scene, course, rigid)
    return a, b, c, d, e, f


@formula
def _link(n: Value, other: Value, scene: Scene, course: Course, rigid: Field) -> tuple:
    """Within a mover, the whole flow is smooth, whatever depth is filled in behind it."""
    both = (scene[MOVER, n] > 0) & (scene[MOVER, other] > 0)
    step = both * (rigid[0, other] - rigid[0, n])
    x = rigid[4, other] - rigid[4, n] + step * course[ALONG_X, n]
    y = rigid[5, other] - rigid[5, n] + step * course[ALONG_Y, n]
    size = sqrt(x * x + y * y + SMOOTH_PX**2)
    weight = where(both, MOVERS_STIFFNESS, STIFFNESS) / (size * (1 + (size / BREAKS_PX) ** 2))
    parallax = course[ALONG_X, n] ** 2 + course[ALONG_Y, n] ** 2
    cliff = ~both * (rigid[0, other] - rigid[0, n]) ** 2 * parallax
    linked = (other != n) & ((scene[MOVER, n] > PROVEN_S) == (scene[MOVER, other] > PROVEN_S))
    weight = linked * weight / (1 + cliff / BREAKS_PX**2)
    return weight, weight * x, weight * y


@for_each(10)
def _terms(
    n: Value, grid: Grid, task: Task, scene: Scene, found: Evidence, rigid: Field, links: Field
) -> tuple:
    """A node's part of the normal equations: own weights, pulls, and the three kinds of link."""
    xx, xy, yy = found[XX, n], found[XY, n], found[YY, n]
    x = rigid[2, n] + rigid[4, n] - scene[RESIDUAL_X, n] * task.span_s
    y = rigid[3, n] + rigid[5, n] - scene[RESIDUAL_Y, n] * task.span_s
    left, above = grid.near[2, n], grid.near[3, n]
    has_left, has_above = left != n, above != n
    pull_x = links[1, n] + links[4, n] - has_left * links[1, left] - has_above * links[4, above]
    pull_y = links[2, n] + links[5, n] - has_left * links[2, left] - has_above * links[5, above]
    held = (
        (scene[MOVER, n] <= 0) * STILL / (1 + (rigid[4, n] ** 2 + rigid[5, n] ** 2) / LETS_GO_PX**2)
    )
    anchor, pull_x, pull_y = (
        held + DAMPING,
        pull_x - held * rigid[4, n],
        pull_y - held * rigid[5, n],
    )
    return (
        xx + xy + anchor,
        yy + xy + anchor,
        pull_x + found[PULL_X, n] - xx * x - xy * y,
        pull_y + found[PULL_Y, n] - xy * x - yy * y,
        links[0, n], links[0, n], links[3, n], links[3, n], -xy, 0.0,
    )  # fmt: skip


@for_each(9)
def _judge(
    n: Value,
    grid: Grid,
    task: Task,
    scene: Scene,
    course: Course,
    found: Evidence,
    rigid: Field,
    change: Field,
) -> tuple:
    """The `Scene`, and how far the step has moved the node."""
    depth, a, b = rigid[0, n], course[ALONG_X, n], course[ALONG_Y, n]
    x, y = rigid[4, n] + change[0, n], rigid[5, n] + change[1, n]
    xx, xy, yy = found[XX, n], found[XY, n], found[YY, n]
    turn = combine(task.twist, 0, grid.per_angular, n)
    rest = sqrt((turn[0] * task.span_s + depth * a) ** 2 + (turn[1] * task.span_s + depth * b) ** 2)
    least = LEAST_PX + LEAST_SHARE * rest

    # The depth at which a still surface would come nearest to this flow, as the events see it.
    soft = ROUND * (xx + yy) + 1e-3
    u, v = (xx + soft) * a + xy * b, xy * a + (yy + soft) * b
    still = within(depth + (u * x + v * y) / (u * a + v * b + 1e-9), 0.0, task.most_depth)
    u, v = x - (still - depth) * a, y - (still - depth) * b
    aside = ((xx + soft) * u * u + 2 * xy * u * v + (yy + soft) * v * v) / (xx + yy + soft)
    supported = within((xx + yy) / SUPPORTED - 0.5, 0.0, 1.0)
    shown = where(aside > least * least, 1.0, -FADES)
    exposed = 0.0
    for k in range(4):
        exposed = exposed + (scene[MOVER, grid.near[k, n]] <= 0)
    rate = supported * shown - (1 - supported) * SILENT_FADES * exposed
    was = scene[MOVER, n]
    seconds = where(task.fresh, abs(task.elapsed_s), STEP_S)
    mover = within(was + rate * seconds, 0.0, MOST_S) * (x * x + y * y > least * least)
    mover = where(task.detail, mover, was)

    # A mover that has turned out to be still hands its residual to its depth.
    settled = (was > 0) & (mover <= 0)
    handed = settled * supported * (still - depth)
    kept = where(mover > 0, 1.0, (was <= 0) * task.detail)
    x, y = kept * x, kept * y
    learnt = (mover <= 0) * (xx * a * a + 2 * xy * a * b + yy * b * b)
    return (
        depth + handed,
        x / task.span_s,
        y / task.span_s,
        mover,
        rigid[1, n],
        scene[WEIGHT, n] * (mover <= 0),
        learnt * LEARNS,
        rigid[2, n] + x - scene[RESIDUAL_X, n] * task.span_s + handed * a,
        rigid[3, n] + y - scene[RESIDUAL_Y, n] * task.span_s + handed * b,
    )
