"""`opcm doctor` on an installation that is spoilt on purpose."""

import os
import subprocess
import sys

from opcm_ros.cli.installation import check_library


def doctor(folder):
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-m", "opcm_ros.cli.main", "doctor", "--seconds=0"]
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)


def install(folder, name, version, code=""):
    (folder / f"{name}.py").write_text(code)
    (info := folder / f"{name}-{version}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")


def test_a_sound_installation_is_described(tmp_path):
    done = doctor(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    for said in (
        "numba ",
        "device: ",
        "cache of compiled code: ",
        "event_camera_msgs",
        "none found",
    ):
        assert said in done.stdout


def test_an_old_copy_and_a_broken_one_are_named_with_what_they_hide(tmp_path):
    install(tmp_path, "scipy", "1.8.0")
    install(tmp_path, "h5py", "99.0", "raise ValueError('numpy.dtype size changed')")
    done = doctor(tmp_path)
    assert (done.returncode, done.stderr) == (1, "")
    assert f"scipy 1.8.0 in {tmp_path}, which hides " in done.stdout
    assert f"is older than 1.13: take {tmp_path} off PYTHONPATH" in done.stdout
    assert "h5py cannot be imported (ValueError: numpy.dtype size changed)" in done.stdout


def test_a_namespace_package_is_not_called_missing():
    line, problem = check_library("rosbags", "0.11")
    assert (line.startswith("rosbags 0."), problem) == (True, "")
