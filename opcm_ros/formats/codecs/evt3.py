"""Prophesee's EVT3: 16-bit words, and a state that lasts from one block to the next."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int64, UInt16

from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.words import (
    LINE_BIT,
    SIDE_PX,
    TIME_BIT,
    add_run,
    either,
    room_for,
    unpack,
)
from opcm_ros.stream.compiled import signed, typed_kernel

WRAP_NS = 1000 << 24
"""The period of the sensor's clock."""
_ROW, _BASE, _POLARITY, _HIGH, _LOW, _WRAPS, _SYNC = range(7)
"""Slots of the state."""
_NEEDS_HIGH, _NEEDS_LOW, _IN_SYNC = range(3)
"""Values of `_SYNC`: events mean nothing until a high and then a low time word have come."""
_PLAIN_CODES = 1 << 0 | 1 << 2 | 1 << 6
"""A bit each for a row, an event and a low time."""


class Evt3Decoder:
    """Decodes words in order: a file's by the rules of Prophesee's reader, else by the driver's."""

    word = np.dtype("<u2")

    def __init__(self, in_file: bool = True) -> None:
        self._state, self._in_file = np.zeros(7, np.int64), in_file

    def lose_sync(self) -> None:
        """Some words have gone missing."""
        self._state[_SYNC] = _NEEDS_HIGH

    def decode(self, words: np.ndarray, width: int = SIDE_PX, height: int = SIDE_PX) -> Events:
        """Times count from the last wrap of the sensor's 24-bit clock before decoding began."""
        packed, zero_ns = room_for(words), int(self._state[_WRAPS]) * WRAP_NS
        count = _decode(words, self._in_file, self._state, packed)
        return unpack(packed[:count], zero_ns, width, height, by_rows=True)


@typed_kernel("given(u2), b1, i8[::1], i8[::1]")
def _decode(
    words: UInt16[np.ndarray, " words"],
    in_file: bool,
    state: Int64[np.ndarray, " 7"],
    packed: Int64[np.ndarray, " room"],
) -> int:
    row, base, polarity, sync = state[_ROW], state[_BASE], state[_POLARITY], state[_SYNC]
    high, low, wraps, count = state[_HIGH], state[_LOW], 0, 0
    since, plain = high << TIME_BIT + 12, _PLAIN_CODES * (sync == _IN_SYNC)
    for i in range(len(words)):
        code, value = signed(words[i]) >> 12, signed(words[i]) & 0xFFF
        if plain >> code & 1:
            row, low = either(code == 0, value & 0x7FF, row), either(code == 6, value, low)
            packed[np.uint64(count)] = since | low << TIME_BIT | row << LINE_BIT | value
            count += code == 2
            continue
        if code == 6 and sync != _NEEDS_HIGH:
            low, sync = value, _IN_SYNC
        elif code == 8:
            # The sensor's high word may step back a little without having wrapped.
            wraps += high - value >= (2048 if in_file else 11)
            if in_file:
                low, sync = low * (high == value), _IN_SYNC
            high, sync = value, max(sync, _NEEDS_LOW)
        elif code == 3 and plain:
            base, polarity = value & 0x7FF, value & 0x800
        elif (code == 4 or code == 5) and plain:
            bits = 12 if code == 4 else 8
            common = since | low << TIME_BIT | row << LINE_BIT | polarity
            count, base = add_run(packed, count, common, base, value & (1 << bits) - 1), base + bits
        since, plain = (wraps << 12 | high) << TIME_BIT + 12, _PLAIN_CODES * (sync == _IN_SYNC)
    state[_ROW], state[_BASE], state[_POLARITY], state[_SYNC] = row, base, polarity, sync
    state[_HIGH], state[_LOW], state[_WRAPS] = high, low, state[_WRAPS] + wraps
    return count
