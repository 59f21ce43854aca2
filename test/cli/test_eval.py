import json
import zipfile

import cv2
import h5py
import numpy as np
import pytest

from opcm_ros.cli.main import main
from opcm_ros.evaluation.mvsec_truth import open_flow_maps
from opcm_ros.formats.recordings.mvsec import seconds_to_ns


@pytest.fixture
def evaluate(capsys):
    def run(*arguments):
        assert main(["eval", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def refusal(capsys):
    def run(*arguments):
        assert main(["eval", *map(str, arguments)]) == 2
        return capsys.readouterr().err.splitlines()[-1]

    return run


def write_flow(path, windows, displacements, **attributes):
    windows = np.array(windows)
    with h5py.File(path, "w") as file:
        file["t_start"], file["t_end"] = windows.T
        seconds = np.diff(windows).reshape(-1, 1, 1, 1) * 1e-9
        file["flow"] = (np.array(displacements) / seconds).astype(np.float32)
        file.attrs.update(attributes, format_version=1)
    return path


def mvsec_truth(shared, path, dt, count=6, shift_ns=0, **attributes):
    """A flow file of the protocol's own ground truth, for the first few windows."""
    with h5py.File(shared / "cases/sim-flying/room_data.hdf5") as file:
        frames = seconds_to_ns(file["davis/left/image_raw_ts"][:]) + shift_ns
    windows = [(frames[k], frames[k + dt]) for k in range(count)]
    with open_flow_maps(shared / "cases/sim-flying/room_gt.hdf5") as maps:
        truth = [maps.displacement(*window, (0, 0))[0] for window in windows]
    return write_flow(path, windows, truth, **attributes)


def dsec_truth(shared, path, count=5):
    case = shared / "cases/sim-drive"
    windows = 1000 * np.loadtxt(case / "flow/forward_timestamps.txt", np.int64, delimiter=",")
    images = [cv2.imread(str(png), -1) for png in sorted(case.glob("flow/forward/*.png"))]
    truth = [(np.dstack([image[..., 2], image[..., 1]]) - 2.0**15) / 128 for image in images]
    return write_flow(path, windows[:count], truth[:count], rectify=True)


def linked(folder, case, names):
    folder.mkdir()
    for name, target in names.items():
        (folder / name).symlink_to(case / target)
    return folder


@pytest.mark.parametrize("dt", [1, 4])
def test_mvsecs_own_truth_scores_zero(shared, tmp_path, evaluate, dt):
    flow = mvsec_truth(shared, tmp_path / "flow.h5", dt)
    report = evaluate(shared / "cases/sim-flying", "--dt", dt, "--flow", flow)
    assert (report["aee"], report["outliers_percent"]) == (pytest.approx(0, abs=1e-5), 0)
    assert (report["windows"], report["published"]) == (6, {})
    assert report["fwl"] > (1 if dt == 4 else 0.9)  # Under a pixel, warping hardly shows.
    assert "holds only 6 of the protocol's" in report["warnings"][0]


def test_a_files_own_windows_are_scored_with_a_warning(shared, tmp_path, evaluate, refusal):
    flow = mvsec_truth(shared, tmp_path / "flow.h5", 1, shift_ns=7_000_000)
    report = evaluate(shared / "cases/sim-flying", "--flow", flow)
    assert report["aee"] < 1e-5
    assert "own windows" in report["warnings"][0]
    assert "check --dt" in refusal(shared / "cases/sim-flying", "--flow", flow, "--dt", 4)


def test_a_known_sequence_with_npz_truth_is_printed_beside_the_paper(shared, tmp_path, capsys):
    case = shared / "cases/sim-flying"
    folder = linked(tmp_path / "[mvsec]", case, {"indoor_flying2_data.hdf5": "room_data.hdf5"})
    with h5py.File(case / "room_gt.hdf5") as file:
        flow, t_s = file["davis/left/flow_dist"][:8], file["davis/left/flow_dist_ts"][:8]
    np.savez(
        folder / "indoor_flying2_gt_flow_dist.npz",
        timestamps=t_s,
        x_flow_dist=flow[:, 0],
        y_flow_dist=flow[:, 1],
    )
    stored = mvsec_truth(shared, tmp_path / "flow.h5", 1, velocity_topic="indoor_flying2_odom.npz")
    assert main(["eval", str(folder), "--flow", str(stored)]) == 0
    out, err = capsys.readouterr()
    assert "AEE, px 0.000 0.477" in " ".join(out.split())
    assert all(word in out for word in ("span", "336x256", "windows", "odom.npz", "[mvsec]"))
    assert "has seen the answer" in err


def test_dsecs_own_truth_scores_zero_and_is_submitted_exactly(shared, tmp_path, evaluate, refusal):
    case, flow = shared / "cases/sim-drive", dsec_truth(shared, tmp_path / "flow.h5")
    submission = tmp_path / "submission.zip"
    report = evaluate(case, "--flow", flow, "--submission", submission)
    assert (report["aee"], report["windows"]) == (pytest.approx(0, abs=1e-4), 5)
    assert report["fwl"] > 1.2
    with zipfile.ZipFile(submission) as archive:
        ours = cv2.imdecode(np.frombuffer(archive.read("sim-drive/000004.png"), np.uint8), -1)
    theirs = cv2.imread(str(case / "flow/forward/000004.png"), -1)
    assert (ours[..., 1:] == theirs[..., 1:]).all()

    test_sequence = linked(
        tmp_path / "thun_01_a", case, {"events": "events", "calibration": "calibration"}
    )
    (tmp_path / "thun_01_a.csv").write_text(
        "# from_timestamp_us, to_timestamp_us, file_index\n1600000000300000, 1600000000400000, 10\n"
    )
    report = evaluate(test_sequence, "--flow", flow, "--submission", submission)
    assert (report["aee"], report["published"]["aee"]) == (None, 2.014)
    with zipfile.ZipFile(submission) as archive:
        assert archive.namelist()[4:] == ["sim-drive/000010.png", "thun_01_a/000010.png"]

    before = submission.read_bytes()
    assert "--overwrite" in refusal(case, "--flow", flow, "--submission", submission)
    short = dsec_truth(shared, tmp_path / "short.h5", count=1)
    assert "lacks 4" in refusal(case, "--flow", short, "--submission", submission, "--overwrite")
    assert submission.read_bytes() == before
    assert len(list(tmp_path.glob("*submission*"))) == 1


def test_flow_that_cannot_be_scored_is_refused(shared, tmp_path, refusal):
    flying, drive = shared / "cases/sim-flying", shared / "cases/sim-drive"
    rectified = mvsec_truth(shared, tmp_path / "rectified.h5", 1, count=1, rectify=True)
    assert "rectify=false" in refusal(flying, "--flow", rectified)
    assert "the flow is 346x260" in refusal(drive, "--flow", rectified)
    assert "leave out --dt" in refusal(drive, "--dt", 4)
    window = [(1_600_000_000_010_000_000, 1_600_000_000_042_000_000)]
    holes = write_flow(tmp_path / "holes.h5", window, np.full((1, 260, 346, 2), np.nan))
    assert "not finite" in refusal(flying, "--flow", holes)
    elsewhen = write_flow(tmp_path / "other.h5", [(0, 32_000_000)], np.zeros((1, 260, 346, 2)))
    assert "same sequence" in refusal(flying, "--flow", elsewhen)


@pytest.mark.parametrize(("dt", "most"), [(1, 0.14), (4, 0.55)])
def test_solving_the_simulated_flight(shared, evaluate, dt, most):
    report = evaluate(shared / "cases/sim-flying", "--dt", dt)
    assert report["aee"] <= most
    assert report["windows"] == 67 - dt
    assert "/davis/left/pose" in report["velocity"]
    assert "same poses" in report["warnings"][-1]


@pytest.mark.parametrize(
    ("settings", "said"),
    [({"prior": "rigid"}, True), ({"prior": "none"}, False), ({"velocity_topic": "none"}, False)],
)
def test_a_figure_says_if_its_velocity_shares_the_truths_poses(
    shared, tmp_path, capsys, settings, said
):
    flow = mvsec_truth(shared, tmp_path / "flow.h5", 1, count=1, **settings)
    assert main(["eval", str(shared / "cases/sim-flying"), "--flow", str(flow)]) == 0
    assert ("same poses that the true flow" in capsys.readouterr().out) == said


def test_ecd_is_scored_by_fwl_between_its_frames(shared, tmp_path, evaluate):
    names = ("events.txt", "calib.txt", "imu.txt", "groundtruth.txt")
    folder = linked(tmp_path / "shapes", shared / "cases/real-shapes", {n: n for n in names})
    frames = (f"{0.8 + 0.044 * k:.6f} images/frame_{k:08d}.png\n" for k in range(9))
    (folder / "images.txt").write_text("".join(frames))
    report = evaluate(folder)
    assert (report["aee"], report["windows"]) == (None, 8)
    assert report["fwl"] > 1.1
