import re

import pytest

from opcm_ros import open_recording
from opcm_ros.cli.main import main
from opcm_ros.evaluation import sensors
from opcm_ros.evaluation.timing import Clip


def figures(text, name):
    (line,) = (line for line in text.splitlines() if line.startswith(name))
    return line[28:].split()


def test_every_method_is_timed_and_scored_without_a_data_set(capsys):
    quick = ["reference_events=5000", "reference_iterations=5", "window_ms=50"]
    assert main(["bench", "--only", "methods", *(f"--set={pair}" for pair in quick)]) == 0
    text = capsys.readouterr().out
    errors = {
        name: float(figures(text, name)[5])
        for name in ("tuned CPU", "plain JAX", "paper's recipe", "OpenCV DIS")
    }
    assert errors["plain JAX"] == pytest.approx(errors["tuned CPU"], abs=0.01)
    assert errors["tuned CPU"] < min(errors["paper's recipe"], errors["OpenCV DIS"])
    stages = text.partition("stage of the tuned path")[2].splitlines()[1:]
    assert sum(float(line.split()[-1]) for line in stages) > 0
    assert "simulated" in text
    assert "38 ms" in text


def test_scaling_on_a_recording_has_no_error_column(shared, capsys):
    assert main(["bench", str(shared / "cases/real-shapes"), "--only", "scaling"]) == 0
    text = capsys.readouterr().out
    assert figures(text, "tuned CPU")[-3:] == ["worst", "ms", "ratio"]
    for name in ("as it is", "4x the events", "480x360 pixels", "16x, threads: 1"):
        windows, median_ms, p95_ms, worst_ms, _ = map(float, figures(text, name))
        assert windows == 21
        assert 0 < median_ms <= p95_ms <= worst_ms


def test_a_sensor_is_timed_and_scored_beside_dis(monkeypatch, capsys):
    short = {"VGA": sensors.SENSORS["VGA"]._replace(seconds=0.3)}
    monkeypatch.setattr(sensors, "SENSORS", short)
    assert main(["bench", "--only", "sizes"]) == 0
    text = capsys.readouterr().out
    ours, theirs = (list(map(float, figures(text, name))) for name in ("  opcm", "  OpenCV DIS"))
    assert ours[0] == theirs[0] == 10
    assert 0 < ours[1] <= ours[2] <= ours[3] < 1000 * ours[6]
    assert 0 < ours[5] < theirs[5]


def test_memory_stays_flat_at_ten_times_the_length(capsys):
    assert main(["bench", "--only", "memory"]) == 0
    once, looped = map(float, re.findall(r"(\d+) MB", capsys.readouterr().out))
    assert 50 < once <= looped < 1.1 * once


def test_a_recording_without_true_flow_is_scored_by_sharpness(shared):
    recording = open_recording(shared / "cases/real-shapes")
    measured = Clip.load(recording, recording.camera, recording.config, 2.0).solve()
    assert measured.aee is None
    assert measured.fwl > 1.05


def test_a_chosen_solver_is_refused(capsys):
    assert main(["bench", "--set", "solver=reference"]) == 2
    assert "both solvers" in capsys.readouterr().err
