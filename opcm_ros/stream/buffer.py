"""The recent events, in flat arrays that are reused."""

from __future__ import annotations

import numpy as np

from opcm_ros.core.types import Events

MAX_EVENTS = 8_000_000
"""Held at once. At 13 bytes each and with room to append, that is at most 156 MB."""

_TYPES = (np.int64, np.uint16, np.uint16, np.bool_)


class EventBuffer:
    """Appends at the back and forgets at the front. The caller serialises the calls.

    What `lend` returns stays intact until `take_back`, whatever is appended meanwhile, so a
    reader needs neither a copy nor a lock.
    """

    def __init__(self, limit: int = MAX_EVENTS) -> None:
        self.limit = limit
        self.lost_until_ns: int | None = None
        """Time of the newest event that the limit pushed out while it was still wanted."""
        self._columns = [np.empty(0, kind) for kind in _TYPES]
        self._whole = _as_events(self._columns)
        self._first = self._end = 0
        self._lent = False

    def __len__(self) -> int:
        return self._end - self._first

    @property
    def capacity(self) -> int:
        return len(self._columns[0])

    def append(self, events: Events) -> int:
        """Add events no older than those held. Returns how many old ones made way for them."""
        excess = max(len(self) + len(events) - self.limit, 0)
        if excess > len(self):
            beyond = excess - len(self)
            self.lost_until_ns, self._first = int(events.t_ns[beyond - 1]), self._end
            events = events[beyond:]
        elif excess:
            self._first += excess
            self.lost_until_ns = int(self._columns[0][self._first - 1])
        self._make_room(len(events))
        start, self._end = self._end, self._end + len(events)
        given = events.t_ns, events.x, events.y, events.polarity
        for column, values in zip(self._columns, given, strict=True):
            column[start : self._end] = values
        return excess

    def room_for(self, count: int) -> list[np.ndarray]:
        """Columns in which the caller may write up to that many further events, and then `keep`
        them. It ends any loan. Few may be kept, so it stays in the memory that is in use."""
        if len(self) + count > self.capacity:
            self._slide(2 * (len(self) + count))
        elif self._first > len(self) // 2 or self._end + count > self.capacity:
            self._slide()
        return [column[self._end :] for column in self._columns]

    def keep(self, count: int) -> None:
        self._end += count

    def clear(self) -> None:
        self._first = self._end

    def forget_before(self, t_ns: int) -> None:
        self._first += int(self._columns[0][self._first : self._end].searchsorted(t_ns))

    def lend(self) -> Events:
        """A view of all that is held."""
        self._lent = True
        return self._whole[self._first : self._end]

    def take_back(self) -> None:
        self._lent = False

    def _make_room(self, count: int) -> None:
        # Sliding to the front begins well before the arrays are full, so that it can be put off
        # while they are lent.
        if self._end + count <= self.capacity * (1.0 if self._lent else 0.8):
            return
        held = len(self)
        largest = self.limit * 3 // 2
        crowded = 2 * (held + count) > self.capacity and self.capacity < largest
        size = min(max(4 * (held + count), self.capacity, 1 << 16), largest)
        self._slide(size if crowded or self._lent else 0)

    def _slide(self, size: int = 0) -> None:
        """Move what is held to the front: of new arrays, if they are given a size."""
        old, held = self._columns, len(self)
        if size:
            self._columns = [np.empty(size, kind) for kind in _TYPES]
            self._whole, self._lent = _as_events(self._columns), False
        for target, source in zip(self._columns, old, strict=True):
            target[:held] = source[self._first : self._end]
        self._first, self._end = 0, held


def _as_events(columns: list[np.ndarray]) -> Events:
    t_ns, x, y, polarity = columns
    return Events(t_ns, x, y, polarity)
