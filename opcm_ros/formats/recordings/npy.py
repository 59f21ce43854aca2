"""NumPy's `.npy` and `.npz` files, read block by block. Nothing in them is ever unpickled."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import children, open_binary, plain_name
from opcm_ros.formats.recordings.arrays import (
    BLOCK_EVENTS,
    MAX_ARRAYS,
    MAX_COLUMNS,
    Array,
    event_axis,
    read_arrays,
)
from opcm_ros.formats.recordings.contents import Contents

_MAGIC = b"\x93NUMPY"
_SKIP_BYTES = 1 << 20
_MOST_RECORD_BYTES = 16 * MAX_COLUMNS


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(_MAGIC) or plain_name(path).suffix in (".npy", ".npz")


def read(path: Path, config: Config) -> Contents:
    files = children(path)[0] if path.suffix.lower() == ".npz" else [path]
    if len(files) > MAX_ARRAYS:
        raise InputError(f"{path} has more than the limit of {MAX_ARRAYS} arrays: join them")
    arrays = [_array(file) for file in files]
    if arrays and all(array.dtype.hasobject for array in arrays):
        raise InputError(
            f"{path} holds pickled objects, which are not safe to load: save the events as plain "
            "arrays, such as numpy.savez(file, t=t, x=x, y=y, p=p)"
        )
    facts = {
        array.name[1:].lower(): values[0] if len(values) == 1 else values
        for array in arrays
        if array.shape in ((), (1,), (2,)) and array.dtype.kind in "iuU"
        for values in (block.ravel().tolist() for block in array.blocks(0))
    }
    return read_arrays("numpy", path, arrays, config, [], lambda _: facts)


def _array(path: Path) -> Array:
    try:
        with open_binary(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of headers that Python 2 wrote.
            start = io.BytesIO(file.read(1 << 14))
            version = read_magic(start)
            read_header = read_array_header_1_0 if version == (1, 0) else read_array_header_2_0
            shape, fortran, dtype = read_header(start)
            if not all(0 <= side < 2**48 for side in shape):
                raise ValueError(f"its shape is {shape}")
    except Exception as error:  # The header is Python's syntax, which fails in many ways.
        reason = str(error).partition("\n")[0][:80]
        raise InputError(
            f"{path} is damaged or not NumPy's ({reason}): save or copy it again"
        ) from None
    blocks = partial(_blocks, path, start.tell(), shape or (1,), fortran, dtype)
    return Array(f"/{path.stem}", shape, dtype, blocks)


def _blocks(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype, start: int
) -> Iterator[np.ndarray]:
    axis = event_axis(shape)
    length, width = shape[axis], math.prod(shape[:axis] + shape[axis + 1 :])
    if not 0 < dtype.itemsize <= _MOST_RECORD_BYTES or start < 0:
        return
    # Where whole columns follow each other, each is a stream of its own.
    streams, row = (width, 1) if fortran != bool(axis) else (1, width)
    size = row * dtype.itemsize
    with ExitStack() as stack:
        files = [stack.enter_context(open_binary(path)) for _ in range(streams)]
        for k, file in enumerate(files):
            _skip(file, offset + (k * length + start) * size)
        for left in range(length - start, 0, -BLOCK_EVENTS):
            parts = [file.read(min(left, BLOCK_EVENTS) * size) for file in files]
            if not (count := min(map(len, parts)) // size):
                return
            columns = [np.frombuffer(part, dtype, count * row) for part in parts]
            yield columns[0].reshape(count, row) if streams == 1 else np.stack(columns).T


def _skip(file: io.BufferedReader, count: int) -> None:
    if file.seekable():
        file.seek(min(count, file.seek(0, io.SEEK_END)))
        return
    while count and (skipped := len(file.read(min(count, _SKIP_BYTES)))):
        count -= skipped
