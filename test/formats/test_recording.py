"""The data sets' layouts, as they are downloaded."""

import shutil
import tracemalloc
from collections import Counter
from itertools import islice

import h5py
import numpy as np
import pytest

from opcm_ros import Acceleration, Config, Events, InputError, Twist, open_recording
from opcm_ros.core.types import Scan


def copy(source, folder, names):
    """Copy files into new places under `folder`; `names` maps the old to the new."""
    for old, new in names.items():
        (folder / new).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / old, folder / new)


def kinds(recording):
    return Counter(getattr(item, "source", type(item).__name__) for item in recording)


@pytest.mark.parametrize(
    ("path", "preset", "size", "on", "off", "first_ns"),
    [
        ("slider-depth", "ecd", (240, 180), 21147, 28853, 3811000),
        ("aedat4", "davis346", (346, 260), 41257, 37573, 1589163147368868000),
        ("event-packets/test_events_1.bag", "mvsec", (640, 480), 125183, 218291, 7139845000),
        (
            "event-packets/test_events_2",
            "davis346",
            (346, 260),
            211043,
            360223,
            1744227144732712000,
        ),
        ("event-packets/test_data_mono_cd", "mvsec", (640, 480), 50, 50, 0),
    ],
)
def test_samples_give_their_known_figures(shared, path, preset, size, on, off, first_ns):
    recording = open_recording(shared / "samples" / path)
    events = Events.concatenate([item for item in recording if isinstance(item, Events)])
    assert (recording.preset, (recording.width, recording.height)) == (preset, size)
    assert (events.polarity.sum(), (~events.polarity).sum()) == (on, off)
    assert recording.t_first_ns == events.t_ns[0] == first_ns
    assert recording.t_last_ns == pytest.approx(events.t_ns[-1], abs=1e6)


def test_aedat4_gyro_is_in_radians_and_optical_axes(shared):
    gyro = [
        item.angular
        for item in open_recording(shared / "samples/aedat4")
        if isinstance(item, Twist)
    ]
    assert len(gyro) == 2363
    assert np.degrees(np.mean(gyro, axis=0)) == pytest.approx([-0.74, -0.49, -0.11], abs=0.01)


def test_aedat4_cut_short_yields_what_it_holds(shared, tmp_path):
    data = (shared / "samples/aedat4/test_data.aedat4").read_bytes()
    (tmp_path / "cut.aedat4").write_bytes(data[: len(data) // 2])
    recording = open_recording(tmp_path)
    assert 30_000 < sum(map(len, recording.events())) < 50_000
    assert "cut short" in recording.notes[-1]


def test_aedat4_with_a_broken_header_is_refused(shared, tmp_path):
    data = (shared / "samples/aedat4/test_data.aedat4").read_bytes()[:9000]
    (tmp_path / "a.aedat4").write_bytes(data[:18] + b"\xff\xff" + data[20:])
    with pytest.raises(InputError, match="is damaged"):
        open_recording(tmp_path)


def test_the_slider_moves_along_x(shared):
    items = open_recording(shared / "samples/slider-depth")
    linear = [item.linear for item in items if isinstance(item, Twist) and item.t_ns < 175e6]
    assert np.mean(linear, axis=0) == pytest.approx([0.305, 0, 0], abs=0.02)


def test_mvsec_bags_and_hdf5_hold_the_same(shared):
    pair = [open_recording(shared / "cases/sim-flying" / name) for name in ("room_gt.bag", "")]
    assert [recording.files["events"].name for recording in pair] == [
        "room_data.bag",
        "room_data.hdf5",
    ]
    assert "took room_data.hdf5, not room_data.bag" in pair[1].notes[-1]
    a, b = (Events.concatenate(list(recording.events())) for recording in pair)
    for name in ("t_ns", "x", "y", "polarity"):
        assert np.array_equal(getattr(a, name), getattr(b, name))
    for source in ("imu", "pose"):
        a, b = (
            np.array(
                [(*i.angular, i.t_ns % 10**10) for i in each if getattr(i, "source", 0) == source]
            )
            for each in pair
        )
        assert a == pytest.approx(b, abs=1e-4)


@pytest.mark.parametrize("case", ["sim-flying", "sim-drive", "real-shapes"])
def test_items_come_in_time_order_as_often_as_asked(shared, case):
    recording = open_recording(shared / "cases" / case)
    first, again = ([int(np.max(item.t_ns)) for item in recording] for _ in range(2))
    assert first == again == sorted(first)


@pytest.fixture
def mvsec(shared, tmp_path):
    """Two scenes' calibrations, each in its own folder beside the sequence's."""
    real = shared / "cases/real-mvsec"
    camchain = "camchain-imucam-indoor_flying.yaml"
    copy(real, tmp_path, {camchain: "a_calib/camchain-imucam-outdoor_day.yaml"})
    copy(real, tmp_path, {camchain: f"indoor_flying_calib/{camchain}"})
    copy(real, tmp_path, {file.name: f"flying/{file.name}" for file in real.glob("*.bag")})
    t_s, ones = 1504645201.5 + np.arange(4) / 20, np.ones((4, 3))
    np.savez(
        tmp_path / "flying/indoor_flying1_odom.npz", timestamps=t_s, lin_vel=ones, ang_vel=ones
    )
    return tmp_path / "flying"


def test_mvsec_takes_only_its_own_scenes_calibration(mvsec):
    found = open_recording(mvsec).files["calibration"]
    assert found.name == "camchain-imucam-indoor_flying.yaml"
    found.unlink()
    recording = open_recording(mvsec)
    assert recording.calibrated is recording.camera.calibrated is False
    assert (recording.camera.width, recording.camera.height) == (346, 260)


def test_odom_npz_is_a_last_resort_and_is_flagged(mvsec):
    assert kinds(open_recording(mvsec)).keys() == {"Events", "pose"}
    named = open_recording(mvsec, Config(velocity_topic="indoor_flying1_odom.npz"))
    (mvsec / "indoor_flying1_gt.bag").unlink()
    for recording in (named, open_recording(mvsec)):
        assert kinds(recording)["odom"] == 4
        assert "the ground truth was made from" in recording.notes[-1]
    assert kinds(open_recording(mvsec, Config(velocity_topic="none"))).keys() == {"Events"}


def write_hdf5(path, count, sides=("left",)):
    with h5py.File(path, "w") as file:
        for x, side in enumerate(sides):
            t_s = 1504645201 + np.arange(count) * 1e-6
            file[f"davis/{side}/events"] = np.column_stack([t_s * 0 + x, t_s * 0, t_s, t_s * 0 - 1])


def test_mvsecs_right_camera_is_mounted_beside_the_left_ones_poses(mvsec):
    write_hdf5(mvsec / "indoor_flying1_data.hdf5", 10, ("left", "right"))
    recording = open_recording(mvsec, Config(camera="right"))
    assert set(next(recording.events()).x) == {1}
    assert float(recording.config.mount.split()[0]) == pytest.approx(0.1, abs=0.005)


def test_memory_does_not_grow_with_the_recording(tmp_path):
    peaks = []
    for count in (300_000, 3_000_000):
        write_hdf5(tmp_path / f"{count}.hdf5", count)
        tracemalloc.start()
        assert sum(map(len, open_recording(tmp_path / f"{count}.hdf5"))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("events", "calibration", "named"),
    [
        ("train/{0}/events/left", "train/{0}/calibration", "train/{0}"),
        ("{0}/{0}_events_left", "{0}/{0}_calibration", "{0}"),
        (
            "train_events/{0}/events/left",
            "train_calibration/{0}/calibration",
            "train_events/{0}/events",
        ),
    ],
)
def test_dsec_is_found_however_its_downloads_were_unpacked(
    shared, tmp_path, events, calibration, named
):
    events, calibration, named = (each.format("thun_00_a") for each in (events, calibration, named))
    names = {f"events/left/{n}": f"{events}/{n}" for n in ("events.h5", "rectify_map.h5")}
    names |= {
        f"calibration/{n}": f"{calibration}/{n}" for n in ("cam_to_cam.yaml", "cam_to_lidar.yaml")
    }
    names["lidar_imu.bag"] = "lidar_imu/data/thun_00/lidar_imu.bag"
    names["calibration/cam0_to_imu0.yaml"] = "lidar_imu/imu_calibration/cam0_to_imu0.yaml"
    copy(shared / "cases/sim-drive", tmp_path, names)
    recording = open_recording(tmp_path / named)
    assert (recording.name, recording.preset) == ("thun_00_a", "dsec")
    assert recording.t_first_ns // 10**9 == 1_600_000_000
    assert recording.camera.rectify_map.shape == (480, 640, 2)
    assert (kinds(recording)[Scan.__name__], kinds(recording)["imu"]) == (11, 120)


def test_a_lidar_bag_of_another_drive_is_set_aside(shared, tmp_path):
    shutil.copytree(shared / "cases/sim-drive", tmp_path / "a", copy_function=shutil.copyfile)
    with h5py.File(tmp_path / "a/events/left/events.h5", "r+") as file:
        file["t_offset"][...] += 100 * 10**6
    recording = open_recording(tmp_path / "a")
    assert (recording.imu_source, recording.velocity_source) == ("", "")
    assert "is not used, as it runs from 1599999999." in recording.notes[-1]
    assert "the events from 1600000100.000 to 1600000100.600 s" in recording.notes[-1]


@pytest.mark.parametrize("case", ["sim-flying", "sim-drive", "real-turn", "real-road", "sim-hd"])
def test_every_imu_gives_gravity_with_its_gyro(shared, case):
    items = islice(open_recording(shared / "cases" / case).with_readings(), 200)
    forces = [item.force for item in items if isinstance(item, Acceleration)]
    force = np.mean(forces, axis=0)
    assert np.linalg.norm(force) == pytest.approx(9.8, rel=0.25)
    assert force[1] < -5


@pytest.mark.parametrize(
    ("files", "named", "cause"),
    [
        ({}, "nothing.bag", "No such file"),
        ({}, "", "no recording in"),
        ({"a.bag": b""}, "", "is empty"),
        ({"a.bag": b"words"}, "", "not a ROS bag"),
        ({"a.aedat4": b"#!AER-DAT1.0"}, "", "not AEDAT 4"),
        ({"a.aedat4": b"#!AER-DAT4.0\r\n"}, "", "damaged"),
        ({"a_data.hdf5": b"\x89HDF\r\n\x1a\n"}, "", "damaged or not HDF5"),
        ({"a_gt.hdf5": b"x"}, "a_gt.hdf5", "put a_data.bag or .hdf5 beside it"),
        (
            {"a_data.bag": b"x", "b_data.bag": b"x"},
            "",
            "2 recordings: name one, such as a_data.bag",
        ),
        ({"a.zip": b"PK"}, "a.zip", "unpack it"),
        ({"events.txt": b"version https://git-lfs.github.com/spec/v1"}, "", "git lfs pull"),
    ],
)
def test_what_is_no_recording_is_named(tmp_path, files, named, cause):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / named)


def test_two_calibrations_that_differ_are_not_guessed_between(shared, tmp_path):
    copy(shared, tmp_path, {"samples/aedat4/test_data.aedat4": "a.aedat4"})
    copy(shared, tmp_path, {"samples/dsec-calibration/cam_to_cam.yaml": "of_another_size.yaml"})
    copy(shared, tmp_path, {"cases/sim-agile/camera_info.yaml": "one.yaml"})
    assert open_recording(tmp_path).camera.fx == 248
    copy(shared, tmp_path, {"cases/sim-flying/camchain-imucam-room.yaml": "two.yaml"})
    with pytest.raises(InputError, match=r"several calibrations .*one\.yaml.*two\.yaml"):
        _ = open_recording(tmp_path).camera
    assert not open_recording(tmp_path, Config(calibration="none")).camera.calibrated
