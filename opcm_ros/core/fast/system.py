"""The linear system of one Gauss-Newton step."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float

from opcm_ros.core.fast.canvas import Field
from opcm_ros.core.pointwise import Value, formula

GLOBALS = 8
"""The correction's seven numbers, and a shift of all inverse depths."""
Change = Float[Field, " unknowns"]
"""Of the three node fields, one after another, and then of the global unknowns."""


class System(NamedTuple):
    """A quadratic in three unknowns a node and the global ones.

    A change (d, r, c) of them moves each node by  d * along + r + sum(c * moves)  pixels.
    """

    curvature: Float[Field, "3 rows cols"]
    """Of the cost of that movement: xx, xy, yy."""
    along: Float[Field, "2 rows cols"]
    moves: Float[Field, "8 2 rows cols"]
    anchors: Float[Field, "3 rows cols"]
    """Curvature of each node unknown's own cost."""
    global_anchors: Float[Field, " 8"]
    links: Float[Field, "2 3 rows cols"]
    """Curvature of the cost of a step to the next column, and to the next row; 0 in the last."""
    pull: Float[Field, "3 rows cols"]
    """Minus the whole cost's gradient."""
    global_pull: Float[Field, " 8"]
    free: Float[Field, "2 rows cols"]
    """1 where inverse depth, and where the residual, may change at all."""


@formula
def node_inverse(curvature: Value, along: Value, own: Value, free: Value) -> tuple[Value, ...]:
    """A node's own 3x3 block, inverted, row after row; zero for an unknown that is not free.

    As the preconditioner it keeps those from ever changing. `own` is anchors plus links.
    """
    xx, e, yy = curvature[0], curvature[1], curvature[2]
    b, c = xx * along[0] + e * along[1], e * along[0] + yy * along[1]
    a, d, f = own[0] + along[0] * b + along[1] * c, own[1] + xx, own[2] + yy
    b, c = b * free[0] * free[1], c * free[0] * free[1]
    first, second, third = d * f - e * e, c * e - b * f, b * e - c * d
    gain = 1 / (a * first + b * second + c * third)
    rest, mixed = gain * free[1], gain * free[1] * (b * c - a * e)
    return (
        gain * free[0] * first, gain * second, gain * third,
        gain * second, rest * (a * f - c * c), mixed,
        gain * third, mixed, rest * (a * d - b * b),
    )  # fmt: skip
