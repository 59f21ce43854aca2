"""A ray-cast room of textured boxes, and an ideal event sensor looking at it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from jaxtyping import Float, Float32, Int32
from numba import njit

_TEXTURE_PX = 512
_WALL_TEXELS_PER_M, _BOX_TEXELS_PER_M = 70.0, 160.0
_ROOM_M = ((-5.0, -4.5, -1.6), (6.5, 4.5, 2.0))


@dataclass(frozen=True, eq=False)
class Room:
    """Axis-aligned boxes in metres (x ahead, z up). The first is the room, seen from inside."""

    boxes: Float[np.ndarray, "boxes 2 3"]
    """Lowest and highest corner at time zero."""
    velocities: Float[np.ndarray, "boxes 3"]
    """Metres per second; zero for furniture."""
    texture: Float32[np.ndarray, "texels texels"]
    """Log brightness. It repeats, and each face of each box starts elsewhere on it."""
    fineness: float = 1.0
    """How many times smaller than usual the texture is laid on."""

    @staticmethod
    def furnish(
        rng: np.random.Generator, mover: tuple[np.ndarray, np.ndarray] | None, fineness: float
    ) -> Room:
        """A random room. `mover` is the centre and velocity of a box that moves by itself."""
        boxes = [np.array(_ROOM_M)]
        for bearing in np.linspace(-1.0, 1.0, 7) + rng.uniform(-0.1, 0.1, 7):
            centre = rng.uniform(3.2, 5.2) * np.array([np.cos(bearing), np.sin(bearing)])
            half = rng.uniform(0.25, 0.5, 2)
            boxes.append(
                np.array([[*(centre - half), -1.6], [*(centre + half), rng.uniform(-1, 1)]])
            )
        velocities = np.zeros((len(boxes) + (mover is not None), 3))
        if mover is not None:
            half = rng.uniform(0.3, 0.4, 3)
            boxes.append(np.array([mover[0] - half, mover[0] + half]))
            velocities[-1] = mover[1]
        return Room(np.array(boxes), velocities, _paint(rng), fineness)

    def look(
        self,
        rays: Float[np.ndarray, "height width 2"],
        rotation: Float[np.ndarray, "3 3"],
        position: Float[np.ndarray, " 3"],
        t_s: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Log brightness, depth in metres and box number along each ray of a camera in the room."""
        boxes = self.boxes + t_s * self.velocities[:, None] - position
        return _cast(rays, np.ascontiguousarray(rotation), boxes, self.texture, self.fineness)


def _paint(rng: np.random.Generator) -> Float32[np.ndarray, "texels texels"]:
    """Overlapping discs and cards of many sizes, with bare patches between them."""
    size = _TEXTURE_PX
    sheet = np.full((3 * size, 3 * size), 128, np.uint8)
    for radius in np.sort(4 + rng.exponential(11.0, 260))[::-1]:
        centre, grey = rng.integers(0, size, 2), int(rng.integers(20, 236))
        card = cv2.boxPoints(((0, 0), tuple(radius * rng.uniform(1, 3, 2)), rng.uniform(0, 180)))
        is_disc = rng.random() < 0.5
        for tile in np.ndindex(3, 3):
            at = centre + size * np.array(tile)
            if is_disc:
                cv2.circle(sheet, tuple(map(int, at)), int(radius), (grey,), -1, cv2.LINE_AA)
            else:
                cv2.fillConvexPoly(sheet, (card + at).astype(np.int32), (grey,), cv2.LINE_AA)
    soft = cv2.GaussianBlur(sheet.astype(np.float32), (0, 0), 1.0)
    return np.ascontiguousarray(soft[size : 2 * size, size : 2 * size] / np.float32(160))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _cast(
    rays: Float[np.ndarray, "height width 2"],
    rotation: Float[np.ndarray, "3 3"],
    boxes: Float[np.ndarray, "boxes 2 3"],
    texture: Float32[np.ndarray, "texels texels"],
    fineness: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    height, width = rays.shape[:2]
    brightness = np.empty((height, width), np.float32)
    depth = np.empty((height, width), np.float32)
    hit = np.zeros((height, width), np.int32)
    way, per_m = np.empty((3, width), np.float32), np.empty((3, width), np.float32)
    for row in range(height):
        for axis in range(3):
            a, b, c = rotation[axis]
            for i in range(width):
                way[axis, i] = a * rays[row, i, 0] + b * rays[row, i, 1] + c + 1e-9
                per_m[axis, i] = 1 / way[axis, i]
        for number in range(len(boxes)):
            _intersect(per_m, boxes[number].astype(np.float32), number, depth[row], hit[row])
        for i in range(width):
            z, number = depth[row, i], hit[row, i]
            x = z * way[0, i] - boxes[number, 0, 0]
            y = z * way[1, i] - boxes[number, 0, 1]
            up = z * way[2, i] - boxes[number, 0, 2]
            # A slanted projection, so that no face shows the texture edge-on.
            detail = fineness * (_BOX_TEXELS_PER_M if number else _WALL_TEXELS_PER_M)
            u = (y + 0.7 * x + 1.7 * number + 8) * detail
            v = (up - 0.7 * x + 2.9 * number + 16) * detail
            brightness[row, i] = _sample(texture, u, v)
    return brightness, depth, hit


@njit(cache=True, nogil=True, fastmath=True)
def _intersect(
    per_m: Float32[np.ndarray, "3 width"],
    box: Float32[np.ndarray, "2 3"],
    number: int,
    depth: Float32[np.ndarray, " width"],
    hit: Int32[np.ndarray, " width"],
) -> None:
    """The slab test for one row of rays; box 0 is met on the way out, others on the way in."""
    (x0, y0, z0), (x1, y1, z1) = box[0], box[1]
    for i in range(len(depth)):
        x, y, z = per_m[0, i], per_m[1, i], per_m[2, i]
        enter = max(min(x0 * x, x1 * x), min(y0 * y, y1 * y), min(z0 * z, z1 * z))
        leave = min(max(x0 * x, x1 * x), max(y0 * y, y1 * y), max(z0 * z, z1 * z))
        nearer = (enter > 0) & (enter < leave) & (enter < depth[i])
        depth[i] = leave if number == 0 else enter if nearer else depth[i]
        hit[i] = number if nearer else hit[i]


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _sample(texture: Float32[np.ndarray, "texels texels"], u: float, v: float) -> float:
    wrap = _TEXTURE_PX - 1
    i, j = int(u), int(v)
    a, b = u - i, v - j
    top = (1 - a) * texture[j & wrap, i & wrap] + a * texture[j & wrap, (i + 1) & wrap]
    low = (1 - a) * texture[(j + 1) & wrap, i & wrap] + a * texture[(j + 1) & wrap, (i + 1) & wrap]
    return (1 - b) * top + b * low


@njit(cache=True, nogil=True)
def fire(
    before: Float32[np.ndarray, "height width"],
    after: Float32[np.ndarray, "height width"],
    level: Float32[np.ndarray, "height width"],
    threshold: Float32[np.ndarray, "height width"],
) -> Float32[np.ndarray, "n 4"]:
    """The events between two frames, as rows of time (0 to 1), x, y and sign, in pixel order.

    A pixel fires whenever its log brightness is a threshold away from `level`, which is updated.
    """
    events = np.empty(
        (int((np.abs(after - level) / threshold).astype(np.int32).sum()), 4), np.float32
    )
    count = 0
    for y in range(level.shape[0]):
        for x in range(level.shape[1]):
            sign = np.float32(1 if after[y, x] > level[y, x] else -1)
            for _ in range(int(abs(after[y, x] - level[y, x]) / threshold[y, x])):
                level[y, x] += sign * threshold[y, x]
                change = sign * max(abs(after[y, x] - before[y, x]), 1e-6)
                when = min(max((level[y, x] - before[y, x]) / change, 0.0), 1.0)
                events[count, 0], events[count, 1], events[count, 2] = when, x, y
                events[count, 3] = sign
                count += 1
    return events
