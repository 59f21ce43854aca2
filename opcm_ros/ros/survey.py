"""Listen to every topic that the node could use, for `opcm doctor`."""

from __future__ import annotations

import math
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.utilities import get_rmw_implementation_identifier

from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration import camera_from_info
from opcm_ros.formats.messages.camera_info import refuse_made_up
from opcm_ros.formats.messages.events import EVENT_DECODERS, EventDecoder
from opcm_ros.formats.messages.imu import IMU_TYPE, ImuReading
from opcm_ros.formats.messages.motion import RANGE_TYPE, SOURCES
from opcm_ros.formats.messages.wire import FieldReader
from opcm_ros.formats.recordings.bag_motion import COMMANDED
from opcm_ros.ros.inputs import CAMERA_INFO_TYPE
from opcm_ros.ros.topics import Received, Topic, deserialize, message_class
from opcm_ros.ros.transport import FASTDDS_3, fastdds_dialect, fastdds_profile, open_node

INPUT_OF = (
    dict.fromkeys(EVENT_DECODERS, "events")
    | SOURCES
    | {RANGE_TYPE: "range", CAMERA_INFO_TYPE: "camera_info"}
)
"""The node's input that takes each type."""

_DISCOVERY_S = 2.0
_GRAPH_PERIOD_S, _POLL_S = 0.2, 0.004
_MAX_TOPICS = 100
"""A graph may have hundreds of poses, and each subscription costs a few milliseconds."""


@dataclass
class Heard:
    """What came on one topic."""

    name: str
    type_name: str
    frame: str = ""
    arrivals_s: list[float] = field(default_factory=list)
    """This computer's time at each message."""
    leads_s: list[float] = field(default_factory=list)
    """Each stamp less that."""
    fault: str = ""
    """Why a message could not be used."""
    events: int = 0
    decoder: EventDecoder | None = None

    @property
    def input(self) -> str:
        return INPUT_OF[self.type_name]

    @property
    def works(self) -> bool:
        return bool(self.arrivals_s) and not self.fault

    @property
    def seconds(self) -> float:
        return self.arrivals_s[-1] - self.arrivals_s[0] if self.arrivals_s else 0.0

    @property
    def rate_hz(self) -> float:
        return (len(self.arrivals_s) - 1) / self.seconds if self.seconds else 0.0

    @property
    def offset_s(self) -> float:
        return statistics.median(self.leads_s) if self.leads_s else math.nan

    @property
    def pace(self) -> float:
        """How many times as fast as this computer's clock the stamps advance."""
        if self.seconds < 0.5:
            return 1.0
        times_s = [t_s - self.arrivals_s[0] for t_s in self.arrivals_s]
        return 1 + statistics.linear_regression(times_s, self.leads_s).slope

    def take(self, message: Received, now_s: float) -> None:
        try:
            self.leads_s.append(self._stamp_ns(message) * 1e-9 - now_s)
            self.arrivals_s.append(now_s)
            self._inspect(message)
        except InputError as error:
            self.fault = str(error)

    def _stamp_ns(self, message: Received) -> int:
        if self.type_name.startswith("px4_msgs/"):
            return 1000 * deserialize(message).timestamp
        stamp_ns, self.frame = FieldReader(message.raw, ros1=False, kind="input message").header()
        return stamp_ns

    def _inspect(self, message: Received) -> None:
        if self.input == "events":
            self.decoder = self.decoder or EVENT_DECODERS[self.type_name]()
            self.events += len(self.decoder.decode(message.raw))
        elif self.type_name == CAMERA_INFO_TYPE:
            refuse_made_up(info := deserialize(message))
            camera_from_info(info)
        elif self.type_name == IMU_TYPE:
            reading = ImuReading.decode(message.raw)
            if not all(map(math.isfinite, reading.angular)):
                raise InputError("its angular velocity is not a number")


def describe_ros() -> list[str]:
    """The middleware, the reach of discovery, and the message packages."""
    middleware = get_rmw_implementation_identifier()
    if dialect := fastdds_dialect():
        ours = fastdds_profile(os.environ, dialect) is not None
        middleware += f", Fast DDS {3 if dialect is FASTDDS_3 else 2}, with "
        middleware += "the profile for large images" if ours else "your own transport settings"
    names = ("ROS_DISTRO", "ROS_DOMAIN_ID", "ROS_LOCALHOST_ONLY", "ROS_AUTOMATIC_DISCOVERY_RANGE")
    lines = [middleware, *(f"{name}={os.environ[name]}" for name in names if name in os.environ)]
    types = (*EVENT_DECODERS, "px4_msgs/msg/VehicleOdometry", "mavros_msgs/msg/OpticalFlow")
    for installed, title in ((True, "messages"), (False, "not installed")):
        packages = [name.split("/")[0] for name in types if bool(message_class(name)) == installed]
        lines += [f"{title}: {', '.join(packages)}"] * bool(packages)
    return lines


def listen(seconds: float, check: Callable[[], None]) -> list[Heard]:
    """In the order of the node's inputs. `check` is called while waiting; it raises to give up."""
    heard: dict[str, Heard] = {}
    topics: dict[str, Topic] = {}
    with open_node(f"opcm_doctor_{os.getpid()}") as node:
        end_s, graph_s = time.monotonic() + _DISCOVERY_S + seconds, 0.0
        while (now_s := time.monotonic()) < end_s:
            check()
            if now_s > graph_s + _GRAPH_PERIOD_S:
                graph_s = now_s
                if now_s < end_s - seconds / 2:  # One found later would seem silent.
                    _discover(node, heard, topics)
                for topic in topics.values():
                    topic.follow_publishers(lossless=False)
            for name, topic in topics.items():
                topic.fetch()
                while topic.waiting:
                    heard[name].take(topic.pop(), time.time())
            time.sleep(_POLL_S)
    return sorted(
        heard.values(), key=lambda each: (list(INPUT_OF).index(each.type_name), each.name)
    )


def _discover(node: Node, heard: dict[str, Heard], topics: dict[str, Topic]) -> None:
    offered = [
        Heard(name, type_name)
        for name, types in node.get_topic_names_and_types()
        for type_name in types
        if type_name in INPUT_OF and name not in heard and not COMMANDED.search(name)
    ]
    for each in sorted(offered, key=lambda each: list(INPUT_OF).index(each.type_name)):
        try:
            if len(heard) >= _MAX_TOPICS or not node.count_publishers(each.name):
                continue
            if message_class(each.type_name):
                topics[each.name] = Topic(node, each.name, [each.type_name], depth=1000)
            else:
                each.fault = f"its type is not installed: install {each.type_name.split('/')[0]}"
        except NameValidationException:  # A DDS program that is not ROS may use any name.
            each.fault = "ROS cannot subscribe to such a name"
        heard[each.name] = each
