"""`EventArray` of dvs_msgs or dv_ros2_msgs, viewed in its bytes: rclpy takes 10 us an event."""

from __future__ import annotations

import numpy as np

from opcm_ros.core.camera import check_sensor_size
from opcm_ros.core.types import Events
from opcm_ros.formats.messages.wire import SECOND_NS, Bytes, FieldReader, FieldWriter

_PIXEL = [("x", "<u2"), ("y", "<u2")]
_REST = [("sec", "<u4"), ("nanosec", "<u4"), ("on", "u1")]
_ROS1 = np.dtype(_PIXEL + _REST)
_CDR = np.dtype([*_PIXEL, ("gap", "V2"), *_REST, ("pad", "V1")])
"""CDR aligns fields and not structs, so this holds from the second event on. The first has no
gap, and the last no pad."""


class EventArrayDecoder:
    """Has the face of `PacketDecoder`. The events' clock is ROS time, so they get no stamp."""

    encoding = "dvs_msgs"
    lost = 0
    """ROS 2 has no sequence numbers in this message."""

    def __init__(self, ros1: bool = False) -> None:
        self._ros1 = ros1
        self.width = self.height = 0

    def decode(self, raw: Bytes, sent_ns: int | None = None) -> Events:
        fields = FieldReader(raw, self._ros1, "event array")
        fields.header()
        height, width, count = (fields.number("I") for _ in range(3))
        if self._ros1 or not count:
            rows = np.frombuffer(fields.take(count * _ROS1.itemsize), _ROS1)
        else:
            body = fields.take(count * _CDR.itemsize - 3)
            rows = np.frombuffer(b"".join((body[:4], b"\0\0", body[4:], b"\0")), _CDR)
        if count:
            check_sensor_size(width, height)
        if count or width:
            self.width, self.height = width, height
        t_ns = rows["sec"].astype(np.int64) * SECOND_NS + rows["nanosec"]
        return Events(t_ns, rows["x"], rows["y"], rows["on"] != 0)


def encode_event_array(
    events: Events, width: int, height: int, ros1: bool = False, frame_id: str = "camera"
) -> bytes:
    """One message, stamped with its last event."""
    fields = FieldWriter(int(events.t_ns[-1]) if len(events) else 0, frame_id, ros1)
    fields.numbers("I", height, width, len(events))
    rows = np.zeros(len(events), _ROS1 if ros1 else _CDR)
    rows["x"], rows["y"], rows["on"] = events.x, events.y, events.polarity
    rows["sec"], rows["nanosec"] = np.divmod(events.t_ns, SECOND_NS)
    body = rows.tobytes()
    return bytes(fields.raw) + (body if ros1 else body[:4] + body[6:-1])
