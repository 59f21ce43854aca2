"""Tables of numbers in text, as programs, people and spreadsheets save them.

The dialect is settled once, from the first lines. The rest is read in blocks, so memory does not
grow with the file.
"""

from __future__ import annotations

import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.errors import InputError
from opcm_ros.formats.archives import is_damaged
from opcm_ros.formats.files import open_text, warn_cut_short

UNIT_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
TIME_NAMES = ("t", "ts", "time", "timestamp", "stamp")
SUFFIXES = (".txt", ".csv", ".tsv")
MAX_LINE_CHARACTERS = 4096
_BLOCK_CHARACTERS = 1 << 19
_TAIL_BYTES = 1 << 16
_LOOK_AHEAD_LINES = 2000
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?|[-+]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|```).*")
"""A spreadsheet's #N/A or #REF! is a bad cell, and no comment."""
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": "", "\x1a": "", '"': "", "'": ""}
)
_TRUTH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_DIGITS_FIRST = re.compile(r"[\s,;|]*([-+]?\.?\d|(true|false)\b)", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+")
_ENOUGH_MARKED = 100
_BRACKET = re.compile(r"[(\[@].*")
_UNIT = re.compile(
    r"(?<=[ _(\[/])((?P<ns>ns|nsecs?|nano[a-z]*)|(?P<us>[uµμ]s|usecs?|micro[a-z]*)"
    r"|(?P<ms>ms|msecs?|milli[a-z]*)|(?P<s>s|secs?|seconds))(?=[)\]]?$)"
)
_OTHER_UNIT = re.compile(r"[ _/](m?dps|deg|°|rad|g$|mps|m[_/]?s).*")


class Table:
    """A text file's rows of numbers, after any title, header and comments."""

    def __init__(self, path: Path, notes: list[str] | None = None, preamble: bool = False) -> None:
        """Settle the dialect.

        Args:
            notes: Takes the warning if the packing is cut short. Without it, that is an error.
            preamble: Set apart a first row of two numbers, such as a sensor's size.
        """
        self.path, self._notes, self._start = path, notes, 0
        lines = list(islice(chain.from_iterable(b for _, b in self._lines()), _LOOK_AHEAD_LINES))
        bare = [_COMMENT.sub("", line.translate(_PLAIN)).strip() for line in lines]
        numeric = [k for k, line in enumerate(bare) if _DIGITS_FIRST.match(line)]
        if not numeric:
            raise InputError(f"{path} has no row of numbers: check that it is the right file")
        self._separator, self._decimal_comma = _dialect([bare[k] for k in numeric[-200:]])
        rows = [self._cells(lines[k]) for k in numeric]
        widths = Counter(map(len, rows))
        self.width = max(widths, key=lambda width: (widths[width], width))
        for column in zip(*(row for row in rows if len(row) == self.width), strict=True):
            _refuse_thousands(column, path)
        starts = [k for k, line in enumerate(bare) if not self._is_title(line)][:2] or numeric
        first = self._cells(lines[starts[0]])
        sized = preamble and len(first) == 2 < self.width and all(map(str.isdecimal, first))
        self.preamble, self._start = (first, starts[-1]) if sized else ([], starts[0])
        self.title = "".join(lines[: self._start]).translate(_PLAIN)
        """All that stands above the numbers."""
        self._headers = [self._header(line) for line in reversed(lines[: self._start])]
        self._names = next((names for names in self._headers if len(names) == self.width), [])

    def sample(self) -> Float[np.ndarray, "n columns"]:
        """The first block of rows."""
        return self._numbers(*next(self._lines()))

    def last(self, column: int) -> float:
        """A column's value in the last whole row, without parsing the rows before it."""
        with open_text(self.path) as file:
            if file.seekable():
                file.buffer.seek(max(0, self.path.stat().st_size - _TAIL_BYTES) // 4 * 4)
            tail = b"".join(deque(iter(lambda: file.buffer.read(_TAIL_BYTES), b""), maxlen=2))
            lines = tail.replace(b"\0", b"").decode(errors="ignore").splitlines()
            rows = map(self._cells, reversed(lines[:-1] if is_damaged(file.buffer) else lines))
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
                yield self._exact_ns(lines, time_column, unit_ns), values

    def columns(self, *aliases: Sequence[str]) -> list[int] | None:
        """For each list of names, the column that the header calls so; None without such a header.

        Case, punctuation and a unit after the name do not count.
        """
        for names in self._headers:
            found = find_columns(names, *aliases)
            if found and max(found) < self.width <= len(names):
                self._names = names
                return found
        return None

    def name(self, column: int) -> str:
        """As the header has it, in lower case; empty without a header."""
        return self._names[column] if self._names else ""

    def unit(self, column: int) -> str | None:
        """The unit of time that the header states, as in `t_us` or `time [ms]`."""
        return unit_in(self.name(column))

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Blocks of lines from the first row on, each with the number of its first line."""
        with open_text(self.path) as file:
            first = 1
            while text := file.read(_BLOCK_CHARACTERS) + file.readline(MAX_LINE_CHARACTERS + 1):
                lines = io.StringIO(text).readlines()
                if len(longest := max(lines, key=len)) > MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.path}, line {first + lines.index(longest)}: longer than the limit "
                        f"of {MAX_LINE_CHARACTERS} characters; check that it is the right file"
                    )
                if is_damaged(file.buffer):
                    if self._notes is None:
                        raise InputError(f"{self.path} is cut short or damaged: copy it again")
                    warn_cut_short(self._notes, self.path)
                    lines = lines if text.endswith("\n") else lines[:-1]
                if (skipped := max(self._start + 1 - first, 0)) < len(lines):
                    yield first + skipped, lines[skipped:]
                first += len(lines)

    def _exact_ns(self, lines: list[str], column: int, unit_ns: int) -> Int64[np.ndarray, " n"]:
        if np.finfo(np.longdouble).nmant >= 63:
            values = self._if_clean(lines, np.longdouble)
            if values is not None:
                return np.rint(values[:, column] * unit_ns).astype(np.int64)
        rows = filter(self._is_row, map(self._cells, lines))
        return np.array([to_ns(row[column], unit_ns) for row in rows], np.int64)

    def _if_clean(self, lines: list[str], kind: type) -> Float[np.ndarray, "n columns"] | None:
        """By NumPy's parser, which is quick but takes only clean lines."""
        if not self._decimal_comma and lines[0].strip():
            with suppress(ValueError):
                values: np.ndarray = np.loadtxt(lines, kind, None, self._separator, ndmin=2)
                return values if values.shape[1] == self.width else None
        return None

    def _numbers(self, first: int, lines: list[str]) -> Float[np.ndarray, "n columns"]:
        if (values := self._if_clean(lines, float)) is not None:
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


def find_columns(names: Sequence[str], *aliases: Sequence[str]) -> list[int] | None:
    """For each list of aliases, where one is among the names, less their punctuation and unit."""
    bare = (_OTHER_UNIT.sub("", _UNIT.sub("", _BRACKET.sub("", name.lower()))) for name in names)
    plain = [re.sub(r"[^a-z0-9]", "", name) for name in bare]
    found = [next((k for k, name in enumerate(plain) if name in each), -1) for each in aliases]
    return found if min(found) >= 0 else None


def unit_in(name: str) -> str | None:
    """The unit of time at the end of a name."""
    match = _UNIT.search(name.lower())
    return next((unit for unit in UNIT_NS if match and match[unit]), None)


def to_ns(text: str, unit_ns: int = UNIT_NS["s"]) -> int:
    """A finite number of some unit of time, in nanoseconds and without a float's rounding."""
    return round(Decimal(text) * unit_ns)


def _refuse_thousands(cells: Sequence[str], path: Path) -> None:
    """In 998, 999, 1.000, 1.001 the mark is no decimal one: that would be in all, or drop zeros."""
    marked = [cell for cell in cells if "." in cell]
    is_mixed = any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells)
    keeps_zeros = len(marked) >= _ENOUGH_MARKED or any(cell.endswith("0") for cell in marked)
    if is_mixed and keeps_zeros and all(map(_THOUSANDS.fullmatch, marked)):
        raise InputError(
            f"{path} seems to mark thousands, as in {marked[0]}: save its numbers without that mark"
        )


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
