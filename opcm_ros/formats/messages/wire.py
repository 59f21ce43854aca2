"""The fields of a serialised ROS message, read and written without building the message.

ROS 1 packs its fields. ROS 2's CDR opens with four bytes, aligns each number to its own size
counted from there, and ends a string with a NUL.
"""

from __future__ import annotations

import struct
from functools import cache
from typing import Any

from opcm_ros.core.errors import InputError

Bytes = bytes | bytearray | memoryview
SECOND_NS = 1_000_000_000
_LITTLE_ENDIAN_CDR = b"\x00\x01\x00\x00"


def stamp_ns(header: Any) -> int:
    """The stamp of a header that has been built, by rclpy or by rosbags."""
    return int(header.stamp.sec) * SECOND_NS + int(header.stamp.nanosec)


class FieldReader:
    """Reads the fields of one message in order. `kind` names the message in errors."""

    def __init__(self, raw: Bytes, ros1: bool, kind: str) -> None:
        self._raw, self._ros1, self._kind, self._at = memoryview(raw), ros1, kind, 0
        if not ros1 and self.take(4)[:2] != _LITTLE_ENDIAN_CDR[:2]:
            raise InputError(
                f"an {kind} is big-endian or not CDR: publish it from a little-endian computer"
            )

    def take(self, size: int) -> memoryview:
        start, self._at = self._at, self._at + size
        if self._at > len(self._raw):
            raise InputError(
                f"a truncated {self._kind}: it has {len(self._raw)} bytes but needs at least "
                f"{self._at}; check that the topic has this type"
            )
        return self._raw[start : self._at]

    def number(self, code: str) -> int:
        """The next integer, of the type that `struct` calls `code`."""
        return self.numbers(code, 1)[0]

    def numbers(self, code: str, count: int) -> tuple:
        layout = _layout(code, count)
        if not self._ros1:
            self._at += (4 - self._at) % (layout.size // count)
        return layout.unpack(self.take(layout.size))

    def text(self) -> str:
        return _text(self.take(self.number("I")))

    def header(self) -> tuple[int, str]:
        """The stamp in nanoseconds, and the frame's name."""
        *_, seconds, nanoseconds, length = self.numbers("I", 3 + self._ros1)
        return seconds * SECOND_NS + nanoseconds, _text(self.take(length))


@cache
def _layout(code: str, count: int) -> struct.Struct:
    return struct.Struct(f"<{count}{code}")


def _text(raw: memoryview) -> str:
    return str(raw, "utf-8", "replace").rstrip("\0")


class FieldWriter:
    """Builds one message in `raw`, starting with its header."""

    def __init__(self, stamp_ns: int, frame_id: str, ros1: bool) -> None:
        if not 0 <= stamp_ns < 2**31 * SECOND_NS:
            raise InputError(
                f"a ROS stamp cannot hold {stamp_ns / SECOND_NS:.6g} s: check the unit of time, "
                "and shift times that are negative"
            )
        self._ros1 = ros1
        self.raw = bytearray(bytes(4) if ros1 else _LITTLE_ENDIAN_CDR)
        self.numbers("I", *divmod(stamp_ns, SECOND_NS))
        self.text(frame_id)

    def numbers(self, code: str, *values: int) -> None:
        if not self._ros1:
            self.raw += bytes((4 - len(self.raw)) % struct.calcsize(code))
        self.raw += struct.pack(f"<{len(values)}{code}", *values)

    def text(self, value: str) -> None:
        self.array(value.encode() + (b"" if self._ros1 else b"\0"))

    def array(self, data: bytes) -> None:
        self.numbers("I", len(data))
        self.raw += data
