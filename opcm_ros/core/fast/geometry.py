"""How one point moves between a camera in the span and the canvas.

A `lens` is the canvas's focal length, bend, cx and cy. A `pose` is a row of `Warp.poses`. A
point's `values` are its inverse depth and the two parts of its residual flow.
"""

from __future__ import annotations

from opcm_ros.core.pointwise import Value, at_least, cos, formula, sin, sqrt

NEAREST_Z = 0.05
"""Keeps a ray that has turned behind the camera from dividing by zero."""


@formula
def project(lens: Value, x: Value, y: Value) -> tuple[Value, Value]:
    """From normalised (x/z, y/z) to canvas pixels."""
    gain = 2 * lens[0] / (1 + (1 + 4 * lens[1] * (x * x + y * y)) ** 0.5)
    return gain * x + lens[2], gain * y + lens[3]


@formula
def unproject(lens: Value, u: Value, v: Value) -> tuple[Value, Value]:
    """From canvas pixels to normalised (x/z, y/z). Far outside, the lens stops bending."""
    a, b = (u - lens[2]) / lens[0], (v - lens[3]) / lens[0]
    spare = 0.9 - lens[1] * (a * a + b * b)
    shrink = 0.1 + spare * (spare > 0)
    return a / shrink, b / shrink


@formula
def to_canvas(lens: Value, pose: Value, x: Value, y: Value, values: Value) -> tuple[Value, Value]:
    """The canvas pixel, at mid-span, of the point on ray (x, y) of the camera at `pose`."""
    z = at_least(pose[6] * x + pose[7] * y + pose[8], NEAREST_Z)
    a, b = (pose[0] * x + pose[1] * y + pose[2]) / z, (pose[3] * x + pose[4] * y + pose[5]) / z
    u, v = project(
        lens, a + values[0] * (pose[9] - a * pose[11]), b + values[0] * (pose[10] - b * pose[11])
    )
    return u - values[1] * pose[12], v - values[2] * pose[12]


@formula
def from_canvas(
    lens: Value, pose: Value, u: Value, v: Value, values: Value
) -> tuple[Value, Value, Value]:
    """The ray (x, y) of a canvas point in the camera at `pose`, and its z over its mid-span z."""
    x, y = unproject(lens, u + values[1] * pose[12], v + values[2] * pose[12])
    a, b, c = x - values[0] * pose[9], y - values[0] * pose[10], 1 - values[0] * pose[11]
    z = at_least(pose[2] * a + pose[5] * b + pose[8] * c, NEAREST_Z)
    across, down = pose[0] * a + pose[3] * b + pose[6] * c, pose[1] * a + pose[4] * b + pose[7] * c
    return across / z, down / z, z


@formula
def margin(lens: Value, seen: Value, pose: Value, u: Value, v: Value, values: Value) -> Value:
    """How many pixels inside the view of the camera at `pose` a canvas point lies."""
    x, y, _ = from_canvas(lens, pose, u, v, values)
    col, row = project(lens, x, y)
    across = at_least(seen[0, 0] - col, col - seen[1, 0])
    return -at_least(across, at_least(seen[0, 1] - row, row - seen[1, 1]))


@formula
def rotation(x: Value, y: Value, z: Value) -> tuple[Value, ...]:
    """A rotation vector's matrix, row after row, by way of its quaternion."""
    half = 0.5 * sqrt(x * x + y * y + z * z + 1e-20)
    w, gain = cos(half), 0.5 * sin(half) / half
    i, j, k = gain * x, gain * y, gain * z
    return (
        1 - 2 * (j * j + k * k), 2 * (i * j - k * w), 2 * (i * k + j * w),
        2 * (i * j + k * w), 1 - 2 * (i * i + k * k), 2 * (j * k - i * w),
        2 * (i * k - j * w), 2 * (j * k + i * w), 1 - 2 * (i * i + j * j),
    )  # fmt: skip


@formula
def carried_depth(inverse_depth: Value, x: Value, y: Value, twist: Value, seconds: Value) -> Value:
    """The inverse depth of the point on ray (x, y), after the camera has moved on."""
    approach = seconds * (inverse_depth * twist[5] + twist[0] * y - twist[1] * x)
    return at_least(inverse_depth, 0.0) / at_least(1 - approach, 0.5)


@formula
def cubic_part(between: Value, bend: Value) -> Value:
    """What a cubic look-up adds to a linear one, given the second difference. A linear one at
    every window would wear the edges of depth down."""
    return -0.5 * between * (1 - between) * bend
