"""The warm start: move the last window's scene on to the start of this one."""

from __future__ import annotations

from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.geometry import cell_at, combine
from opcm_ros.core.fast.state import (
    INVERSE_DEPTH,
    LEARNT,
    MOVER,
    REMEMBERED,
    RESIDUAL_X,
    RESIDUAL_Y,
    WEIGHT,
    Scene,
    Task,
)
from opcm_ros.core.pointwise import Value, at_least, for_each, formula, where

MEMORY_S = 0.09
"""Half-life of what was learnt of depth. Old depth smears across occlusions."""
SAME_PX, SAME_SHARE = 1.5, 0.15
"""Flows within this over a span, plus this share of the parallax, are of one surface."""


@for_each(7)
def carry(n: Value, grid: Grid, task: Task, scene: Scene) -> tuple:
    """The `Scene`. Nodes are blended only within a surface, so that outlines stay sharp."""
    rows, cols = grid.down.shape[1], grid.across.shape[1]
    twist, seconds = task.last_twist, task.elapsed_s
    turn, way = combine(twist, 0, grid.per_angular, n), combine(twist, 3, grid.per_linear, n)
    depth = scene[INVERSE_DEPTH, n] * task.rescale
    col = grid.places[0, n] - (turn[0] + depth * way[0] + scene[RESIDUAL_X, n]) * (
        seconds * grid.per_px[0]
    )
    row = grid.places[1, n] - (turn[1] + depth * way[1] + scene[RESIDUAL_Y, n]) * (
        seconds * grid.per_px[1]
    )
    at, across, down = cell_at(rows, cols, col, row)
    # Chosen by a dither, so that an outline moves at its true speed however slow that is.
    chosen = at + (across > task.dither[0]) + cols * (down > task.dither[1])
    corners = at, at + 1, at + cols, at + cols + 1
    shares = (
        (1 - across) * (1 - down) * _alike(task, scene, corners[0], chosen),
        across * (1 - down) * _alike(task, scene, corners[1], chosen),
        (1 - across) * down * _alike(task, scene, corners[2], chosen),
        across * down * _alike(task, scene, corners[3], chosen),
    )
    per_share = 1 / (shares[0] + shares[1] + shares[2] + shares[3])
    depth = _mix(scene, INVERSE_DEPTH, corners, shares) * per_share * task.rescale
    approach = depth * twist[5] + twist[0] * grid.rays[1, n] - twist[1] * grid.rays[0, n]
    depth = depth / at_least(1 - seconds * approach, 0.5)

    was_seen = (col > -0.5) & (row > -0.5) & (col < cols - 0.5) & (row < rows - 0.5)
    weight = _mix(scene, WEIGHT, corners, shares) + task.fresh * _mix(
        scene, LEARNT, corners, shares
    )
    kept = was_seen * per_share / (task.rescale**2 * (1 + abs(seconds) / MEMORY_S))
    return (
        depth,
        _mix(scene, RESIDUAL_X, corners, shares) * per_share,
        _mix(scene, RESIDUAL_Y, corners, shares) * per_share,
        scene[MOVER, chosen],
        where(task.fresh, depth, scene[REMEMBERED, n] * task.rescale),
        weight * kept,
        0.0,
    )


@formula
def _alike(task: Task, scene: Scene, one: Value, other: Value) -> Value:
    depth = (scene[INVERSE_DEPTH, one] - scene[INVERSE_DEPTH, other]) * task.per_depth
    x = (scene[RESIDUAL_X, one] - scene[RESIDUAL_X, other]) * task.span_s
    y = (scene[RESIDUAL_Y, one] - scene[RESIDUAL_Y, other]) * task.span_s
    same = SAME_PX + SAME_SHARE * scene[INVERSE_DEPTH, other] * task.per_depth
    return 1 / (1 + ((depth * depth + x * x + y * y) / (same * same)) ** 2)


@formula
def _mix(scene: Scene, row: int, corners: tuple, shares: tuple) -> Value:
    above = shares[0] * scene[row, corners[0]] + shares[1] * scene[row, corners[1]]
    return above + shares[2] * scene[row, corners[2]] + shares[3] * scene[row, corners[3]]
