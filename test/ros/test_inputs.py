"""Each kind of input reaches the node, and means what it should."""

import numpy as np
import pytest
from geometry_msgs.msg import (
    PoseStamped,
    TransformStamped,
    TwistStamped,
    TwistWithCovarianceStamped,
)
from nav_msgs.msg import Odometry
from px4_msgs.msg import VehicleOdometry
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from opcm_ros.core.types import Events
from opcm_ros.formats.messages.event_array import encode_event_array
from opcm_ros.ros.messages import image_array, make_header
from opcm_ros.ros.topics import message_class
from opcm_ros.ros.transport import open_node

BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LINEAR_MAP = "opcm/orientation/linear/raw"
YAW_90 = Rotation.from_euler("z", 90, degrees=True)


def type_name(message):
    return f"{type(message).__module__.split('.')[0]}/msg/{type(message).__name__}"


def turn(quaternion, rotation):
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = map(float, rotation.as_quat())


# Each gives, by topic, the messages of a vehicle at yaw 90 degrees that flies 1 m/s forward.


def body_odometry(t_ns, t_s):
    odom = Odometry(header=make_header(t_ns, "map"), child_frame_id="base_link")
    turn(odom.pose.pose.orientation, YAW_90)
    odom.twist.twist.linear.x = 1.0
    return {"odom": odom}


def body_twist(t_ns, t_s):
    twist = TwistWithCovarianceStamped(header=make_header(t_ns, "base_link"))
    twist.twist.twist.linear.x = 1.0
    return {"twist": twist}


def poses(t_ns, t_s):
    pose = PoseStamped(header=make_header(t_ns, "map"))
    turn(pose.pose.orientation, YAW_90)
    pose.pose.position.y = t_s
    return {"pose": pose}


def world_twist(t_ns, t_s):
    twist = TwistStamped(header=make_header(t_ns, "base_link"))  # As MAVROS labels it, wrongly.
    twist.twist.linear.y = 1.0
    return poses(t_ns, 0.0) | {"mavros/local_position/velocity_local": twist}


def px4(t_ns, t_s):
    north = np.array([1, 0, 0], np.float32)  # Which is where yaw 90 in east-north-up points.
    level = np.array([1, 0, 0, 0], np.float32)
    odom = VehicleOdometry(timestamp_sample=t_ns // 1000, velocity_frame=1, velocity=north, q=level)
    return {"odom": odom}


def linear_map(rig, drone, source):
    """The direction of the flow that the node expects of the source's velocity."""
    for topic, message in source(0, 0.0).items():
        rig.advertise(topic, type_name(message), BEST_EFFORT)
    rig.advertise("events", "event_camera_msgs/msg/EventPacket")
    rig.listen(LINEAR_MAP)
    rig.connect()
    rig.reset()
    messages = []
    for message in drone.messages(until_s=0.3):
        topic, _, t_ns, _ = message
        if topic == "events":
            messages.append(message)
        elif topic == "odom":
            sent = source(t_ns, drone.seconds(t_ns))
            messages += [(name, "", t_ns, serialize_message(each)) for name, each in sent.items()]
    rig.send(messages, patience_s=0.1)
    counts = rig.report()
    return image_array(rig.received[LINEAR_MAP][-1]), counts


@pytest.fixture(scope="module")
def paper(start_for_module, drone):
    """Under this prior the orientation maps are the velocity as it was understood."""
    remapping = "twist:=mavros/local_position/velocity_local"
    return start_for_module(drone.settings | {"prior": "paper"}, [remapping])


@pytest.mark.parametrize(
    ("source", "name"),
    [(body_odometry, "odom"), (world_twist, "twist"), (poses, "pose"), (px4, "odom")],
)
def test_forward_flight_gives_one_prior_in_every_frame(paper, drone, source, name):
    directions, counts = linear_map(paper, drone, source)
    assert counts["linear_source"] == name
    camera = drone.flight.camera
    outward = camera.pixels - (camera.cx, camera.cy)
    outward /= np.linalg.norm(outward, axis=-1, keepdims=True)
    assert np.median(np.linalg.norm(directions - outward, axis=-1)) < 0.01


def test_the_mount_comes_from_tf_static(start, drone):
    rig = start(drone.settings | {"prior": "paper"})
    link = TransformStamped(header=make_header(0, "base_link"))
    link.child_frame_id = "camera_optical_frame"
    turn(link.transform.rotation, Rotation.from_matrix([[0, -1, 0], [-1, 0, 0], [0, 0, -1]]))
    rig.advertise("tf_static", "tf2_msgs/msg/TFMessage", LATCHED)
    rig.publishers["tf_static"].publish(TFMessage(transforms=[link]))  # Before the node listens.
    directions, counts = linear_map(rig, drone, body_twist)
    assert counts["mount"] == "/tf_static"
    assert directions[130, 171] == pytest.approx((0, 1), abs=0.01)  # The ground slides down.


def test_a_topic_may_change_its_type_and_reliability(live, drone):
    arrays = [
        ("events", "", int(item.t_ns[-1]), encode_event_array(item, 346, 260))
        for item in drone.items
        if isinstance(item, Events)
    ][:30]
    packets = [message for message in drone.messages() if message[0] == "events"][:30]
    expected = np.searchsorted(drone.events.t_ns, arrays[-1][2], "right")
    for kind, qos, messages in [
        ("event_camera_msgs/msg/EventPacket", BEST_EFFORT, packets),
        ("dvs_msgs/msg/EventArray", 100, arrays),
        ("dv_ros2_msgs/msg/EventArray", 100, arrays),
    ]:
        live.advertise("events", kind, qos)
        live.connect()
        before = live.reset()
        live.send(messages, patience_s=0.1)
        assert live.report()["events"] - before["events"] == expected
        assert np.median(list(drone.errors(live.flows).values())) < 0.5
        assert "no_velocity" in live.said


def test_a_silent_topic_is_named_with_those_that_could_replace_it(start, drone):
    rig = start(drone.settings, ["odom:=wrong_odom"])
    rig.advertise("camera/events", "event_camera_msgs/msg/EventPacket")
    rig.advertise("mavros/odom", "nav_msgs/msg/Odometry")
    rig.advertise("imu", "geometry_msgs/msg/Vector3")
    space = rig.node.get_namespace()
    for expected in (
        f"nothing on {space}/events; remap events to one of",
        f"{space}/camera/events",
        f"nothing on {space}/wrong_odom",
        f"{space}/mavros/odom",
        "is geometry_msgs/msg/Vector3, but must be sensor_msgs/msg/Imu",
    ):
        rig.until(lambda text=expected: text in rig.said, 300)
    assert "silent events" in rig.child.log
    assert "silent pose" not in rig.said


def test_nothing_is_lost_or_doubled_while_a_subscription_turns_reliable(live, drone):
    drone.advertise(live, BEST_EFFORT)
    live.connect()
    before = live.reset()
    drone.advertise(live)
    live.until(lambda: all(p.get_subscription_count() for p in live.publishers.values()))
    live.wait(lambda: False, 0.1)
    live.send(drone.messages())
    assert live.report()["events"] - before["events"] == len(drone.events)
    assert "jumped" not in live.said
    live.connect()
    (reader,) = live.node.get_subscriptions_info_by_topic(live.node.resolve_topic_name("events"))
    assert reader.qos_profile.reliability == ReliabilityPolicy.RELIABLE


def test_a_message_of_another_layout_is_counted_and_named(live, drone):
    drone.advertise(live)
    live.connect()
    before = live.reset()
    live.publishers["odom"].publish(serialize_message(make_header(0, "map")))
    live.until(lambda: "odom: a message is not a nav_msgs/msg/Odometry" in live.said)
    assert live.report()["bad_messages"] - before["bad_messages"] == 1


def test_a_player_that_has_yet_to_begin_is_not_called_silent(start, drone):
    rig = start(drone.settings)
    with open_node("opcm_player", namespace=rig.node.get_namespace()) as player:
        player.create_publisher(message_class("event_camera_msgs/msg/EventPacket"), "events", 1)
        rig.connect()
        reports = len(rig.statuses)
        rig.until(lambda: len(rig.statuses) > reports + 4)
        assert "silent" not in rig.said
    rig.until(lambda: "has ended" in rig.said)
