"""Which window comes next: those of a regular grid, or those of a list."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate

from opcm_ros.core.config import MAX_WINDOW_MS
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.stream.buffer import EventBuffer
from opcm_ros.stream.clock import SensorClock

Span = tuple[int, int]
"""Start and end in nanoseconds on the events' clock. The end is not part of it."""

_LEAD_IN_NS = 2_000_000_000
"""Enough for depth to settle, and for an accelerometer to give the scale."""


class Segment:
    """A stretch of the stream in which time does not jump."""

    def __init__(self) -> None:
        self.buffer = EventBuffer()
        self.clock = SensorClock()
        self.first_ns: int | None = None
        self.head_ns = 0
        self.solved_ns: int | None = None
        """End of the last window that was solved or skipped."""
        self.cleared: Span | None = None
        """The window that was last found to need no more input."""
        self.closed = False
        self.note = ""
        """Why it began, for its first result."""

    def append(self, events: Events) -> int:
        """Returns how many events the buffer had no room for."""
        if self.first_ns is None:
            self.first_ns = int(events.t_ns[0])
        self.head_ns = int(events.t_ns[-1])
        if events.stamp_ns is not None:
            self.clock.observe(self.head_ns, int(events.stamp_ns))
        return self.buffer.append(events)


class Grid:
    """Windows that end on multiples of their length. A window is complete once an event follows."""

    def __init__(self, window_ms: float) -> None:
        self.length_ns = round(window_ms * 1e6)

    def waiting(self, segment: Segment) -> int:
        """How many complete windows are not solved."""
        return max(segment.head_ns - self.needed_from(segment), 0) // self.length_ns

    def peek(self, segment: Segment, ended: bool) -> Span | None:
        start_ns = self.needed_from(segment)
        return (start_ns, start_ns + self.length_ns) if self.waiting(segment) else None

    def pop(self, segment: Segment) -> bool:
        """Returns whether the window's result is wanted."""
        segment.solved_ns = self.needed_from(segment) + self.length_ns
        return True

    def skip_to_newest(self, segment: Segment) -> int:
        """Returns how many windows were passed over."""
        skipped = max(self.waiting(segment) - 1, 0)
        if skipped:
            segment.solved_ns = self.needed_from(segment) + skipped * self.length_ns
        return skipped

    def needed_from(self, segment: Segment) -> int:
        """The earliest start of a window still to come."""
        if segment.solved_ns is not None:
            return segment.solved_ns
        return (segment.first_ns or 0) // self.length_ns * self.length_ns


class Listed:
    """Given windows, taken in the order of their ends. Each is solved, with events or without.

    With `lead_in_ms`, windows of that length fill the gap before each, as far as it has events.
    """

    def __init__(self, windows: Iterable[Sequence[int]], lead_in_ms: float | None = None) -> None:
        given = check_windows(windows)
        self.order = sorted(range(len(given)), key=lambda k: given[k][::-1])
        """Where in the given list each window stands."""
        self._windows = [given[k] for k in self.order]
        starts = (start for start, _ in reversed(self._windows))
        self._earliest = list(accumulate(starts, min, initial=2**62))[::-1]
        self._next, self._reached_ns = 0, -(2**62)
        self._step_ns = round((lead_in_ms or 0) * 1e6)

    def waiting(self, segment: Segment) -> int:
        return sum(end <= segment.head_ns for _, end in self._windows[self._next :])

    def peek(self, segment: Segment, ended: bool) -> Span | None:
        if self._next == len(self._windows):
            return None
        if lead_in := self._lead_in(segment):
            return lead_in
        start_ns, end_ns = window = self._windows[self._next]
        if segment.closed:
            return window if start_ns <= segment.head_ns else None
        complete = segment.first_ns is not None and end_ns <= segment.head_ns
        return window if complete or ended else None

    def pop(self, segment: Segment) -> bool:
        lead_in = self._lead_in(segment)
        self._reached_ns = (lead_in or self._windows[self._next])[1]
        self._next += not lead_in
        return not lead_in

    def skip_to_newest(self, segment: Segment) -> int:
        return 0

    def needed_from(self, segment: Segment) -> int:
        earliest_ns = self._earliest[self._next]
        if not self._step_ns:
            return earliest_ns
        return min(earliest_ns, max(earliest_ns - _LEAD_IN_NS, self._reached_ns))

    def _lead_in(self, segment: Segment) -> Span | None:
        """The next window that leads up to a listed one, if it is complete."""
        if not self._step_ns or segment.first_ns is None:
            return None
        listed_ns = self._earliest[self._next]
        count = (listed_ns - max(self.needed_from(segment), segment.first_ns)) // self._step_ns
        end_ns = listed_ns - (count - 1) * self._step_ns
        return (end_ns - self._step_ns, end_ns) if count > 0 and end_ns <= segment.head_ns else None


def check_windows(windows: Iterable[Sequence[int]]) -> list[Span]:
    """The windows as pairs of integers, or an `InputError` that names the first bad one."""
    checked = []
    for number, (start_ns, end_ns) in enumerate(windows, 1):
        if not (abs(start_ns) < 2**62 and abs(end_ns) < 2**62):
            raise InputError(f"window {number} is no time in nanoseconds: {start_ns} to {end_ns}")
        length_ms = (int(end_ns) - int(start_ns)) * 1e-6
        if length_ms <= 0:
            raise InputError(f"window {number} must end after it starts: give start, then end")
        # Times that were seconds in a float are off by a fraction of a microsecond.
        if length_ms > MAX_WINDOW_MS + 1e-3:
            raise InputError(
                f"window {number} lasts {length_ms:g} ms, and the limit is {MAX_WINDOW_MS:g} ms: "
                "split it, or check the unit of its times"
            )
        checked.append((int(start_ns), int(end_ns)))
    return checked
