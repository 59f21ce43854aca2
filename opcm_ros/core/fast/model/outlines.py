"""Place a jump in the flow more finely than the grid: by the events in each quarter of a node."""

from __future__ import annotations

from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.model.paths import Course
from opcm_ros.core.fast.model.search import apart
from opcm_ros.core.fast.patch import NARROW, NOWHERE
from opcm_ros.core.fast.state import MOVER, Path, Scene, Task
from opcm_ros.core.pointwise import Value, for_each, formula, index, sqrt, where, within

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

EDGE_SHARE = 1 / 5
"""Of the nodes, the most that are looked at."""
JUMP_PX = 1.5
"""The least difference over the span that is a jump."""
DECISIVE, QUIET, SCATTER = 3.0, 0.5, 3.0
BIAS, SIDE = -1.5, 1.0


def outline(
    loops: Loops, grid: Grid, task: Task, slices: Field, scene: Scene, course: Course, path: Path
) -> Field:
    """`Report.outlines`."""
    jumps = _jumps(scene, grid, task, scene, course, path)
    chosen = loops.top(jumps[0], int(scene.shape[1] * EDGE_SHARE))
    tries = _tries(chosen, grid, task, chosen, jumps, path).reshape(4, 8, -1)
    return _shares(chosen, grid, chosen, jumps, loops.match(slices, tries, NARROW))


@for_each(5)
def _jumps(n: Value, grid: Grid, task: Task, scene: Scene, course: Course, path: Path) -> tuple:
    """The size of the largest jump to a neighbour (0 if there is none), to whom, and its x and y."""
    most, whose, most_x, most_y = 0.0, n * 1.0, 0.0, 0.0
    for k in range(8):
        x, y = apart(n, grid.near[k, n], task, scene, course)
        size = (x * x + y * y) * (1 - 0.3 * (k > 3))
        larger = size > most
        most, whose = where(larger, size, most), where(larger, grid.near[k, n], whose)
        most_x, most_y = where(larger, x, most_x), where(larger, y, most_y)
    least = JUMP_PX + JUMP_SHARE * scene[0, n] * sqrt(course[6, n] ** 2 + course[7, n] ** 2)
    other = index(whose, scene.shape[1] - 1)
    nearer = where(
        (scene[MOVER, other] > 0) != (scene[MOVER, n] > 0),
        scene[MOVER, other] > 0,
        scene[0, other] > scene[0, n],
    )
    return (
        most * (most > least * least) * (path[0, n] > NOWHERE / 2),
        whose,
        most_x,
        most_y,
        2 * nearer - 1,
    )


JUMP_SHARE = 0.15
AHEAD_PX = 0.0
FARTHER = 0.5


@for_each(32)
def _tries(k: Value, grid: Grid, task: Task, chosen: Field, jumps: Field, path: Path) -> tuple:
    """Paths (4, 8): each quarter with its node's flow, and then each with the neighbour's."""
    n = chosen[k]
    across, down = 0.25 / grid.per_px[0], 0.25 / grid.per_px[1]
    x, y, u, v = where(jumps[0, n] > 0, path[0, n], NOWHERE), path[1, n], path[2, n], path[3, n]
    ahead = jumps[4, n] * AHEAD_PX / sqrt(jumps[2, n] ** 2 + jumps[3, n] ** 2 + 1)
    x, y = x + ahead * jumps[2, n], y + ahead * jumps[3, n]
    a, b, c, d = (
        x - jumps[2, n] * task.start,
        y - jumps[3, n] * task.start,
        u + jumps[2, n],
        v + jumps[3, n],
    )
    return (
        x - across, x + across, x - across, x + across, a - across, a + across, a - across, a + across,
        y - down, y - down, y + down, y + down, b - down, b - down, b + down, b + down,
        u, u, u, u, c, c, c, c,
        v, v, v, v, d, d, d, d,
    )  # fmt: skip


@for_each(6)
def _shares(k: Value, grid: Grid, chosen: Field, jumps: Field, energies: Field) -> tuple:
    n = chosen[k]
    other = index(jumps[1, n], jumps.shape[1] - 1)
    x, y = grid.places[0, other] - grid.places[0, n], grid.places[1, other] - grid.places[1, n]
    lean = BIAS - FARTHER * jumps[4, n]
    return (
        n,
        where(jumps[0, n] > 0, other, n),
        _share(k, 0, lean + SIDE * (-x - y), energies),
        _share(k, 1, lean + SIDE * (x - y), energies),
        _share(k, 2, lean + SIDE * (y - x), energies),
        _share(k, 3, lean + SIDE * (x + y), energies),
    )


@formula
def _share(k: Value, quarter: int, towards: Value, energies: Field) -> Value:
    own = energies[0, quarter, k] - SCATTER * energies[1, quarter, k]
    other = energies[0, quarter + 4, k] - SCATTER * energies[1, quarter + 4, k]
    unit = 0.5 * (energies[1, quarter, k] + energies[1, quarter + 4, k]) + QUIET
    return within(0.5 + 0.25 * (DECISIVE * (other - own) / unit + towards), 0.0, 1.0)
