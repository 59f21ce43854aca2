"""Keep flickering light from being taken for motion.

A *lamp* turns its pixels on and off at one steady period, many times a window, and is left out.
Fainter light only *pulses*: it makes pixels that are near their threshold fire, and take it back.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int16, Int32, Int64, UInt16, UInt32

from opcm_ros.core.native.machine import clear
from opcm_ros.core.types import Events
from opcm_ros.stream.chosen import Chosen, Places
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
        self.reset()

    def reset(self) -> None:
        for memory in self._memory:
            memory.fill(0)
        self._seen_ns = -(2**63)
        self._lit_until_us = self._period_us = 0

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

    def others(self, events: Events, own: int, wanted: int) -> Places:
        """The events that no lamp has made: all from the place `own` on, or the last `wanted`."""
        dark, places = self._until <= self._seen_ns // 1000, np.empty(len(events) + 1, np.uint32)
        blocks = dark.ravel(), dark.shape[1], self._shift + 1
        count = _find_dark(events.x, events.y, *blocks, own, wanted, self._room[1], places)
        return places[len(places) - count :]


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


@typed_kernel("given(u2), given(u2), b1[::1], i8, u8, i8, i8, u4[::1], u4[::1]")
def _find_dark(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    dark: Bool[np.ndarray, " blocks"],
    cols: int,
    shift: np.uint64,
    own: int,
    wanted: int,
    blocks: UInt32[np.ndarray, " batch+1"],
    places: UInt32[np.ndarray, " n+1"],
) -> int:
    """Fills `places` from its end, and returns with how many."""
    inner, pitch = dark[cols + 1 :], np.uint32(cols)
    free, end, shift = unsigned(len(x)), len(x), shift & unsigned(3)
    while end > 0:
        start = max(end - _BATCH, min(own, end - wanted + len(x) - signed(free)), 0)
        if start >= end:
            break
        xs, ys = x[start:], y[start:]
        for k in range(end - start):
            blocks[k] = (ys[k] >> shift) * pitch + (xs[k] >> shift)
        for k in range(end - start):
            j = end - start - 1 - k
            places[free] = start + j
            free -= unsigned(inner[blocks[unsigned(j)]])
        end = start
    return len(x) - signed(free)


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
    """Finds each event that its pixel takes back within a span, and the one that does so.

    Under pulsing light such a pair is seldom a change of the scene, and it would be sharpest at
    any flow but the right one.
    """

    def __init__(self, width: int, height: int) -> None:
        self._width, self._tallies = width, np.empty(height * width, np.int16)

    def find(self, span: Chosen) -> Places:
        pixels, places = np.empty((2, len(span.x) + 1), np.uint32)
        room = self._tallies, pixels, places
        return places[: _find_pairs(span.x, span.y, span.polarity, self._width, *room)]


@typed_kernel("given(u2), given(u2), given(b1), u4, i2[::1], u4[::1], u4[::1]")
def _find_pairs(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    width: np.uint32,
    tallies: Int16[np.ndarray, " height*width"],
    pixels: UInt32[np.ndarray, " n+1"],
    places: UInt32[np.ndarray, " n+1"],
) -> int:
    """An event against its pixel's net change takes back the newest one that is still standing.

    A tally is first that net change, and on the way back the events that are yet to be taken back.
    """
    paired = places[1:]
    for i in range(len(x)):
        pixels[i] = y[i] * width + x[i]
    clear(tallies)
    for i in range(len(x)):
        sign, net = 2 * polarity[i] - 1, tallies[pixels[i]]
        tallies[pixels[i]], paired[i] = net + sign, net * sign < 0
    clear(tallies)
    for k in range(len(x)):
        j = unsigned(len(x) - 1 - k)
        debt, takes_back = tallies[pixels[j]], signed(paired[j])
        owing = signed(debt + takes_back > 0)
        tallies[pixels[j]], paired[j] = debt + 2 * takes_back - owing, owing
    count = unsigned(0)
    for i in range(len(x)):
        places[count] = i
        count += paired[i]
    return signed(count)
