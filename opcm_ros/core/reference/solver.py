"""The paper's pyramid: BFGS on grids from 1x1 up, each blended with the previous window's."""

from __future__ import annotations

import math
import warnings
from typing import Any

import jax
import jax.experimental
import numpy as np
from jaxtyping import Float

from opcm_ros.core.config import Config
from opcm_ros.core.maps import Solution
from opcm_ros.core.orientation import orientation_map
from opcm_ros.core.reference.objective import Problem, contrast, loss
from opcm_ros.core.types import Window
from opcm_ros.core.view import View

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt's notice that it is frozen
    import jaxopt

Grid = Float[np.ndarray, "side side 2"]
"""Displacement over the span, in pixels."""

_HANDOVER = 0.67
"""The previous window's weight on grids coarser than 8x8. On finer ones it is solved for."""
_float64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # moved in JAX 0.8
_loss_and_gradient = jax.jit(jax.value_and_grad(loss))
_contrast = jax.jit(contrast)


class ReferenceSolver:
    """Works in the output's pixels and, like the paper, in float64."""

    def __init__(self, config: Config, view: View, device: Any) -> None:
        self._config, self._view, self._device = config, view, device
        self._shape = view.camera.height, view.camera.width
        sides = [2**k for k in range(config.reference_grid.bit_length())]
        finest = config.reference_grid
        with _float64(True):
            self._enlarge = {
                side: [_resizer(side, size, "bilinear") for size in self._shape] for side in sides
            }
            self._shrink = {side: _resizer(2 * side, side, "lanczos3") for side in sides[:-1]}
        self._zero = np.zeros((finest, finest, 2))
        self.reset()

    def reset(self) -> None:
        self._previous: Grid | None = None

    def warm_up(self, blank: Window) -> None:
        with _float64(True):
            self._evaluate(self._zero, self._pose(blank))

    def solve(self, window: Window) -> Solution:
        guided = self._config.prior == "paper" and not (
            window.linear is None and window.angular is None
        )
        if len(window.phase) < 2 or window.phase[0] == window.phase[-1]:
            grid, notes = self._zero, ("no_structure: the events are too few or mere noise",)
        else:
            with _float64(True):
                grid = self._previous = self._climb(self._pose(window))
            notes = ()  # type: ignore[assignment]
        flow = (_resize(grid, *self._enlarge[len(grid)]) / window.span_s).astype(np.float32, "C")
        return Solution(flow, "paper" if guided else "none", notes)

    def _pose(self, window: Window) -> Problem:
        config, view = self._config, self._view
        count = len(window.phase)
        padding = (0, config.reference_events - count)
        pixels = np.pad(view.event_pixels[window.y, window.x].astype(float), (padding, (0, 0)))
        maps, betas = [], []
        for kind, beta in (("linear", config.beta_linear), ("angular", config.beta_angular)):
            velocity = window.mean_velocity(kind) if config.prior == "paper" else None
            turned = None if velocity is None else view.rotation @ velocity
            maps.append(orientation_map(view.camera, kind, turned))
            betas.append(beta * maps[-1].any())
        problem = Problem._make(
            jax.device_put(np.asarray(part), self._device)
            for part in (
                pixels,
                np.round(pixels).astype(int).clip(0, np.array(self._shape[::-1]) - 1),
                np.pad(window.phase.astype(float), padding),
                np.pad(np.ones(count), padding),
                *(maps, betas, config.alpha, config.tv_weight),
            )
        )
        unwarped = _contrast(np.zeros((*self._shape, 2)), problem)
        return problem._replace(alpha=problem.alpha / (unwarped + 1e-30))

    def _climb(self, problem: Problem) -> Grid:
        handed: dict[int, Grid] = {}
        if (grid := self._previous) is not None:
            handed[len(grid)] = grid
            for side in reversed(self._shrink):
                handed[side] = _resize(handed[2 * side], self._shrink[side], self._shrink[side])
        grid = handed.get(1, np.zeros((1, 1, 2)))
        for side in self._enlarge:
            grid = self._minimise(_repeat(grid, side), problem)
            if handed:
                finest = handed[self._config.reference_grid]
                weight = _HANDOVER if side < 8 else self._best_blend(grid, finest, problem)
                grid = weight * handed[side] + (1 - weight) * grid
        return grid

    def _minimise(self, grid: Grid, problem: Problem) -> Grid:
        most, coarseness = self._config.reference_iterations, (4 - math.log2(len(grid))) / 4
        bfgs = jaxopt.ScipyMinimize(
            method="BFGS",
            fun=self._evaluate,
            value_and_grad=True,
            jit=False,
            maxiter=math.ceil(most / 5 * coarseness**1.413 + most * (1 - coarseness) ** 1.413),
            options={"gtol": 1e-7},
        )
        for _ in range(2 if len(grid) >= 8 else 1):
            found, state = bfgs.run(grid, problem)
            grid = np.asarray(found)
            if state.success:
                break
        return grid

    def _best_blend(self, grid: Grid, previous: Grid, problem: Problem) -> float:
        grid = _repeat(grid, len(previous))

        def blend(weight: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate(grid + np.asarray(weight) * (previous - grid), problem)
            return value, (gradient * (previous - grid)).sum().reshape(1)

        search = jaxopt.ScipyBoundedMinimize(
            method="L-BFGS-B", fun=blend, value_and_grad=True, jit=False, maxiter=20
        )
        return float(search.run(np.array([0.5]), (np.zeros(1), np.ones(1))).params[0])

    def _evaluate(self, grid: Grid, problem: Problem) -> tuple[float, Grid]:
        """The grid is enlarged outside the compiled loss, so that one program serves all levels."""
        down, across = self._enlarge[len(grid)]
        value, gradient = _loss_and_gradient(_resize(np.asarray(grid), down, across), problem)
        return float(value), _resize(np.asarray(gradient), down.T, across.T)


def _resizer(old: int, new: int, method: str) -> Float[np.ndarray, "new old"]:
    return np.asarray(jax.image.resize(np.eye(old), (new, old), method))


def _resize(field: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.einsum("ij,jkc,lk->ilc", down, field, across, optimize=True)


def _repeat(grid: Grid, side: int) -> Grid:
    return grid.repeat(side // len(grid), axis=0).repeat(side // len(grid), axis=1)
