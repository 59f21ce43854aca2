"""From the solved scene to where the output's pixels go, and what is known of them."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast import costs, movers
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.cpu import f32, kernel
from opcm_ros.core.fast.cpu.fields import cell_at, combine, copy, dilate, sample, total
from opcm_ros.core.fast.cpu.motion import node_flow, poses_at
from opcm_ros.core.fast.geometry import from_canvas, to_canvas
from opcm_ros.core.fast.state import State, Task


@kernel
def read_out(grid: Grid, task: Task, state: State) -> tuple:
    """The window's `Readout`."""
    scene, shape = state.scene, state.suspect.shape
    flow, parallax = node_flow(grid, state.twist, scene), combine(state.twist[3:], grid.per_linear)
    near = np.empty((6, *shape), f32)
    for j, i in np.ndindex(shape):
        strength = movers.strength(scene[1, j, i], scene[2, j, i], flow[0, j, i], flow[1, j, i])
        near[0, j, i] = task.has_linear * strength
        near[1, j, i] = state.curvature[0, j, i] + state.curvature[2, j, i]
        for axis in range(2):
            near[2 + axis, j, i] = parallax[axis, j, i] * scene[0, j, i] + scene[1 + axis, j, i]
            near[4 + axis, j, i] = -near[2 + axis, j, i]
    own = near[:2].copy()
    for k in range(6):
        copy(dilate(near[k]), near[k])

    strongest = dilate(near[0])
    maps, fields = np.empty((4, *shape), f32), np.empty((4, *shape), f32)
    for j, i in np.ndindex(shape):
        spread = (near[2, j, i] + near[3, j, i] + near[4, j, i] + near[5, j, i]) * task.span_s
        maps[0, j, i] = fields[0, j, i] = scene[0, j, i]
        maps[1, j, i] = costs.confidence(spread, own[1, j, i] + near[1, j, i], own[0, j, i])
        maps[2, j, i] = costs.depth_known(
            task.has_linear * state.depth_weight[j, i], scene[0, j, i]
        )
        maps[3, j, i] = movers.moving(own[0, j, i], strongest[j, i])
        # Under a rigid prior, the residual counts only on and beside a mover.
        counts = near[0, j, i] > 1 or not task.has_linear
        x, y = counts * scene[1, j, i], counts * scene[2, j, i]
        fields[1, j, i], fields[2, j, i], fields[3, j, i] = x, y, np.sqrt(x * x + y * y)
    copy(dilate(fields[3]), fields[3])
    starts, ends = _follow_lattice(grid, task, state.correction, fields)
    belief = f32(costs.belief(state.sharpness, task))
    return starts, ends, maps, flow, state.curvature, state.sharpness, belief


@kernel
def _follow_lattice(
    grid: Grid, task: Task, correction: np.ndarray, fields: Float32[np.ndarray, "4 rows cols"]
) -> tuple[np.ndarray, np.ndarray]:
    """Carry each point from the window's start to mid-span, and from there to the window's end."""
    poses = poses_at(task, correction, np.array([task.start_phase, 1.0]))
    lens, start, end, (_, rows, cols) = grid.lens, poses[0], poses[1], fields.shape
    per_node, per_cell = 1 / (rows * cols), 1 / grid.cell_px
    guess = total(fields[0]) * per_node, total(fields[1]) * per_node, total(fields[2]) * per_node
    starts, ends = (
        np.empty((3, *grid.lattice.shape[1:]), f32),
        np.empty((3, *grid.lattice.shape[1:]), f32),
    )
    for j, i in np.ndindex(starts.shape[1:]):
        x, y, values = grid.lattice[0, j, i], grid.lattice[1, j, i], guess
        for _ in range(2):
            u, v = to_canvas(lens, start, x, y, values)
            cell = cell_at(rows, cols, u * per_cell, v * per_cell)
            values = sample(fields, 0, cell), sample(fields, 1, cell), sample(fields, 2, cell)
        if task.has_linear and (values[1] or values[2]):
            gain = movers.crisp(values[1], values[2], sample(fields, 3, cell))
            values = values[0], gain * values[1], gain * values[2]
        u, v = to_canvas(lens, start, x, y, values)
        starts[0, j, i], starts[1, j, i] = u * per_cell, v * per_cell
        starts[2, j, i] = from_canvas(lens, start, u, v, values)[2]
        ends[0, j, i], ends[1, j, i], ends[2, j, i] = from_canvas(lens, end, u, v, values)
    return starts, ends
