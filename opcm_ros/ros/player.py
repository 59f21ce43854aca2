"""Publishes a recording's messages at their own pace."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo

from opcm_ros.core.errors import InputError
from opcm_ros.formats.recordings.recording import Recording
from opcm_ros.formats.recordings.replay import CAMERA_INFO, EVENTS, node_settings, recording_topics
from opcm_ros.ros.topics import message_class

Message = tuple[str, str, int, bytes]
"""Topic, type, ROS time of sending in nanoseconds, and CDR bytes."""

_SETTLE_S = 0.5
"""From a subscriber's first topic until its others are connected, and from both ends."""
_LONGEST_PAUSE_S = 2.0
_AHEAD_BYTES, _AHEAD_MESSAGES = 128 * 2**20, 2000
"""What is read before it is due. Files unpack in large blocks, each of which takes a window."""


def parameters_for(recording: Recording) -> dict[str, str]:
    """What a node must be told to make the most of a recording's messages."""
    # The file may hold what camera_info cannot, such as a rectification map.
    file = recording.files.get("calibration")
    return node_settings(recording) | {
        "calibration": str(file.absolute()) if file else "",
        "sensor_size": f"{recording.width}x{recording.height}",
    }


def _name_and_qos(topic: str) -> tuple[str, QoSProfile]:
    """Inputs lie in the node's namespace. Frames are global, and kept for late subscribers."""
    if topic == "/tf_static":
        return topic, QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    return topic.lstrip("/"), QoSProfile(history=HistoryPolicy.KEEP_ALL)


class _ReadAhead:
    """Messages in order, from a buffer that starts full and is refilled in spare time."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self._source, self._bytes = iter(messages), 0
        self._buffer: deque[Message] = deque()
        while self.read_one():
            pass

    def read_one(self) -> bool:
        """False if the buffer is full, or the recording at its end."""
        if self._bytes >= _AHEAD_BYTES or len(self._buffer) >= _AHEAD_MESSAGES:
            return False
        if (message := next(self._source, None)) is not None:
            self._buffer.append(message)
            self._bytes += len(message[3])
        return message is not None

    def __iter__(self) -> Iterator[Message]:
        while self._buffer or self.read_one():
            self._bytes -= len(self._buffer[0][3])
            yield self._buffer.popleft()


class Player:
    """Reliable, and keeps all that is not yet delivered: a node that solves every window holds
    the player back and loses nothing."""

    def __init__(self, node: Node, recording: Recording) -> None:
        topics = recording_topics(recording) | {CAMERA_INFO: "sensor_msgs/msg/CameraInfo"}
        for type_name in topics.values():
            if message_class(type_name) is None:
                raise InputError(f"cannot publish {type_name}: install {type_name.split('/')[0]}")
        self._publishers = {
            topic: node.create_publisher(message_class(type_name), *_name_and_qos(topic))
            for topic, type_name in topics.items()
        }
        self._uncalibrated = CameraInfo(width=recording.width, height=recording.height)

    def wait_for_node(self, first: Iterable[Message], check: Callable[[], None]) -> None:
        """Return once the events have a subscriber.

        Args:
            first: The recording's first messages. A node may need the calibration among them
                before it subscribes, so that is sent again and again. Without one, a
                `camera_info` of zeros tells it not to wait.
            check: Called while waiting; it raises to give up.
        """
        infos = (raw for topic, _, _, raw in first if topic == CAMERA_INFO)
        calibration = next(infos, self._uncalibrated)
        unheard_s = time.monotonic()
        while time.monotonic() < unheard_s + _SETTLE_S:
            check()
            self._publishers[CAMERA_INFO].publish(calibration)
            time.sleep(0.1)
            if not self._publishers[EVENTS].get_subscription_count():
                unheard_s = time.monotonic()

    def play(
        self, messages: Iterable[Message], rate: float = 1.0
    ) -> Iterator[tuple[Message, float]]:
        """Send each message when it is due, and yield it with the monotonic time of sending."""
        due_s, latest_ns, ahead = None, 0, _ReadAhead(messages)
        for message in ahead:
            topic, _, t_ns, raw = message
            now_s = time.monotonic()
            step_s = (t_ns - latest_ns) * 1e-9
            # After a jump in the recording or a hold-up, go on from now and do not rush.
            if due_s is None or abs(step_s) > _LONGEST_PAUSE_S or now_s > due_s + _LONGEST_PAUSE_S:
                due_s, latest_ns = now_s, t_ns
            elif step_s > 0:
                due_s, latest_ns = due_s + step_s / rate, t_ns
            while (spare_s := due_s - time.monotonic()) > 0:
                if not ahead.read_one():
                    time.sleep(spare_s)
            sent_s = time.monotonic()
            self._send(topic, raw)
            yield message, sent_s

    def _send(self, topic: str, raw: bytes) -> None:
        publisher = self._publishers[topic]
        while True:
            try:
                return publisher.publish(raw)
            except RuntimeError:
                # A full queue times out. It is full only while someone has yet to read it.
                if not publisher.get_subscription_count():
                    return publisher.publish(raw)

    def wait_until_delivered(self) -> None:
        for publisher in self._publishers.values():
            while not publisher.wait_for_all_acked(Duration(seconds=0.2)):
                pass
