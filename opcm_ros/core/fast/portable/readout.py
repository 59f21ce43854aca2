"""From the solved scene to where the output's pixels go, and what is known of them."""

from __future__ import annotations

import jax.numpy as jnp

from opcm_ros.core.fast import costs, movers
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.geometry import from_canvas, to_canvas
from opcm_ros.core.fast.portable.fields import combine, dilate, dot
from opcm_ros.core.fast.portable.motion import look_up, node_flow, poses_at
from opcm_ros.core.fast.state import LINEAR, Readout, State, Task


def read_out(grid: Grid, task: Task, state: State) -> Readout:
    flow = node_flow(grid, state)
    strength = movers.strength(*state.scene[1:], *flow) * task.has_linear
    near = dilate(strength)
    parallax = combine(state.twist[LINEAR], grid.per_linear) * state.scene[0] + state.scene[1:]
    spread = (dilate(parallax) + dilate(-parallax)).sum(axis=0) * task.span_s
    support = state.curvature[0] + state.curvature[2]
    maps = (
        state.scene[0],
        costs.confidence(spread, support + dilate(support), strength),
        costs.depth_known(task.has_linear * state.depth_weight, state.scene[0]),
        movers.moving(strength, dilate(near)),
    )

    # Under a rigid prior, the residual counts only on and beside a mover.
    scene = state.scene.at[1:].multiply(jnp.where(task.has_linear, near > 1, 1.0))
    fields = jnp.vstack([scene, dilate(jnp.sqrt(dot(scene[1:], scene[1:])))[None]])
    start, end = poses_at(task, state.correction, jnp.stack([task.start_phase, 1.0]))
    inverse_depth, x, y, fastest = look_up(grid, start, grid.lattice, fields, rounds=2)
    gain = jnp.where(task.has_linear, movers.crisp(x, y, fastest), 1.0)
    values = inverse_depth, gain * x, gain * y
    u, v = to_canvas(grid.lens, start, *grid.lattice, values)
    z_start = from_canvas(grid.lens, start, u, v, values)[2]
    return Readout(
        jnp.stack([u / grid.cell_px, v / grid.cell_px, z_start]),
        jnp.stack(from_canvas(grid.lens, end, u, v, values)),
        *(jnp.stack(maps), flow, state.curvature),
        *(state.sharpness, costs.belief(state.sharpness, task)),
    )
