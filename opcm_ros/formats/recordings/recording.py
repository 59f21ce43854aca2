"""A recording in any layout, as one stream of events and motion."""

from __future__ import annotations

import heapq
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from opcm_ros.core.camera import Camera, check_sensor_size
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.readings import Reading
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.formats.calibration import calibration_path, load_calibration, with_rectify_map
from opcm_ros.formats.files import warn
from opcm_ros.formats.recordings.contents import Contents, Source, TimedEvents
from opcm_ros.formats.recordings.layouts import read_contents

_MOST_OUTSIDE = 0.02
"""The share of events beyond the sensor's edge that is more than damage can explain."""
_MOST_OUTSIDE_RECTIFIED = 0.5
_ENOUGH_TO_JUDGE = 20_000
_SLACK_NS = 10**9
"""A source that misses the events by more than this is on another clock, or of another run."""


def open_recording(path: str | os.PathLike[str], config: Config | None = None) -> Recording:
    """Open a file or folder, and find the calibration and velocity that lie with the events.

    Without a `config`, the recording's `config` is the preset that suits its layout.
    """
    contents = read_contents(Path(path).expanduser(), config or Config())
    return Recording(contents, config or Config(preset=contents.preset))


class Recording:
    """Yields `Events`, `Twist` and `Scan` in time order, reading as it goes, as often as asked.

    Attributes:
        layout: `mvsec`, `dsec`, `bag`, `prophesee`, `aedat2`, `aedat3`, `aedat4`, `hdf5`, `numpy`
            or `text`.
        preset: The one that suits the layout.
        files: By role: `events` and, where they exist, `calibration`, `truth`, `imu`, `velocity`.
        notes: What was found and taken. Reading adds warnings of damage.
        calibrated: False if `camera` is only a guess.
        imu_source, velocity_source, range_source: Their names; empty where there is none.
        has_scans: Whether the velocity is to come from a LiDAR's scans.
        t_first_ns, t_last_ns: On the events' clock. The last may be an estimate.
    """

    def __init__(self, contents: Contents, config: Config) -> None:
        self._contents = contents
        self.layout, self.preset, self.name = contents.layout, contents.preset, contents.name
        self.files, self.notes = contents.files, contents.notes
        events = self.files["events"]
        self.folder = self.files.pop("folder", events if events.is_dir() else events.parent)
        if contents.size:
            check_sensor_size(*contents.size)

        self._camera: Camera | None = None
        try:
            self._camera = self._calibrate(config)
        except InputError as error:
            if config.calibration or not contents.size:
                raise
            # What the recording holds can still be read.
            self._unfit = f"{error}; or go without, by --calibration none"
            warn(self.notes, self._unfit)
        self.width, self.height = contents.size or (self.camera.width, self.camera.height)
        first = next(self._events(), None)
        if first is None:
            raise InputError(f"{events} has no events: record or copy it again")
        self.t_first_ns = int(first[1].t_ns[0])
        self.t_last_ns = self.t_first_ns + max(contents.duration_ns, 0)
        self.config = config

        self._imu, self._velocity = self._usable(contents.imu), self._usable(contents.velocity)
        self.imu_source = self._imu.name if self._imu else ""
        self.velocity_source = self._velocity.name if self._velocity else ""
        self._range = contents.range
        self.range_source = self._range.name if self._range else ""
        self.calibrated = self._camera is not None and self._camera.calibrated
        self.has_scans = self._velocity is not None and self._velocity.needs == "T_cam_lidar"
        calibration = self.files.get("calibration", "camera_info" if self.calibrated else "none")
        self.notes[:0] = [
            f"events: {events}, {self.width}x{self.height}",
            f"calibration: {calibration}",
            f"gyro: {self.imu_source or 'none'}",
            f"velocity: {self.velocity_source or 'none'}",
            *[f"range: {self.range_source}"] * bool(self.range_source),
        ]

    @property
    def camera(self) -> Camera:
        """The calibration; a guess if there is none. Raises `InputError` if there is a bad one."""
        if self._camera is None:
            raise InputError(self._unfit)
        return self._camera

    @property
    def config(self) -> Config:
        """The settings, with what the recording knows filled in. Assign to change the preset."""
        return self._config

    @config.setter
    def config(self, config: Config) -> None:
        known = {k: v for k, v in self._contents.settings.items() if not getattr(config, k)}
        if self.layout == "mvsec" and config.camera == "right" and config.mount == "camera":
            known |= self._right_of_left()
        self._config = replace(config, **known)  # type: ignore[arg-type]

    @property
    def velocity_is_from_poses(self) -> bool:
        if self._velocity is None or self.has_scans:
            return False
        items = (item for _, item in self._velocity.read(self.config, self._camera))
        source = getattr(next(items, None), "source", "")
        return source == "pose" or (source == "twist" and self.config.twist_from_poses)

    def __iter__(self) -> Iterator[Events | Twist | Scan]:
        items = self._merged(self._imu, self._velocity)
        return (item for item in items if isinstance(item, Events | Twist | Scan))

    def with_readings(self) -> Iterator[Events | Twist | Scan | Reading]:
        """As iterating does, and also the `Acceleration` and `Range` items that give scale."""
        return self._merged(self._imu, self._velocity, self._range)

    def _merged(self, *sources: Source | None) -> Iterator[Events | Twist | Scan | Reading]:
        streams = [source.read(self.config, self._camera) for source in sources if source]
        merged = heapq.merge(*streams, self._events(), key=itemgetter(0))
        return map(itemgetter(1), merged)

    def events(self) -> Iterator[Events]:
        """The events alone."""
        return map(itemgetter(1), self._events())

    def _events(self) -> TimedEvents:
        """Files of bare events state no size, so it must be held against what they contain."""
        seen = outside = 0
        most = _MOST_OUTSIDE_RECTIFIED if self._contents.rectified else _MOST_OUTSIDE
        for t_ns, batch in self._contents.read_events():
            seen += len(batch)
            beyond = batch.x.max() >= self.width or batch.y.max() >= self.height
            if beyond and self.layout != "bag":
                inside = batch[(batch.x < self.width) & (batch.y < self.height)]
                outside += len(batch) - len(inside)
                if outside > most * max(seen, _ENOUGH_TO_JUDGE):
                    raise InputError(self._too_small(batch))
                batch = inside
            if len(batch):
                yield t_ns, batch
        if outside:
            warn(self.notes, f"{outside} of {seen} events lie off the sensor, and were left out")

    def _too_small(self, batch: Events) -> str:
        x, y = int(batch.x.max()), int(batch.y.max())
        # Negative coordinates have wrapped.
        where = "at negative x or y" if max(x, y) > 0x8000 else f"up to x = {x} and y = {y}"
        return (
            f"{self.files['events']} has events {where}, beyond a sensor of {self.width}x"
            f"{self.height}: give its own calibration, or set sensor_size=WIDTHxHEIGHT"
        )

    def _calibrate(self, config: Config) -> Camera:
        contents, files = self._contents, self._contents.calibrations
        if config.calibration == "none":
            return self._guess()
        if config.calibration:
            return self._from_files([calibration_path(config.calibration)], config)
        if contents.camera is None:
            return self._from_files(files, config) if files else self._guess()
        # A camera_info has no place for the other sensors, which a camchain beside it may know.
        with suppress(InputError):
            chain = self._from_files(files, config) if files else contents.camera
            if chain.T_cam_imu is not None or chain.T_cam_lidar is not None:
                self.notes.append(f"took the other sensors' poses from {self.files['calibration']}")
            self.files.pop("calibration", None)
            return replace(
                contents.camera, T_cam_imu=chain.T_cam_imu, T_cam_lidar=chain.T_cam_lidar
            )
        return contents.camera

    def _guess(self) -> Camera:
        assert self._contents.size, "only a calibration may be left to tell the size"
        camera = Camera.guess(*self._contents.size)
        table = self.files.get("rectify_map")
        return with_rectify_map(camera, table) if table else camera

    def _from_files(self, files: list[Path], config: Config) -> Camera:
        contents = self._contents
        files = [file for file in files if config.camera in file.stem] or files
        cameras, problems = {}, []
        for file in files:
            try:
                cameras[file] = load_calibration(file, config.camera, contents.size)
            except InputError as error:
                problems.append(error)
        if not cameras:
            raise problems[0]
        # Kalibr leaves two files of one lens, and only one of them has the IMU.
        file, camera = max(cameras.items(), key=lambda each: each[1].T_cam_imu is not None)
        if not all(np.allclose(other.matrix, camera.matrix) for other in cameras.values()):
            names = ", ".join(map(str, cameras))
            raise InputError(f"several calibrations fit ({names}): choose with --calibration FILE")
        self.files["calibration"] = file
        if "rectify_map" in self.files and camera.rectify_map is None and "cam_to_cam" in file.stem:
            camera = with_rectify_map(camera, self.files["rectify_map"])
        return camera

    def _usable(self, source: Source | None) -> Source | None:
        if source and source.span_ns:
            first_ns, last_ns = source.span_ns
            if first_ns > self.t_last_ns + _SLACK_NS or last_ns < self.t_first_ns - _SLACK_NS:
                warn(
                    self.notes,
                    f"{source.name} is not used, as it runs from {first_ns / 1e9:.3f} to "
                    f"{last_ns / 1e9:.3f} s and the events from {self.t_first_ns / 1e9:.3f} to "
                    f"{self.t_last_ns / 1e9:.3f} s: give this run's own, on the events' clock",
                )
                return None
        if source is None or not source.needs:
            return source
        if source.needs == "T_cam_imu":
            setting, stated = "imu_axes", self.config.imu_axes not in ("calibration", "libcaer")
        else:
            setting, stated = "lidar_mount", bool(self.config.lidar_mount)
        if stated or getattr(self._camera, source.needs, None) is not None:
            return source
        warn(
            self.notes,
            f"{source.name} is not used, as the calibration has no {source.needs}: set {setting}",
        )
        return None

    def _right_of_left(self) -> dict[str, str]:
        """MVSEC's poses are the left camera's, which makes it the right one's body."""
        with suppress(KeyError, InputError):
            left, right = load_calibration(self.files["calibration"]), self.camera
            if left.T_cam_imu is not None and right.T_cam_imu is not None:
                return {"mount": pose_text(left.T_cam_imu @ np.linalg.inv(right.T_cam_imu))}
        return {}


def pose_text(transform: np.ndarray) -> str:
    """A 4x4 transform as settings take it: x y z qx qy qz qw."""
    from scipy.spatial.transform import Rotation

    quaternion = Rotation.from_matrix(transform[:3, :3]).as_quat()
    return " ".join(f"{number:.9f}" for number in (*transform[:3, 3], *quaternion))
