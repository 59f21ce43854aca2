"""The accuracy that the docs promise, on the scored recordings. Speed is for `opcm bench`."""

import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

from opcm_ros import Config, Pipeline, open_recording

DEPTH = {"depth_error_%": 10, "false_mover_%": 2}
NO_ODOMETRY, NO_LENS = ("--set", "velocity_topic=none"), ("--calibration", "none")
# The scorer reads a true depth beside `time_to_contact`, and real-road has none.
NO_CONTACT = ("--maps", "confidence", "depth", "moving", "error_bound")
BOUNDED, TIGHT = {"covered_%": 85}, {"bound_ratio": 3.5}
CASES = {
    # The case, the prior and more flags: the figures at most, and at least.
    ("real-road", "rigid", *NO_CONTACT): (
        {"static_aee": 0.1, "mover_aee": 0.40, "linear_error": 0.01, "angular_error": 0.01} | TIGHT,
        {"mover_iou": 0.7, **BOUNDED},
    ),
    ("real-road", "rigid", *NO_CONTACT, *NO_LENS): ({"static_aee": 0.15}, {}),
    ("real-road", "none"): ({"static_aee": 0.1}, {}),
    ("real-slider", "rigid"): (
        {"aee": 0.15, "depth_error_%": 6, "false_mover_%": 1, **TIGHT},
        BOUNDED,
    ),
    ("real-slider", "none"): ({"aee": 0.22}, BOUNDED),
    ("real-slider", "rigid", *NO_LENS): ({"aee": 0.24}, {}),
    ("real-turn", "rigid"): ({"aee": 0.16, **TIGHT}, BOUNDED),
    ("real-turn", "none"): ({"aee": 0.40}, BOUNDED),
    ("real-turn", "rigid", *NO_LENS): ({"aee": 0.30}, {}),
    ("real-flicker", "rigid"): ({"aee": 0.40, **TIGHT}, BOUNDED),
    ("real-mvsec", "rigid"): ({"aee": 0.12, **TIGHT}, BOUNDED),
    ("real-mvsec", "paper"): ({"aee": 0.20}, {}),
    ("real-mvsec", "none"): ({"aee": 0.20}, {}),
    ("real-shapes", "rigid"): ({"aee": 0.70}, {}),
    ("sim-flying", "rigid"): (
        {"aee": 0.075, "confident_ratio": 0.7, **TIGHT, **DEPTH},
        {"depth_known_%": 50, **BOUNDED},
    ),
    ("sim-flying", "rigid", *NO_ODOMETRY): ({"aee": 0.09}, {}),
    ("sim-flying", "paper"): ({"aee": 0.28}, {}),
    ("sim-flying", "none"): ({"aee": 0.28}, {}),
    ("sim-agile", "rigid"): (
        {"aee": 0.13, "confident_ratio": 0.8, **TIGHT, **DEPTH},
        {"depth_known_%": 50, **BOUNDED},
    ),
    ("sim-agile", "rigid", *NO_ODOMETRY): ({"aee": 0.15}, {}),
    ("sim-mover", "rigid"): (
        {"aee": 0.125, "confident_ratio": 0.5, "mover_aee": 0.40, **TIGHT},
        {"mover_iou": 0.75, **BOUNDED},
    ),
    ("sim-lamp", "rigid"): ({"aee": 0.15, **TIGHT}, BOUNDED),
    ("sim-lamp", "none"): ({"aee": 0.40}, {}),
    ("sim-poles", "rigid"): (
        {"aee": 0.25, "edge_aee": 0.42, "heading_error_deg": 4, **TIGHT},
        {"mover_iou": 0.7, "contact_known_%": 70, **BOUNDED},
    ),
    ("sim-hover", "rigid"): (
        {"aee": 0.09, "linear_error": 0.04, "depth_error_%": 4, "angular_error": 0.012} | TIGHT,
        BOUNDED,
    ),
    ("sim-hd", "rigid"): ({"aee": 0.25}, BOUNDED),
    ("sim-drive", "rigid"): ({"aee": 0.40, "depth_error_%": 5, **TIGHT}, BOUNDED),
    ("sim-drive", "paper"): ({"aee": 1.0}, {}),
    ("sim-drive", "none"): ({"aee": 1.0}, {}),
}


def score(shared, case, prior, *flags):
    command = [shared / "score", case, "--prior", prior, "--no-baseline", "--json", "--", *flags]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("run", CASES, ids=" ".join)
def test_accuracy_at_the_defaults(shared, run):
    row, (at_most, at_least) = score(shared, *run), CASES[run]
    missed = {name: row[name] for name, most in at_most.items() if row[name] > most}
    missed |= {name: row[name] for name, least in at_least.items() if row[name] < least}
    assert not missed


def test_the_papers_recipe(shared):
    assert score(shared, "real-mvsec", "paper", "--set", "solver=reference")["aee"] <= 0.25


def test_a_wrong_mount_or_gyro_sign_costs_little_more_than_no_velocity(shared):
    alone = score(shared, "sim-agile", "none")["aee"]
    for mistake in ("mount=down", "imu_axes=optical"):
        assert score(shared, "sim-agile", "rigid", "--set", mistake)["aee"] <= 1.2 * alone


@pytest.mark.parametrize(("prior", "share"), [("rigid", 0.07), ("none", 0.2)])
def test_150_px_of_motion_from_a_cold_start(shared, prior, share):
    """One window of 300 ms and two million events, against three true flows in a chain."""
    case = shared / "cases/sim-drive"
    recording = open_recording(case, Config(preset="dsec", prior=prior))
    start = 1_600_000_000_100_000_000
    solver = Pipeline(recording.config, recording.camera)
    (result,) = solver.run(recording, [(start, start + 300_000_000)])
    at = pixels = recording.camera.pixels.astype(np.float32)
    valid = np.ones(at.shape[:2], bool)
    for name in ("000002", "000004", "000006"):
        png = cv2.imread(str(case / f"flow/forward/{name}.png"), cv2.IMREAD_UNCHANGED)
        step = cv2.remap(png, at, None, cv2.INTER_NEAREST)
        at = at + (step[..., :0:-1].astype(np.float32) - 2**15) / 128
        valid &= step[..., 0] == 1
    motion = np.linalg.norm(at - pixels, axis=-1)[valid]
    error = np.linalg.norm(result.flow * 0.3 - (at - pixels), axis=-1)[valid]
    assert motion.max() > 140
    assert error.mean() < share * motion.mean()
    assert np.median((error / motion)[motion > 100]) < 0.1
