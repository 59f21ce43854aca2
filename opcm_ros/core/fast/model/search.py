"""Find the surfaces that a local step cannot: try other flows, and take one that is much sharper.

Every node tries its neighbours' flows, which moves outlines and spreads a find. The most blurred
nodes also try a sweep of depths, and a spiral of flows that only a mover could have.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from opcm_ros.core.fast.canvas import Field, Grid
from opcm_ros.core.fast.geometry import coarse
from opcm_ros.core.fast.model.paths import ALONG_X, ALONG_Y, SEEN, Course
from opcm_ros.core.fast.patch import NOWHERE, WIDE
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    MOVER,
    REMEMBERED,
    RESIDUAL_X,
    RESIDUAL_Y,
    SLICES,
    WEIGHT,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, for_each, formula, index, library, where

if TYPE_CHECKING:
    from opcm_ros.core.fast.model.step import Loops

NEIGHBOURS = 8
DIFFERENT_PX = 1.2
"""A flow that is nearer than this to a node's own, over the span, is left to the local step."""
SWEPT_SHARE = 1 / 16
"""Of the nodes, that get the sweep and the spiral in one step."""
DEPTHS, FLOWS = 12, 28
REACH_PX = 22.0
"""Of the sweep and of the spiral, over the span."""
SCATTER = 3.5
"""Weight of the slices' own energy against that of their sum. At 1, noise scores zero."""
NEIGHBOUR_MARGIN, DEPTH_MARGIN, MOVER_MARGIN = 0.3, 1.6, 2.5
"""By how much a try must beat a node's own flow, in units of the slices' own energy."""
QUIET = 3.0
"""Energy added to that unit, so that a handful of events decide nothing."""
EMPTY = 0.05
NEW_MOVER_S = 0.005
"""Evidence that a find of the spiral starts with: it is gone at once unless the events agree."""

_TRIES = np.arange(DEPTHS + FLOWS, dtype=np.float32)


def search(
    loops: Loops, grid: Grid, task: Task, slices: Field, scene: Scene, course: Course
) -> tuple:
    """The `Scene` with the better flows taken, and the `Path` of each node in the slices."""
    xp, nodes = library(scene), scene.shape[1]
    own = loops.match(
        slices,
        xp.concatenate([coarse(course[:2], task.level), course[2:4] / task.level])[:, None],
        WIDE,
    )[:, 0]
    tries = _neighbours(scene, grid, task, scene, course, own).reshape(4, NEIGHBOURS, nodes)
    best = _best_neighbour(scene, grid, task, course, own, tries, loops.match(slices, tries, WIDE))
    chosen = loops.top(best[2], math.ceil(nodes * SWEPT_SHARE))
    far = _sweep(task, scene[INVERSE_DEPTH, chosen], course[:, chosen], scene[1:3, chosen])
    energies = loops.match(slices, far[:4], WIDE)
    margins = xp.where(_TRIES < DEPTHS, np.float32(DEPTH_MARGIN), np.float32(MOVER_MARGIN))[:, None]
    gains = gain(*energies, *own[:, chosen]) * course[SEEN, chosen] - margins
    winner, column = gains.argmax(axis=0), xp.arange(len(chosen))
    won = xp.concatenate([gains[None, winner, column], far[2:, winner, column]])
    swept = loops.place(nodes, chosen, xp.concatenate([won, xp.ones_like(won[:1])]))
    found = _adopt(scene, task, scene, course, own, best, swept)
    return found[:7], found[7:]


@formula
def apart(n: Value, other: Value, task: Task, scene: Scene, course: Course) -> tuple[Value, Value]:
    """How much further over the span node n would go, in pixels, were it like the other."""
    nearer = scene[INVERSE_DEPTH, other] - scene[INVERSE_DEPTH, n]
    x = (
        nearer * course[ALONG_X, n]
        + (scene[RESIDUAL_X, other] - scene[RESIDUAL_X, n]) * task.span_s
    )
    y = (
        nearer * course[ALONG_Y, n]
        + (scene[RESIDUAL_Y, other] - scene[RESIDUAL_Y, n]) * task.span_s
    )
    return x, y


@formula
def _try(
    n: Value, k: int, grid: Grid, task: Task, scene: Scene, course: Course, own: Field
) -> tuple:
    x, y = apart(n, grid.near[k, n], task, scene, course)
    parallax = scene[INVERSE_DEPTH, n] ** 2 * (course[ALONG_X, n] ** 2 + course[ALONG_Y, n] ** 2)
    worth = (x * x + y * y > DIFFERENT_PX**2 + DIFFERENT_SHARE**2 * parallax) & (task.detail > 0)
    start = where(worth, course[0, n] - x * task.start, NOWHERE)
    return start, course[1, n] - y * task.start, course[2, n] + x, course[3, n] + y


DIFFERENT_SHARE = 0.1
COMPANY = 0.3


@formula
def gain(together: Value, apart: Value, own_together: Value, own_apart: Value) -> Value:
    """How much sharper a try is than a node's own flow."""
    unit = 0.5 * (apart + own_apart) + QUIET
    return (together - own_together - SCATTER * (apart - own_apart)) / unit


@for_each(4 * NEIGHBOURS)
def _neighbours(
    n: Value, grid: Grid, task: Task, scene: Scene, course: Course, own: Field
) -> tuple:
    a, b = _try(n, 0, grid, task, scene, course, own), _try(n, 1, grid, task, scene, course, own)
    c, d = _try(n, 2, grid, task, scene, course, own), _try(n, 3, grid, task, scene, course, own)
    e, f = _try(n, 4, grid, task, scene, course, own), _try(n, 5, grid, task, scene, course, own)
    g, h = _try(n, 6, grid, task, scene, course, own), _try(n, 7, grid, task, scene, course, own)
    return (
        a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0], a[1], b[1], c[1], d[1], e[1], f[1], g[1], h[1],
        a[2], b[2], c[2], d[2], e[2], f[2], g[2], h[2], a[3], b[3], c[3], d[3], e[3], f[3], g[3], h[3],
    )  # fmt: skip


@for_each(3)
def _best_neighbour(
    n: Value, grid: Grid, task: Task, course: Course, own: Field, tries: Field, energies: Field
) -> tuple:
    """The best score so far, whose it is, and how much a node stands to gain from a wider search."""
    best, whose, others = -1e3, n * 1.0, 0.0
    for k in range(NEIGHBOURS):
        tried = tries[0, k, n] > NOWHERE / 2
        score = gain(energies[0, k, n], energies[1, k, n], own[0, n], own[1, n])
        better, others = (score > best) & tried, others + tried
        best, whose = where(better, score, best), where(better, grid.near[k, n], whose)
    # A node that differs from most of its neighbours needs a reason to stay, and not to change.
    takes = best * course[SEEN, n] > NEIGHBOUR_MARGIN - COMPANY * (others - 3)
    best, whose, sharpest = takes * at_least(best, 0.0), where(takes, whose, n), own[0, n]
    blur = at_least(SLICES * SHARP - sharpest / (own[1, n] + 1e-3), 0.0)
    # Now and then, a node that is merely second in line gets its turn.
    luck = (n * 0.618034 + task.dither[0]) % 1
    return (
        best,
        whose,
        blur * own[1, n] / (own[1, n] + 2 * QUIET) * (0.3 + luck) * (course[SEEN, n] > 0),
    )


SHARP = 0.7


def _sweep(task: Task, depth: Field, course: Field, residual: Field) -> Field:
    """Tries (7, tries, nodes): a path's p and d, then the inverse depth and the residual."""
    xp = library(depth)
    along = course[ALONG_X : ALONG_Y + 1]
    per_px = 1 / xp.sqrt((along * along).sum(axis=0) + 1e-6)
    low = xp.maximum(depth - REACH_PX * per_px, 0)
    high = xp.minimum(depth + REACH_PX * per_px, task.most_depth)
    rank = (_TRIES + task.dither[1])[:, None]
    is_depth = (_TRIES < DEPTHS)[:, None]
    depths = xp.where(is_depth, low + (high - low) * (rank / DEPTHS), depth)
    angle = _TRIES[:, None] * np.float32(2.399963) + task.dither[0] * np.float32(2 * np.pi)
    radius = (
        REACH_PX * (xp.maximum(rank - DEPTHS + 1, 0) / (FLOWS + 1)) ** np.float32(0.75) * ~is_depth
    )
    flows = xp.stack([radius * xp.cos(angle), radius * xp.sin(angle)])
    moves = (depths - depth) * along[:, None] + flows - residual[:, None] * task.span_s
    start, slope = course[:2, None] - moves * task.start, course[2:4, None] + moves
    return xp.concatenate(
        [start, slope, depths[None], xp.broadcast_to(flows / task.span_s, moves.shape)]
    )


@for_each(13)
def _adopt(
    n: Value, task: Task, scene: Scene, course: Course, own: Field, best: Field, swept: Field
) -> tuple:
    """The `Scene`, and the `Path` in the slices' pixels."""
    other = index(best[1, n], scene.shape[1] - 1)
    x, y = apart(n, other, task, scene, course)
    new = (swept[6, n] > 0) & (swept[0, n] > best[0, n]) & (task.detail > 0)
    x, y = where(new, swept[1, n] - course[2, n], x), where(new, swept[2, n] - course[3, n], y)
    depth = where(new, swept[3, n], scene[INVERSE_DEPTH, other])
    moves = (swept[4, n] != 0) | (swept[5, n] != 0)
    kept, per_level = ~new & (other == n), 1 / task.level
    return (
        depth,
        where(new, swept[4, n], scene[RESIDUAL_X, other]),
        where(new, swept[5, n], scene[RESIDUAL_Y, other]),
        where(new, moves * NEW_MOVER_S, scene[MOVER, other]),
        where(kept, scene[REMEMBERED, n], depth),
        kept * scene[WEIGHT, n],
        0.0,
        where(own[1, n] > EMPTY, coarse(course[0, n] - x * task.start, task.level), NOWHERE),
        coarse(course[1, n] - y * task.start, task.level),
        (course[2, n] + x) * per_level,
        (course[3, n] + y) * per_level,
        course[4, n] * per_level,
        course[5, n] * per_level,
    )
