"""A second thread for the long loops of a large sensor or a dense stream."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def share(work: Callable[[int, int, int], None], count: int, threads: int) -> None:
    """Call `work(thread, first, end)` on parts of `range(count)`, and wait for all of them.

    A part whose thread has not woken by the time that the caller is free is done by the caller,
    so a busy computer costs no more than a single thread would.
    """
    ends = [count * k // threads for k in range(threads + 1)]
    parts = [(k, ends[k], ends[k + 1]) for k in range(threads)]
    futures = [_pool().submit(work, *part) for part in parts[1:]]
    try:
        work(*parts[0])
    finally:
        for future, part in zip(futures, parts[1:], strict=True):
            if future.cancel():
                work(*part)
            else:
                future.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="opcm")
