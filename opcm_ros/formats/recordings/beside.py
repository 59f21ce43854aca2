"""The files that may lie beside any events: an IMU's readings, poses and a calibration."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import children, folders_around, plain_name
from opcm_ros.formats.calibration import ECD_SIZE, Size
from opcm_ros.formats.files import warn
from opcm_ros.formats.recordings.contents import (
    GRAVITY,
    Contents,
    Source,
    TimedEvents,
    calibrations_for,
    choose,
    imu_source,
    pose_source,
)
from opcm_ros.formats.table import SUFFIXES, TIME_NAMES, UNIT_NS, Table


def _axes(stems: str, axes: str = "xyz") -> list[list[str]]:
    names = [*stems.split(","), *(f"field{stem}" for stem in stems.split(","))]
    return [[stem + axis for stem in names] + [axis + stem for stem in names] for axis in axes]


_GYRO = _axes("g,w,gyr,gyro,gyroscope,omega,wrss,angvel,angularvelocity")
_FORCE = _axes("a,acc,accel,acceleration,accelerometer,arss,linacc,linearacceleration")
_POSE = _axes(",p,t,pos,position") + _axes("q,quat,orientation", "xyzw")
_SAMPLE_STEPS_NS = (2e5, 2e8)
"""A gyro or a pose comes at 5 Hz to 5 kHz, a range that only one unit of time can fit."""
_RATE = r" ?(/|per\b|_) ?s|[ ·*]s\^?-1"
_DEGREES = re.compile(
    rf"(deg(ree)?s?|°|º|\ufffd)({_RATE})|\bm?dps\b|_m?dps|(gyro|angular)[a-z :=(\[]{{0,30}}(deg|°)"
)
_RADIANS = re.compile(rf"rad(ian)?s?({_RATE})")
_HD_PIXELS = 640 * 480


def with_files_beside(
    layout: str,
    path: Path,
    config: Config,
    read_events: Callable[[], TimedEvents],
    duration_ns: int,
    size: Size | None,
    notes: list[str],
    own_imu: Source | None = None,
) -> Contents:
    """The recording whose events are in `path`. The camera's own IMU comes before a file's."""
    folder, stem = path.absolute().parent, plain_name(path).stem
    imus = ["imu"] if own_imu else []
    imu_files = _imu_files(path, stem) if not own_imu or config.imu_topic else {}
    if config.imu_topic and (named := Path(config.imu_topic).expanduser()).is_file():
        imu_files = {config.imu_topic: named}
    pose_files = _tables(folder, [f"{stem}_groundtruth", "groundtruth"])
    contents = Contents(
        layout=layout,
        preset="davis346" if own_imu else preset_for(size),
        name=folder.name.removesuffix(".zip") if stem == "events" else path.name[: len(stem)],
        files={"events": path},
        read_events=read_events,
        duration_ns=duration_ns,
        size=size,
        calibrations=calibrations_for(path, config),
        notes=notes,
    )
    taken = choose("imu_topic", config.imu_topic, {name: name for name in [*imus, *imu_files]})
    if taken and taken in imu_files:
        contents.files["imu"] = imu_files[taken]
        contents.imu = _imu(Table(imu_files[taken], notes), taken, notes)
    elif taken:
        contents.imu = own_imu
    if poses := choose("velocity_topic", config.velocity_topic, pose_files):
        contents.files["velocity"] = poses
        contents.velocity = _poses(Table(poses, notes), notes)
    return contents


def preset_for(size: Size | None) -> str:
    if size and size[0] * size[1] > _HD_PIXELS:
        return "hd"
    return "ecd" if size in (None, ECD_SIZE) else "mvsec"


def _imu_files(events: Path, stem: str) -> dict[str, Path]:
    stem = re.sub(r"[-_.]?(events?|cd|td)$", "", stem)
    stems = [*(f"{stem}{mark}imu" for mark in "_-."), "imu", "imu0", "imu_data"]
    found: dict[str, Path] = {}
    for folder in folders_around(events):
        found = found or _tables(folder, stems)
        # EuRoC gives each sensor a folder, whose name ends in a digit.
        for place in [folder, folder / "mav0", *[folder.parent] * folder.name[-1:].isdigit()]:
            for name, file in _tables(place / "imu0", ["data"]).items():
                found.setdefault(f"imu0/{name}", file)
    return found


def _tables(folder: Path, stems: Sequence[str]) -> dict[str, Path]:
    files = {str(plain_name(file)): file for file in reversed(children(folder)[0])}
    names = (stem + end for stem in stems for end in SUFFIXES)
    return {files[name].name: files[name] for name in names if name in files}


def _imu(table: Table, name: str, notes: list[str]) -> Source:
    if columns := table.columns(TIME_NAMES, *_GYRO):
        columns += table.columns(*_FORCE) or []
    else:
        _check_order(table, "t ax ay az gx gy gz", "imu_topic", notes)
        first, second = map(_unlike_gravity, np.split(table.sample()[:, 1:], 2, axis=1))
        columns = [0, 1, 2, 3, 4, 5, 6] if second < min(first, 0.2) else [0, 4, 5, 6, 1, 2, 3]
    scales = np.ones(len(columns) - 1)
    if _in_degrees(table, columns[1]):
        scales[:3] = np.pi / 180 * (1e-3 if "mdps" in table.name(columns[1]) else 1)
        notes.append(f"took the gyro of {name} to be in degrees, as the file says")
    unit_ns = _unit_ns(table, columns[0])
    span_ns = _span_ns(table, columns[0], unit_ns)
    return imu_source(name, lambda: _samples(table, columns, unit_ns, scales), span_ns=span_ns)


def _unlike_gravity(vectors: np.ndarray) -> float:
    """About the share by which their length misses gravity's, in m/s² or, less likely, in g."""
    lengths = np.linalg.norm(vectors.clip(-1e9, 1e9), axis=1)
    return float(min(np.median(abs(lengths / GRAVITY - 1)), np.median(abs(lengths - 1)) + 0.1))


def _in_degrees(table: Table, column: int) -> bool:
    """By the column's name, or else by the lines above the numbers."""
    if unit := re.search("deg|dps|°|\ufffd|rad", table.name(column)):
        return unit[0] != "rad"
    title = table.title.lower()
    if _DEGREES.search(title) and _RADIANS.search(title):
        raise InputError(
            f"the first lines of {table.path} speak of both degrees and radians a second: put the "
            "gyro's unit in its columns' names, such as gx_dps or gx [rad/s]"
        )
    return bool(_DEGREES.search(title))


def _poses(table: Table, notes: list[str]) -> Source:
    columns = table.columns(TIME_NAMES, *_POSE)
    if columns is None:
        _check_order(table, "t px py pz qx qy qz qw", "velocity_topic", notes)
        columns = list(range(8))
    lengths = np.linalg.norm(table.sample()[:, columns[4:]], axis=1)
    if not (np.abs(lengths - 1) < 0.05).any():
        raise InputError(
            f"{table.path} has no unit quaternions in its last four columns: "
            "give it a header, such as t px py pz qx qy qz qw"
        )
    unit_ns = _unit_ns(table, columns[0])
    span_ns = _span_ns(table, columns[0], unit_ns)
    return pose_source(table.path.name, lambda: _samples(table, columns, unit_ns), span_ns)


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


def _span_ns(table: Table, column: int, unit_ns: int) -> tuple[float, float]:
    t_ns, _ = next(table.blocks(column, unit_ns))
    return t_ns[0], table.last(column) * unit_ns


def _samples(
    table: Table, columns: Sequence[int], unit_ns: int, scale: float | np.ndarray = 1.0
) -> Iterator[tuple[int, np.ndarray]]:
    for t_ns, rows in table.blocks(columns[0], unit_ns):
        yield from zip(t_ns.tolist(), scale * rows[:, columns[1:]], strict=True)
