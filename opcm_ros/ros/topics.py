"""Input topics that follow their publishers' type and reliability, and are read by polling.

An rclpy executor builds a wait set for every message, which at a few thousand messages a second
takes most of a core. Polling takes all that has arrived for a small part of that, and lets a
reader that must lose nothing work through a backlog in the order it was sent.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription

from opcm_ros.core.errors import InputError

_HANDOVER_S = 2.0
"""How long a subscription outlives the making of its successor, which must first connect."""
_MAX_WAITING_BYTES = 512 * 2**20
"""Beyond this, messages stay with DDS, which then holds back a sender that keeps them all."""
_UNKNOWN_NODE = "_NODE_NAME_UNKNOWN_"
"""What ROS calls a publisher's node while it joins or leaves the graph."""


class Received(NamedTuple):
    sent_ns: int
    """The sender's system time."""
    type_name: str
    raw: bytes


@cache
def message_class(type_name: str) -> Any:
    """The class of `package/msg/Name`, or None if its package is not installed."""
    package, _, name = type_name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), name)
    except ImportError:
        return None


def deserialize(message: Received) -> Any:
    try:
        return deserialize_message(message.raw, message_class(message.type_name))
    except (RuntimeError, UnicodeError):
        raise InputError(
            f"a message is not a {message.type_name} as it is installed here: "
            "use the publisher's version of that package"
        ) from None


class _Polled(ReentrantCallbackGroup):
    """Keeps its subscriptions out of the executor's wait set."""

    def can_execute(self, entity: object) -> bool:
        return False


def subscribe_polled(node: Node, type_name: str, name: str, qos: QoSProfile | int) -> Subscription:
    """A subscription that is read only by `take`."""
    return node.create_subscription(
        message_class(type_name), name, lambda raw: None, qos, callback_group=_Polled(), raw=True
    )


def take(subscription: Subscription) -> tuple[int, bytes] | None:
    """The oldest waiting message, as the time it was sent and its CDR bytes."""
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, True)
    return taken and (taken[1]["source_timestamp"], taken[0])


class Topic:
    """One input. It is reliable if all its publishers are, and best-effort otherwise."""

    def __init__(
        self, node: Node, name: str, types: Sequence[str], depth: int, latched: bool = False
    ) -> None:
        self.name = name
        self.resolved = node.resolve_topic_name(name)
        self.types = types
        """What it can be, the usual type first."""
        self.is_remapped = self.resolved != node.resolve_topic_name(name, only_expand=True)
        self.published_types: list[str] = []
        self.publisher_names: set[str] = set()
        """Of the nodes that publish it, or that did so last."""
        self.waiting: deque[Received] = deque()
        self.received = 0
        self.last_heard_s = time.monotonic()
        self._node, self._depth, self._latched = node, depth, latched
        self._type_name, self._reliable, self._lossless = "", False, False
        self._subscriptions: list[Subscription] = []
        self._changed_s = self._sent_ns = 0.0
        self._waiting_bytes = 0

    def follow_publishers(self, lossless: bool) -> None:
        """Subscribe, or subscribe anew. If `lossless`, no message makes way for a newer one."""
        publishers = self._node.get_publishers_info_by_topic(self.resolved)
        self.published_types = sorted({publisher.topic_type for publisher in publishers})
        names = {publisher.node_name for publisher in publishers} - {_UNKNOWN_NODE}
        self.publisher_names = names or self.publisher_names
        usable = [name for name in self.types if name in self.published_types]
        type_name = next(filter(message_class, usable), self._type_name) or next(
            filter(message_class, self.types), ""
        )
        offered = {p.qos_profile.reliability for p in publishers if p.topic_type == type_name}
        if offered:
            reliable = ReliabilityPolicy.BEST_EFFORT not in offered
        else:
            reliable = self._reliable if self._subscriptions else lossless or self._latched
        wanted = (type_name, reliable, lossless)
        if type_name and wanted != (self._type_name, self._reliable, self._lossless):
            self._subscribe(*wanted)

    def _subscribe(self, type_name: str, reliable: bool, lossless: bool) -> None:
        if type_name != self._type_name:
            self.close()  # DDS allows a topic one type in a process.
        self._type_name, self._reliable, self._lossless = type_name, reliable, lossless
        qos = QoSProfile(
            history=HistoryPolicy.KEEP_ALL if lossless else HistoryPolicy.KEEP_LAST,
            depth=self._depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        )
        if self._latched:
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        self._subscriptions.append(subscribe_polled(self._node, type_name, self.name, qos))
        self._changed_s = time.monotonic()

    def close(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())
        self._type_name = ""

    def forget(self) -> None:
        """Unsubscribe, and drop what is waiting."""
        self.close()
        while self.waiting:
            self.pop()

    def fetch(self) -> None:
        """Move what has arrived to `waiting`. DDS turns slow when its own queue is long."""
        while self._waiting_bytes < _MAX_WAITING_BYTES and (message := self._take()):
            self.waiting.append(message)
            self._waiting_bytes += len(message.raw)
            self.received += 1
            while not self._lossless and len(self.waiting) > self._depth:
                self.pop()

    def pop(self) -> Received:
        """The oldest waiting message."""
        self.last_heard_s = time.monotonic()  # A topic is not silent while its backlog lasts.
        self._waiting_bytes -= len(self.waiting[0].raw)
        return self.waiting.popleft()

    def _take(self) -> Received | None:
        in_handover = len(self._subscriptions) > 1
        for subscription in self._subscriptions:
            while taken := take(subscription):
                # During a handover most messages come twice.
                if not in_handover or taken[0] > self._sent_ns:
                    self._sent_ns = taken[0]
                    return Received(taken[0], self._type_name, taken[1])
        if in_handover and time.monotonic() > self._changed_s + _HANDOVER_S:
            self._node.destroy_subscription(self._subscriptions.pop(0))
        return None

    def why_silent(self) -> str:
        """What is wrong, and which topics could take this one's place."""
        for type_name in self.published_types:
            if type_name not in self.types:
                return f"{self.resolved} is {type_name}, but must be {' or '.join(self.types)}"
            if message_class(type_name) is None:
                return f"{self.resolved} is {type_name}: install {type_name.split('/')[0]}"
        if others := self.replacements():
            return f"nothing on {self.resolved}; remap {self.name} to one of {', '.join(others)}"
        return f"nothing on {self.resolved}, and there is no other {self.types[0]} topic"

    def replacements(self) -> list[str]:
        """The other topics that someone publishes with one of this one's types."""
        return [
            name
            for name, types in self._node.get_topic_names_and_types()
            if name != self.resolved
            and set(types) & set(self.types)
            and self._node.count_publishers(name)
            and not name.startswith(self._node.get_fully_qualified_name() + "/")
        ]


def in_order_sent(topics: Sequence[Topic]) -> Iterator[tuple[Topic, Received]]:
    """All waiting messages, oldest first, so that no input runs ahead of another."""
    for topic in topics:
        topic.fetch()
    waiting = [topic for topic in topics if topic.waiting]
    while waiting:
        topic = min(waiting, key=lambda each: each.waiting[0].sent_ns)
        yield topic, topic.pop()
        if not topic.waiting:
            waiting.remove(topic)
