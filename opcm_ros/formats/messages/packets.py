"""`event_camera_msgs/EventPacket`, from its raw bytes to events."""

from __future__ import annotations

import numpy as np

from opcm_ros.core.amend import amended
from opcm_ros.core.camera import check_sensor_size
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.codecs import evt3, libcaer
from opcm_ros.formats.messages.wire import Bytes, FieldReader

WORD_BYTES = {"libcaer": 8, "libcaer_cmp": 2, "evt3": 2, "mono": 8, "trigger": 8}
MONO = np.dtype([("dt_ns", "<u4"), ("x", "<u2"), ("y_and_polarity", "<u2")])
LIBCAER = np.dtype([("address", "<u4"), ("t_us", "<i4")])
_READ_NS = {"libcaer": 10_000_000, "libcaer_cmp": 10_000_000, "evt3": 4_000_000}
"""How often libcaer and Prophesee's SDK hand events to their drivers, unless told otherwise."""
_LONGEST_READ_NS = 12_500_000
"""A packet that spans more than this holds several reads."""
_TRANSIT_NS = 50_000_000
"""A time of sending or recording that is further from the stamp is that of a replay."""


class PacketDecoder:
    """Decodes the packets of one topic, in order.

    `width`, `height` and `encoding` are those of the latest packet. `lost` counts
    the messages that the sequence numbers show to be missing.
    """

    def __init__(self, ros1: bool = False) -> None:
        self._ros1 = ros1
        self.width = self.height = self.lost = 0
        self.encoding = ""
        self._reset()

    def _reset(self) -> None:
        """Take the next packet as the first of a stream."""
        self._seq: int | None = None
        self._evt3 = evt3.Evt3Decoder(in_file=False)

    def decode(self, raw: Bytes, sent_ns: int | None = None) -> Events:
        """The packet's events, on the sensor's clock and stamped with the ROS time of the last.

        Args:
            sent_ns: When the packet was sent or recorded, in ROS time, where that is known.
        """
        fields = FieldReader(raw, self._ros1, "event packet")
        stamp_ns, _ = fields.header()
        (height, width), (seq, time_base) = fields.numbers("I", 2), fields.numbers("Q", 2)
        encoding, big_endian = fields.text(), fields.number("B")
        payload = fields.take(fields.number("I"))
        _check_payload(encoding, big_endian, len(payload))
        if encoding == "trigger":
            return Events.empty()
        check_sensor_size(width, height)
        if encoding != "evt3" and time_base >= 2**62:
            raise InputError(f"an event packet's time_base, {time_base} ns, is not a time")
        self.width, self.height, self.encoding = width, height, encoding
        self._follow(seq)

        if encoding == "mono":
            events = _decode_mono(payload, time_base)
        elif encoding == "libcaer":
            events = libcaer.decode_records(_aligned(payload, "<i4"), time_base)
        elif encoding == "libcaer_cmp":
            events = libcaer.decode_compressed(_aligned(payload, "<u2"), time_base, width, height)
        else:
            events = self._evt3.decode(_aligned(payload, "<u2"), width, height)
        if not len(events):
            return events
        if encoding == "mono":  # Only here is the stamp that of time_base.
            stamp_ns += int(events.t_ns[-1]) - time_base
        elif stamp_ns:
            stamp_ns += _appended_ns(events, encoding, stamp_ns, sent_ns)
        return amended(events, stamp_ns=stamp_ns) if stamp_ns else events

    def _follow(self, seq: int) -> None:
        if self._seq is not None and seq < self._seq:
            self._reset()  # The driver has restarted, or a bag has looped.
        elif self._seq is not None and seq > self._seq + 1:
            self.lost += seq - self._seq - 1
            self._evt3.lose_sync()
        self._seq = seq


def _appended_ns(events: Events, encoding: str, stamp_ns: int, sent_ns: int | None) -> int:
    """For how long the driver went on filling a packet after stamping it.

    Both drivers stamp a packet as its first read reaches the computer, and append further reads
    until `event_message_time_threshold` has passed.
    """
    # A stray time at either end must not count as the packet's length.
    first_ns, last_ns = int(events.t_ns[:2].max()), int(events.t_ns[-2:].min())
    span_ns = last_ns - first_ns
    if stamp_ns == events.t_ns[-1]:  # No driver made this one: it has no delay at all.
        return 0
    if sent_ns is not None and 0 < sent_ns - stamp_ns <= span_ns + _TRANSIT_NS:
        return min(sent_ns - stamp_ns, span_ns) if span_ns > 1.25 * _READ_NS[encoding] else 0
    return span_ns - _READ_NS[encoding] if span_ns > _LONGEST_READ_NS else 0


def _check_payload(encoding: str, big_endian: int, size: int) -> None:
    if encoding not in WORD_BYTES:
        raise InputError(
            f"unknown encoding {encoding[:40]!r} of an event packet: "
            "set the driver to libcaer, libcaer_cmp, evt3 or mono"
        )
    if big_endian:
        raise InputError("an event packet is big-endian: record it on a little-endian computer")
    if size % WORD_BYTES[encoding]:
        raise InputError(
            f"a truncated event packet: its {size} bytes of {encoding} are not a multiple of "
            f"{WORD_BYTES[encoding]}; check the publisher"
        )


def _decode_mono(payload: memoryview, time_base: int) -> Events:
    rows = np.frombuffer(payload, MONO)
    t_ns, packed = rows["dt_ns"].astype(np.int64) + time_base, rows["y_and_polarity"]
    return Events(t_ns, rows["x"], packed & 0x7FFF, packed >= 0x8000)


def _aligned(payload: memoryview, kind: str) -> np.ndarray:
    """A copy, since the payload may begin at any byte."""
    return np.frombuffer(payload, kind).copy()
