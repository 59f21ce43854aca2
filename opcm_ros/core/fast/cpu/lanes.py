"""Vectors as values, for kernels whose addresses change too often for LLVM to vectorise them.

A *row* is sixteen 16-bit integers, and *lanes* are eight floats. `+` and `-` work on both, and `*`
on lanes. Arrays are contiguous and taken as flat, and nothing here checks its bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from opcm_ros.core.native.machine import call, intrinsic, vector_at

_SHORT, _WORD = ir.IntType(16), ir.IntType(32)
_SHORTS, _WORDS = ir.VectorType(_SHORT, 16), ir.VectorType(_WORD, 16)
_FLOATS, _FOUR = ir.VectorType(ir.FloatType(), 8), ir.VectorType(_SHORT, 4)


class _Vector(types.Type):
    pass


_ROW, _LANES = _Vector("Row"), _Vector("Lanes")
_VECTOR_OF = {types.int16: _ROW, types.float32: _LANES}
_LAYOUT = {_ROW: _SHORTS, _LANES: _FLOATS}
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LAYOUT[kind]))


def _define(operation: Callable, name: str) -> None:
    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        if signature.return_type == _ROW:
            return getattr(builder, name)(*args)
        return getattr(builder, "f" + name)(*args, flags=("fast",))

    type_callable(operation)(lambda _: lambda a, b: a if a == b and a in _LAYOUT else None)
    lower_builtin(operation, _Vector, _Vector)(emit)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")


@intrinsic
def load(_: Any, array: Any, at: Any) -> tuple:
    """A row of an int16 array, or lanes of a float32 one, from `at` on."""
    kind = _VECTOR_OF[array.dtype]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            vector_at(context, builder, array, args[0], args[1], _LAYOUT[kind]), align=2
        )

    return kind(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> tuple:
    layout = _LAYOUT[_VECTOR_OF[array.dtype]]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], vector_at(context, builder, array, args[0], args[1], layout), 2)

    return types.void(array, types.intp, _VECTOR_OF[array.dtype]), emit


@intrinsic
def spread(_: Any, number: Any) -> tuple:
    """An int16 all along a row, or a float32 in every lane."""
    layout = _LAYOUT[_VECTOR_OF[number]]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(layout, ir.Undefined), args[0], _WORD(0))
        return _pick(builder, first, [0] * layout.count)

    return _VECTOR_OF[number](number), emit


@intrinsic
def scaled(_: Any, row: Any, fractions: Any) -> tuple:
    """`(row * fractions + 2**14) >> 15`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+avx2" in context.codegen().magic_tuple()[2]:  # LLVM does not find this by itself.
            return call(builder, "llvm.x86.avx2.pmul.hr.sw", _SHORTS, *args)
        product = builder.add(_widened_product(builder, *args), _WORDS([1 << 14] * 16))
        return builder.trunc(builder.ashr(product, _WORDS([15] * 16)), _SHORTS)

    return _ROW(_ROW, _ROW), emit


@intrinsic
def products(_: Any, one: Any, other: Any) -> tuple:
    """The products of two rows, each two neighbours summed into a lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = _widened_product(builder, *args)
        even, odd = (_pick(builder, product, list(range(k, 16, 2))) for k in (0, 1))
        return builder.sitofp(builder.add(even, odd), _FLOATS)

    return _LANES(_ROW, _ROW), emit


@intrinsic
def total(_: Any, lanes: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            parts = (_pick(builder, value, list(range(k, k + half))) for k in (0, half))
            value = builder.fadd(*parts)
        return builder.extract_element(value, _WORD(0))

    return types.float32(_LANES), emit


@intrinsic
def add_four(_: Any, array: Any, at: Any, source: Any, first: Any) -> tuple:
    """`array[at : at + 4] += source[first : first + 4]`, both of int16."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        here = vector_at(context, builder, array, args[0], args[1], _FOUR)
        added = builder.load(vector_at(context, builder, source, args[2], args[3], _FOUR), align=2)
        builder.store(builder.add(builder.load(here, align=2), added), here, 2)

    return types.void(array, types.intp, source, types.intp), emit


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, len(places))(places))


def _widened_product(builder: Any, one: Any, other: Any) -> Any:
    return builder.mul(builder.sext(one, _WORDS), builder.sext(other, _WORDS))
