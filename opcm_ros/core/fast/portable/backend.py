"""A step as one program, with one array in and one array out."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, UInt32

from opcm_ros.core.fast.canvas import Canvas, Grid
from opcm_ros.core.fast.model.step import step
from opcm_ros.core.fast.patch import matched_weights, measured_weights
from opcm_ros.core.fast.portable import linear, patches, slices
from opcm_ros.core.fast.state import Orders, Poses, Report, Scene, cut, read_orders
from opcm_ros.core.types import Window


class JaxBackend:
    """The scene stays on `device` from window to window."""

    def __init__(self, canvas: Canvas, capacity: int, device: Any) -> None:
        self._canvas, self._capacity, self._device = canvas, capacity, device
        self._fixed = jax.device_put((canvas.grid, canvas.event_rays.reshape(-1, 2).T), device)
        self.program = jax.jit(self._step)

    def keep(self, scene: Scene) -> Scene:
        return jax.device_put(scene, self._device)

    def arguments(self, window: Window, orders: Orders, scene: Scene) -> tuple:
        """What `program` takes for this step."""
        events = slices.pack_events(window, self._canvas.event_rays.shape[1], self._capacity)
        words = jax.device_put(np.concatenate([events, orders.view(np.uint32)]), self._device)
        return *self._fixed, words, scene

    def run(self, window: Window, orders: Orders, scene: Scene) -> tuple[Scene, Report]:
        scene, packed = self.program(*self.arguments(window, orders, scene))
        return scene, Report._make(cut(jax.device_get(packed).copy(), self._report_shapes))

    def _step(
        self, grid: Grid, rays: Float[Array, "2 pixels"], words: UInt32[Array, " n"], scene: Scene
    ) -> tuple[Scene, Float[Array, " floats"]]:
        orders = lax.bitcast_convert_type(words[self._capacity :], jnp.float32)
        with jax.default_matmul_precision("highest"):  # A GPU would round to ten bits.
            loops = JaxLoops(self._canvas, words[: self._capacity], rays)
            report = step(loops, grid, *read_orders(orders), scene)
        self._report_shapes = [part.shape for part in report]
        return report.scene, ravel_pytree(report)[0]


class JaxLoops:
    """The `Loops` of one step, while it is traced."""

    def __init__(self, canvas: Canvas, words: UInt32[Array, " n"], rays: Array) -> None:
        self._canvas, self._events = canvas, (words, rays)

    def splat(self, poses: Poses, backdrop: Array, level: Array) -> Array:
        return slices.splat(self._canvas, *self._events, poses, backdrop, level)

    def measure(self, slices: Array, paths: Array) -> Array:
        return patches.measure(slices, paths, measured_weights(self._canvas.cell_px))

    def match(self, slices: Array, paths: Array) -> Array:
        return patches.match(slices, paths, matched_weights(self._canvas.cell_px))

    def profile(self, slices: Array, paths: Array, down: Array) -> Array:
        return patches.profile(slices, paths, down)

    def relax(
        self, own: Array, links: Array, pull: Array, iterations: int, shared: tuple[Array, ...] = ()
    ) -> Array:
        apart = 1, self._canvas.shape[1], math.prod(self._canvas.shape)
        coupling, block, more = shared or map(jnp.zeros, [(0, len(own)), (0, 0), (0,)])
        pull = jnp.concatenate([pull, more])
        return linear.relax(own, links, apart, coupling, block, pull, iterations)

    def product(self, one: Array, other: Array) -> Array:
        return one @ other

    def inner(self, one: Array, other: Array) -> Array:
        return one @ other.T

    def total(self, fields: Array) -> Array:
        return fields.sum(axis=1)

    def top(self, values: Array, count: int) -> Array:
        return jnp.sort(lax.top_k(values, count)[1])

    def place(self, nodes: int, chosen: Array, values: Array) -> Array:
        return jnp.zeros((len(values), nodes)).at[:, chosen].set(values)

    def lap(self, stage: str) -> None:
        """One program has no stages to time."""
