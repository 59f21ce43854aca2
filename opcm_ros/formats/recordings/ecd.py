"""Text files as the Event-Camera Dataset has them: events, with imu, groundtruth and calib."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration import calibration_path, states_no_size
from opcm_ros.formats.recordings.contents import (
    Contents,
    Source,
    calibrations_in,
    choose,
    gyro_source,
    pose_source,
    warn,
)
from opcm_ros.formats.recordings.text_events import TextEvents
from opcm_ros.formats.table import TIME_NAMES, UNIT_NS, Table

SUFFIXES = (".txt", ".csv", ".tsv")
_GYRO = [
    [
        stem + axis
        for stem in ("g", "w", "gyr", "gyro", "gyroscope", "omega", "wrss", "angularvelocity")
    ]
    for axis in "xyz"
]
_POSE = [[stem + axis for stem in ("", "p", "t", "pos", "position")] for axis in "xyz"] + [
    [stem + axis for stem in ("q", "quat", "orientation")] for axis in "xyzw"
]
_SAMPLE_STEPS_NS = (2e5, 2e8)
"""A gyro or a pose comes at 5 Hz to 5 kHz, a range that only one unit of time can fit."""


def read_ecd(path: Path, config: Config) -> Contents:
    """The recording whose events are in `path`."""
    notes: list[str] = []
    events, folder = TextEvents(path, config, notes), path.absolute().parent
    calibrations = (
        [calibration_path(config.calibration)] if config.calibration else calibrations_in(folder)
    )
    size = events.size
    if size is None and not any(
        file.is_file() and not states_no_size(file) for file in calibrations
    ):
        size = events.likely_size
        notes.append(f"took the sensor to be {size[0]}x{size[1]}; sensor_size says otherwise")
    files = {"events": path}
    for role, stem, asked in (
        ("imu", "imu", config.imu_topic),
        ("velocity", "groundtruth", config.velocity_topic),
    ):
        found = [file for end in SUFFIXES if (file := folder / f"{stem}{end}").is_file()]
        if found and asked != "none":
            files[role] = found[0]
    imus = {file.name: _gyro(file, notes) for file in [files.get("imu")] if file}
    poses = {file.name: _poses(file, notes) for file in [files.get("velocity")] if file}
    return Contents(
        layout="text",
        preset="ecd",
        name=folder.name if path.stem == "events" else path.stem,
        files=files,
        read_events=events.read,
        duration_ns=events.duration_ns,
        size=size,
        calibrations=calibrations,
        notes=notes,
        imu=choose("imu_topic", config.imu_topic, imus),
        velocity=choose("velocity_topic", config.velocity_topic, poses),
    )


def _gyro(path: Path, notes: list[str]) -> Source:
    table = Table(path)
    columns = table.columns(TIME_NAMES, *_GYRO)
    if columns is None:
        _check_order(table, "t ax ay az gx gy gz", "imu_topic", notes)
        # Gravity shows which three columns are the accelerometer's.
        first, second = np.linalg.norm(table.sample()[:, 1:].reshape(-1, 2, 3), axis=2).mean(axis=0)
        columns = [0, 1, 2, 3] if first < 5 and 8 < second < 12 else [0, 4, 5, 6]
    scale = np.pi / 180 if any(sign in table.name(columns[1]) for sign in ("deg", "°")) else 1.0
    unit_ns = _unit_ns(table, columns[0])
    return gyro_source(path.name, lambda: _samples(table, columns, unit_ns, scale))


def _poses(path: Path, notes: list[str]) -> Source:
    table = Table(path)
    columns = table.columns(TIME_NAMES, *_POSE)
    if columns is None:
        _check_order(table, "t px py pz qx qy qz qw", "velocity_topic", notes)
        columns = list(range(8))
    lengths = np.linalg.norm(table.sample()[:, columns[4:]], axis=1)
    if not (np.abs(lengths - 1) < 0.05).any():
        raise InputError(
            f"{path} has no unit quaternions in its last four columns: "
            "give it a header, such as t px py pz qx qy qz qw"
        )
    unit_ns = _unit_ns(table, columns[0])
    return pose_source(path.name, lambda: _samples(table, columns, unit_ns))


def _check_order(table: Table, order: str, setting: str, notes: list[str]) -> None:
    """Refuse a table without a known header, unless it can be in ECD's order."""
    if table.width != len(order.split()):
        raise InputError(
            f"{table.path} has {table.width} columns, not {order}: give it a header with those "
            f"names, or set {setting}=none"
        )
    if table.name(0):
        warn(notes, f"the header of {table.path} is not known, so it is read as {order}")


def _unit_ns(table: Table, column: int) -> int:
    steps = np.diff(table.sample()[:, column])
    if (steps <= 0).sum() > 0.2 * len(steps):
        raise InputError(
            f"the times in column {column + 1} of {table.path} do not rise: sort it by time, keep "
            "all the digits of its times, or give it a header that names the columns"
        )
    if unit := table.unit(column):
        return UNIT_NS[unit]
    low, high = _SAMPLE_STEPS_NS
    step = np.median(steps) if len(steps) else 0
    return next((ns for ns in UNIT_NS.values() if low <= step * ns < high), UNIT_NS["s"])


def _samples(
    table: Table, columns: Sequence[int], unit_ns: int, scale: float = 1.0
) -> Iterator[tuple[int, np.ndarray]]:
    for t_ns, rows in table.blocks(columns[0], unit_ns):
        yield from zip(t_ns.tolist(), scale * rows[:, columns[1:]], strict=True)
