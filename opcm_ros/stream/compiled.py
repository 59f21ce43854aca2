"""Kernels of stated types, and a vector copy for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from opcm_ros.core.kernels import kernel

EVENTS = "given(i8), given(u2), given(u2), given(b1)"
"""The types of the columns of `Events`."""
signed: Any = np.int64
"""Indices are unsigned, which spares a test for the negative. This turns one back."""
RUN = 16
"""Items that `copy_run` moves at once."""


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


def _copy_run(_: Any, target: Any, at: Any, source: Any, first: Any) -> tuple:
    """`target[at : at + RUN] = source[first : first + RUN]`, with no check of bounds."""
    vector = ir.VectorType(ir.IntType(getattr(target.dtype, "bitwidth", 8)), RUN)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def address(kind: Any, array: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        items = builder.load(address(source, *args[2:]), align=1)
        builder.store(items, address(target, *args[:2]), align=1)

    return types.void(target, types.intp, source, types.intp), emit


copy_run: Any = intrinsic(_copy_run)
