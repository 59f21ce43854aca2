"""Windows in, flow out: the one face that the core shows to the layers above."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.devices import NoGpuError, jax_cpu, working_gpu
from opcm_ros.core.errors import InputError
from opcm_ros.core.maps import Solution, WindowMaps
from opcm_ros.core.motion import Scale
from opcm_ros.core.progress import compiling
from opcm_ros.core.result import FlowResult
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window
from opcm_ros.core.view import View

_FUNCTIONS = 47
"""About how many Numba compiles for a first start."""


class Solver(Protocol):
    def warm_up(self, blank: Window) -> None: ...
    def solve(self, window: Window) -> Solution: ...
    def reset(self) -> None: ...


class Estimator:
    """Solves each window from the one before. Everything is compiled when it is made.

    Attributes:
        device: What it runs on, in words.
        notes: What a user should hear of the start-up.
    """

    def __init__(self, config: Config, camera: Camera) -> None:
        self._config, self._view = config, View(camera, config.rectify)
        self._watch = Stopwatch()
        self.notes: tuple[str, ...] = ()
        if config.backend in ("auto", "gpu"):
            try:
                self._start_on_gpu()
                return
            except NoGpuError as error:
                if config.backend == "gpu":
                    raise InputError(
                        f"backend gpu cannot be used: {error}. Install JAX with CUDA "
                        "(the package's gpu extra), or set backend to auto or cpu"
                    ) from error
                self.notes = (f"{error}: solving on the CPU",)
        tuned = config.solver == "fast" and config.backend != "jax"
        self._start(None if tuned else jax_cpu())
        self.device = "cpu" if tuned else "cpu (plain JAX)"

    def estimate(self, window: Window) -> FlowResult:
        self._watch.restart()
        solution = self._solver.solve(window)
        self._watch.lap("finish")
        notes = solution.notes
        if self._config.prior != "none" and window.linear is None and window.angular is None:
            notes += ("no_velocity: running on events alone",)
        return FlowResult(
            window.t_start_ns,
            window.t_end_ns,
            window.t_end_ns,
            solution.flow,
            solution.prior,
            notes,
            sum(self._watch.stage_ms.values()),
            self._watch.stage_ms,
            WindowMaps(self._view, window, solution),
            Scale.of(solution.motion),
        )

    def reset(self) -> None:
        """Forget the past: the next window starts cold."""
        self._solver.reset()

    def _start_on_gpu(self) -> None:
        gpu = working_gpu()
        try:
            self._start(gpu)
        except RuntimeError as error:
            raise NoGpuError(f"{gpu.device_kind} cannot run the solver: {error}") from error
        self.device = f"gpu ({gpu.device_kind})"

    def _start(self, device: Any) -> None:
        """Each solver's imports take seconds, so only the chosen one's are paid for."""
        with compiling(_FUNCTIONS):
            self._solver: Solver
            if self._config.solver == "reference":
                from opcm_ros.core.reference.solver import ReferenceSolver

                self._solver = ReferenceSolver(self._config, self._view, device)
            else:
                from opcm_ros.core.fast.solver import FastSolver

                self._solver = FastSolver(self._config, self._view, device, self._watch)
            pixels, phase = np.empty(0, np.uint16), np.empty(0, np.float32)
            self._solver.warm_up(Window(0, 0, 10**7, pixels, pixels, phase, np.empty(0, bool)))
