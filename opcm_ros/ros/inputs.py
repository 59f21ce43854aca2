"""The node's input topics, turned into the items that a pipeline takes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration import camera_from_info, check_size
from opcm_ros.formats.messages.camera_info import refuse_made_up
from opcm_ros.formats.messages.events import EVENT_DECODERS
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading
from opcm_ros.formats.messages.motion import RANGE_TYPE, SOURCES, MotionConverter
from opcm_ros.ros.messages import read_scan
from opcm_ros.ros.topics import Received, Topic, deserialize, in_order_sent, message_class
from opcm_ros.stream.pipeline import Item

CAMERA_INFO_TYPE, CLOUD_TYPE = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/PointCloud2"
_PLAYERS = {"opcm_player", "rosbag2_player"}
"""Nodes whose leaving is the end of a recording, and no fault."""


class Inputs:
    """Used by one thread; others may read its counts."""

    def __init__(self, node: Node, config: Config, warn: Callable[[str], None]) -> None:
        if not any(map(message_class, EVENT_DECODERS)):
            raise InputError("there is no type of event message: install event_camera_msgs")
        self.events = Topic(node, "events", list(EVENT_DECODERS), depth=1000)
        self.velocities = [
            Topic(node, source, [name for name in SOURCES if SOURCES[name] == source], depth=1000)
            for source in dict.fromkeys(SOURCES.values())
        ]
        self.velocities.append(Topic(node, "points", [CLOUD_TYPE], depth=2))
        self.velocities.append(Topic(node, "range", [RANGE_TYPE], depth=100))
        self.camera_info = Topic(node, "camera_info", [CAMERA_INFO_TYPE], depth=1)
        frames = Topic(node, "/tf_static", ["tf2_msgs/msg/TFMessage"], depth=100, latched=True)
        self._streams = [frames, *self.velocities, self.events]
        self.motion = MotionConverter(config)
        self.bad_messages = 0
        self._decoders = {name: decoder() for name, decoder in EVENT_DECODERS.items()}
        self._warn = warn

    @property
    def lost_packets(self) -> int:
        return sum(decoder.lost for decoder in self._decoders.values())

    @property
    def replay_is_starting(self) -> bool:
        """Whether `opcm play` is there and has yet to begin. It first reads ahead."""
        events = self.events
        there = bool(events.published_types) and "opcm_player" in events.publisher_names
        return there and not events.received

    @property
    def replay_has_ended(self) -> bool:
        """Whether the events came from a player, which has gone and left nothing unread."""
        events = self.events
        played = bool(events.publisher_names & _PLAYERS)
        return played and not (events.published_types or events.waiting)

    def follow_publishers(self, lossless: bool) -> None:
        for topic in self._streams:
            topic.follow_publishers(lossless)

    def hold(self) -> None:
        """Keep all that arrives for a later `read`."""
        self.follow_publishers(lossless=True)
        for topic in self._streams:
            topic.fetch()

    def read_camera(self) -> tuple[Camera, str] | None:
        """The next message on `camera_info`: its calibration, or a guess and the reason for it."""
        self.camera_info.follow_publishers(lossless=False)
        self.camera_info.fetch()
        if not self.camera_info.waiting:
            return None
        try:
            info = deserialize(self.camera_info.pop())
            if not info.width:  # A driver without a calibration may leave even the size out.
                return None
            camera, reason = _camera_in(info)
        except InputError as error:
            self._warn(f"camera_info: {error}")
            return None
        if camera.calibrated:
            self.camera_info.close()
        return camera, reason and f"on {self.camera_info.resolved}, {reason}"

    def sensor_size(self, lossless: bool) -> tuple[int, int] | None:
        """As the newest message of events states it. The message is left waiting."""
        self.events.follow_publishers(lossless)
        self.events.fetch()
        if self.events.waiting:
            message = self.events.waiting[-1]
            decoder = EVENT_DECODERS[message.type_name]()
            try:
                decoder.decode(message.raw)
            except InputError as error:
                self._warn(f"events: {error}")
            else:
                return (decoder.width, decoder.height) if decoder.width else None
        return None

    def read(self, camera: Camera) -> Iterator[Item]:
        """All that has arrived. A message that cannot be used is counted and warned of."""
        self.motion.camera = camera
        for topic, message in in_order_sent(self._streams):
            try:
                items = self._convert(topic, message, camera)
            except Exception as error:  # No message, however wrong, may end the flow.
                self.bad_messages += 1
                self._warn(f"{topic.name}: {error}")
            else:
                yield from items

    def _convert(self, topic: Topic, message: Received, camera: Camera) -> Sequence[Item]:
        if topic is self.events:
            decoder = self._decoders[message.type_name]
            events = decoder.decode(message.raw, message.sent_ns)
            if not len(events):
                return []
            check_size(camera, (decoder.width, decoder.height), "the calibration")
            return [events]
        if message.type_name == IMU_TYPE:
            return self.motion.imu_items(ImuReading.decode(message.raw), topic.resolved)
        if message.type_name == CLOUD_TYPE:
            return [read_scan(deserialize(message))]
        return self.motion.items(deserialize(message), topic.resolved)


def _camera_in(info: CameraInfo) -> tuple[Camera, str]:
    try:
        refuse_made_up(info)
        return camera_from_info(info), ""
    except InputError as error:
        return Camera.guess(info.width, info.height), str(error)
