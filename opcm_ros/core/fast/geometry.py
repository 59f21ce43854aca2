"""Formulas for one point: the canvas's lens, a turn, and a look-up between nodes.

A `lens` is the canvas's focal length, bend, cx and cy.
"""

from __future__ import annotations

from opcm_ros.core.pointwise import Value, formula, index, sqrt, within

MARGIN_PX = 20
"""Empty canvas around the sensor's view, so that a patch at its edge is whole."""
NEAREST_Z = 0.05
"""Keeps a ray that has turned behind the camera from dividing by zero."""


@formula
def project(lens: Value, x: Value, y: Value) -> tuple[Value, Value]:
    """From normalised (x/z, y/z) to canvas pixels."""
    gain = 2 * lens[0] / (1 + sqrt(1 + 4 * lens[1] * (x * x + y * y)))
    return gain * x + lens[2], gain * y + lens[3]


@formula
def coarse(px: Value, level: Value) -> Value:
    """From a coordinate on the canvas to one in slices of that `Task.level`. The margin stays."""
    return (px - MARGIN_PX) / level + MARGIN_PX


@formula
def cell_at(rows: Value, cols: Value, col: Value, row: Value) -> tuple[Value, Value, Value]:
    """The top left node of the cell at a place on the grid, and how far across and down it is."""
    left, top = index(col, cols - 2), index(row, rows - 2)
    return top * cols + left, within(col - left, 0.0, 1.0), within(row - top, 0.0, 1.0)


@formula
def sample(field: Value, rows: Value, cols: Value, col: Value, row: Value) -> Value:
    """Bilinear look-up in a flat field; beyond the grid, its edge."""
    at, across, down = cell_at(rows, cols, col, row)
    above = field[at] + across * (field[at + 1] - field[at])
    below = field[at + cols] + across * (field[at + cols + 1] - field[at + cols])
    return above + down * (below - above)


@formula
def combine(weights: Value, first: Value, fields: Value, n: Value) -> tuple[Value, Value]:
    """At node n, the sum of three vector fields, weighted from `weights[first]` on."""
    a, b, c = weights[first], weights[first + 1], weights[first + 2]
    return (
        a * fields[0, 0, n] + b * fields[1, 0, n] + c * fields[2, 0, n],
        a * fields[0, 1, n] + b * fields[1, 1, n] + c * fields[2, 1, n],
    )
