"""Events as text, as the Event-Camera Dataset and Metavision have them, plain or packed."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import children, plain_name
from opcm_ros.formats.recordings.contents import Contents
from opcm_ros.formats.recordings.event_table import read_event_table
from opcm_ros.formats.recordings.sensor import size_in
from opcm_ros.formats.table import SUFFIXES, Table

_SURVEYED_EVENTS = 200_000


class _TextColumns(Table):
    def column_blocks(
        self, wanted: Sequence[int], unit_ns: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        for t_ns, rows in self.blocks(wanted[0], unit_ns):
            yield t_ns, *rows.T[list(wanted[1:])]


def recognises(path: Path, start: bytes) -> bool:
    return plain_name(path).suffix in (*SUFFIXES, ".dat", "")


def find(folder: Path, config: Config) -> list[Path]:
    files = children(folder)[0]
    names = [Path(f"events{end}") for end in SUFFIXES]
    found = sorted((file for file in files if plain_name(file) in names), key=lambda f: len(f.name))
    return found[:1]


def read(path: Path, config: Config) -> Contents:
    notes: list[str] = []
    table = _TextColumns(path, notes, preamble=True)
    size = size_in(table.title)
    if len(table.preamble) == 2:
        width, height = sorted(map(int, table.preamble), reverse=True)
        size = width, height
    unit = "us" if re.match("% ?geometry:", table.title) else None  # Metavision's first line.
    if unit and config.text_time_unit == "auto" and np.modf(table.sample()[:, -1])[0].any():
        raise InputError(
            f"{path} begins as Metavision's files do, but its times are not whole microseconds: "
            "save them without any mark, or set text_time_unit"
        )
    contents = read_event_table("text", table, config, notes, size, unit, _SURVEYED_EVENTS)
    return contents if contents.preset == "hd" else replace(contents, preset="ecd")
