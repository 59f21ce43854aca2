"""Instructions for kernels that Numba does not offer. Nothing here checks its bounds."""

from __future__ import annotations

import math
import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic
from numba.np.arrayobj import populate_array

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which its type does not show.

BYTE, WORD, LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
ENTRY = types.void(types.int64, types.int64, types.int64)
"""Of what `jump` calls."""


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call to one of LLVM's functions, or the C library's."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def element(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """Emit the address of an element of a contiguous array, taken as flat."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def vector_at(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any) -> Any:
    """Emit the address of a vector of that type, which starts at that element."""
    return builder.bitcast(element(context, builder, kind, array, at), vector.as_pointer())


def array_over(context: Any, builder: Any, kind: Any, address: Any, shape: list) -> Any:
    """Emit a contiguous array whose memory belongs to someone else."""
    array, number = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [LONG(context.get_abi_sizeof(number))]
    for side in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], side))
    data = builder.inttoptr(address, number.as_pointer())
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def array_at(_: Any, address: Any, count: Any, number: Any) -> tuple:
    """`count` numbers of that type, from `address` on."""
    kind = types.Array(number.instance_type, 1, "C")
    return kind(types.int64, types.int64, number), lambda context, builder, _, args: array_over(
        context, builder, kind, args[0], [args[1]]
    )


@_intrinsic(prefer_literal=True)
def _on_stack(_: Any, shape: Any, number: Any) -> tuple:
    sides = [side.literal_value for side in getattr(shape, "types", [shape])]
    kind = types.Array(number.instance_type, len(sides), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), math.prod(sides))
        room.align = 32
        return array_over(context, builder, kind, builder.ptrtoint(room, LONG), [*map(LONG, sides)])

    return kind(shape, number), emit


on_stack: Any = _on_stack
"""`on_stack(shape, type)` is an array of a constant shape. It lasts until the caller returns."""


@intrinsic
def clear(_: Any, array: Any) -> tuple:
    """Zero a contiguous array in one call, which need not first fetch it from memory."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        parts = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, parts.data, builder.mul(parts.nitems, parts.itemsize), 0)

    return types.void(array), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> tuple:
    """Start to bring an element into the cache. One that does not exist does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(element(context, builder, array, *args), BYTE.as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, WORD(0), WORD(3), WORD(1))

    return types.void(array, types.intp), emit


@intrinsic
def jump(_: Any, entry: Any, first: Any, second: Any, third: Any) -> tuple:
    """Call the machine code at `entry` with three integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [LONG] * 3)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(*[types.int64] * 4), emit


@intrinsic
def atomic_read(_: Any, counters: Any, at: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(element(context, builder, counters, *args), "seq_cst", 8)

    return types.int64(counters, types.intp), emit


@intrinsic
def atomic_add(_: Any, counters: Any, at: Any, more: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        counter = element(context, builder, counters, *args[:2])
        builder.atomic_rmw("add", counter, args[2], "seq_cst")

    return types.void(counters, types.intp, types.int64), emit


@intrinsic
def atomic_claim(_: Any, counters: Any, at: Any, expected: Any) -> tuple:
    """Add one to a counter if it is still as `expected`, and say whether it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter, after = (
            element(context, builder, counters, *args[:2]),
            builder.add(args[2], LONG(1)),
        )
        return builder.extract_value(builder.cmpxchg(counter, args[2], after, "seq_cst"), 1)

    return types.boolean(counters, types.intp, types.int64), emit


@intrinsic
def give_way(_: Any) -> tuple:
    """Let another thread have this core, if one wants it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        call(builder, "sched_yield", WORD)

    return types.void(), emit


@intrinsic
def now_ns(_: Any) -> tuple:
    """`time.monotonic_ns()`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = cgutils.alloca_once(builder, LONG, 2)
        call(builder, "clock_gettime", WORD, WORD(time.CLOCK_MONOTONIC), both)
        seconds, rest = (builder.load(builder.gep(both, [LONG(k)])) for k in (0, 1))
        return builder.add(builder.mul(seconds, LONG(10**9)), rest)

    return types.int64(), emit
