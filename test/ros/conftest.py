"""A real node in another process, and a drone's messages to send it over DDS."""

import itertools
import os
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import yaml
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import HistoryPolicy, QoSProfile
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from opcm_ros.core.types import Events
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.messages.wire import stamp_ns
from opcm_ros.formats.recordings.replay import camera_info_fields
from opcm_ros.ros.messages import image_array, make_header
from opcm_ros.ros.process import NodeProcess
from opcm_ros.ros.topics import message_class, subscribe_polled, take
from opcm_ros.ros.transport import open_node, stay_on_this_machine
from opcm_ros.simulation.synthetic import SyntheticFlight

stay_on_this_machine()

PACKET, IMU, ODOM = (
    "event_camera_msgs/msg/EventPacket",
    "sensor_msgs/msg/Imu",
    "nav_msgs/msg/Odometry",
)
IMAGE = "sensor_msgs/msg/Image"
EVERYTHING = QoSProfile(history=HistoryPolicy.KEEP_ALL)
BODY_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
NUMBERS = itertools.count()


class Rig:
    """The test's end of the wire. Its time limits are generous, and met only by a failure."""

    def __init__(self, node, child):
        self.node, self.child = node, child
        self.publishers, self.subscriptions, self.received = {}, {}, defaultdict(list)
        self.arrivals = {}
        self.listen("diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
        self.listen("opcm/flow", IMAGE)

    def listen(self, topic, type_name=IMAGE):
        if topic not in self.subscriptions:
            self.subscriptions[topic] = subscribe_polled(self.node, type_name, topic, 1000)

    def advertise(self, topic, type_name, qos=EVERYTHING):
        if topic in self.publishers:
            self.node.destroy_publisher(self.publishers[topic])
        self.publishers[topic] = self.node.create_publisher(message_class(type_name), topic, qos)

    def connect(self):
        """Wait until the node has settled on the subscriptions that suit our publishers."""
        self.until(
            lambda: (
                all(p.get_subscription_count() == 1 for p in self.publishers.values())
                and all(map(self.node.count_publishers, self._listened()))
                and "ready" in self.child.log
            ),
            timeout_s=300,
        )
        self.report()

    def _listened(self):
        return [self.node.resolve_topic_name(topic) for topic in self.subscriptions]

    def collect(self):
        for topic, subscription in self.subscriptions.items():
            while taken := take(subscription):
                message = deserialize_message(taken[1], subscription.msg_type)
                self.received[topic].append(message)
                if topic == "opcm/flow":
                    self.arrivals[stamp_ns(message.header)] = time.monotonic()

    def wait(self, condition, timeout_s):
        end_s = time.monotonic() + timeout_s
        while self.collect() or not condition():
            self.child.check()
            if time.monotonic() > end_s:
                return False
            time.sleep(0.003)
        return True

    def until(self, condition, timeout_s=60):
        assert self.wait(condition, timeout_s), self._account()

    def _account(self):
        """What arrived, what the node last counted, and what it said."""
        arrived = {topic: len(messages) for topic, messages in self.received.items()}
        counted = {pair.key: pair.value for status in self.statuses[-1:] for pair in status.values}
        return f"{arrived}\n{counted}\n{self.child.log}"

    def send(self, messages, patience_s=0.0):
        """At their own pace. With `patience_s`, pause that long for a flow that is overdue, so
        that a busy machine does not make a live node skip."""
        due_s, before_ns, flows = time.monotonic(), messages[0][2], 0
        waited_ns = before_ns + Drone.window_ns
        sent = []
        for message in messages:
            topic, _, t_ns, raw = message
            due_s, before_ns = due_s + max(t_ns - before_ns, 0) * 1e-9, t_ns
            if patience_s and t_ns >= waited_ns + Drone.window_ns:
                self.wait(lambda n=flows: len(self.received["opcm/flow"]) > n, patience_s)
                flows, waited_ns = len(self.received["opcm/flow"]), waited_ns + Drone.window_ns
                due_s = max(due_s, time.monotonic())
            if (ahead_s := due_s - time.monotonic()) > 0:
                self.collect()
                time.sleep(ahead_s)
            self.publishers[topic.lstrip("/")].publish(raw)
            sent.append((message, time.monotonic()))
        return sent

    @property
    def flows(self):
        return {stamp_ns(m.header): image_array(m) for m in self.received["opcm/flow"]}

    @property
    def statuses(self):
        return [array.status[0] for array in self.received["diagnostics"]]

    @property
    def said(self):
        """Every warning on /diagnostics."""
        return "\n".join(status.message for status in self.statuses)

    def report(self):
        """The values of the next diagnostics that find no new packet and no new flow."""
        self.collect()
        seen = len(self.statuses)

        def values():
            return {pair.key: _number(pair.value) for pair in self.statuses[-1].values}

        self.until(
            lambda: (
                len(self.statuses) > seen
                and values().get("packets_per_s") == values().get("flow_per_s") == 0
            )
        )
        return values()

    def call(self, service, kind, request):
        client = self.node.create_client(kind, f"opcm/{service}")
        executor = SingleThreadedExecutor(context=self.node.context)
        executor.add_node(self.node)
        self.until(client.service_is_ready)
        for _ in range(6):  # A new client's first reply is lost if the server has yet to find it.
            future = client.call_async(request)
            executor.spin_until_future_complete(future, timeout_sec=5)
            if future.done():
                break
        executor.remove_node(self.node)
        executor.shutdown()
        self.node.destroy_client(client)
        return future.result()

    def set(self, name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return self.call("set_parameters", SetParameters, request).results[0]

    def reset(self):
        """Make the node forget, forget what it said, and give its counts."""
        assert self.call("reset", Trigger, Trigger.Request()).success
        counts = self.report()
        self.received.clear()
        return counts


def _number(text):
    try:
        return float(text)
    except ValueError:
        return text


@contextmanager
def open_rig(settings, remappings=(), process=NodeProcess):
    namespace = f"/test_{os.getpid()}_{next(NUMBERS)}"
    with (
        # A second thread would only compete with the test for a small machine's cores.
        process(namespace, {"threads": 1} | settings, remappings) as child,
        open_node("rig", namespace=namespace) as node,
    ):
        yield Rig(node, child)


def starter():
    """Gives a function that starts a node with the settings given."""
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(open_rig(*args, **options))


start = pytest.fixture(starter, name="start")
start_for_module = pytest.fixture(starter, name="start_for_module", scope="module")


class Drone:
    """A synthetic flight, sent as libcaer_driver and MAVROS would send it."""

    window_ns = 20_000_000

    def __init__(self, folder):
        self.flight = SyntheticFlight(seed=3, duration_s=2.0, speed=2.0)
        self.items, self.t0_ns = list(self.flight), self.flight.t_first_ns
        self.events = Events.concatenate([i for i in self.items if isinstance(i, Events)])
        info = camera_info_fields(self.flight.camera)
        calibration = {
            "image_width": info["width"],
            "image_height": info["height"],
            "camera_matrix": {"rows": 3, "cols": 3, "data": info["k"]},
            "distortion_model": info["distortion_model"],
            "distortion_coefficients": {"rows": 1, "cols": 5, "data": info["d"]},
        }
        (folder / "camera.yaml").write_text(yaml.safe_dump(calibration))
        self.settings = {"preset": "davis346", "calibration": str(folder / "camera.yaml")}

    def seconds(self, t_ns):
        return (t_ns - self.t0_ns) * 1e-9

    def messages(self, change=lambda t_s, item: item, until_s=2.0):
        """`change` gives the item to send in another's place, a list of them, or None."""
        encoder, messages = PacketEncoder(346, 260, "libcaer"), []
        for item in self.items:
            t_ns = int(item.t_ns[-1]) if isinstance(item, Events) else item.t_ns
            t_s = self.seconds(t_ns)
            if t_s > until_s or (getattr(item, "source", "") == "imu" and t_ns % 5_000_000):
                continue
            changed = change(t_s, item)
            for part in changed if isinstance(changed, list) else [changed]:
                if isinstance(part, Events):
                    messages.append(("events", PACKET, t_ns, encoder.encode(part)))
                elif part is not None and part.source == "imu":
                    imu = Imu(header=make_header(part.t_ns, "imu"))
                    self.fill(imu.angular_velocity, part.angular * (-1, 1, -1))
                    messages.append(("imu", IMU, t_ns, serialize_message(imu)))
                elif part is not None:
                    odom = Odometry(
                        header=make_header(part.t_ns, "map"), child_frame_id="base_link"
                    )
                    self.fill(odom.twist.twist.linear, BODY_FROM_OPTICAL @ part.linear)
                    odom.twist.covariance[21] = -1.0
                    messages.append(("odom", ODOM, t_ns, serialize_message(odom)))
        return messages

    @staticmethod
    def fill(vector, values):
        vector.x, vector.y, vector.z = map(float, values)

    @staticmethod
    def shifted(item, by_ns):
        return replace(item, t_ns=item.t_ns + by_ns)

    @staticmethod
    def advertise(rig, qos=EVERYTHING):
        for topic, type_name in (("events", PACKET), ("imu", IMU), ("odom", ODOM)):
            rig.advertise(topic, type_name, qos)

    def errors(self, flows, shift_ns=0):
        """Pixels of error at each window's events, by the window's end in seconds of flight."""
        errors = {}
        for stamp, flow in flows.items():
            end_ns = (stamp - shift_ns + self.window_ns // 2) // self.window_ns * self.window_ns
            if self.t0_ns < end_ns <= self.flight.t_last_ns:
                rows, columns, truth = _truth(self, end_ns)
                error = np.linalg.norm(flow[rows, columns] - truth, axis=-1).mean()
                errors[round(self.seconds(end_ns), 3)] = error * self.window_ns * 1e-9
        return errors


@cache
def _truth(drone, end_ns):
    span = (end_ns - drone.window_ns, end_ns)
    fired = drone.events[slice(*np.searchsorted(drone.events.t_ns, span))]
    return fired.y, fired.x, drone.flight.truth(*span).flow[fired.y, fired.x]


@pytest.fixture(scope="session")
def drone(tmp_path_factory):
    return Drone(tmp_path_factory.mktemp("drone"))


@pytest.fixture(scope="module")
def live(start_for_module, drone):
    """A node on the drone, shared by the tests of a file."""
    rig = start_for_module(drone.settings)
    drone.advertise(rig)
    rig.connect()
    return rig
