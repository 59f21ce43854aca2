import json
import subprocess
import sys

import pytest

from opcm_ros.cli.main import main


def test_json_has_the_samples_figures_and_nothing_else(shared, capsys):
    assert main(["info", str(shared / "samples/aedat4/test_data.aedat4"), "--json"]) == 0
    known = {"events": 78830, "on": 41257, "off": 37573, "width": 346, "height": 260}
    known |= {"t_first_ns": 1589163147368868000, "t_last_ns": 1589163149728813000}
    known |= {"imu_samples": 2363, "calibration": None, "preset": "davis346"}
    assert json.loads(capsys.readouterr().out).items() >= known.items()


def test_a_path_that_looks_like_markup_stays_text(tmp_path, capsys):
    (folder := tmp_path / "[bold]a[/bold]").mkdir(parents=True)
    (folder / "events.txt").write_text("0.1 1 2 1\n0.2 3 4 0\n")
    assert main(["info", str(folder)]) == 0
    out, err = capsys.readouterr()
    assert "[bold]a[/bold]/events.txt" in err
    assert ["events", "2"] in [line.split() for line in out.splitlines()]


def test_help_loads_nothing_heavy():
    script = (
        "import sys, opcm_ros.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "opcm_ros.cli.flow" in loaded
    assert not {"numpy", "jax", "numba", "rclpy", "h5py"} & set(loaded)


@pytest.mark.parametrize(
    ("events", "calibration"),
    [("1 " * 9999, "none"), ("0.1 1 2 1", "deep.yaml")],
    ids=["line", "yaml"],
)
def test_input_past_a_limit_is_refused_before_the_slow_imports(tmp_path, events, calibration):
    (tmp_path / "events.txt").write_text(events)
    (tmp_path / "deep.yaml").write_text("a: " + "[" * 99)
    script = "import sys, opcm_ros.cli.main as m; m.main(sys.argv[1:]); print(*sys.modules)"
    arguments = ["flow", ".", "--out", "a.h5", "--calibration", calibration]
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "the limit of" in done.stderr
    assert not {"jax", "numba", "scipy"} & set(done.stdout.split())
