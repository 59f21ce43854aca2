"""Fit inverse depth and the twist to the evidence, as if nothing moved by itself.

Lengths are pixels over the span. Weights stand beside the information of the evidence. Costs that
are not quadratic are reweighted at each step.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import combine
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, Course
from opcm_ros.core.fast.state import (
    BEND_X,
    BEND_Y,
    GLOBALS,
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
    Prior,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, for_each, formula, sqrt

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

ITERATIONS = 24
"""Of conjugate gradients."""
STIFFNESS = 0.35
"""Force of a link that is stretched by more than `SMOOTH_PX`: total variation."""
SMOOTH_PX = 0.1
BREAKS_PX = 1.8
"""Beyond this step a link lets go, so that a near surface does not drag a far one."""
EVEN_PX = 0.3
"""Steps larger than this are jumps, and have little say in the local slope."""
SLOPE = 0.95
"""Share of the local slope that is free. At 1, a ramp would run on through a bare wall."""
MISFIT = 3.0
"""Squared misfit across the parallax, in deviations, at which a node's say is halved."""
NEAR = 2.0
"""Inverse depth over the median at which a node's say in the twist is halved."""
DAMPING = 0.01
"""Weight that holds depth where it was."""
HELD = 0.5
"""How firmly its neighbours hold a node's depth, for the twist's variance."""


def fit_depth(
    loops: Loops,
    grid: Grid,
    task: Task,
    prior: Prior,
    scene: Scene,
    course: Course,
    evidence: Evidence,
) -> tuple[Field, ...]:
    """The `_changes` at each node; then the change, the information and the bends of a `Report`."""
    nodes = scene.shape[1]
    slopes = blur(loops, grid, 0, _steps(nodes, grid, task, scene))
    links = _links(nodes, grid, task, scene, slopes)
    terms = _terms(nodes, grid, task, scene, course, evidence, links)
    own, pull, firmness, tension = terms[:4]
    moves, forces, coupling, wanted = terms[4:20], terms[20:36], terms[36:44], terms[44:]
    moves, forces = moves.reshape(GLOBALS, -1), forces.reshape(GLOBALS, -1)
    block, pulls = loops.inner(moves, forces), loops.inner(wanted.reshape(2, -1), moves)
    coupled = _coupled(nodes, task, coupling, firmness, tension)
    by_depth, roughness = loops.inner(coupled[GLOBALS:], coupling), loops.total(links[4:])
    rows = _shared(GLOBALS, task, prior, block, pulls, by_depth, roughness)
    shared = coupled[:GLOBALS], rows[:GLOBALS], rows[-1]
    found = loops.relax(own, links[:2], pull, ITERATIONS, shared)
    changes = _changes(nodes, task, found, found[nodes:], moves.reshape(GLOBALS, 2, nodes))
    return changes, found[nodes:], rows[GLOBALS:-1], block[:6, :6], pulls[1, :6]


def blur(loops: Loops, grid: Grid, radius: int, fields: Field) -> Field:
    """Gaussian means of fields (k, nodes), over the first or the second radius of `Grid.down`."""
    down, across = grid.down[radius], grid.across[radius]
    wide = loops.product(fields.reshape(-1, len(across)), across)
    return loops.product(down, wide.reshape(len(fields), len(down), -1)).reshape(fields.shape)


@for_each(2 * GLOBALS)
def _coupled(n: Value, task: Task, coupling: Field, firmness: Field, tension: Field) -> tuple:
    """A node's coupling to the `GLOBALS`: with the smoothness, and then times its firmness.

    Smoothness is a cost on parallax. Were it on inverse depth, a greater speed would lower it.
    """
    return (
        *(coupling[k, n] - task.faster[k] * tension[n] for k in range(GLOBALS)),
        *(coupling[k, n] * firmness[n] for k in range(GLOBALS)),
    )


@for_each(2 * GLOBALS + 1)
def _shared(
    n: Value, task: Task, prior: Prior, block: Field, pulls: Field, by_depth: Field, rough: Field
) -> tuple:
    """For one of the `GLOBALS`: its column of the normal equations, that of the information with
    each node's depth left open, and its pull."""
    smoother = task.faster[n] * rough[0]
    return (
        *(block[k, n] + prior.precision[k, n] + task.faster[k] * smoother for k in range(GLOBALS)),
        *(block[k, n] - by_depth[k, n] for k in range(GLOBALS)),
        pulls[0, n] + prior.pull[n] - smoother,
    )


@for_each(5)
def _changes(n: Value, task: Task, found: Field, change: Field, moves: Field) -> tuple:
    """In pixels, the change of a node's inverse depth and the shift of all; the factor by which the
    speed grows; and the x and y by which the change of the twist moves the node."""
    grown = at_least(1 + sum(task.faster[k] * change[k] for k in range(GLOBALS)), 0.5)
    x, y = (sum(change[k] * moves[k, axis, n] for k in range(GLOBALS - 1)) for axis in (0, 1))
    return found[n] / grown, change[GLOBALS - 1] / grown, grown, x, y


@for_each(4)
def _steps(n: Value, grid: Grid, task: Task, scene: Scene) -> tuple:
    """Each node's weight in the local slope across and down, and that times its step."""
    across = (scene[INVERSE_DEPTH, grid.near[0, n]] - scene[INVERSE_DEPTH, n]) * task.per_depth
    down = (scene[INVERSE_DEPTH, grid.near[1, n]] - scene[INVERSE_DEPTH, n]) * task.per_depth
    a, b = 1 / (across * across + EVEN_PX**2), 1 / (down * down + EVEN_PX**2)
    return a, b, a * across, b * down


@for_each(5)
def _links(n: Value, grid: Grid, task: Task, scene: Scene, slopes: Field) -> tuple:
    """The weights of the links to the next column and row, their tensions, and twice their cost."""
    across, right = _link(n, 0, grid, task, scene, slopes)
    down, below = _link(n, 1, grid, task, scene, slopes)
    return across, down, across * right, down * below, across * right**2 + down * below**2


@formula
def _link(n: Value, way: int, grid: Grid, task: Task, scene: Scene, slopes: Field) -> tuple:
    """Inverse depth is linear on a plane, so what costs is a departure from the local slope."""
    other = grid.near[way, n]
    step = (scene[INVERSE_DEPTH, other] - scene[INVERSE_DEPTH, n]) * task.per_depth
    step = step - SLOPE * slopes[2 + way, n] / slopes[way, n]
    size = sqrt(step * step + SMOOTH_PX**2)
    return (other != n) * STIFFNESS / (size * (1 + size / BREAKS_PX)), step


@for_each(48)
def _terms(
    n: Value, grid: Grid, task: Task, scene: Scene, course: Course, found: Evidence, links: Field
) -> tuple:
    """A node's part of the normal equations."""
    a, b = course[ALONG_X, n] / task.per_depth, course[ALONG_Y, n] / task.per_depth
    x, y = scene[RESIDUAL_X, n] * task.span_s, scene[RESIDUAL_Y, n] * task.span_s
    xx, xy, yy = found[XX, n], found[XY, n], found[YY, n]
    # The evidence was read with the residual in the path, and this fit is without it.
    pull_x, pull_y = found[PULL_X, n] + xx * x + xy * y, found[PULL_Y, n] + xy * x + yy * y
    say = _say(xx + 1, xy, yy + 1, pull_x, pull_y, a, b) * (scene[MOVER, n] <= 0)
    xx, xy, yy, pull_x, pull_y = say * xx, say * xy, say * yy, say * pull_x, say * pull_y
    learnt = xx * a * a + 2 * xy * a * b + yy * b * b
    # What is much nearer than the rest could steer the twist until it looks still. So what it
    # says across its parallax counts less; along it, that sets its own depth.
    steers = 1 / (1 + (scene[INVERSE_DEPTH, n] / (NEAR * task.usual_depth)) ** 4)
    u, v, own = xx * a + xy * b, xy * a + yy * b, (1 - steers) / (learnt + 1e-3)
    nearer = own * (a * pull_x + b * pull_y)
    xx, xy, yy = steers * xx + own * u * u, steers * xy + own * u * v, steers * yy + own * v * v
    pull_x, pull_y = steers * pull_x + nearer * u, steers * pull_y + nearer * v
    memory = scene[WEIGHT, n] / task.per_depth**2
    strayed = (scene[INVERSE_DEPTH, n] - scene[REMEMBERED, n]) * task.per_depth
    left, above = grid.near[2, n], grid.near[3, n]
    tension = (
        links[2, n] + links[3, n] - (left != n) * links[2, left] - (above != n) * links[3, above]
    )

    s, near, turns, ways = (
        task.span_s,
        scene[INVERSE_DEPTH, n] * task.span_s,
        grid.per_angular,
        grid.per_linear,
    )
    m0, m1 = (s * turns[0, 0, n], s * turns[0, 1, n]), (s * turns[1, 0, n], s * turns[1, 1, n])
    m2, m3 = (s * turns[2, 0, n], s * turns[2, 1, n]), (near * ways[0, 0, n], near * ways[0, 1, n])
    m4, m5 = (
        (near * ways[1, 0, n], near * ways[1, 1, n]),
        (near * ways[2, 0, n], near * ways[2, 1, n]),
    )
    m6, m7, h = combine(task.gained, 0, turns, n), (a, b), (xx, xy, yy)
    f0, f1, f2, f3 = _times(h, m0), _times(h, m1), _times(h, m2), _times(h, m3)
    f4, f5, f6, f7 = _times(h, m4), _times(h, m5), _times(h, m6), _times(h, m7)
    return (
        learnt + memory + DAMPING,
        a * pull_x + b * pull_y + tension - memory * strayed,
        1 / (learnt + memory + HELD),
        tension,
        m0[0], m0[1], m1[0], m1[1], m2[0], m2[1], m3[0], m3[1],
        m4[0], m4[1], m5[0], m5[1], m6[0], m6[1], m7[0], m7[1],
        f0[0], f0[1], f1[0], f1[1], f2[0], f2[1], f3[0], f3[1],
        f4[0], f4[1], f5[0], f5[1], f6[0], f6[1], f7[0], f7[1],
        _dot(m7, f0), _dot(m7, f1), _dot(m7, f2), _dot(m7, f3),
        _dot(m7, f4), _dot(m7, f5), _dot(m7, f6), _dot(m7, f7),
        pull_x, pull_y, say * steers * found[BEND_X, n], say * steers * found[BEND_Y, n],
    )  # fmt: skip


@formula
def _say(xx: Value, xy: Value, yy: Value, x: Value, y: Value, a: Value, b: Value) -> Value:
    """Less for a node whose events ask for a flow that no depth along (a, b) gives."""
    whole = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
    by_depth = (a * x + b * y) ** 2 / (xx * a * a + 2 * xy * a * b + yy * b * b + 0.1)
    return 1 / (1 + (whole - by_depth) / MISFIT)


@formula
def _times(matrix: tuple, vector: tuple) -> tuple[Value, Value]:
    x, y = vector
    return matrix[0] * x + matrix[1] * y, matrix[1] * x + matrix[2] * y


@formula
def _dot(one: tuple, other: tuple) -> Value:
    return one[0] * other[0] + one[1] * other[1]
