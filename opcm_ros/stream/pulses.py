"""Keep light that *pulses* from being taken for motion.

It is fainter than a lamp: it makes pixels that are near their threshold fire, and take it back.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int16, UInt16

from opcm_ros.core.native.machine import clear
from opcm_ros.stream.chosen import COLUMNS, SPAN, Chosen
from opcm_ros.stream.compiled import signed, typed_kernel

MAINS_HZ = (100.0, 120.0)
_PULSES, _FEWEST = 0.15, 1500
"""The amplitude of polarity from which light pulses, and the events that it is judged by. Chance
gives that many an amplitude of 0.04."""
_FINEST_PX = 1.5
"""Once the image has moved this far, a pixel's change back may be the other side of a thin line."""
_FEWEST_PERIODS = 2
"""Of the light. If the image moves that far sooner, most pairs are texture."""
_SAMPLES = 5
"""Along each side of a flow, for its median speed."""
unsigned = np.uint64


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
    """Cancels each event that its pixel takes back before the image has moved, and the one that
    does so.

    Under pulsing light such a pair is no change of the scene, and it would be sharpest at any flow
    but the right one.
    """

    def __init__(self, width: int, height: int) -> None:
        self._width, self._tallies = width, np.empty(height * width, np.int16)
        down, across = max(height // _SAMPLES, 1), max(width // _SAMPLES, 1)
        self._sampled = np.s_[down // 2 :: down, across // 2 :: across]
        self.reset()

    def reset(self) -> None:
        """Take the image to stand still."""
        self._flow = np.zeros((1, 1, 2), np.float32)

    def follow(self, flow: Float32[np.ndarray, "height width 2"]) -> None:
        """Take the image to move like this, in px/s."""
        self._flow = flow[self._sampled].copy()

    def cancel(self, span: Chosen, span_s: float, hertz: float) -> Chosen:
        """All the others."""
        speeds = sorted(map(abs, self._flow.view(np.complex64).ravel().tolist()))
        px_s = speeds[len(speeds) // 2]
        if px_s * _FEWEST_PERIODS > _FINEST_PX * hertz:
            return span
        pieces = max(round(px_s * span_s / _FINEST_PX), 1)
        x, y, phase, polarity = kept = Chosen.empty(len(span.x))
        first = _cancel(*span, pieces, self._width, self._tallies, *kept)
        return Chosen(x[first:], y[first:], phase[first:], polarity[first:])


@typed_kernel(f"{SPAN}, i8, u8, i2[::1], {COLUMNS}")
def _cancel(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    phase: Float32[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    pieces: int,
    width: np.uint64,
    tallies: Int16[np.ndarray, " height*width"],
    new_x: np.ndarray,
    new_y: np.ndarray,
    new_phase: np.ndarray,
    new_polarity: np.ndarray,
) -> int:
    """In each piece, an event against its pixel's net change takes back the newest one standing.

    A tally is first that net change, and on the way back the events that are yet to be taken back.
    The new columns are filled from their end. Returns where they begin.
    """
    takes_back, free = new_polarity, len(x) - 1  # Each is read before a kept event can land on it.
    for piece in range(pieces, 0, -1):
        start, end = len(x) * (piece - 1) // pieces, len(x) * piece // pieces
        clear(tallies)
        for i in range(unsigned(start), unsigned(end)):
            pixel, sign = y[i] * width + x[i], 2 * polarity[i] - 1
            tallies[pixel], takes_back[i] = tallies[pixel] + sign, tallies[pixel] * sign < 0
        clear(tallies)
        for k in range(end - start):
            j, to = unsigned(end - 1 - k), unsigned(free)
            col, row, takes = x[j], y[j], signed(takes_back[j])
            debt = tallies[row * width + col]
            paired = signed(debt + takes > 0)
            tallies[row * width + col] = debt + 2 * takes - paired
            new_x[to], new_y[to], new_phase[to], new_polarity[to] = col, row, phase[j], polarity[j]
            free += paired - 1
    return free + 1
