"""The DAVIS driver's two encodings: libcaer's own records, and their compressed words."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int32, Int64, UInt16

from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.words import (
    LINE_BIT,
    TIME_BIT,
    add_run,
    columns_for,
    either,
    room_for,
    unpack,
)
from opcm_ros.stream.compiled import signed, typed_kernel

LIBCAER_WRAP_US = 2**31


def decode_compressed(words: np.ndarray, time_base: int, width: int, height: int) -> Events:
    """Nothing carries over between packets."""
    packed = room_for(words)
    return unpack(packed[: _decode_words(words, packed)], time_base, width, height, by_rows=False)


def decode_records(pairs: Int32[np.ndarray, " 2*n"], time_base: int) -> Events:
    """From each event's address and time in microseconds."""
    t_ns, x, y, on = columns_for(len(pairs) // 2)
    _decode_pairs(pairs, time_base, t_ns, x, y, on)
    return Events(t_ns, x, y, on)


@typed_kernel("given(u2), i8[::1]")
def _decode_words(words: UInt16[np.ndarray, " words"], packed: Int64[np.ndarray, " room"]) -> int:
    count = high = low = column = base = polarity = 0
    for i in range(len(words)):
        code, value = signed(words[i]) >> 12, signed(words[i]) & 0xFFF
        high, low = either(code == 0, value, high), either(code == 1, value, low)
        column = either(code == 2, value & 0x7FF, column)
        common = (high << 12 | low) << TIME_BIT | column << LINE_BIT
        packed[np.uint64(count)] = common | value
        count += code == 3
        if code == 4:
            base, polarity = value & 0x7FF, value & 0x800
        elif code == 5:
            count, base = add_run(packed, count, common | polarity, base, value & 0xFF), base + 8
    return count


@typed_kernel("given(i4), i8, i8[::1], u2[::1], u2[::1], b1[::1]")
def _decode_pairs(
    pairs: np.ndarray,
    time_base: int,
    t_ns: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    on: np.ndarray,
) -> None:
    wrapped_us = 0
    for i in range(len(t_ns)):
        address, t_us = pairs[2 * i], np.int64(pairs[2 * i + 1])
        # Only a step of half the period is a wrap. Were any step back one, a single early event
        # would throw the rest of its packet 36 minutes ahead.
        step_us = t_us - pairs[max(2 * i - 1, 1)]
        if abs(step_us) > LIBCAER_WRAP_US // 2:
            wrapped_us -= round(step_us / LIBCAER_WRAP_US) * LIBCAER_WRAP_US
        t_ns[i] = 1000 * (t_us + wrapped_us) + time_base
        x[i], y[i], on[i] = address >> 17 & 0x7FFF, address >> 2 & 0x7FFF, address & 2 != 0
