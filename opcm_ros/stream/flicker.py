"""Keep flickering light from being taken for motion.

A *lamp* turns its pixels on and off at one steady period, many times a window, and is left out.
Fainter light only *pulses*: it makes pixels that are near their threshold fire, and take it back.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int16, Int32, Int64, UInt16, UInt32

from opcm_ros.core.native.machine import clear
from opcm_ros.core.types import Events
from opcm_ros.stream.buffer import EventBuffer
from opcm_ros.stream.chosen import COLUMNS, SPAN, Chosen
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
MAINS_HZ = (100.0, 120.0)
_PULSES, _FEWEST = 0.15, 1500
"""The amplitude of polarity from which light pulses, and the events that it is judged by. Chance
gives that many an amplitude of 0.04."""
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
        others.take_back()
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


def pulse_hertz(
    phase: Float32[np.ndarray, " n"], polarity: Bool[np.ndarray, " n"], span_s: float
) -> float:
    """100 or 120 if mains light bunches the events of a span in time, else 0."""
    if span_s * MAINS_HZ[0] < 1.9 or len(phase) < _FEWEST:
        return 0.0
    return _strongest_pulse(phase, polarity, span_s)


@typed_kernel("given(f4), given(b1), f8")
def _strongest_pulse(phase: np.ndarray, polarity: np.ndarray, span_s: float) -> float:
    """By the amplitude of polarity at each of the `MAINS_HZ`, in a sample of the events."""
    stride = len(phase) // _FEWEST | 1
    count, mean = (len(phase) + stride - 1) // stride, 0.0
    for k in range(count):
        mean += polarity[unsigned(k * stride)] / count
    found, most = 0.0, _PULSES
    for hertz in MAINS_HZ:
        real = imaginary = 0.0
        for k in range(count):
            i = unsigned(k * stride)
            # Triangle waves serve as well as sines.
            turn, sign = phase[i] * span_s * hertz, polarity[i] - mean
            real += sign * (abs(turn - np.floor(turn) - 0.5) - 0.25)
            imaginary += sign * (abs(turn - np.floor(turn + 0.25) - 0.25) - 0.25)
        swing = 8 * (real * real + imaginary * imaginary) ** 0.5 / count
        if swing > most:
            found, most = hertz, swing
    return found


class Pairs:
    """Cancels each event that its pixel takes back within a span, and the one that does so.

    Under pulsing light such a pair is seldom a change of the scene, and it would be sharpest at
    any flow but the right one.
    """

    def __init__(self, width: int, height: int) -> None:
        self._width, self._tallies = width, np.empty(height * width, np.int16)

    def cancel(self, span: Chosen) -> Chosen:
        """A copy of all the others."""
        x, y, phase, polarity = kept = Chosen.empty(len(span.x))
        first = _cancel(*span, self._width, self._tallies, *kept)
        return Chosen(x[first:], y[first:], phase[first:], polarity[first:])


@typed_kernel(f"{SPAN}, u8, i2[::1], {COLUMNS}")
def _cancel(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    phase: Float32[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    width: np.uint64,
    tallies: Int16[np.ndarray, " height*width"],
    new_x: np.ndarray,
    new_y: np.ndarray,
    new_phase: np.ndarray,
    new_polarity: np.ndarray,
) -> int:
    """An event against its pixel's net change takes back the newest one that is still standing.

    A tally is first that net change, and on the way back the events that are yet to be taken back.
    The new columns are filled from their end. Returns where they begin.
    """
    takes_back = new_polarity  # Each is read before a kept event can land on it.
    clear(tallies)
    for i in range(len(x)):
        pixel, sign = y[i] * width + x[i], 2 * polarity[i] - 1
        tallies[pixel], takes_back[i] = tallies[pixel] + sign, tallies[pixel] * sign < 0
    clear(tallies)
    free = len(x) - 1
    for k in range(len(x)):
        j, to = unsigned(len(x) - 1 - k), unsigned(free)
        col, row, takes = x[j], y[j], signed(takes_back[j])
        debt = tallies[row * width + col]
        paired = signed(debt + takes > 0)
        tallies[row * width + col] = debt + 2 * takes - paired
        new_x[to], new_y[to], new_phase[to], new_polarity[to] = col, row, phase[j], polarity[j]
        free += paired - 1
    return free + 1
