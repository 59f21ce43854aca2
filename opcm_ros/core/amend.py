"""A quick copy of a frozen dataclass, for those that every window makes."""

from __future__ import annotations

from typing import Any, TypeVar

_Frozen = TypeVar("_Frozen")


def amended(original: _Frozen, **changes: Any) -> _Frozen:
    """As `dataclasses.replace` in a fifth of the time, but unchecked, and what is cached stays."""
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy
