"""How far back into the borrowed events a window should reach."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.config import Config
from opcm_ros.core.fast.track import PRIORS, Track, measured_twist
from opcm_ros.core.kernels import kernel, subroutine
from opcm_ros.core.native.machine import on_stack
from opcm_ros.core.types import POSES, Window

SHORT_SPAN = (0.4, 0.75)
"""The least and most of `borrow_ms` and `borrow_events` that is used without a gyro."""
SHAKEN_RAD = 0.008
"""In between, the span is as long as makes the acceleration times its square this much."""
TURNED_BACK = 0.4
"""Share of the window's own image motion, in its direction, below which the past is left out."""
SHORTEST_S = 0.04
"""That is left of a span for that reason."""
_RADIUS = 0.4
"""Typical distance from the optical axis, in normalised coordinates."""
_EVERY = 8
"""Of so many poses, the motion at one is looked at."""


def trimmed(window: Window, prior: str, last: Track | None, config: Config, scale: int) -> Window:
    """`scale` is the factor on `borrow_events` for a large sensor."""
    if not PRIORS[prior][0]:
        calm_s = (SHAKEN_RAD / max(last.shake, 1e-3)) ** 0.5 if last else 0.0
        share = min(max(1000 * calm_s / max(config.borrow_ms, 1), SHORT_SPAN[0]), SHORT_SPAN[1])
        wanted = int(share * config.borrow_events) * scale
        by_count = window.phase[-wanted] if 0 < wanted < len(window.phase) else 0.0
        by_time = 1 - share * config.borrow_ms / 1000 / window.span_s
        return window.since(max(float(by_count), by_time))
    if last is None or last.still or last.prior != prior or window.span_s <= SHORTEST_S:
        return window
    # An edge that comes back makes events of the other polarity, which cancel its first ones.
    ahead_s = (window.t_end_ns - last.window.t_end_ns) * 1e-9 + last.window.span_s / 2
    measured = measured_twist(window, prior, steadied=False)
    given = measured, last.belief.mean, last.nearness, ahead_s, window.span_s
    return window.since(
        min(_turned_back(*given, window.start_phase), 1 - SHORTEST_S / window.span_s)
    )


@kernel
def _turned_back(
    measured: Float32[np.ndarray, "poses 6"],
    state: Float[np.ndarray, " 13"],
    nearness: float,
    ahead_s: float,
    span_s: float,
    start_phase: float,
) -> float:
    """The last phase at which the image moved against the window's own motion, or 0.

    The span ends `ahead_s` after the time of the filter's `state`.
    """
    given = measured, state, nearness, ahead_s, span_s
    middle = min(int((1 + start_phase) / 2 * POSES), POSES - 1) // _EVERY * _EVERY
    a, b, c, d = _motion(middle + _EVERY // 2 - 1, *given)
    for pose in range(POSES - _EVERY // 2 - 1, 0, -_EVERY):
        e, f, g, h = _motion(pose, *given)
        if a * e + b * f + c * g + d * h < TURNED_BACK * (a * a + b * b + c * c + d * d):
            return (pose + 0.5) / POSES
    return 0.0


@subroutine
def _motion(
    pose: int,
    measured: np.ndarray,
    state: np.ndarray,
    nearness: float,
    ahead_s: float,
    span_s: float,
) -> tuple[float, float, float, float]:
    """The image's shift across and down, its roll, and its growth."""
    later_s, twist = ahead_s - (1 - (pose + 0.5) / POSES) * span_s, on_stack(6, np.float64)
    for axis in range(6):
        twist[axis] = measured[pose, axis] + state[axis] + later_s * state[7 + axis]
    across, down = -twist[1] - nearness * twist[3], twist[0] - nearness * twist[4]
    return across, down, _RADIUS * twist[2], _RADIUS * nearness * twist[5]
