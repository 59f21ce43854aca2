"""Wrong input never becomes wrong flow."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from opcm_ros import Events, Pipeline, Twist, open_recording

MS = 1_000_000


def solve_folder(folder):
    recording = open_recording(folder)
    results = list(Pipeline(recording.config, recording.camera).run(recording))
    assert results
    return results


def off_px_s(result):
    """The events of these recordings move at (100, 0) px/s."""
    return np.linalg.norm(result.flow - (100, 0), axis=-1)


@pytest.mark.parametrize("prior", ["rigid", "gyro"])
@pytest.mark.parametrize("kind", [{"seed": 0}, {"seed": 11}, {"seed": 12, "speed": 3.0}], ids=str)
def test_a_gyro_in_degrees_is_named_and_never_becomes_the_flow(kind, prior, flight, solve, judge):
    scene = flight(duration_s=1.0, **kind)
    items = [
        replace(i, angular=np.degrees(i.angular)) if getattr(i, "source", "") == "imu" else i
        for i in scene
    ]
    results, alone = solve(items, prior), solve(scene, "none")
    errors, usual = ([judge(r, scene).error.mean() for r in rs] for rs in (results, alone))
    assert max(errors) < 1.5 * max(usual)
    assert np.mean(errors) < 1.2 * np.mean(usual)
    assert np.mean(["degrees" in result.status for result in results]) > 0.8


@pytest.mark.parametrize("unit_named", [True, False])
def test_a_recording_with_its_gyro_in_degrees(unit_named, shared, tmp_path):
    for name in ("events.txt", "calib.txt"):
        shutil.copyfile(shared / "faults/gyro-degrees" / name, tmp_path / name)
    comment, rows = (shared / "faults/gyro-degrees/imu.txt").read_text().split("\n", 1)
    (tmp_path / "imu.txt").write_text(f"{comment}\n{rows}" if unit_named else rows)
    results = solve_folder(tmp_path)
    for result in results:
        assert np.median(off_px_s(result)) < 10
    assert ("degrees" in results[-1].status) != unit_named, results[-1].status


def test_a_lens_that_folds_gives_the_right_flow_in_its_corners_too(shared):
    results = solve_folder(shared / "faults/lens-fold")
    for result in results:
        off = off_px_s(result)
        assert np.median(off) < 10
        assert off.max() < 50
        assert (off <= result.error_bound).mean() >= 0.85


@pytest.mark.parametrize("polarity", [True, False])
def test_noise_of_one_polarity_with_a_zero_twist_has_no_structure(polarity, pipeline):
    rng, items = np.random.default_rng(0), []
    for start_ns in range(0, 500 * MS, 5 * MS):  # 200,000 events a second.
        t_ns, x, y = (rng.integers(0, most, 1000) for most in (5 * MS, 346, 260))
        items.append(Twist(start_ns, np.zeros(3), np.zeros(3)))
        items.append(Events(start_ns + np.sort(t_ns), x, y, np.full(1000, polarity)))
    results = list(pipeline().run(items))
    assert len(results) > 10
    for result in results:
        assert "no_structure" in result.status
        assert result.confidence.max() < 0.1
        assert np.abs(result.flow).max() < 1
