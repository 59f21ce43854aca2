"""The camera's path through a span, and the flow that it causes."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.cpu import f32, kernel
from opcm_ros.core.fast.cpu.fields import combine
from opcm_ros.core.fast.geometry import margin, rotation
from opcm_ros.core.fast.state import LAG, State, Task
from opcm_ros.core.types import POSES

_SLICE_MIDDLES = (np.arange(POSES) + 0.5) / POSES


@kernel
def corrected_twist(task: Task, correction: np.ndarray) -> Float32[np.ndarray, "poses 6"]:
    """Angular and linear velocity in each slice of the span."""
    twist, later = np.empty((POSES, 6), f32), correction[LAG] / task.span_s * POSES
    for k in range(POSES):
        for axis in range(3):
            measured = _between_rows(task.angular, k + later, axis)
            twist[k, axis] = task.has_angular * measured + correction[axis]
            twist[k, 3 + axis] = task.has_linear * task.linear[k, axis] + correction[3 + axis]
    return twist


@kernel
def mean_twist(task: Task, correction: np.ndarray) -> Float32[np.ndarray, " 6"]:
    twist, mean = corrected_twist(task, correction), np.zeros(6, f32)
    for k in range(POSES):
        for axis in range(6):
            mean[axis] += twist[k, axis] / POSES
    return mean


@kernel
def poses_at(task: Task, correction: np.ndarray, phases: np.ndarray) -> Float32[np.ndarray, "n 13"]:
    """Integrate the twist outwards from mid-span. Rows are laid out as in `Warp.poses`."""
    twist, path = corrected_twist(task, correction), np.zeros((POSES + 1, 6), f32)
    for way in (1, -1):
        seconds = way * task.span_s / POSES
        for here in range(POSES // 2, POSES // 2 + way * POSES // 2, way):
            was, now, rate = path[here], path[here + way], twist[min(here, here + way)]
            for axis in range(3):
                now[axis] = was[axis] + rate[axis] * seconds
            r = rotation((was[0] + now[0]) / 2, (was[1] + now[1]) / 2, (was[2] + now[2]) / 2)
            for axis in range(3):
                speed = (
                    r[3 * axis] * rate[3] + r[3 * axis + 1] * rate[4] + r[3 * axis + 2] * rate[5]
                )
                now[3 + axis] = was[3 + axis] + speed * seconds
    poses = np.empty((len(phases), 13), f32)
    for k in range(len(phases)):
        for axis in range(6):
            poses[k, 6 + axis] = _between_rows(path, phases[k] * POSES, axis)
        for entry, value in enumerate(
            rotation(poses[k, 6] * 1.0, poses[k, 7] * 1.0, poses[k, 8] * 1.0)
        ):
            poses[k, entry] = value
        poses[k, 12] = (phases[k] - 0.5) * task.span_s
    return poses


@kernel
def plan_warp(grid: Grid, task: Task, state: State) -> tuple:
    """The `Warp` of this estimate."""
    poses, scene = poses_at(task, state.correction, _SLICE_MIDDLES.copy()), state.scene
    lens, seen, first, last = grid.lens, grid.seen, poses[0], poses[-1]
    fields = np.empty((4, scene.shape[1], scene.shape[2]), f32)
    for j, i in np.ndindex(scene.shape[1:]):
        u, v = grid.nodes[0, j, i], grid.nodes[1, j, i]
        values = scene[0, j, i], scene[1, j, i], scene[2, j, i]
        fields[0, j, i], fields[1, j, i], fields[2, j, i] = values
        before = margin(lens, seen, first, u, v, values)
        fields[3, j, i] = min(before, margin(lens, seen, last, u, v, values))
    return poses, fields


@kernel
def node_flow(
    grid: Grid, twist: np.ndarray, scene: np.ndarray
) -> Float32[np.ndarray, "2 rows cols"]:
    """The whole flow at the nodes, in canvas px/s."""
    flow, parallax = combine(twist[:3], grid.per_angular), combine(twist[3:], grid.per_linear)
    for axis, j in np.ndindex(flow.shape[:2]):
        for i in range(flow.shape[2]):
            flow[axis, j, i] += scene[0, j, i] * parallax[axis, j, i] + scene[1 + axis, j, i]
    return flow


@kernel
def _between_rows(table: Float32[np.ndarray, "rows k"], at: float, column: int) -> float:
    row = min(max(int(at), 0), len(table) - 2)
    share = min(max(at - row, 0.0), 1.0)
    return table[row, column] + share * (table[row + 1, column] - table[row, column])
