"""The offset from the events' clock to ROS time, learnt from the stamps of packets."""

from __future__ import annotations

from collections import deque
from statistics import median_low

_SECOND_NS = 1_000_000_000
_LATENCY_NS = 3_000_000
"""Clocks that differ by no more than a packet's way to the host are one clock."""
_STEP_NS = 50_000_000
_STEP_LASTS_NS = 100_000_000
_STEP_SPREAD_NS = 20_000_000
_MERGED = 1.5
"""A packet this many times the usual length may hold several of the driver's reads."""


class SensorClock:
    """Follows the least offset of the last second.

    A stamp is the time of the packet's last event plus a delay that is never negative, so the
    least offset is the truest. Within a second, a crystal drifts by well under 0.1 ms.

    After a stall of the host, though, a driver joins several reads in one packet and stamps it
    with the first. So the stamp of a long packet counts for only the usual length of it.
    """

    def __init__(self) -> None:
        self.offset_ns = 0
        """ROS time less the events' time, at the newest packet."""
        self._rising: deque[tuple[int, int]] = deque()
        self._plateau: tuple[int, int, int] | None = None
        self._last_ns = 0
        self._lengths_ns: deque[int] = deque(maxlen=15)
        self._estimates: deque[tuple[int, int]] = deque(maxlen=20_000)
        self._each_second: deque[tuple[int, int]] = deque(maxlen=60)

    @property
    def drift_ppm(self) -> float:
        """How much faster ROS time ran than the events' clock, over up to a minute."""
        if len(self._each_second) < 3:
            return 0.0
        # The oldest may rest on a single packet.
        (t0, offset0), (t1, offset1) = self._each_second[1], self._each_second[-1]
        return 1e6 * (offset1 - offset0) / (t1 - t0)

    def observe(self, t_ns: int, stamp_ns: int) -> None:
        """Take the time of a packet's last event, and the packet's ROS stamp."""
        offset, rising = stamp_ns - t_ns, self._rising
        if rising:
            # Never past the offset in use: a pause of the events also makes a packet look long.
            offset = max(offset, min(offset + self._excess_ns(t_ns), rising[0][1]))
        self._last_ns = t_ns
        if rising and self._has_stepped(t_ns, offset):
            rising.clear()
            self._each_second.clear()
        while rising and rising[-1][1] >= offset:
            rising.pop()
        rising.append((t_ns, offset))
        while rising[0][0] < t_ns - _SECOND_NS:
            rising.popleft()
        least = rising[0][1]
        self.offset_ns = 0 if 0 <= least <= _LATENCY_NS else least
        self._estimates.append((t_ns, self.offset_ns))
        if not self._each_second or t_ns - self._each_second[-1][0] >= _SECOND_NS:
            self._each_second.append((t_ns, least))

    def offset_at(self, t_ns: int) -> int:
        """The offset as it was known when the events reached `t_ns`, which must not decrease."""
        while len(self._estimates) > 1 and self._estimates[0][0] < t_ns:
            self._estimates.popleft()
        return self._estimates[0][1] if self._estimates else 0

    def _excess_ns(self, t_ns: int) -> int:
        """By how much the packet that ends at `t_ns` is longer than usual, if clearly so."""
        length_ns = t_ns - self._last_ns
        self._lengths_ns.append(length_ns)
        usual_ns = median_low(self._lengths_ns)
        return length_ns - usual_ns if length_ns > _MERGED * usual_ns else 0

    def _has_stepped(self, t_ns: int, offset: int) -> bool:
        """Whether ROS time was set. Unlike a backlog of packets, that leaves a level offset."""
        excess = offset - self._rising[0][1]
        if excess < _STEP_NS:
            self._plateau = None
            return excess < -_STEP_NS
        since, low, high = self._plateau or (t_ns, offset, offset)
        low, high = min(low, offset), max(high, offset)
        self._plateau = (since, low, high) if high - low < _STEP_SPREAD_NS else None
        return self._plateau is not None and t_ns - since >= _STEP_LASTS_NS
