"""Recordings through the node, against the same recordings offline."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message

from opcm_ros import Config, Events, Pipeline, open_recording
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.replay import node_settings, recording_messages, recording_topics
from opcm_ros.ros.delay import compare, measure_delay
from opcm_ros.ros.messages import image_message, make_header
from opcm_ros.ros.player import parameters_for

BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
PACKET = "event_camera_msgs/msg/EventPacket"


def offline(recording):
    results = Pipeline(recording.config, recording.camera).run(recording)
    return {result.stamp_ns: result.flow for result in results}


def difference_px(flows, expected, window_s):
    assert sorted(flows) == sorted(expected)
    return window_s * np.mean(
        [np.linalg.norm(flows[t] - expected[t], axis=-1).mean() for t in flows]
    )


def test_the_player_and_a_node_that_solves_every_window_give_the_offline_flow(shared, start):
    """The node has no calibration file, and the player sends far faster than it solves."""
    path = shared / "cases/sim-flying"
    recording = open_recording(path)
    expected = offline(recording)
    rig = start(node_settings(recording) | {"realtime": False})
    space = rig.node.get_namespace()
    subprocess.run(
        [
            sys.executable,
            "-m",
            "opcm_ros.cli.main",
            "play",
            path,
            "--rate=100",
            "--namespace",
            space,
        ],
        check=True,
        timeout=300,
    )
    rig.until(lambda: "ready" in rig.child.log, 300)
    rig.until(lambda: len(rig.received["opcm/flow"]) >= len(expected))
    assert difference_px(rig.flows, expected, 0.032) < 0.01
    assert rig.report()["skipped_windows"] == 0

    rig.until(lambda: "the recording has ended" in rig.statuses[-1].message)
    for _ in range(3):  # As long as a silence takes to be warned of.
        rig.report()
    assert rig.statuses[-1].message.startswith("the recording has ended")
    assert "silent" not in rig.child.log.partition("the recording has ended")[2]
    assert rig.child.log.count(f" events in, {len(rig.flows)} windows out, 0 skipped") == 1


def test_lidar_scans_give_the_node_its_velocity(shared, start):
    recording = open_recording(shared / "cases/sim-drive")
    expected, messages = offline(recording), list(recording_messages(recording))
    rig = start(parameters_for(recording) | {"realtime": False})
    for topic, type_name in recording_topics(recording).items():
        if topic != "/camera_info":
            rig.advertise(topic.lstrip("/"), type_name)
    rig.connect()
    messages = [message for message in messages if message[0] != "/camera_info"]
    rig.send(messages)
    rig.until(lambda: len(rig.received["opcm/flow"]) >= len(expected))
    assert difference_px(rig.flows, expected, 0.1) < 0.01

    # Live, the matcher starts with the first scan, and flow does not wait for it.
    assert rig.set("realtime", True).successful
    rig.connect()
    rig.reset()
    slowly = [(topic, kind, 8 * t_ns, raw) for topic, kind, t_ns, raw in messages]
    for _ in range(5):
        rig.send(slowly)
        if (counts := rig.report())["linear_source"] == "lidar":
            break
    assert counts["linear_source"] == "lidar"


def test_a_bag_of_libcaer_driver_and_mavros_live(shared, start):
    case = shared / "cases/sim-agile"
    recording = open_recording(case)
    expected = offline(recording)
    bag = Bag(case / "flight", [])
    inputs = {
        "/event_camera/events": ("events", PACKET),
        "/event_camera/imu": ("imu", "sensor_msgs/msg/Imu"),
        "/mavros/local_position/odom": ("odom", "nav_msgs/msg/Odometry"),
    }
    rig = start({"preset": "davis346", "calibration": str(case / "camera_info.yaml")})
    for topic, type_name in inputs.values():
        rig.advertise(topic, type_name, BEST_EFFORT)
    rig.connect()
    rig.send([(*inputs[t.name], t_ns, bytes(raw)) for t, t_ns, raw in bag.raw(list(inputs))], 1.0)
    counts = rig.report()
    assert (counts["prior"], counts["lost_packets"]) == ("rigid", 0)
    flows = rig.flows
    assert len(flows) > 0.5 * len(expected)
    # The camera moves 5 px a window.
    assert difference_px(flows, {stamp: expected[stamp] for stamp in flows}, 0.02) < 0.25


@pytest.mark.parametrize(
    ("name", "size", "events"),
    [
        ("test_events_2", (346, 260), 571_266),
        ("test_events_1", (640, 480), 343_474),
        ("test_data_libcaer_rollover", (640, 480), 334_331),
    ],
)
def test_real_packets(shared, start, tmp_path, name, size, events):
    calibration = tmp_path / "calib.txt"
    calibration.write_text(f"{size[0]} {size[0]} {size[0] / 2} {size[1] / 2} 0 0 0 0 0")
    settings = {"calibration": str(calibration), "sensor_size": "{}x{}".format(*size)}
    rig = start(settings | {"preset": "davis346", "prior": "none", "realtime": False})
    rig.advertise("events", PACKET)
    rig.connect()
    bag = Bag(shared / "samples/event-packets" / name, [])
    messages = [("events", "", t, bytes(raw)) for _, t, raw in bag.raw(["/event_camera/events"])]
    rig.send(messages)
    counts = rig.report()
    assert (counts["events"], counts["resets"], counts["bad_messages"]) == (events, 0, 0)
    stamps = np.array(list(rig.flows))
    assert len(stamps) == counts["windows"] >= 49
    assert all(np.isfinite(flow).all() for flow in rig.flows.values())
    assert np.diff(stamps) == pytest.approx(20e6, rel=0.5)
    assert abs(stamps[-1] - messages[-1][2]) < 1e8  # ROS time, though evt3 counts from zero.


def test_delay_counts_from_the_packet_with_a_windows_last_event(drone):
    def stamped_late(t_s, item):
        return (
            replace(item, stamp_ns=int(item.t_ns[-1]) + 10**9) if isinstance(item, Events) else None
        )

    packets = drone.messages(stamped_late, until_s=0.11)
    sent = [(("/events", *packet[1:]), 0.01 * (k + 1)) for k, packet in enumerate(packets)]
    received = []
    for end_ms in (40, 60, 100):
        header = make_header(drone.t0_ns + 10**9 + end_ms * 10**6, "")
        image = image_message(np.zeros((2, 2, 2), np.float32), header)
        received.append((end_ms / 1000 + 0.013, serialize_message(image)))
    delay = compare(sent, received, drone.window_ns)
    assert (delay.windows, delay.published_share) == (4, 0.75)
    assert delay.median_ms == delay.p95_ms == pytest.approx(13)


def test_measure_delay_gives_flows_by_window(drone):
    delay = measure_delay(drone.flight, Config(preset="davis346"), seconds=1.0)
    assert delay.windows == 48
    assert 0 < delay.median_ms <= delay.p95_ms
    errors = drone.errors({end_ns: flow for (_, end_ns), flow in delay.flows.items()})
    assert np.median(list(errors.values())) < 0.4
