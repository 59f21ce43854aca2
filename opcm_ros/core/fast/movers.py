"""Things that move by themselves: where the residual flow is large, and where it may grow."""

from __future__ import annotations

from opcm_ros.core.pointwise import Value, at_least, formula, sqrt, within

LEAST_PX_S, _LEAST_SHARE = 14.0, 0.12
"""A mover's residual exceeds this speed plus this share of the rigid flow."""
SUSPECT_NODES = 1.0
"""Radius over which evidence is pooled to look for one."""
STAYS_SUSPECT = 0.3
"""Share of its four source nodes that must have been suspect, for a carried node to be."""
_OUTLINE = 0.35
"""Share of its residual at which a mover ends. The grid turns its outline into a ramp."""


@formula
def strength(residual_x: Value, residual_y: Value, flow_x: Value, flow_y: Value) -> Value:
    """The residual's speed over the least that counts as a mover's. All are in px/s."""
    rigid = sqrt((flow_x - residual_x) ** 2 + (flow_y - residual_y) ** 2)
    return sqrt(residual_x**2 + residual_y**2) / (LEAST_PX_S + _LEAST_SHARE * rigid)


@formula
def is_suspect(xx: Value, xy: Value, yy: Value, x: Value, y: Value, strength: Value) -> Value:
    """Whether to set the residual free around a node; everywhere else it is held at zero.

    A residual that is merely small everywhere takes over parallax, and spoils the depth. So it
    is freed only where it is large already, or would raise the contrast, going by the curvature
    (xx, xy, yy) and the part of the gradient (x, y) that the last step could not follow.
    """
    a, b = xx + 0.35, yy + 0.35  # A node with little texture promises little.
    gain = (b * x * x - 2 * xy * x * y + a * y * y) / (a * b - xy * xy)
    return (gain > 0.033) | (strength > 0.85)


@formula
def moving(strength: Value, strongest_nearby: Value) -> Value:
    """Above 1 inside a mover's outline."""
    return strength / at_least(_OUTLINE * strongest_nearby, 1.0)


@formula
def crisp(residual_x: Value, residual_y: Value, fastest_nearby: Value) -> Value:
    """A gain on the residual that steepens the ramp at a mover's outline."""
    share = sqrt(residual_x**2 + residual_y**2) / (fastest_nearby + 1e-3) + 1e-6
    # A maximum over noisy nodes is a little more than the mover's speed.
    return 0.92 * within(3.2 * (share - _OUTLINE) + 0.5, 0.0, 1.0) / share
