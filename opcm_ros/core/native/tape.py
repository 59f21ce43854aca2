"""Record calls on arrays that stay where they are, for a `Player` to repeat.

A *routine* is written like a kernel. Its last two arguments are which part to do, and of how many.
Its others are contiguous arrays and constant integers. Nothing runs while it is recorded.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types

from opcm_ros.core.kernels import c_function
from opcm_ros.core.native.machine import ENTRY, LONG, array_over, intrinsic
from opcm_ros.core.native.player import Player

_HUGE_PAGE, _LINE = 2 << 20, 64

recorder: ContextVar[Tape | None] = ContextVar("recorder", default=None)


@dataclass(frozen=True)
class Slot:
    """Where an argument is among a call's 64-bit words: an integer, or an address and a shape."""

    at: int
    dtype: np.dtype | None = None
    ndim: int = 0

    @property
    def kind(self) -> Any:
        """Numba's type of it."""
        if self.dtype is None:
            return types.int64
        return types.Array(from_dtype(self.dtype), self.ndim, "C")

    def word(self, builder: Any, words: Any, k: int = 0) -> Any:
        """Emit a load of its k-th word."""
        first = builder.inttoptr(words, LONG.as_pointer())
        return builder.load(builder.gep(first, [LONG(self.at + k)]))


class Tape:
    """A list of calls.

    Attributes:
        marks: How many tickets there were at each `mark`.
    """

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.marks: dict[str, int] = {}
        self._tickets: list[tuple[int, int, int, int]] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Inside, a `for_each` is recorded and not run."""
        token = recorder.set(self)
        try:
            yield
        finally:
            recorder.reset(token)

    def call(self, routine: Any, *arguments: Any, parts: int = 1) -> None:
        """Parts may run in any order, or at once."""
        words = [0]
        slots = self._lay_out(arguments, words)
        if not isinstance(routine, Emitter):
            words[0], routine = _routine(routine, slots).address, _FORWARD
        entry = _entry(routine, slots).address
        kept = self.memory.copy(np.array(words, np.int64)).ctypes.data
        self._tickets += [(entry, kept, part, parts) for part in range(parts)]

    def mark(self, name: str) -> None:
        self.marks[name] = len(self._tickets)

    def player(self) -> Player:
        return Player(np.array(self._tickets, np.int64), self.memory)

    def _lay_out(self, value: Any, words: list[int]) -> Any:
        """The same tuples with a `Slot` for each of their members, whose words are appended."""
        if isinstance(value, tuple):
            slots = [self._lay_out(member, words) for member in value]
            return getattr(value, "_make", tuple)(slots)
        at = len(words)
        if type(value) is int:
            words.append(value)
            return Slot(at)
        if not (isinstance(value, np.ndarray) and self.memory.holds(value)):
            raise TypeError(
                "a tape would not see this value change: between its calls, take only contiguous "
                "views of its arrays, and a single number as `array[k, ...]`"
            )
        words += [value.ctypes.data, *value.shape]
        return Slot(at, value.dtype, value.ndim)


class Memory:
    """Arrays side by side on huge pages, which spare the CPU most of its address look-ups."""

    def __init__(self) -> None:
        self._blocks: list[np.ndarray] = []
        self._free = np.empty(0, np.uint8)

    def zeros(self, shape: tuple[int, ...], kind: Any = np.float32) -> np.ndarray:
        """A vector that starts within the array may be read or written beyond its end."""
        size = np.dtype(kind).itemsize * math.prod(shape)
        padded = (size // _LINE + 2) * _LINE
        if padded > len(self._free):
            # NumPy asks for huge pages only from 4 MB up, and only whole ones are granted.
            block = np.zeros(padded + 4 * _HUGE_PAGE, np.uint8)
            self._blocks.append(block)
            self._free = block[-block.ctypes.data % _HUGE_PAGE :]
        taken, self._free = self._free[:size], self._free[padded:]
        return taken.view(kind).reshape(shape)

    def copy(self, array: np.ndarray) -> np.ndarray:
        kept = self.zeros(array.shape, array.dtype)
        kept[...] = array
        return kept

    def holds(self, array: np.ndarray) -> bool:
        return array.flags.c_contiguous and any(array.base is block for block in self._blocks)


@dataclass(frozen=True)
class Emitter:
    """A routine that writes its instructions: `emit(context, builder, slots, *entry)`."""

    source: Callable
    variant: int
    """It is cached under the name of the function that it is made from, and this."""
    emit: Callable[..., None]


@cache
def _routine(function: Callable, slots: tuple[Slot, ...]) -> Any:
    signature = types.void(*(slot.kind for slot in slots), types.int64, types.int64)
    return c_function(function, signature, fastmath=True)


def _forward(context: Any, builder: Any, slots: tuple, words: Any, *rest: Any) -> None:
    """Emit a call to the routine whose address is the first word."""
    values = []
    for slot in slots:
        first, *shape = (slot.word(builder, words, k) for k in range(1 + slot.ndim))
        values.append(array_over(context, builder, slot.kind, first, shape) if shape else first)
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in (*values, *rest)])
    routine = builder.inttoptr(Slot(0).word(builder, words), kind.as_pointer())
    builder.call(routine, [*values, *rest])


_FORWARD = Emitter(_forward, 0, _forward)


@cache
def _entry(emitter: Emitter, slots: tuple) -> Any:
    @intrinsic
    def emitted(_: Any, words: Any, part: Any, parts: Any) -> tuple:
        return ENTRY, lambda context, builder, _, args: emitter.emit(context, builder, slots, *args)

    # Numba's cache goes by a function's file and name.
    source = emitter.source
    code = _enter.__code__.replace(co_filename=source.__code__.co_filename)
    function = FunctionType(code, {**globals(), "_emitted": emitted})
    digest = hashlib.sha256(f"{source.__module__}{emitter.variant}{slots}".encode()).hexdigest()
    function.__qualname__ = f"{source.__name__}_{digest[:12]}"
    return c_function(function, ENTRY, fastmath=False)


_emitted: Any = None


def _enter(words: int, part: int, parts: int) -> None:
    _emitted(words, part, parts)
