"""One program for cold and warm windows alike, with one array in and one array out."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, UInt32

from opcm_ros.core.config import Config
from opcm_ros.core.fast.canvas import Canvas, Grid
from opcm_ros.core.fast.portable import evidence, linear
from opcm_ros.core.fast.portable.motion import plan_warp
from opcm_ros.core.fast.portable.priors import build_system
from opcm_ros.core.fast.portable.readout import read_out
from opcm_ros.core.fast.portable.steps import carry, take_step
from opcm_ros.core.fast.pyramid import SCALES, pyramid
from opcm_ros.core.fast.schedule import ITERATIONS, MOST_STEPS, Schedule
from opcm_ros.core.fast.state import Readout, State, Task, blank_state
from opcm_ros.core.types import Window


class JaxBackend:
    """The state stays on `device` from window to window."""

    def __init__(self, canvas: Canvas, config: Config, device: Any) -> None:
        self._levels, self._device = pyramid(canvas), device
        self._width, self._capacity = canvas.event_rays.shape[1], config.max_events
        fixed = canvas.grid, canvas.event_rays.reshape(-1, 2).T
        *self._fixed, self.blank = jax.device_put((*fixed, blank_state(canvas, config)), device)
        self.program = jax.jit(self._solve)

    def arguments(self, window: Window, task: Task, schedule: Schedule, state: State) -> tuple:
        """What `program` takes for this window."""
        self._task_shapes = [np.shape(part) for part in task]
        padded = np.pad(schedule, ((0, MOST_STEPS - len(schedule)), (0, 0)))
        header = np.concatenate([np.ravel(part) for part in (padded, *task)], dtype=np.float32)
        events = evidence.pack_events(window, self._width, self._capacity)
        words = jax.device_put(np.concatenate([events, header.view(np.uint32)]), self._device)
        return *self._fixed, words, state

    def run(
        self, window: Window, task: Task, schedule: Schedule, state: State
    ) -> tuple[State, Readout]:
        state, packed = self.program(*self.arguments(window, task, schedule, state))
        return state, Readout._make(_cut(jax.device_get(packed).copy(), self._readout_shapes))

    def _solve(
        self, grid: Grid, rays: Float[Array, "2 pixels"], words: UInt32[Array, " n"], last: State
    ) -> tuple[State, Float[Array, " floats"]]:
        header = lax.bitcast_convert_type(words[self._capacity :], jnp.float32)
        schedule, *parts = _cut(header, [(MOST_STEPS, len(SCALES)), *self._task_shapes])
        task, events = Task._make(parts), evidence.unpack_events(words[: self._capacity], rays)

        def step(number: Array, state: State) -> State:
            warp = plan_warp(grid, task, state)
            found = evidence.find(grid, self._levels, events, warp, schedule[number])
            system, scale = build_system(grid, task, state, found)
            change = linear.solve(system, ITERATIONS)
            return take_step(grid, task, state, found, system, scale, change)

        state = lax.fori_loop(0, schedule.any(axis=1).sum(), step, carry(grid, task, last))
        readout = read_out(grid, task, state)
        self._readout_shapes = [part.shape for part in readout]
        return state, ravel_pytree(readout)[0]


def _cut(flat: Any, shapes: list[tuple[int, ...]]) -> list:
    """Consecutive parts of a flat array, NumPy's or JAX's, in the given shapes."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes]).tolist()
    return [flat[a:b].reshape(s) for a, b, s in zip([0, *ends], ends, shapes, strict=False)]
