"""What the fast solver is given, what it remembers, and what a pass over the events finds.

The flow at a node is  rotation + inverse depth * translation + residual,  with the rotation and
translation of the measured twist plus its correction. Every prior is this one model with other
terms held or freed, so one compiled program serves them all.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from opcm_ros.core.config import Config
from opcm_ros.core.fast.canvas import Canvas, Field
from opcm_ros.core.types import POSES, Window

Scalar = Any
"""A float32 number, or a JAX array of shape ()."""

ANGULAR, LINEAR, LAG = slice(0, 3), slice(3, 6), 6
"""Parts of the correction: rad/s, m/s, and the seconds by which the gyro's stamps are late."""

PRIORS = {
    "rigid": (True, True),
    "gyro": (True, False),
    "linear": (False, True),
    "paper": (False, False),
    "none": (False, False),
}
"""Whether each prior warps events by the measured angular and linear velocity."""


class Task(NamedTuple):
    """One window and the prior to solve it with. Switches are 0 or 1, and missing velocity is 0."""

    span_s: Scalar
    start_phase: Scalar
    elapsed_s: Scalar
    """From the middle of the span that the state describes to the middle of this one."""
    warm: Scalar
    has_angular: Scalar
    has_linear: Scalar
    depth_m: Scalar
    """The typical one."""
    betas: Float[Field, " 2"]
    """Weights of the paper's linear and angular map, over that of contrast."""
    mean_angular: Float[Field, " 3"]
    mean_linear: Float[Field, " 3"]
    gained: Float[Field, " 3"]
    """By the gyro's rate over the span. A lag of one second shows as this turn."""
    angular: Float[Field, "poses 3"]
    linear: Float[Field, "poses 3"]


_NO_VELOCITY = np.zeros((POSES, 3), np.float32)
_SUMMARY = np.zeros((2, POSES), np.float32)
_SUMMARY[0], _SUMMARY[1, :8], _SUMMARY[1, -8:] = 1 / POSES, -1 / 8, 1 / 8


def set_task(config: Config, window: Window, prior: str, elapsed_s: float | None) -> Task:
    """`elapsed_s` is None for a cold start."""
    angular = _NO_VELOCITY if window.angular is None else window.angular
    linear = _NO_VELOCITY if window.linear is None else window.linear
    per_alpha = (prior == "paper") / max(config.alpha, 1e-3)
    numbers = np.array(
        [
            *(window.span_s, window.start_phase, elapsed_s or 0.0, elapsed_s is not None),
            *(*PRIORS[prior], config.typical_depth_m),
            *(config.beta_linear * per_alpha, config.beta_angular * per_alpha),
        ],
        np.float32,
    )
    mean, gained = _SUMMARY @ angular
    parts = numbers[7:], mean, _SUMMARY[0] @ linear, gained, angular, linear
    return Task._make([*numbers[:7], *parts])


class State(NamedTuple):
    """The scene at the middle of a span."""

    scene: Float[Field, "3 rows cols"]
    """Inverse depth in 1/m, and the residual flow in canvas px/s."""
    correction: Float[Field, " 7"]
    twist: Float[Field, " 6"]
    """Corrected angular and linear velocity, averaged over the span."""
    remembered: Float[Field, "2 rows cols"]
    """Inverse depth as earlier windows had it, and the weight of that."""
    depth_weight: Float[Field, "rows cols"]
    """That weight with this window's events taken in, in m²."""
    remembered_correction: Float[Field, " 7"]
    curvature: Float[Field, "3 rows cols"]
    """Of the contrast, from the last step's `Evidence`."""
    suspect: Float[Field, "rows cols"]
    """1 where the events ask for a flow that no depth explains, or something already moves."""
    sharpness: Scalar
    """Of the warped events: 1 for pure noise, more the better they line up."""


def blank_state(canvas: Canvas, config: Config) -> State:
    """The state of a cold start, as NumPy arrays."""
    _, rows, cols = canvas.grid.nodes.shape
    scene = np.zeros((3, rows, cols))
    scene[0] = 1 / config.typical_depth_m
    pair, flat = np.zeros((2, rows, cols)), np.zeros((rows, cols))
    parts = scene, np.zeros(7), np.zeros(6), pair, flat, np.zeros(7), 0 * scene, flat
    return State._make([*(np.array(part, np.float32) for part in parts), np.float32(0)])


class Warp(NamedTuple):
    """What a pass over the events needs of the current estimate."""

    poses: Float[Field, "poses 13"]
    """For each slice of the span: rotation (9, by rows) and translation (3, metres) that take
    its camera's points into the mid-span camera's, and its time from mid-span in seconds."""
    fields: Float[Field, "4 rows cols"]
    """`State.scene`, and how many pixels inside the view each node stays for the whole span."""


class Readout(NamedTuple):
    """What a back end hands to the host for one window."""

    starts: Float[Field, "3 lattice_rows lattice_cols"]
    """Each lattice point's column and row on the grid, and its z at the window's start over its
    z at mid-span."""
    ends: Float[Field, "3 lattice_rows lattice_cols"]
    """Its ray at the window's end, in the raw optical frame, and that ratio for then."""
    maps: Float[Field, "4 rows cols"]
    """Inverse depth, confidence, and two scores that say yes above 1: depth known, and moving."""
    node_flow: Float[Field, "2 rows cols"]
    """Canvas pixels per second."""
    curvature: Float[Field, "3 rows cols"]
    sharpness: Scalar
    belief: Scalar
    """A factor on the flow: 0 for a camera that seems to be at rest."""


CURVATURE, GRADIENT, EDGES, COUNT = slice(0, 3), slice(3, 5), 5, 6
Evidence = Float[Field, "7 rows cols"]
"""At each node, for a change of displacement over the span in pixels: the contrast's curvature
(xx, xy, yy) and gradient; then edge energy and event count, whose ratio is the sharpness."""

BLOCK_PX = 4
"""Side of the blocks of pixels in which events are counted and evidence is weighed."""
CROWD_FLOOR = 0.15
"""Share of the mean event count added to a block's own before its evidence is divided by it."""
EDGE_PX = 1.5
"""Evidence closer than this to what left or entered the view is ignored."""
NOISE_EDGES = 0.0833
"""Squared gradient that one lone event leaves in the blurred image, on average."""
