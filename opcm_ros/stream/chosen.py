"""The events of a span, and the quick ways to leave some of them out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Int64, UInt16, UInt32

from opcm_ros.core.types import Events
from opcm_ros.stream.compiled import EVENTS, RUN, copy_run, signed, typed_kernel

Places = UInt32[np.ndarray, " m"]
"""Of some events among others, ascending."""
NO_PLACES = np.empty(0, np.uint32)

SPAN = "given(u2), given(u2), given(f4), given(b1)"
COLUMNS = "u2[::1], u2[::1], f4[::1], b1[::1]"
"""The types of a `Chosen` that a kernel reads, and of one that it writes."""
_STEP_BITS = 24
"""Of the fraction of a stride."""


class Chosen(NamedTuple):
    """As in `Window`."""

    x: UInt16[np.ndarray, " n"]
    y: UInt16[np.ndarray, " n"]
    phase: Float32[np.ndarray, " n"]
    polarity: Bool[np.ndarray, " n"]

    @staticmethod
    def empty(count: int) -> Chosen:
        x, y = np.empty(count, np.uint16), np.empty(count, np.uint16)
        return Chosen(x, y, np.empty(count, np.float32), np.empty(count, np.bool_))

    def count_from(self, phase: np.float32) -> int:
        return len(self.phase) - int(self.phase.searchsorted(phase))

    def without(self, dropped: Places) -> Chosen:
        """A copy of all the others."""
        kept = Chosen.empty(len(self.x) - len(dropped))
        _copy_between(*self, dropped, *kept)
        return kept


class Chooser:
    """What it gives lasts until its next call, and no longer than the events that it was given."""

    def __init__(self) -> None:
        self._room = Chosen.empty(0)

    def choose(self, events: Events, first: int, most: int, t_span_ns: int, span_ns: int) -> Chosen:
        """The events from the `first` on, thinned evenly to at most `most`."""
        offered = len(events) - first
        stride = max(offered / most, 1.0)
        count = int(offered / stride)
        if count > len(self._room.x):
            self._room = Chosen.empty(min(2 * count, most))
        phase = self._room.phase[:count]
        if stride == 1:
            _time(events.t_ns[first:], t_span_ns, span_ns, phase)
            return Chosen(events.x[first:], events.y[first:], phase, events.polarity[first:])
        x, y, _, polarity = self._room
        chosen = Chosen(x[:count], y[:count], phase, polarity[:count])
        given = events.t_ns, events.x, events.y, events.polarity
        _pick(*given, first, int(stride * 2**_STEP_BITS), t_span_ns, span_ns, *chosen)
        return chosen


@typed_kernel("given(i8), i8, i8, f4[::1]")
def _time(t_ns: Int64[np.ndarray, " n"], t_span_ns: int, span_ns: int, phase: np.ndarray) -> None:
    per_ns = 1.0 / span_ns
    for i in range(len(phase)):
        # A span lasts a second at most, and only 32 bits become floats as vectors.
        phase[i] = np.int32(t_ns[i] - t_span_ns) * per_ns


@typed_kernel(f"{EVENTS}, u8, u8, i8, i8, {COLUMNS}")
def _pick(
    t_ns: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    polarity: np.ndarray,
    first: np.uint64,
    step: np.uint64,
    t_span_ns: int,
    span_ns: int,
    new_x: np.ndarray,
    new_y: np.ndarray,
    phase: np.ndarray,
    new_polarity: np.ndarray,
) -> None:
    per_ns = 1.0 / span_ns
    for k in range(len(phase)):
        i = first + (np.uint64(k) * step >> np.uint64(_STEP_BITS))
        new_x[k], new_y[k], new_polarity[k] = x[i], y[i], polarity[i]
        phase[k] = (t_ns[i] - t_span_ns) * per_ns


@typed_kernel(f"{SPAN}, u4[::1], {COLUMNS}")
def _copy_between(
    x: np.ndarray,
    y: np.ndarray,
    phase: np.ndarray,
    polarity: np.ndarray,
    dropped: Places,
    new_x: np.ndarray,
    new_y: np.ndarray,
    new_phase: np.ndarray,
    new_polarity: np.ndarray,
) -> None:
    """Whole vectors are copied. What follows a dropped event is overwritten by the next one."""
    i = passed = 0
    while i - passed + RUN <= len(new_x):
        copy_run(new_x, i - passed, x, i)
        copy_run(new_y, i - passed, y, i)
        copy_run(new_phase, i - passed, phase, i)
        copy_run(new_polarity, i - passed, polarity, i)
        gap = signed(dropped[np.uint64(passed)]) if passed < len(dropped) else len(x)
        passed, i = passed + (gap < i + RUN), min(gap + 1, i + RUN)
    for k in range(i - passed, len(new_x)):
        while passed < len(dropped) and dropped[passed] == k + passed:
            passed += 1
        i = k + passed
        new_x[k], new_y[k], new_phase[k], new_polarity[k] = x[i], y[i], phase[i], polarity[i]
