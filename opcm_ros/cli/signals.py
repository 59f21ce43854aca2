"""Stop a command in good order on Ctrl-C, SIGTERM or a hang-up."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_caught: list[int] = []
"""The signals that have come."""
_unwinding = False
"""While it is set, a further signal is kept off the clean-up."""


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.signal = number


def stop_if_interrupted() -> None:
    """For every long loop to call, itself or by advancing its progress bar.

    Python drops an exception that lands in a finaliser, and h5py and JAX have many.
    """
    global _unwinding
    if _caught:
        _unwinding = True
        raise Interrupted(_caught[0])


@contextmanager
def interruptible() -> Iterator[None]:
    """Make each of the signals raise `Interrupted`."""
    global _unwinding
    _unwinding, report = False, sys.unraisablehook

    def on_dropped(dropped: sys.UnraisableHookArgs) -> None:
        global _unwinding
        if isinstance(dropped.exc_value, Interrupted):
            _unwinding = False
        else:
            report(dropped)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Not under nohup.
        numbers.append(signal.SIGHUP)
    sys.unraisablehook = on_dropped
    before = {number: signal.signal(number, _on_signal) for number in numbers}
    try:
        yield
    except Exception:
        stop_if_interrupted()  # Compiled code may have wrapped it in an error of its own.
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        sys.unraisablehook = report
        _caught.clear()


def _on_signal(number: int, _: object) -> None:
    _caught.append(number)
    if not _unwinding:
        stop_if_interrupted()
