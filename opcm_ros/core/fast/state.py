"""What a step of the fast solver is given, what it remembers, and what it hands back.

The flow at a node is  rotation + inverse depth * translation + residual.  Every prior is this one
model; they differ in how much of the twist is measured, and how much is found from the events.
Without odometry, "metres" are a unit of the solver's own.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.fast.canvas import Field
from opcm_ros.core.types import POSES

Scalar = Any
"""A float32 array of shape ()."""

SLICES = 8
"""Images that a span's events are sorted into by time."""
SLICE_TIMES = ((np.arange(SLICES) + 0.5) / SLICES - 0.5).astype(np.float32)
"""Their middles, as fractions of the span from its middle."""
TIME_VARIANCE = float(SLICE_TIMES.var())
SLICE_BENDS = SLICE_TIMES**2 - np.float32(TIME_VARIANCE)
BEND_VARIANCE = float(SLICE_BENDS.var())
SPIRAL = 28
"""Flows that a blurred node tries in one step."""
KNOT = 0.15**0.5
"""Paths are parabolas through the times -KNOT, 0 and KNOT, which is Gauss's rule."""

Scene = Float[Field, "7 nodes"]
"""What is at each node when the window starts. Its rows:"""
INVERSE_DEPTH, RESIDUAL_X, RESIDUAL_Y = 0, 1, 2
"""In 1/m, and canvas px/s."""
MOVER = 3
"""Seconds' worth of evidence that it moves by itself. Above zero, it has no say in the twist."""
REMEMBERED, WEIGHT, LEARNT = 4, 5, 6
"""Inverse depth as earlier windows had it, the weight of that, and what this window adds, in m²."""

Poses = Float[Field, "12 poses"]
"""For each of the span's `POSES` parts: the rotation (9, by rows) and translation (3) that take its
camera's points into those of the camera at the window's start."""

Path = Float[Field, "6 nodes"]
"""Where a node's point is in the slices: x and y of p, d and c in  p + d * time + c * bend."""

Evidence = Float[Field, "9 nodes"]
"""What the events around a node say of its path, in pixels over the span. Its rows:"""
XX, XY, YY, PULL_X, PULL_Y, BEND_X, BEND_Y = range(7)
"""The information in 1/px², and that times the error of d, and of c."""
EDGES, NOISE = 7, 8
"""Squared gradient of the aligned events, and how much of that noise alone would give."""

GLOBALS = 8
"""Unknowns that all nodes share: the twist's six, the gyro's lag, and a shift of inverse depth."""


def blank_scene(nodes: int, depth_m: float) -> Float32[np.ndarray, "7 nodes"]:
    scene = np.zeros((7, nodes), np.float32)
    scene[[INVERSE_DEPTH, REMEMBERED]] = 1 / depth_m
    return scene


class Task(NamedTuple):
    """One step. Switches are 0 or 1, and twists are angular and then linear."""

    span_s: Scalar
    start: Scalar
    """The window's start, as a fraction of the span from its middle."""
    fresh: Scalar
    """Whether this is a window's first step, so that the scene is still the last window's."""
    elapsed_s: Scalar
    """From that window's start to this one's."""
    rescale: Scalar
    """A factor on the scene's inverse depths, where the unit of length has been corrected."""
    level: Scalar
    """Canvas pixels in one pixel of the slices. Coarse ones reach further."""
    detail: Scalar
    """Whether to look for other surfaces and for movers. Not before the twist is about right."""
    per_depth: Scalar
    """Pixels over the span that 1/m of inverse depth typically makes."""
    usual_depth: Scalar
    most_depth: Scalar
    """The median inverse depth, and the largest that is allowed."""
    dither: Float[Field, " 2"]
    """From 0 to 1, evenly spread over the windows."""
    spiral: Float[Field, "2 tries"]
    """Points that are spread over the unit disc, and others at each step."""
    twist: Float[Field, " 6"]
    """Averaged over the span."""
    last_twist: Float[Field, " 6"]
    """Averaged over the last window."""
    faster: Float[Field, " 8"]
    """Its product with a change of the `GLOBALS` is the share by which the speed grows."""
    gained: Float[Field, " 3"]
    """By the gyro's rate over the span. A lag of one second shows as this turn."""
    knots: Float[Field, " 12"]
    """The camera's place at each `KNOT` of the span, and seconds since the window's start."""
    paper: Float[Field, " 8"]
    """The measured twist, then the weights of the paper's angular and linear map."""


class Prior(NamedTuple):
    """What is believed of the change in the `GLOBALS`, before this step's evidence."""

    precision: Float[Field, "8 8"]
    pull: Float[Field, " 8"]


Orders = Float[Field, "steps orders"]
"""For each step of one program: its `Task`, `Prior` and `Poses`, one after another."""
_SHAPES = dict.fromkeys(Task._fields, ()) | {
    "dither": (2,),
    "spiral": (2, SPIRAL),
    "twist": (6,),
    "last_twist": (6,),
    "faster": (GLOBALS,),
    "gained": (3,),
    "knots": (12,),
    "paper": (8,),
    "precision": (GLOBALS, GLOBALS),
    "pull": (GLOBALS,),
    "poses": (12, POSES),
}
ORDERS = sum(map(math.prod, _SHAPES.values()))
ORDER_FIELDS = np.dtype([(name, np.float32, shape) for name, shape in _SHAPES.items()])
"""The same as a record, which a kernel can fill in by name."""


def read_orders(orders: Float[Field, " orders"]) -> tuple[Task, Prior, Poses]:
    *task, precision, pull, poses = cut(orders, list(_SHAPES.values()))
    return Task._make(task), Prior(precision, pull), poses


def cut(flat: Field, shapes: list[tuple[int, ...]]) -> list[Field]:
    """Consecutive parts of a flat array, in the given shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [flat[a:b].reshape(s) for a, b, s in zip([0, *ends], ends, shapes, strict=False)]


class Report(NamedTuple):
    """What a step hands to the host."""

    scene: Scene
    evidence: Evidence
    moved: Float[Field, "2 nodes"]
    """By how many pixels over the span the step has changed each node's flow."""
    change: Float[Field, " 8"]
    """Of the `GLOBALS`, by all the steps of its program."""
    information: Float[Field, "8 8"]
    """On them, with each node's depth left open."""
    bend_information: Float[Field, "6 6"]
    bend_pull: Float[Field, " 6"]
    """On the twist's rate of change, and that times its error."""
    outlines: Float[Field, "3 links"]
    """Jumps in the flow: the node in front, its neighbour behind, and at which share of the way
    between them the outline runs. The two nodes are the same where there is none."""
