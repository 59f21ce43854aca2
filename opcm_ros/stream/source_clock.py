"""How a source's clock stands to the events', judged by when its samples arrive among them."""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

_MAX_EARLY_NS, _MAX_LATE_NS = 300_000_000, 500_000_000
"""Stamps further from the events than this are not explained by the delay of either."""
_JUDGED_NS, _REMEMBERED_NS = 300_000_000, 600_000_000
"""An offset is judged on at least the first, and at most the second, of the events' time."""
_PERIOD_NS = 50_000_000
_FEWEST_ARRIVALS = 4
_STEADY_NS = 20_000_000
"""How far the older and the newer arrivals may disagree: two of a DAVIS's packets."""
_JITTER_NS = 5_000_000
"""An offset in use moves only by more than this, since each move is a step in the velocity."""


class _Arrival(NamedTuple):
    elapsed_ns: int
    lead_ns: int


class SourceClock:
    """Finds a steady offset, such as that of an autopilot that counts from its boot or in UTC.

    A sample is taken to be as old as the events that arrive with it. So the offset is off by the
    difference of the two delays, which is a few milliseconds for a driver and an autopilot.
    """

    def __init__(self) -> None:
        self.offset_ns = 0
        """The stamps less the clock that they claim; 0 unless that is steady and large."""
        self.pace = 1.0
        """How many times as fast as the events' time the stamps have lately advanced."""
        self._arrivals: deque[_Arrival] = deque()
        self._judged_ns = 0

    def observe(self, elapsed_ns: int, lead_ns: int, other_clock_ns: int = 0) -> None:
        """Take note of a sample.

        Args:
            elapsed_ns: The time that the events have spanned so far.
            lead_ns: The sample's stamp less the newest event's time, on the clock it claims.
            other_clock_ns: The lead of another known clock. Stamps on that one need no offset.
        """
        arrivals = self._arrivals
        # The first sample after a batch of events is the nearest to it in time.
        if elapsed_ns <= (arrivals[-1].elapsed_ns if arrivals else 0):
            return
        arrivals.append(_Arrival(elapsed_ns, lead_ns))
        oldest_ns = elapsed_ns - _REMEMBERED_NS
        while len(arrivals) > _FEWEST_ARRIVALS and arrivals[0].elapsed_ns < oldest_ns:
            arrivals.popleft()
        enough = len(arrivals) >= _FEWEST_ARRIVALS
        enough &= elapsed_ns - arrivals[0].elapsed_ns >= _JUDGED_NS
        if enough and elapsed_ns >= self._judged_ns + _PERIOD_NS:
            self._judged_ns = elapsed_ns
            self._judge(other_clock_ns)

    def _judge(self, other_clock_ns: int) -> None:
        times, leads = zip(*self._arrivals, strict=True)
        part = max(len(leads) // 4, 2)
        gained_ns = median_low(leads[-part:]) - median_low(leads[:part])
        self.pace = 1 + gained_ns / (median_low(times[-part:]) - median_low(times[:part]))
        if abs(gained_ns) > _STEADY_NS:
            return
        lead_ns = median_low(leads)
        # A caller that pushes each source in long turns makes every one of them look late.
        turn_ns = median_low(after - before for before, after in pairwise(times))
        if any(
            -_MAX_LATE_NS - turn_ns <= lead_ns - known_ns <= _MAX_EARLY_NS + turn_ns
            for known_ns in (0, other_clock_ns)
        ):
            self.offset_ns = 0
        elif abs(lead_ns - self.offset_ns) > _JITTER_NS:
            self.offset_ns = lead_ns
