"""Kalibr's camchain, with MVSEC's additions."""

from __future__ import annotations

from dataclasses import replace

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
    transform_of,
)


def recognises(tree: Tree) -> bool:
    return "cam0" in tree


def read(tree: Tree, query: Query) -> Camera:
    part = tree["cam0" if query.side == "left" else "cam1"]
    if part.get("camera_model", "pinhole").lower() != "pinhole":
        raise InputError(
            f"the camera model {part['camera_model']!r} is not supported: "
            "calibrate as pinhole-radtan or pinhole-equi"
        )
    camera = camera_of(
        part["resolution"],
        part["intrinsics"],
        part["distortion_model"],
        part["distortion_coeffs"],
        part.get("rectification_matrix"),
        part.get("projection_matrix"),
    )
    lidar = transform_of(tree, "T_cam0_lidar") if "T_cam0_lidar" in tree else None
    if lidar is not None and query.side != "left":
        lidar = transform_of(part, "T_cn_cnm1") @ lidar
    imu = transform_of(part, "T_cam_imu") if "T_cam_imu" in part else None
    return replace(camera, T_cam_imu=imu, T_cam_lidar=lidar)
