"""What the two encodings that are streams of 16-bit words share.

A word's top four bits are its code. Most words set a part of the decoder's state; the rest give
one event, or a run of neighbouring ones as a bit mask. Each kernel fills arrays that
`most_events` has sized, and returns how many events it wrote.
"""

from __future__ import annotations

import numba
import numpy as np
from jaxtyping import UInt16

# Stated signatures compile on import, so that the first packet does not wait for the compiler.
FILLS = "i8(u2[::1], i8, i8, i8[::1], u2[::1], u2[::1], b1[::1]"
_BIT_OF = np.zeros(37, np.int64)
"""The 32 powers of two leave different remainders by 37, which so tell a lone bit's place."""
_BIT_OF[2 ** np.arange(32) % 37] = np.arange(32)


def columns_for(room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Times, columns, rows and polarities, for a kernel to fill."""
    x, y = np.empty((2, room), np.uint16)
    return np.empty(room, np.int64), x, y, np.empty(room, np.bool_)


@numba.njit("UniTuple(i8, 2)(i8)", cache=True, nogil=True)
def split(word: int) -> tuple[int, int]:
    return word >> 12, word & 0xFFF


@numba.njit(inline="always")
def lowest_bit(mask: int | np.int64) -> int:
    """The place of the lowest bit that is set, among 32."""
    return _BIT_OF[np.uint32(mask & -mask) % np.uint32(37)]


@numba.njit("i8(u2[::1])", cache=True, nogil=True)
def most_events(words: UInt16[np.ndarray, " words"]) -> int:
    """A bound on the events in `words`, in either encoding."""
    count = len(words)
    for i in range(len(words)):
        count += 11 * (words[i] >> np.uint16(13) == 2)  # The codes 4 and 5 are masks.
    return count
