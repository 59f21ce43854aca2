"""Calibration files and messages to a `Camera`, one module a format."""

from __future__ import annotations

import os
import re
from pathlib import Path

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import open_binary
from opcm_ros.formats.calibration import (
    camera_info,
    dsec,
    dv_processing,
    ecd,
    kalibr,
    metavision,
    opencv,
)
from opcm_ros.formats.calibration.camera_info import camera_from_info
from opcm_ros.formats.calibration.dsec import with_rectify_map
from opcm_ros.formats.calibration.ecd import ECD_SIZE
from opcm_ros.formats.calibration.fields import Query, Size
from opcm_ros.formats.calibration.trees import KNOWN, read_text, read_tree
from opcm_ros.formats.table import SUFFIXES

__all__ = [
    "ECD_SIZE",
    "Size",
    "calibration_path",
    "camera_from_info",
    "check_size",
    "is_calibration",
    "load_calibration",
    "read_tree",
    "states_no_size",
    "with_rectify_map",
]

_FORMATS = (dsec, kalibr, dv_processing, camera_info, metavision, opencv)
"""Each has `recognises` and `read`. The first that recognises a file reads it."""
_KEYS = re.compile(rb'distortion(_coeff|_?[mM]odel)|"K"\s*:')
_TREE = re.compile(r"distortion_model|camera_matrix\W*\n|\A\s*[<{]")


def load_calibration(
    path: str | os.PathLike[str], camera: str = "left", size: Size | None = None
) -> Camera:
    """The `left` or `right` camera of a file. With `size`, one of another size is refused."""
    path = calibration_path(path)
    if states_no_size(path):
        found = ecd.read(path, size)
    else:
        tree = read_tree(path)
        try:
            reader = next(each for each in _FORMATS if each.recognises(tree))
            found = reader.read(tree, Query(path, camera, size))
        except KeyError as error:
            raise InputError(f"{path} has no {error.args[0]}: give {KNOWN}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (TypeError, AttributeError):
            raise InputError(f"{path} is not laid out as a calibration: give {KNOWN}") from None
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
    return named or bool(_KEYS.search(text))


def states_no_size(path: Path) -> bool:
    """Whether this is a bare row of numbers, as ECD's calibration is."""
    return path.suffix.lower() in SUFFIXES and not _TREE.search(read_text(path))


def check_size(camera: Camera, size: Size | None, source: str) -> None:
    if size and size != (camera.width, camera.height):
        raise InputError(
            f"the calibration in {source} is for {camera.width}x{camera.height} pixels, but the "
            f"events are {size[0]}x{size[1]}: give this camera's own calibration"
        )
