"""The manual stays true.

`bash` and `python` blocks are run, page by page, in a folder that holds example recordings. `sh`
blocks need what a test cannot have, so only their commands' arguments are checked.
"""

import os
import re
import runpy
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from opcm_ros.cli.main import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
EXAMPLES = {
    "indoor_flying1": "cases/sim-flying",
    "windows.txt": "cases/sim-flying/windows.txt",
    "zurich_city_04_a": "cases/sim-drive",
    "shapes_rotation": "cases/real-shapes",
    "flight": "cases/sim-agile/flight",
    "camera_info.yaml": "cases/sim-agile/camera_info.yaml",
    "recording.aedat4": "samples/aedat4/test_data.aedat4",
}
INTERPRETERS = {"bash": ["bash", "-e", "-o", "pipefail", "-c"], "python": [sys.executable, "-c"]}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    return [block for block in FENCE.findall(page.read_text("utf-8")) if block[0] in languages]


def pages_with(*languages):
    pages = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with(*INTERPRETERS)
def test_examples_run(page, shared, tmp_path):
    for name, target in EXAMPLES.items():
        (tmp_path / name).symlink_to(shared / target)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "ROS_LOCALHOST_ONLY": "1",
    }
    for language, code in blocks(page, *INTERPRETERS):
        command = [*INTERPRETERS[language], code]
        process = subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True)
        try:
            assert process.wait(600) == 0, code
        finally:
            with suppress(ProcessLookupError):  # Whatever it left in the background.
                os.killpg(process.pid, signal.SIGKILL)


@pages_with("sh")
def test_other_commands_exist(page):
    text = "\n".join(code for _, code in blocks(page, "sh")).replace("\\\n", " ")
    for line in re.split(r"\n|&&|\||;| > ", text):
        match shlex.split(line.replace(".venv/bin/", ""), comments=True):
            case ["opcm", *arguments] if "--help" not in arguments:
                build_parser().parse_args(arguments)
            case ["make", target, *_]:
                assert f"\n{target}:" in (ROOT / "Makefile").read_text()
            case ["ros2", "launch", "opcm_ros", file, *arguments]:
                sources = (ROOT / "launch" / file, ROOT / "opcm_ros/ros/launching.py")
                declared = "".join(source.read_text() for source in sources)
                for argument in arguments:
                    assert f'"{argument.partition(":=")[0]}"' in declared, line


@pages_with()
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^):]+)\)", FENCE.sub("", page.read_text("utf-8"))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], link


def test_the_parameter_table_is_current():
    script = runpy.run_path(str(ROOT / "scripts/parameter_table.py"))
    written = script["PAGE"].read_text("utf-8")
    assert written == script["current_page"](), "run python scripts/parameter_table.py"
