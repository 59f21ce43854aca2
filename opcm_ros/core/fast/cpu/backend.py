"""Run a window's steps as kernels, one after another."""

from __future__ import annotations

from opcm_ros.core.config import Config
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.cpu import linear
from opcm_ros.core.fast.cpu.evidence import EventPass
from opcm_ros.core.fast.cpu.motion import plan_warp
from opcm_ros.core.fast.cpu.priors import build_system
from opcm_ros.core.fast.cpu.readout import read_out
from opcm_ros.core.fast.cpu.steps import carry, take_step
from opcm_ros.core.fast.schedule import ITERATIONS, Schedule
from opcm_ros.core.fast.state import Readout, State, Task, Warp, blank_state
from opcm_ros.core.fast.system import System
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window


class CpuBackend:
    def __init__(self, canvas: Canvas, config: Config, watch: Stopwatch) -> None:
        self._grid, self._lap = canvas.grid, watch.lap
        self._events = EventPass(canvas, config.threads)
        self.blank = blank_state(canvas, config)

    def run(
        self, window: Window, task: Task, schedule: Schedule, state: State
    ) -> tuple[State, Readout]:
        self._events.load(window)
        state = State._make(carry(self._grid, task, state))
        self._lap("warm start")
        for gains in schedule:
            found = self._events.find(Warp._make(plan_warp(self._grid, task, state)), gains)
            self._lap("pass over the events")
            parts, scale = build_system(self._grid, task, state, found)
            system = System._make(parts)
            self._lap("priors")
            change = linear.solve(system, ITERATIONS)
            state = State._make(take_step(self._grid, task, state, found, system, scale, change))
            self._lap("solve and step")
        readout = Readout._make(read_out(self._grid, task, state))
        self._lap("read out")
        return state, readout
