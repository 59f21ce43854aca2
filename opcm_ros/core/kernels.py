"""Numba kernels whose machine code is kept on disk."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from opcm_ros.core.devices import cache_folder

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Callable) -> Any:
    """Compile at the first call. A kernel allocates nothing: its caller gives it room to write in.

    That spares it reference counting, which is most of what is slow to compile.
    """
    options: Any = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    with _caching() as cached:
        return numba.njit(function, cache=cached, **options)


def subroutine(function: Callable) -> Any:
    """Marks a function that only compiled code calls."""
    return register_jitable(**_OPTIONS)(function)


def c_function(function: Callable, signature: Any, fastmath: bool) -> Any:
    """Compile now, for callers in machine code."""
    options: Any = _OPTIONS | {"fastmath": fastmath}
    with _caching() as cached:
        return numba.cfunc(signature, cache=cached, **options)(function)


@contextmanager
def _caching() -> Iterator[bool]:
    """Numba renews its cache only when a kernel's own file changes, and these take formulas from
    other files. So theirs is a folder named after all the source in `core`."""
    settings: Any = numba.config
    usual, folder = settings.CACHE_DIR, _kernel_folder()
    settings.CACHE_DIR = str(folder or usual)
    try:
        yield folder is not None
    finally:
        settings.CACHE_DIR = usual


@cache
def _kernel_folder() -> Path | None:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sources))
    return cache_folder(f"kernels-{digest.hexdigest()[:12]}")
