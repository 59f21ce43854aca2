"""What is stored of each window, and how it is rounded when it is to be small."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError

if TYPE_CHECKING:
    from opcm_ros.core.result import FlowResult

MAPS: dict[str, type[np.generic]] = {
    "confidence": np.float32,
    "depth": np.float32,
    "moving": np.bool_,
    "error_bound": np.float32,
    "time_to_contact": np.float32,
}
MOTION = ("angular", "heading", "linear")

ROUNDING = {
    "flow": "within 1/128 px a window on each axis",
    "confidence": "within 1/128",
    "depth": "within 0.4 %",
    "error_bound": "upward, by at most 6.3 %",
    "time_to_contact": "within 0.4 %",
}
"""Far below the errors: flow's is 0.05 px at best, and that of a depth some per cent."""
_FLOW_STEP_PX, _CONFIDENCE_STEP = 1 / 64, 1 / 64
_DISTANCE_BITS, _BOUND_BITS = 7, 4
_FLOAT32_BITS = 23


def choose_maps(config: Config, wanted: Iterable[str] | None = None) -> tuple[str, ...]:
    """The maps to store beside the flow: those that are wanted, or all that the settings give."""
    given = [
        name
        for name in MAPS
        if (config.solver == "fast" if name == "error_bound" else config.prior == "rigid")
    ]
    names = {"all"} if wanted is None else set(wanted)
    for name in sorted(names - {"all", "none", "flow", *given}):
        if name not in MAPS:
            raise InputError(f"there is no map {name!r}: choose none, all, or {', '.join(MAPS)}")
        needs = "the fast solver" if name == "error_bound" else "the rigid prior"
        raise InputError(f"{name} needs {needs}: use that, or leave the map out")
    return tuple(name for name in given if names & {name, "all"})


def row_of(result: FlowResult, maps: Iterable[str]) -> dict[str, Any]:
    row: dict[str, Any] = {"flow": np.asarray(result.flow, np.float32)}
    row |= {name: np.asarray(getattr(result, name), MAPS[name]) for name in maps}
    row |= {name: np.asarray(getattr(result, name), np.float32) for name in MOTION}
    row["status"], row["solve_ms"] = result.status, np.float64(result.solve_ms)
    row["t_start"], row["t_end"] = np.int64(result.t_start_ns), np.int64(result.t_end_ns)
    return row


def rounded(row: dict[str, Any]) -> dict[str, Any]:
    """Still float32, so that any reader takes it, but with low bits of zero that pack well."""
    window_s = (row["t_end"] - row["t_start"]) * 1e-9
    rules: dict[str, Any] = {
        "flow": lambda x: _to_step(x, 2.0 ** math.floor(math.log2(_FLOW_STEP_PX / window_s))),
        "confidence": lambda x: _to_step(x, _CONFIDENCE_STEP),
        "depth": lambda x: _to_bits(x, _DISTANCE_BITS),
        "error_bound": lambda x: _to_bits(x, _BOUND_BITS, upward=True),
        "time_to_contact": lambda x: _to_bits(x, _DISTANCE_BITS),
    }
    return {name: rules[name](value) if name in rules else value for name, value in row.items()}


def _to_step(values: Float32[np.ndarray, "..."], step: float) -> Float32[np.ndarray, "..."]:
    # Adding zero turns -0 into 0, which would otherwise cost a sign bit at random.
    return np.rint(values / np.float32(step)) * np.float32(step) + np.float32(0)


def _to_bits(
    values: Float32[np.ndarray, "..."], bits: int, upward: bool = False
) -> Float32[np.ndarray, "..."]:
    """Keep so many bits of each mantissa."""
    low = np.uint32(2 ** (_FLOAT32_BITS - bits) - 1)
    kept = (np.ascontiguousarray(values).view(np.uint32) + (low if upward else low // 2)) & ~low
    return np.where(np.isnan(values), np.float32(np.nan), kept.view(np.float32))
