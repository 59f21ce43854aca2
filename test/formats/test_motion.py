from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.messages.motion import MotionConverter

TYPES = get_typestore(Stores.ROS2_JAZZY).types
MS = 10**6
# The vehicle has yawed by 90 degrees and rolled a little; it flies forward at 1 m/s, and turns.
ATTITUDE = Rotation.from_euler("ZX", (90, 20), degrees=True)
LINEAR, ANGULAR = np.array([1.0, 0, 0]), np.array([0.1, 0.2, 0.3])
FRD = np.array([1, -1, -1])
MOUNT = "forward 0.2 0 0"
EXPECTED = [(-0.06, 0.04, 1), (-0.2, -0.3, 0.1)]


def make(name, *fields):
    return TYPES[f"geometry_msgs/msg/{name}"](*fields)


def header(frame, t_ns=10**9):
    stamp = TYPES["builtin_interfaces/msg/Time"](*divmod(t_ns, 10**9))
    return TYPES["std_msgs/msg/Header"](stamp, frame)


def pose(place=(0, 0, 0), attitude=ATTITUDE):
    return make("Pose", make("Point", *place), make("Quaternion", *attitude.as_quat()))


def twist(linear, angular):
    return make("Twist", make("Vector3", *linear), make("Vector3", *angular))


def odometry(child, linear, angular):
    return TYPES["nav_msgs/msg/Odometry"](
        header("map"),
        child,
        make("PoseWithCovariance", pose(), np.zeros(36)),
        make("TwistWithCovariance", twist(linear, angular), np.zeros(36)),
    )


def imu(angular, variance=0.0, frame="imu"):
    """Its accelerometer reads ten times what its gyro does."""
    unknown = np.full(9, -1.0)
    return TYPES["sensor_msgs/msg/Imu"](
        header(frame),
        make("Quaternion", 0, 0, 0, 0),
        unknown,
        make("Vector3", *angular),
        np.full(9, variance),
        make("Vector3", *np.multiply(10, angular)),
        np.full(9, variance),
    )


def link(parent, child, place, turn):
    transform = make("Transform", make("Vector3", *place), make("Quaternion", *turn))
    return TYPES["tf2_msgs/msg/TFMessage"](
        [make("TransformStamped", header(parent), child, transform)]
    )


def converter(**settings):
    return MotionConverter(Config(**{"preset": "davis346", "mount": MOUNT} | settings))


def assert_expected(result, tolerance=1e-9):
    assert_allclose([result.linear, result.angular], EXPECTED, atol=tolerance)
    assert result.clock == "ros"


def test_odometry_in_the_body_and_in_the_world_frame_agree():
    assert_expected(converter().convert(odometry("base_link", LINEAR, ANGULAR)))
    assert_expected(converter().convert(odometry("map", *ATTITUDE.apply([LINEAR, ANGULAR]))))


@pytest.mark.parametrize(
    ("topic", "frame", "setting", "in_world"),
    [
        ("/mavros/local_position/velocity_body", "base_link", "auto", (False, False)),
        ("/uav1/mavros/local_position/velocity_local", "base_link", "auto", (True, True)),
        ("/ap/twist/filtered", "base_link", "auto", (True, False)),
        ("/ap/v1/twist/filtered", "base_link", "auto", (True, False)),
        ("/uav1/local_position/velocity_local", "base_link", "auto", (True, True)),
        ("/twist", "uav1/odom", "auto", (True, True)),
        ("/twist", "base_link", "world", (True, True)),
        ("/twist", "base_link", "world_linear", (True, False)),
        ("/twist", "map", "body", (False, False)),
    ],
)
def test_every_twist_topic_gives_the_same_twist(topic, frame, setting, in_world):
    motion = converter(twist_frame=setting)
    # The attitude is 40 ms old, as when the pose of the same instant has yet to arrive.
    earlier = ATTITUDE * Rotation.from_rotvec(-0.04 * ANGULAR)
    motion.convert(make("PoseStamped", header("map", 960 * MS), pose(attitude=earlier)))
    parts = zip((LINEAR, ANGULAR), in_world, strict=True)
    sent = twist(*(ATTITUDE.apply(part) if world else part for part, world in parts))
    assert_expected(motion.convert(make("TwistStamped", header(frame), sent), topic))


def test_a_world_twist_without_attitude_is_withheld_with_a_warning():
    motion, message = converter(), make("TwistStamped", header("map"), twist(LINEAR, ANGULAR))
    assert motion.convert(message, "/velocity") is None
    assert "connect the pose topic" in motion.warnings[0]
    motion.convert(make("PoseStamped", header("map"), pose()))
    assert motion.convert(message, "/velocity").linear is not None
    assert not motion.warnings


def test_a_negative_variance_marks_a_missing_part():
    covariance = np.diag([0.1, 0.1, 0.1, -1, -1, -1]).ravel()
    inner = make("TwistWithCovariance", twist(LINEAR, ANGULAR), covariance)
    result = converter().convert(make("TwistWithCovarianceStamped", header("base_link"), inner))
    assert result.angular is None
    assert_allclose(result.linear + np.cross(EXPECTED[1], result.lever), EXPECTED[0])


@pytest.mark.parametrize("source", ["pose", "odom"])
def test_poses_give_the_same_twist_also_in_odometry_that_has_none(source):
    motion, place = converter(), np.zeros(3)
    for step in range(50):
        attitude = ATTITUDE * Rotation.from_rotvec(ANGULAR * step / 100)
        place = place + (attitude * Rotation.from_rotvec(-ANGULAR / 200)).apply(LINEAR) / 100
        message = make("PoseStamped", header("map", step * 10 * MS), pose(place, attitude))
        if source == "odom":
            stamped, message = message, odometry("base_link", (0, 0, 0), (0, 0, 0))
            message.header, message.pose.pose = stamped.header, stamped.pose
        result = motion.convert(message)
    assert_expected(result, tolerance=1e-3)
    assert result.source == source


@pytest.mark.parametrize("velocity_frame", [0, 1, 2, 3])
def test_px4(velocity_frame):
    ned_from_enu = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    attitude = Rotation.from_matrix(ned_from_enu @ ATTITUDE.as_matrix() * FRD)
    message = SimpleNamespace(
        timestamp=1_002_000,
        timestamp_sample=1_000_000,
        q=np.roll(attitude.as_quat(), 1),
        velocity_frame=velocity_frame,
        velocity=LINEAR * FRD if velocity_frame == 3 else ned_from_enu @ ATTITUDE.apply(LINEAR),
        angular_velocity=ANGULAR * FRD,
    )
    result = converter().convert(message)
    assert result.t_ns == 10**9
    if velocity_frame:
        assert_expected(result)
    else:
        assert np.isnan(result.linear).all()


@pytest.mark.parametrize(
    ("topic", "message", "clock"),
    [
        ("/event_camera/imu", imu((0.2, -0.3, -0.1)), "events"),
        ("/imu", imu(EXPECTED[1], frame="camera_optical_frame"), "events"),
        ("/mavros/imu/data", imu(ANGULAR), "ros"),
        ("/uav1/imu/data", imu(ANGULAR), "ros"),
        ("/gyro", imu(ANGULAR, frame="uav1/base_link"), "ros"),
        ("/gyro", imu(ANGULAR * FRD, variance=-1, frame="base_link_ned"), "ros"),
        ("/ap/v1/imu/experimental/data", imu(ANGULAR * FRD, variance=-1), "ros"),
        ("/ap/imu/experimental/data", imu(ANGULAR * FRD, variance=-1), "ros"),
    ],
)
def test_every_imu_gives_the_same_rotation_on_its_own_clock(topic, message, clock):
    result = converter().convert(message, topic)
    assert_allclose(result.angular, EXPECTED[1])
    assert (result.linear, result.source, result.clock) == (None, "imu", clock)
    _, acceleration = converter().items(message, topic)
    assert_allclose(acceleration.force, 10 * result.angular)
    assert (acceleration.t_ns, acceleration.clock) == (result.t_ns, clock)


@pytest.mark.parametrize(
    ("topic", "message", "settings", "said"),
    [
        ("/uav1/imu/data", imu(ANGULAR, frame="base_link"), {}, None),
        ("/uav1/imu/data", imu(ANGULAR), {}, "forward, left and up; if not, set imu_axes"),
        ("/event_camera/imu", imu(ANGULAR), {}, "libcaer's axes"),
        ("/event_camera/imu", imu(ANGULAR), {"imu_axes": "optical"}, None),
        ("/mavros/imu/data", imu(ANGULAR), {"mount": "camera"}, "set mount"),
        ("/v", make("TwistStamped", header(""), twist(LINEAR, ANGULAR)), {}, "set twist_frame"),
        ("/v", make("TwistStamped", header("map"), twist(LINEAR, ANGULAR)), {}, None),
    ],
)
def test_axes_that_are_a_guess_are_named(topic, message, settings, said):
    motion = converter(**settings)
    motion.convert(message, topic)
    assert [said in text and topic in text for text in motion.assumptions] == [True] * bool(said)


def test_a_calibrated_imu_that_looks_like_an_autopilots_is_named():
    camera = Camera(64, 48, 50.0, 50.0, 32.0, 24.0, T_cam_imu=np.eye(4))
    motion = MotionConverter(Config(mount=MOUNT), camera)
    assert_allclose(motion.convert(imu(ANGULAR), "/mavros/imu/data").angular, ANGULAR)
    assert "taken for the IMU of T_cam_imu" in motion.assumptions[0]


def rangefinder(distance, frame="lidar", limits=(0.1, 8.0)):
    return TYPES["sensor_msgs/msg/Range"](header(frame), 1, 0.03, *limits, distance, 0.0)


@pytest.mark.parametrize("frame", ["lidar", "base_link", "camera_optical_frame"])
def test_a_rangefinder_looks_down_from_the_body(frame):
    (reading,) = converter(mount="down").items(rangefinder(1.5, frame))
    assert (reading.distance, reading.clock, *reading.direction) == (1.5, "ros", 0, 0, 1)


def test_tf_says_where_a_rangefinder_sits_and_looks():
    motion = converter()
    motion.convert(link("base_link", "lidar", (0.2, 0.1, 0), (0, 0, 0, 1)))
    (reading,) = motion.items(rangefinder(1.5))
    assert_allclose([reading.direction, reading.origin], [(0, 0, 1), (-0.1, 0, 0)])


@pytest.mark.parametrize("distance", [0.0, 0.1, 8.0, np.inf, -np.inf, np.nan])
def test_a_range_at_or_past_its_limits_is_no_measurement(distance):
    assert np.isnan(converter().items(rangefinder(distance))[0].distance)


def test_a_rangefinder_without_a_body_is_withheld_with_a_warning():
    motion = converter(mount="camera")
    assert motion.items(rangefinder(1.5)) == []
    assert "set mount" in motion.warnings[0]


def test_an_imu_without_a_gyro_is_named():
    motion = converter()
    assert motion.convert(imu((0, 0, 0), variance=-1), "/imu") is None
    assert "no angular velocity" in motion.warnings[0]


def test_tf_static_replaces_a_rough_mount_but_not_a_measured_one():
    rough, measured = converter(mount="down"), converter(mount="down 0 0 0")
    for motion in (rough, measured):
        motion.convert(link("camera", "camera_optical_frame", (0, 0, 0), (-0.5, 0.5, -0.5, 0.5)))
        motion.convert(link("base_link", "camera", (0.2, 0, 0), (0, 0, 0, 1)))
    assert_expected(rough.convert(odometry("base_link", LINEAR, ANGULAR)))
    assert rough.mount_origin == "/tf_static"
    assert_allclose(measured.convert(odometry("base_link", LINEAR, ANGULAR)).linear, (0, -1, 0))


def test_a_twist_in_the_optical_frame_is_left_alone():
    message = make("TwistStamped", header("camera_optical_frame"), twist(*EXPECTED))
    assert_expected(converter().convert(message, "/twist"))


def test_another_type_is_refused():
    with pytest.raises(InputError, match="/chatter holds no velocity"):
        converter().convert(TYPES["std_msgs/msg/String"]("hello"), "/chatter")
