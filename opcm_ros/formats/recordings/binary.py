"""Files that are a header of text and then words of one size."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.files import first_bytes, warn_cut_short
from opcm_ros.formats.recordings.contents import TimedEvents, in_batches

MAX_HEADER_BYTES = 4 << 20
_BLOCK_BYTES = 1 << 18
_WHOLE_BYTES, _PROBE_BYTES = 8 << 20, 1 << 13
"""Of a larger file, only the start of each block is decoded to learn how long it lasts."""


class Decoder(Protocol):
    word: np.dtype

    def decode(self, words: np.ndarray) -> Events: ...


def read_header(path: Path, line: bytes, last: bytes) -> tuple[str, int]:
    """The first lines that match the pattern `line`, up to one that is `last`; and their bytes.

    Older files have no last line, so the pattern must tell text from the words that follow.
    """
    start, end, pattern = first_bytes(path, MAX_HEADER_BYTES + (1 << 16)), 0, re.compile(line)
    while match := pattern.match(start, end):
        end = match.end()
        if match[0].strip() == last:
            break
    if end > MAX_HEADER_BYTES:
        raise InputError(
            f"the header of {path} is longer than the limit of {MAX_HEADER_BYTES >> 20} MB: "
            "check that it is the right file"
        )
    return start[:end].decode(errors="replace"), end


@dataclass(frozen=True)
class WordFile:
    path: Path
    start: int
    """Bytes before the first word."""
    new_decoder: Callable[[], Decoder]
    notes: list[str]
    offset_ns: int = 0

    def blocks(self, skim: bool = False) -> Iterator[np.ndarray]:
        word, size = self.new_decoder().word, self.path.stat().st_size
        if (size - self.start) % word.itemsize:
            warn_cut_short(self.notes, self.path)
        with self.path.open("rb") as file:
            for offset in range(self.start, size, _BLOCK_BYTES):
                probed = skim and size > _WHOLE_BYTES and offset < size - 2 * _BLOCK_BYTES
                data = np.empty(_PROBE_BYTES if probed else _BLOCK_BYTES, np.uint8)
                file.seek(offset)
                count = file.readinto(data.data) // word.itemsize
                yield data[: count * word.itemsize].view(word)

    def events(self, skim: bool = False) -> Iterator[Events]:
        for block in filter(len, map(self.new_decoder().decode, self.blocks(skim))):
            yield replace(block, t_ns=block.t_ns + self.offset_ns) if self.offset_ns else block

    def read(self) -> TimedEvents:
        for block in self.events():
            yield from in_batches(block)

    def duration_ns(self) -> int:
        """The clock may wrap many times, so the end of the file alone does not tell."""
        first_ns = last_ns = next((int(block.t_ns[0]) for block in self.events()), 0)
        for block in self.events(skim=True):
            last_ns = int(block.t_ns[-1])
        return last_ns - first_ns
