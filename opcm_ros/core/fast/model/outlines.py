"""Place a jump in the flow to the pixel, between two neighbouring nodes.

Along the line from the node in front to the one behind, the events line up first with one flow and
then with the other. An occluding edge moves with what is in front, so it is the last of the first.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, Course, apart, at_rest
from opcm_ros.core.fast.patch import NOWHERE, SIDE
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    MOVER,
    RESIDUAL_X,
    RESIDUAL_Y,
    Path,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, for_each, formula, index, sqrt, where, within

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

LINKS_A_NODE = 1 / 6
"""The most jumps that are placed, for each node of the grid."""
JUMP_PX, JUMP_SHARE = 1.5, 0.15
"""A jump is more than this over the span, plus this share of the parallax: a floor has none."""
MIDDLE_CELLS = 0.25
"""From the node in front to the middle of the patch. A node takes the flow of an edge that is
anywhere in its own patch, so outlines lie nearer to the front."""
SCATTER, QUIET = 2.7, 0.15
"""As in `search`, for one line of a patch."""
LOUDEST = 2.0
"""The most that one line's gain counts."""
EDGE, MOVERS_EDGE = 0.3, 0.75
"""Weight of the gain on the outline itself. A near surface may have a faint rim beyond its last
strong edge, and is better drawn too wide than too narrow. A mover's rim is seldom faint."""
STILL_RIM_CELLS = 0.7
"""Added around a mover at a standstill. A still background makes no events that would show where it
begins, so a mover keeps its faint parts and its shadow."""
HELD = 0.01
"""Cost of each squared pixel from the node in front, where a silent outline is put."""


def outline(
    loops: Loops, grid: Grid, task: Task, slices: Field, scene: Scene, course: Course, path: Path
) -> Field:
    """`Report.outlines`. Link n joins node n to the next column, and nodes + n to the next row."""
    nodes = scene.shape[1]
    jumps = _jumps(nodes, grid, task, scene, course).reshape(-1)
    chosen = loops.top(jumps, math.ceil(nodes * LINKS_A_NODE))
    links = _links(len(chosen), grid, task, chosen, jumps, scene, course, path)
    energies = loops.profile(slices, links[:8].reshape(4, 2, -1), links[8])
    return _cuts(len(chosen), grid, task, scene, links[8:], energies)


@for_each(2)
def _jumps(n: Value, grid: Grid, task: Task, scene: Scene, course: Course) -> tuple:
    """The square of the jump over each link; below 0 if there is none."""
    parallax = sqrt(course[ALONG_X, n] ** 2 + course[ALONG_Y, n] ** 2)
    sizes = []
    for other in (grid.near[0, n], grid.near[1, n]):
        x, y = apart(n, other, task, scene, course)
        nearest = at_least(scene[INVERSE_DEPTH, n], scene[INVERSE_DEPTH, other])
        jumps = x * x + y * y > (JUMP_PX + JUMP_SHARE * nearest * parallax) ** 2
        sizes.append(where(jumps & (task.detail > 0), x * x + y * y, -1.0 - n))  # Ties rank slowly.
    return tuple(sizes)


@formula
def _nearness(n: Value, scene: Scene) -> Value:
    """Ranks two nodes. A mover's depth is not known: it is in front, and the faster the more so."""
    speed = abs(scene[RESIDUAL_X, n]) + abs(scene[RESIDUAL_Y, n])
    return where(scene[MOVER, n] > 0, 1e3 + speed, scene[INVERSE_DEPTH, n])


@for_each(11)
def _links(
    k: Value,
    grid: Grid,
    task: Task,
    chosen: Field,
    jumps: Field,
    scene: Scene,
    course: Course,
    path: Path,
) -> tuple:
    """Paths (4, 2) of the surface in front and of that behind; whether the link runs down; and the
    two nodes, which are the same where there is no jump."""
    nodes = scene.shape[1]
    n, down = chosen[k] % nodes, chosen[k] // nodes
    other = grid.near[down, n]
    front = index(where(_nearness(n, scene) > _nearness(other, scene), n, other), nodes - 1)
    back = n + other - front
    seen = (jumps[chosen[k]] > 0) & (path[0, front] > NOWHERE / 2)
    u, v = apart(front, back, task, scene, course)
    x, y = (path[a, front] + MIDDLE_CELLS * (grid.at[a, back] - grid.at[a, front]) for a in (0, 1))
    x = where(seen, x, NOWHERE)
    return (
        *(x, x - u * task.start, y, y - v * task.start),
        *(path[2, front], path[2, front] + u, path[3, front], path[3, front] + v),
        *(down, front, where(seen, back, front)),
    )


@for_each(3)
def _cuts(k: Value, grid: Grid, task: Task, scene: Scene, links: Field, energies: Field) -> tuple:
    """The cut that leaves each side the most of its own flow's gain."""
    front, back = links[1, k], links[2, k]
    onward, per_px = where(back > front, 1.0, -1.0), grid.per_px[index(links[0, k], 1)]
    edge = where(scene[MOVER, index(front, scene.shape[1] - 1)] > 0, MOVERS_EDGE, EDGE)
    best, cut, before = -1e9, 0.0, 0.0
    for line in range(SIDE):
        unit = 0.5 * (energies[1, 0, line, k] + energies[1, 1, line, k]) + QUIET
        ours, theirs = (
            at_least(energies[0, side, line, k] - SCATTER * energies[1, side, line, k], 0.0) / unit
            for side in (0, 1)
        )
        gain = onward * within(ours - theirs, -LOUDEST, LOUDEST)
        cells = MIDDLE_CELLS + onward * (line - (SIDE - 1) / 2) * per_px
        worth = before + 0.5 * gain + edge * ours - HELD * (cells / per_px) ** 2
        best, cut, before = at_least(worth, best), where(worth > best, cells, cut), before + gain
    silent = at_rest(task) & (scene[MOVER, index(back, scene.shape[1] - 1)] <= 0)
    return front, back, cut + silent * STILL_RIM_CELLS
