"""The DAVIS driver's two encodings: libcaer's own records, and their compressed words."""

from __future__ import annotations

import numba
import numpy as np
from jaxtyping import Bool, Int32, Int64, UInt16

from opcm_ros.formats.codecs.words import FILLS, split

LIBCAER_WRAP_US = 2**31


@numba.njit(FILLS + ")", cache=True, nogil=True)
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
        code, value = split(word)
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


# A stated signature compiles on import, so that the first packet does not wait for the compiler.
@numba.njit("(int32[::1], int64)", cache=True, nogil=True)
def unpack_libcaer(pairs: Int32[np.ndarray, " 2*n"], time_base: int) -> tuple[np.ndarray, ...]:
    """The columns of `Events`, from each event's address and time in microseconds."""
    count, wrapped_us = len(pairs) // 2, 0
    t_ns, on = np.empty(count, np.int64), np.empty(count, np.bool_)
    x, y = np.empty(count, np.uint16), np.empty(count, np.uint16)
    for i in range(count):
        address, t_us = pairs[2 * i], np.int64(pairs[2 * i + 1])
        # Only a step of half the period is a wrap. Were any step back one, a single early event
        # would throw the rest of its packet 36 minutes ahead.
        step_us = t_us - pairs[max(2 * i - 1, 1)]
        if abs(step_us) > LIBCAER_WRAP_US // 2:
            wrapped_us -= round(step_us / LIBCAER_WRAP_US) * LIBCAER_WRAP_US
        t_ns[i] = 1000 * (t_us + wrapped_us) + time_base
        x[i], y[i], on[i] = address >> 17 & 0x7FFF, address >> 2 & 0x7FFF, address & 2 != 0
    return t_ns, x, y, on
