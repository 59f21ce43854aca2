"""Files inside `.zip`, and behind `.gz`, `.bz2` or `.xz`, read as streams.

A zip file counts as a folder: `run.zip/events.txt` names one of its members.
"""

from __future__ import annotations

import bz2
import errno
import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_LOCAL_HEADER = struct.Struct("<4s2xHH8xIIHH")
_ZIP = b"PK\x03\x04"
_ENCRYPTED, _SIZE_FOLLOWS = 1, 8
_UNKNOWN_SIZE = 2**62


class Unpacking(io.RawIOBase):
    """What a packed stream holds. It ends early, and is `damaged`, where the packing is broken."""

    def __init__(self, stream: Any, source: Any) -> None:
        self.damaged = False
        self._stream, self._source = stream, source

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = b"" if self.damaged else self._stream.read1(len(buffer))
        except _DAMAGE:
            data, self.damaged = b"", True
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        self._source.close()
        super().close()


def open_binary(path: Path) -> io.BufferedReader:
    """A file or a zip file's member, unpacked. Only a plain file can seek. Raises `OSError`."""
    archive = _archive_of(path.parent)
    file: Any = _open_member(archive, path) if archive else path.open("rb")
    start = file.peek(8)
    for magic, unpack in _PACKERS.items():
        if start.startswith(magic):
            return io.BufferedReader(Unpacking(unpack(file), file))
    return file


def is_damaged(file: io.BufferedReader) -> bool:
    """Whether what was read of a packed file has ended early."""
    return isinstance(file.raw, Unpacking) and file.raw.damaged


def is_plain(path: Path) -> bool:
    """Whether a file that can be opened is neither packed nor in a zip file."""
    with open_binary(path) as file:
        return not isinstance(file.raw, Unpacking)


def plain_name(path: Path) -> Path:
    """The name without the ending of its packing, in lower case."""
    return Path((path.stem if path.suffix.lower() in _PACKED_SUFFIXES else path.name).lower())


def is_folder(path: Path) -> bool:
    return path.is_dir() or (path.suffix.lower() == ".zip" and path.is_file())


def children(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files and the folders right below a folder, but for hidden ones."""
    if archive := _archive_of(folder):
        start = "".join(f"{part}/" for part in folder.relative_to(archive).parts)
        below = {
            n[len(start) :].partition("/")[:2] for n in _members(archive) if n.startswith(start)
        }
        files, folders = ({folder / name for name, end in below if end == at} for at in ("", "/"))
    else:
        entries = list(folder.glob("*"))
        files, folders = set(filter(Path.is_file, entries)), set(filter(Path.is_dir, entries))
    return _shown(files), _shown(folders)


def folders_around(path: Path) -> list[Path]:
    """The folder that holds a file and then, if that is in a zip file, the one that holds this."""
    folder = path.absolute().parent
    return [folder, archive.parent] if (archive := _archive_of(folder)) else [folder]


def _shown(paths: set[Path]) -> list[Path]:
    return sorted(path for path in paths if not path.name.startswith((".", "__MACOSX")))


def _archive_of(folder: Path) -> Path | None:
    zips = (each for each in (folder, *folder.parents) if each.suffix.lower() in (".zip", ".npz"))
    return next((each for each in zips if each.is_file()), None)


def _members(archive: Path) -> dict[str, zipfile.ZipInfo]:
    state = archive.stat()
    return _listed(archive.absolute(), state.st_mtime_ns, state.st_size)


@lru_cache(maxsize=4)
def _listed(archive: Path, *_state: int) -> dict[str, zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(archive) as file:
            members = file.infolist()
    except (*_DAMAGE, ValueError, NotImplementedError):
        members = list(_without_index(archive))
    names = (PurePosixPath(each.filename.replace("\\", "/").lstrip("/")) for each in members)
    return {
        str(name): each
        for name, each in zip(names, members, strict=True)
        if name.parts and not each.filename.endswith("/")
    }


def _without_index(archive: Path) -> Iterator[zipfile.ZipInfo]:
    """The index is at the end, so a file that was cut short is walked from its start."""
    with archive.open("rb") as file:
        while len(head := file.read(_LOCAL_HEADER.size)) == _LOCAL_HEADER.size:
            magic, flags, method, packed, size, name, extra = _LOCAL_HEADER.unpack(head)
            if magic != _ZIP:
                return
            member = zipfile.ZipInfo(file.read(name).decode(errors="replace"))
            member.header_offset = file.tell() - name - len(head)
            member.flag_bits, member.compress_type = flags, method
            large = file.read(extra)
            if packed == 0xFFFFFFFF and len(large) >= 20:
                size, packed = (min(n, _UNKNOWN_SIZE) for n in struct.unpack("<4xQQ", large[:20]))
            if flags & _SIZE_FOLLOWS:
                size = packed = _UNKNOWN_SIZE
            member.compress_size, member.file_size = packed, size
            yield member
            file.seek(min(file.tell() + packed, archive.stat().st_size))


def _open_member(archive: Path, path: Path) -> io.BufferedReader:
    member = _members(archive).get(path.relative_to(archive).as_posix())
    if member is None:
        raise OSError(errno.ENOENT, "the zip file has no such member")
    if member.flag_bits & _ENCRYPTED:
        raise OSError(errno.EACCES, "it has a password, so unpack it first")
    file = archive.open("rb")
    try:
        file.seek(member.header_offset)
        file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))[-2:]), io.SEEK_CUR)
        return io.BufferedReader(Unpacking(zipfile.ZipExtFile(file, "r", member), file))
    except (OSError, OverflowError, ValueError, struct.error, NotImplementedError):
        file.close()
        raise OSError(errno.EIO, "its packing is damaged or unknown, so unpack it first") from None
