"""An MVSEC sequence: `<name>_data` and `<name>_gt`, as ROS 1 bags or as HDF5."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Twist
from opcm_ros.formats.files import first_bytes, is_hdf5, open_hdf5, warn
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.bag_recording import EventTopic, camera_in
from opcm_ros.formats.recordings.contents import (
    BLOCK_ROWS,
    Contents,
    Source,
    TimedEvents,
    TimedMotion,
    calibrations_in,
    choose,
    find_name,
    imu_source,
    in_batches,
    pose_source,
    stated_size,
)

PART = re.compile(r"(.+?)_(data|gt|odom|gt_flow_dist)\.(bag|hdf5|h5|npz)")
SUFFIXES = (".hdf5", ".h5", ".bag")
"""HDF5 comes first because it opens at once, however long the sequence."""
_SIZE = (346, 260)
_SCENES = "indoor_|outdoor_|motorcycle"
_SAMPLE_ROWS = 4096
# The calibration of both cameras is against the left one's IMU.
_IMU = "/davis/left/imu"


def recognises(path: Path, start: bytes) -> bool:
    match = PART.fullmatch(path.name)
    if match and match[2] != "data":
        return bool(parts(path, match[1], "data")) or path.suffix != ".bag"
    if match and path.suffix == ".bag":  # Anyone may call a bag `flight_data.bag`.
        name = match[1]
        names_davis = b"topic=/davis/" in first_bytes(path, 1 << 20)
        has_truth = parts(path, name, "gt") or path.with_name(f"{name}_odom.npz").is_file()
        return names_davis or bool(has_truth or re.match(_SCENES, name))
    return is_hdf5(path, start) and _has_davis(path)


def _has_davis(path: Path) -> bool:
    with open_hdf5(path, cut_short=True) as file:
        return "davis/left" in file or "davis/right" in file


def find(folder: Path, config: Config) -> list[Path]:
    matches = (PART.fullmatch(file.name) for file in sorted(folder.glob("[!.]*_data.*")))
    names = dict.fromkeys(match[1] for match in matches if match)
    return [file for name in names for file in parts(folder / name, name, "data")[:1]]


def read(path: Path, config: Config) -> Contents:
    """The sequence that `path` is a part of."""
    match = PART.fullmatch(path.name)
    name, data = match[1] if match else path.stem, path
    if match and match[2] != "data":
        if not (found := parts(path, name, "data")):
            raise InputError(f"{path} has no events: put {name}_data.bag or .hdf5 beside it")
        data = found[0]
    contents = (_from_bag if data.suffix == ".bag" else _from_hdf5)(data, name, config)
    twins = [file.name for file in parts(data, name, "data") if file != data]
    if twins:
        contents.notes.append(f"took {data.name}, not {twins[0]}; name a file to choose")

    sources: dict[str, Source] = {}
    for truth in parts(data, name, "gt")[:1]:
        contents.files["truth"] = truth
        if config.velocity_topic != "none":
            sources = _poses(truth, contents.notes)
    if (odom := data.with_name(f"{name}_odom.npz")).is_file():
        sources[odom.name] = Source(odom.name, lambda *_: _read_odom(odom))
    asked = odom.name if config.velocity_topic.endswith("odom.npz") else config.velocity_topic
    contents.velocity = choose("velocity_topic", asked, sources)
    if contents.velocity and contents.velocity.name == odom.name:
        warn(
            contents.notes,
            f"{odom.name} is the velocity that the ground truth was made from, smoothed with "
            "later frames: errors will look better than they are",
        )
    elif not sources and asked != "none":
        contents.notes.append(f"no poses: put {name}_gt{data.suffix} beside {data.name}")
    return contents


def parts(beside: Path, name: str, role: str) -> list[Path]:
    """The sequence's files of one role, those in the format of `beside` first."""
    suffixes = dict.fromkeys([beside.suffix] * (beside.suffix in SUFFIXES) + list(SUFFIXES))
    return [file for end in suffixes if (file := beside.with_name(f"{name}_{role}{end}")).is_file()]


def _contents(data: Path, name: str, **found: Any) -> Contents:
    folder = data.resolve().parent
    here = calibrations_in(folder)
    # Each scene has its own calibration, and the download keeps it in a folder of its own.
    for_scene = [
        file
        for file in here + calibrations_in(folder.parent)
        if file.name.startswith("camchain") and name.startswith(file.stem.rpartition("-")[2])
    ]
    others = [file for file in here if not re.search(_SCENES, file.name)]
    renamed = not re.match(_SCENES, name)
    return Contents(
        layout="mvsec",
        preset="mvsec_outdoor" if name.startswith(("outdoor", "motorcycle")) else "mvsec",
        name=name,
        files={"events": data},
        calibrations=for_scene[:1] or (here if renamed else others),
        **found,
    )


def _from_bag(data: Path, name: str, config: Config) -> Contents:
    from opcm_ros.formats.recordings.bag_motion import imu_sources

    bag = Bag(data, [])
    events = EventTopic(bag, config)
    imus = imu_sources(bag, _IMU if _IMU in bag.topics else events.name)
    return _contents(
        data,
        name,
        read_events=lambda: events.read(by_recorded_time=False),
        duration_ns=events.duration_ns,
        size=events.size,
        notes=bag.notes,
        imu=choose("imu_topic", config.imu_topic, imus),
        camera=camera_in(bag, events),
    )


def _from_hdf5(data: Path, name: str, config: Config) -> Contents:
    with open_hdf5(data) as file:
        names = [key for side in ("left", "right") if (key := f"/davis/{side}/events") in file]
        setting = "events_topic" if config.events_topic else "camera"
        key = find_name(setting, config.events_topic or f"{config.camera}/events", names)
        rows = file[key]
        if rows.ndim != 2 or rows.shape[1] != 4 or not len(rows):
            raise InputError(f"{key} of {data} has shape {rows.shape}, not N rows of x, y, t, p")
        if rows.dtype.itemsize < 8 and rows[-1, 2] > 1e4:
            raise InputError(
                f"{key} of {data} is {rows.dtype}, too coarse for its times: use float64"
            )
        first, last = seconds_to_ns(np.array([rows[0, 2], rows[-1, 2]]))
        imus = {_IMU: imu_source(_IMU, lambda: _imu(data))} if _IMU in file else {}
    notes = [f"took {key}; camera chooses"] if len(names) > 1 else []
    return _contents(
        data,
        name,
        read_events=lambda: _read_events(data, key),
        duration_ns=int(last - first),
        size=stated_size(config) or _SIZE,
        notes=notes,
        imu=choose("imu_topic", config.imu_topic, imus),
    )


def _poses(truth: Path, notes: list[str]) -> dict[str, Source]:
    """Motion capture or the global solution, before the odometry that made the true flow."""
    if truth.suffix == ".bag":
        from opcm_ros.formats.recordings.bag_motion import velocity_sources

        sources = velocity_sources(Bag(truth, notes), "/davis/left/pose")
    else:
        with open_hdf5(truth) as file:
            keys = [key for end in ("pose", "odometry") if (key := f"/davis/left/{end}") in file]
        sources = {key: pose_source(key, partial(_samples, truth, key)) for key in keys}
    return {key: replace(each, name=f"{key} of {truth.name}") for key, each in sources.items()}


def _read_events(data: Path, key: str) -> TimedEvents:
    with open_hdf5(data) as file:
        rows = file[key]
        for start in range(0, len(rows), BLOCK_ROWS):
            x, y, t_s, polarity = rows[start : start + BLOCK_ROWS].T
            yield from in_batches(Events(seconds_to_ns(t_s), x, y, polarity))


def _samples(path: Path, key: str) -> Iterator[tuple[int, np.ndarray]]:
    with open_hdf5(path) as file:
        values, times = file[key], file[f"{key}_ts"]
        for start in range(0, len(times), _SAMPLE_ROWS):
            rows = slice(start, start + _SAMPLE_ROWS)
            yield from zip(seconds_to_ns(times[rows]).ravel().tolist(), values[rows], strict=False)


def _imu(data: Path) -> Iterator[tuple[int, np.ndarray]]:
    return ((t_ns, np.roll(row, 3)) for t_ns, row in _samples(data, _IMU))


def _read_odom(path: Path) -> TimedMotion:
    try:
        with np.load(path) as file:
            columns = seconds_to_ns(file["timestamps"]).tolist(), file["lin_vel"], file["ang_vel"]
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} ({error}): download it again") from None
    for t_ns, linear, angular in zip(*columns, strict=False):
        yield t_ns, Twist(t_ns, linear, angular, "odom")


def seconds_to_ns(t_s: Float[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
    """Rounded to the sensor's microsecond: a float64 of a date is off by up to 120 ns."""
    t_s = np.nan_to_num(t_s).astype(np.float64).clip(-4e9, 4e9)
    return np.rint(t_s * 1e6).astype(np.int64) * 1000
