import shutil
import signal
import subprocess
import sys
import time

import cv2
import h5py
import numpy as np
import pytest

from opcm_ros.cli.main import main
from opcm_ros.formats.results.flow_file import FlowFile


def flow(*arguments):
    return main(["flow", *map(str, arguments)])


@pytest.fixture
def windows(shared, tmp_path):
    rows = (shared / "cases/sim-flying/windows.txt").read_text().splitlines()[:6]
    (tmp_path / "windows.txt").write_text("\n".join(rows))
    return tmp_path / "windows.txt"


def test_bags_hdf5_and_a_converted_bag_give_the_same_flow(shared, tmp_path, windows):
    case = shared / "cases/sim-flying"
    assert main(["convert", str(case), "--out", str(tmp_path / "bag")]) == 0
    shifts = []
    for k, path in enumerate([case / "room_data.hdf5", case / "room_data.bag", tmp_path / "bag"]):
        assert flow(path, "--windows", windows, "--out", tmp_path / f"{k}.h5") == 0
        with h5py.File(tmp_path / f"{k}.h5") as file:
            assert file["t_start"][0] == 1_600_000_000_202_000_000
            assert file["flow"].shape == (6, 260, 346, 2)
            shifts.append(0.032 * file["flow"][:])
    assert np.linalg.norm(shifts[0], axis=-1).mean() > 0.5
    for other in shifts[1:]:
        assert np.linalg.norm(other - shifts[0], axis=-1).mean() < 0.01


@pytest.mark.parametrize("name", ["a [b].mp4", "50%d.avi"])
def test_the_video_has_three_panels_for_each_window(shared, tmp_path, windows, name, capsys):
    outputs = ("--out", tmp_path / "f.h5", "--video", tmp_path / name)
    assert flow(shared / "cases/sim-flying", "--windows", windows, *outputs) == 0
    out, err = capsys.readouterr()
    assert "6 windows" in out
    assert "camchain-imucam-room.yaml" in err
    video = cv2.VideoCapture(str((tmp_path / name).rename(tmp_path / f"plain{name[-4:]}")))
    assert video.get(cv2.CAP_PROP_FRAME_COUNT) == 6
    frame = video.read()[1]
    assert frame.shape[1] >= 3 * 346
    assert all(part.std() > 5 for part in np.array_split(frame, 3, axis=1))


@pytest.mark.parametrize(
    ("recording", "flags", "cause"),
    [
        ("missing", [], "No such file"),
        ("samples/aedat4", [], "no calibration"),
        (
            "cases/sim-flying",
            ["--calibration", "{}/samples/dsec-calibration/cam_to_cam.yaml"],
            "640x480",
        ),
        ("cases/sim-flying", ["--set", "windw_ms=3"], "did you mean window_ms"),
        ("cases/sim-flying", ["--set", "window_ms=5000"], "must be from"),
        ("cases/sim-flying", ["--set", "window_ms"], "KEY=VALUE"),
        ("cases/sim-flying", ["--set", "sensor_size=9000x9000"], "not supported"),
        ("cases/sim-flying", ["--windows", "{}/cases/real-shapes/windows.txt"], "events' clock"),
        ("cases/sim-flying", ["--video", "a.gif"], ".mp4 or .avi"),
        ("cases/real-mvsec", ["--set", "window_ms=1000"], "no whole window"),
    ],
)
def test_bad_input_gets_a_message_and_keeps_the_output(
    shared, tmp_path, capsys, recording, flags, cause
):
    (out := tmp_path / "f.h5").write_text("precious")
    flags = [flag.format(shared) for flag in flags]
    assert flow(shared / recording, "--out", out, "--overwrite", *flags) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_an_input_is_never_the_output(shared, tmp_path, capsys):
    for name in ("room_data.hdf5", "camchain-imucam-room.yaml"):
        shutil.copyfile(shared / "cases/sim-flying" / name, tmp_path / name)
    assert flow(tmp_path, "--out", tmp_path / "room_data.hdf5", "--overwrite") == 2
    assert "is also an input" in capsys.readouterr().err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_the_windows_done(shared, tmp_path, stop):
    out = tmp_path / "f.h5"
    command = [sys.executable, "-m", "opcm_ros.cli.main", "flow", shared / "cases/sim-flying"]
    command += ["--out", out, "--set", "window_ms=2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while run.poll() is None and not (out.exists() and out.stat().st_size > 5e6):
            time.sleep(0.01)
        run.send_signal(stop)
        said = run.communicate()[1]
    assert run.returncode == 128 + stop
    with FlowFile(out) as file:
        assert f"has the {len(file)} windows done" in said
        assert not file.complete
        assert np.isfinite(file.flow(len(file) - 1)).all()
