"""Events as text: which column is which, the unit of time, and the size of the sensor."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.recordings.contents import TimedEvents, in_batches, stated_size
from opcm_ros.formats.table import TIME_NAMES, UNIT_NS, Table

_NAMES = {
    "t": TIME_NAMES,
    "x": ("x", "xpos", "posx", "col", "column", "u"),
    "y": ("y", "ypos", "posy", "row", "v"),
    "p": ("p", "pol", "polarity", "on", "sign"),
}
_SENSORS = ((128, 128), (240, 180), (304, 240), (346, 260), (640, 480), (1280, 720))
_DATES_S = (1e9, 4e9)
_RATES_HZ = (200, 5e7)
_FEW_EVENTS, _MANY_EVENTS = 20, 2000
_ORDER = "set text_columns, such as --set text_columns='t x y p'"


class TextEvents:
    """The events of a text file. What had to be inferred is told in `notes`."""

    def __init__(self, path: Path, config: Config, notes: list[str]) -> None:
        self._table = table = Table(path, preamble=True)
        if table.width < 4:
            raise InputError(f"{path} has {table.width} columns, but events need four: t x y p")
        sample = table.sample()
        self._columns = _named(table, config.text_columns) or _inferred(table, sample)
        t, x, y, _ = self._checked(sample)
        if (np.diff(t) < 0).sum() > max(0.2 * len(t), 0 if t[-1] < t[0] else 1):
            raise InputError(f"the events of {path} are not in time order: sort them, or {_ORDER}")
        unit = config.text_time_unit
        if unit == "auto":
            unit = table.unit(self._columns[0]) or _time_unit(t, path)
        self._unit_ns = UNIT_NS[unit]
        order = " ".join("txyp"[k] for k in np.argsort(self._columns))
        notes.append(f"columns: {order}, with t in {unit}")

        self._reach = tuple(int(np.quantile(axis, 0.999, method="higher")) + 1 for axis in (x, y))
        self.size = stated_size(config)
        """Width and height, if they are stated or if the events reach the edges of a sensor."""
        if not self.size and len(table.preamble) == 2:
            width, height = sorted((int(float(cell)) for cell in table.preamble), reverse=True)
            self.size = width, height
        upright = any(_fills(self._reach[::-1], size) for size in _SENSORS[1:])
        if upright and not (self.size or _named(table, config.text_columns)):
            raise InputError(f"in {path}, y seems to come before x: {_ORDER}")
        self.size = self.size or next(
            (size for size in _SENSORS if _fills(self._reach, size)), None
        )
        self.duration_ns = round((table.last(self._columns[0]) - t[0]) * self._unit_ns)

    @property
    def likely_size(self) -> tuple[int, int]:
        """The smallest usual sensor, ECD's at least, that holds the first events."""
        fitting = (size for size in _SENSORS[1:] if np.less_equal(self._reach, size).all())
        width, height = next(fitting, self._reach)
        return width, height

    def read(self) -> TimedEvents:
        for t_ns, rows in self._table.blocks(self._columns[0], self._unit_ns):
            _, x, y, polarity = self._checked(rows)
            yield from in_batches(Events(t_ns, np.rint(x), np.rint(y), polarity))

    def _checked(self, rows: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "4 n"]:
        columns = rows.T[self._columns]
        if not np.isfinite(columns).all():
            raise InputError(f"{self._table.path} has an event with NaN or inf in it: delete it")
        if not (known := np.isin(columns[3], (-1, 0, 1))).all():
            raise InputError(
                f"{self._table.path} has a polarity of {columns[3][~known][0]:g}, not 0, 1 or -1: "
                f"correct it, or {_ORDER}"
            )
        return columns


def _named(table: Table, setting: str) -> list[int] | None:
    """The columns of t, x, y and p, by the setting or by the header."""
    if setting:
        words = re.findall(r"[^\s,;]+", setting.lower())
        words = list(words[0]) if len(words) == 1 else words
        if len(words) != table.width or any(words.count(name) != 1 for name in _NAMES):
            raise InputError(
                f"text_columns is {setting!r}, but must name t, x, y and p once among the "
                f"{table.width} columns of {table.path}; use _ for one to leave out"
            )
        return [words.index(name) for name in _NAMES]
    return table.columns(*_NAMES.values())


def _inferred(table: Table, sample: Float[np.ndarray, "n columns"]) -> list[int]:
    """Time is the column that rises, and polarity the one of 0 and 1. Then comes x, then y."""
    if table.width != 4:
        raise InputError(f"{table.path} has {table.width} columns and no header: {_ORDER}")
    falls = (np.diff(sample, axis=0) < 0).mean(axis=0) if len(sample) > 1 else np.zeros(4)
    binary = np.array([np.isin(column, (-1, 0, 1)).all() for column in sample.T])
    if binary[3] and falls[0] < 0.05 and (len(sample) < 20 or np.ptp(sample[:, 0])):
        return [0, 1, 2, 3]
    times, signs = np.flatnonzero((falls < 0.05) & ~binary), np.flatnonzero(binary)
    if len(times) != 1 or len(signs) != 1:
        raise InputError(
            f"cannot tell the columns of {table.path} apart, as it needs one of times that rise "
            f"and one of polarities 0, 1 or -1: sort it by time, or {_ORDER}"
        )
    x, y = (k for k in range(4) if k not in (times[0], signs[0]))
    return [int(times[0]), x, y, int(signs[0])]


def _time_unit(t: Float[np.ndarray, " n"], path: Path) -> str:
    """That in which the first time is a date, or else the only one that suits a camera."""
    whole = (t == np.rint(t)).all()
    for unit, ns in UNIT_NS.items():
        # A whole number of this size is more likely microseconds since the camera started.
        if _DATES_S[0] < t[0] * ns / 1e9 < _DATES_S[1] and not (whole and unit == "s"):
            return unit
    units = _plausible_units(t, whole)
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
    tick_ns = {unit: np.quantile(steps, 0.01) * ns for unit, ns in UNIT_NS.items()}
    rate_hz = {unit: 1e9 * len(t) / (steps.sum() * ns) for unit, ns in UNIT_NS.items()}
    units = [unit for unit in UNIT_NS if _RATES_HZ[0] < rate_hz[unit] < _RATES_HZ[1]]
    ticking = [u for u in units if 900 < tick_ns[u] < 2e5 and (rate_hz[u] > 1e4 or not whole)]
    return ticking or units


def _fills(reach: tuple[int, ...], size: tuple[int, int]) -> bool:
    return all(0 <= side - far <= 4 for far, side in zip(reach, size, strict=True))
