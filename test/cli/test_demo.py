"""`opcm demo` and `opcm play`, as commands."""

import json
import re
import subprocess
import sys

import cv2
import pytest

from opcm_ros import Config
from opcm_ros.cli.main import main


def test_the_demo_reports_a_small_error_and_saves_a_picture(tmp_path):
    command = [sys.executable, "-m", "opcm_ros.cli.main", "demo"]
    said = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=600)
    error_px, motion_px = map(float, re.findall(r"([\d.]+) px", said))
    assert error_px < 0.25 * motion_px
    height, width, _ = cv2.imread(str(tmp_path / "opcm_demo.png")).shape
    assert (height // 260, width // 346) == (2, 3)


def test_the_demo_keeps_a_users_file(tmp_path, capsys):
    (tmp_path / "mine.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path / "mine.png")]) == 2
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "mine.png").read_text() == "mine"


def test_play_prints_the_parameters_for_a_recording(shared, capsys):
    assert main(["play", str(shared / "cases/sim-drive"), "--print-parameters"]) == 0
    config = Config(**json.loads(capsys.readouterr().out)["/**"]["ros__parameters"])
    assert (config.preset, config.calibration[-15:]) == ("dsec", "cam_to_cam.yaml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--rate", "0"], "above 0"), (["missing.bag"], "missing.bag")],
)
def test_play_refuses_bad_input(arguments, message, capsys):
    assert main(["play", *arguments]) == 2
    assert message in capsys.readouterr().err
