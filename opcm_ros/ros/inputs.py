"""The node's input topics, turned into events, twists and scans."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.formats.calibration import camera_from_info, check_size
from opcm_ros.formats.messages.event_array import EventArrayDecoder
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading
from opcm_ros.formats.messages.motion import SOURCES, MotionConverter
from opcm_ros.formats.messages.packets import PacketDecoder
from opcm_ros.ros.messages import read_scan
from opcm_ros.ros.topics import Received, Topic, in_order_sent, message_class

_PACKET, _ARRAY = "event_camera_msgs/msg/EventPacket", "dvs_msgs/msg/EventArray"


class Inputs:
    """Used by one thread; others may read its counts."""

    def __init__(self, node: Node, config: Config, warn: Callable[[str], None]) -> None:
        if not (message_class(_PACKET) or message_class(_ARRAY)):
            raise InputError("there is no type of event message: install event_camera_msgs")
        self.events = Topic(node, "events", (_PACKET, _ARRAY), depth=1000)
        self.velocities = [
            Topic(node, source, [name for name in SOURCES if SOURCES[name] == source], depth=1000)
            for source in dict.fromkeys(SOURCES.values())
        ]
        self.velocities.append(Topic(node, "points", ["sensor_msgs/msg/PointCloud2"], depth=2))
        self.camera_info = Topic(node, "camera_info", ["sensor_msgs/msg/CameraInfo"], depth=1)
        frames = Topic(node, "/tf_static", ["tf2_msgs/msg/TFMessage"], depth=100, latched=True)
        self._streams = [frames, *self.velocities, self.events]
        self.motion = MotionConverter(config)
        self.bad_messages = 0
        self._packets, self._arrays = PacketDecoder(), EventArrayDecoder()
        self._warn = warn

    @property
    def lost_packets(self) -> int:
        return self._packets.lost

    def follow_publishers(self, lossless: bool) -> None:
        for topic in self._streams:
            topic.follow_publishers(lossless)

    def hold(self) -> None:
        """Keep all that arrives for a later `read`."""
        self.follow_publishers(lossless=True)
        for topic in self._streams:
            topic.fetch()

    def read_camera(self) -> Camera | None:
        """The calibration on `camera_info`, if a usable one has come. Only the first counts."""
        self.camera_info.follow_publishers(lossless=False)
        self.camera_info.fetch()
        if not self.camera_info.waiting:
            return None
        try:
            camera = camera_from_info(_deserialize(self.camera_info.pop()))
        except InputError as error:
            self._warn(f"camera_info: {error}")
            return None
        self.camera_info.close()
        return camera

    def read(self, camera: Camera) -> Iterator[Events | Twist | Scan]:
        """All that has arrived. A message that cannot be used is counted and warned of."""
        self.motion.camera = camera
        for topic, message in in_order_sent(self._streams):
            try:
                item = self._convert(topic, message, camera)
            except Exception as error:  # No message, however wrong, may end the flow.
                self.bad_messages += 1
                self._warn(f"{topic.name}: {error}")
            else:
                if item is not None:
                    yield item

    def _convert(
        self, topic: Topic, message: Received, camera: Camera
    ) -> Events | Twist | Scan | None:
        if topic is self.events:
            decoder = self._packets if message.type_name == _PACKET else self._arrays
            events = decoder.decode(message.raw)
            if not len(events):
                return None
            check_size(camera, (decoder.width, decoder.height), "the calibration")
            return events
        if message.type_name == IMU_TYPE:
            return self.motion.convert_imu(ImuReading.decode(message.raw), topic.resolved)
        if topic.name == "points":
            return read_scan(_deserialize(message))
        return self.motion.convert(_deserialize(message), topic.resolved)


def _deserialize(message: Received) -> object:
    try:
        return deserialize_message(message.raw, message_class(message.type_name))
    except (RuntimeError, UnicodeError):
        raise InputError(
            f"a message is not a {message.type_name} as it is installed here: "
            "use the publisher's version of that package"
        ) from None
