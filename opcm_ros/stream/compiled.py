"""Kernels of stated types, and a few instructions that Numba lacks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from opcm_ros.core.kernels import kernel
from opcm_ros.core.native.machine import intrinsic, vector_at

EVENTS = "given(i8), given(u2), given(u2), given(b1)"
"""The types of the columns of `Events`."""
signed: Any = np.int64
"""Indices are unsigned, which spares a test for the negative. This turns one back."""
RUN = 16
"""Items that `copy_run` moves at once."""
BITS = 64


def typed_kernel(arguments: str) -> Callable[[Callable], Any]:
    """A `kernel` that is compiled at import, so that no event or sample ever waits for that.

    `arguments` are Numba's types, such as `f8[::1], i8`. `given(u2)` is a flat array that is only
    read, and so may be a view of bytes.
    """

    def compile_now(function: Callable) -> Any:
        compiled = kernel(function)
        compiled.compile(eval(f"({arguments},)", {**vars(types), "given": _given}))
        compiled.disable_compile()
        return compiled

    return compile_now


def _given(item: types.Type, dimensions: int = 1) -> types.Array:
    return types.Array(item, dimensions, "C", readonly=True)


@intrinsic
def copy_run(_: Any, target: Any, at: Any, source: Any, first: Any) -> tuple:
    """`target[at : at + RUN] = source[first : first + RUN]`, with no check of bounds."""
    vector = ir.VectorType(ir.IntType(getattr(target.dtype, "bitwidth", 8)), RUN)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        items = builder.load(vector_at(context, builder, source, args[2], args[3], vector), align=1)
        builder.store(items, vector_at(context, builder, target, args[0], args[1], vector), align=1)

    return types.void(target, types.intp, source, types.intp), emit


@intrinsic
def as_bits(_: Any, flags: Any, first: Any) -> tuple:
    """`flags[first : first + BITS]` as one integer, from its lowest bit up. Likewise unchecked."""
    vector = ir.VectorType(ir.IntType(8), BITS)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = builder.load(vector_at(context, builder, flags, args[0], args[1], vector), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", items, vector(None)), ir.IntType(BITS))

    return types.int64(flags, types.intp), emit


@intrinsic
def lowest_bit(_: Any, mask: Any) -> tuple:
    """The place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit
