"""DSEC's cam_to_cam.yaml, and the files around it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration.fields import (
    Query,
    Tree,
    camera_of,
    numbers_of,
    transform_of,
)
from opcm_ros.formats.calibration.trees import read_tree
from opcm_ros.formats.files import open_hdf5


def recognises(tree: Tree) -> bool:
    return "extrinsics" in tree and "cam0" in tree.get("intrinsics", "")


def read(tree: Tree, query: Query) -> Camera:
    """Also reads the LiDAR's and IMU's files and the rectification map, where DSEC puts them."""
    path, side, _ = query
    index, between = 0 if side == "left" else 3, tree["extrinsics"]
    raw, rectified = tree["intrinsics"][f"cam{index}"], tree["intrinsics"][f"camRect{index}"]
    camera = camera_of(
        raw["resolution"],
        raw["camera_matrix"],
        raw["distortion_model"],
        raw["distortion_coeffs"],
        between[f"R_rect{index}"],
        rectified["camera_matrix"],
    )
    from_cam0 = np.eye(4)
    for key in ("T_10", "T_21", "T_32")[:index]:
        from_cam0 = transform_of(between, key) @ from_cam0

    folder = path.resolve().parent
    if (file := folder / "cam_to_lidar.yaml").is_file():
        rectify = np.eye(4)
        rectify[:3, :3] = numbers_of(between["R_rect1"], "R_rect1", 9).reshape(3, 3)
        to_lidar = _read_pose(file, "T_lidar_camRect1") @ rectify @ transform_of(between, "T_10")
        camera = replace(camera, T_cam_lidar=from_cam0 @ np.linalg.inv(to_lidar))
    places = [folder] + [
        above / download / "imu_calibration"
        for above in [folder, *folder.parents[:4]]
        for download in ("", "lidar_imu")
    ]
    if files := [file for place in places if (file := place / "cam0_to_imu0.yaml").is_file()]:
        camera = replace(camera, T_cam_imu=from_cam0 @ _read_pose(files[0], "T_cam0_imu0"))
    if (file := folder.parent / "events" / side / "rectify_map.h5").is_file():
        camera = with_rectify_map(camera, file)
    return camera


def with_rectify_map(camera: Camera, path: Path) -> Camera:
    """The camera with DSEC's table of rectified pixels in place of its lens model."""
    with open_hdf5(path) as file:
        table = file["rectify_map"][:].astype(np.float64)
    return replace(camera, rectify_map=table)


def _read_pose(path: Path, key: str) -> Float[np.ndarray, "4 4"]:
    """One rigid transform of a YAML file."""
    try:
        return transform_of(read_tree(path), key)
    except KeyError:
        raise InputError(f"{path} has no {key}: check that it is the right file") from None
