"""Any HDF5 file that holds events, Prophesee's among them."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import is_hdf5, open_hdf5
from opcm_ros.formats.recordings.arrays import (
    BLOCK_EVENTS,
    MAX_ARRAYS,
    Array,
    event_axis,
    read_arrays,
)
from opcm_ros.formats.recordings.contents import Contents

_PROPHESEE_EVENTS, _PROPHESEE_FILTER = "/CD/events", 36559
_LARGEST_CHUNK = 1 << 21
_FACTS = (
    *("width", "height", "sensor_width", "sensor_height", "geometry"),
    *("resolution", "sensor_resolution", "sensor_size"),
    *("unit", "units", "time_unit", "t_unit", "t_offset"),
)

recognises = is_hdf5


def read(path: Path, config: Config) -> Contents:
    import h5py

    arrays: list[Array] = []
    with open_hdf5(path, cut_short=True) as file:
        names: list[str] = []
        if file.visit(lambda name: names.append(name) or len(names) > MAX_ARRAYS or None):  # type: ignore[func-returns-value]
            raise InputError(f"{path} has more than the limit of {MAX_ARRAYS} arrays: join them")
        for name in names:
            if isinstance(item := file[name], h5py.Dataset) and item.shape is not None:
                blocks = partial(_blocks, path, f"/{name}")
                arrays.append(Array(f"/{name}", item.shape, item.dtype, blocks))
    return read_arrays("hdf5", path, arrays, config, [], partial(_facts, path))


def _facts(path: Path, array: Array) -> dict[str, Any]:
    """Attributes and small data sets, from the root down to the array."""
    facts: dict[str, Any] = {"unit": "us"} if array.name == _PROPHESEE_EVENTS else {}
    with open_hdf5(path, cut_short=True) as file:
        for name in [*reversed(PurePosixPath(array.name).parents), array.name]:
            item = file[str(name)]
            for holder in [item.attrs, item] if hasattr(item, "keys") else [item.attrs]:
                for key in (key for key in _FACTS if key in holder):
                    with suppress(AttributeError, OSError, TypeError, ValueError):
                        if np.size(value := holder[key]) <= 2:
                            values = np.ravel(value[()] if holder is item else value).tolist()
                            facts[key] = _plain(values[0]) if len(values) == 1 else values
    return facts


def _plain(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _blocks(path: Path, name: str, start: int) -> Iterator[np.ndarray]:
    import h5py

    with open_hdf5(path, cut_short=True) as file:
        array = file[name]
        packed = array.id.get_create_plist().get_filter_by_id(_PROPHESEE_FILTER)
        if packed and not h5py.h5z.filter_avail(_PROPHESEE_FILTER):
            raise InputError(
                f"{path} is packed by Prophesee's own HDF5 filter: give the RAW file that it was "
                "made from, convert it with metavision_file_to_dat -i FILE, or set "
                "HDF5_PLUGIN_PATH to the folder of Prophesee's hdf5_ecf plugin"
            )
        axis = event_axis(array.shape)
        held = array.shape[axis]
        if held and file.driver == "fileobj":
            held = _events_held(array, axis, path.stat().st_size)
        # A chunk is unpacked whole, however little of it is read.
        chunk = min(array.chunks[axis] if array.chunks else 1, _LARGEST_CHUNK)
        step = math.ceil(chunk / BLOCK_EVENTS) * BLOCK_EVENTS
        for first in range(max(start, 0), held, step):
            rows = slice(first, min(first + step, held))
            try:
                block = array[:, rows].T if axis else array[rows]
            except OSError:
                return  # Whoever reads the blocks sees that they end early.
            yield from (block[k : k + BLOCK_EVENTS] for k in range(0, len(block), BLOCK_EVENTS))


def _events_held(array: Any, axis: int, file_bytes: int) -> int:
    """How many of an array's events lie before the end of a file that was cut short."""
    length = array.shape[axis]
    if array.chunks is None:
        lost = max((array.id.get_offset() or 0) + array.nbytes - file_bytes, 0)
        return length - math.ceil(lost / (array.dtype.itemsize if axis else array.nbytes / length))

    def is_lost(event: int) -> bool:
        place = [event if k == axis else side - 1 for k, side in enumerate(array.shape)]
        corner = tuple(at // step * step for at, step in zip(place, array.chunks, strict=True))
        try:
            chunk = array.id.get_chunk_info_by_coord(corner)
        except (OSError, RuntimeError):
            return True
        return chunk.byte_offset is None or chunk.byte_offset + chunk.size > file_bytes

    return bisect.bisect_left(range(length), True, key=is_lost)
