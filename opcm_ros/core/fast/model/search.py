"""Find the surfaces that a local step cannot: try other flows, and take one that is much sharper.

Every node tries its neighbours' flows, which moves outlines and spreads a find. The most blurred
nodes also try a sweep of depths, and a spiral of flows that only a mover could have.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import coarse
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, SEEN, Course, apart, at_rest
from opcm_ros.core.fast.patch import NOWHERE
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    MOVER,
    REMEMBERED,
    RESIDUAL_X,
    RESIDUAL_Y,
    SLICES,
    SPIRAL,
    WEIGHT,
    Path,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, at_most, for_each, formula, index, sqrt, where

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

DIFFERENT_PX, DIFFERENT_SHARE = 0.6, 0.1
"""A flow this near a node's own, over the span and as a share of its parallax, is not tried."""
SWEPT_SHARE = 1 / 20
"""Of the nodes, that get the sweep and the spiral in one step."""
DEPTHS = 12
REACH_PX = 22.0
"""Of the sweep and of the spiral, over the span."""
SCATTER = 3.5
"""Weight of the slices' own energy against that of their sum. At 1, noise would score zero; more
keeps a try from winning by catching a strong edge in passing."""
QUIET = 5.0
"""Energy added to the slices' own, the unit of a gain, so that a few events decide nothing."""
NEIGHBOUR_MARGIN, DEPTH_MARGIN, MOVER_MARGIN = 0.25, 1.6, 2.5
"""The gain that each kind of try needs. The more there are of a kind, the likelier is a fluke."""
STILL_MARGIN = 0.8
"""In place of the last, while the camera is at rest."""
RIM_NODES, RIM_MARGIN = 5.0, 0.7
"""This near the view's edge, where new surfaces come in, a depth needs only that gain."""
COMPANY = 0.14
"""Taken off the first for each neighbour that differs, beyond the three of a straight outline."""
EMPTY = 0.05
"""Energy below which a patch is not worth measuring: less than one event's."""
NEW_MOVER_S = 0.005
"""Evidence that a find of the spiral starts with: it is gone at once unless the events agree."""

_TRIES = DEPTHS + SPIRAL


def search(
    loops: Loops, grid: Grid, task: Task, slices: Field, scene: Scene, course: Course
) -> tuple[Scene, Path]:
    """The scene with the better flows taken, and the path of each node in the slices."""
    nodes = scene.shape[1]
    tries = _neighbours(nodes, grid, task, scene, course).reshape(4, -1, nodes)
    energies = loops.match(slices, tries)
    best = _best_neighbour(nodes, grid, task, course, tries, energies)
    chosen = loops.top(best[2], math.ceil(nodes * SWEPT_SHARE))
    far = _sweep(_TRIES * len(chosen), task, chosen, scene, course).reshape(7, _TRIES, -1)
    swept = loops.match(slices, far[:4])
    won = _winners(len(chosen), grid, task, chosen, course, energies, far, swept)
    found = _adopt(nodes, task, scene, course, energies, best, loops.place(nodes, chosen, won))
    return found[:7], found[7:]


@formula
def _gain(energies: Field, k: Value, n: Value, own: Field, node: Value) -> Value:
    """How much sharper try k of column n is than the node's own flow, which is its try 0."""
    together, apart = energies[0, k, n] - own[0, 0, node], energies[1, k, n] - own[1, 0, node]
    return (together - SCATTER * apart) / (own[1, 0, node] + 0.5 * apart + QUIET)


@formula
def _try(n: Value, k: int, grid: Grid, task: Task, scene: Scene, course: Course) -> tuple:
    x, y = apart(n, grid.near[k, n], task, scene, course)
    parallax = scene[INVERSE_DEPTH, n] ** 2 * (course[ALONG_X, n] ** 2 + course[ALONG_Y, n] ** 2)
    worth = (x * x + y * y > DIFFERENT_PX**2 + DIFFERENT_SHARE**2 * parallax) & (task.detail > 0)
    start = where(worth, course[0, n] - x * task.start, NOWHERE)
    return start, course[1, n] - y * task.start, course[2, n] + x, course[3, n] + y


@for_each(20)
def _neighbours(n: Value, grid: Grid, task: Task, scene: Scene, course: Course) -> tuple:
    """Paths (4, 5): the node's own, and those of the four neighbours beside it."""
    a, b = _try(n, 0, grid, task, scene, course), _try(n, 1, grid, task, scene, course)
    c, d = _try(n, 2, grid, task, scene, course), _try(n, 3, grid, task, scene, course)
    return (
        coarse(course[0, n], task.level), a[0], b[0], c[0], d[0],
        coarse(course[1, n], task.level), a[1], b[1], c[1], d[1],
        course[2, n] / task.level, a[2], b[2], c[2], d[2],
        course[3, n] / task.level, a[3], b[3], c[3], d[3],
    )  # fmt: skip


@for_each(3)
def _best_neighbour(
    n: Value, grid: Grid, task: Task, course: Course, tries: Field, energies: Field
) -> tuple:
    """The gain so far, whose flow gives it, and how much a node stands to gain from a sweep."""
    best, whose, others, events = -1e3, n * 1.0, 0.0, energies[1, 0, n]
    for k in range(4):
        tried, gain = tries[0, k + 1, n] > NOWHERE / 2, _gain(energies, k + 1, n, energies, n)
        better, others = (gain > best) & tried, others + tried
        best, whose = where(better, gain, best), where(better, grid.near[k, n], whose)
    # A node that differs from most of its neighbours needs a reason to stay, and none to change.
    takes = (best > NEIGHBOUR_MARGIN - COMPANY * (2 * others - 3)) & (others > 0)
    blur = (SLICES * events - energies[0, 0, n]) / (events + 2 * QUIET)
    # Now and then, a node that is merely second in line gets its turn.
    luck = 0.3 + (index(task.dither[0] * 1024, 1023) + n * 633) % 1024 / 1024
    return (
        takes * at_least(best, 0.0),
        where(takes, whose, n),
        (blur * (course[SEEN, n] > 0) + 1e-3) * luck,
    )


@for_each(7)
def _sweep(m: Value, task: Task, chosen: Field, scene: Scene, course: Course) -> tuple:
    """For each try of each chosen node: a path's p and d, the inverse depth and the residual."""
    k, n = m // chosen.shape[0], chosen[m % chosen.shape[0]]
    depth, a, b = scene[INVERSE_DEPTH, n], course[ALONG_X, n], course[ALONG_Y, n]
    reach = REACH_PX / sqrt(a * a + b * b + 1e-6)
    low, high = at_least(depth - reach, 0.0), at_most(depth + reach, task.most_depth)
    tried = where(k < DEPTHS, low + (high - low) * (k + task.dither[1]) / DEPTHS, depth)
    turn, flies = index(k - DEPTHS, SPIRAL - 1), REACH_PX * (k >= DEPTHS)
    u, v = flies * task.spiral[0, turn], flies * task.spiral[1, turn]
    x = (tried - depth) * a + u - scene[RESIDUAL_X, n] * task.span_s
    y = (tried - depth) * b + v - scene[RESIDUAL_Y, n] * task.span_s
    return (
        where(task.detail, course[0, n] - x * task.start, NOWHERE),
        course[1, n] - y * task.start,
        course[2, n] + x,
        course[3, n] + y,
        tried,
        u / task.span_s,
        v / task.span_s,
    )


@for_each(6)
def _winners(
    column: Value,
    grid: Grid,
    task: Task,
    chosen: Field,
    course: Course,
    own: Field,
    far: Field,
    energies: Field,
) -> tuple:
    """The best try's gain over its margin, its path's d, its inverse depth and its residual."""
    n, best, winner = chosen[column], -1e3, 0.0
    across = at_most(grid.places[0, n], grid.across.shape[1] - 1 - grid.places[0, n])
    inside = at_most(across, at_most(grid.places[1, n], grid.down.shape[1] - 1 - grid.places[1, n]))
    for_movers = where(at_rest(task), STILL_MARGIN, MOVER_MARGIN)
    for k in range(_TRIES):
        margin = where(inside < RIM_NODES, RIM_MARGIN, DEPTH_MARGIN) if k < DEPTHS else for_movers
        gain = _gain(energies, k, column, own, n) * course[SEEN, n] - margin
        best, winner = at_least(gain, best), where(gain > best, k, winner)
    k = index(winner, _TRIES - 1)
    return (
        best,
        far[2, k, column],
        far[3, k, column],
        far[4, k, column],
        far[5, k, column],
        far[6, k, column],
    )


@for_each(13)
def _adopt(
    n: Value, task: Task, scene: Scene, course: Course, own: Field, best: Field, swept: Field
) -> tuple:
    """The `Scene`, and the `Path` in the slices' pixels."""
    other = index(best[1, n], scene.shape[1] - 1)
    x, y = apart(n, other, task, scene, course)
    new = (swept[0, n] > best[0, n]) & (task.detail > 0)
    x, y = where(new, swept[1, n] - course[2, n], x), where(new, swept[2, n] - course[3, n], y)
    depth = where(new, swept[3, n], scene[INVERSE_DEPTH, other])
    moves = (swept[4, n] != 0) | (swept[5, n] != 0)
    kept, per_level = ~new & (other == n), 1 / task.level
    worth = own[1, 0, n] * task.level**2 > EMPTY
    return (
        depth,
        where(new, swept[4, n], scene[RESIDUAL_X, other]),
        where(new, swept[5, n], scene[RESIDUAL_Y, other]),
        where(new, moves * NEW_MOVER_S, scene[MOVER, other]),
        where(kept, scene[REMEMBERED, n], depth),
        kept * scene[WEIGHT, n],
        0.0,
        where(worth, coarse(course[0, n] - x * task.start, task.level), NOWHERE),
        coarse(course[1, n] - y * task.start, task.level),
        (course[2, n] + x) * per_level,
        (course[3, n] + y) * per_level,
        course[4, n] * per_level,
        course[5, n] * per_level,
    )
