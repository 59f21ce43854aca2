"""Compile a formula into a loop that does several points at once, in float32 as JAX does.

The formula is run once on `Traced` values, and each operation on those writes its instruction. What
is the same for all points is a plain number, and is worked out before the loop.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from llvmlite import ir

from opcm_ros.core.native.machine import LONG, WORD, call
from opcm_ros.core.native.tape import Emitter, Slot

LANES = 8

_BIT, _FLOAT = ir.IntType(1), ir.FloatType()
_KINDS = (_BIT, WORD, _FLOAT)
"""Each is promoted to those after it."""
_STORED = {np.dtype(np.float32): _FLOAT, np.dtype(np.int32): WORD}
_LOOSE = ("contract", "arcp", "nsz")
"""Liberties with floats. NaN keeps its meaning, since the bounds of an index must hold for it."""


@cache
def loop_over(formula: Callable, lanes: int, outputs: int) -> Emitter:
    """The routine `(out, *given)` that sets `out[:, n] = formula(n, *given)`, for `lanes` or more
    columns. The last vector overlaps the one before it."""

    def emit(_: Any, builder: Any, slots: tuple, words: Any, part: Any, parts: Any) -> None:
        loop = _Loop(builder, words, lanes)
        out, *given = loop.arguments(slots)
        last = builder.sub(out.shape[1].value, WORD(lanes))
        start, end = (
            builder.trunc(builder.sdiv(builder.mul(builder.sext(last, LONG), k), parts), WORD)
            for k in (part, builder.add(part, LONG(1)))
        )
        loop.begin(start)
        for row, value in zip(range(outputs), formula(loop.n, *given), strict=True):
            loop.inside.store(loop.operand(value, _FLOAT, True), out.vector_at(row), align=4)
        loop.end(end)

    return Emitter(formula, lanes, emit)


class _Loop:
    """The code being written. It is also the array namespace of its values."""

    def __init__(self, builder: Any, words: Any, lanes: int) -> None:
        self.before, self.words, self.lanes = builder, words, lanes
        self.inside = ir.IRBuilder(builder.append_basic_block("points"))

    def arguments(self, slots: Any) -> Any:
        if isinstance(slots, tuple):
            return getattr(slots, "_make", tuple)([self.arguments(slot) for slot in slots])
        if slots.dtype is None:
            return Traced(self, self.before.trunc(slots.word(self.before, self.words), WORD))
        return _Array(self, slots) if slots.ndim else _Array(self, slots)[()]

    def begin(self, start: Any) -> None:
        self.first = self.inside.phi(WORD)
        self.first.add_incoming(start, self.before.block)
        ramp = ir.VectorType(WORD, self.lanes)(list(range(self.lanes)))
        self.n = Traced(self, self.inside.add(self._spread(self.inside, self.first), ramp))

    def end(self, last: Any) -> None:
        """The last vector starts at `last`."""
        inside, after = self.inside, self.before.append_basic_block("after")
        onward = call(inside, "llvm.smin.i32", WORD, inside.add(self.first, WORD(self.lanes)), last)
        self.first.add_incoming(onward, inside.block)
        inside.cbranch(inside.icmp_signed("<", self.first, last), inside.block, after)
        self.before.branch(inside.block)
        self.before.position_at_end(after)

    def operand(self, value: Any, kind: Any, varies: bool) -> Any:
        """As LLVM's number of that kind, or if it `varies` as a vector of them."""
        if not isinstance(value, Traced):
            number = kind(float(np.float32(value)) if kind == _FLOAT else int(value))
            return ir.VectorType(kind, self.lanes)([number] * self.lanes) if varies else number
        builder, result = self.inside if value.varies else self.before, value.value
        if value.kind != kind:
            to = ir.VectorType(kind, self.lanes) if value.varies else kind
            from_bit = builder.uitofp if kind == _FLOAT else builder.zext
            from_number = builder.sitofp if kind == _FLOAT else builder.fptosi
            result = (from_bit if value.kind == _BIT else from_number)(result, to)
        return self._spread(builder, result) if varies and not value.varies else result

    def alike(self, *values: Any, least: Any = _BIT, varies: bool = False) -> tuple:
        """The builder for an operation on the values, their common kind, and they as operands."""
        kind = max(least, *map(_kind, values), key=_KINDS.index)
        varies = varies or any(isinstance(value, Traced) and value.varies for value in values)
        operands = (self.operand(value, kind, varies) for value in values)
        return self.inside if varies else self.before, kind, *operands

    def arithmetic(self, on_words: str, on_floats: str, one: Any, other: Any) -> Traced:
        builder, kind, *both = self.alike(one, other, least=WORD if on_words else _FLOAT)
        if kind == _FLOAT:
            return Traced(self, getattr(builder, on_floats)(*both, flags=_LOOSE))
        return Traced(self, getattr(builder, on_words)(*both))

    def logic(self, name: str, one: Any, other: Any) -> Traced:
        builder, _, *both = self.alike(one, other)
        return Traced(self, getattr(builder, name)(*both))

    def compare(self, test: str, one: Any, other: Any) -> Traced:
        builder, kind, *both = self.alike(one, other, least=WORD)
        on_floats = builder.fcmp_unordered if test == "!=" else builder.fcmp_ordered
        return Traced(self, (on_floats if kind == _FLOAT else builder.icmp_signed)(test, *both))

    def function(self, name: str, *values: Any) -> Traced:
        builder, _, *operands = self.alike(*values, least=_FLOAT)
        suffix = f"v{self.lanes}f32" if builder is self.inside else "f32"
        return Traced(self, call(builder, f"llvm.{name}.{suffix}", operands[0].type, *operands))

    def sqrt(self, x: Any) -> Traced:
        return self.function("sqrt", x)

    def where(self, switch: Any, yes: Any, no: Any) -> Any:
        if not isinstance(switch, Traced):
            return yes if switch else no
        switch = switch if switch.kind == _BIT else switch != 0
        builder, _, *both = self.alike(yes, no, varies=switch.varies)
        return Traced(
            self, builder.select(self.operand(switch, _BIT, builder is self.inside), *both)
        )

    def maximum(self, x: Any, low: Any) -> Traced:
        return self.where(x > low, x, low)

    def minimum(self, x: Any, top: Any) -> Traced:
        return self.where(x < top, x, top)

    def index(self, x: Any, last: Any) -> Any:
        held = self.minimum(self.maximum(x, 0), last)
        return (
            Traced(self, self.operand(held, WORD, held.varies)) if _kind(held) == _FLOAT else held
        )

    def gather(self, first: Any, places: Any, kind: Any) -> Any:
        """Written once as a function, since one load after another makes for long code."""
        module, result = self.inside.module, ir.VectorType(kind, self.lanes)
        if (name := f"gather_{kind}_{self.lanes}") not in module.globals:
            function = ir.Function(module, ir.FunctionType(result, [first.type, places.type]), name)
            function.linkage = "internal"
            function.attributes.add("alwaysinline")
            builder, found = ir.IRBuilder(function.append_basic_block()), result(ir.Undefined)
            for lane in map(WORD, range(self.lanes)):
                at = builder.zext(builder.extract_element(function.args[1], lane), LONG)
                number = builder.load(builder.gep(function.args[0], [at]))
                found = builder.insert_element(found, number, lane)
            builder.ret(found)
        return self.inside.call(module.globals[name], [first, places])

    def _spread(self, builder: Any, number: Any) -> Any:
        empty = ir.VectorType(number.type, self.lanes)(ir.Undefined)
        first = builder.insert_element(empty, number, WORD(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(WORD, self.lanes)(None))


def _kind(value: Any) -> Any:
    if isinstance(value, Traced):
        return value.kind
    return {"b": _BIT, "i": WORD, "f": _FLOAT}[np.asarray(value).dtype.kind]


def _both_ways(method: Callable, *names: str) -> tuple[Callable, Callable]:
    """An operator and its reflection."""
    return (
        lambda self, other: method(self.loop, *names, self, other),
        lambda self, other: method(self.loop, *names, other, self),
    )


class Traced:
    """A number of a formula. Whole numbers that are divided must not be negative."""

    __array_ufunc__ = None  # NumPy's numbers then leave their operators to this class.

    def __init__(self, loop: _Loop, value: Any) -> None:
        self.loop, self.value = loop, value
        self.varies = isinstance(value.type, ir.VectorType)
        self.kind = value.type.element if self.varies else value.type

    __add__, __radd__ = _both_ways(_Loop.arithmetic, "add", "fadd")
    __sub__, __rsub__ = _both_ways(_Loop.arithmetic, "sub", "fsub")
    __mul__, __rmul__ = _both_ways(_Loop.arithmetic, "mul", "fmul")
    __truediv__, __rtruediv__ = _both_ways(_Loop.arithmetic, "", "fdiv")
    __floordiv__, __rfloordiv__ = _both_ways(_Loop.logic, "udiv")
    __mod__, __rmod__ = _both_ways(_Loop.logic, "urem")
    __and__, __rand__ = _both_ways(_Loop.logic, "and_")
    __or__, __ror__ = _both_ways(_Loop.logic, "or_")
    __lt__, __gt__ = _both_ways(_Loop.compare, "<")
    __le__, __ge__ = _both_ways(_Loop.compare, "<=")
    __eq__, __ne__ = (_both_ways(_Loop.compare, test)[0] for test in ("==", "!="))

    def __neg__(self) -> Traced:
        return 0 - self

    def __invert__(self) -> Traced:
        return self == 0

    def __abs__(self) -> Traced:
        return self.loop.maximum(self, -self)

    def __pow__(self, power: Any) -> Traced:
        if type(power) is int and power > 0:
            return self if power == 1 else self ** (power // 2) * self ** (power - power // 2)
        return self.loop.function("pow", self, power)

    def __bool__(self) -> bool:
        raise TypeError("a formula must not branch on a value: use `where`")

    def __array_namespace__(self) -> _Loop:
        return self.loop


class _Array:
    """A formula's argument. It takes an index for each axis; only a constant may be negative."""

    def __init__(self, loop: _Loop, slot: Slot) -> None:
        assert slot.dtype is not None
        self._loop, self._kind = loop, _STORED[slot.dtype]
        self._word, self._ndim = partial(slot.word, loop.before, loop.words), slot.ndim

    @cached_property
    def shape(self) -> tuple[Traced, ...]:
        sides = (self._loop.before.trunc(self._word(1 + k), WORD) for k in range(self._ndim))
        return tuple(Traced(self._loop, side) for side in sides)

    def __getitem__(self, places: Any) -> Traced:
        loop, places = self._loop, places if isinstance(places, tuple) else (places,)
        varying = [isinstance(place, Traced) and place.varies for place in places]
        if not any(varying):
            return Traced(loop, loop.before.load(self._address(places)))
        if any(varying[:-1]):
            first, rest = self._address([0] * self._ndim), self._flat(places)
        elif places[-1] is loop.n:
            return Traced(loop, loop.inside.load(self.vector_at(*places[:-1]), align=4))
        else:
            first, rest = self._address([*places[:-1], 0]), places[-1]
        return Traced(loop, loop.gather(first, loop.operand(rest, WORD, True), self._kind))

    def vector_at(self, *row: Any) -> Any:
        """The address of the present points in that row."""
        loop = self._loop
        address = loop.inside.gep(self._address([*row, 0]), [loop.first])
        return loop.inside.bitcast(address, ir.VectorType(self._kind, loop.lanes).as_pointer())

    def _address(self, places: Any) -> Any:
        first = self._loop.before.inttoptr(self._word(0), self._kind.as_pointer())
        return self._loop.before.gep(first, [self._loop.operand(self._flat(places), WORD, False)])

    def _flat(self, places: Any) -> Any:
        flat = 0
        for place, side in zip(places, self.shape, strict=True):
            flat = flat * side + (side + place if type(place) is int and place < 0 else place)
        return flat
