"""Put the evidence and the costs together into the linear system of a step."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast import costs
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.cpu import f32, kernel
from opcm_ros.core.fast.cpu.fields import add, blur, combine, dot, total
from opcm_ros.core.fast.cpu.motion import node_flow
from opcm_ros.core.fast.state import COUNT, EDGES, State, Task
from opcm_ros.core.fast.system import GLOBALS
from opcm_ros.core.orientation import angular_direction, linear_direction


@kernel
def build_system(
    grid: Grid, task: Task, state: State, evidence: Float32[np.ndarray, "7 rows cols"]
) -> tuple[tuple, Float32[np.ndarray, " 3"]]:
    """The `System`, and the factors that take `State.scene` to its unknowns, which are pixels."""
    scene, shape = state.scene, state.suspect.shape
    along, scale = combine(state.twist[3:], grid.per_linear), np.full(3, task.span_s)
    mean_square = dot(along.ravel(), along.ravel()) * task.span_s**2 / state.suspect.size
    scale[0] = costs.depth_scale(mean_square, task)
    lagged, moves = combine(task.gained, grid.per_angular), np.empty((GLOBALS, 2, *shape), f32)
    for axis, j, i in np.ndindex(along.shape):
        along[axis, j, i] *= task.span_s / scale[0]
        for k in range(3):
            moves[k, axis, j, i] = grid.per_angular[k, axis, j, i] * task.span_s
            moves[3 + k, axis, j, i] = grid.per_linear[k, axis, j, i] * task.span_s * scene[0, j, i]
        moves[6, axis, j, i] = task.has_angular * lagged[axis, j, i]
        moves[7, axis, j, i] = task.has_linear * along[axis, j, i]

    terms = _data_terms(grid, task, state, evidence)
    links, pull = _smoothness(task, scene, scale)
    anchors, free = np.empty_like(scene), np.empty((2, *shape), f32)
    for j, i in np.ndindex(shape):
        x, y = scene[1, j, i] * scale[1], scene[2, j, i] * scale[2]
        depth = costs.depth_anchor(state.remembered[1, j, i], scale[0])
        residual = costs.residual_anchor(x, y, task.has_linear)
        pull[0, j, i] += along[0, j, i] * terms[3, j, i] + along[1, j, i] * terms[4, j, i]
        pull[0, j, i] -= depth * (scene[0, j, i] - state.remembered[0, j, i]) * scale[0]
        pull[1, j, i] += terms[3, j, i] - residual * x
        pull[2, j, i] += terms[4, j, i] - residual * y
        anchors[0, j, i] = depth + costs.DAMPING
        anchors[1, j, i] = anchors[2, j, i] = residual + costs.DAMPING
        free[0, j, i], free[1, j, i] = task.has_linear, state.suspect[j, i]

    on_twist, twist_pull = costs.twist_costs(task, state.correction, state.remembered_correction)
    global_anchors, global_pull = np.empty(GLOBALS, f32), np.zeros(GLOBALS, f32)
    for k in range(GLOBALS - 1):
        global_anchors[k], global_pull[k] = on_twist[k], twist_pull[k]
    global_anchors[-1] = costs.shift_anchor(total(scene[0]) * scale[0] / state.suspect.size)
    for k in range(GLOBALS):
        global_pull[k] += dot(moves[k].ravel(), terms[3:].ravel())
    parts = terms[:3], along, moves, anchors, global_anchors, links, pull, global_pull, free
    return parts, scale


@kernel
def _data_terms(
    grid: Grid, task: Task, state: State, evidence: Float32[np.ndarray, "7 rows cols"]
) -> Float32[np.ndarray, "5 rows cols"]:
    """Curvature and gradient by the movement of each node: the events' and the paper's maps'."""
    terms = np.zeros((5, *state.suspect.shape), f32)
    heed = costs.heed(costs.sharpness(total(evidence[EDGES]), total(evidence[COUNT])), task.warm)
    add(terms.ravel(), f32(heed), evidence[:5].ravel())
    for k, j, i in np.ndindex(state.scene.shape):
        terms[k, j, i] *= costs.curvature_share(state.suspect[j, i] * task.has_linear)
    if task.betas[0] or task.betas[1]:
        flow = node_flow(grid, state.twist, state.scene)
        for j, i in np.ndindex(state.suspect.shape):
            x, y = grid.rays[0, j, i], grid.rays[1, j, i]
            u, v = flow[0, j, i] * task.span_s, flow[1, j, i] * task.span_s
            ways = (
                linear_direction(x, y, task.mean_linear),
                angular_direction(x, y, task.mean_angular),
            )
            for which, (a, b) in enumerate(ways):
                for k, term in enumerate(costs.orientation(a, b, u, v, task.betas[which])):
                    terms[k, j, i] += term
    return terms


@kernel
def _smoothness(
    task: Task, scene: Float32[np.ndarray, "3 rows cols"], scale: Float32[np.ndarray, " 3"]
) -> tuple[Float32[np.ndarray, "2 3 rows cols"], Float32[np.ndarray, "3 rows cols"]]:
    """The weights of the links between nodes, and their pull on each node."""
    _, rows, cols = scene.shape
    links, pull = np.zeros((2, 3, rows, cols), f32), np.zeros_like(scene)
    sums = np.empty((2, rows, cols), f32)
    for down in range(2):
        right = 1 - down
        for j, i in np.ndindex(rows, cols):
            beside = scene[0, min(j + down, rows - 1), min(i + right, cols - 1)]
            step = (beside - scene[0, j, i]) * scale[0]
            sums[1, j, i] = costs.evenness(step)
            sums[0, j, i] = sums[1, j, i] * step
        slope = blur(sums, costs.SLOPE_NODES)
        for j, i in np.ndindex(rows - down, cols - right):
            step = (scene[0, j + down, i + right] - scene[0, j, i]) * scale[0]
            step -= slope[0, j, i] / slope[1, j, i]
            x = (scene[1, j + down, i + right] - scene[1, j, i]) * scale[1]
            y = (scene[2, j + down, i + right] - scene[2, j, i]) * scale[2]
            residual = costs.residual_link(x, y, task.has_linear)
            weights = costs.depth_link(step, scene[1, j, i], scene[2, j, i]), residual, residual
            for k, length in enumerate((step, x, y)):
                links[down, k, j, i] = weights[k]
                pull[k, j, i] += weights[k] * length
                pull[k, j + down, i + right] -= weights[k] * length
    return links, pull
