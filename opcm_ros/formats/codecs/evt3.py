"""Prophesee's EVT3: 16-bit words, and a state that lasts from one block to the next."""

from __future__ import annotations

import numba
import numpy as np
from jaxtyping import Bool, Int64, UInt16

from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.words import FILLS, columns_for, lowest_bit, most_events, split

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
    row, base, polarity, high, low, wraps, sync, in_file = state
    n, now_ns = 0, 1000 * ((wraps << 24) + (high << 12) + low)
    for word in words:
        code, value = split(word)
        if (code == 2 or code == 0) and sync == IN_SYNC:
            # Most words are these two, in no order that a branch could foresee.
            row = value & 0x7FF if code == 0 else row
            t_ns[n], x[n], y[n], on[n] = now_ns, value & 0x7FF, row, value >> 11
            n += (code == 2) & (value & 0x7FF < width) & (row < height)
        elif code == 8 or (code == 6 and sync != NEEDS_HIGH):
            if code == 6:
                low, sync = value, IN_SYNC
            else:
                # The sensor's high word may step back a little without having wrapped.
                wraps += high - value >= (2048 if in_file else 11)
                if in_file:
                    low, sync = low * (high == value), IN_SYNC
                high, sync = value, max(sync, NEEDS_LOW)
            now_ns = 1000 * ((wraps << 24) + (high << 12) + low)
        elif code == 3 and sync == IN_SYNC:
            base, polarity = value & 0x7FF, value >> 11
        elif (code == 4 or code == 5) and sync == IN_SYNC:
            bits = 12 if code == 4 else 8
            mask = value & (1 << max(min(bits, width - base), 0)) - 1 if row < height else 0
            while mask:
                t_ns[n], x[n], y[n], on[n] = now_ns, base + lowest_bit(mask), row, polarity
                n, mask = n + 1, mask & (mask - 1)
            base += bits
    state[ROW], state[BASE], state[POLARITY], state[SYNC] = row, base, polarity, sync
    state[HIGH], state[LOW], state[WRAPS] = high, low, wraps
    return n
