"""Kernels for the two `EventPacket` encodings that are streams of 16-bit words.

A word's top four bits are its code. Most words set a part of the decoder's state; the rest give
one event, or a run of neighbouring ones as a bit mask. Each kernel fills arrays that
`most_events` has sized, and returns how many events it wrote.
"""

from __future__ import annotations

import numba
import numpy as np
from jaxtyping import Bool, Int64, UInt16

ROW, BASE, POLARITY, HIGH, LOW, WRAPS, SYNC = range(7)
"""Slots of the state that evt3 carries from packet to packet."""
NEEDS_HIGH, NEEDS_LOW, IN_SYNC = range(3)
"""Values of `SYNC`: events mean nothing until a high and then a low time word have come."""

# Stated signatures compile on import, so that the first packet does not wait for the compiler.
_FILLS = "i8(u2[::1], i8, i8, i8[::1], u2[::1], u2[::1], b1[::1]"


def new_evt3_state() -> Int64[np.ndarray, " 7"]:
    return np.zeros(7, np.int64)


@numba.njit("UniTuple(i8, 2)(i8)", cache=True, nogil=True)
def _split(word: int) -> tuple[int, int]:
    return word >> 12, word & 0xFFF


@numba.njit("i8(u2[::1])", cache=True, nogil=True)
def most_events(words: UInt16[np.ndarray, " words"]) -> int:
    """A bound on the events in `words`, in either encoding."""
    count = 0
    for word in words:
        code = word >> 12
        count += 12 if code == 4 else 8 if code == 5 else 1
    return count


@numba.njit(_FILLS + ")", cache=True, nogil=True)
def decode_libcaer_cmp(
    words: UInt16[np.ndarray, " words"],
    width: int,
    height: int,
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    on: Bool[np.ndarray, " n"],
) -> int:
    """Times count from the packet's `time_base`; nothing carries over between packets."""
    n = high = low = column = base = polarity = 0
    for word in words:
        code, value = _split(word)
        row, mask, sign = 0, 0, polarity
        if code == 0:
            high = value
        elif code == 1:
            low = value
        elif code == 2:
            column = value & 0x7FF
        elif code == 3:
            row, mask, sign = value & 0x7FF, 1, value >> 11
        elif code == 4:
            base, polarity = value & 0x7FF, value >> 11
        elif code == 5:
            row, mask = base, value & 0xFF
            base += 8
        while mask:
            if mask & 1 and column < width and row < height:
                t_ns[n], x[n], y[n], on[n] = 1000 * (4096 * high + low), column, row, sign
                n += 1
            row, mask = row + 1, mask >> 1
    return n


@numba.njit(_FILLS + ", i8[::1])", cache=True, nogil=True)
def decode_evt3(
    words: UInt16[np.ndarray, " words"],
    width: int,
    height: int,
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    on: Bool[np.ndarray, " n"],
    state: Int64[np.ndarray, " 7"],
) -> int:
    """Times count from the last wrap of the sensor's 24-bit clock before decoding began."""
    n = 0
    for word in words:
        code, value = _split(word)
        column, mask, sign = state[BASE], 0, state[POLARITY]
        if code == 8:
            # The sensor's high word may step back a little without having wrapped.
            state[WRAPS] += state[HIGH] - value > 10
            state[HIGH], state[SYNC] = value, max(state[SYNC], NEEDS_LOW)
        elif code == 6:
            if state[SYNC] != NEEDS_HIGH:
                state[LOW], state[SYNC] = value, IN_SYNC
        elif state[SYNC] != IN_SYNC:
            continue
        elif code == 0:
            state[ROW] = value & 0x7FF
        elif code == 2:
            column, mask, sign = value & 0x7FF, 1, value >> 11
        elif code == 3:
            state[BASE], state[POLARITY] = value & 0x7FF, value >> 11
        elif code == 4:
            mask = value
            state[BASE] += 12
        elif code == 5:
            mask = value & 0xFF
            state[BASE] += 8
        while mask:
            if mask & 1 and column < width and state[ROW] < height:
                t_ns[n] = 1000 * ((state[WRAPS] << 24) + (state[HIGH] << 12) + state[LOW])
                x[n], y[n], on[n] = column, state[ROW], sign
                n += 1
            column, mask = column + 1, mask >> 1
    return n
