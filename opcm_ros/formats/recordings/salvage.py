"""Bags without an index, read from the start for as far as they go.

A recorder that loses power leaves such a file, and rosbags refuses it.
"""

from __future__ import annotations

import bz2
import sqlite3
import struct
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from io import SEEK_END, BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


class Topic(NamedTuple):
    name: str
    type: str
    definition: str
    """The type's `.msg` text, if the bag has it."""


Messages = Iterator[tuple[Topic, int, bytes]]
"""Each with the time at which it was recorded, in nanoseconds."""

_DECOMPRESSORS: dict[bytes, Any] = {
    b"bz2": bz2.BZ2Decompressor,
    b"lz4": lz4.frame.LZ4FrameDecompressor,
    b"zstd": zstd.ZstdDecompressor,
}
_DAMAGE = (struct.error, KeyError, ValueError, OSError, RuntimeError, zstd.ZstdError)
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6


def salvage(path: Path) -> Messages:
    """The whole messages of a `.bag`, `.mcap` or `.db3`, up to the first damage."""
    if path.suffix == ".db3":
        yield from _sqlite(path)
        return
    with path.open("rb") as file, suppress(*_DAMAGE):
        size = file.seek(0, SEEK_END)
        if path.suffix == ".mcap":
            file.seek(len(b"\x89MCAP0\r\n"))
            yield from _mcap(file, size, {}, {})
        else:
            file.seek(len(b"#ROSBAG V2.0\n"))
            yield from _ros1(file, size, {})


def _sized(file: BinaryIO, code: str, end: int = sys.maxsize) -> tuple[bytes, bool]:
    """Bytes that follow their length, and whether all of them were there."""
    (size,) = struct.unpack(code, file.read(struct.calcsize(code)))
    data = file.read(min(size, end - file.tell()))
    return data, len(data) == size


def _unpacked(compression: bytes, data: bytes) -> tuple[BinaryIO, int]:
    if compression not in (b"", b"none"):
        data = _DECOMPRESSORS[compression]().decompress(data)
    return BytesIO(data), len(data)


def _ros1(file: BinaryIO, end: int, topics: dict[bytes, Topic]) -> Messages:
    while file.tell() < end:
        header = _ros1_fields(_sized(file, "<I", end)[0])
        data, whole = _sized(file, "<I", end)
        if header[b"op"] == _ROS1_CHUNK:
            # A chunk that was never closed has a length of 0, and its records follow as if loose.
            yield from _ros1(*_unpacked(header[b"compression"], data), topics)
        elif header[b"op"] == _ROS1_CONNECTION and whole:
            about = _ros1_fields(data)
            kind = about[b"type"].decode().replace("/", "/msg/")
            definition = about[b"message_definition"].decode()
            topics[header[b"conn"]] = Topic(header[b"topic"].decode(), kind, definition)
        elif header[b"op"] == _ROS1_MESSAGE and whole:
            sec, nanosec = struct.unpack("<II", header[b"time"])
            yield topics[header[b"conn"]], sec * 10**9 + nanosec, data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    stream, fields = BytesIO(data), {}
    while stream.tell() < len(data):
        name, _, fields[name] = _sized(stream, "<I")[0].partition(b"=")
    return fields


def _mcap(
    file: BinaryIO, end: int, types: dict[bytes, tuple[str, str]], topics: dict[bytes, Topic]
) -> Messages:
    while file.tell() < end:
        kind = file.read(1)[0]
        data, whole = _sized(file, "<Q", end)
        record = BytesIO(data)
        if kind == _MCAP_CHUNK:
            record.seek(28)  # Past its times, size and checksum.
            compression = _sized(record, "<I")[0]
            yield from _mcap(*_unpacked(compression, _sized(record, "<Q")[0]), types, topics)
        elif kind == _MCAP_SCHEMA and whole:
            key = record.read(2)
            name, encoding, text = (_sized(record, "<I")[0].decode() for _ in range(3))
            types[key] = name, text if encoding == "ros2msg" else ""
        elif kind == _MCAP_CHANNEL and whole:
            key, schema = record.read(2), record.read(2)
            topics[key] = Topic(_sized(record, "<I")[0].decode(), *types.get(schema, ("", "")))
        elif kind == _MCAP_MESSAGE and whole:
            yield topics[data[:2]], struct.unpack_from("<Q", data, 6)[0], data[22:]


def _sqlite(path: Path) -> Messages:
    # The newest rows of a recording that was never closed are in its write-ahead log.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    uri = f"{path.resolve().as_uri()}?{mode}"
    with (
        suppress(sqlite3.DatabaseError, KeyError),
        closing(sqlite3.connect(uri, uri=True, check_same_thread=False)) as database,
    ):
        # Otherwise SQLite refuses a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        rows = database.execute("SELECT id, name, type FROM topics")
        topics = {key: Topic(name, kind, "") for key, name, kind in rows}
        query = "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
        for key, t_ns, data in database.execute(query):
            yield topics[key], t_ns, data
