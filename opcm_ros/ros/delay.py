"""A recording replayed at its own pace into a real node, and what came back when."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from jaxtyping import Float32, Int64
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Image

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.codecs.evt3 import WRAP_NS
from opcm_ros.formats.messages.packets import PacketDecoder
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.formats.recordings.recording import Recording
from opcm_ros.formats.recordings.replay import EVENTS, recording_messages
from opcm_ros.ros.flight import as_recording
from opcm_ros.ros.messages import image_array
from opcm_ros.ros.parameters import BAG_TOPICS
from opcm_ros.ros.player import Message, Player, parameters_for
from opcm_ros.ros.process import NodeProcess
from opcm_ros.ros.transport import open_node, stay_on_this_machine
from opcm_ros.simulation.synthetic import SyntheticFlight
from opcm_ros.stream.memory import reserve
from opcm_ros.stream.schedule import Span

_QUIET_S = 1.0
"""The node has finished when it has published nothing for this long."""


@dataclass(frozen=True)
class Delay:
    windows: int
    """Complete windows in what was sent."""
    published_share: float
    median_ms: float
    """From sending the packet with a window's last event to receiving its flow."""
    p95_ms: float
    flows: dict[Span, Float32[np.ndarray, "height width 2"]]
    """As received, but in the sensor's pixels, to be scored."""


def measure_delay(
    recording: Recording | SyntheticFlight, config: Config, seconds: float = 5.0
) -> Delay:
    """Replay the first `seconds` over DDS into an `opcm_node` process, on this machine only."""
    recording = as_recording(recording, config)
    start_ns = next(recording_messages(recording))[2]
    # As a Prophesee driver sends them, unless their short clock would lose the recording's.
    in_evt3 = config.preset == "hd" and recording.t_first_ns + seconds * 1e9 < WRAP_NS
    everything = recording_messages(recording, "evt3" if in_evt3 else "mono")
    # Read beforehand, so that the sender takes little from the node.
    messages = list(takewhile(lambda m: m[2] < start_ns + seconds * 1e9, everything))
    images = (messages[-1][2] - start_ns) / 1e6 / config.window_ms  # And room for what comes back.
    reserve(int(images * 8 * recording.width * recording.height / config.image_stride**2))
    stay_on_this_machine()
    namespace = f"/opcm_replay_{os.getpid()}"
    settings = asdict(config) | parameters_for(recording) | {"preset": config.preset}
    own_frames = ["--ros-args", "-r", f"/tf_static:={namespace}/tf_static"]
    with (
        NodeProcess(namespace, {k: v for k, v in settings.items() if k not in BAG_TOPICS}) as child,
        open_node("player", own_frames, namespace=namespace) as node,
        _receiving(node, "opcm/flow") as received,
    ):
        player = Player(node, recording)
        player.wait_for_node(messages, child.check)
        sent = list(player.play(messages))
        while time.monotonic() < max([sent[-1][1], *(t for t, _ in received[-1:])]) + _QUIET_S:
            time.sleep(0.1)
        child.check()
    delay = compare(sent, received, round(config.window_ms * 1e6))
    if (stride := config.image_stride) > 1:
        rows, columns = np.arange(recording.height) // stride, np.arange(recording.width) // stride
        for span, flow in delay.flows.items():
            delay.flows[span] = stride * flow[rows][:, columns]
    return delay


def compare(
    sent: Sequence[tuple[Message, float]], received: Sequence[tuple[float, bytes]], window_ns: int
) -> Delay:
    """Pair raw flow images with the event packets sent, each timed by the monotonic clock."""
    packets, sent_s = _packet_times(sent)
    first_ns, last_ns, ros_ns = np.maximum.accumulate(packets).T
    ends = range((int(first_ns[0]) // window_ns + 2) * window_ns, int(last_ns[-1]) + 1, window_ns)
    flows, delays_ms = {}, []
    for received_s, raw in received:
        image = deserialize_message(raw, Image)
        stamp = stamp_ns(image.header)
        near = min(int(np.searchsorted(ros_ns, stamp)), len(ros_ns) - 1)
        end_ns = stamp - int(ros_ns[near] - last_ns[near])
        end_ns = (end_ns + window_ns // 2) // window_ns * window_ns
        if end_ns in ends:
            flows[end_ns - window_ns, end_ns] = image_array(image)
            delays_ms.append(1e3 * (received_s - sent_s[np.searchsorted(first_ns, end_ns) - 1]))
    if not flows:
        raise InputError(
            f"the node published none of the {len(ends)} windows sent: use a longer recording"
        )
    median_ms, p95_ms = np.percentile(delays_ms, (50, 95))
    return Delay(len(ends), len(flows) / len(ends), float(median_ms), float(p95_ms), flows)


def _packet_times(
    sent: Sequence[tuple[Message, float]],
) -> tuple[Int64[np.ndarray, "packets 3"], list[float]]:
    """Each packet's first and last event time and ROS time, and when it was sent."""
    decoder, rows, times_s = PacketDecoder(), [], []
    for (topic, _, _, raw), sent_s in sent:
        if topic == EVENTS and len(events := decoder.decode(raw)):
            rows.append((events.t_ns[0], events.t_ns[-1], events.stamp_ns or events.t_ns[-1]))
            times_s.append(sent_s)
    return np.array(rows, np.int64), times_s


@contextmanager
def _receiving(node: Node, topic: str) -> Iterator[list[tuple[float, bytes]]]:
    """A list that fills with the time of arrival and the bytes of each image, at default QoS."""
    received: list[tuple[float, Any]] = []
    node.create_subscription(
        Image, topic, lambda raw: received.append((time.monotonic(), raw)), 10, raw=True
    )
    executor, done = SingleThreadedExecutor(context=node.context), threading.Event()
    executor.add_node(node)

    def spin() -> None:
        while not done.is_set():
            executor.spin_once(timeout_sec=0.1)

    thread = threading.Thread(target=spin)
    thread.start()
    try:
        yield received
    finally:
        done.set()
        thread.join()
        executor.shutdown()
