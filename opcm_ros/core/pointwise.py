"""What a formula may call if it is to work on JAX arrays and, inside a Numba kernel, on numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from numba.extending import overload, register_jitable

Value = Any
"""A number, or an array of them."""


def formula(function: Callable) -> Callable[..., Any]:
    """Marks a function of arithmetic and the names below. It must not branch on a value."""
    return register_jitable(fastmath=True, error_model="numpy")(function)


def _either(on_arrays: Callable, on_numbers: Callable) -> Callable[..., Value]:
    def function(*values: Value) -> Value:
        return on_arrays(*values)

    jitted = register_jitable(fastmath=True)(on_numbers)
    overload(function, strict=False)(lambda *values: lambda *values: jitted(*values))
    return function


sqrt = _either(jnp.sqrt, lambda x: math.sqrt(x))
sin = _either(jnp.sin, lambda x: math.sin(x))
cos = _either(jnp.cos, lambda x: math.cos(x))
at_least = _either(jnp.maximum, lambda x, low: max(x, low))
within = _either(jnp.clip, lambda x, low, high: min(max(x, low), high))
where = _either(jnp.where, lambda switch, yes, no: yes if switch else no)
