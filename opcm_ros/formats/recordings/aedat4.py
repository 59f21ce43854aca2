"""iniVation's AEDAT 4 recordings, with their IMU."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import aedat
import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.files import first_bytes
from opcm_ros.formats.recordings.contents import (
    Contents,
    TimedEvents,
    calibrations_in,
    choose,
    gyro_source,
    in_batches,
    warn,
)

MAGIC = b"#!AER-DAT4.0"


def read_aedat4(path: Path, config: Config) -> Contents:
    if not first_bytes(path).startswith(MAGIC):
        raise InputError(f"{path} is not AEDAT 4: convert it with iniVation's DV")
    try:
        streams = aedat.Decoder(path).id_to_stream()
    except RuntimeError as error:
        raise InputError(f"{path} is damaged ({error}): copy it again") from None
    cameras, imus = (
        sorted(key for key, stream in streams.items() if stream["type"] == kind)
        for kind in ("events", "imus")
    )
    side = ("left", "right").index(config.camera)
    if side >= len(cameras):
        raise InputError(f"{path} has no events of a {config.camera} camera: check the recording")
    stream, notes = cameras[side], []
    if len(cameras) > 1:
        notes.append(f"took the {('first', 'second')[side]} of the cameras; camera chooses")

    def read_events() -> TimedEvents:
        for rows in _packets(path, stream, "events", notes):
            t_ns = 1000 * rows["t"].astype(np.int64)
            yield from in_batches(Events(t_ns, rows["x"], rows["y"], rows["on"]))

    def read_gyro() -> Iterator[tuple[int, np.ndarray]]:
        for rows in _packets(path, imus[side], "imus", notes):
            degrees = np.column_stack([rows[f"gyroscope_{axis}"] for axis in "xyz"])
            t_ns = 1000 * rows["t"].astype(np.int64)
            yield from zip(t_ns.tolist(), np.radians(degrees, dtype=float), strict=True)

    gyros = {"imu": gyro_source("the camera's own", read_gyro)} if side < len(imus) else {}
    choose("velocity_topic", config.velocity_topic, {})
    return Contents(
        layout="aedat4",
        preset="davis346",
        name=path.stem,
        files={"events": path},
        read_events=read_events,
        duration_ns=_duration_ns(path),
        size=(streams[stream]["width"], streams[stream]["height"]),
        calibrations=calibrations_in(path.parent),
        notes=notes,
        imu=choose("imu_topic", config.imu_topic, gyros),
    )


def _packets(path: Path, stream: int, kind: str, notes: list[str]) -> Iterator[np.ndarray]:
    try:
        for packet in aedat.Decoder(path):
            if packet["stream_id"] == stream:
                yield packet[kind]
    except RuntimeError:
        warn(notes, f"{path} is cut short or damaged: read as far as it goes")


def _duration_ns(path: Path) -> int:
    """The library gives no index, so this takes a pass over the file."""
    first_us = last_us = 0
    with suppress(RuntimeError):
        for packet in aedat.Decoder(path):
            if len(rows := packet.get("events", ())):
                first_us, last_us = first_us or int(rows["t"][0]), int(rows["t"][-1])
    return 1000 * (last_us - first_us)
