"""Events among the arrays of a file: as one table, as records, or as columns side by side."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration import Size
from opcm_ros.formats.files import warn, warn_cut_short
from opcm_ros.formats.recordings.contents import SIDES, Contents, find_name
from opcm_ros.formats.recordings.event_table import NAMES, read_event_table
from opcm_ros.formats.recordings.sensor import size_in
from opcm_ros.formats.table import UNIT_NS, find_columns, unit_in

MAX_ARRAYS, MAX_COLUMNS = 10_000, 16
BLOCK_EVENTS = 1 << 15
"""Few enough to stay in the processor's cache."""
_SURVEYED_EVENTS = 5_000_000
_PREFIX = re.compile(r"(?i)^(events?|evs?|dvs)[ _.]")
_COARSEST_NS = 100_000
"""Times that a float rounds by more than this blur a window."""


@dataclass(frozen=True)
class Array:
    """An array in a file, not yet read."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[int], Iterator[np.ndarray]]
    """From an event on, `BLOCK_EVENTS` at a time, with the events along the first axis."""

    @property
    def length(self) -> int:
        return self.shape[event_axis(self.shape)]

    @property
    def names(self) -> list[str]:
        """Of its columns, each empty if unknown. There are none if it cannot hold events."""
        types = [each[0] for each in (self.dtype.fields or {"": (self.dtype,)}).values()]
        if len(self.shape) not in (1, 2) or any(each.kind not in "biuf" for each in types):
            return []
        width = 1 if len(self.shape) == 1 else self.shape[1 - event_axis(self.shape)]
        if self.dtype.names:
            return list(self.dtype.names) if width == 1 else []
        name = _PREFIX.sub("", PurePosixPath(self.name).name)
        if width == 2 and name.lower() in ("xy", "xys", "coords", "coordinates"):
            return ["x", "y"]
        return [name] if width == 1 else [""] * width * (width <= MAX_COLUMNS)

    def columns(self, start: int) -> Iterator[list[np.ndarray]]:
        for block in filter(len, self.blocks(start)):
            names = self.dtype.names
            yield (
                [block[n].reshape(-1) for n in names]
                if names
                else [*block.reshape(len(block), -1).T]
            )


def event_axis(shape: tuple[int, ...]) -> int:
    """The longer one, unless the second is as wide as a table of events."""
    return int(len(shape) == 2 and shape[1] > max(shape[0], 4))


def read_arrays(
    layout: str,
    path: Path,
    arrays: Sequence[Array],
    config: Config,
    notes: list[str],
    facts_of: Callable[[Array], Mapping[str, Any]],
) -> Contents:
    """`facts_of` gives the small values that the file keeps with an array, by lower-case name."""
    found = _candidates(arrays)
    name = _chosen(list(found), path, arrays, config)
    if len(arrays) > len(found[name]):
        notes.append(f"took {name}" + "; camera or events_topic chooses" * (len(found) > 1))
    table = _ArrayColumns(path, found[name], notes)
    facts = {key: value for array in found[name][::-1] for key, value in facts_of(array).items()}
    units = (unit_in(f" {facts.get(key)}") for key in ("time_unit", "t_unit", "units", "unit"))
    unit = next(filter(None, units), None)
    if isinstance(offset := facts.get("t_offset"), int):  # As DSEC has it.
        table.offset, unit = offset, unit or "us"
    return read_event_table(layout, table, config, notes, _size(facts), unit, _SURVEYED_EVENTS)


def _candidates(arrays: Sequence[Array]) -> dict[str, list[Array]]:
    """Each set of arrays that may be the events: those named so, or else those shaped so."""
    named: dict[str, list[Array]] = {}
    shaped: dict[str, list[Array]] = {}
    groups = defaultdict(list)
    for array in arrays:
        names = [_PREFIX.sub("", name) for name in array.names]
        if find_columns(names, *NAMES.values()):
            named[array.name] = [array]
        elif len(names) >= 4:
            (named if "event" in array.name.lower() else shaped)[array.name] = [array]
        elif names and not array.dtype.names:
            groups[str(PurePosixPath(array.name).parent)].append(array)
    for group, members in groups.items():
        owners = [array for array in members for _ in array.names]
        if found := find_columns([n for array in members for n in array.names], *NAMES.values()):
            named[group] = list({owners[k].name: owners[k] for k in found}.values())
        elif len(owners) == 4 and len({array.length for array in members}) == 1:
            shaped[group] = members
    return named or shaped


def _chosen(names: list[str], path: Path, arrays: Sequence[Array], config: Config) -> str:
    if not names:
        held = ", ".join(f"{array.name} {array.shape}" for array in arrays[:8]) or "no array"
        raise InputError(
            f"{path} holds {held}, but no events: they are N rows of four numbers, or records or "
            "arrays named t, x, y and p"
        )
    if config.events_topic:
        return find_name("events_topic", config.events_topic, names)
    sided = [name for name in names if SIDES[config.camera].search(name)]
    names = sided or [name for name in names if config.camera == "left"]
    if len(names) > 1 or not names:
        count = f"{len(names)} sets of events ({', '.join(names[:8])})"
        raise InputError(
            f"{path} holds {count if names else 'no right camera'}: name one with "
            "--set events_topic=NAME"
        )
    return names[0]


def _size(facts: Mapping[str, Any]) -> Size | None:
    for key in ("resolution", "sensor_resolution", "sensor_size"):
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            if not isinstance(facts[key], str):  # People write either side first.
                width, height = sorted(map(int, facts[key]), reverse=True)
                return width, height
    return size_in("\n".join(f"{key.removeprefix('sensor_')}={v}" for key, v in facts.items()))


class _ArrayColumns:
    """An `EventTable` of arrays that lie side by side."""

    def __init__(self, path: Path, arrays: list[Array], notes: list[str]) -> None:
        self.path, self._arrays, self._notes = path, arrays, notes
        self._names = [_PREFIX.sub("", name) for array in arrays for name in array.names]
        self.width, self.offset = len(self._names), 0
        if len({array.length for array in arrays}) > 1:
            lengths = ", ".join(f"{array.name} has {array.length}" for array in arrays)
            warn(notes, f"the arrays of {path} differ in length ({lengths}): read the shortest")
        self._length = min(array.length for array in arrays)

    def sample(self) -> Float[np.ndarray, "n columns"]:
        if (block := next(self._blocks(0), None)) is None:
            state = "is cut short or damaged" if self._length else "has no events"
            raise InputError(f"{self.path} {state}: save or copy it again")
        return np.column_stack([column.astype(float) for column in block])

    def last(self, column: int) -> float:
        block = next(self._blocks(self._length - 1), None) or deque(self._blocks(0), 1)[0]
        return float(np.nan_to_num(block[column][-1]))

    def columns(self, *aliases: Sequence[str]) -> list[int] | None:
        return find_columns(self._names, *aliases)

    def unit(self, column: int) -> str | None:
        return unit_in(self._names[column])

    def column_blocks(
        self, wanted: Sequence[int], unit_ns: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        for block in self._blocks(0):
            yield self._to_ns(block[wanted[0]], unit_ns), *(block[k] for k in wanted[1:])

    def _blocks(self, start: int) -> Iterator[list[np.ndarray]]:
        for parts in zip(*(array.columns(start) for array in self._arrays), strict=False):
            columns = [column for part in parts for column in part]
            count = min(map(len, columns))
            start += count
            yield [column[:count] for column in columns]
        if start < self._length:
            warn_cut_short(self._notes, self.path)

    def _to_ns(self, t: np.ndarray, unit_ns: int) -> Int64[np.ndarray, " n"]:
        t = np.ascontiguousarray(t)
        furthest = max(abs(float(t.min())), abs(float(t.max())))
        if not (furthest + abs(self.offset)) * unit_ns < 2.0**62:
            raise InputError(
                f"{self.path} has a time of {furthest:g}: correct it, or set text_time_unit"
            )
        if t.dtype.kind != "f":
            return (t.astype(np.int64, copy=False) + self.offset) * unit_ns
        error_ns = float(np.spacing(t.dtype.type(furthest))) * unit_ns
        if error_ns > 100 * _COARSEST_NS:
            raise InputError(
                f"the times of {self.path} are {t.dtype}, which rounds them to "
                f"{error_ns / 1e6:.3g} ms: save them as float64 or int64"
            )
        if error_ns > _COARSEST_NS:
            warn(self._notes, f"the times of {self.path} are {t.dtype}, which rounds them coarsely")
        # Where a float cannot hold nanoseconds, the sensor's own microseconds are the truth.
        tick_ns = UNIT_NS["us"] if error_ns > 0.5 else 1
        ticks = np.rint(t.astype(float, copy=False) * (unit_ns / tick_ns)).astype(np.int64)
        return ticks * tick_ns + self.offset * unit_ns
