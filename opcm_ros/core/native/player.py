"""Repeat a tape's calls, with other threads taking parts of the long ones.

A *ticket* is one part of one call. Whoever is free takes the next, once all earlier calls are done.
So a helper that wakes late, or never, costs nothing.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Int64

from opcm_ros.core.kernels import kernel
from opcm_ros.core.native.helpers import helpers
from opcm_ros.core.native.machine import (
    atomic_add,
    atomic_claim,
    atomic_read,
    give_way,
    jump,
    now_ns,
)

_ENTRY, _ARGUMENTS, _PART, _PARTS = range(4)
_NEXT, _DONE, _END = range(3)
"""Counts of tickets. They go on from play to play, so a late helper cannot confuse two."""
_PATIENCE_NS = 500_000
"""Longer than a part takes. A helper that needs more has lost its core, perhaps to the caller."""


class Player:
    """Plays one tape, for one caller at a time.

    Attributes:
        ended_ns: When each ticket of the last play was done, on the monotonic clock.
    """

    def __init__(self, tickets: Int64[np.ndarray, "tickets 4"], memory: object) -> None:
        """`memory` is what the calls work on. It is kept for as long as a helper may."""
        self._tickets, self._memory = tickets, memory
        self._counts = np.zeros(3, np.int64)
        self.ended_ns = np.zeros(len(tickets), np.int64)

    def play(self, threads: int = 1) -> None:
        if threads > 1:
            helpers.offer(self._help, threads - 1)
        _play(self._tickets, self._counts, self.ended_ns, False)

    def _help(self) -> None:
        _play(self._tickets, self._counts, self.ended_ns, True)


@kernel
def _play(tickets: np.ndarray, counts: np.ndarray, ended_ns: np.ndarray, helping: bool) -> None:
    if not helping:
        atomic_add(counts, _END, len(tickets))
    busy_ns = now_ns()
    while atomic_read(counts, _NEXT if helping else _DONE) < atomic_read(counts, _END):
        turn = atomic_read(counts, _NEXT)
        k = turn % len(tickets)
        part, parts = tickets[k, _PART], tickets[k, _PARTS]
        due = turn < atomic_read(counts, _END) and atomic_read(counts, _DONE) >= turn - part
        if due and (parts > 1 or not helping) and atomic_claim(counts, _NEXT, turn):
            jump(tickets[k, _ENTRY], tickets[k, _ARGUMENTS], part, parts)
            ended_ns[k] = busy_ns = now_ns()
            atomic_add(counts, _DONE, 1)
        elif helping or now_ns() - busy_ns > _PATIENCE_NS:
            give_way()
