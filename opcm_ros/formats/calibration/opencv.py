"""OpenCV's names, in YAML or XML: a ROS camera_info file, and what iniVation's DV saves."""

from __future__ import annotations

from opcm_ros.core.camera import Camera
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
)


def recognises(tree: Tree) -> bool:
    """The usual names, so that a file of no known format hears which of them it lacks."""
    return True


def read(tree: Tree, query: Query) -> Camera:
    _, side, size = query
    # iniVation's DV nests OpenCV's keys under the camera's name.
    nested = [part for part in tree.values() if isinstance(part, dict) and "camera_matrix" in part]
    if nested and "camera_matrix" not in tree:
        tree = {**tree, **nested[-1 if side == "right" else 0]}
    matrix = tree["camera_matrix"]
    fisheye = any(tree.get(key) in ("1", "true") for key in ("fisheye_model", "use_fisheye_model"))
    return camera_of(
        size if size and "image_width" not in tree else [tree["image_width"], tree["image_height"]],
        matrix,
        tree.get("distortion_model", "fisheye" if fisheye else "plumb_bob"),
        tree["distortion_coefficients"],
        tree.get("rectification_matrix"),
        tree.get("projection_matrix"),
    )
