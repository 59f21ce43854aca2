"""cAER's AEDAT 3.1 recordings, with their IMU."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.files import warn_cut_short
from opcm_ros.formats.recordings.beside import with_files_beside
from opcm_ros.formats.recordings.binary import read_header
from opcm_ros.formats.recordings.contents import (
    Contents,
    camera_among,
    davis_imu,
    in_batches,
    stated_size,
)
from opcm_ros.formats.recordings.sensor import Extent, inivation_size, size_or_guess

_HEAD = struct.Struct("<hhiiiiii")
_EVENTS, _IMU = 1, 3
_RECORDS = {
    _EVENTS: np.dtype([("data", "<u4"), ("t_us", "<i4")]),
    _IMU: np.dtype(
        [("data", "<u4"), ("t_us", "<i4"), ("g", "<f4", 3), ("dps", "<f4", 3), ("heat", "<f4")]
    ),
}
_BLOCK_BYTES = 1 << 18
_WRAP_US, _MOST_WRAPS = 1 << 31, 1 << 20
_PROBED_PACKETS = 10_000


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"#!AER-DAT3.1")


def read(path: Path, config: Config) -> Contents:
    header, start = read_header(path, rb"#[^\n\x00]*\n", last=b"#!END-HEADER")
    if (packing := re.search(r"#Format: *(\S+)", header)) and packing[1] != "RAW":
        raise InputError(
            f"{path} is compressed as {packing[1][:40]}: convert it to AEDAT 4 with iniVation's DV"
        )
    notes: list[str] = []
    packets = _Packets(path, start, notes)
    streams = {head[:2] for head in islice(packets.heads(), _PROBED_PACKETS)}
    source = camera_among(sorted(s for kind, s in streams if kind == _EVENTS), path, config, notes)

    def blocks() -> Iterator[Events]:
        for t_ns, rows in packets.blocks(_EVENTS, source):
            data = rows["data"].copy()
            x, y = (data >> 17).astype(np.uint16), (data >> 2).astype(np.uint16) & 0x7FFF
            yield Events(t_ns, x, y, data & 2 != 0)

    def readings() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for t_ns, rows in packets.blocks(_IMU, source):
            yield t_ns, np.column_stack([rows["dps"], rows["g"]])

    chip = re.search(rf"#Source {source}: *(\S+)", header)
    size = stated_size(config) or inivation_size(chip[1] if chip else "")
    size = size or size_or_guess(Extent.of(blocks()), path, config, notes)
    return with_files_beside(
        "aedat3",
        path,
        config,
        lambda: chain.from_iterable(map(in_batches, blocks())),
        packets.duration_ns(source),
        size,
        notes,
        davis_imu(readings) if (_IMU, source) in streams else None,
    )


@dataclass(frozen=True)
class _Packets:
    path: Path
    start: int
    notes: list[str]

    def heads(self) -> Iterator[tuple[int, int, int, int, int]]:
        """Each packet's type and source, its clock's wraps, and its records' place and bytes."""
        offset, end = self.start, self.path.stat().st_size
        with self.path.open("rb", _BLOCK_BYTES) as file:
            while offset + _HEAD.size <= end:
                file.seek(offset)
                kind, source, size, _, wraps, room, count, _ = _HEAD.unpack(file.read(_HEAD.size))
                usual = _RECORDS[kind].itemsize if kind in _RECORDS else max(size, 1)
                if not (size == usual and 0 <= count <= room and 0 <= wraps < _MOST_WRAPS):
                    break
                offset += _HEAD.size
                yield kind, source, wraps, offset, min(count, (end - offset) // size) * size
                offset += room * size
        if offset != end:
            warn_cut_short(self.notes, self.path)

    def blocks(self, kind: int, source: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times in ns and valid records. Packets are small, so many are decoded at once."""
        record, data, wraps = _RECORDS[kind], bytearray(), 0
        step = _BLOCK_BYTES // record.itemsize * record.itemsize
        with self.path.open("rb", _BLOCK_BYTES) as file:
            for head in self.heads():
                if head[:2] != (kind, source):
                    continue
                file.seek(head[3])
                for left in range(head[4], 0, -step):
                    if len(data) >= step or head[2] != wraps:
                        yield _valid(np.frombuffer(data, record), wraps)
                        data, wraps = bytearray(), head[2]
                    data += file.read(min(left, step))
        yield _valid(np.frombuffer(data, record), wraps)

    def duration_ns(self, source: int) -> int:
        ends: list[tuple[int, int]] = []
        for kind, origin, wraps, offset, size in self.heads():
            if (kind, origin) == (_EVENTS, source) and size:
                ends = [ends[0] if ends else (wraps, offset + 4), (wraps, offset + size - 4)]
        times_us = [
            wraps * _WRAP_US + int(np.fromfile(self.path, "<i4", 1, offset=offset)[0])
            for wraps, offset in ends
        ]
        return 1000 * (times_us[1] - times_us[0]) if ends else 0


def _valid(rows: np.ndarray, wraps: int) -> tuple[np.ndarray, np.ndarray]:
    valid = rows["data"] & 1 != 0
    rows = rows if valid.all() else rows[valid]
    return 1000 * (rows["t_us"].astype(np.int64) + wraps * _WRAP_US), rows
