"""Code written once for one point, which runs on whole arrays and as a compiled loop alike.

A *formula* uses arithmetic, indices, `shape` and the functions here. It never branches on a value.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from opcm_ros.core.native.tape import recorder
from opcm_ros.core.native.vectors import LANES, loop_over

Value = Any
"""A number, or an array of them."""

_POINTS_A_PART = 1000
"""Fewer are not worth handing to another thread."""


def formula(function: Callable) -> Callable[..., Any]:
    """Marks a formula that others call."""
    return function


def library(*values: Any) -> Any:
    """The namespace of the first value that is not NumPy's or Python's; else NumPy."""
    for value in values:
        if isinstance(value, tuple):
            if (found := library(*value)) is not np:
                return found
        elif not isinstance(value, np.ndarray | np.generic | float | int):
            return value.__array_namespace__()
    return np


def for_each(outputs: int) -> Callable[[Callable], Callable[..., Any]]:
    """Turns a formula `f(n, *given)` with that many results into `f(count, *given)`.

    That gives a float32 array (outputs, count) for every n below `count`: by a compiled loop on
    the tape that is recording, or else by gathers with all n at once.
    """

    def decorate(body: Callable) -> Callable[..., Any]:
        @wraps(body)
        def run(count: int, *given: Any) -> Any:
            if (tape := recorder.get()) is not None:
                out = tape.memory.zeros((outputs, count))
                loop = loop_over(body, LANES if count >= LANES else 1, outputs)
                tape.call(loop, out, *given, parts=max(count // _POINTS_A_PART, 1))
                return out
            xp = library(*given)
            n = xp.arange(count)
            return xp.stack(xp.broadcast_arrays(n, *body(n, *given))[1:]).astype(xp.float32)

        return run

    return decorate


def sqrt(x: Value) -> Value:
    return library(x).sqrt(x)


def at_least(x: Value, low: Value) -> Value:
    return library(x, low).maximum(x, low)


def at_most(x: Value, top: Value) -> Value:
    return library(x, top).minimum(x, top)


def within(x: Value, low: Value, top: Value) -> Value:
    return at_most(at_least(x, low), top)


def where(switch: Value, yes: Value, no: Value) -> Value:
    return library(switch, yes, no).where(switch, yes, no)


def index(x: Value, last: Value) -> Value:
    """The whole part of x, from 0 to `last`. The bounds hold for NaN too."""
    xp = library(x, last)
    if hasattr(xp, "index"):
        return xp.index(x, last)
    return xp.clip(xp.asarray(x).astype(xp.int32), 0, last)
