"""Code written once for one point, which runs on whole arrays and inside a Numba kernel alike.

A *formula* uses arithmetic, indexing and the functions here. It must not branch on a value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable, type_callable
from numba.extending import lower_builtin as lower

from opcm_ros.core.kernels import kernel

Value = Any
"""A number, or an array of them."""


def formula(function: Callable) -> Callable[..., Any]:
    """Marks a formula that others call."""
    options = {"fastmath": True, "error_model": "numpy", "forceinline": True, "_nrt": False}
    return register_jitable(**options)(function)


def library(*values: Any) -> Any:
    """`jax.numpy` if any of the values, or of those in a tuple among them, is JAX's; else NumPy."""
    for value in values:
        if isinstance(value, tuple):
            if (found := library(*value)) is not np:
                return found
        elif not isinstance(value, np.ndarray | np.generic | float | int):
            return value.__array_namespace__()
    return np


def for_each(outputs: int) -> Callable[[Callable], Callable[..., Any]]:
    """Turns a formula `f(n, *given)` with that many results into `f(count, *given)`.

    That gives a float32 array (outputs, count) for every n below `count`: by one compiled loop if
    the last argument is NumPy's, and by gathers with all n at once if it is JAX's.
    """

    def decorate(body: Callable) -> Callable[..., Any]:
        name = f"{body.__module__.rpartition('.')[2]}_{body.__name__}"
        loop = FunctionType(_loop.__code__, {**globals(), "_body": formula(body)}, name)
        loop.__qualname__ = name  # Numba names the cached file after it.
        compiled = kernel(loop)

        @wraps(body)
        def run(count: int, *given: Any) -> Any:
            if type(given[-1]) is np.ndarray:
                out = np.empty((outputs, count), np.float32)
                compiled(out, given)
                return out
            xp = library(given[-1])
            n = xp.arange(count)
            return xp.stack(xp.broadcast_arrays(n, *body(n, *given))[1:]).astype(xp.float32)

        return run

    return decorate


_body: Any = None


def _loop(out: np.ndarray, given: tuple) -> None:
    for n in range(out.shape[1]):
        _put(out, n, _body(n, *given))  # type: ignore[call-arg]


@intrinsic
def _put(_: Any, out: Any, n: Any, values: Any) -> tuple:
    """`out[:, n] = values`, for a tuple of numbers of any types."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(out)(context, builder, args[0])
        for k, value in enumerate(cgutils.unpack_tuple(builder, args[2])):
            at = [context.get_constant(types.intp, k), args[1]]
            single = context.cast(builder, value, values[k], types.float32)
            builder.store(single, cgutils.get_item_pointer(context, builder, out, array, at))

    return types.void(out, types.intp, values), emit


def _either(on_arrays: Callable, emit: Callable, result: Any = types.float64) -> Callable[..., Any]:
    """A function given for arrays, and as instructions for numbers, which arrive as float64."""

    def function(*values: Value) -> Value:
        return on_arrays(library(*values), *values)

    def typer(first: Any, second: Any = None, third: Any = None) -> Any:
        return result(*[types.float64 for given in (first, second, third) if given is not None])

    type_callable(function)(lambda _: typer)
    lower(function, types.VarArg(types.float64))(lambda c, b, _, args: emit(c, b, *args))
    return function


def _math(function: Callable) -> Callable:
    signature = types.float64(types.float64)
    return lambda context, builder, x: context.get_function(function, signature)(builder, [x])


def _pick(builder: Any, test: str, x: Any, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered(test, x, bound), x, bound)


sqrt = _either(lambda xp, x: xp.sqrt(x), _math(math.sqrt))
at_least = _either(
    lambda xp, x, low: xp.maximum(x, low), lambda _, b, x, low: _pick(b, ">", x, low)
)
at_most = _either(lambda xp, x, top: xp.minimum(x, top), lambda _, b, x, top: _pick(b, "<", x, top))
within = _either(
    lambda xp, x, low, top: xp.minimum(xp.maximum(x, low), top),
    lambda _, b, x, low, top: _pick(b, "<", _pick(b, ">", x, low), top),
)
where = _either(
    lambda xp, switch, yes, no: xp.where(switch, yes, no),
    lambda _, b, switch, yes, no: b.select(b.fcmp_ordered("!=", switch, switch.type(0)), yes, no),
)


def _index(context: Any, builder: Any, x: Any, last: Any) -> Any:
    kind = context.get_value_type(types.int64)
    whole, top = builder.fptosi(x, kind), builder.fptosi(last, kind)
    clamp = "llvm.smin.i64", "llvm.smax.i64"
    smin, smax = (
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 2), name)
        for name in clamp
    )
    return builder.call(smax, [builder.call(smin, [whole, top]), kind(0)])


index = _either(
    lambda xp, x, last: xp.clip(xp.asarray(x).astype(xp.int32), 0, last), _index, types.int64
)
"""The whole part of x, from 0 to `last`. The bounds hold for NaN too."""
