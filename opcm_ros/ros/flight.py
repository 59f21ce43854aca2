"""The synthetic flight, with the face of a recording, so that it plays like one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

from opcm_ros.core.config import Config
from opcm_ros.core.types import Events, Twist
from opcm_ros.formats.recordings.recording import Recording
from opcm_ros.simulation.synthetic import SyntheticFlight


class _FlightRecording:
    calibrated, has_scans, velocity_is_from_poses = True, False, False
    imu_source, velocity_source, range_source = "imu", "odom", ""

    def __init__(self, flight: SyntheticFlight, config: Config) -> None:
        self._items = list(flight)
        self.config, self.camera = config, flight.camera
        self.width, self.height = flight.camera.width, flight.camera.height
        self.t_first_ns, self.t_last_ns = flight.t_first_ns, flight.t_last_ns
        self.files: dict[str, str] = {}

    def __iter__(self) -> Iterator[Events | Twist]:
        return iter(self._items)

    with_readings = __iter__

    def events(self) -> Iterator[Events]:
        return (item for item in self._items if isinstance(item, Events))


def as_recording(source: Recording | SyntheticFlight, config: Config) -> Recording:
    """A flight is rendered here, once. A recording is given back as it is."""
    if isinstance(source, SyntheticFlight):
        return cast(Recording, _FlightRecording(source, config))
    return source
