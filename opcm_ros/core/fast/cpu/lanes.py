"""Eight floats as one value, for kernels whose addresses change too often for LLVM to vectorise.

`+`, `-` and `*` work on them. Nothing here checks its bounds.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which its type does not show.

_FLOAT, _WORD = ir.FloatType(), ir.IntType(32)
_EIGHT, _FOUR = ir.VectorType(_FLOAT, 8), ir.VectorType(_FLOAT, 4)
_FAST = ("fast",)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _EIGHT))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args, flags=_FAST)
    )


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def load(_: Any, array: Any, at: Any) -> tuple:
    """Eight numbers of a contiguous float32 array, taken as flat, from `at` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args, _EIGHT), align=4)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2], _EIGHT), align=4)

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def spread(_: Any, number: Any) -> tuple:
    """The same number in every lane."""
    return _LANES(types.float32), lambda _, builder, __, args: _pack(builder, [args[0]] * 8)


@intrinsic
def total(_: Any, value: Any) -> tuple:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_FLOAT, _EIGHT])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.fadd.v8f32")
        return builder.call(add, [_FLOAT(0), args[0]], fastmath=_FAST)

    return types.float32(_LANES), emit


@intrinsic
def add_four(_: Any, array: Any, at: Any, gain: Any, values: Any) -> tuple:
    """Add `gain` times a tuple of four floats to a flat array, from `at` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2], _FOUR)
        four = _pack(builder, cgutils.unpack_tuple(builder, args[3]))
        added = builder.fmul(four, _pack(builder, [args[2]] * 4), flags=_FAST)
        builder.store(builder.fadd(builder.load(address, align=4), added, flags=_FAST), address, 4)

    return types.void(array, types.intp, types.float32, types.UniTuple(types.float32, 4)), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


def _pack(builder: Any, floats: list) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(floats)), ir.Undefined)
    for k, value in enumerate(floats):
        vector = builder.insert_element(vector, value, _WORD(k))
    return vector
