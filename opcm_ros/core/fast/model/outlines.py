"""Place a jump in the flow more finely than the grid: by the events in each quarter of a node."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, Course, apart
from opcm_ros.core.fast.patch import NARROW, NOWHERE
from opcm_ros.core.fast.state import INVERSE_DEPTH, Path, Scene, Task
from opcm_ros.core.pointwise import Value, for_each, formula, index, sqrt, where, within

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

EDGE_SHARE = 1 / 6
"""Of the nodes, the most that are looked at."""
JUMP_PX, JUMP_SHARE = 1.5, 0.15
"""A jump is more than this over the span, plus this share of the parallax: a floor has none."""
SCATTER, QUIET = 3.0, 0.5
"""As in `search`, for a patch of a quarter the area."""
DECISIVE = 0.75
"""Share of a quarter that a gain of 1 moves to the other side."""
LEANS, SIDE = 0.125, 0.25
"""The share that it has there without any event, and how much more if it lies on that side."""


def outline(
    loops: Loops, grid: Grid, task: Task, slices: Field, scene: Scene, course: Course, path: Path
) -> Field:
    """`Report.outlines`."""
    nodes = scene.shape[1]
    jumps = _jumps(nodes, grid, task, scene, course, path)
    chosen = loops.top(jumps[0], math.ceil(nodes * EDGE_SHARE))
    tries = _tries(len(chosen), grid, task, chosen, jumps, path).reshape(4, 8, -1)
    return _shares(len(chosen), grid, chosen, jumps, loops.match(slices, tries, NARROW))


@for_each(4)
def _jumps(n: Value, grid: Grid, task: Task, scene: Scene, course: Course, path: Path) -> tuple:
    """The square of the largest jump to a neighbour, below 0 if none; to whom; and its x and y."""
    most, whose, most_x, most_y = 0.0, n * 1.0, 0.0, 0.0
    for k in range(4):
        x, y = apart(n, grid.near[k, n], task, scene, course)
        larger = x * x + y * y > most
        most, whose = where(larger, x * x + y * y, most), where(larger, grid.near[k, n], whose)
        most_x, most_y = where(larger, x, most_x), where(larger, y, most_y)
    parallax = scene[INVERSE_DEPTH, n] * sqrt(course[ALONG_X, n] ** 2 + course[ALONG_Y, n] ** 2)
    jumps = (most > (JUMP_PX + JUMP_SHARE * parallax) ** 2) & (path[0, n] > NOWHERE / 2)
    return where(jumps, most, -1.0 - n), whose, most_x, most_y  # Ties are slow to rank.


@for_each(32)
def _tries(k: Value, grid: Grid, task: Task, chosen: Field, jumps: Field, path: Path) -> tuple:
    """Paths (4, 8): each quarter with its node's flow, and then each with the neighbour's."""
    n = chosen[k]
    i, j = 0.25 / grid.per_px[0], 0.25 / grid.per_px[1]
    x, y, u, v = where(jumps[0, n] > 0, path[0, n], NOWHERE), path[1, n], path[2, n], path[3, n]
    a, b = x - jumps[2, n] * task.start, y - jumps[3, n] * task.start
    c, d = u + jumps[2, n], v + jumps[3, n]
    return (
        x - i, x + i, x - i, x + i, a - i, a + i, a - i, a + i,
        y - j, y - j, y + j, y + j, b - j, b - j, b + j, b + j,
        u, u, u, u, c, c, c, c,
        v, v, v, v, d, d, d, d,
    )  # fmt: skip


@for_each(6)
def _shares(k: Value, grid: Grid, chosen: Field, jumps: Field, energies: Field) -> tuple:
    n = chosen[k]
    other = index(jumps[1, n], jumps.shape[1] - 1)
    x, y = grid.places[0, other] - grid.places[0, n], grid.places[1, other] - grid.places[1, n]
    return (
        n,
        where(jumps[0, n] > 0, other, n),
        _share(k, 0, -x - y, energies),
        _share(k, 1, x - y, energies),
        _share(k, 2, y - x, energies),
        _share(k, 3, x + y, energies),
    )


@formula
def _share(k: Value, quarter: int, towards: Value, energies: Field) -> Value:
    together = energies[0, quarter + 4, k] - energies[0, quarter, k]
    own, other = energies[1, quarter, k], energies[1, quarter + 4, k]
    gain = (together - SCATTER * (other - own)) / (0.5 * (own + other) + QUIET)
    return within(LEANS + SIDE * towards + DECISIVE * gain, 0.0, 1.0)
