"""A real `opcm_node`, as a child process."""

from __future__ import annotations

import json
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from opcm_ros.core.errors import InputError


def parameter_file(settings: Mapping[str, Any]) -> str:
    """The text of a ROS parameter file. JSON is YAML in which text stays text."""
    return json.dumps({"/**": {"ros__parameters": dict(settings)}}, indent=2, ensure_ascii=False)


class NodeProcess:
    """A context manager. All the node's topics, even the global ones, lie under `namespace`."""

    program = (sys.executable, "-m", "opcm_ros.ros.main")

    def __init__(
        self, namespace: str, settings: Mapping[str, Any], remappings: Sequence[str] = ()
    ) -> None:
        self._folder = tempfile.TemporaryDirectory()
        parameters = Path(self._folder.name, "node.yaml")
        parameters.write_text(parameter_file(settings), "utf-8")
        self._log = Path(self._folder.name, "log")
        rules = [
            f"{topic}:={namespace}{topic}" for topic in ("/diagnostics", "/tf_static", "/clock")
        ]
        command = [*self.program, "--ros-args"]
        for rule in (f"__ns:={namespace}", *rules, *remappings):
            command += ["-r", rule]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, "--params-file", parameters], stdout=log, stderr=log
            )

    @property
    def log(self) -> str:
        return self._log.read_text("utf-8", "replace")

    def check(self) -> None:
        """Raise if it has ended."""
        if self.process.poll() is not None:
            raise InputError(f"the node stopped, having said:\n{self.log.strip()}")

    def __enter__(self) -> NodeProcess:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._folder.cleanup()
