"""How far back into the borrowed events a window should reach."""

from __future__ import annotations

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import RATES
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
_MOTION = np.zeros((6, 4))
"""From a twist at unit depth to the image's shift across and down, its roll, and its growth."""
_MOTION[range(6), (1, 0, 2, 0, 1, 3)] = 1, -1, _RADIUS, -1, -1, _RADIUS
_ASKED = slice(3, POSES, 8)
_AGES = 1 - (np.arange(POSES)[_ASKED] + 0.5) / POSES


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
    twists = last.belief.mean[:6] + np.outer(
        ahead_s - _AGES * window.span_s, last.belief.mean[RATES]
    )
    assert window.angular is not None
    twists[:, :3] += window.angular[_ASKED]
    if PRIORS[prior][1] and window.linear is not None:
        twists[:, 3:] += window.linear[_ASKED]
    twists[:, 3:] *= last.nearness
    motions = twists @ _MOTION
    own = motions[min(int((1 + window.start_phase) / 2 * len(_AGES)), len(_AGES) - 1)]
    against = np.flatnonzero(motions @ own < TURNED_BACK * (own @ own))
    return (
        window.since(min(1 - _AGES[against[-1]], 1 - SHORTEST_S / window.span_s))
        if len(against)
        else window
    )
