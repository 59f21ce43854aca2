import resource
import subprocess
import sys

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from opcm_ros import Acceleration, Events, Range, Twist, open_recording
from opcm_ros.cli.main import main
from opcm_ros.core.types import Scan
from opcm_ros.stream.frames import transform


def convert(*arguments):
    return main(["convert", *map(str, arguments)])


def contents(recording):
    items = list(recording.with_readings())
    events = Events.concatenate([item for item in items if isinstance(item, Events)])
    twists = [item for item in items if isinstance(item, Twist)]
    return [
        events.t_ns,
        np.stack([events.x, events.y, events.polarity]),
        [events.stamp_ns or events.t_ns[-1]],
        [twist.t_ns for twist in twists if twist.source == "imu"],
        [twist.angular for twist in twists if twist.source == "imu"],
        [(*twist.linear, *twist.angular) for twist in twists if twist.source != "imu"],
        [item.points.sum() for item in items if isinstance(item, Scan)],
        [item.force for item in items if isinstance(item, Acceleration)],
        [
            np.float32([item.distance, *item.direction.round(6), *item.origin])
            for item in items
            if isinstance(item, Range)
        ],
        recording.camera.matrix,
        recording.camera.rectified.matrix,
    ]


@pytest.mark.parametrize(
    "case", ["real-shapes", "sim-agile", "sim-drive", "sim-hover", "real-flicker"]
)
def test_the_bag_holds_what_the_recording_did(shared, tmp_path, case):
    assert convert(shared / "cases" / case, "--out", tmp_path / "bag") == 0
    before, after = open_recording(shared / "cases" / case), open_recording(tmp_path / "bag")
    assert after.preset == before.preset
    for old, new in zip(contents(before), contents(after), strict=True):
        assert np.array_equal(old, new)
    if case == "sim-drive":
        pose = [float(number) for number in after.config.lidar_mount.split()]
        assert transform(pose[:3], pose[3:]) == pytest.approx(before.camera.T_cam_lidar, abs=1e-6)


def test_the_bag_describes_itself_and_has_the_nodes_topics(shared, tmp_path):
    assert convert(shared / "cases/sim-agile", "--out", tmp_path / "bag") == 0
    with AnyReader([tmp_path / "bag"]) as bag:
        assert bag.topics.keys() == {"/events", "/imu", "/twist", "/camera_info"}
        assert bag.duration == pytest.approx(1.2e9, rel=0.02)
        frames = {bag.deserialize(raw, c.msgtype).header.frame_id for c, _, raw in bag.messages()}
    assert frames == {"camera_optical_frame"}


def test_only_a_bag_is_replaced_and_only_when_asked(shared, tmp_path, capsys):
    case, out = shared / "cases/real-mvsec", tmp_path / "bag"
    assert convert(case, "--out", out) == 0
    assert convert(case, "--out", out) == 2
    assert convert(out, "--out", out, "--overwrite") == 2
    assert convert(case, "--out", out, "--overwrite") == 0
    (out / "notes.txt").write_text("precious")
    assert convert(case, "--out", out, "--overwrite") == 2
    assert "is not just a ROS 2 bag" in capsys.readouterr().err
    assert sorted(file.name for file in tmp_path.rglob("*")) == [
        *("bag", "bag.db3", "metadata.yaml", "notes.txt")
    ]


def test_a_full_disk_is_one_plain_message_and_leaves_nothing(shared, tmp_path):
    command = [sys.executable, "-m", "opcm_ros.cli.main", "convert", shared / "cases/sim-agile"]
    done = subprocess.run(
        [*command, "--out", tmp_path / "bag"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2 << 20, 2 << 20)),
    )
    assert done.returncode == 1
    assert "the disk at" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
