"""The lattice, with four points to a node: what is at each, and where that goes in a window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int32

from opcm_ros.core.camera import turn_rays
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import NEAREST_Z, project
from opcm_ros.core.kernels import kernel
from opcm_ros.core.native.machine import on_stack
from opcm_ros.core.view import View

f32, unsigned = np.float32, np.uint64
_GAINS = 2048
"""Entries in the table of a lens. Between them it is straight to a thousandth of a pixel."""
_FASTEST_BITS = f32(1e9).view(np.int32).item()
"""Of a flow in px/s that has not diverged."""


class Lattice(NamedTuple):
    """What stays the same for a camera."""

    pixels: Float32[np.ndarray, "2 rows cols"]
    rays: Float32[np.ndarray, "6 rows cols"]
    """Normalised x and y in the raw optical frame; their change with canvas x, and with y."""
    rotation: Float32[np.ndarray, "3 3"]
    """From the raw optical frame into the output's."""
    lens: Float32[np.ndarray, " 6"]
    gains: Float32[np.ndarray, " gains"]
    """The output's fx, fy, cx, cy, p1 and p2, and its `Camera.radial_gains`."""

    @staticmethod
    def fit(view: View, canvas: Canvas) -> Lattice:
        rows, cols = (2 * count for count in canvas.shape)
        cell = np.array([view.camera.width / cols, view.camera.height / rows])[:, None, None]
        pixels = (np.mgrid[:rows, :cols][::-1] + 0.5) * cell - 0.5
        x, y = np.moveaxis(
            turn_rays(view.camera.unproject(np.dstack(pixels)), view.rotation.T), -1, 0
        )
        lens, nudge = canvas.grid.lens.astype(float), 1e-6
        nudged = np.array([project(lens, x + nudge, y), project(lens, x, y + nudge)])
        jacobian = np.moveaxis((nudged - project(lens, x, y)) / nudge, (0, 1), (2, 3))
        inverse = np.moveaxis(np.linalg.inv(jacobian).reshape(rows, cols, 4), -1, 0)
        camera = view.camera
        numbers = camera.fx, camera.fy, camera.cx, camera.cy, *camera.tangential
        parts = pixels, [x, y, *inverse], view.rotation, numbers, camera.radial_gains(_GAINS)
        return Lattice._make(np.array(part, np.float32, order="C") for part in parts)

    def ends(
        self, values: Float32[np.ndarray, "4 rows cols"], pose: np.ndarray, seconds: float
    ) -> Float32[np.ndarray, "3 rows cols"]:
        """That much later, from that pose: each point's ray in the output's frame, and z over its
        first z. The `values` begin with its inverse depth and its residual."""
        ends = np.empty((3, *values.shape[1:]), f32)
        rays, flat = self.rays.reshape(6, -1), values.reshape(len(values), -1)
        _move(rays, flat, self.rotation, pose, seconds, ends.reshape(3, -1))
        return ends

    def flow(
        self, ends: Float32[np.ndarray, "3 rows cols"], seconds: float
    ) -> tuple[Float32[np.ndarray, "rows cols 2"], bool]:
        """In px/s, and whether all of it is finite."""
        flow = np.empty((*ends.shape[1:], 2), f32)
        _project(ends, self.lens, self.gains, self.pixels, seconds, flow)
        return flow, _largest(flow.view(np.int32).ravel()) < _FASTEST_BITS


@kernel
def spread(
    nodes: Float32[np.ndarray, "fields nodes"], lattice: Float32[np.ndarray, "fields rows cols"]
) -> None:
    """From the nodes to the lattice, bilinearly."""
    rows, cols, quarter = lattice.shape[1] // 2, lattice.shape[2] // 2, f32(0.25)
    for field in range(len(nodes)):
        for j in range(2 * rows):
            other = min(max(j // 2 + 2 * (j & 1) - 1, 0), rows - 1)
            near, far = nodes[field, j // 2 * cols :], nodes[field, other * cols :]
            line, left = lattice[field, j], near[0] + quarter * (far[0] - near[0])
            line[0] = left
            for i in range(1, cols):
                right = near[i] + quarter * (far[i] - near[i])
                step = quarter * (right - left)
                line[unsigned(2 * i - 1)], line[unsigned(2 * i)] = left + step, right - step
                left = right
            line[2 * cols - 1] = left


@kernel
def _move(
    rays: np.ndarray,
    values: np.ndarray,
    rotation: np.ndarray,
    pose: np.ndarray,
    window_s: float,
    ends: np.ndarray,
) -> None:
    turn = on_stack((3, 3), f32)
    for i in range(3):
        for j in range(3):
            row, back = rotation[i], pose[3 * j :]
            turn[i, j] = row[0] * back[0] + row[1] * back[1] + row[2] * back[2]
    tx, ty, tz, seconds = pose[9], pose[10], pose[11], f32(window_s)
    for n in range(rays.shape[1]):
        u, v, depth = values[1, n] * seconds, values[2, n] * seconds, values[0, n]
        c = f32(1) - depth * tz
        a = rays[0, n] - depth * tx + (rays[2, n] * u + rays[4, n] * v) * c
        b = rays[1, n] - depth * ty + (rays[3, n] * u + rays[5, n] * v) * c
        z = max(turn[2, 0] * a + turn[2, 1] * b + turn[2, 2] * c, f32(NEAREST_Z))
        ends[0, n] = (turn[0, 0] * a + turn[0, 1] * b + turn[0, 2] * c) / z
        ends[1, n] = (turn[1, 0] * a + turn[1, 1] * b + turn[1, 2] * c) / z
        ends[2, n] = z


@kernel
def _project(
    ends: np.ndarray,
    lens: np.ndarray,
    gains: np.ndarray,
    pixels: np.ndarray,
    seconds: float,
    flow: np.ndarray,
) -> None:
    """As `Camera.project`, less the pixels that the points started at."""
    fx, fy, cx, cy, p1, p2 = lens[0], lens[1], lens[2], lens[3], lens[4], lens[5]
    two, per_s = f32(2), f32(1 / seconds)
    for j in range(flow.shape[0]):
        for i in range(flow.shape[1]):
            x, y = ends[0, j, i], ends[1, j, i]
            r2 = x * x + y * y
            at = f32(_GAINS) * r2 / (f32(1) + r2)
            k = min(unsigned(np.int32(at)), unsigned(_GAINS - 2))
            gain = gains[k] + (at - f32(np.int32(k))) * (gains[k + unsigned(1)] - gains[k])
            across = gain * x + two * p1 * x * y + p2 * (r2 + two * x * x)
            down = gain * y + two * p2 * x * y + p1 * (r2 + two * y * y)
            flow[j, i, 0] = (fx * across + cx - pixels[0, j, i]) * per_s
            flow[j, i, 1] = (fy * down + cy - pixels[1, j, i]) * per_s


@kernel
def _largest(bits: Int32[np.ndarray, " n"]) -> int:
    """Of floats, without their sign. As integers they keep their order, and NaN comes last."""
    most = np.int32(0)
    for n in range(len(bits)):
        most = max(most, np.int32(bits[n] & 0x7FFFFFFF))
    return int(most)
