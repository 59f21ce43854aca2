"""Find the events of lone and of hot pixels. A moving edge fires several neighbours about equally.

The whole span is judged at once. A filter that looks only back in time drops the leading side of
every edge, and so biases the flow.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, UInt8, UInt16, UInt32

from opcm_ros.stream.chosen import Chosen, Places
from opcm_ros.stream.compiled import signed, typed_kernel

_HOT_FLOOR = 6
"""A hot pixel fires this many times more than twice its second busiest neighbour."""
_FULL = 255
"""Where a pixel's count stops. Bytes keep a large sensor's counts in the cache."""
_SAMPLED_ROWS = 16
u8, unsigned = np.uint8, np.uint64


class NoiseFilter:
    def __init__(self, width: int, height: int) -> None:
        self.lone_share = 0.0
        """In some rows of the last span, of the pixels with only silent neighbours, the share
        that fired."""
        self._width = width
        # Flat, with a silent pixel between the rows and a silent row above and below.
        self._counts = np.zeros((height + 2) * (width + 1) + 1, u8)
        self._doubted = np.zeros(height * (width + 1), np.bool_)
        self._pixels, self._places = np.empty((2, 0), np.uint32)

    def find(self, span: Chosen, lone: bool, hot: bool) -> Places:
        """The places of the events of those kinds of pixel, until the next call."""
        if len(span.x) >= len(self._places):
            self._pixels, self._places = np.empty((2, 2 * len(span.x) + 1), np.uint32)
        room = self._counts, self._doubted, self._pixels, self._places
        count, self.lone_share = _find(span.x, span.y, self._width + 1, lone, hot, *room)
        return self._places[:count]


@typed_kernel("given(u2), given(u2), u8, b1, b1, u1[::1], b1[::1], u4[::1], u4[::1]")
def _find(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    pitch: np.uint64,
    drop_lone: bool,
    drop_hot: bool,
    counts: UInt8[np.ndarray, " padded"],
    doubted: Bool[np.ndarray, " pixels"],
    pixels: UInt32[np.ndarray, " room"],
    places: UInt32[np.ndarray, " room"],
) -> tuple[int, float]:
    for at in range(len(counts)):
        counts[at] = 0
    above, here, below = counts, counts[pitch:], counts[pitch + pitch :]
    own = here[1:]
    for i in range(len(x)):
        pixels[i] = y[i] * pitch + x[i]
    for i in range(len(x)):
        own[pixels[i]] += own[pixels[i]] < _FULL
    for c in range(len(doubted)):
        # The busiest neighbour may be hot as well, so ask two opposite halves of the ring.
        one = max(max(above[c], above[c + 1]), max(above[c + 2], here[c]))
        other = max(max(below[c], below[c + 1]), max(below[c + 2], here[c + 2]))
        usual = min(one, other)
        hot = (usual <= u8((_FULL - _HOT_FLOOR) // 2)) & (own[c] > u8(_HOT_FLOOR + 2 * usual))
        doubted[c] = ((max(one, other) == 0) & drop_lone) | (hot & drop_hot)
    found = unsigned(0)
    for i in range(len(x)):
        places[found] = i
        found += unsigned(doubted[pixels[i]])

    width, height = signed(pitch) - 1, len(doubted) // signed(pitch)
    quiet, lonely = 1, 0
    for row in range(0, height, max(height // _SAMPLED_ROWS, 1)):
        above = counts[row * (width + 1) :]
        here, below = above[pitch:], above[pitch + pitch :]
        for c in range(width):
            ring = above[c] | above[c + 1] | above[c + 2] | here[c] | here[c + 2]
            lone = ring | below[c] | below[c + 1] | below[c + 2] == 0
            quiet, lonely = quiet + lone, lonely + (lone & (here[c + 1] > 0))
    return signed(found), lonely / quiet
