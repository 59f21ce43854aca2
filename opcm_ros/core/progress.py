"""How far the compiling of a first start has come, for whoever wants to show it."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listen(callback: Callable[[float], None]) -> Iterator[None]:
    """Give `callback` the share done, from 0 to 1, whenever this thread compiles a kernel."""
    token = _listener.set(callback)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def compiling(expected: int) -> Iterator[None]:
    """Report the work inside, which is about `expected` functions if nothing is cached."""
    from numba.core import event

    callback, done = _listener.get(), 0

    class Counter(event.Listener):
        def on_start(self, _: event.Event) -> None:
            if callback:
                callback(min(done / expected, 0.99))

        def on_end(self, _: event.Event) -> None:
            nonlocal done
            done += 1

    collecting = gc.isenabled()
    gc.disable()  # It would walk the compiler's objects over and over, for a tenth of the time.
    try:
        with event.install_listener("numba:compile", Counter()):
            yield
    finally:
        if collecting:
            gc.enable()
    if callback and done:
        callback(1.0)
