"""What the reader of each layout hands to `Recording`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.stream.frames import Mount, imu_rotation
from opcm_ros.stream.poses import PoseDifferentiator

BATCH_NS = 10_000_000
BLOCK_ROWS = 1 << 17
"""Rows read from an HDF5 file at once."""

TimedEvents = Iterator[tuple[int, Events]]
TimedMotion = Iterator[tuple[int, Twist | Scan]]
"""Items, each after the time by which it is merged with those of the other streams."""
Samples = Callable[[], Iterable[tuple[int, np.ndarray]]]


@dataclass(frozen=True)
class Source:
    """A stream of motion that lies with the events."""

    name: str
    read: Callable[[Config, Camera | None], TimedMotion]
    needs: Literal["", "T_cam_imu", "T_cam_lidar"] = ""
    """The part of the calibration without which it means nothing."""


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
    camera: Camera | None = None
    """A calibration inside the recording."""
    settings: dict[str, str] = field(default_factory=dict)
    """What the recording knows of settings that the user has left empty."""


def warn(notes: list[str], text: str) -> None:
    """Add a warning once, however often the recording is read."""
    if f"warning: {text}" not in notes:
        notes.append(f"warning: {text}")


def in_batches(block: Events) -> TimedEvents:
    """Cut at multiples of 10 ms, as a driver would. An early event stays with its neighbours."""
    if len(block):
        cuts = np.flatnonzero(np.diff(np.maximum.accumulate(block.t_ns) // BATCH_NS)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(block)], strict=True):
            yield int(block.t_ns[stop - 1]), block[start:stop]


def stated_size(config: Config) -> tuple[int, int] | None:
    """The `sensor_size` setting."""
    if not config.sensor_size:
        return None
    try:
        width, height = map(int, config.sensor_size.lower().split("x"))
    except ValueError:
        raise InputError(f"sensor_size must be like 346x260, not {config.sensor_size!r}") from None
    return width, height


def gyro_source(name: str, samples: Samples) -> Source:
    """From readings in rad/s, in the IMU's own axes."""

    def read(config: Config, camera: Camera | None) -> TimedMotion:
        T_cam_imu = None if camera is None else camera.T_cam_imu
        rotation = imu_rotation(config.imu_axes, Mount.parse(config.mount), T_cam_imu)
        for t_ns, gyro in samples():
            yield t_ns, Twist(t_ns, None, rotation @ gyro, "imu")

    return Source(name, read)


def pose_source(name: str, samples: Samples) -> Source:
    """From poses in the world, each a 4x4 matrix or x y z qx qy qz qw."""

    def read(config: Config, _: Camera | None) -> TimedMotion:
        poses = PoseDifferentiator(Mount.parse(config.mount))
        for t_ns, pose in samples():
            parts = (pose[:3], pose[3:]) if pose.ndim == 1 else (pose[:3, 3], pose[:3, :3])
            if (twist := poses.add(t_ns, *parts)) is not None:
                yield t_ns, twist

    return Source(name, read)


def choose(setting: str, asked: str, sources: dict[str, Source]) -> Source | None:
    """The source that a setting names, or the first. A name may leave out its beginning."""
    if asked == "none":
        return None
    if not asked:
        return next(iter(sources.values()), None)
    return sources[find_name(setting, asked, list(sources))]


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
        files = sorted([*folder.glob("*"), *folder.glob("*calib*/*")])
        if found := [file for file in files if _is_calibration(file)]:
            return found
    return []


def _is_calibration(file: Path) -> bool:
    if file.name.lower() in ("calib.txt", "calib.csv"):
        return True
    if file.suffix.lower() not in (".yaml", ".yml", ".json") or file.name.startswith("."):
        return False
    try:
        with file.open("rb") as stream:
            text = stream.read(100_000).replace(b"\0", b"")
    except OSError:
        return False
    # One that is broken counts too, so that the user hears what is wrong with it.
    named = file.name.lower().startswith(("camchain", "camera_info", "cam_to_cam"))
    return named or b"distortion_coeff" in text or b"distortion_model" in text
