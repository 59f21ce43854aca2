"""A DSEC sequence, with its downloads merged into one folder or unpacked side by side."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.files import is_hdf5, open_hdf5
from opcm_ros.formats.messages.wire import SECOND_NS
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.contents import (
    BLOCK_ROWS,
    Contents,
    Source,
    TimedEvents,
    choose,
    in_batches,
    stated_size,
)

_SIZE, _SMALLER = (640, 480), (346, 260)


def recognises(path: Path, start: bytes) -> bool:
    """Other data sets copy DSEC's names, for other sensors and without the files around it."""
    if not is_hdf5(path, start):
        return False
    with open_hdf5(path, cut_short=True) as file:
        if not all(f"events/{name}" in file for name in "txyp"):
            return False
        has_offset = "t_offset" in file
        reach = [np.max(file["events"][axis][:BLOCK_ROWS], initial=0) for axis in "xy"]
    if _calibrations(*_sequence(path)) or path.with_name("rectify_map.h5").is_file():
        return True
    return has_offset and bool(np.less(reach, _SIZE).all() and np.greater(reach, _SMALLER).any())


def find(folder: Path, config: Config) -> list[Path]:
    side = config.camera
    places = (f"events/{side}", f"*events_{side}", side, ".")
    return [file for place in places for file in sorted(folder.glob(f"{place}/events.h5"))]


def read(path: Path, config: Config) -> Contents:
    """The sequence whose events are in `path`."""
    with open_hdf5(path) as file:
        t_us = file["events/t"]
        if not len(t_us):
            raise InputError(f"{path} has no events: download it again")
        offset_us = int(np.ravel(file["t_offset"])[0]) if "t_offset" in file else 0
        first, last = (1000 * (int(t_us[k]) + offset_us) for k in (0, -1))
    folder, name = _sequence(path)
    contents = Contents(
        layout="dsec",
        preset="dsec",
        name=name,
        files={"events": path, "folder": folder},
        read_events=lambda: _read_events(path, offset_us),
        duration_ns=last - first,
        size=stated_size(config) or _SIZE,
        calibrations=_calibrations(folder, name),
        notes=[],
    )
    if (table := path.with_name("rectify_map.h5")).is_file():
        contents.files["rectify_map"] = table
    _add_motion(contents, _find_bag(folder, name), config, (first - SECOND_NS, last + SECOND_NS))
    return contents


def _sequence(path: Path) -> tuple[Path, str]:
    """The folder and name of the sequence whose events are in `path`."""
    folder = path.absolute().parent
    if folder.name in ("left", "right"):
        folder = folder.parents[1] if folder.parent.name == "events" else folder.parent
    name = re.sub(r"_?events_(left|right)$", "", folder.name) or folder.parent.name
    return folder if name == folder.name else folder.parent, name


def _calibrations(folder: Path, name: str) -> list[Path]:
    places = [
        folder / "calibration",
        folder / f"{name}_calibration",
        folder,
        # The whole split's archives, each unpacked into a folder named after it.
        *sorted(folder.parent.parent.glob(f"*_calibration/{name}/calibration")),
    ]
    return [file for place in places if (file := place / "cam_to_cam.yaml").is_file()][:1]


def _find_bag(folder: Path, name: str) -> Path | None:
    """One bag covers a whole drive, of which the sequences _a, _b and so on are parts."""
    drive = re.sub(r"_[a-z]$", "", name)
    places = [folder] + [
        above / download / drive
        for above in [folder, *folder.parents[:3]]
        for download in ("lidar_imu/data", "data", "")
    ]
    return next((file for place in places if (file := place / "lidar_imu.bag").is_file()), None)


def _add_motion(
    contents: Contents, path: Path | None, config: Config, span_ns: tuple[int, int]
) -> None:
    imus: dict[str, Source] = {}
    velocities: dict[str, Source] = {}
    if path is None:
        contents.notes.append("no lidar_imu.bag: unpack DSEC's lidar_imu.zip beside the sequences")
    elif (config.imu_topic, config.velocity_topic) != ("none", "none"):
        from opcm_ros.formats.recordings.bag_motion import imu_sources, velocity_sources

        bag = Bag(path, contents.notes)
        contents.files["velocity"] = path
        imus = imu_sources(bag, "/camera/events", span_ns=span_ns)
        velocities = velocity_sources(bag, "/velodyne_points", span_ns=span_ns)
        for sources in (imus, velocities):
            sources |= {k: replace(each, name=f"{k} of {path}") for k, each in sources.items()}
    contents.imu = choose("imu_topic", config.imu_topic, imus)
    contents.velocity = choose("velocity_topic", config.velocity_topic, velocities)


def _read_events(path: Path, offset_us: int) -> TimedEvents:
    with open_hdf5(path) as file:
        columns = [file["events"][name] for name in "txyp"]
        for start in range(0, len(columns[0]), BLOCK_ROWS):
            t_us, x, y, polarity = (column[start : start + BLOCK_ROWS] for column in columns)
            yield from in_batches(
                Events(1000 * (t_us.astype(np.int64) + offset_us), x, y, polarity)
            )
