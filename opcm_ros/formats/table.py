"""Tables of numbers in text, as programs, people and spreadsheets save them.

The dialect is settled once, from the first lines. The rest is read in blocks, so memory does not
grow with the file.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import open_text

UNIT_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
TIME_NAMES = ("t", "ts", "time", "timestamp", "stamp")
_BLOCK_LINES = 20_000
_LOOK_AHEAD_LINES = 2000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?|[-+]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//).*")
"""A spreadsheet's #N/A or #REF! is a bad cell, and no comment."""
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": "", "\x1a": "", '"': "", "'": ""}
)
_TRUTH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_DIGITS_FIRST = re.compile(r"[\s,;|]*([-+]?\.?\d|(true|false)\b)", re.IGNORECASE)
_BRACKET = re.compile(r"[(\[].*")
_UNIT = re.compile(
    r"(?<=[ _(\[/])((?P<ns>ns|nsecs?|nano[a-z]*)|(?P<us>[uµμ]s|usecs?|micro[a-z]*)"
    r"|(?P<ms>ms|msecs?|milli[a-z]*)|(?P<s>s|secs?|seconds))(?=[)\]]?$)"
)


class Table:
    """A text file's rows of numbers, after any title, header and comments."""

    def __init__(self, path: Path, preamble: bool = False) -> None:
        """With `preamble`, a first row of two numbers, such as a sensor's size, is set apart."""
        self.path = path
        with open_text(path) as file:
            lines = list(islice(file, _LOOK_AHEAD_LINES))
        bare = [_COMMENT.sub("", line.translate(_PLAIN)).strip() for line in lines]
        numeric = [k for k, line in enumerate(bare) if _DIGITS_FIRST.match(line)]
        if not numeric:
            raise InputError(f"{path} has no row of numbers: check that it is the right file")
        self._separator, self._decimal_comma = _dialect([bare[k] for k in numeric[-200:]])
        widths = Counter(len(self._cells(lines[k])) for k in numeric)
        self.width = max(widths, key=lambda width: (widths[width], width))
        starts = [k for k, line in enumerate(bare) if not self._is_title(line)][:2] or numeric
        first = self._cells(lines[starts[0]])
        sized = preamble and len(first) == 2 < self.width and all(map(str.isdigit, first))
        self.preamble, self._start = (first, starts[-1]) if sized else ([], starts[0])
        self._headers = [self._header(line) for line in reversed(lines[: self._start])]
        self._names = next((names for names in self._headers if len(names) == self.width), [])

    def sample(self) -> Float[np.ndarray, "n columns"]:
        """The first block of rows."""
        return self._numbers(*next(self._lines()))

    def last(self, column: int) -> float:
        """A column's value in the last whole row, without reading the rows before it."""
        with open_text(self.path) as file:
            file.buffer.seek(max(0, self.path.stat().st_size - 65536) // 4 * 4)
            text = file.buffer.read().replace(b"\0", b"").decode(errors="ignore")
        rows = map(self._cells, reversed(text.splitlines()))
        values = (float(row[column]) for row in rows if self._is_row(row))
        return next(filter(np.isfinite, values), 0.0)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells. A cell is text that `float` and `Decimal` accept."""
        for first, lines in self._lines():
            yield from self._checked(first, lines)

    def blocks(
        self, time_column: int, unit_ns: int
    ) -> Iterator[tuple[Int64[np.ndarray, " n"], Float[np.ndarray, "n columns"]]]:
        """Blocks of rows, each with its column of times in exact nanoseconds."""
        for first, lines in self._lines():
            values = self._numbers(first, lines)
            times = values[:, time_column] * unit_ns
            if not (np.abs(times) < 2.0**62).all():
                raise InputError(
                    f"{self.path} has a time of {values[np.argmax(np.abs(times)), time_column]} "
                    f"soon after line {first}: correct it, or the unit of time"
                )
            if not len(times):
                continue
            if np.abs(times).max() < 2.0**50:
                yield np.rint(times).astype(np.int64), values
            else:  # A float cannot hold the nanoseconds of a date.
                cells = (self._cells(line) for line in lines)
                exact = [to_ns(row[time_column], unit_ns) for row in cells if self._is_row(row)]
                yield np.array(exact, np.int64), values

    def columns(self, *aliases: Sequence[str]) -> list[int] | None:
        """For each list of names, the column that the header calls so; None without such a header.

        Case, punctuation and a unit after the name do not count.
        """
        for names in self._headers:
            plain = [
                re.sub(r"[^a-z0-9]", "", _UNIT.sub("", _BRACKET.sub("", name))) for name in names
            ]
            found = [next((k for k, n in enumerate(plain) if n in each), -1) for each in aliases]
            if min(found) >= 0 and max(found) < self.width <= len(names):
                self._names = names
                return found
        return None

    def name(self, column: int) -> str:
        """As the header has it, in lower case; empty without a header."""
        return self._names[column] if self._names else ""

    def unit(self, column: int) -> str | None:
        """The unit of time that the header states, as in `t_us` or `time [ms]`."""
        match = _UNIT.search(self.name(column))
        return next((unit for unit in UNIT_NS if match and match[unit]), None)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        with open_text(self.path) as file:
            rest, first = islice(file, self._start, None), self._start + 1
            while lines := list(islice(rest, _BLOCK_LINES)):
                yield first, lines
                first += len(lines)

    def _numbers(self, first: int, lines: list[str]) -> Float[np.ndarray, "n columns"]:
        if not self._decimal_comma and lines[0].strip():
            with suppress(ValueError):  # NumPy's parser is quick, but takes only clean lines.
                values = np.loadtxt(lines, delimiter=self._separator, comments=None, ndmin=2)
                if values.shape[1] == self.width:
                    return values
        rows = [cells for _, cells in self._checked(first, lines)]
        return np.array(rows, float).reshape(-1, self.width)

    def _is_title(self, line: str) -> bool:
        """A row with a slip in it is no title, and must not vanish as one."""
        cells = self._cells(line)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if len(cells) == self.width <= 2 * numbers:
            return False
        return not re.search(r"\d", line) or bool(re.search(r"[^\W\deE]", line))

    def _is_row(self, cells: list[str]) -> bool:
        return len(cells) == self.width and all(map(_NUMBER.fullmatch, cells))

    def _checked(self, first: int, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines, first):
            cells = self._cells(line)
            if self._is_row(cells):
                yield number, cells
            elif cells and self._header(line) != self._names:
                way_out = "correct it or comment it out with #"
                if not line.endswith("\n"):
                    way_out = "the file seems cut short, so delete that line or copy it again"
                raise InputError(
                    f"{self.path}, line {number}: expected {self.width} plain numbers, "
                    f"not {line.strip()[:80]!r}; {way_out}"
                )

    def _cells(self, line: str) -> list[str]:
        line = _COMMENT.sub("", line.translate(_PLAIN)).strip()
        if self._separator:
            line = line.strip(self._separator + " \t")
        if self._decimal_comma:
            line = line.replace(",", ".")
        if self._separator and self._separator in line:
            cells = [cell.strip() for cell in line.split(self._separator)]
        else:
            cells = line.split()
        cells = [_TRUTH.get(cell.lower(), cell) for cell in cells]
        while len(cells) > 2 and cells[-1][:1].isalpha() and not _NUMBER.fullmatch(cells[-1]):
            del cells[-1]  # A column of remarks.
        return cells

    def _header(self, line: str) -> list[str]:
        line = line.translate(_PLAIN).lower().lstrip("#%/ \t").strip().strip(",;|")
        line = re.sub(r"\s+([(\[])", r"\1", line)
        separator = next((mark for mark in ";\t|," if mark in line), None)
        return [name.strip() for name in line.split(separator)]


def to_ns(text: str, unit_ns: int = UNIT_NS["s"]) -> int:
    """A finite number of some unit of time, in nanoseconds and without a float's rounding."""
    return round(Decimal(text) * unit_ns)


def _dialect(sample: list[str]) -> tuple[str | None, bool]:
    """The separator (None for white space), and whether a comma is the decimal mark."""
    has_comma = any("," in line for line in sample)
    for mark in ";|":
        if any(mark in line for line in sample):
            return mark, has_comma
    if not has_comma:
        return None, False
    spaced = all(re.search(r"\d\s+[-+\d]", line) for line in sample)
    return (None, True) if spaced else (",", False)
