"""What the reader of each layout hands to `Recording`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from opcm_ros.core.camera import Camera, check_sensor_size
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.readings import Acceleration, Reading
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.formats.archives import children, folders_around
from opcm_ros.formats.calibration import calibration_path, is_calibration

GRAVITY = 9.80665
_FROM_DAVIS_UNITS = np.repeat([np.pi / 180, GRAVITY], 3)
SIDES = {"left": re.compile(r"left|cam_?0"), "right": re.compile(r"right|cam_?1")}
BATCH_NS = 10_000_000
BLOCK_ROWS = 1 << 17
"""Rows read from an HDF5 file at once."""

TimedEvents = Iterator[tuple[int, Events]]
TimedMotion = Iterator[tuple[int, Twist | Scan | Reading]]
"""Items, each after the time by which it is merged with those of the other streams."""
Samples = Callable[[], Iterable[tuple[int, np.ndarray]]]
Span = tuple[float, float]
"""The first and last time, in nanoseconds."""
_Choice = TypeVar("_Choice")


@dataclass(frozen=True)
class Source:
    """A stream of motion that lies with the events."""

    name: str
    read: Callable[[Config, Camera | None], TimedMotion]
    needs: Literal["", "T_cam_imu", "T_cam_lidar"] = ""
    """The part of the calibration without which it means nothing."""
    span_ns: Span | None = None
    """Given where it is a file of its own, which may be another recording's."""


@dataclass
class Contents:
    layout: str
    preset: str
    name: str
    files: dict[str, Path]
    """By role: `events`, and where there are any, `truth`, `imu` and `velocity`."""
    read_events: Callable[[], TimedEvents]
    duration_ns: int
    """From the first event to the last. It may be an estimate."""
    size: tuple[int, int] | None
    """Width and height, unless the files leave them to the calibration."""
    calibrations: list[Path]
    """Files that may be the calibration."""
    notes: list[str]
    """The readers add to these as they meet damage."""
    imu: Source | None = None
    velocity: Source | None = None
    range: Source | None = None
    rectified: bool = False
    """Whether the events were moved by a lens model, so that some lie off the sensor."""
    camera: Camera | None = None
    """A calibration inside the recording."""
    settings: dict[str, str] = field(default_factory=dict)
    """What the recording knows of settings that the user has left empty."""


def in_batches(block: Events) -> TimedEvents:
    """Cut at multiples of 10 ms, as a driver would. An early event stays with its neighbours."""
    t_ns, start = block.t_ns, 0
    latest_ns = t_ns if (t_ns[1:] >= t_ns[:-1]).all() else np.maximum.accumulate(t_ns)
    while start < len(block):
        last_ns = int(latest_ns[start]) // BATCH_NS * BATCH_NS + BATCH_NS - 1
        stop = int(latest_ns.searchsorted(min(last_ns, 2**63 - 1), side="right"))
        yield int(t_ns[stop - 1]), block[start:stop]
        start = stop


def stated_size(config: Config) -> tuple[int, int] | None:
    """The `sensor_size` setting."""
    if not config.sensor_size:
        return None
    try:
        width, height = map(int, config.sensor_size.lower().split("x"))
    except ValueError:
        raise InputError(f"sensor_size must be like 346x260, not {config.sensor_size!r}") from None
    check_sensor_size(width, height)
    return width, height


def imu_source(
    name: str, samples: Samples, axes: str = "optical", span_ns: Span | None = None
) -> Source:
    """From a gyro's three readings in rad/s, followed by any accelerometer's in m/s².

    `axes` are theirs if neither the setting `imu_axes` nor the calibration says so.
    """

    def read(config: Config, camera: Camera | None) -> TimedMotion:
        from opcm_ros.stream.frames import Mount, imu_rotation

        T_cam_imu = None if camera is None else camera.T_cam_imu
        stated = config.imu_axes != "calibration" or T_cam_imu is not None
        mount = Mount.parse(config.mount)
        rotation = imu_rotation(config.imu_axes if stated else axes, mount, T_cam_imu)
        for t_ns, values in samples():
            yield t_ns, Twist(t_ns, None, rotation @ values[:3], "imu")
            if values[3:].any():
                yield t_ns, Acceleration(t_ns, rotation @ values[3:])

    return Source(name, read, span_ns=span_ns)


def davis_imu(blocks: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]) -> Source:
    """From blocks of times in ns and of readings as iniVation's cameras give them: °/s, then g."""

    def samples() -> Iterator[tuple[int, np.ndarray]]:
        for t_ns, values in blocks():
            yield from zip(t_ns.tolist(), values * _FROM_DAVIS_UNITS, strict=True)

    return imu_source("the camera's own", samples, "libcaer")


def pose_source(name: str, samples: Samples, span_ns: Span | None = None) -> Source:
    """From poses in the world, each a 4x4 matrix or x y z qx qy qz qw."""

    def read(config: Config, _: Camera | None) -> TimedMotion:
        from opcm_ros.stream.frames import Mount
        from opcm_ros.stream.poses import PoseDifferentiator

        poses = PoseDifferentiator(Mount.parse(config.mount))
        for t_ns, pose in samples():
            parts = (pose[:3], pose[3:]) if pose.ndim == 1 else (pose[:3, 3], pose[:3, :3])
            if (twist := poses.add(t_ns, *parts)) is not None:
                yield t_ns, twist

    return Source(name, read, span_ns=span_ns)


def choose(setting: str, asked: str, sources: dict[str, _Choice]) -> _Choice | None:
    """The source that a setting names, or the first. A name may leave out its beginning."""
    if asked == "none":
        return None
    if not asked:
        return next(iter(sources.values()), None)
    return sources[find_name(setting, asked, list(sources))]


def camera_among(streams: list[int], path: Path, config: Config, notes: list[str]) -> int:
    """Of a file's streams of events, the first is the left camera's."""
    side = ("left", "right").index(config.camera)
    if side >= len(streams):
        raise InputError(f"{path} has no events of a {config.camera} camera: check the recording")
    if len(streams) > 1:
        notes.append(f"took the {('first', 'second')[side]} of the cameras; camera chooses")
    return streams[side]


def find_name(setting: str, asked: str, names: list[str]) -> str:
    end = "/" + asked.strip("/")
    matches = [name for name in names if "/" + name.strip("/") == end]
    matches = matches or [name for name in names if name.endswith(end)]
    if len(matches) != 1:
        known = f"it has {', '.join(names)}" if names else "it has nothing of that kind"
        raise InputError(
            f"{setting} is {asked!r}, which does not name one in the recording: {known}"
        )
    return matches[0]


def calibrations_in(*folders: Path) -> list[Path]:
    """The files that look like a camera's calibration, in the first folder that has any."""
    for folder in folders:
        files, below = children(folder)
        files += [file for each in below if "calib" in each.name for file in children(each)[0]]
        if found := sorted(filter(is_calibration, files)):
            return found
    return []


def calibrations_for(events: Path, config: Config) -> list[Path]:
    """The file that the setting names, or else those beside the events."""
    if config.calibration:
        return [] if config.calibration == "none" else [calibration_path(config.calibration)]
    return calibrations_in(*folders_around(events))
