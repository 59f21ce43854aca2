"""Opening users' files: one message for what cannot be read, and text in whatever encoding."""

from __future__ import annotations

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import is_damaged, open_binary

if TYPE_CHECKING:
    import h5py

_ENDLESS_BYTES = 1 << 40
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def warn(notes: list[str], text: str) -> None:
    """Add a warning once, however often the recording is read."""
    if f"warning: {text}" not in notes:
        notes.append(f"warning: {text}")


def warn_cut_short(notes: list[str], path: Path) -> None:
    warn(notes, f"{path} is cut short or damaged: read as far as it goes")


def first_bytes(path: Path, size: int = 64) -> bytes:
    """The start of a file, which must exist and not be empty."""
    try:
        with open_binary(path) as file:
            start = file.read(size)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if not start:
        state = "damaged" if is_damaged(file) else "empty"
        raise InputError(f"{path} is {state}: copy or download it again")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data: run git lfs pull")
    return start


def open_text(path: Path) -> io.TextIOWrapper[io.BufferedReader]:
    """UTF-8, or UTF-16 or -32 as marked, with any line ending.

    Only numbers and ASCII keys are read from text, so a comment in another code page is harmless.
    """
    start = first_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 3:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    return io.TextIOWrapper(open_binary(path), encoding, errors="replace")


def is_hdf5(path: Path, start: bytes) -> bool:
    return start.startswith((b"\x89HDF", b"MATLAB 7.3")) or path.suffix.lower() in (".h5", ".hdf5")


class _Endless(io.FileIO):
    """A file that goes on with zeros, since HDF5 refuses one that is shorter than it says."""

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return super().seek(_ENDLESS_BYTES if whence == os.SEEK_END else offset)

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        return len(view)


@contextmanager
def open_hdf5(path: Path, cut_short: bool = False) -> Iterator[h5py.File]:
    """An HDF5 file to read. Damage or a missing part, whenever it is met, is an `InputError`.

    With `cut_short`, a file that has lost its end opens too, and what is lost reads as zeros.
    """
    import h5py
    import hdf5plugin  # noqa: F401  Registers Blosc, which DSEC's files use.

    first_bytes(path)
    try:
        with ExitStack() as stack:
            try:
                file = h5py.File(path, "r", locking=False)
            except OSError as error:
                if not (cut_short and "truncated file" in str(error)):
                    raise
                file = h5py.File(stack.enter_context(_Endless(path)), "r")
            yield stack.enter_context(file)
    except InputError:
        raise
    except (OSError, RuntimeError, OverflowError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{path} is damaged or not HDF5 ({reason}): copy or download it again"
        ) from None
    except KeyError as error:
        raise InputError(
            f"{path} lacks a part ({error.args[0]}): check that it is the right file"
        ) from None


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a file that cannot or must not be written, before any work is done."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file to write")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or add --overwrite")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file: choose another name")
    check_folder(path.parent)


def check_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"the folder {folder} does not exist: make it, or write elsewhere")
    if not os.access(folder, os.W_OK):
        raise InputError(f"the folder {folder} is read-only: write elsewhere")


def draft_of(path: Path) -> Path:
    """An unused name beside `path`, for what will replace it once it is whole."""
    names = (path.with_name(f"{path.stem}.partial{k or ''}{path.suffix}") for k in count())
    return next(name for name in names if not name.exists())
