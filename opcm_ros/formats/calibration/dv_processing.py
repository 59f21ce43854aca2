"""The JSON that iniVation's dv-processing saves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
    transform_of,
)


def recognises(tree: Tree) -> bool:
    return isinstance(tree.get("cameras"), dict)


def read(tree: Tree, query: Query) -> Camera:
    cameras = tree["cameras"]
    placed = [part for part in cameras.values() if part.get("position") == query.side]
    part = placed[0] if placed else cameras["C0" if query.side == "left" else "C1"]
    camera = camera_of(
        part["resolution"],
        [*part["focalLength"], *part["principalPoint"]],
        part["distortionModel"],
        part.get("distortionCoefficients") or [],
    )
    if not (imus := list((tree.get("imus") or {}).values())):
        return camera
    imu = next((each for each in imus if each.get("name") == part.get("name")), imus[0])
    T_c0_cam, T_c0_imu = (transform_of(each, "transformationToC0") for each in (part, imu))
    return replace(camera, T_cam_imu=np.linalg.pinv(T_c0_cam) @ T_c0_imu)
