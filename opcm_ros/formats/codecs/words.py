"""What the two encodings that are streams of 16-bit words share.

A word's top four bits are its code. Most words set a part of the decoder's state; the rest give
one event, or a run of neighbouring ones as a bit mask. The codes come in no order that a branch
could foresee. So a decoder writes a *packed* event for every word, and moves on only if it was
one. From the top, that holds microseconds, the *line* (a row or a column), the polarity, and the
place along the line.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int64, UInt16

from opcm_ros.core.kernels import subroutine
from opcm_ros.core.types import Events
from opcm_ros.stream.compiled import lowest_bit, signed, typed_kernel

SIDE_PX = 2048
"""Eleven bits reach no further."""
LINE_BIT, TIME_BIT = 12, 23
"""Where those parts of a packed event begin."""


def columns_for(room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Times, columns, rows and polarities, for a kernel to fill."""
    x, y = np.empty((2, room), np.uint16)
    return np.empty(room, np.int64), x, y, np.empty(room, np.bool_)


def room_for(words: UInt16[np.ndarray, " words"]) -> Int64[np.ndarray, " n"]:
    """For as many packed events as there can be in `words`, in either encoding."""
    return np.empty(_most_events(words) + 1, np.int64)


def unpack(
    packed: Int64[np.ndarray, " n"], zero_ns: int, width: int, height: int, by_rows: bool
) -> Events:
    """Those that are on the sensor. Their times take the place of `packed`."""
    x, y = np.empty((2, len(packed)), np.uint16)
    on = np.empty(len(packed), np.bool_)
    lines, places = (y, x) if by_rows else (x, y)
    last_line, last_place = _unpack(packed, zero_ns, lines, places, on)
    right, bottom = (last_place, last_line) if by_rows else (last_line, last_place)
    events = Events(packed, x, y, on)
    return events if right < width and bottom < height else events[(x < width) & (y < height)]


@subroutine
def either(condition: bool, value: int, otherwise: int) -> int:
    """Without a branch."""
    return otherwise ^ (otherwise ^ value) & -signed(condition)


@subroutine
def add_run(packed: np.ndarray, count: int, common: int, first: int, mask: int) -> int:
    """Append an event for each bit of `mask`, from the place `first` on. Gives the new count."""
    mask &= (1 << min(max(SIDE_PX - first, 0), 12)) - 1
    while mask:
        packed[count] = common + first + lowest_bit(mask)
        count, mask = count + 1, mask & (mask - 1)
    return count


@typed_kernel("given(u2)")
def _most_events(words: UInt16[np.ndarray, " words"]) -> int:
    masks = 0
    for i in range(len(words)):
        masks += words[i] >> np.uint16(13) == 2  # The codes 4 and 5.
    return len(words) + 11 * masks


@typed_kernel("i8[::1], i8, u2[::1], u2[::1], b1[::1]")
def _unpack(
    packed: Int64[np.ndarray, " n"],
    zero_ns: int,
    lines: UInt16[np.ndarray, " n"],
    places: UInt16[np.ndarray, " n"],
    on: Bool[np.ndarray, " n"],
) -> tuple[int, int]:
    """Returns the largest line and place."""
    for i in range(len(packed)):
        event = packed[i]
        lines[i], places[i] = event >> LINE_BIT & SIDE_PX - 1, event & SIDE_PX - 1
        on[i], packed[i] = event & SIDE_PX != 0, 1000 * (event >> TIME_BIT & 2**41 - 1) + zero_ns
    last_line = last_place = np.uint16(0)
    for i in range(len(packed)):
        last_line, last_place = max(last_line, lines[i]), max(last_place, places[i])
    return int(last_line), int(last_place)
