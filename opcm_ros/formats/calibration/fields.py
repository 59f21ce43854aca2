"""What all formats share: from a file's fields, still text, to numbers and a `Camera`."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError

Size = tuple[int, int]
"""Width and height."""
Tree = dict[str, Any]
"""A file's nested mappings and lists, with every scalar as text."""

_MODELS = {
    **dict.fromkeys(["radtan", "plumbbob", "rationalpolynomial", "radialtangential"], "radtan"),
    **dict.fromkeys(["equidistant", "equi", "fisheye"], "equidistant"),
    **dict.fromkeys(["none", ""], "radtan"),
}


class Query(NamedTuple):
    """Which camera is wanted of which file."""

    path: Path
    side: str
    size: Size | None
    """Of the events, where it is known."""


def camera_of(
    size: Any, matrix: Any, model: str, lens: Any, turn: Any = None, projection: Any = None
) -> Camera:
    width, height = numbers_of(size, "the image size", 2)
    if not (width.is_integer() and height.is_integer()):
        raise InputError(f"the image size, {width}x{height}, must be in whole pixels")
    kind: Any = _MODELS.get(re.sub("[^a-z]", "", model.lower()))
    if kind is None:
        raise InputError(
            f"the lens model {model!r} is not supported: calibrate as radtan (plumb_bob) or "
            "equidistant"
        )
    distortion = numbers_of(lens, "the distortion")
    longest = 4 if kind == "equidistant" else 8
    if not distortion[longest:].any():  # OpenCV pads with zeros.
        distortion = distortion[:longest]
    intrinsics = _intrinsics(numbers_of(matrix, "the camera matrix", 4, 9))
    camera = Camera(int(width), int(height), *intrinsics, kind, tuple(distortion.tolist()))
    # ROS leaves the rectified view all zeros where there is none.
    if turn is not None and (turn := numbers_of(turn, "the rectification", 9)).any():
        camera = replace(camera, rectification=turn.reshape(3, 3))
    if projection is not None and (view := numbers_of(projection, "the projection", 4, 12)).any():
        camera = replace(camera, rectified_intrinsics=_intrinsics(view))
    return camera


def _intrinsics(values: Float[np.ndarray, " n"]) -> tuple[float, float, float, float]:
    if len(values) > 4:
        values = values.reshape(3, -1)[[0, 1, 0, 1], [0, 1, 2, 2]]
    fx, fy, cx, cy = values.tolist()
    return fx, fy, cx, cy


def transform_of(tree: Tree, key: str) -> Float[np.ndarray, "4 4"]:
    matrix = numbers_of(tree[key], key, 16).reshape(4, 4)
    if not np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=0.02):
        raise InputError(f"{key} is not a rigid transform: check its rotation")
    return matrix


def numbers_of(value: Any, name: str, *counts: int) -> Float[np.ndarray, " n"]:
    """A list, a list of rows, or a matrix with `data`, as one flat array."""
    if isinstance(value, dict):
        value = value["data"]
    try:
        numbers = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or (counts and len(numbers) not in counts):
        wanted = " or ".join(map(str, counts)) or "a list of"
        raise InputError(
            f"{name} must be {wanted} numbers with decimal points, not {str(value)[:120]}"
        )
    return numbers
