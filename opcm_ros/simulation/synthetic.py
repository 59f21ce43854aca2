"""A simulated flight with known flow, depth and movers: the demo, the benchmark and the tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Float32
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Twist
from opcm_ros.simulation.scene import Room, fire

_OPTICAL_TO_BODY = {
    "forward": np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
    "down": np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
}
_MS = 1_000_000
_BATCH_MS, _ODOMETRY_MS = 10, 20
_THRESHOLD = 0.3
_NOISE_HZ = 0.1
_HOT_PIXELS, _HOT_HZ = 8, 300.0
_GYRO_BIAS, _GYRO_NOISE, _GYRO_LATE_S = 0.015, 0.005, 0.002
_ODOMETRY_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Truth:
    """The right answer for one window, defined as in `FlowResult`."""

    flow: Float32[np.ndarray, "height width 2"]
    depth: Float32[np.ndarray, "height width"]
    moving: Bool[np.ndarray, "height width"]


class SyntheticFlight:
    """A DAVIS346-sized camera swaying through a furnished room. Iterate for events and twists.

    The sensor has uneven thresholds, noise and hot pixels. The gyro is biased and stamped late,
    and the odometry is noisy.

    Args:
        seed: Chooses the room, the path and the noise.
        duration_s: Length of the flight.
        speed: 1 is about 0.5 m/s and 0.15 rad/s; 0 holds still.
        mover: Whether a box crosses the view by itself.
        mount: `forward` or `down`.
    """

    def __init__(
        self,
        seed: int = 0,
        duration_s: float = 2.0,
        speed: float = 1.0,
        mover: bool = False,
        mount: str = "forward",
    ) -> None:
        if mount not in _OPTICAL_TO_BODY:
            raise InputError(f"the synthetic flight's mount is forward or down, not {mount!r}")
        self.camera = Camera(346, 260, 240.0, 240.0, 171.5, 130.5, "radtan", (-0.15, 0.03, 0, 0))
        self.t_first_ns = 1_700_000_000 * 1000 * _MS
        self.t_last_ns = self.t_first_ns + round(duration_s * 1000 / _BATCH_MS) * _BATCH_MS * _MS
        self._seed, self._speed, self._mount = seed, speed, _OPTICAL_TO_BODY[mount]
        rng = np.random.default_rng(seed)
        # Position, then rotation vector, each the sum of two sine waves.
        self._rates = rng.uniform((0.9, 2.0), (1.5, 3.2), (6, 2))
        self._phases = rng.uniform(0, 2 * np.pi, (6, 2))
        self._sizes = np.outer((0.4, 0.5, 0.25, 0.12, 0.1, 0.15), (1.0, 0.4)) / self._rates
        self._room = Room.furnish(rng, self._plan_mover(rng, duration_s) if mover else None)

    def __iter__(self) -> Iterator[Events | Twist]:
        return iter(self._recording)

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
        frames = max(1, int(np.ceil(1.5 * self._speed)))  # a batch; each moves under a pixel
        threshold = rng.normal(_THRESHOLD, 0.1 * _THRESHOLD, size[::-1]).astype(np.float32)
        hot = rng.integers(0, size, (_HOT_PIXELS, 2))
        before = self._room.look(self.camera.rays, *self._pose(0.0), 0.0)[0]
        level = before + threshold * rng.uniform(-0.9, 0.9, before.shape).astype(np.float32)
        for t_ns in range(self.t_first_ns, self.t_last_ns, _BATCH_MS * _MS):
            parts = [_noise(rng, size, hot)]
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
    rng: np.random.Generator, size: tuple[int, int], hot: np.ndarray
) -> Float32[np.ndarray, "n 4"]:
    """One batch's background events and hot pixels, as rows like those of `fire`."""
    batch_s = _BATCH_MS / 1000
    lone = rng.integers(0, size, (rng.poisson(_NOISE_HZ * size[0] * size[1] * batch_s), 2))
    pixels = np.vstack([lone, np.repeat(hot, rng.poisson(_HOT_HZ * batch_s, len(hot)), axis=0)])
    signs = np.where(np.arange(len(pixels)) < len(lone), rng.choice((-1, 1), len(pixels)), 1)
    return np.column_stack([rng.random(len(pixels)), pixels, signs]).astype(np.float32)
