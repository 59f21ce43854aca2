"""Keep a process that solves windows from waiting for fresh memory.

By default glibc hands each large array back to the system, and the next one is then paid for page
by page. On a large sensor that costs more than decoding the events. This is for the package's own
programs: it holds for a whole process, so the library leaves it alone.
"""

from __future__ import annotations

import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
"""The numbers of `mallopt`'s settings."""
_MOST_KEPT, _LARGEST_REUSED = 512 << 20, 32 << 20
"""Bytes that may lie free, and of one block. The second is the most that glibc allows."""
_BLOCK = 16 << 20


def keep_freed_memory() -> None:
    """Call it before other threads start, so that all share one heap. Only glibc listens."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_ARENA_MAX, 1)


def reserve(size: int) -> None:
    """Touch about this many bytes and free them, so that later arrays find them ready."""
    import numpy as np

    blocks = [np.ones(_BLOCK, np.uint8) for _ in range(-(-min(size, _MOST_KEPT // 2) // _BLOCK))]
    blocks.clear()
