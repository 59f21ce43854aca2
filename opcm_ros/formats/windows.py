"""A text file of windows: a start and an end on each row, in seconds on the events' clock."""

from __future__ import annotations

from pathlib import Path

from opcm_ros.core.errors import InputError
from opcm_ros.formats.table import UNIT_NS, Table, to_ns

_START = ("start", "tstart", "starttime", "begin", "from", "fromtimestamp", "t0")
_END = ("end", "tend", "endtime", "stop", "to", "totimestamp", "t1")


def read_windows(path: Path) -> list[tuple[int, int]]:
    """In exact nanoseconds. A header may name the two columns among others, and their unit."""
    table = Table(path)
    columns = table.columns(_START, _END)
    if columns is None and table.width != 2:
        raise InputError(
            f"{path} has {table.width} columns, but windows have two: a start and an end in seconds"
        )
    columns = columns or [0, 1]
    unit_ns = UNIT_NS[table.unit(columns[0]) or "s"]
    windows = []
    for line, cells in table.rows():
        start, end = (cells[column] for column in columns)
        if not -(2.0**62) < float(start) * unit_ns <= float(end) * unit_ns < 2.0**62:
            raise InputError(
                f"{path}, line {line}: {start} to {end} is no window; give a start and a later "
                "end, in seconds"
            )
        windows.append((to_ns(start, unit_ns), to_ns(end, unit_ns)))
    return windows
