"""A camera without a calibration: flow all the same, a fitted lens, and nothing in metres."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opcm_ros import Camera, Config, Pipeline, Twist, open_recording
from opcm_ros.core.estimator import Estimator
from opcm_ros.simulation.synthetic import SyntheticFlight

CONFIG = Config(window_ms=20, realtime=False)


class Panning(SyntheticFlight):
    def _pose(self, t_s):
        turn = 0.08 * np.sin(np.array([5.0, 8.0, 11.0]) * t_s)
        return Rotation.from_rotvec(turn).as_matrix() @ self._mount, np.array([0, 0.1 * t_s, 0])


@pytest.fixture(scope="module")
def panning():
    return Panning(seed=2, duration_s=1.2, speed=2.0)


def guess(focal):
    return replace(Camera.guess(346, 260), fx=focal, fy=focal)


@pytest.mark.parametrize("focal", [140.0, 277.0, 500.0])
def test_the_focal_length_is_fitted_and_nothing_is_metric(focal, panning, judge):
    pipeline = Pipeline(CONFIG, guess(focal))
    results = list(pipeline.run(panning))
    assert pipeline.camera.fx == pytest.approx(panning.camera.fx, rel=0.06)
    assert not pipeline.camera.calibrated
    assert "linear" not in pipeline.sources
    assert any("focal_length" in result.status for result in results)
    assert np.mean([judge(result, panning).error.mean() for result in results[-10:]]) < 0.25
    for result in results[::10]:
        assert np.isnan(result.depth).all()
        assert np.isnan(result.linear).all()
        assert not len(result.points(0))
    next(pipeline.run(panning))
    assert pipeline.camera.fx == focal


@pytest.mark.parametrize(
    "spoil",
    [np.degrees, np.negative, lambda rate: rate[[1, 0, 2]] * (1, -1, 1)],
    ids=["deg", "sign", "axes"],
)
def test_a_wrong_gyro_fits_no_lens(spoil, panning):
    items = [
        replace(item, angular=spoil(item.angular)) if getattr(item, "source", "") == "imu" else item
        for item in panning
    ]
    pipeline = Pipeline(CONFIG, guess(277.0))
    assert len(list(pipeline.run(items))) == 59
    assert pipeline.camera.fx == 277.0


def test_events_alone_give_no_rate_of_turn_from_a_guess(panning):
    events = [item for item in panning if not isinstance(item, Twist)][:30]
    result = list(Pipeline(CONFIG, guess(277.0)).run(events))[-1]
    assert np.isnan(result.angular).all()
    assert result.twist_variance.min() > 1e3


def test_live_windows_go_on_while_the_fitted_lens_is_built(panning, monkeypatch):
    pipeline, release = Pipeline(replace(CONFIG, realtime=True), guess(500.0)), threading.Event()
    build = Estimator.__init__
    monkeypatch.setattr(Estimator, "__init__", lambda *args: release.wait(60) and build(*args))
    items, solved = list(panning), 0
    for item in items[:-100]:
        pipeline.push(item)
        solved += pipeline.poll() is not None
    assert (solved > 50, pipeline.camera.fx) == (True, 500.0)
    release.set()
    next(thread for thread in threading.enumerate() if thread.name == "fitted lens").join()
    for item in items[-100:]:
        pipeline.push(item)
        pipeline.poll()
    assert pipeline.camera.fx < 300


def test_flow_is_right_into_the_corners_of_a_lens_that_folds(shared):
    recording = open_recording(shared / "faults/lens-fold")
    pipeline = Pipeline(recording.config, recording.camera)
    flow = list(pipeline.run(recording))[-1].flow
    assert any(note.startswith("lens: ") for note in pipeline.notes)
    assert np.percentile(np.linalg.norm(flow - (100, 0), axis=-1), 99) < 25
