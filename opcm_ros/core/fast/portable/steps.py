"""How the state changes: from one window to the next, and by one step."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from opcm_ros.core.fast import costs, movers
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.geometry import carried_depth, cubic_part
from opcm_ros.core.fast.portable.fields import bends, blur, dilate, dot, quadratic, sample
from opcm_ros.core.fast.portable.linear import movement, split
from opcm_ros.core.fast.portable.motion import corrected_twist, node_flow
from opcm_ros.core.fast.state import COUNT, CURVATURE, EDGES, GRADIENT, State, Task
from opcm_ros.core.fast.system import Change, System


def carry(grid: Grid, task: Task, state: State) -> State:
    """Move the last window's scene on to the middle of this span: the warm start."""
    flow = node_flow(grid, state)
    col, row = came_from = (grid.nodes - flow * task.elapsed_s) / grid.cell_px
    strength = movers.strength(*state.scene[1:], *flow)
    weight = costs.kept_weight(state.depth_weight, strength, abs(task.elapsed_s))
    fields = jnp.vstack([state.scene, jnp.stack([weight, state.suspect]), bends(state.scene[0])])
    moved = sample(fields, col, row)
    sharp = moved[0] + cubic_part(came_from - jnp.floor(came_from), moved[5:]).sum(axis=0)
    inverse_depth = carried_depth(sharp, *grid.rays, state.twist, task.elapsed_s)
    suspect = (moved[4] > movers.STAYS_SUSPECT) | (task.warm * task.has_linear == 0)
    scene = jnp.vstack([inverse_depth[None], moved[1:3] * suspect])
    # Free flow belongs more to a place in the image than to the point that passes it.
    scene = jnp.where(task.has_linear, scene, state.scene)
    rows, cols = col.shape
    was_seen = (col > -0.5) & (row > -0.5) & (col < cols - 0.5) & (row < rows - 0.5)
    return state._replace(
        scene=scene,
        twist=corrected_twist(task, state.correction).mean(axis=0),
        remembered=jnp.stack([scene[0], moved[3] * was_seen]),
        remembered_correction=state.correction,
        suspect=suspect.astype(jnp.float32),
    )


def take_step(
    grid: Grid,
    task: Task,
    state: State,
    evidence: Float[Array, "7 rows cols"],
    system: System,
    scale: Float[Array, " 3"],
    change: Change,
) -> State:
    """Apply the solution, and note how well the events have pinned the scene down."""
    nodes, shared = split(system, change)
    shift, per_unit = task.has_linear * shared[-1] / scale[0], scale[:, None, None]
    scene = state.scene + nodes / per_unit
    scene = scene.at[0].set((scene[0] + shift).clip(0, costs.MOST_INVERSE_DEPTH))
    moved = movement(system, (scene - state.scene) * per_unit, shared.at[-1].set(0))
    sharpness = costs.sharpness(evidence[EDGES].sum(), evidence[COUNT].sum())
    evidence *= costs.structure(sharpness)
    curvature, correction = evidence[CURVATURE], state.correction + shared[:-1]
    learnt = task.has_linear * dot(system.along, quadratic(curvature, system.along)) * scale[0] ** 2
    state = state._replace(
        scene=scene,
        correction=correction,
        twist=corrected_twist(task, correction).mean(axis=0),
        remembered=state.remembered.at[0].add(shift),
        depth_weight=state.remembered[1] + learnt,
        curvature=curvature,
        sharpness=sharpness,
    )
    unmet = evidence[GRADIENT] - quadratic(curvature, moved)
    pooled = blur(jnp.vstack([curvature, unmet]), movers.SUSPECT_NODES)
    found = movers.is_suspect(*pooled, movers.strength(*scene[1:], *node_flow(grid, state)))
    suspect = jnp.where(task.has_linear, dilate(found.astype(jnp.float32)), 1.0)
    return state._replace(scene=scene.at[1:].multiply(suspect), suspect=suspect)
