import dataclasses
import shutil

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from opcm_ros import Acceleration, Config, Events, InputError, Range, Twist, open_recording
from opcm_ros.formats.messages.event_array import encode_event_array
from opcm_ros.formats.messages.packet_encoder import PacketEncoder
from opcm_ros.formats.recordings.bag import _DEFINITIONS

START_NS, MS = 1_700_000_000 * 10**9, 10**6
PACKET = "event_camera_msgs/msg/EventPacket"
STORE = get_typestore(Stores.ROS2_JAZZY)
PX4 = "px4_msgs/msg/VehicleOdometry"
STORE.register(get_types_from_msg(_DEFINITIONS[PX4].replace("        ", ""), PX4))
STORAGES = ["ros1", "ros1 lz4", "db3", "mcap", "mcap zstd"]


def blank(kind):
    """A message of zeros."""
    values = {}
    for name, (node, detail) in STORE.fielddefs[kind][1]:
        if node.name == "NAME":
            values[name] = blank(detail)
        elif node.name == "BASE":
            values[name] = "" if detail[0] == "string" else 0
        else:
            (item_node, item), count = detail
            values[name] = np.zeros(count, item[0]) if item_node.name == "BASE" else []
    return STORE.types[kind](**values)


def message(kind, t_ns=START_NS, **fields):
    """Fields inside fields are named as `twist__linear__x`."""
    built = blank(kind.replace("/", "/msg/"))
    if hasattr(built, "header"):
        built.header.stamp.sec, built.header.stamp.nanosec = divmod(t_ns, 10**9)
    for path, value in fields.items():
        *parents, name = path.split("__")
        holder = built
        for parent in parents:
            holder = getattr(holder, parent)
        setattr(holder, name, value)
    return built


def series(topic, kind, **fields):
    times = range(START_NS, START_NS + 100 * MS, 10 * MS)
    built = [(t_ns, message(kind, t_ns, **fields)) for t_ns in times]
    return [
        (topic, m.__msgtype__, t, bytes(STORE.serialize_cdr(m, m.__msgtype__))) for t, m in built
    ]


def packets(topic="/cam/events", count=10, x=1, ros1=False):
    encoder, rng = PacketEncoder(346, 260, "libcaer", ros1=ros1), np.random.default_rng(0)
    rows = []
    for k in range(count):
        t_ns = START_NS + 10 * MS * k + 5000 * np.arange(2000)
        events = Events(t_ns, np.full(2000, x), rng.integers(0, 260, 2000), np.ones(2000))
        rows.append((topic, PACKET, int(t_ns[-1]), encoder.encode(events)))
    return rows


def write(folder, rows, storage="mcap"):
    """Returns the file that holds the messages."""
    if storage.startswith("ros1"):
        writer = rosbag1.Writer(folder.with_suffix(".bag"))
        if "lz4" in storage:
            writer.set_compression(writer.CompressionFormat.LZ4)
        digest = {"md5sum": "0" * 32}
    else:
        plugin = rosbag2.StoragePlugin["SQLITE3" if "db3" in storage else "MCAP"]
        writer, digest = rosbag2.Writer(folder, version=8, storage_plugin=plugin), {"rihs01": "R"}
        if mode := {"zstd": "STORAGE", "file": "FILE", "message": "MESSAGE"}.get(
            storage.split()[-1]
        ):
            writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        topics = {row[0]: row[1] for row in rows}
        made = {
            t: writer.add_connection(t, kind, msgdef="", **digest) for t, kind in topics.items()
        }
        for topic, _, t_ns, data in sorted(rows, key=lambda row: row[2]):
            writer.write(made[topic], t_ns, data)
    return writer.path if storage.startswith("ros1") else next(folder.glob(f"{folder.name}*"))


def events_of(recording):
    return Events.concatenate(list(recording.events()))


def twists_of(recording):
    return [item for item in recording if isinstance(item, Twist)]


@pytest.mark.parametrize("storage", [*STORAGES, "db3 file", "mcap message"])
def test_every_storage_is_read(tmp_path, storage):
    file = write(tmp_path / "bag", packets(ros1="ros1" in storage), storage)
    for path in (file, tmp_path):
        recording = open_recording(path)
        assert len(events_of(recording)) == 20_000
        assert not any("warning" in note for note in recording.notes)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_bag_cut_short_yields_what_it_holds(tmp_path, storage):
    file = write(tmp_path / "bag", packets(count=50, ros1="ros1" in storage), storage)
    whole = events_of(open_recording(file))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 5])
    recording = open_recording(tmp_path)
    held = events_of(recording)
    assert 0.4 < len(held) / len(whole) < 0.65
    assert np.array_equal(held.y, whole.y[: len(held)])
    assert any("cut short" in note for note in recording.notes)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("size", [0, 5, 200])
def test_a_bag_cut_before_its_first_message_is_refused(tmp_path, storage, size):
    file = write(tmp_path / "bag", packets(ros1="ros1" in storage), storage)
    file.write_bytes(file.read_bytes()[:size])
    with pytest.raises(InputError, match=r"empty|not a ROS bag|no whole message"):
        open_recording(file)


def test_the_parts_of_a_split_bag_are_read_in_order_without_metadata(tmp_path):
    rows = packets(count=11)
    (tmp_path / "bag").mkdir()
    for k, row in enumerate(rows):
        shutil.move(write(tmp_path / f"part{k}", [row]), tmp_path / f"bag/bag_{k}.mcap")
    t_ns = events_of(open_recording(tmp_path / "bag")).t_ns
    assert np.array_equal(t_ns, START_NS + 5000 * np.arange(22_000))


def test_bad_and_lost_packets_are_counted(tmp_path):
    rows = packets()
    rows[0] = (*rows[0][:3], rows[0][3][:-3])
    del rows[5]
    recording = open_recording(write(tmp_path / "bag", rows))
    assert len(events_of(recording)) == 16_000
    assert "1 messages of /cam/events were left out: a truncated" in recording.notes[-2]
    assert "1 messages of /cam/events were lost" in recording.notes[-1]


@pytest.mark.parametrize(
    ("settings", "x"), [({}, 1), ({"camera": "right"}, 2), ({"events_topic": "a_right/events"}, 2)]
)
def test_of_two_cameras_the_left_or_the_named_one_is_taken(tmp_path, settings, x):
    rows = packets("/left/events", x=1) + packets("/a_right/events", x=2)
    rows += series("/left/imu", "sensor_msgs/Imu", angular_velocity__y=1.0)
    rows += series("/a_right/imu", "sensor_msgs/Imu", angular_velocity__y=2.0)
    recording = open_recording(write(tmp_path / "bag", rows), Config(**settings))
    assert set(events_of(recording).x) == {twists_of(recording)[0].angular[1]} == {x}
    assert any(note.startswith("took /") for note in recording.notes)


@pytest.mark.parametrize(
    ("setting", "existing"),
    [("events_topic", "/cam/events"), ("imu_topic", "/cam/imu"), ("velocity_topic", "/odom")],
)
def test_a_wrong_topic_is_answered_with_those_that_exist(tmp_path, setting, existing):
    rows = packets() + series("/cam/imu", "sensor_msgs/Imu") + series("/odom", "nav_msgs/Odometry")
    with pytest.raises(InputError, match=f"'/nope'.* it has {existing}$"):
        open_recording(write(tmp_path / "bag", rows), Config(**{setting: "/nope"}))


def test_a_bag_without_events_says_what_it_has(tmp_path):
    with pytest.raises(InputError, match=r"only /odom \(nav_msgs/msg/Odometry\)"):
        open_recording(write(tmp_path / "bag", series("/odom", "nav_msgs/Odometry")))


YAW_90 = {"pose__orientation__z": 0.5**0.5, "pose__orientation__w": 0.5**0.5}
FORWARD = {
    "/mavros/local_position/odom": series(
        "/mavros/local_position/odom", "nav_msgs/Odometry", twist__twist__linear__x=1.0
    )
    + series("/mavros/local_position/pose", "geometry_msgs/PoseStamped", **YAW_90),
    "/ap/twist/filtered": series(
        "/ap/twist/filtered", "geometry_msgs/TwistStamped", twist__linear__y=1.0
    )
    + series("/ap/pose/filtered", "geometry_msgs/PoseStamped", **YAW_90)
    + series("/ap/cmd_vel", "geometry_msgs/TwistStamped", twist__linear__z=5.0),
    "/fmu/out/vehicle_odometry": series(
        "/fmu/out/vehicle_odometry",
        "px4_msgs/VehicleOdometry",
        timestamp=START_NS // 1000,
        velocity_frame=3,
        velocity=np.array([1, 0, 0], np.float32),
    ),
}


@pytest.mark.parametrize("topic", FORWARD)
def test_each_autopilots_forward_is_the_cameras_z(tmp_path, topic):
    recording = open_recording(write(tmp_path / "bag", packets() + FORWARD[topic], "db3"))
    assert (recording.preset, recording.velocity_source) == ("davis346", topic)
    assert twists_of(recording)[-1].linear == pytest.approx([0, 0, 1], abs=1e-6)


def test_the_mount_and_the_calibration_come_from_the_bag(tmp_path):
    link = message(
        "geometry_msgs/TransformStamped",
        header__frame_id="base_link",
        child_frame_id="camera_optical_frame",
        transform__rotation__w=1.0,
    )
    k = np.array([250.0, 0, 170, 0, 250, 130, 0, 0, 1])
    rows = packets() + FORWARD["/mavros/local_position/odom"]
    rows += series("/tf_static", "tf2_msgs/TFMessage", transforms=[link])[-1:]
    rows += series("/cam/camera_info", "sensor_msgs/CameraInfo", width=346, height=260, k=k)
    rows += series("/a/camera_info", "sensor_msgs/CameraInfo", width=346, height=260, k=2 * k)
    recording = open_recording(write(tmp_path / "bag", rows))
    assert twists_of(recording)[0].linear == pytest.approx([1, 0, 0])
    assert recording.camera.fx == 250


def test_an_imu_of_unknown_axes_is_used_only_once_they_are_given(tmp_path):
    file = write(tmp_path / "bag", packets() + series("/xsens/data", "sensor_msgs/Imu"))
    unknown = open_recording(file)
    assert not twists_of(unknown)
    assert "set imu_axes" in unknown.notes[-1]
    known = open_recording(file, dataclasses.replace(unknown.config, imu_axes="flu"))
    assert len(twists_of(known)) == 10


def of_kind(recording, kind):
    return [item for item in recording.with_readings() if isinstance(item, kind)]


@pytest.mark.parametrize("cut", [0, 4], ids=["jazzy", "humble"])
def test_the_accelerometer_and_rangefinder_are_given_only_when_asked_for(tmp_path, cut):
    imu = series("/cam/imu", "sensor_msgs/Imu", linear_acceleration__z=9.8)
    ranges = [
        (*row[:3], row[3][: len(row[3]) - cut])
        for topic, distance in (("/ahead", 7.0), ("/down", 1.5))
        for row in series(topic, "sensor_msgs/Range", range=distance, max_range=9.0)
    ]
    write(tmp_path / "bag", packets() + imu + ranges, "db3")
    recording = open_recording(tmp_path)
    assert {type(item) for item in recording} == {Events, Twist}
    assert [list(item.force) for item in of_kind(recording, Acceleration)] == [[0, 0, -9.8]] * 10
    found = [(item.distance, *item.direction) for item in of_kind(recording, Range)]
    assert found == [(1.5, 0, 1, 0)] * 10
    assert not of_kind(open_recording(tmp_path, Config(range_topic="none")), Range)


def camera_info(topic, focal):
    k = np.array([focal, 0, 173, 0, focal, 130, 0, 0, 1.0])
    return series(topic, "sensor_msgs/CameraInfo", width=346, height=260, k=k)


def test_inivations_events_are_taken_but_not_its_made_up_calibration(tmp_path):
    events = Events(START_NS + np.arange(99), np.arange(99), np.arange(99), np.ones(99))
    row = ("/events", "dv_ros2_msgs/msg/EventArray", START_NS, encode_event_array(events, 346, 260))
    write(tmp_path / "bag", [row, *camera_info("/camera_info", 346)])
    recording = open_recording(tmp_path)
    assert np.array_equal(events_of(recording).x, events.x)
    assert (recording.calibrated, recording.preset) == (False, "davis346")
    assert any("makes up" in note for note in recording.notes)


def test_a_camera_info_keeps_the_imus_pose_of_a_camchain_beside_it(tmp_path):
    imu = series("/xsens/raw", "sensor_msgs/Imu", angular_velocity__x=1.0)
    write(tmp_path / "bag", packets() + camera_info("/cam/camera_info", 250) + imu)
    (tmp_path / "camchain.yaml").write_text(
        "cam0: {intrinsics: [251, 251, 170, 128], resolution: [346, 260], distortion_model: radtan,"
        " distortion_coeffs: [], T_cam_imu: [[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0,0,0,1]]}"
    )
    recording = open_recording(tmp_path, Config())
    assert recording.camera.fx == 250
    assert twists_of(recording)[0].angular == pytest.approx([0, 1, 0])


def test_an_autopilots_imu_is_known_under_any_name(tmp_path):
    fields = {"header__frame_id": "base_link", "angular_velocity__x": 1.0}
    write(tmp_path / "bag", packets() + series("/uav1/imu/data", "sensor_msgs/Imu", **fields))
    assert twists_of(open_recording(tmp_path))[0].angular == pytest.approx([0, 0, 1])
