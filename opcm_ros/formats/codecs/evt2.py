"""Prophesee's EVT2 and EVT2.1: words with a type, six bits of time and a pixel.

An EVT2.1 word is an EVT2 word above a mask of 32 neighbours in the row.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int64, UInt16, UInt32

from opcm_ros.core.kernels import kernel
from opcm_ros.core.types import Events
from opcm_ros.formats.codecs.words import columns_for
from opcm_ros.stream.compiled import lowest_bit

_TIME_HIGH = 8
_HIGH_PERIOD = 1 << 28


class Evt2Decoder:
    """Decodes the words of one stream, in order. Events before its first time word are left out."""

    word: np.dtype = np.dtype("<u4")

    def __init__(self) -> None:
        self._high = -1

    def decode(self, words: np.ndarray) -> Events:
        return self._events(words, np.ones(len(words), np.uint32), len(words))

    def _events(self, heads: np.ndarray, masks: np.ndarray, room: int) -> Events:
        columns = columns_for(room)
        high = np.array([self._high])
        count = _decode(heads, masks, high, *columns)
        self._high = int(high[0])
        t_ns, x, y, on = (column[:count] for column in columns)
        return Events(t_ns, x, y, on)


class Evt21Decoder(Evt2Decoder):
    """`legacy` is the order of older cameras, which send the mask last."""

    word = np.dtype("<u8")

    def __init__(self, legacy: bool) -> None:
        super().__init__()
        self._order = slice(None, None, 1 if legacy else -1)

    def decode(self, words: np.ndarray) -> Events:
        heads, masks = words.view("<u4").reshape(-1, 2).T[self._order].copy()
        return self._events(heads, masks, _count_bits(masks))


@kernel
def _count_bits(masks: UInt32[np.ndarray, " words"]) -> int:
    count = 0
    for mask in masks:
        bits = np.int64(mask)
        while bits:
            count, bits = count + 1, bits & (bits - 1)
    return count


@kernel
def _decode(
    heads: UInt32[np.ndarray, " words"],
    masks: UInt32[np.ndarray, " words"],
    state: Int64[np.ndarray, " 1"],
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    on: Bool[np.ndarray, " n"],
) -> int:
    """`state` is the latest high time, with its wraps; negative before the first."""
    n, high = 0, state[0]
    for i in range(len(heads)):
        head = np.int64(heads[i])
        kind = head >> 28
        if kind == _TIME_HIGH:
            later = high // _HIGH_PERIOD * _HIGH_PERIOD * (high > 0) + head % _HIGH_PERIOD
            high = later + _HIGH_PERIOD * (high - later > _HIGH_PERIOD // 2)
        elif kind <= 1 and high >= 0:
            mask, column = np.int64(masks[i]), head >> 11 & 0x7FF
            while mask:
                t_ns[n] = 1000 * (64 * high + (head >> 22 & 0x3F))
                x[n], y[n], on[n] = column + lowest_bit(mask), head & 0x7FF, kind
                n, mask = n + 1, mask & (mask - 1)
    state[0] = high
    return n
