"""What only a fresh process can show: how long a start takes, and whether memory grows."""

from __future__ import annotations

import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.stream.memory import keep_freed_memory
from opcm_ros.stream.pipeline import Item, Pipeline

_CACHES = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")


class Cost(NamedTuple):
    start_s: float
    """From starting Python to the first flow."""
    peak_mb: list[float]
    """The most resident memory so far, after each lap."""


def run_afresh(
    config: Config, camera: Camera, items: Sequence[Item], laps: int = 0, compiling: bool = False
) -> Cost:
    """Solve the items `laps` times on end; with none, just their first window.

    With `compiling`, the process finds its caches empty, as on a first start.
    """
    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch, "job")
        # The camera is copied, to leave behind the rays that it has worked out.
        job.write_bytes(pickle.dumps((config, replace(camera), items, laps)))
        environment = os.environ | dict.fromkeys(_CACHES if compiling else (), scratch)
        command, began = [sys.executable, "-m", __name__, str(job)], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as child:
            assert child.stdout
            try:
                lines = [(line, time.perf_counter() - began) for line in child.stdout]
            except BaseException:
                child.kill()
                raise
    if child.returncode or len(lines) != laps + 1:
        raise InputError(f"a fresh process gave no flow, and ended with status {child.returncode}")
    return Cost(lines[0][1], [float(line) for line, _ in lines[1:]])


def _laps(items: Sequence[Item], laps: int) -> Iterator[Item]:
    """The items again and again, on a clock that goes on."""
    batches = [item for item in items if isinstance(item, Events) and len(item)]
    length_ns = int(batches[-1].t_ns[-1] - batches[0].t_ns[0]) + 1000
    for later_ns in range(0, laps * length_ns, length_ns):
        for item in items:
            if isinstance(item, Events):
                stamp_ns = item.stamp_ns and item.stamp_ns + later_ns
                yield replace(item, t_ns=item.t_ns + later_ns, stamp_ns=stamp_ns)
            else:
                yield replace(item, t_ns=item.t_ns + later_ns)
        # Not getrusage, whose peak a process inherits from its parent.
        (peak_kb,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        print(int(peak_kb) * 1024 / 1e6, flush=True)


def _main(job: Path) -> None:
    keep_freed_memory()  # As the command and the node do.
    config, camera, items, laps = pickle.loads(job.read_bytes())
    pipeline = Pipeline(config, camera)
    results = pipeline.run(_laps(items, laps) if laps else items)
    next(results)
    print("flow", flush=True)
    for _ in results if laps else ():
        pass
    pipeline.close()


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
