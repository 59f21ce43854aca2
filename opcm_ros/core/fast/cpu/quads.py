"""Arithmetic on four neighbouring floats at once, where the address differs from event to event.

LLVM vectorises loops across events, which cannot be done when two of them may hit one pixel.
These intrinsics go across the numbers of one event instead. None checks its bounds.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which its type does not show.

_QUAD = ir.VectorType(ir.FloatType(), 4)
_FLOATS = types.UniTuple(types.float32, 4)


@intrinsic
def add_quad(_: Any, array: Any, at: Any, values: Any) -> tuple:
    """`array[at : at + 4] += values`, for a flat float32 array and a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        added = _pack(builder, cgutils.unpack_tuple(builder, args[2]))
        builder.store(builder.fadd(builder.load(address, align=4), added), address, align=4)

    return types.void(array, types.intp, _FLOATS), emit


@intrinsic
def mix_quads(_: Any, array: Any, ats: Any, weights: Any) -> tuple:
    """The sum of `weight * array[at : at + 4]` over four places, as a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = ir.Constant(_QUAD, None)
        places, shares = (cgutils.unpack_tuple(builder, arg) for arg in args[1:])
        for at, share in zip(places, shares, strict=True):
            quad = builder.load(_address(context, builder, array, args[0], at), align=4)
            total = builder.fadd(total, builder.fmul(quad, _pack(builder, [share] * 4)))
        lanes = [builder.extract_element(total, ir.IntType(32)(k)) for k in range(4)]
        return context.make_tuple(builder, _FLOATS, lanes)

    return _FLOATS(array, types.UniTuple(types.intp, 4), _FLOATS), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> tuple:
    """Start loading `array[at]`. A large sensor's images do not fit the nearer caches."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])

    return types.void(array, types.intp), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _QUAD.as_pointer())


def _pack(builder: Any, floats: list) -> Any:
    quad = ir.Constant(_QUAD, ir.Undefined)
    for k, value in enumerate(floats):
        quad = builder.insert_element(quad, value, ir.IntType(32)(k))
    return quad
