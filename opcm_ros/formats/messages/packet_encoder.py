"""Events to the raw bytes of an `event_camera_msgs/EventPacket`."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int64

from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.libcaer import LIBCAER_WRAP_US
from opcm_ros.formats.messages.packets import LIBCAER, MONO
from opcm_ros.formats.messages.wire import FieldWriter

MAX_SPAN_NS = {
    "mono": 2**32,
    "libcaer": 1000 * LIBCAER_WRAP_US // 2,
    "libcaer_cmp": 1000 * 2**24,
    "evt3": 2**62,
}
"""The events of one packet must lie closer together than this."""


class PacketEncoder:
    """Makes the packets of one topic. `mono` keeps nanoseconds, the others whole microseconds."""

    def __init__(
        self,
        width: int,
        height: int,
        encoding: str = "mono",
        frame_id: str = "camera",
        ros1: bool = False,
    ) -> None:
        if encoding not in MAX_SPAN_NS:
            raise InputError(f"cannot encode {encoding!r}: use one of {', '.join(MAX_SPAN_NS)}")
        self._size, self._encoding = (height, width), encoding
        self._frame_id, self._ros1 = frame_id, ros1
        self._seq = 0
        self._evt3_wraps: int | None = None

    def encode(self, events: Events) -> bytes:
        """One packet. Its ROS time is the batch's stamp or, without one, the events' own time."""
        first, last = (int(events.t_ns.min()), int(events.t_ns[-1])) if len(events) else (0, 0)
        if first < 0 or events.t_ns.max(initial=0) - first >= MAX_SPAN_NS[self._encoding]:
            raise InputError(
                f"a {self._encoding} packet cannot hold events from {first} to {last} ns: times "
                f"must not be negative, and span under {MAX_SPAN_NS[self._encoding] / 1e9:.3g} s"
            )
        stamp_ns = last if events.stamp_ns is None else events.stamp_ns
        if self._encoding == "mono":
            stamp_ns -= last - first
            time_base, payload = first, _mono(events, first)
        elif self._encoding == "libcaer":
            time_base = first - first % (1000 * LIBCAER_WRAP_US)
            payload = _libcaer(events, time_base)
        elif self._encoding == "libcaer_cmp":
            time_base, payload = first, _libcaer_cmp(events, first)
        else:
            time_base, payload = 0, self._evt3(events)

        fields = FieldWriter(stamp_ns, self._frame_id, self._ros1)
        fields.numbers("I", *self._size)
        fields.numbers("Q", self._seq, time_base)
        fields.text(self._encoding)
        fields.numbers("B", False)
        fields.array(payload)
        self._seq += 1
        return bytes(fields.raw)

    def _evt3(self, events: Events) -> bytes:
        if not len(events):
            return b""
        t_us = events.t_ns // 1000
        words = _words(t_us, (8, 6, 0, 2), events.y, events.x, events.polarity)
        wraps = t_us >> 24
        steps = np.diff(wraps, prepend=wraps[0] if self._evt3_wraps is None else self._evt3_wraps)
        self._evt3_wraps = int(wraps[-1])
        # A decoder must see the clock run over, even when no event falls near the wrap.
        before = np.repeat(np.arange(len(t_us)), 2 * np.maximum(steps, 0))
        run_over = np.resize([0x8FFF, 0x8000], len(before))
        # Like a sensor, leave out the times and rows that the event before has set.
        news = [np.diff(part, prepend=-1) != 0 for part in (t_us >> 12, t_us, events.y.astype(int))]
        kept = np.insert(np.column_stack([*news, np.ones(len(t_us), bool)]), 4 * before, True)
        return np.insert(words, 4 * before, run_over)[kept].astype("<u2").tobytes()


def _mono(events: Events, time_base: int) -> bytes:
    rows = np.empty(len(events), MONO)
    rows["dt_ns"], rows["x"] = events.t_ns - time_base, events.x
    rows["y_and_polarity"] = np.minimum(events.y, 0x7FFF) | events.polarity.astype(np.uint16) << 15
    return rows.tobytes()


def _libcaer(events: Events, time_base: int) -> bytes:
    rows = np.empty(len(events), LIBCAER)
    x, y = (np.minimum(pixel, 0x7FFF).astype(np.uint32) for pixel in (events.x, events.y))
    rows["address"] = x << 17 | y << 2 | events.polarity.astype(np.uint32) << 1 | 1
    rows["t_us"] = (events.t_ns - time_base) // 1000 % LIBCAER_WRAP_US
    return rows.tobytes()


def _libcaer_cmp(events: Events, time_base: int) -> bytes:
    t_us = (events.t_ns - time_base) // 1000
    return _words(t_us, (0, 1, 2, 3), events.x, events.y, events.polarity).astype("<u2").tobytes()


def _words(
    t_us: np.ndarray, codes: tuple[int, ...], line: np.ndarray, along: np.ndarray, on: np.ndarray
) -> Int64[np.ndarray, " words"]:
    """Four words for each event: high time, low time, one coordinate, and the other."""
    line, along = np.minimum(line, 0x7FF), np.minimum(along, 0x7FF)
    values = np.column_stack([t_us >> 12 & 0xFFF, t_us & 0xFFF, line, along + 0x800 * on])
    return (values | np.array(codes) << 12).ravel()
