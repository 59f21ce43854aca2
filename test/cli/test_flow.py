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
def test_a_video_alone_has_a_frame_for_each_window(shared, tmp_path, windows, name, capsys):
    outputs = ("--video", tmp_path / name)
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
        ("cases/sim-flying", ["--flo", "a.flo"], "name a folder"),
        ("cases/sim-flying", ["--maps", "depth,colour"], "no map 'colour'"),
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


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "name an output"),
        (["--out", "x.flo"], "--flo DIR"),
        (["--video", "x.mp4", "--compress"], "add --out"),
    ],
)
def test_outputs_are_checked_before_the_recording_is_opened(capsys, flags, cause):
    assert flow("missing", *flags) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("name", ["f.h5", "f.npz"])
def test_a_compressed_fast_flight_is_small_and_agrees_with_its_flo_files(shared, tmp_path, name):
    case, out = shared / "cases/sim-agile", tmp_path / name
    rows = (case / "windows.txt").read_text().splitlines()[:8]
    (tmp_path / "windows.txt").write_text("\n".join(rows))
    outputs = ("--out", out, "--compress", "--flo", tmp_path / "flo")
    assert flow(case, "--windows", tmp_path / "windows.txt", *outputs) == 0
    with (h5py.File if name == "f.h5" else np.load)(out) as file:
        assert out.stat().st_size <= 4 * np.prod(file["depth"].shape)
        exact = cv2.readOpticalFlow(str(tmp_path / "flo/000005.flo"))
        assert np.abs(exact).mean() > 1
        assert np.abs(0.02 * file["flow"][5] - exact).max() <= 1 / 128


def dots(path, starts_s):
    """Bursts of 0.1 s of dots that move right at 100 px/s."""
    rng = np.random.default_rng(0)
    places, t_s = rng.uniform((0, 0), (229, 179), (300, 2)), np.sort(rng.uniform(0, 0.1, 20_000))
    x, y = rng.choice(places, len(t_s)).T
    rows = [np.column_stack([start + t_s, x + 100 * t_s, y, np.ones_like(x)]) for start in starts_s]
    np.savetxt(path, np.vstack(rows), "%.6f %d %d %d")
    return path


def test_without_a_calibration_there_is_flow_and_one_note(tmp_path, capsys):
    assert flow(dots(tmp_path / "events.txt", [0]), "--out", tmp_path / "f.h5") == 0
    assert capsys.readouterr().err.count("--calibration FILE") == 1
    with h5py.File(tmp_path / "f.h5") as file:
        assert np.median(file["flow"][-1], axis=(0, 1)) == pytest.approx((100, 0), abs=10)
        assert np.isnan(file["depth"]).all()


def test_a_recording_shorter_than_a_window_is_one_window(tmp_path):
    events, out = dots(tmp_path / "events.txt", [0.15]), tmp_path / "f.h5"
    assert flow(events, "--set", "window_ms=200", "--out", out) == 0
    with FlowFile(out) as file:
        assert [*file.t_start, *file.t_end] == pytest.approx([150e6, 250e6], abs=1e5)
        assert np.median(file.flow(0), axis=(0, 1)) == pytest.approx((100, 0), abs=10)


def test_a_run_too_large_for_the_disk_is_refused_but_a_jump_of_the_clock_is_not(
    tmp_path, capsys, monkeypatch
):
    events, usage = dots(tmp_path / "events.txt", [0, 50_000]), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=3_000_000))
    arguments = (events, "--set", "text_time_unit=s", "--out", tmp_path / "f.h5")
    assert flow(*arguments) == 2
    assert "has 3.0 MB free" in capsys.readouterr().err
    assert not (tmp_path / "f.h5").exists()
    assert flow(*arguments, "--maps", "none") == 0
    assert "will take about 2.4 MB" in capsys.readouterr().err


def test_a_video_that_runs_out_of_room_plays_and_the_flow_is_kept(shared, tmp_path, windows):
    arguments = [shared / "cases/sim-flying", "--windows", windows]
    assert flow(*arguments, "--flo", tmp_path / "flo") == 0  # Now all is compiled.
    arguments += ["--video", "v.mp4", "--out", "f.h5", "--compress", "--maps", "none"]
    limited = ["bash", "-c", 'ulimit -f 1000 && exec "$0" -m opcm_ros.cli.main flow "$@"']
    command = [*limited, sys.executable, *arguments]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 1
    assert "cannot write v.mp4: the disk at /" in run.stderr.splitlines()[-1]
    video = cv2.VideoCapture(str(tmp_path / "v.mp4"))
    assert f"v.mp4 has the {video.get(cv2.CAP_PROP_FRAME_COUNT):.0f} windows" in run.stderr
    assert video.read()[0]
    with FlowFile(tmp_path / "f.h5") as file:
        assert (len(file), file.complete) == (6, True)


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
