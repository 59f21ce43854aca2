"""The threads that take part in a play. They sleep between two."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

_this_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None)
"""Only Linux has it, and the calls on affinity."""


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if _this_core else os.cpu_count() or 1


class Helpers:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._avoided = -1

    def offer(self, job: Callable[[], None], count: int) -> None:
        """Have that many threads call `job`, but for those that are late for an earlier one."""
        while len(self._threads) < count:
            thread = threading.Thread(target=self._work, name="opcm", daemon=True)
            thread.start()
            self._threads, self._avoided = [*self._threads, thread], -1
        if _this_core and (core := _this_core()) != self._avoided:
            self._avoid(core)
        for _ in range(count - self._jobs.qsize()):
            self._jobs.put(job)

    def _avoid(self, core: int) -> None:
        """Linux likes to wake a thread on its waker's core, where the two would take turns."""
        self._avoided, others = core, os.sched_getaffinity(0) - {core}
        for thread in self._threads:
            with suppress(OSError):
                os.sched_setaffinity(thread.native_id or 0, others)

    def _work(self) -> None:
        while True:
            self._jobs.get()()


helpers = Helpers()
os.register_at_fork(after_in_child=helpers.__init__)  # type: ignore[misc]
