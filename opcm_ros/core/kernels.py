"""Numba kernels whose machine code is kept on disk."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from opcm_ros.core.devices import cache_folder


def kernel(function: Callable) -> Any:
    """Compile at the first call. A kernel allocates nothing: its caller gives it room to write in.

    That spares it reference counting, which is most of what is slow to compile. Numba renews its
    cache only when a kernel's own file changes, and these take formulas from other files. So
    theirs is a folder named after all the source in `core`.
    """
    settings: Any = numba.config
    usual, folder = settings.CACHE_DIR, _kernel_folder()
    settings.CACHE_DIR = str(folder or usual)
    options = {"nogil": True, "fastmath": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(function, cache=folder is not None, no_cfunc_wrapper=True, **options)  # type: ignore[call-overload]
    finally:
        settings.CACHE_DIR = usual


@cache
def _kernel_folder() -> Path | None:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sources))
    return cache_folder(f"kernels-{digest.hexdigest()[:12]}")
