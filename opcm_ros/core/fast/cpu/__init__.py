"""The tuned path: a window's steps as Numba kernels, each the twin of one in `portable`.

The tests hold the two together. Even the small steps are kernels: on a CPU, starting a JAX program
costs more than all their arithmetic.

Loops over events and pixels are plain runs over contiguous float32 rows, which LLVM turns into
vector code. For that, constants are float32 and computed indices unsigned: Numba would widen the
first to float64, and check the second for negative values.

A step returns the fields of its named tuple, not the tuple itself: `core.interrupts` says why.
"""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from opcm_ros.core.devices import cache_folder

# A thread that spins while it waits starves its partner on a busy computer, and TBB is slow to
# wake its workers for jobs this short. The user's own choices stay.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # type: ignore[attr-defined]

f32, index = np.float32, np.uint64
BORDER = 2
"""Empty pixels around an event image, for the blur and the gradient to read."""


def kernel(function: Callable, parallel: bool = False) -> Any:
    """Compile at the first call, and keep the machine code on disk.

    Numba renews its cache only when a kernel's own file changes, and these take formulas from
    other files. So theirs is a folder named after all the source in `core`.
    """
    settings: Any = numba.config
    usual, folder = settings.CACHE_DIR, _kernel_folder()
    settings.CACHE_DIR = str(folder or usual)
    options = {"nogil": True, "fastmath": True, "error_model": "numpy", "parallel": parallel}
    try:
        return numba.njit(function, cache=folder is not None, **options)  # type: ignore[call-overload]
    finally:
        settings.CACHE_DIR = usual


def threaded(function: Callable) -> Any:
    return kernel(function, parallel=True)


@cache
def _kernel_folder() -> Path | None:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sources))
    return cache_folder(f"kernels-{digest.hexdigest()[:12]}")
