"""A simulated flight with known flow, depth and movers: the demo, the benchmark and the tests."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Float32
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.core.readings import Acceleration, Range
from opcm_ros.core.types import Events, Twist
from opcm_ros.simulation.scene import Room, fire

_OPTICAL_TO_BODY = {
    "forward": np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
    "down": np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
}
_MS = 1_000_000
_BATCH_MS, _ODOMETRY_MS = 10, 20
_THRESHOLD = 0.3
_HOT_PIXELS, _HOT_HZ = 8, 300.0
_GYRO_BIAS, _GYRO_NOISE, _GYRO_LATE_S = 0.015, 0.005, 0.002
_ODOMETRY_NOISE = 0.02
_ACCELEROMETER_MS, _FORCE_BIAS, _FORCE_NOISE = 5, 0.08, 0.3
_RANGE_MS, _RANGE_NOISE = 50, 0.015
_GRAVITY = np.array([0, 0, 9.80665])
_DAVIS346 = (346, 260)

SHOWPIECE: dict[str, Any] = {"seed": 31, "speed": 1.3, "mover": True}
"""The flight of the demo and of the README's picture: it flies ahead, and a box crosses."""


@dataclass(frozen=True, eq=False)
class Truth:
    """The right answer for one window, defined as in `FlowResult`."""

    flow: Float32[np.ndarray, "height width 2"]
    depth: Float32[np.ndarray, "height width"]
    moving: Bool[np.ndarray, "height width"]


class SyntheticFlight:
    """A camera swaying through a furnished room. Iterate for events and twists.

    The sensor has uneven thresholds, noise and hot pixels. The gyro is biased and stamped late,
    and the odometry is noisy.

    Args:
        seed: Chooses the room, the path and the noise.
        duration_s: Length of the flight.
        speed: 1 is about 0.5 m/s and 0.15 rad/s; 0 holds still.
        mover: Whether a box crosses the view by itself.
        mount: `forward`, or `down` at the floor, 1.6 m below.
        size: Width and height of the sensor. A wider one has the same field of view, and sees
            a finer texture, so that its edges are as sharp.
        noise_hz: Background events of each pixel.
    """

    def __init__(
        self,
        seed: int = 0,
        duration_s: float = 2.0,
        speed: float = 1.0,
        mover: bool = False,
        mount: str = "forward",
        size: tuple[int, int] = _DAVIS346,
        noise_hz: float = 0.1,
    ) -> None:
        if mount not in _OPTICAL_TO_BODY:
            raise InputError(f"the synthetic flight's mount is forward or down, not {mount!r}")
        self._zoom = size[0] / _DAVIS346[0]
        focal, centre = 240.0 * self._zoom, (size[0] / 2 - 1.5, size[1] / 2 + 0.5)
        self.camera = Camera(*size, focal, focal, *centre, "radtan", (-0.15, 0.03, 0, 0))
        self.t_first_ns = 1_700_000_000 * 1000 * _MS
        self.t_last_ns = self.t_first_ns + round(duration_s * 1000 / _BATCH_MS) * _BATCH_MS * _MS
        self._has_range, self._noise_hz = mount == "down", noise_hz
        self._seed, self._speed, self._mount = seed, speed, _OPTICAL_TO_BODY[mount]
        rng = np.random.default_rng(seed)
        # Position, then rotation vector, each the sum of two sine waves.
        self._rates = rng.uniform((0.9, 2.0), (1.5, 3.2), (6, 2))
        self._phases = rng.uniform(0, 2 * np.pi, (6, 2))
        self._sizes = np.outer((0.4, 0.5, 0.25, 0.12, 0.1, 0.15), (1.0, 0.4)) / self._rates
        box = self._plan_mover(rng, duration_s) if mover else None
        self._room = Room.furnish(rng, box, self._zoom)

    def __iter__(self) -> Iterator[Events | Twist]:
        return iter(self._recording)

    def with_readings(self) -> Iterator[Events | Twist | Acceleration | Range]:
        """The same items, with a biased accelerometer and, when looking down, a rangefinder."""

        def time_ns(item: Events | Twist | Acceleration | Range) -> int:
            return int(np.max(item.t_ns, initial=0))

        return heapq.merge(self, self._readings(), key=time_ns)

    def twist(
        self, t_ns: int, t_end_ns: int | None = None
    ) -> tuple[Float[np.ndarray, " 3"], Float[np.ndarray, " 3"]]:
        """The true linear and angular velocity in the optical frame: at `t_ns`, or the mean from
        there to `t_end_ns`."""
        length_ns = 0 if t_end_ns is None else t_end_ns - t_ns
        times_s = (t_ns - self.t_first_ns + length_ns * (np.arange(8) + 0.5) / 8) * 1e-9
        linear, angular = np.mean([self._twist(t_s) for t_s in np.unique(times_s)], axis=0)
        return linear, angular

    def truth(self, t_start_ns: int, t_end_ns: int) -> Truth:
        """Follow the point at each pixel from the window's start to its end."""
        start_s, end_s = (t_start_ns - self.t_first_ns) * 1e-9, (t_end_ns - self.t_first_ns) * 1e-9
        (turn0, place0), (turn1, place1) = self._pose(start_s), self._pose(end_s)
        _, depth, box = self._room.look(self.camera.rays, turn0, place0, start_s)
        points = np.dstack([self.camera.rays * depth[..., None], depth]) @ turn0.T + place0
        velocity = self._room.velocities[box]
        x, y, z = np.moveaxis((points + (end_s - start_s) * velocity - place1) @ turn1, -1, 0)
        flow = (np.dstack(self.camera.project(x / z, y / z)) - self.camera.pixels) / (
            end_s - start_s
        )
        return Truth(flow.astype(np.float32), depth, velocity.any(axis=-1))

    def _plan_mover(
        self, rng: np.random.Generator, duration_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A box that passes the middle of the view halfway through the flight."""
        turn, place = self._pose(duration_s / 2)
        heading = rng.uniform(0, 2 * np.pi)
        ahead_m = 2.3 if abs(turn[2, 2]) < 0.7 else 1.3
        velocity = turn @ (np.cos(heading), np.sin(heading), 0) * 0.3 * ahead_m
        return place + ahead_m * turn[:, 2] - velocity * duration_s / 2, velocity

    def _pose(self, t_s: float) -> tuple[Float[np.ndarray, "3 3"], Float[np.ndarray, " 3"]]:
        """The optical frame in the room."""
        path = (self._sizes * np.sin(self._rates * self._speed * t_s + self._phases)).sum(axis=1)
        return Rotation.from_rotvec(path[3:]).as_matrix() @ self._mount, path[:3]

    def _twist(self, t_s: float, step_s: float = 1e-4) -> tuple[np.ndarray, np.ndarray]:
        (turn0, place0), (turn1, place1) = self._pose(t_s), self._pose(t_s + step_s)
        turn = Rotation.from_matrix(turn0.T @ turn1).as_rotvec()
        return turn0.T @ (place1 - place0) / step_s, turn / step_s

    def _readings(self) -> Iterator[Acceleration | Range]:
        rng = np.random.default_rng([self._seed, 2])
        bias, rates = rng.normal(0, _FORCE_BIAS, 3), self._rates[:3] * self._speed
        for t_ns in range(self.t_first_ns, self.t_last_ns, _ACCELEROMETER_MS * _MS):
            t_s = (t_ns - self.t_first_ns) * 1e-9
            felt_s = t_s - _GYRO_LATE_S
            sway = -self._sizes[:3] * rates**2 * np.sin(rates * felt_s + self._phases[:3])
            force = (sway.sum(axis=1) + _GRAVITY) @ self._pose(felt_s)[0]
            yield Acceleration(t_ns, force + rng.normal(bias, _FORCE_NOISE))
            if self._has_range and (t_ns - self.t_first_ns) % (_RANGE_MS * _MS) == 0:
                depth = self._room.look(np.zeros((1, 1, 2)), *self._pose(t_s), t_s)[1]
                yield Range(t_ns, rng.normal(depth.item(), _RANGE_NOISE))

    @cached_property
    def _recording(self) -> list[Events | Twist]:
        """Rendered once, so that a replay can keep its pace."""
        rng = np.random.default_rng([self._seed, 1])
        bias = rng.normal(0, _GYRO_BIAS, 3)
        items: list[Events | Twist] = []
        for number, batch in enumerate(self._render(rng)):
            for ms in range(number * _BATCH_MS, (number + 1) * _BATCH_MS):
                t_ns = self.t_first_ns + ms * _MS
                gyro = self._twist(ms / 1000 - _GYRO_LATE_S)[1] + rng.normal(bias, _GYRO_NOISE)
                items.append(Twist(t_ns, angular=gyro, source="imu"))
                if ms % _ODOMETRY_MS == 0:
                    items.append(
                        Twist(t_ns, rng.normal(self._twist(ms / 1000)[0], _ODOMETRY_NOISE))
                    )
            items.append(batch)
        return items

    def _render(self, rng: np.random.Generator) -> Iterator[Events]:
        size = (self.camera.width, self.camera.height)
        # So many a batch that each moves under a pixel.
        frames = max(1, int(np.ceil(1.5 * self._speed * self._zoom)))
        threshold = rng.normal(_THRESHOLD, 0.1 * _THRESHOLD, size[::-1]).astype(np.float32)
        hot = rng.integers(0, size, (_HOT_PIXELS, 2))
        before = self._room.look(self.camera.rays, *self._pose(0.0), 0.0)[0]
        level = before + threshold * rng.uniform(-0.9, 0.9, before.shape).astype(np.float32)
        for t_ns in range(self.t_first_ns, self.t_last_ns, _BATCH_MS * _MS):
            parts = [_noise(rng, size, hot, self._noise_hz)]
            for frame in range(frames):
                t_s = (t_ns - self.t_first_ns) * 1e-9 + (frame + 1) / frames * _BATCH_MS / 1000
                after = self._room.look(self.camera.rays, *self._pose(t_s), t_s)[0]
                parts.append(fire(before, after, level, threshold))
                parts[-1][:, 0] = (frame + parts[-1][:, 0]) / frames
                before = after
            rows = np.concatenate(parts)
            when, x, y, sign = rows[np.argsort(rows[:, 0], kind="stable")].T
            microseconds = (when * (_BATCH_MS * 1000 - 1)).astype(np.int64)
            yield Events(t_ns + 1000 * microseconds, x, y, sign)


def _noise(
    rng: np.random.Generator, size: tuple[int, int], hot: np.ndarray, noise_hz: float
) -> Float32[np.ndarray, "n 4"]:
    """One batch's background events and hot pixels, as rows like those of `fire`."""
    batch_s = _BATCH_MS / 1000
    lone = rng.integers(0, size, (rng.poisson(noise_hz * size[0] * size[1] * batch_s), 2))
    pixels = np.vstack([lone, np.repeat(hot, rng.poisson(_HOT_HZ * batch_s, len(hot)), axis=0)])
    signs = np.where(np.arange(len(pixels)) < len(lone), rng.choice((-1, 1), len(pixels)), 1)
    return np.column_stack([rng.random(len(pixels)), pixels, signs]).astype(np.float32)
