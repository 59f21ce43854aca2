"""What is installed, and what of it is broken. It must run when the libraries do not."""

from __future__ import annotations

import io
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr
from importlib import import_module, metadata
from importlib.machinery import PathFinder

_MODULES = {"opencv-python-headless": "cv2", "pyyaml": "yaml"}
"""Of the libraries whose module is not named after them."""
_ONLY_IF_PRESENT = {"coverage"}
"""Required only so that no older one is in sight."""


def check_installation() -> tuple[list[str], list[str]]:
    """Lines that describe it, and the problems among them."""
    lines, problems = [f"Python {platform.python_version()}: {sys.executable}"], []
    for name, least in _requirements():
        line, problem = check_library(name, least)
        lines += [line] * bool(line)
        problems += [problem] * bool(problem)
    if not problems:
        lines += _device_and_cache()
    return lines, problems


def check_library(name: str, least: str) -> tuple[str, str]:
    """Its version, its place and the copies that it hides; and what is wrong with it, if so."""
    module = _MODULES.get(name, name)
    folders = [path for path in dict.fromkeys(sys.path) if _holds(path, name, module)]
    if not folders and name in _ONLY_IF_PRESENT:
        return "", ""
    repair = f"{sys.executable} -m pip install --ignore-installed '{name}>={least}'"
    copies = [f"{_version(name, folder) or 'a copy'} in {folder or '.'}" for folder in folders]
    line = f"{name} {', which hides '.join(copies) or 'is missing'}"
    if folders and _is_older(_version(name, folders[0]), least):
        hidden = any(_version(name, f) and not _is_older(_version(name, f), least) for f in folders)
        way_out = f"take {folders[0]} off PYTHONPATH" if hidden else f"run {repair}"
        return line, f"{name} {copies[0]} is older than {least}: {way_out}"
    try:
        with redirect_stderr(io.StringIO()):  # A module built for another NumPy prints a trace.
            import_module(module)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        return (
            line,
            f"{name} cannot be imported ({reason}): mend any other problem, or run {repair}",
        )
    return line, ""


def _requirements() -> Iterator[tuple[str, str]]:
    """The name and least version of each library in setup.py."""
    try:
        required = metadata.requires("opcm_ros") or []
    except metadata.PackageNotFoundError:
        required = []
    for requirement in required:
        if match := re.fullmatch(r"([\w.-]+) *\(?>=([\d.]+)\)?", requirement):
            yield match[1].replace("small-gicp", "small_gicp"), match[2]


def _holds(folder: str, name: str, module: str) -> bool:
    """A bare folder of that name counts only if pip put it there, as it does rosbags'."""
    spec = PathFinder.find_spec(module, [folder])
    return spec is not None and bool(spec.origin or _version(name, folder))


def _version(name: str, folder: str) -> str:
    """Empty for a copy that states none, as apt's OpenCV."""
    return next((found.version for found in metadata.distributions(name=name, path=[folder])), "")


def _is_older(version: str, least: str) -> bool:
    have, need = ([int(number) for number in re.findall(r"\d+", text)] for text in (version, least))
    return bool(have) and have < need


def _device_and_cache() -> list[str]:
    from opcm_ros.core.devices import NoGpuError, cache_folder, prepare_jax, working_gpu

    prepare_jax()
    try:
        device = working_gpu().device_kind
    except NoGpuError as error:
        device = f"the CPU ({error})"
    cache = "none can be written, so every start compiles; set XDG_CACHE_HOME to a writable folder"
    if folder := cache_folder(""):
        size_mb = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6
        cache = f"{folder}, {size_mb:.0f} MB"
    return [f"device: {device}", f"cache of compiled code: {cache}"]
