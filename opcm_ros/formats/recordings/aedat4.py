"""iniVation's AEDAT 4 recordings, with their IMU."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import aedat
import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.files import first_bytes, warn_cut_short
from opcm_ros.formats.recordings.beside import with_files_beside
from opcm_ros.formats.recordings.contents import (
    Contents,
    TimedEvents,
    camera_among,
    davis_imu,
    in_batches,
)

MAGIC = b"#!AER-DAT4.0"
_READINGS = [f"{sensor}_{axis}" for sensor in ("gyroscope", "accelerometer") for axis in "xyz"]


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"#!AER-DAT") or path.suffix.lower() in (".aedat", ".aedat4")


def read(path: Path, config: Config) -> Contents:
    if not first_bytes(path).startswith(MAGIC):
        raise InputError(
            f"{path} is not AEDAT 4, 3.1 or 2.0: convert it with iniVation's DV or with jAER"
        )
    try:
        with _panics_as_errors():
            streams = aedat.Decoder(path).id_to_stream()
    except RuntimeError as error:
        raise InputError(f"{path} is damaged ({error}): copy it again") from None
    cameras, imus = (
        sorted(key for key, stream in streams.items() if stream["type"] == kind)
        for kind in ("events", "imus")
    )
    notes: list[str] = []
    stream = camera_among(cameras, path, config, notes)
    side = cameras.index(stream)

    def read_events() -> TimedEvents:
        for rows in _packets(path, stream, "events", notes):
            t_ns = 1000 * rows["t"].astype(np.int64)
            yield from in_batches(Events(t_ns, rows["x"], rows["y"], rows["on"]))

    def readings() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in _packets(path, imus[side], "imus", notes):
            yield 1000 * rows["t"].astype(np.int64), np.column_stack([rows[n] for n in _READINGS])

    size = streams[stream]["width"], streams[stream]["height"]
    imu = davis_imu(readings) if side < len(imus) else None
    contents = with_files_beside(
        "aedat4", path, config, read_events, _duration_ns(path), size, notes, imu
    )
    return contents if "imu" in contents.files else replace(contents, preset="davis346")


@contextmanager
def _panics_as_errors() -> Iterator[None]:
    """Some damage makes the library's Rust panic, whose type has no name to import."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise RuntimeError("its structure is broken") from None


def _packets(path: Path, stream: int, kind: str, notes: list[str]) -> Iterator[np.ndarray]:
    try:
        with _panics_as_errors():
            for packet in aedat.Decoder(path):
                if packet["stream_id"] == stream:
                    yield packet[kind]
    except RuntimeError:
        warn_cut_short(notes, path)


def _duration_ns(path: Path) -> int:
    """The library gives no index, so this takes a pass over the file."""
    first_us = last_us = 0
    with suppress(RuntimeError), _panics_as_errors():
        for packet in aedat.Decoder(path):
            if len(rows := packet.get("events", ())):
                first_us, last_us = first_us or int(rows["t"][0]), int(rows["t"][-1])
    return 1000 * (last_us - first_us)
