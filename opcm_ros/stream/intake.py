"""All that has arrived and is not yet solved, and which window of it is ready."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from opcm_ros.core.camera import Camera
from opcm_ros.core.readings import Reading
from opcm_ros.core.types import Events, Twist
from opcm_ros.stream.gate import EventGate
from opcm_ros.stream.history import TwistHistory, WindowTwist
from opcm_ros.stream.readings import ReadingHistory, WindowReadings
from opcm_ros.stream.schedule import Grid, Listed, Segment, Span
from opcm_ros.stream.track import Progress

_MAX_SEGMENTS = 8


@dataclass
class Counts:
    """Totals since the pipeline was made."""

    events: int = 0
    dropped_events: int = 0
    """Outside the sensor, out of order, or too many to hold."""
    thinned_events: int = 0
    filtered_events: int = 0
    twists: int = 0
    dropped_twists: int = 0
    scans: int = 0
    dropped_scans: int = 0
    """Not matched in time, or matched badly."""
    windows: int = 0
    skipped_windows: int = 0
    resets: int = 0
    accelerations: int = 0
    ranges: int = 0
    lead_in_windows: int = 0
    """Solved only so that a listed window starts warm."""


@dataclass
class Job:
    """One window, ready to be cut. `events` is on loan from the segment's buffer."""

    segment: Segment
    start_ns: int
    end_ns: int
    offset_ns: int
    events: Events
    velocity: WindowTwist
    readings: WindowReadings | None
    notes: list[str]
    wanted: bool
    """False for a window that only leads in."""


class Intake:
    """The state of one stream. The caller serialises the calls, none of which takes long."""

    def __init__(
        self, camera: Camera, schedule: Grid | Listed, reach_ns: int, live: bool, counts: Counts
    ) -> None:
        self.live = live
        """Whether to pass over old windows, and to go without samples that are late."""
        self.ended = False
        self._schedule, self._reach_ns, self._counts = schedule, reach_ns, counts
        self._gate = EventGate(camera.width, camera.height)
        self._history = TwistHistory()
        self._readings = ReadingHistory()
        self._segments = deque([Segment()])
        self._now = Progress()

    @property
    def newest(self) -> Segment:
        return self._segments[-1]

    @property
    def backlog(self) -> int:
        """Complete windows that are not solved; 0 while the first of them waits for velocity."""
        return sum(map(self._schedule.waiting, self._segments)) if self.next_window() else 0

    def add_events(self, events: Events) -> None:
        self.ended = False
        dropped, earlier_ns = self._gate.dropped, self._now.elapsed_ns
        for jumped, run in self._gate.admit(events):
            if jumped:
                self._start_segment((int(run.t_ns[0]) - self.newest.head_ns) * 1e-9)
            segment = self.newest
            before_ns = int(run.t_ns[0]) if segment.first_ns is None else segment.head_ns
            self._counts.dropped_events += segment.append(run)
            elapsed_ns = self._now.elapsed_ns + segment.head_ns - before_ns
            self._now = Progress(segment.head_ns, segment.clock.offset_ns, elapsed_ns, earlier_ns)
            if self.live:
                self._counts.skipped_windows += self._schedule.skip_to_newest(segment)
            segment.buffer.forget_before(self._schedule.needed_from(segment) - self._reach_ns)
        self._counts.events += len(events)
        self._counts.dropped_events += self._gate.dropped - dropped

    def add_twist(self, twist: Twist) -> bool:
        return self._history.add(twist, self._now)

    def add_reading(self, reading: Reading) -> None:
        self._readings.add(reading, self._now)

    def next_window(self) -> Span | None:
        """The window that can be solved now."""
        while (window := self._schedule.peek(self._segments[0], self.ended)) is None:
            if len(self._segments) == 1:
                return None
            self._segments.popleft()
        segment = self._segments[0]
        if self.live or self.ended or segment.closed or window == segment.cleared:
            return window
        crowded = len(segment.buffer) > 0.75 * segment.buffer.limit
        offset_ns = segment.clock.offset_at(window[1])
        if not crowded and self._history.is_awaited(*window, offset_ns, self._now):
            return None
        segment.cleared = window
        return window

    def take_job(self) -> Job | None:
        if (window := self.next_window()) is None:
            return None
        segment, (start_ns, end_ns) = self._segments[0], window
        wanted = self._schedule.pop(segment)
        offset_ns = segment.clock.offset_at(end_ns)
        # No velocity is needed from before the first event.
        began_ns = start_ns if segment.first_ns is None else min(segment.first_ns, end_ns)
        from_ns = max(min(start_ns, end_ns - self._reach_ns), began_ns)
        velocity = self._history.select(
            from_ns, max(start_ns, began_ns), end_ns, offset_ns, segment.closed
        )
        notes = []
        if wanted and segment.note:
            notes, segment.note = [segment.note], ""
        lost_ns = segment.buffer.lost_until_ns
        if lost_ns is not None and lost_ns >= start_ns:
            notes.append(f"overflow: only the newest {segment.buffer.limit} events could be held")
        readings = self._readings.select((start_ns + end_ns) // 2, offset_ns)
        events = segment.buffer.lend()
        return Job(segment, start_ns, end_ns, offset_ns, events, velocity, readings, notes, wanted)

    def _start_segment(self, jump_s: float) -> None:
        self._counts.resets += 1
        self.newest.closed = True
        while len(self._segments) >= (1 if self.live else _MAX_SEGMENTS):
            self._counts.skipped_windows += self._schedule.waiting(self._segments.popleft())
        self._segments.append(Segment())
        self.newest.note = f"reset: the events' clock jumped by {jump_s:+.3f} s"
