"""From the file or folder that the user names, to the reader of its layout.

A new layout is one module with `recognises` and `read`, and one row of `LAYOUTS`. Every module is
loaded to look at a file, so each leaves Numba and SciPy until it reads: a refusal comes at once.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import children, is_folder, is_plain, plain_name
from opcm_ros.formats.files import first_bytes
from opcm_ros.formats.recordings import (
    aedat2,
    aedat3,
    aedat4,
    bag_recording,
    dsec,
    hdf5,
    mvsec,
    npy,
    prophesee,
    text,
)
from opcm_ros.formats.recordings.contents import Contents


class Reader(Protocol):
    def recognises(self, path: Path, start: bytes, /) -> bool:
        """By a file's name and first bytes, or by a folder's name and no bytes."""

    def read(self, path: Path, config: Config, /) -> Contents: ...


@dataclass(frozen=True)
class Layout:
    reader: Reader
    suffixes: tuple[str, ...] = ()
    """Endings that make a file in a folder a recording."""
    general: tuple[str, ...] = ()
    """Endings that all sorts of data have."""
    find: Callable[[Path, Config], list[Path]] | None = None
    """The recordings of a folder that is laid out in this way."""
    packed: bool = False
    """Whether it can be read from inside an archive."""


LAYOUTS = (
    Layout(mvsec, (".hdf5",), find=mvsec.find),
    Layout(dsec, find=dsec.find),
    Layout(bag_recording, (".bag",), find=bag_recording.find),
    Layout(hdf5, general=(".h5",)),
    Layout(aedat2, (".aedat",)),
    Layout(aedat3, (".aedat",)),
    Layout(aedat4, (".aedat4",)),
    Layout(prophesee, (".raw",), general=(".dat",)),
    Layout(npy, general=(".npy", ".npz"), packed=True),
    Layout(text, general=(".txt", ".csv", ".tsv", ".zip"), find=text.find, packed=True),
)
"""The first that recognises a file reads it."""

_KNOWN = (
    "a ROS bag, an MVSEC or DSEC sequence, Prophesee's RAW or DAT, AEDAT, or events in HDF5, "
    "NumPy or text"
)
_COMPANION = re.compile(r"(?<![a-z])imu|calib|truth|window|image|pose|trigger|bbox|label|readme")


def read_contents(path: Path, config: Config) -> Contents:
    while is_folder(path) and (found := _recording_in(path, config)) != path:
        path = found
    start = b"" if path.is_dir() else first_bytes(path)
    plain = path.is_dir() or is_plain(path)
    for layout in LAYOUTS:
        if (plain or layout.packed) and layout.reader.recognises(path, start):
            return layout.reader.read(path, config)
    packed = not plain or path.suffix.lower() in (".tar", ".7z", ".rar", ".zst")
    way_out = "unpack it first" if packed else f"give {_KNOWN}"
    raise InputError(f"{path} is not a recording that can be read: {way_out}")


def _recording_in(folder: Path, config: Config) -> Path:
    """The one recording in a folder or right below it; at worst, its one file of any data."""
    below = children(folder)[1]
    found = (
        _recordings(folder, config)
        or [each for child in below for each in _recordings(child, config)]
        or _data_files(folder)
        or (_data_files(below[0]) if len(below) == 1 else [])
    )
    if not found:
        way_out = f"give {_KNOWN}" if folder.is_dir() else "unpack it, or copy it again"
        raise InputError(f"no recording in {folder}: {way_out}")
    if len(found) > 1:
        names = ", ".join(str(each.relative_to(folder)) for each in found[:8])
        raise InputError(f"{folder} holds {len(found)} recordings: name one, such as {names}")
    return found[0]


def _recordings(folder: Path, config: Config) -> list[Path]:
    for layout in LAYOUTS:
        if layout.find and (found := layout.find(folder, config)):
            return found
    suffixes = [suffix for layout in LAYOUTS for suffix in layout.suffixes]
    found = [file for file in children(folder)[0] if file.suffix.lower() in suffixes]
    return found or [file for file in _data_files(folder) if _names_events(file)]


def _data_files(folder: Path) -> list[Path]:
    suffixes = [suffix for layout in LAYOUTS for suffix in layout.general]
    files = [file for file in children(folder)[0] if plain_name(file).suffix in suffixes]
    return [file for file in files if not _COMPANION.search(file.name.lower().split("event")[-1])]


def _names_events(file: Path) -> bool:
    return bool(re.search(r"event|_(cd|td)$", plain_name(file).stem))
