"""Set JAX up for a process that shares its machine, and find a GPU that really works.

JAX is imported only when it is to run.
"""

from __future__ import annotations

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any


class NoGpuError(Exception):
    """Says why there is no GPU to use."""


def keep_blas_to_one_thread() -> None:
    """Before NumPy is imported. The solver's matrices are small, and OpenBLAS's other threads spin
    after each product, on the core that the events need. The user's own choice stays."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@cache
def prepare_jax() -> None:
    """Choose defaults before JAX first runs. Whatever the user has chosen stays."""
    import jax

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        # The programs are short and their results needed at once: a second thread only adds delay.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def jax_cpu() -> Any:
    """JAX's device for the CPU."""
    import jax

    prepare_jax()
    return jax.devices("cpu")[0]


def working_gpu() -> Any:
    """The first GPU, once it has compiled and run a kernel. A listed one may lack its libraries."""
    from importlib.metadata import entry_points

    # JAX takes a second to import, and knows a GPU only through a plug-in.
    if not (find_spec("jax_plugins") or entry_points(group="jax_plugins")):
        raise NoGpuError("JAX finds no GPU")
    import jax
    import jax.numpy as jnp

    prepare_jax()
    try:
        device = jax.devices("gpu")[0]
    except RuntimeError as error:
        raise NoGpuError("JAX finds no GPU") from error
    try:
        total = jax.jit(lambda x: (x @ x).sum())(jax.device_put(jnp.eye(8), device))
        if float(total) != 8:
            raise NoGpuError(f"{device.device_kind} computes wrong results")
    except RuntimeError as error:
        raise NoGpuError(f"{device.device_kind} cannot run a kernel: {error}") from error
    return device


def cache_folder(name: str) -> Path | None:
    """A place for compiled code. None where nothing can be written: starts are then slower."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "opcm_ros", name)
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
