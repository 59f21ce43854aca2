"""The camera's path through a span, and the flow that it causes."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.geometry import margin, rotation, to_canvas
from opcm_ros.core.fast.portable.fields import combine, sample
from opcm_ros.core.fast.state import ANGULAR, LAG, LINEAR, State, Task, Warp
from opcm_ros.core.types import POSES


def corrected_twist(task: Task, correction: Float[Array, " 7"]) -> Float[Array, "poses 6"]:
    """Angular and linear velocity in each slice of the span."""
    later = jnp.arange(POSES) + correction[LAG] / task.span_s * POSES
    angular = task.has_angular * _between_rows(task.angular, later) + correction[ANGULAR]
    return jnp.hstack([angular, task.has_linear * task.linear + correction[LINEAR]])


def poses_at(
    task: Task, correction: Float[Array, " 7"], phases: Float[Array, " n"]
) -> Float[Array, "n 13"]:
    """Integrate the twist from mid-span to each phase. Rows are laid out as in `Warp.poses`."""
    steps = corrected_twist(task, correction) * (task.span_s / POSES)
    # Turns within a span are small, so rotation vectors add.
    turns = _integral(steps[:, ANGULAR])
    turned = jnp.stack(rotation(*(turns[1:] + turns[:-1]).T / 2), axis=1).reshape(-1, 3, 3)
    places = _integral((turned * steps[:, None, LINEAR]).sum(axis=-1))
    path = _between_rows(jnp.hstack([turns, places]), phases * POSES).T
    return jnp.stack([*rotation(*path[ANGULAR]), *path[LINEAR], (phases - 0.5) * task.span_s], 1)


def plan_warp(grid: Grid, task: Task, state: State) -> Warp:
    poses = poses_at(task, state.correction, (jnp.arange(POSES) + 0.5) / POSES)
    first, last = (
        margin(grid.lens, grid.seen, poses[k], *grid.nodes, state.scene) for k in (0, -1)
    )
    return Warp(poses, jnp.vstack([state.scene, jnp.minimum(first, last)[None]]))


def look_up(
    grid: Grid,
    pose: Float[Array, "13 ..."],
    rays: Float[Array, "2 *at"],
    fields: Float[Array, "channels rows cols"],
    rounds: int,
) -> Float[Array, "channels *at"]:
    """`fields`, which begin with the scene, for the points on `rays` of the camera at `pose`.

    They are known where a point lands, and that depends on them: each round improves on a guess.
    """
    values = fields.mean(axis=(1, 2))
    for _ in range(rounds):
        u, v = to_canvas(grid.lens, pose, *rays, values)
        values = sample(fields, u / grid.cell_px, v / grid.cell_px)
    return values


def node_flow(grid: Grid, state: State) -> Float[Array, "2 rows cols"]:
    """The whole flow at the nodes, in canvas px/s."""
    turn = combine(state.twist[ANGULAR], grid.per_angular)
    return turn + state.scene[0] * combine(state.twist[LINEAR], grid.per_linear) + state.scene[1:]


def _integral(steps: Float[Array, "poses 3"]) -> Float[Array, "poses+1 3"]:
    """The running sum at the slices' borders, zero at mid-span."""
    total = jnp.pad(jnp.cumsum(steps, axis=0), ((1, 0), (0, 0)))
    return total - total[POSES // 2]


def _between_rows(table: Float[Array, "rows k"], at: Float[Array, " n"]) -> Float[Array, "n k"]:
    at = at.clip(0, len(table) - 1.001)
    row = at.astype(jnp.int32)
    return table[row] + (at - row)[:, None] * (table[row + 1] - table[row])
