"""Let through only events that are on the sensor and in time order; tell strays from jumps."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int64, UInt16

from opcm_ros.core.types import Events
from opcm_ros.stream.compiled import typed_kernel

JITTER_NS = 5_000_000
"""An event this much out of order is kept, at the time of the one before it."""
SUSPECT_NS = 100_000_000
"""An event this far from the stream is believed only if those after it agree."""
FAR_NS = 1_000_000_000
"""A longer gap is a jump of the clock, and not a pause."""

_JUMP_WITNESSES = 7
_NO_TIME = -(2**62)


class EventGate:
    """Decides on each event by the stream alone, however that is cut into batches."""

    def __init__(self, width: int, height: int) -> None:
        self.dropped = 0
        self._width, self._height = width, height
        self._head_ns = _NO_TIME
        self._undecided = Events.empty()

    def admit(self, events: Events) -> list[tuple[bool, Events]]:
        """The good events in runs, each with whether time jumped just before it."""
        if not len(events):
            return []
        if not len(self._undecided) and _is_clean(
            events.t_ns, events.x, events.y, self._width, self._height, self._head_ns
        ):
            self._head_ns = int(events.t_ns[-1])
            return [(False, events)]

        offered = Events.concatenate([self._undecided, events])
        inside = offered[(offered.x < self._width) & (offered.y < self._height)]
        keep, jumped = np.zeros((2, len(inside)), np.bool_)
        decided, self._head_ns = _sift(inside.t_ns, self._head_ns, keep, jumped)
        self._undecided, good, jumped = inside[decided:], inside[keep], jumped[keep]
        self.dropped += len(offered) - len(good) - len(self._undecided)
        if not len(good):
            return []
        starts = sorted({0, *np.flatnonzero(jumped)})
        runs = [good[a:b] for a, b in zip(starts, [*starts[1:], len(good)], strict=True)]
        if (last := runs[-1]).t_ns[-1] == events.t_ns[-1]:
            runs[-1] = Events(last.t_ns, last.x, last.y, last.polarity, events.stamp_ns)
        return [(bool(jumped[start]), run) for start, run in zip(starts, runs, strict=True)]


@typed_kernel("given(i8), given(u2), given(u2), i8, i8, i8")
def _is_clean(
    t_ns: Int64[np.ndarray, " n"],
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    width: int,
    height: int,
    head_ns: int,
) -> bool:
    """The usual case, in one vectorised pass: nothing to drop, mend or doubt."""
    bad = (t_ns[0] < head_ns) | (t_ns[0] > head_ns + SUSPECT_NS)
    later = t_ns[1:]
    for i in range(len(later)):
        bad |= np.uint64(later[i] - t_ns[i]) > np.uint64(SUSPECT_NS)
    for i in range(len(x)):
        bad |= (x[i] >= np.uint16(width)) | (y[i] >= np.uint16(height))
    return not bad


@typed_kernel("i8[::1], i8, b1[::1], b1[::1]")
def _sift(
    t_ns: Int64[np.ndarray, " n"],
    head_ns: int,
    keep: Bool[np.ndarray, " n"],
    jumped: Bool[np.ndarray, " n"],
) -> tuple[int, int]:
    """Mark events to keep and jumps, and mend jitter in place.

    Returns:
        How many events were decided, the rest wanting witnesses yet to come; the newest time.
    """
    count = len(t_ns)
    for i in range(count):
        t = t_ns[i]
        if not _NO_TIME // 2 < t < -_NO_TIME:
            continue
        if head_ns - SUSPECT_NS <= t <= head_ns + SUSPECT_NS:
            too_soon = i + 1 < count and head_ns <= t_ns[i + 1] < t - JITTER_NS
            keep[i] = t >= head_ns - JITTER_NS and not too_soon
        else:
            jump = head_ns != _NO_TIME and not head_ns < t <= head_ns + FAR_NS
            keep[i] = True
            for k in range(i + 1, i + 1 + (_JUMP_WITNESSES if jump else 1)):
                if k == count:
                    keep[i] = False
                    return i, head_ns
                follows = -JITTER_NS <= t_ns[k] - t_ns[k - 1] <= FAR_NS
                rejoins = jump and abs(t_ns[k] - head_ns) <= SUSPECT_NS // 2
                # The very first event has no stream to be compared with but its successor.
                alone = head_ns == _NO_TIME and t_ns[k] - t > SUSPECT_NS
                if not follows or rejoins or alone:
                    keep[i] = False
                    break
            if keep[i]:
                jumped[i], head_ns = jump, t
        if keep[i]:
            head_ns = t_ns[i] = max(head_ns, t)
    return count, head_ns
