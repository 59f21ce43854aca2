"""The Event-Camera Dataset's calib.txt: a bare row of numbers."""

from __future__ import annotations

from pathlib import Path

from opcm_ros.core.camera import Camera
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration.fields import (
    Size,
)
from opcm_ros.formats.table import Table

_ECD_COLUMNS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
ECD_SIZE = (240, 180)


def read(path: Path, size: Size | None) -> Camera:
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
