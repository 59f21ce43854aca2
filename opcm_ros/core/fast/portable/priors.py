"""Put the evidence and the costs together into the linear system of a step."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from opcm_ros.core.fast import costs
from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.portable.fields import blur, combine, dot
from opcm_ros.core.fast.portable.linear import net_tension, onto_unknowns, steps_between
from opcm_ros.core.fast.portable.motion import node_flow
from opcm_ros.core.fast.state import COUNT, CURVATURE, EDGES, GRADIENT, LINEAR, State, Task
from opcm_ros.core.fast.system import System
from opcm_ros.core.orientation import angular_direction, linear_direction


def build_system(
    grid: Grid, task: Task, state: State, evidence: Float[Array, "7 rows cols"]
) -> tuple[System, Float[Array, " 3"]]:
    """The system, and the factors that take `State.scene` to its unknowns, which are pixels."""
    parallax = combine(state.twist[LINEAR], grid.per_linear) * task.span_s
    per_inverse_depth = costs.depth_scale(dot(parallax, parallax).mean(), task)
    scale = jnp.stack([per_inverse_depth, task.span_s, task.span_s])
    scene, along = state.scene * scale[:, None, None], parallax / scale[0]
    moves = jnp.vstack(
        [
            grid.per_angular * task.span_s,
            grid.per_linear * task.span_s * state.scene[0],
            combine(task.has_angular * task.gained, grid.per_angular)[None],
            task.has_linear * along[None],
        ]
    )

    flow = node_flow(grid, state) * task.span_s
    linear = linear_direction(*grid.rays, task.mean_linear)
    angular = angular_direction(*grid.rays, task.mean_angular)
    maps = jnp.stack(costs.orientation(*linear, *flow, task.betas[0]))
    maps += jnp.stack(costs.orientation(*angular, *flow, task.betas[1]))
    evidence *= costs.heed(costs.sharpness(evidence[EDGES].sum(), evidence[COUNT].sum()), task.warm)
    share = costs.curvature_share(state.suspect * task.has_linear)
    pull, global_pull = onto_unknowns(along, moves, evidence[GRADIENT] + maps[GRADIENT])

    links, tension = _smoothness(task, state, scene)
    residual = costs.residual_anchor(scene[1], scene[2], task.has_linear)
    anchors = jnp.stack([costs.depth_anchor(state.remembered[1], scale[0]), residual, residual])
    strayed = scene.at[0].add(-state.remembered[0] * scale[0])
    on_twist, twist_pull = costs.twist_costs(task, state.correction, state.remembered_correction)
    system = System(
        *(share * evidence[CURVATURE] + maps[CURVATURE], along, moves, anchors + costs.DAMPING),
        jnp.append(on_twist, costs.shift_anchor(scene[0].mean())),
        links,
        pull + tension - anchors * strayed,
        global_pull + jnp.append(twist_pull, 0),
        jnp.stack([jnp.full_like(state.suspect, task.has_linear), state.suspect]),
    )
    return system, scale


def _smoothness(
    task: Task, state: State, scene: Float[Array, "3 rows cols"]
) -> tuple[Float[Array, "2 3 rows cols"], Float[Array, "3 rows cols"]]:
    """The weights of the links between nodes, and their pull on each node."""
    steps = steps_between(scene)
    even = costs.evenness(steps[:, 0])
    sums = blur(jnp.stack([even * steps[:, 0], even]), costs.SLOPE_NODES)
    steps = steps.at[:, 0].add(-sums[0] / sums[1])
    depth = costs.depth_link(steps[:, 0], state.scene[1], state.scene[2])
    residual = costs.residual_link(steps[:, 1], steps[:, 2], task.has_linear)
    links = jnp.stack([depth, residual, residual], axis=1).at[0, ..., -1].set(0).at[1, :, -1].set(0)
    return links, net_tension(links * steps)
