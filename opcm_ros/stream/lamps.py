"""Leave out *lamps*: things that turn their pixels on and off at one steady period."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int32, Int64, UInt16, UInt32

from opcm_ros.core.native.machine import prefetch
from opcm_ros.core.types import Events
from opcm_ros.stream.buffer import EventBuffer
from opcm_ros.stream.compiled import BITS, EVENTS, as_bits, lowest_bit, signed, typed_kernel

BLOCK_PX = 4
"""Side of the blocks that are left out whole. Every second pixel of every second row is watched."""
LONGEST_US = 12_500
"""Period. Mains light has 10 or 8.3 ms, and texture that passes a pixel is seldom as quick."""
STEADY = 0.15
"""By this share, a period may differ from the one before it."""
CONVINCED = 4
"""Periods in a block that were steady, less those that were not, for it to be a lamp."""
HOLDS_US = 110_000
"""How long a block stays out after that: until its last flicker has left the span."""
_MORE_LAMPS = 1.1
"""Growth of the lit area at which older events are judged again. A lamp that moves grows less."""
_BATCH = 16 * BITS
"""Events that go through the stages of `_watch` together, within the nearest cache."""
unsigned = np.uint64


class Lamps:
    """Watches a stream once, in time order, and finds the lamps' events in parts of it."""

    def __init__(self, width: int, height: int, coarseness: int) -> None:
        self._shift = coarseness  # A large sensor's blocks are twice as wide.
        watched = (height >> coarseness) + 1, (width >> coarseness) + 1
        self._darkening, self._turns = np.zeros(watched, bool), np.zeros((*watched, 2), np.int32)
        blocks = (height >> coarseness + 1) + 3, (width >> coarseness + 1) + 3
        self._votes, self._until = np.zeros(blocks, np.int8), np.zeros(blocks, np.int64)
        self._memory = self._darkening.ravel(), self._turns, self._votes, self._until
        self._room = np.empty(_BATCH, bool), np.empty(_BATCH + 1, np.uint32)
        self._others = EventBuffer()
        self.reset()

    def reset(self) -> None:
        for memory in self._memory:
            memory.fill(0)
        self._seen_ns = -(2**63)
        self._lit_until_us = self._period_us = 0
        self._sieved_ns, self._fewest_lit = (0, -1), 0
        """From and until when `_others` is complete, and the fewest blocks that were lit for it."""

    @property
    def hertz(self) -> float:
        """Of the lamps that were seen last."""
        return 1e6 / max(self._period_us, 1)

    def watch(self, events: Events, end_ns: int) -> bool:
        """Take these events, the last before `end_ns`. Returns whether a lamp is lit."""
        if end_ns < self._seen_ns:
            self.reset()
        first, self._seen_ns = events.t_ns.searchsorted(self._seen_ns), end_ns
        columns = events.t_ns, events.x, events.y, events.polarity
        until_us, period_us = _watch(*columns, first, self._shift, *self._room, *self._memory)
        if period_us:
            self._lit_until_us, self._period_us = until_us, period_us
        return bool(self._lit_until_us) and self._lit_until_us * 1000 > end_ns

    def others(self, events: Events, start_ns: int) -> Events:
        """Of those last watched, which are all from `start_ns` on, the ones that no lamp has made.

        A lamp may make most of them, so each is judged only once, unless more lamps have been found
        since. They last until the next call.
        """
        dark, others = self._until <= self._seen_ns // 1000, self._others
        lit, (from_ns, until_ns) = dark.size - int(np.count_nonzero(dark)), self._sieved_ns
        if not from_ns <= start_ns <= until_ns or lit > _MORE_LAMPS * self._fewest_lit:
            others.clear()
            until_ns, self._fewest_lit = start_ns, lit
        self._sieved_ns, self._fewest_lit = (start_ns, self._seen_ns), min(self._fewest_lit, lit)
        others.forget_before(start_ns)
        first = int(events.t_ns.searchsorted(until_ns))
        columns = events.t_ns, events.x, events.y, events.polarity
        blocks = dark.ravel(), dark.shape[1], self._shift + 1
        room = others.room_for(len(events) - first)
        others.keep(_sieve(*columns, first, *blocks, self._room[1], *room))
        return others.lend()


@typed_kernel(f"{EVENTS}, i8, u8, b1[::1], u4[::1], b1[::1], i4[:, :, ::1], i1[:, ::1], i8[:, ::1]")
def _watch(
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    first: int,
    shift: np.uint64,
    watched: Bool[np.ndarray, " batch"],
    turning: UInt32[np.ndarray, " batch+1"],
    darkening: Bool[np.ndarray, " rows*cols"],
    turns: Int32[np.ndarray, "rows cols 2"],
    votes: np.ndarray,
    until: Int64[np.ndarray, "block_rows block_cols"],
) -> tuple[int, int]:
    """Time each pixel's turns from darker to brighter. It keeps the microsecond of its last turn,
    and its last period. No branch could foresee which events matter, so they are listed first.

    Returns:
        Until which microsecond there is a lamp, and its mean period; zeros if none was seen.
    """
    latest = periods = lamps = 0
    one, skipped, pitch = unsigned(1), np.uint16((1 << signed(shift)) - 1), unsigned(turns.shape[1])
    for start in range(first, len(x), _BATCH):
        xs, ys, brighter = x[start:], y[start:], polarity[start:]
        count, turned = min(_BATCH, len(xs)), unsigned(0)
        for k in range(count):
            watched[k] = (xs[k] | ys[k]) & skipped == 0
        for k in range(count, _BATCH):
            watched[k] = False
        for word in range(0, count, BITS):
            bits = as_bits(watched, word)
            while bits:
                i, bits = unsigned(word + lowest_bit(bits)), bits & bits - 1
                pixel, turning[turned] = (ys[i] >> shift) * pitch + (xs[i] >> shift), i
                turned += unsigned(brighter[i] & darkening[pixel])
                darkening[pixel] = not brighter[i]
        for k in range(turned):  # These lie far apart, and the next loop would wait for each.
            i = turning[k]
            prefetch(t_ns, start + i)
            prefetch(turns, 2 * signed((ys[i] >> shift) * pitch + (xs[i] >> shift)))
        for k in range(turned):
            i = unsigned(start) + turning[k]
            row, col, now = y[i] >> shift, x[i] >> shift, t_ns[i] // 1000
            period = (now - turns[row, col, 0]) & 0x7FFFFFFF
            change, slack = period - turns[row, col, 1], STEADY * period
            steady = signed((period < LONGEST_US) & (change < slack) & (change > -slack))
            turns[row, col, 0], turns[row, col, 1] = now & 0x7FFFFFFF, period
            row, col = (row >> one) + one, (col >> one) + one
            vote = votes[row, col] + 2 * steady - 1
            vote = votes[row, col] = vote + (vote < 0) - (vote > 2 * CONVINCED)
            if steady * vote >= CONVINCED:
                latest, periods, lamps = now + HOLDS_US, periods + period, lamps + 1
                for j in (row - one, row, row + one):
                    until[j, col - one] = until[j, col] = until[j, col + one] = latest
    return latest, periods // max(lamps, 1)


@typed_kernel(f"{EVENTS}, i8, b1[::1], i8, u8, u4[::1], i8[::1], u2[::1], u2[::1], b1[::1]")
def _sieve(
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    first: int,
    dark: Bool[np.ndarray, " blocks"],
    cols: int,
    shift: np.uint64,
    places: UInt32[np.ndarray, " batch+1"],
    new_t_ns: np.ndarray,
    new_x: np.ndarray,
    new_y: np.ndarray,
    new_polarity: np.ndarray,
) -> int:
    """Copy the events of dark blocks, from the `first` on. Returns how many."""
    inner, pitch = dark[cols + 1 :], np.uint32(cols)
    kept, shift = unsigned(0), shift & unsigned(3)
    for start in range(first, len(x), _BATCH):
        xs, ys, found = x[start:], y[start:], unsigned(0)
        count = min(_BATCH, len(xs))
        for k in range(count):
            places[k] = (ys[k] >> shift) * pitch + (xs[k] >> shift)
        for k in range(count):
            block, places[found] = places[k], k
            found += unsigned(inner[block])
        for k in range(found):
            i, to = unsigned(start) + places[k], kept + k
            new_t_ns[to], new_x[to], new_y[to], new_polarity[to] = t_ns[i], x[i], y[i], polarity[i]
        kept += found
    return signed(kept)
