"""What the unknowns cost at one node: smoothness, memory, the twist's errors, the paper's maps.

Lengths are pixels over the span. Weights stand beside the curvature of the contrast, which is
1 to 10 at a well-textured node. Costs that are not quadratic are reweighted at each step.
`rigid` is 1 where there is a linear velocity, and so a depth; otherwise the residual is free flow.
"""

from __future__ import annotations

import numpy as np

from opcm_ros.core.fast.movers import LEAST_PX_S
from opcm_ros.core.fast.state import Task
from opcm_ros.core.pointwise import Value, at_least, formula, sqrt, where, within

SHARP_ENOUGH = 1.5
"""Below this sharpness, events are taken for noise. Fitted noise reaches 1.4, a slow scene 2."""
MOST_INVERSE_DEPTH = 5.0
"""In 1/m. The bound keeps one bad window from spoiling the warm starts after it."""
SLOPE_NODES = 2.0
"""Inverse depth is linear on a plane, so what costs is a step's departure from the local slope,
which is averaged over this radius."""
DAMPING = 1e-3

_PART = np.repeat(np.eye(3, dtype=np.float32), (3, 3, 1), axis=1)
_TWIST_ERRORS = np.array([0.047, 0.04, 0.0033], np.float32) @ _PART
"""Expected size of each part of the correction: rad/s, m/s and s."""
# A bias and a lag persist, so once found they keep to their last value. Odometry's noise does not.
_TOWARDS_ZERO = np.array([0.36, 1.0, 1.0], np.float32) @ _PART
_TOWARDS_LAST = np.array([6.0, 0.05, 10.0], np.float32) @ _PART


@formula
def sharpness(edges: Value, count: Value) -> Value:
    """From the sums of the evidence. A handful of events can line up by chance: they count less."""
    return edges / (count + 500)


@formula
def structure(sharpness: Value) -> Value:
    """0 for events that are noise, rising to 1 for those that show a scene."""
    return within((sharpness - SHARP_ENOUGH) / 0.05 + 0.5, 0.0, 1.0)


@formula
def heed(sharpness: Value, warm: Value) -> Value:
    """Noise has no say. A cold start must listen: unaligned, a fine texture looks like noise."""
    return where(warm, structure(sharpness), 1.0)


@formula
def curvature_share(residual_is_free: Value) -> Value:
    """Noise adds to the curvature, so a plain step falls short. Below 0.5 steps would diverge."""
    return where(residual_is_free, 0.68, 0.85)


@formula
def depth_scale(mean_square_parallax: Value, task: Task) -> Value:
    """Pixels for 1/m of inverse depth. The floor keeps depth smooth while there is no parallax."""
    return at_least(sqrt(mean_square_parallax), task.depth_m / 9)


@formula
def orientation(x: Value, y: Value, flow_x: Value, flow_y: Value, beta: Value) -> tuple[Value, ...]:
    """One of the paper's terms, the sine between the flow and (x, y), as curvature and gradient."""
    weight = 2 * beta / ((x * x + y * y + 1e-8) * (1 + flow_x * flow_x + flow_y * flow_y))
    aside = weight * (x * flow_y - y * flow_x)
    return weight * y * y, -weight * x * y, weight * x * x, aside * y, -aside * x


@formula
def evenness(step: Value) -> Value:
    """A step's weight in the local slope, which a jump in depth must not tilt."""
    return 1 / (step * step + 0.45**2)


@formula
def depth_link(step: Value, residual_x: Value, residual_y: Value) -> Value:
    """Total variation; stiff on a mover, or depth would take on its residual (given in px/s)."""
    moving = within((residual_x**2 + residual_y**2) / LEAST_PX_S**2, 0.0, 1.0)
    return 0.08 * (1 + 8 * moving) / sqrt(step * step + 0.08**2)


@formula
def residual_link(step_x: Value, step_y: Value, rigid: Value) -> Value:
    """Total variation. A mover's outline is a true jump, so there the cost levels off."""
    size2 = step_x * step_x + step_y * step_y
    mover = 0.07 / (sqrt(size2 + 0.08**2) * (1 + sqrt(size2) / 5))
    return where(rigid, mover, 0.22 / sqrt(size2 + 0.15**2))


@formula
def residual_anchor(x: Value, y: Value, rigid: Value) -> Value:
    """Pulls a residual to zero, and lets go once it is large."""
    size2 = x * x + y * y
    root = sqrt(size2 + 0.024**2)
    return where(rigid, 0.011 / (root * sqrt(root) * (1 + size2 / 3**2)), 1e-4)


@formula
def depth_anchor(remembered_weight: Value, scale: Value) -> Value:
    return remembered_weight / scale**2 + 1e-5


@formula
def kept_weight(weight: Value, strength: Value, elapsed_s: Value) -> Value:
    """How much of what was learnt of depth is kept. Old depth smears across occlusions."""
    return (
        0.75 * weight / (1 + (elapsed_s / 0.048) ** 3) * (1 - 0.5 * within(strength, 0.0, 1.0) ** 2)
    )


@formula
def shift_anchor(mean_parallax: Value) -> Value:
    """Against a shift of all inverse depths at once, remembered ones too. A gyro's bias mimics
    such a shift, so however sure each node is, their common level must stay loose."""
    return 100 / (1 + mean_parallax**2)


@formula
def twist_costs(task: Task, correction: Value, remembered: Value) -> tuple[Value, Value]:
    """Curvature and pull on the correction, which is all of a velocity that nobody measured."""
    measured = task.has_angular * _PART[0] + task.has_linear * _PART[1] + _PART[2]
    weight = measured * 3 / _TWIST_ERRORS**2
    to_zero = weight * (1 + task.warm * (_TOWARDS_ZERO - 1)) + 0.3 * (1 - measured)
    to_last = weight * task.warm * _TOWARDS_LAST
    return to_zero + to_last, to_last * (remembered - correction) - to_zero * correction


@formula
def belief(sharpness: Value, task: Task) -> Value:
    """1, or down to 0 if the events show nothing and the twist is no more than its own error."""
    angular = task.has_angular * task.mean_angular / _TWIST_ERRORS[:3]
    linear = task.has_linear * task.mean_linear / _TWIST_ERRORS[3:6]
    return at_least(
        structure(sharpness), within(sqrt((angular**2 + linear**2).sum()) - 2, 0.0, 1.0)
    )


@formula
def confidence(spread: Value, support: Value, strength: Value) -> Value:
    """Low where parallax varies, far from events, and on movers: that is where the errors are."""
    doubt = 0.5 * spread + 0.5 / sqrt(support + 1e-4) + within(strength, 0.0, 1.0)
    return 1 / (1 + doubt**2)


@formula
def depth_known(weight: Value, inverse_depth: Value) -> Value:
    """Above 1 if recent windows have told enough of the logarithm of depth to report one."""
    return weight * inverse_depth**2 / 2
