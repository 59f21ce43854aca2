"""`opcm doctor` on a live graph."""

import re
import subprocess
import sys
import time

import numpy as np
import pytest
from event_camera_msgs.msg import EventPacket
from geometry_msgs.msg import PoseStamped, TwistStamped
from hypothesis import given
from hypothesis import strategies as st
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, Imu

from opcm_ros.core.types import Events
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.messages.packets import PacketDecoder
from opcm_ros.ros import advice
from opcm_ros.ros.messages import make_header
from opcm_ros.ros.survey import Heard
from opcm_ros.ros.transport import open_node

PACKET, IMU = "event_camera_msgs/msg/EventPacket", "sensor_msgs/msg/Imu"
DOMAIN = "87"
"""Apart from the nodes that other tests keep running."""


def test_topics_are_listed_with_their_faults_and_a_command(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", DOMAIN)
    kinds = {
        "/cam/events": EventPacket,
        "/cam/imu": Imu,
        "/cam/camera_info": CameraInfo,
        "/ap/v1/twist/filtered": TwistStamped,
        "/ap/v1/pose/filtered": PoseStamped,
        "/ap/v1/cmd_vel": TwistStamped,
        "/mavros/local_position/odom": Odometry,
    }
    command = [sys.executable, "-m", "opcm_ros.cli.main", "doctor", "--seconds=2"]
    encoder, sent_ns = PacketEncoder(346, 260, "libcaer_cmp"), []
    with (
        open_node("vehicle") as node,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as doctor,
    ):
        out = {n: node.create_publisher(k, n, qos_profile_sensor_data) for n, k in kinds.items()}
        while doctor.poll() is None:
            sent_ns.append(now_ns := time.time_ns())
            t_ns = now_ns - np.arange(100)[::-1] * 1000
            out["/cam/events"].publish(encoder.encode(Events(t_ns, *[np.ones(100)] * 3)))
            out["/cam/imu"].publish(Imu(header=make_header(now_ns, "imu")))
            k = [346.0, 0, 173, 0, 346, 130, 0, 0, 1]
            out["/cam/camera_info"].publish(CameraInfo(width=346, height=260, k=k))
            utc = make_header(now_ns + 18 * 10**9, "base_link")
            out["/ap/v1/twist/filtered"].publish(TwistStamped(header=utc))
            out["/ap/v1/pose/filtered"].publish(PoseStamped(header=utc))
            time.sleep(0.01)
        said = doctor.stdout.read()
    assert doctor.returncode == 1
    rate_hz, offset_s = re.search(r"/ap/v1/twist/filtered +(\d+) Hz +(\S+) s", said).groups()
    assert float(rate_hz) == pytest.approx(1e9 / np.median(np.diff(sent_ns)), rel=0.5)
    assert float(offset_s) == pytest.approx(18, abs=0.3)
    for text in (
        "346x260",
        "encoding to libcaer",
        "fx and fy are the width",
        "streams are requested",
    ):
        assert text in said
    assert "cmd_vel" not in said
    assert said.split("To start")[1].strip() == (
        "ros2 launch opcm_ros davis346.launch.py events:='/cam/events' imu:='/cam/imu' "
        "twist:='/ap/v1/twist/filtered' pose:='/ap/v1/pose/filtered' odom:='none'"
    )


def heard(name, type_name, rate_hz=100, pace=1.0, **more):
    times_s = np.arange(0, 2, 1 / rate_hz)
    return Heard(name, type_name, "", times_s.tolist(), ((pace - 1) * times_s).tolist(), **more)


@given(
    st.text(st.characters(codec="ascii", exclude_characters="\0")) | st.just("/a'; $(id) `id` \\")
)
def test_any_name_is_one_word_of_the_command(name):
    decoder = PacketDecoder()
    decoder.encoding = "evt3"
    command = advice.launch_command([heard(name, PACKET, events=1, decoder=decoder)])
    words = subprocess.run(["sh", "-c", f"printf '%s\\0' {command}"], capture_output=True).stdout
    assert words.decode().split("\0")[3:-1] == ["prophesee.launch.py", f"events:={name}"]


@pytest.mark.parametrize(
    ("topic", "said"),
    [
        (heard("/cam/imu", IMU), None),
        (heard("/cam/imu", IMU, pace=2.0), "2.0 times the events' pace"),
        (heard("/cam/imu", IMU, rate_hz=4), "4 Hz is too slow"),
        (heard("/ap/twist/filtered", "geometry_msgs/msg/TwistStamped"), "no pose topic"),
    ],
)
def test_what_would_spoil_the_flow_is_a_problem(topic, said):
    problems = advice.problems([heard("/cam/events", PACKET, events=1), topic])
    assert [said in problem for problem in problems] == [True] * bool(said)
