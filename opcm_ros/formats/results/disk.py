"""A disk that fills: see it coming, and say it in one plain message."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from opcm_ros.core.errors import InputError

_FULL, _QUOTA, _LIMIT = "is full", "is full for this user", "takes no larger file"
_BY_NUMBER = {errno.ENOSPC: _FULL, errno.EDQUOT: _QUOTA, errno.EFBIG: _LIMIT}
_BY_WORDS = {os.strerror(number): state for number, state in _BY_NUMBER.items()} | {
    "disk is full": _FULL,
    "disk I/O error": "is full or failing",
}
"""HDF5 and SQLite give their own errors, with the cause only in the text."""


class DiskError(OSError):
    """An output cannot be written for want of room. The text is meant for the user."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a full disk into a `DiskError` about `path`."""
    try:
        yield
    except (DiskError, InputError):
        raise
    except Exception as error:
        if (state := _state(error)) is None:
            raise
        raise DiskError(
            f"cannot write {path}: the disk at {disk_of(path)} {state}; free some space, or "
            "write elsewhere"
        ) from None


def check_room(path: Path, size: int) -> None:
    """Raise an `OSError` unless the file can grow by `size` bytes.

    HDF5 and video files do not survive a write that fails, so their writers ask first. Really
    taking the space also finds quotas, and limits on the size of a file.
    """
    if not hasattr(os, "posix_fallocate"):
        if shutil.disk_usage(path).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return
    with path.open("r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            os.posix_fallocate(file.fileno(), end, size)
        except OSError as error:
            if error.errno in _BY_NUMBER:  # Any other means that this disk cannot be asked.
                raise
        finally:
            file.truncate(end)


def disk_of(path: Path) -> Path:
    """Where the disk that holds `path`, or will hold it, is mounted."""
    path = path.resolve()
    return next(place for place in (path, *path.parents) if os.path.ismount(place))


def in_words(size: float) -> str:
    """A number of bytes, such as `1.4 MB`."""
    unit, name = next(
        (unit, name)
        for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"))
        if size >= unit or name == "kB"
    )
    return f"{size / unit:.{int(size < 10 * unit)}f} {name}"


def _state(error: BaseException | None) -> str | None:
    """A library's clean-up often fails too, so the cause may lie further down the chain."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _BY_NUMBER:
            return _BY_NUMBER[error.errno]
        if state := next((s for words, s in _BY_WORDS.items() if words in str(error)), None):
            return state
        error = error.__context__
    return None
