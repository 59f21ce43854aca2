"""Prophesee's EVT3: 16-bit words, and a state that lasts from one block to the next."""

from __future__ import annotations

import numba
import numpy as np
from jaxtyping import Bool, Int64, UInt16

from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.words import FILLS, columns_for, most_events, split

ROW, BASE, POLARITY, HIGH, LOW, WRAPS, SYNC, IN_FILE = range(8)
"""Slots of the state that evt3 carries from packet to packet."""
NEEDS_HIGH, NEEDS_LOW, IN_SYNC = range(3)
"""Values of `SYNC`: events mean nothing until a high and then a low time word have come."""
_SIDE_PX = 2048


def new_evt3_state() -> Int64[np.ndarray, " 8"]:
    return np.zeros(8, np.int64)


class Evt3Decoder:
    """Decodes the words of a file, in order, by the rules of Prophesee's own reader."""

    word = np.dtype("<u2")

    def __init__(self) -> None:
        self._state = new_evt3_state()
        self._state[IN_FILE] = True

    def decode(self, words: np.ndarray) -> Events:
        columns = columns_for(most_events(words))
        count = decode_evt3(words, _SIDE_PX, _SIDE_PX, *columns, self._state)
        t_ns, x, y, on = (column[:count] for column in columns)
        return Events(t_ns, x, y, on)


@numba.njit(FILLS + ", i8[::1])", cache=True, nogil=True)
def decode_evt3(
    words: UInt16[np.ndarray, " words"],
    width: int,
    height: int,
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    on: Bool[np.ndarray, " n"],
    state: Int64[np.ndarray, " 8"],
) -> int:
    """Times count from the last wrap of the sensor's 24-bit clock before decoding began."""
    n = 0
    for word in words:
        code, value = split(word)
        column, mask, sign = state[BASE], 0, state[POLARITY]
        if code == 8:
            # The sensor's high word may step back a little without having wrapped.
            state[WRAPS] += state[HIGH] - value >= (2048 if state[IN_FILE] else 11)
            if state[IN_FILE]:
                state[LOW], state[SYNC] = state[LOW] * (state[HIGH] == value), IN_SYNC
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
