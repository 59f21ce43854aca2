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
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera, check_sensor_size
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.formats.calibration import calibration_path, load_calibration, with_rectify_map
from opcm_ros.formats.recordings.contents import Contents, Source, TimedEvents, warn
from opcm_ros.formats.recordings.layouts import read_contents

_MOST_OUTSIDE = 0.02
"""The share of events beyond the sensor's edge that is more than damage can explain."""
_ENOUGH_TO_JUDGE = 20_000


def open_recording(path: str | os.PathLike[str], config: Config | None = None) -> Recording:
    """Open a file or folder, and find the calibration and velocity that lie with the events.

    Without a `config`, the recording's `config` is the preset that suits its layout.
    """
    contents = read_contents(Path(path).expanduser(), config or Config())
    return Recording(contents, config or Config(preset=contents.preset))


class Recording:
    """Yields `Events`, `Twist` and `Scan` in time order, reading as it goes, as often as asked.

    Attributes:
        layout: `mvsec`, `dsec`, `text`, `bag` or `aedat4`.
        preset: The one that suits the layout.
        files: By role: `events` and, where they exist, `calibration`, `truth`, `imu`, `velocity`.
        notes: What was found and taken. Reading adds warnings of damage.
        imu_source, velocity_source: Their names; empty where there is none.
        has_scans: Whether the velocity is to come from a LiDAR's scans.
        t_first_ns, t_last_ns: On the events' clock. The last may be an estimate.
    """

    def __init__(self, contents: Contents, config: Config) -> None:
        self._contents = contents
        self.layout, self.preset, self.name = contents.layout, contents.preset, contents.name
        self.files, self.notes = contents.files, contents.notes
        events = self.files["events"]
        self.folder = self.files.pop("folder", events if events.is_dir() else events.parent)
        first = next(contents.read_events(), None)
        if first is None:
            raise InputError(f"{events} has no events: record or copy it again")
        self.t_first_ns = int(first[1].t_ns[0])
        self.t_last_ns = self.t_first_ns + max(contents.duration_ns, 0)
        if contents.size:
            check_sensor_size(*contents.size)

        self._camera: Camera | None = None
        try:
            self._camera = self._calibrate(config)
        except InputError as error:
            if config.calibration or not contents.size:
                raise
            self._uncalibrated = str(error)  # What the recording holds can still be read.
            if contents.calibrations:
                warn(self.notes, self._uncalibrated)
        self.width, self.height = contents.size or (self.camera.width, self.camera.height)
        self.config = config

        self._imu, self._velocity = self._usable(contents.imu), self._usable(contents.velocity)
        self.imu_source = self._imu.name if self._imu else ""
        self.velocity_source = self._velocity.name if self._velocity else ""
        self.calibrated = self._camera is not None
        self.has_scans = self._velocity is not None and self._velocity.needs == "T_cam_lidar"
        calibration = self.files.get("calibration", "camera_info" if self._camera else "none")
        self.notes[:0] = [
            f"events: {events}, {self.width}x{self.height}",
            f"calibration: {calibration}",
            f"gyro: {self.imu_source or 'none'}",
            f"velocity: {self.velocity_source or 'none'}",
        ]

    @property
    def camera(self) -> Camera:
        """The calibration. Raises `InputError` if there is none that fits."""
        if self._camera is None:
            raise InputError(self._uncalibrated)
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

    def __iter__(self) -> Iterator[Events | Twist | Scan]:
        sources = [source for source in (self._imu, self._velocity) if source]
        streams = [source.read(self.config, self._camera) for source in sources]
        merged = heapq.merge(*streams, self._events(), key=itemgetter(0))
        return map(itemgetter(1), merged)

    def events(self) -> Iterator[Events]:
        """The events alone."""
        return map(itemgetter(1), self._events())

    def _events(self) -> TimedEvents:
        """Files of bare events state no size, so it must be held against what they contain."""
        seen = outside = 0
        for t_ns, batch in self._contents.read_events():
            if self.layout != "bag":
                seen += len(batch)
                outside += int(np.sum((batch.x >= self.width) | (batch.y >= self.height)))
                if outside > _MOST_OUTSIDE * max(seen, _ENOUGH_TO_JUDGE):
                    raise InputError(
                        f"{self.files['events']} has events up to x = {batch.x.max()} and y = "
                        f"{batch.y.max()}, beyond a sensor of {self.width}x{self.height}: give its "
                        "own calibration, or set sensor_size=WIDTHxHEIGHT"
                    )
            yield t_ns, batch

    def _calibrate(self, config: Config) -> Camera:
        contents = self._contents
        if contents.camera and not config.calibration:
            return contents.camera
        files = (
            [calibration_path(config.calibration)] if config.calibration else contents.calibrations
        )
        files = [file for file in files if config.camera in file.stem] or files
        if not files:
            raise InputError(
                f"no calibration lies with {self.files['events']}: give one with --calibration "
                "FILE (Kalibr, ROS camera_info, DSEC or ECD)"
            )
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
    quaternion = Rotation.from_matrix(transform[:3, :3]).as_quat()
    return " ".join(f"{number:.9f}" for number in (*transform[:3, 3], *quaternion))
