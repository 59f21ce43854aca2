"""Events as a table, in text or arrays: which column is which, and what its numbers mean."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Protocol

import numpy as np
from jaxtyping import Float

from opcm_ros.core.camera import MAX_SIDE_PX
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.calibration import Size
from opcm_ros.formats.recordings.beside import with_files_beside
from opcm_ros.formats.recordings.contents import Contents, in_batches, stated_size
from opcm_ros.formats.recordings.sensor import (
    SENSORS,
    Extent,
    calibration_tells_size,
    note_guess,
    size_or_guess,
)
from opcm_ros.formats.table import TIME_NAMES, UNIT_NS

NAMES = {
    "t": (*TIME_NAMES, "times", "timestamps"),
    "x": ("x", "xs", "xpos", "posx", "xaddr", "col", "column", "u"),
    "y": ("y", "ys", "ypos", "posy", "yaddr", "row", "v"),
    "p": ("p", "ps", "pol", "pols", "polarity", "polarities", "on", "sign"),
}
_DATES_S = (1e9, 4e9)
_RATES_HZ = (200, 2e8)
_FEW_EVENTS, _MANY_EVENTS = 20, 2000
_MOST_LATE = 0.2
"""The share of events out of order that is more than damage can explain."""
_MOST_STRETCH = 0.15
"""How far rectified events may miss their sensor's size, as a share of it."""
_ORDER = "set text_columns, such as --set text_columns='t x y p'"


class EventTable(Protocol):
    """As `Table`, which see."""

    path: Path
    width: int

    def sample(self) -> Float[np.ndarray, "n columns"]: ...
    def last(self, column: int) -> float: ...
    def columns(self, *aliases: Sequence[str]) -> list[int] | None: ...
    def unit(self, column: int) -> str | None: ...
    def column_blocks(
        self, wanted: Sequence[int], unit_ns: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Blocks of the columns that are wanted, the first of them as times in nanoseconds."""


def read_event_table(
    layout: str,
    table: EventTable,
    config: Config,
    notes: list[str],
    size: Size | None,
    unit: str | None,
    surveyed: int,
) -> Contents:
    """What has to be inferred is told in `notes`.

    Args:
        size, unit: Of the sensor and of time, where the file states them.
        surveyed: How many events are worth reading ahead to learn the sensor's size.
    """
    path = table.path
    if table.width < 4:
        raise InputError(f"{path} has {table.width} columns, but events need four: t x y p")
    sample, named = table.sample(), _named(table, config.text_columns)
    columns = named or _inferred(table, sample)
    t, x, y, _ = sample.T[columns]
    _check_values(path, *sample.T[columns])
    unit = table.unit(columns[0]) or unit
    unit = unit if config.text_time_unit == "auto" else config.text_time_unit
    unit = unit or _time_unit(t, path)
    _check_order(t, UNIT_NS[unit], path)
    order = " ".join("txyp"[k] for k in np.argsort(columns))
    notes.append(f"columns: {order}, with t in {unit}")

    def blocks(origin: int) -> Iterator[Events]:
        for t_ns, *values in table.column_blocks(columns, UNIT_NS[unit]):
            values = [np.ascontiguousarray(column) for column in values]
            _check_values(path, *values)
            across, down = (_pixels(axis, origin) for axis in values[:2])
            yield Events(t_ns, across, down, values[2])

    size, extent = stated_size(config) or size, Extent.of(blocks(0), surveyed)
    rectified = min(x.min(), y.min()) < 0 or bool((x % 1).any() or (y % 1).any())
    origin = int(not rectified and extent.counted_from_one([size] if size else SENSORS))
    if origin:
        notes.append("took x and y to be counted from 1, as in MATLAB, and took 1 off")
        extent = Extent(extent.counts[:, 1:])
    if extent.transposed and not (size or named):
        raise InputError(f"in {path}, y seems to come before x: {_ORDER}")
    if not (size or rectified):
        size = size_or_guess(extent, path, config, notes)
    elif not (size or calibration_tells_size(path, config)):
        size = _before_rectifying(x, y) or extent.likely
        note_guess(size, notes)
    contents = with_files_beside(
        layout,
        path,
        config,
        lambda: chain.from_iterable(map(in_batches, blocks(origin))),
        round(np.clip((table.last(columns[0]) - t[0]) * UNIT_NS[unit], 0, 2.0**62)),
        size,
        notes,
    )
    contents.rectified = rectified
    return contents


def _pixels(values: np.ndarray, origin: int) -> np.ndarray:
    values = np.rint(values) if values.dtype.kind == "f" else values
    values = values - origin if origin else values
    # `Events` takes any numbers, but these much more quickly.
    return values.astype(np.uint16) if 0 <= values.min() <= values.max() < 0xFFFF else values


def _before_rectifying(x: np.ndarray, y: np.ndarray) -> Size | None:
    """Rectifying moves opposite edges by about as much, so the middle tells the sensor."""
    sides = np.array([np.quantile(axis, (0.001, 0.999)).sum() + 1 for axis in (x, y)])
    misses = {size: np.abs(sides / size - 1).max() for size in SENSORS}
    nearest = min(misses, key=misses.__getitem__)
    return nearest if misses[nearest] < _MOST_STRETCH else None


def _check_finite(path: Path, *columns: np.ndarray) -> None:
    if not all(column.dtype.kind != "f" or np.isfinite(column).all() for column in columns):
        raise InputError(f"{path} has an event with NaN or inf in it: delete it")


def _check_values(path: Path, *columns: np.ndarray) -> None:
    """The last of the columns is the polarity."""
    _check_finite(path, *columns)
    signs = columns[-1]
    if signs.dtype.kind != "f" and -1 <= signs.min() <= signs.max() <= 1:
        return
    if (odd := (signs != 0) & (signs != 1) & (signs != -1)).any():
        raise InputError(
            f"{path} has a polarity of {signs[odd][0]:g}, not 0, 1 or -1: correct it, or {_ORDER}"
        )


def _check_order(t: Float[np.ndarray, " n"], unit_ns: int, path: Path) -> None:
    """Times may step back by as much as the pipeline mends."""
    falls = (np.diff(t) < 0).sum()
    if falls <= max(_MOST_LATE * len(t), 0 if t[-1] < t[0] else 1):
        return
    from opcm_ros.stream.gate import JITTER_NS

    late_ns = (np.maximum.accumulate(t) - t) * unit_ns
    if not _rises(t) or (late_ns > JITTER_NS).mean() > _MOST_LATE:
        raise InputError(
            f"the events of {path} are not in time order, but step back by up to "
            f"{late_ns.max() / 1e6:.3g} ms: sort them by time, or {_ORDER}"
        )


def _rises(values: Float[np.ndarray, " n"]) -> bool:
    """If only in rough order: most of its last third is above most of its first."""
    first, _, last = np.array_split(values, 3)
    return len(last) > 0 and bool(np.quantile(first, 0.8) < np.quantile(last, 0.2))


def _named(table: EventTable, setting: str) -> list[int] | None:
    """The columns of t, x, y and p, by the setting or by the header."""
    if setting:
        words = re.findall(r"[^\s,;]+", setting.lower())
        words = list(words[0]) if len(words) == 1 else words
        if len(words) != table.width or any(words.count(name) != 1 for name in NAMES):
            raise InputError(
                f"text_columns is {setting!r}, but must name t, x, y and p once among the "
                f"{table.width} columns of {table.path}; use _ for one to leave out"
            )
        return [words.index(name) for name in NAMES]
    return table.columns(*NAMES.values())


def _inferred(table: EventTable, sample: Float[np.ndarray, "n columns"]) -> list[int]:
    """Time is the column that rises, and polarity the one of 0 and 1. Then comes x, then y."""
    if table.width != 4:
        raise InputError(
            f"{table.path} has {table.width} columns and no header of t, x, y and p: {_ORDER}"
        )
    _check_finite(table.path, *sample.T)
    binary = np.array([np.isin(column, (-1, 0, 1)).all() for column in sample.T])
    falls = (np.diff(sample, axis=0) < 0).sum(axis=0)
    rising = falls <= 0.05 * len(sample)
    # A sensor that is read out row by row makes a column of pixels rise nearly as steadily.
    if len(sample) >= _MANY_EVENTS and (rising & ~binary).any():
        rising &= falls == falls[~binary].min()
    if not (rising & ~binary).any():
        rising |= [_rises(column) for column in sample.T]
    times, signs = np.flatnonzero(rising & ~binary).tolist(), np.flatnonzero(binary).tolist()
    if binary[3] and rising[0] and (len(sample) < _FEW_EVENTS or np.ptp(sample[:, 0])):
        times, signs = [0], [3]
    pixels = [k for k in range(4) if k not in times + signs]
    # In a file that is sorted by pixel, the times would be taken for pixels.
    if len(times) != 1 or len(signs) != 1 or (abs(sample[:, pixels]) > MAX_SIDE_PX).mean() > 0.25:
        raise InputError(
            f"cannot tell the columns of {table.path} apart, as it needs one of times that rise, "
            f"two of pixels and one of polarities 0, 1 or -1: sort it by time, or {_ORDER}"
        )
    return [*times, *pixels, *signs]


def _time_unit(t: Float[np.ndarray, " n"], path: Path) -> str:
    """That in which the first time is a date, or else the only one that suits a camera."""
    whole = (t == np.rint(t)).all()
    for unit, ns in UNIT_NS.items():
        # A whole number of this size is more likely microseconds since the camera started.
        if _DATES_S[0] < t[0] * ns / 1e9 < _DATES_S[1] and not (whole and unit == "s"):
            return unit
    units = _plausible_units(np.sort(t), whole)
    if not whole and (not units or "s" in units or (units == ["ms"] and len(t) < _MANY_EVENTS)):
        return "s"
    # A sparse recording in seconds looks just like a busy one in milliseconds.
    if len(units) == 1 and units != ["ms"]:
        return units[0]
    raise InputError(
        f"cannot tell the unit of the times in {path}, which run from {t[0]:.12g} to {t[-1]:.12g} "
        f"in its first {len(t)} events: set text_time_unit to s, ms, us or ns"
    )


def _plausible_units(t: Float[np.ndarray, " n"], whole: bool) -> list[str]:
    """Those in which the events have a camera's rate; best, also its tick of a microsecond."""
    steps = np.diff(t)[np.diff(t) > 0]
    if len(steps) < _FEW_EVENTS:
        return []
    steps = steps.clip(max=np.quantile(steps, 0.999, method="lower"))  # A clock may jump.
    tick_ns = {unit: np.quantile(steps, 0.01) * ns for unit, ns in UNIT_NS.items()}
    rate_hz = {unit: 1e9 * len(t) / (steps.sum() * ns) for unit, ns in UNIT_NS.items()}
    units = [unit for unit in UNIT_NS if _RATES_HZ[0] < rate_hz[unit] < _RATES_HZ[1]]
    ticking = [u for u in units if 900 < tick_ns[u] < 2e5 and (rate_hz[u] > 1e4 or not whole)]
    return ticking or units
