"""Calibration files and messages to a `Camera`: Kalibr, ROS, OpenCV, DSEC and ECD."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jaxtyping import Float

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import open_binary
from opcm_ros.formats.files import open_hdf5, open_text
from opcm_ros.formats.table import Table

Size = tuple[int, int]
"""Width and height."""

_MODELS = {
    **dict.fromkeys(["radtan", "plumb_bob", "rational_polynomial", "radial-tangential"], "radtan"),
    **dict.fromkeys(["equidistant", "equi", "fisheye"], "equidistant"),
    **dict.fromkeys(["none", ""], "radtan"),
}
_ECD_COLUMNS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
ECD_SIZE = (240, 180)
_MAX_CHARACTERS = 1_000_000
_KNOWN = "a Kalibr camchain, a ROS or OpenCV camera_info, DSEC's cam_to_cam.yaml or ECD's calib.txt"


def load_calibration(
    path: str | os.PathLike[str], camera: str = "left", size: Size | None = None
) -> Camera:
    """The `left` or `right` camera of a file. With `size`, one of another size is refused."""
    path = calibration_path(path)
    if states_no_size(path):
        found = _from_table(path, size)
    else:
        tree = read_yaml(path)
        try:
            found = _from_tree(tree, path, camera, size)
        except KeyError as error:
            raise InputError(f"{path} has no {error.args[0]}: give {_KNOWN}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (TypeError, AttributeError):
            raise InputError(f"{path} is not laid out as a calibration: give {_KNOWN}") from None
    check_size(found, size, str(path))
    return found


def calibration_path(given: str | os.PathLike[str]) -> Path:
    """Also from the `file://` address by which a driver is given the same file."""
    return Path(os.fspath(given).removeprefix("file://")).expanduser()


def is_calibration(file: Path) -> bool:
    """Whether a file looks like one. A broken one counts, so that the user hears what is wrong."""
    name = file.name.lower()
    if name in ("calib.txt", "calib.csv"):
        return True
    if not name.endswith((".yaml", ".yml", ".json", ".xml")):
        return False
    try:
        with open_binary(file) as stream:
            text = stream.read(100_000).replace(b"\0", b"")
    except OSError:
        return False
    named = name.startswith(("camchain", "camera_info", "cam_to_cam"))
    return named or bool(re.search(rb'distortion(_coeff|_model|Coeff)|"K"\s*:', text))


def states_no_size(path: Path) -> bool:
    """Whether this is a bare row of numbers, as ECD's calibration is."""
    return path.suffix.lower() in (".txt", ".csv", ".tsv") and "distortion_model" not in _read(path)


def check_size(camera: Camera, size: Size | None, source: str) -> None:
    if size and size != (camera.width, camera.height):
        raise InputError(
            f"the calibration in {source} is for {camera.width}x{camera.height} pixels, but the "
            f"events are {size[0]}x{size[1]}: give this camera's own calibration"
        )


def camera_from_info(info: Any) -> Camera:
    """From a `sensor_msgs/CameraInfo` of ROS 2 or, with its capital names, of ROS 1."""
    k, d, r, p = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdrp")
    if not np.any(k):
        raise InputError("camera_info is all zeros: calibrate the camera, or give a calibration")
    return _camera((info.width, info.height), k, info.distortion_model, d, r, p)


def read_yaml(path: Path) -> dict[str, Any]:
    """A YAML or JSON mapping with every scalar as text, also in OpenCV's dialect."""
    text = re.sub(r"\A\s*%YAML.*|[\x1a\ufeff]", "", _read(path)).expandtabs(2)
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    try:
        # This loader builds no objects, ignores tags such as !!opencv-matrix, and leaves numbers
        # to `float`, which unlike YAML 1.1 reads 1e-5.
        documents = [tree for tree in yaml.load_all(text, yaml.BaseLoader) if tree]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}," if mark else ""
        problem = getattr(error, "problem", "not text")
        raise InputError(f"{path}{where} is not YAML ({problem}): give {_KNOWN}") from None
    if not documents or not isinstance(documents[0], dict):
        raise InputError(f"{path} is not a calibration: give {_KNOWN}")
    return documents[0]


def read_transform(path: Path, key: str) -> Float[np.ndarray, "4 4"]:
    """One rigid transform of a YAML file."""
    try:
        return _transform(read_yaml(path), key)
    except KeyError:
        raise InputError(f"{path} has no {key}: check that it is the right file") from None


def _read(path: Path) -> str:
    with open_text(path) as file:
        return file.read(_MAX_CHARACTERS)


def _from_tree(tree: dict[str, Any], path: Path, side: str, size: Size | None) -> Camera:
    if "extrinsics" in tree:
        return _from_dsec(tree, path, side)
    if "cam0" in tree:
        return _from_kalibr(tree, side)
    if "k" in tree or "K" in tree:  # What `ros2 topic echo` prints.
        k, d, r, p = (tree.get(name, tree.get(name.upper())) for name in "kdrp")
        return _camera([tree["width"], tree["height"]], k, tree["distortion_model"], d, r, p)
    # iniVation's DV nests OpenCV's keys under the camera's name.
    nested = [part for part in tree.values() if isinstance(part, dict) and "camera_matrix" in part]
    if nested and "camera_matrix" not in tree:
        tree = {**tree, **nested[-1 if side == "right" else 0]}
    matrix = tree["camera_matrix"]
    fisheye = any(tree.get(key) in ("1", "true") for key in ("fisheye_model", "use_fisheye_model"))
    return _camera(
        size if size and "image_width" not in tree else [tree["image_width"], tree["image_height"]],
        matrix,
        tree.get("distortion_model", "fisheye" if fisheye else "plumb_bob"),
        tree["distortion_coefficients"],
        tree.get("rectification_matrix"),
        tree.get("projection_matrix"),
    )


def _from_kalibr(tree: dict[str, Any], side: str) -> Camera:
    part = tree["cam0" if side == "left" else "cam1"]
    if part.get("camera_model", "pinhole").lower() != "pinhole":
        raise InputError(
            f"the camera model {part['camera_model']!r} is not supported: "
            "calibrate as pinhole-radtan or pinhole-equi"
        )
    camera = _camera(
        part["resolution"],
        part["intrinsics"],
        part["distortion_model"],
        part["distortion_coeffs"],
        part.get("rectification_matrix"),
        part.get("projection_matrix"),
    )
    lidar = _transform(tree, "T_cam0_lidar") if "T_cam0_lidar" in tree else None
    if lidar is not None and side != "left":
        lidar = _transform(part, "T_cn_cnm1") @ lidar
    imu = _transform(part, "T_cam_imu") if "T_cam_imu" in part else None
    return replace(camera, T_cam_imu=imu, T_cam_lidar=lidar)


def _from_dsec(tree: dict[str, Any], path: Path, side: str) -> Camera:
    """Also reads the LiDAR's and IMU's files and the rectification map, where DSEC puts them."""
    index, between = 0 if side == "left" else 3, tree["extrinsics"]
    raw, rectified = tree["intrinsics"][f"cam{index}"], tree["intrinsics"][f"camRect{index}"]
    camera = _camera(
        raw["resolution"],
        raw["camera_matrix"],
        raw["distortion_model"],
        raw["distortion_coeffs"],
        between[f"R_rect{index}"],
        rectified["camera_matrix"],
    )
    from_cam0 = np.eye(4)
    for key in ("T_10", "T_21", "T_32")[:index]:
        from_cam0 = _transform(between, key) @ from_cam0

    folder = path.resolve().parent
    if (file := folder / "cam_to_lidar.yaml").is_file():
        rectify = np.eye(4)
        rectify[:3, :3] = _numbers(between["R_rect1"], "R_rect1", 9).reshape(3, 3)
        to_lidar = read_transform(file, "T_lidar_camRect1") @ rectify @ _transform(between, "T_10")
        camera = replace(camera, T_cam_lidar=from_cam0 @ np.linalg.inv(to_lidar))
    places = [folder] + [
        above / download / "imu_calibration"
        for above in [folder, *folder.parents[:4]]
        for download in ("", "lidar_imu")
    ]
    if files := [file for place in places if (file := place / "cam0_to_imu0.yaml").is_file()]:
        camera = replace(camera, T_cam_imu=from_cam0 @ read_transform(files[0], "T_cam0_imu0"))
    if (file := folder.parent / "events" / side / "rectify_map.h5").is_file():
        camera = with_rectify_map(camera, file)
    return camera


def with_rectify_map(camera: Camera, path: Path) -> Camera:
    """The camera with DSEC's table of rectified pixels in place of its lens model."""
    with open_hdf5(path) as file:
        table = file["rectify_map"][:].astype(np.float64)
    return replace(camera, rectify_map=table)


def _from_table(path: Path, size: Size | None) -> Camera:
    table = Table(path)
    cells = [cell for _, row in table.rows() for cell in row]
    if len(cells) not in (4, 8, 9):
        raise InputError(
            f"{path} has {len(cells)} numbers, but a text calibration is {' '.join(_ECD_COLUMNS)}"
        )
    if order := table.columns(*([name] for name in _ECD_COLUMNS[: len(cells)])):
        cells = [cells[column] for column in order]
    fx, fy, cx, cy, *lens = map(float, cells)
    width, height = size or ECD_SIZE
    # The file states no size, so only the principal point can show that it is another camera's.
    if not (0.25 < cx / width < 0.75 and 0.25 < cy / height < 0.75 and 0.5 * fx < fy < 2 * fx):
        raise InputError(
            f"{path} has fx, fy, cx, cy = {fx:g}, {fy:g}, {cx:g}, {cy:g}, which does not fit a "
            f"{width}x{height} sensor: check the order, or set sensor_size=WIDTHxHEIGHT"
        )
    return Camera(width, height, fx, fy, cx, cy, "radtan", tuple(lens))


def _camera(size: Any, matrix: Any, model: str, lens: Any, turn: Any, projection: Any) -> Camera:
    width, height = _numbers(size, "the image size", 2)
    if not (width.is_integer() and height.is_integer()):
        raise InputError(f"the image size, {width}x{height}, must be in whole pixels")
    kind: Any = _MODELS.get(model.strip().lower())
    if kind is None:
        raise InputError(
            f"the lens model {model!r} is not supported: calibrate as radtan (plumb_bob) or "
            "equidistant"
        )
    distortion = _numbers(lens, "the distortion")
    longest = 4 if kind == "equidistant" else 8
    if not distortion[longest:].any():  # OpenCV pads with zeros.
        distortion = distortion[:longest]
    intrinsics = _intrinsics(_numbers(matrix, "the camera matrix", 4, 9))
    camera = Camera(int(width), int(height), *intrinsics, kind, tuple(distortion.tolist()))
    # ROS leaves the rectified view all zeros where there is none.
    if turn is not None and (turn := _numbers(turn, "the rectification", 9)).any():
        camera = replace(camera, rectification=turn.reshape(3, 3))
    if projection is not None and (view := _numbers(projection, "the projection", 4, 12)).any():
        camera = replace(camera, rectified_intrinsics=_intrinsics(view))
    return camera


def _intrinsics(values: Float[np.ndarray, " n"]) -> tuple[float, float, float, float]:
    if len(values) > 4:
        values = values.reshape(3, -1)[[0, 1, 0, 1], [0, 1, 2, 2]]
    fx, fy, cx, cy = values.tolist()
    return fx, fy, cx, cy


def _transform(tree: dict[str, Any], key: str) -> Float[np.ndarray, "4 4"]:
    matrix = _numbers(tree[key], key, 16).reshape(4, 4)
    if not np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=0.02):
        raise InputError(f"{key} is not a rigid transform: check its rotation")
    return matrix


def _numbers(value: Any, name: str, *counts: int) -> Float[np.ndarray, " n"]:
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
