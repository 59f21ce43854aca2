"""The accuracy that the docs promise, on the scored recordings. Speed is for `opcm bench`."""

import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

from opcm_ros import Config, Pipeline, open_recording

DEPTH = {"depth_error_%": 10, "false_mover_%": 2}
AT_MOST = {
    ("real-mvsec", "rigid"): {"aee": 0.20},
    ("real-mvsec", "paper"): {"aee": 0.20},
    ("real-mvsec", "none"): {"aee": 0.20},
    ("real-shapes", "rigid"): {"aee": 0.70},
    ("sim-flying", "rigid"): {"aee": 0.08, "confident_ratio": 0.7, **DEPTH},
    ("sim-flying", "paper"): {"aee": 0.28},
    ("sim-flying", "none"): {"aee": 0.28},
    ("sim-agile", "rigid"): {"aee": 0.13, "confident_ratio": 0.8, **DEPTH},
    ("sim-mover", "rigid"): {"aee": 0.13, "confident_ratio": 0.5, "mover_aee": 0.40},
    ("sim-drive", "rigid"): {"aee": 0.45, "depth_error_%": 5},
    ("sim-drive", "paper"): {"aee": 1.0},
    ("sim-drive", "none"): {"aee": 1.0},
}
AT_LEAST = {
    ("sim-flying", "rigid"): {"depth_known_%": 50},
    ("sim-agile", "rigid"): {"depth_known_%": 50},
    ("sim-mover", "rigid"): {"mover_iou": 0.75},
}


def score(shared, case, prior, *settings):
    flags = [word for setting in settings for word in ("--set", setting)]
    command = [shared / "score", case, "--prior", prior, "--no-baseline", "--json", "--", *flags]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("case", "prior"), AT_MOST)
def test_accuracy_at_the_defaults(shared, case, prior):
    row = score(shared, case, prior)
    missed = {name: row[name] for name, most in AT_MOST[case, prior].items() if row[name] > most}
    missed |= {n: row[n] for n, least in AT_LEAST.get((case, prior), {}).items() if row[n] < least}
    assert not missed


def test_the_papers_recipe(shared):
    assert score(shared, "real-mvsec", "paper", "solver=reference")["aee"] <= 0.25


def test_a_wrong_mount_or_gyro_sign_costs_little_more_than_no_velocity(shared):
    alone = score(shared, "sim-agile", "none")["aee"]
    for mistake in ("mount=down", "imu_axes=optical"):
        assert score(shared, "sim-agile", "rigid", mistake)["aee"] <= 1.2 * alone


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
