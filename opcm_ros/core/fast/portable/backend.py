"""A window's steps as one program, with one array in and one array out."""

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
from opcm_ros.core.fast.schedule import MOST_JOINED
from opcm_ros.core.fast.state import GLOBALS, Orders, Poses, Report, Scene, cut
from opcm_ros.core.types import Window


class JaxBackend:
    """The scene stays on `device` from window to window."""

    def __init__(self, canvas: Canvas, capacity: int, device: Any) -> None:
        self._canvas, self._capacity, self._device = canvas, capacity, device
        self._fixed = jax.device_put((canvas.grid, canvas.event_rays.reshape(-1, 2).T), device)
        self.program = jax.jit(self._steps)

    def keep(self, scene: Scene) -> Scene:
        return jax.device_put(scene, self._device)

    def arguments(self, window: Window, orders: Orders, scene: Scene) -> tuple:
        """What `program` takes for these steps."""
        events = slices.pack_events(window, self._canvas.event_rays.shape[1], self._capacity)
        padded = np.pad(orders, ((0, MOST_JOINED - len(orders)), (0, 0))).view(np.uint32)
        words = np.concatenate([events, padded, np.uint32(len(orders))], axis=None)
        return *self._fixed, jax.device_put(words, self._device), scene

    def run(self, window: Window, orders: Orders, scene: Scene) -> tuple[Scene, Report]:
        scene, packed = self.program(*self.arguments(window, orders, scene))
        return scene, Report._make(cut(jax.device_get(packed).copy(), self._report_shapes))

    def _steps(
        self, grid: Grid, rays: Float[Array, "2 pixels"], words: UInt32[Array, " n"], scene: Scene
    ) -> tuple[Scene, Float[Array, " floats"]]:
        events, count = words[: self._capacity], words[-1].astype(jnp.int32)
        orders = lax.bitcast_convert_type(words[self._capacity : -1], jnp.float32)

        @jax.jit  # Or it would be traced twice.
        def take(one: Array, scene: Scene, earlier: Array) -> Report:
            with jax.default_matmul_precision("highest"):  # A GPU would round to ten bits.
                return step(JaxLoops(self._canvas, events, rays), grid, one, scene, earlier)

        orders = orders.reshape(MOST_JOINED, -1)
        shapes = jax.eval_shape(take, orders[0], scene, jnp.zeros(GLOBALS))
        blank = jax.tree.map(jnp.zeros_like, shapes)._replace(scene=scene)
        report = lax.fori_loop(0, count, lambda k, r: take(orders[k], r.scene, r.change), blank)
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
