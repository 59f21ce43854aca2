"""Ctrl-C, or whatever else a signal's handler raises, while a Numba kernel runs.

Python runs the handler at its next chance, and that is the Python code which Numba calls to hand
back an array. Numba goes on regardless and ends with a `SystemError`. If it is handing back a named
tuple, it crashes the process instead. So a kernel that Python calls returns a plain tuple.
"""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def unwrapping_interrupts() -> Iterator[None]:
    """Raise what interrupted a kernel, in place of the errors that Numba has wrapped it in."""
    try:
        yield
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None
