"""Real drivers and autopilots, with their own names, clocks and made-up calibrations."""

from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, TwistStamped
from rclpy.serialization import serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Imu, Range

from opcm_ros.core.types import Events
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.recordings.replay import camera_info_fields
from opcm_ros.ros.messages import image_array, make_header
from opcm_ros.stream.frames import Mount

PACKET, INFO = "event_camera_msgs/msg/EventPacket", "sensor_msgs/msg/CameraInfo"
MS, SECOND_NS = 10**6, 10**9
BODY_FROM_OPTICAL = Mount.parse("forward").rotation.T
YAW_90 = Rotation.from_euler("z", 90, degrees=True)


def median_error(rig, drone, after_s=0.0):
    return np.median([error for t_s, error in drone.errors(rig.flows).items() if t_s > after_s])


def test_autopilots_under_other_names_and_on_their_boot_time(start, drone):
    """A MAVROS called uav1 gives the gyro, and ArduPilot's DDS the velocity."""
    topics = {
        "imu": ("uav1/imu/data", "sensor_msgs/msg/Imu"),
        "twist": ("ap/v1/twist/filtered", "geometry_msgs/msg/TwistStamped"),
        "pose": ("ap/v1/pose/filtered", "geometry_msgs/msg/PoseStamped"),
        "events": ("events", PACKET),
    }
    rig = start(drone.settings, [f"{name}:={topic}" for name, (topic, _) in topics.items()])
    for topic in topics.values():
        rig.advertise(*topic)
    rig.connect()
    messages = drone.messages(lambda _, it: it if isinstance(it, Events) else None)
    boot_ns = drone.t0_ns - 90 * SECOND_NS
    for item in (item for item in drone.items if not isinstance(item, Events)):
        if item.source == "imu":
            imu = Imu(header=make_header(item.t_ns, "base_link"))
            imu.orientation_covariance[0] = -1.0
            drone.fill(imu.angular_velocity, BODY_FROM_OPTICAL @ item.angular)
            sent = {"imu": imu} if item.t_ns % (5 * MS) == 0 else {}
        else:
            pose = PoseStamped(header=make_header(item.t_ns - boot_ns, "base_link"))
            pose.pose.orientation.z = pose.pose.orientation.w = 0.5**0.5
            twist = TwistStamped(header=pose.header)
            drone.fill(twist.twist.linear, YAW_90.apply(BODY_FROM_OPTICAL @ item.linear))
            sent = {"pose": pose, "twist": twist}
        messages += [(*topics[k], item.t_ns, serialize_message(m)) for k, m in sent.items()]
    rig.send(sorted(messages, key=lambda message: message[2]), patience_s=0.5)
    counts = rig.report()
    assert (counts["angular_source"], counts["linear_source"]) == ("imu", "twist")
    assert (counts["prior"], counts["assumed_axes"]) == ("rigid", "none")
    assert "velocity_rejected" not in rig.said
    assert median_error(rig, drone, after_s=1.0) < 0.3
    assert counts["twist_offset_ms"] == pytest.approx(-boot_ns / MS, abs=15)
    assert rig.child.log.count("the stamps of twist are a steady") == 1


def test_a_gyro_that_the_events_contradict_is_named_with_the_axes_assumed(live, drone):
    def reversed_gyro(_, item):
        is_gyro = getattr(item, "source", "") == "imu"
        return replace(item, angular=-10 * item.angular) if is_gyro else item

    live.reset()
    live.send(drone.messages(reversed_gyro, until_s=1.0), patience_s=0.5)
    assert "libcaer's axes" in live.report()["assumed_axes"]
    assert "velocity_rejected" in live.said
    assert "imu is taken to have libcaer's axes" in live.said
    assert median_error(live, drone, after_s=0.5) < 0.5


def test_a_gyro_at_twice_the_pace_is_named_with_the_ratio(live, drone):
    def racing(t_s, item):
        is_gyro = getattr(item, "source", "") == "imu"
        return drone.shifted(item, round(t_s * SECOND_NS)) if is_gyro else item

    live.reset()
    live.send(drone.messages(racing, until_s=1.0), patience_s=0.5)
    live.report()
    assert "imu: set aside, since its clock runs faster than the events', 2.0 times" in live.said


@pytest.mark.parametrize(
    "ends_ms",
    [range(30, 900, 30), [*range(10, 410, 10), *range(420, 900, 10)]],
    ids=["threshold", "stall"],
)
def test_packets_of_several_reads_leave_the_stamps_within_2_ms(live, drone, ends_ms):
    encoder, messages, offset_ns = PacketEncoder(346, 260, "libcaer"), [], 7 * SECOND_NS
    times_ns = drone.t0_ns + MS * np.array([0, *ends_ms])
    for begin_ns, end_ns in zip(times_ns.tolist(), times_ns[1:].tolist(), strict=False):
        events = drone.events[slice(*drone.events.t_ns.searchsorted((begin_ns, end_ns)))]
        first_read_ns = begin_ns + 10 * MS + offset_ns + MS // 2
        messages.append(
            ("events", "", end_ns, encoder.encode(replace(events, stamp_ns=first_read_ns)))
        )
    live.reset()
    live.send(messages, patience_s=1.0)
    live.report()
    off_the_grid_ns = (np.array(list(live.flows)) - offset_ns + 10 * MS) % (20 * MS) - 10 * MS
    assert len(off_the_grid_ns) > 10
    assert np.abs(off_the_grid_ns).max() < 2 * MS
    assert live.report()["clock_offset_ms"] == pytest.approx(offset_ns / MS, abs=2)


def lamp(start_ns):
    """One period of 100 Hz light on 40x40 pixels: brighter twice, then darker twice."""
    phase, y, x = (axis.ravel() for axis in np.mgrid[:4, 20:60, 20:60])
    return Events(start_ns + phase * 2_400_000 + 1000 * y, x, y, phase < 2)


def noise(start_ns):
    rng = np.random.default_rng(start_ns)
    t_ns, x, y, on = (rng.integers(0, limit, 3000) for limit in (10 * MS, 346, 260, 2))
    return Events(start_ns + t_ns, x, y, on)


@pytest.mark.parametrize(("source", "keyword"), [(lamp, "flicker: "), (noise, "noise: ")])
def test_a_lamp_and_a_noisy_sensor_are_named_in_the_diagnostics(live, drone, source, keyword):
    def spoil(_, item):
        if not isinstance(item, Events):
            return item
        both = Events.concatenate([item, source(int(item.t_ns[0]) // (10 * MS) * 10 * MS)])
        return both[np.argsort(both.t_ns, kind="stable")]

    live.reset()
    live.send(drone.messages(spoil, until_s=0.6), patience_s=0.5)
    live.report()
    assert keyword in live.said


def test_a_rangefinder_and_the_accelerometer_reach_the_pipeline(live, drone):
    live.advertise("range", "sensor_msgs/msg/Range")
    live.connect()
    before = live.reset()
    imu = Imu(header=make_header(drone.t0_ns, "imu"))
    imu.linear_acceleration.y = -9.8
    live.publishers["imu"].publish(imu)
    live.publishers["range"].publish(Range(header=imu.header, max_range=8.0, range=1.5))
    after = live.report()
    assert [after[name] - before[name] for name in ("accelerations", "ranges")] == [1, 1]


@pytest.mark.parametrize("made_up", [False, True], ids=["no camera_info", "a made-up one"])
def test_flow_without_a_calibration_until_one_comes(start, drone, made_up):
    rig = start({"preset": "davis346"})
    drone.advertise(rig)
    rig.advertise("camera_info", INFO)
    rig.listen("opcm/depth")
    rig.listen("opcm/camera_info", INFO)
    ideal = CameraInfo(width=346, height=260, k=[346.0, 0, 173, 0, 346, 130, 0, 0, 1])
    packet = next(message[3] for message in drone.messages() if message[0] == "events")
    topic, message = ("camera_info", ideal) if made_up else ("events", packet)

    def publish_until(topic, message, compiled):
        rig.until(
            lambda: (
                rig.publishers[topic].publish(message)
                or rig.child.log.count("compiling") == compiled
            )
        )
        rig.until(lambda: rig.child.log.count("ready") == compiled, 300)

    publish_until(topic, message, 1)
    rig.connect()
    rig.send(drone.messages(until_s=0.6), patience_s=0.5)
    assert rig.report()["calibrated"] == "False"
    assert median_error(rig, drone) < 0.5
    assert all(np.isnan(image_array(depth)).all() for depth in rig.received["opcm/depth"])
    assert not rig.received["opcm/camera_info"][-1].k.any()
    assert rig.child.log.count("a guessed lens") == 1
    assert ("fx and fy are the width" in rig.child.log) == made_up

    if made_up:
        publish_until("camera_info", CameraInfo(**camera_info_fields(drone.flight.camera)), 2)
        rig.send(drone.messages(until_s=0.6), patience_s=0.5)
        assert rig.report()["calibrated"] == "True"
        assert np.isfinite(image_array(rig.received["opcm/depth"][-1])).any()
