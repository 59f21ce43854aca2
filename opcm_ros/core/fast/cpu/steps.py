"""How the state changes: from one window to the next, and by one step."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast import costs, movers
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.cpu import f32, kernel
from opcm_ros.core.fast.cpu.fields import add, blur, cell_at, combine, dilate, sample, total
from opcm_ros.core.fast.cpu.motion import mean_twist, node_flow
from opcm_ros.core.fast.geometry import carried_depth, cubic_part
from opcm_ros.core.fast.state import COUNT, EDGES, State, Task
from opcm_ros.core.fast.system import GLOBALS, Change, System


@kernel
def carry(grid: Grid, task: Task, state: State) -> tuple:
    """The warm start: the last window's `State`, moved on to the middle of this span."""
    old, (rows, cols) = state.scene, state.suspect.shape
    flow, more = node_flow(grid, state.twist, old), np.empty((4, rows, cols), f32)
    for j, i in np.ndindex(rows, cols):
        strength = movers.strength(old[1, j, i], old[2, j, i], flow[0, j, i], flow[1, j, i])
        more[0, j, i] = costs.kept_weight(state.depth_weight[j, i], strength, abs(task.elapsed_s))
        more[1, j, i] = state.suspect[j, i]
        more[2, j, i] = (
            old[0, j, max(i - 1, 0)] + old[0, j, min(i + 1, cols - 1)] - 2 * old[0, j, i]
        )
        more[3, j, i] = (
            old[0, max(j - 1, 0), i] + old[0, min(j + 1, rows - 1), i] - 2 * old[0, j, i]
        )

    scene, remembered, suspect = old.copy(), np.empty_like(flow), np.ones_like(state.suspect)
    for j, i in np.ndindex(rows, cols):
        col = i - flow[0, j, i] * task.elapsed_s / grid.cell_px
        row = j - flow[1, j, i] * task.elapsed_s / grid.cell_px
        cell = cell_at(rows, cols, col, row)
        # Free flow belongs more to a place in the image than to the point that passes it.
        if task.has_linear:
            sharp = sample(old, 0, cell) + cubic_part(col - np.floor(col), sample(more, 2, cell))
            sharp += cubic_part(row - np.floor(row), sample(more, 3, cell))
            x, y = grid.rays[0, j, i], grid.rays[1, j, i]
            scene[0, j, i] = carried_depth(sharp, x, y, state.twist, task.elapsed_s)
            suspect[j, i] = not task.warm or sample(more, 1, cell) > movers.STAYS_SUSPECT
            for k in (1, 2):
                scene[k, j, i] = sample(old, k, cell) if suspect[j, i] else 0.0
        was_seen = -0.5 < col < cols - 0.5 and -0.5 < row < rows - 0.5
        remembered[0, j, i], remembered[1, j, i] = scene[0, j, i], was_seen * sample(more, 0, cell)
    return (
        scene, state.correction, mean_twist(task, state.correction), remembered,
        state.depth_weight, state.correction, state.curvature, suspect, state.sharpness,
    )  # fmt: skip


@kernel
def take_step(
    grid: Grid,
    task: Task,
    state: State,
    evidence: Float32[np.ndarray, "7 rows cols"],
    system: System,
    scale: Float32[np.ndarray, " 3"],
    change: Change,
) -> tuple:
    """The `State` with the solution applied, and with how well the events have pinned it down."""
    nodes, shared = change[:-GLOBALS].reshape(state.scene.shape), change[-GLOBALS:-1]
    shift, shape = task.has_linear * change[-1] / scale[0], state.suspect.shape
    sharpness = f32(costs.sharpness(total(evidence[EDGES]), total(evidence[COUNT])))
    terms, moved = np.zeros((5, *shape), f32), combine(shared, system.moves)
    add(terms.ravel(), f32(costs.structure(sharpness)), evidence[:5].ravel())
    scene, remembered, weight = state.scene.copy(), state.remembered.copy(), np.empty(shape, f32)
    for j, i in np.ndindex(shape):
        for k in range(3):
            scene[k, j, i] += nodes[k, j, i] / scale[k]
        scene[0, j, i] = min(max(scene[0, j, i] + shift, 0.0), costs.MOST_INVERSE_DEPTH)
        remembered[0, j, i] += shift
        xx, xy, yy = terms[0, j, i], terms[1, j, i], terms[2, j, i]
        a, b = system.along[0, j, i] * scale[0], system.along[1, j, i] * scale[0]
        learnt = task.has_linear * (xx * a * a + 2 * xy * a * b + yy * b * b)
        weight[j, i] = remembered[1, j, i] + learnt
        nearer = scene[0, j, i] - state.scene[0, j, i]
        x, y = (
            moved[0, j, i] + nearer * a + nodes[1, j, i],
            moved[1, j, i] + nearer * b + nodes[2, j, i],
        )
        terms[3, j, i] -= xx * x + xy * y
        terms[4, j, i] -= xy * x + yy * y
    correction = state.correction.copy()
    add(correction, f32(1), shared)
    twist = mean_twist(task, correction)
    suspect = _hold_residual(grid, twist, scene, terms) if task.has_linear else state.suspect
    return (
        scene, correction, twist, remembered, weight, state.remembered_correction, terms[:3],
        suspect, sharpness,
    )  # fmt: skip


@kernel
def _hold_residual(
    grid: Grid, twist: np.ndarray, scene: np.ndarray, unmet: Float32[np.ndarray, "5 rows cols"]
) -> Float32[np.ndarray, "rows cols"]:
    """Find the suspect nodes, and zero the residual at all others."""
    flow, near = node_flow(grid, twist, scene), blur(unmet, movers.SUSPECT_NODES)
    found = np.empty(scene.shape[1:], f32)
    for j, i in np.ndindex(found.shape):
        strength = movers.strength(scene[1, j, i], scene[2, j, i], flow[0, j, i], flow[1, j, i])
        found[j, i] = movers.is_suspect(
            near[0, j, i], near[1, j, i], near[2, j, i], near[3, j, i], near[4, j, i], strength
        )
    suspect = dilate(found)
    for j, i in np.ndindex(found.shape):
        scene[1, j, i] *= suspect[j, i]
        scene[2, j, i] *= suspect[j, i]
    return suspect
