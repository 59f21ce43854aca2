"""The types of message that carry events, and the decoder of each."""

from __future__ import annotations

from opcm_ros.formats.messages.event_array import EventArrayDecoder
from opcm_ros.formats.messages.packets import PacketDecoder

EventDecoder = PacketDecoder | EventArrayDecoder

EVENT_DECODERS: dict[str, type[EventDecoder]] = {
    "event_camera_msgs/msg/EventPacket": PacketDecoder,
    "dvs_msgs/msg/EventArray": EventArrayDecoder,
    # iniVation's own driver: the same fields under another name.
    "dv_ros2_msgs/msg/EventArray": EventArrayDecoder,
}
"""The usual type first."""
