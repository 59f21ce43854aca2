"""Keep flickering light from being taken for motion.

A *lamp* turns its pixels on and off at one steady period, many times a window, and is left out.
Fainter light only *pulses*: it makes pixels that are near their threshold fire, and take it back.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int32, Int64, UInt16

from opcm_ros.core.kernels import kernel
from opcm_ros.core.types import Events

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


class Lamps:
    """Watches a stream once, in time order, and takes the lamps' events out of parts of it."""

    def __init__(self, width: int, height: int, coarseness: int) -> None:
        self._shift = coarseness  # A large sensor's blocks are twice as wide.
        self._pixels = np.zeros(
            ((height >> coarseness) + 1, (width >> coarseness) + 1, 2), np.int32
        )
        blocks = (height >> coarseness + 1) + 3, (width >> coarseness + 1) + 3
        self._votes, self._until = np.zeros(blocks, np.int8), np.zeros(blocks, np.int64)
        self.reset()

    def reset(self) -> None:
        for memory in (self._pixels, self._votes, self._until):
            memory.fill(0)
        self._seen_ns: int | None = None
        self._lit_until_us = self._period_us = 0

    @property
    def hertz(self) -> float:
        """Of the lamps that were seen last."""
        return 1e6 / max(self._period_us, 1)

    def without(self, events: Events, end_ns: int) -> Events:
        """These events, the last before `end_ns`, less those of lamps. They may be the same."""
        if self._seen_ns is not None and end_ns < self._seen_ns:
            self.reset()
        first = 0 if self._seen_ns is None else int(events.t_ns.searchsorted(self._seen_ns))
        self._seen_ns = end_ns
        columns = events.t_ns, events.x, events.y, events.polarity
        until_us, period_us = _watch(
            *columns, first, self._shift, np.empty(len(events) - first + 1, np.int32),
            self._pixels, self._votes, self._until,
        )  # fmt: skip
        if period_us:
            self._lit_until_us, self._period_us = until_us, period_us
        if self._lit_until_us * 1000 <= end_ns or not self._lit_until_us:
            return events
        kept = [np.empty_like(column) for column in columns]
        count = _unlit(*columns, self._until * 1000 <= end_ns, self._shift + 1, *kept)
        t_ns, x, y, polarity = (column[:count] for column in kept)
        return Events(t_ns, x, y, polarity)


@kernel
def _watch(
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    first: int,
    shift: int,
    watched: Int32[np.ndarray, " new+1"],
    pixels: Int32[np.ndarray, "rows cols 2"],
    votes: np.ndarray,
    until: Int64[np.ndarray, "block_rows block_cols"],
) -> tuple[int, int]:
    """Time each pixel's turns from darker to brighter. A pixel keeps the microsecond of its last
    turn, and twice its last period plus 1 while it gets darker.

    Returns:
        Until which microsecond there is a lamp, and its mean period; zeros if none was seen.
    """
    count = latest = periods = lamps = 0
    for i in range(first, len(x)):
        watched[count] = i
        count += (x[i] | y[i]) & ((1 << shift) - 1) == 0
    for k in range(count):
        i = watched[k]
        row, col = y[i] >> shift, x[i] >> shift
        state = pixels[row, col, 1]
        if not (polarity[i] & state):
            pixels[row, col, 1] = state | (not polarity[i])
            continue
        now = t_ns[i] // 1000
        period = min((now - pixels[row, col, 0]) & 0x7FFFFFFF, 2 * LONGEST_US)
        pixels[row, col, 0], pixels[row, col, 1] = now & 0x7FFFFFFF, 2 * period
        row, col = (row >> 1) + 1, (col >> 1) + 1
        steady = period < LONGEST_US and abs(period - (state >> 1)) < STEADY * period
        votes[row, col] = min(max(votes[row, col] + (1 if steady else -1), 0), 2 * CONVINCED)
        if steady and votes[row, col] >= CONVINCED:
            latest, periods, lamps = now + HOLDS_US, periods + period, lamps + 1
            for j in range(row - 1, row + 2):
                for c in range(col - 1, col + 2):
                    until[j, c] = latest
    return latest, periods // max(lamps, 1)


@kernel
def _unlit(
    t_ns: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    polarity: np.ndarray,
    dark: Bool[np.ndarray, "block_rows block_cols"],
    shift: int,
    new_t_ns: np.ndarray,
    new_x: np.ndarray,
    new_y: np.ndarray,
    new_polarity: np.ndarray,
) -> int:
    kept = np.uint64(0)
    for i in range(len(x)):
        new_t_ns[kept], new_x[kept], new_y[kept] = t_ns[i], x[i], y[i]
        new_polarity[kept] = polarity[i]
        kept += np.uint64(dark[np.uint64((y[i] >> shift) + 1), np.uint64((x[i] >> shift) + 1)])
    return int(kept)


def pulse_hertz(
    phase: Float32[np.ndarray, " n"], polarity: Bool[np.ndarray, " n"], span_s: float
) -> float:
    """100 or 120 if mains light bunches the events of a span in time, else 0."""
    if span_s * MAINS_HZ[0] < 1.9 or len(phase) < _FEWEST:
        return 0.0
    swings = np.zeros(2)
    _swings(phase, polarity, span_s, swings)
    return MAINS_HZ[swings.argmax()] if swings.max() > _PULSES else 0.0


@kernel
def _swings(phase: np.ndarray, polarity: np.ndarray, span_s: float, swings: np.ndarray) -> None:
    """The amplitude of polarity at each of the `MAINS_HZ`, from a sample of the events."""
    stride, count = len(phase) // _FEWEST | 1, 0
    mean = 0.0
    for i in range(0, len(phase), stride):
        mean, count = mean + polarity[i], count + 1
    for k, hertz in enumerate(MAINS_HZ):
        real = imaginary = 0.0
        for i in range(0, len(phase), stride):
            # Triangle waves serve as well as sines.
            turn, sign = phase[i] * span_s * hertz, polarity[i] - mean / count
            real += sign * (abs(turn - int(turn) - 0.5) - 0.25)
            imaginary += sign * (abs(turn + 0.25 - int(turn + 0.25) - 0.5) - 0.25)
        swings[k] = 8 * (real * real + imaginary * imaginary) ** 0.5 / count


@kernel
def cancel_pairs(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    phase: Float32[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    newest: Int32[np.ndarray, "height width"],
    before: Int32[np.ndarray, " n"],
) -> int:
    """Drop each event that its pixel takes back within the span.

    Under pulsing light such a pair is seldom a change of the scene, and it would be sharpest at
    any flow but the right one. The others move to the front, and their number is returned.
    `newest` is -1 before and after.
    """
    for i in range(len(x)):
        last = newest[y[i], x[i]]
        if last >= 0 and polarity[last] != polarity[i]:
            newest[y[i], x[i]] = before[last]
            before[last] = before[i] = -2
        else:
            newest[y[i], x[i]], before[i] = i, last
    kept = 0
    for i in range(len(x)):
        newest[y[i], x[i]] = -1
        x[kept], y[kept], phase[kept], polarity[kept] = x[i], y[i], phase[i], polarity[i]
        kept += before[i] > -2
    return kept
