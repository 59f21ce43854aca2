"""The samples of one part of one velocity source, and whether they can be believed."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.stream.compiled import typed_kernel
from opcm_ros.stream.source_clock import SourceClock

_CAPACITY = 32_768
_NEVER = 2**62
_MAX_AGE_NS = 1_500_000_000
_OTHER_CLOCK_NS = 5_000_000_000
_SLOPE_BASE_NS = 10_000_000
_PACE_BLOCK_NS = 150_000_000
_MAX_LEAD_NS = 250_000_000
_STUCK_PACE, _SLOW_PACE = 0.05, 0.8
"""Between these shares of the events' pace, stamps are slow: neither standing nor merely late."""


class Progress(NamedTuple):
    """How far the events have come."""

    head_ns: int = 0
    """Time of the newest one."""
    offset_ns: int = 0
    """ROS time less that."""
    elapsed_ns: int = 0
    """Time that all so far have spanned, not counting jumps."""
    earlier_ns: int = 0
    """The same without the newest batch, whose twists may have had no chance to arrive."""


class Samples(NamedTuple):
    """A copy of what one window may use, timed on the events' clock."""

    t_ns: Int64[np.ndarray, " n"]
    values: Float[np.ndarray, "n 3"]

    def at(self, t_ns: Int64[np.ndarray, " k"]) -> Float[np.ndarray, "k 3"]:
        """Interpolated, and past the last sample carried on for a short way along its slope."""
        found = np.empty((len(t_ns), 3))
        _resample(self.t_ns, self.values, np.ascontiguousarray(t_ns, np.int64), found)
        return found


class Track:
    """Samples in time order on their own clock.

    Whether a window may use them depends on their stamps and values, not on when they arrived.
    The exception is a clock that runs fast or is set apart, which shows in nothing but arrival.
    """

    def __init__(self, on_ros_clock: bool, min_age_ns: int, limit: float) -> None:
        self.heard_ns = 0
        """`Progress.elapsed_ns` when the last sample in time order arrived."""
        self.racing = False
        self.clock = SourceClock()
        self.lever: Float[np.ndarray, " 3"] | None = None
        """See `LeveredTwist`."""
        self._on_ros_clock, self._min_age_ns, self._limit = on_ros_clock, min_age_ns, limit
        self._times = np.zeros(_CAPACITY, np.int64)
        self._values = np.zeros((_CAPACITY, 3))
        # For each sample: since when the track is unbroken, and how long the sample holds.
        since_ns, holds_ns = np.zeros((2, _CAPACITY), np.int64)
        # Single numbers are several times quicker to reach through these views.
        self._t_ns, self._since_ns, self._holds_ns = self._times.data, since_ns.data, holds_ns.data
        self._count = 0
        self._period_ns = 0.0
        self._invalid_run = 0
        self._stepped_back: int | None = None
        self._block: tuple[int, int] | None = None
        self._fast_blocks = 0
        self._racing_pace = 1.0

    def successor(self) -> Track:
        return Track(self._on_ros_clock, self._min_age_ns, self._limit)

    def newest_ns(self, t_ns: int, offset_ns: int) -> int | None:
        """Time of the newest sample on the events' clock, which reads about `t_ns`."""
        if not self._count:
            return None
        return self._t_ns[self._count - 1] - self._shift(t_ns, offset_ns)

    @property
    def holds_ns(self) -> int:
        """How long after its newest sample the source counts as stopped."""
        return int(min(max(4 * self._period_ns, self._min_age_ns), _MAX_AGE_NS))

    def starts_over(self, t_ns: int) -> bool:
        """Whether this sample, and the one before it, show that the source went back in time."""
        earlier, self._stepped_back = self._stepped_back, None
        if not self._count or t_ns >= self._t_ns[self._count - 1]:
            return False
        kept = bisect_left(self._t_ns, t_ns, 0, self._count)
        if kept and self._count - kept <= 2 and self._since_ns[kept] == self._t_ns[kept]:
            self._count = kept  # What followed a gap was a stray from the future.
            return False
        if earlier is None or t_ns <= earlier:
            self._stepped_back = t_ns
            return False
        return True

    def add(self, t_ns: int, value: Float[np.ndarray, " 3"], now: Progress) -> bool:
        """Returns whether the sample is of use."""
        stated, other = self._clocks(now.offset_ns)
        self.clock.observe(now.elapsed_ns, t_ns - stated - now.head_ns, other - stated)
        self._check_pace(t_ns, now)
        last = self._count - 1
        if self.racing or (last >= 0 and t_ns <= self._t_ns[last]):
            return False
        self.heard_ns = now.elapsed_ns
        x, y, z = value.tolist()
        valid = abs(x) <= self._limit and abs(y) <= self._limit and abs(z) <= self._limit
        self._invalid_run = 0 if valid else self._invalid_run + 1
        if self._invalid_run == 1:
            return False  # One bad sample is bridged.
        since_ns = t_ns if valid else _NEVER
        if last >= 0:
            gap_ns = t_ns - self._t_ns[last]
            if valid and gap_ns <= self._holds_ns[last]:
                since_ns = min(since_ns, self._since_ns[last])
            if self._period_ns:
                self._period_ns += 0.2 * (min(gap_ns, 3 * self._period_ns) - self._period_ns)
            else:
                self._period_ns = min(gap_ns, _MAX_AGE_NS)
        if self._count == _CAPACITY:
            self._count //= 2
            for column in map(
                np.asarray, (self._t_ns, self._values, self._since_ns, self._holds_ns)
            ):
                column[: self._count] = column[self._count :]
        row, self._count = self._count, self._count + 1
        self._t_ns[row], self._values[row] = t_ns, value
        self._since_ns[row], self._holds_ns[row] = since_ns, self.holds_ns
        return valid

    def select(self, from_ns: int, needed_ns: int, end_ns: int, offset_ns: int) -> Samples | str:
        """The samples from `from_ns` to `end_ns` and one more, or what is wrong with them.

        The track must be unbroken from `needed_ns` on. The text is empty if it has not begun.
        """
        if self.racing:
            return f"its clock runs faster than the events', {self._racing_pace:.1f} times as fast"
        if not self._count:
            return "it holds NaN or an absurd value" if self._invalid_run else ""
        shift = self._shift(end_ns, offset_ns)
        times = self._t_ns
        last = bisect_right(times, end_ns + shift, 0, self._count) - 1
        if last < 0:
            lead_s = (times[0] - shift - end_ns) * 1e-9
            return f"its stamps are {lead_s:.1f} s ahead of the events" if lead_s > 2 else ""
        since_ns, holds_ns = self._since_ns[last], self._holds_ns[last]
        age_ns = end_ns + shift - times[last]
        if age_ns > holds_ns and _STUCK_PACE < self.clock.pace < _SLOW_PACE:
            return f"its clock runs slower than the events', {self.clock.pace:.1f} times as fast"
        if age_ns > holds_ns:
            return f"it stopped or is stamped late, its last sample being {age_ns * 1e-9:.1f} s old"
        if since_ns == _NEVER:
            return "it holds NaN or an absurd value"
        if since_ns > needed_ns + shift + holds_ns:
            return ""
        first = bisect_right(times, max(from_ns + shift, since_ns), 0, self._count) - 1
        end = last + 1 + int(last + 1 < self._count and self._since_ns[last + 1] == since_ns)
        return Samples(self._times[first:end] - shift, self._values[first:end].copy())

    def _clocks(self, offset_ns: int) -> tuple[int, int]:
        """The stated clock less the events', and the other one where the two can be told apart."""
        stated, other = (offset_ns, 0) if self._on_ros_clock else (0, offset_ns)
        return stated, stated if abs(offset_ns) < _OTHER_CLOCK_NS else other

    def _shift(self, t_ns: int, offset_ns: int) -> int:
        """This track's time less the events'. Stamps far off their stated clock use the other."""
        stated, other = self._clocks(offset_ns)
        if self.clock.offset_ns or stated == other or not self._count:
            return stated + self.clock.offset_ns
        oldest, newest = self._t_ns[0], self._t_ns[self._count - 1]
        miss, other_miss = (max(oldest - t_ns - s, t_ns + s - newest) for s in (stated, other))
        return other if other_miss < _OTHER_CLOCK_NS < miss else stated

    def _check_pace(self, t_ns: int, now: Progress) -> None:
        """Set the source aside while its stamps have outrun the events."""
        began_ns, first_ns = self._block = self._block or (now.elapsed_ns, t_ns)
        if (spanned_ns := now.elapsed_ns - began_ns) >= _PACE_BLOCK_NS:
            pace = (t_ns - first_ns) / spanned_ns
            self._fast_blocks = self._fast_blocks + 1 if pace > 1.5 else 0
            self._racing_pace = pace if self._fast_blocks else self._racing_pace
            self._block = now.elapsed_ns, t_ns
        if self.racing or self._fast_blocks >= 2:
            lead_ns = t_ns - self._shift(now.head_ns, now.offset_ns) - now.head_ns
            if self.racing and lead_ns < _MAX_LEAD_NS // 2:
                self.racing, self._count, self._fast_blocks, self._period_ns = False, 0, 0, 0.0
            elif lead_ns > _MAX_LEAD_NS:
                self.racing = True


@typed_kernel("given(i8), given(f8, 2), given(i8), f8[:, ::1]")
def _resample(
    t_ns: Int64[np.ndarray, " n"],
    values: Float[np.ndarray, "n 3"],
    at_ns: Int64[np.ndarray, " k"],
    found: Float[np.ndarray, "k 3"],
) -> None:
    slope_base = last = len(t_ns) - 1
    # The slope of two neighbours of a fast gyro would be mostly noise.
    while slope_base > 0 and t_ns[slope_base] > t_ns[last] - _SLOPE_BASE_NS:
        slope_base -= 1
    passed = 0
    for k in range(len(at_ns)):
        t = at_ns[k]
        if k and t < at_ns[k - 1]:
            passed = 0
        while passed <= last and t_ns[passed] <= t:
            passed += 1
        before, after = (slope_base, last) if passed > last else (max(passed - 1, 0), passed)
        share = min((t - t_ns[before]) / max(t_ns[after] - t_ns[before], 1), 2.0)
        for axis in range(3):
            start = values[before, axis]
            found[k, axis] = start + share * (values[after, axis] - start)
