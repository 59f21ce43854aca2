"""Choose the events that a window is solved from: borrow older ones, thin, and filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float32, Int64, UInt16

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.kernels import kernel
from opcm_ros.core.types import POSES, Events, Window, events_between
from opcm_ros.core.view import coarseness
from opcm_ros.stream.flicker import Lamps, cancel_pairs, pulse_hertz

Velocity = Callable[[np.ndarray], tuple["np.ndarray | None", "np.ndarray | None"]]
"""Linear and angular velocity, each (k, 3) or None, at k times in nanoseconds."""

_SLICE_MIDDLES = (np.arange(POSES) + 0.5) / POSES
_HOT_FLOOR = 6
"""A hot pixel fires this many times more than twice its second busiest neighbour."""
_WORTH_SAYING = 0.08
"""Share of a window's events that lamps must make to be reported."""
_NOISY_HZ = 0.5
"""Events a pixel and second, far from any edge, from which noise is reported. Lit, it is 0.1."""
_LEAST_LONE_SHARE = 0.025
"""Of the pixels. In a span so short that noise makes fewer fire, faint texture looks the same."""

Chosen = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The x, y, phase and polarity of a span's events."""


class WindowCutter:
    """Cuts windows out of the buffered events, with a cap on the work whatever their rate."""

    def __init__(self, config: Config, camera: Camera) -> None:
        self.config = config
        self._coarseness = coarseness(camera)
        self._lamps = Lamps(camera.width, camera.height, self._coarseness)
        self._newest = np.full((camera.height, camera.width), -1, np.int32)
        self._counts = np.zeros((camera.height + 2, camera.width + 2), np.uint16)
        self._trusted = np.zeros((camera.height, camera.width), np.bool_)

    def reset(self) -> None:
        """The next window is of another stream."""
        self._lamps.reset()

    def warm_up(self) -> None:
        """Compile every kernel that a stream could call for."""
        t_ns = np.arange(0, 200_000_000, 50_000)
        blinking = Events(t_ns, 0 * t_ns, 0 * t_ns, t_ns % 10_000_000 < 5_000_000)
        self._lamps.without(blinking, 200_000_000)
        self.reset()
        chosen = _thin(t_ns, blinking.x, blinking.y, blinking.polarity, 0, 1.0, 0, 200_000_000)
        pulse_hertz(*chosen[2:], 0.2)
        cancel_pairs(*chosen, self._newest, np.empty(len(t_ns), np.int32))
        _judge_pixels(*chosen[:2], self._counts, self._trusted, True, True)
        _keep_trusted(*chosen, self._trusted)

    @property
    def reach_ns(self) -> int:
        """How far before a window's end its events may lie, if the window is not longer."""
        return round(self.config.borrow_ms * 1e6)

    def cut(self, events: Events, t_start_ns: int, t_end_ns: int, velocity: Velocity) -> Window:
        """The window [start, end) of `events`, which are sorted and inside the sensor."""
        config = self.config
        events = events_between(events, min(t_start_ns, t_end_ns - self.reach_ns), t_end_ns)
        fired = len(events) - int(events.t_ns.searchsorted(t_start_ns))
        if config.hot_pixel_filter:
            events = self._lamps.without(events, t_end_ns)
        own, end = int(events.t_ns.searchsorted(t_start_ns)), len(events)
        flickered = fired - (end - own)
        if config.solver == "reference":
            wanted, most = config.reference_events, config.reference_events
        else:
            most = config.max_events * self._coarseness
            wanted = min(config.borrow_events * self._coarseness**2, most)

        first = min(own, max(0, end - wanted))
        t_span_ns = int(events.t_ns[first]) if first < own else t_start_ns
        span_ns = t_end_ns - t_span_ns
        linear, angular = velocity(t_span_ns + (_SLICE_MIDDLES * span_ns).astype(np.int64))

        stride = max(1.0, (end - first) / most)
        chosen = _thin(
            events.t_ns, events.x, events.y, events.polarity, first, stride, t_span_ns, span_ns
        )
        start_phase = np.float32((t_start_ns - t_span_ns) / span_ns)
        sampled = _count_from(chosen, start_phase)
        hertz = pulse_hertz(*chosen[2:], span_ns * 1e-9) if config.hot_pixel_filter else 0.0
        if hertz:
            room = self._newest, np.empty(len(chosen[0]), np.int32)
            chosen = _first(chosen, cancel_pairs(*chosen, *room))
        steady, noise_hz = _count_from(chosen, start_phase), 0.0
        if config.noise_filter or config.hot_pixel_filter:
            filters = config.noise_filter, config.hot_pixel_filter
            self._counts.fill(0)
            lone_share = _judge_pixels(*chosen[:2], self._counts, self._trusted, *filters)
            noise_hz = lone_share / (span_ns * 1e-9) if stride == 1 else 0.0
            chosen = _first(chosen, _keep_trusted(*chosen, self._trusted))
        flickered, noisy = flickered + sampled - steady, steady - _count_from(chosen, start_phase)

        notes = []
        if hertz:
            notes.append(
                f"flicker: light pulses at {hertz:.0f} Hz; {flickered} events were left out"
            )
        elif flickered > _WORTH_SAYING * fired:
            rate = f"about {round(self._lamps.hertz, -1):.0f} Hz"
            notes.append(f"flicker: a lamp blinks at {rate}; {flickered} events were left out")
        if noise_hz > _NOISY_HZ and span_ns * 1e-9 * _NOISY_HZ > _LEAST_LONE_SHARE:
            notes.append(f"noise: {noise_hz:.1f} events a pixel and second; {noisy} were left out")
        sources = getattr(velocity, "sources", {})
        return Window(
            t_span_ns,
            t_start_ns,
            t_end_ns,
            *chosen,
            None if linear is None else np.ascontiguousarray(linear, np.float32),
            None if angular is None else np.ascontiguousarray(angular, np.float32),
            thinned=end - own - sampled if stride > 1 else 0,
            filtered=flickered + noisy,
            angular_source=sources.get("angular", "imu"),
            linear_source=sources.get("linear", "odom"),
            notes=tuple(notes),
        )


def _first(chosen: Chosen, count: int) -> Chosen:
    x, y, phase, polarity = chosen
    return x[:count], y[:count], phase[:count], polarity[:count]


def _count_from(chosen: Chosen, phase: np.float32) -> int:
    return len(chosen[2]) - int(chosen[2].searchsorted(phase))


def _thin(
    t_ns: Int64[np.ndarray, " all"],
    x: UInt16[np.ndarray, " all"],
    y: UInt16[np.ndarray, " all"],
    polarity: Bool[np.ndarray, " all"],
    first: int,
    stride: float,
    t_span_ns: int,
    span_ns: int,
) -> Chosen:
    """A copy of every `stride`-th event from `first` on, timed as a fraction of the span."""
    count = int((len(t_ns) - first) / stride)
    new_x, new_y = np.empty((2, count), np.uint16)
    chosen = new_x, new_y, np.empty(count, np.float32), np.empty(count, np.bool_)
    _copy(t_ns[first:], x[first:], y[first:], polarity[first:], stride, t_span_ns, span_ns, *chosen)
    return chosen


@kernel
def _copy(
    t_ns: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    polarity: np.ndarray,
    stride: float,
    t_span_ns: int,
    span_ns: int,
    new_x: np.ndarray,
    new_y: np.ndarray,
    phase: np.ndarray,
    new_polarity: np.ndarray,
) -> None:
    per_ns, step = 1.0 / span_ns, np.uint64(stride * 2**24)
    for k in range(len(phase)):
        i = np.uint64(k) * step >> np.uint64(24)
        new_x[k], new_y[k], new_polarity[k] = x[i], y[i], polarity[i]
        phase[k] = (t_ns[i] - t_span_ns) * per_ns


@kernel
def _judge_pixels(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    counts: UInt16[np.ndarray, "height+2 width+2"],
    trusted: Bool[np.ndarray, "height width"],
    drop_lone: bool,
    drop_hot: bool,
) -> float:
    """Mark the pixels whose events count. A moving edge fires several neighbours about equally.

    The whole span is judged at once. A filter that looks only back in time drops the leading
    side of every edge, and so biases the flow.

    Returns:
        In some rows, of the pixels with only silent neighbours, the share that fired: the noise.
    """
    inner, quiet, lonely = counts[1:, 1:], 1, 0
    for i in range(len(x)):
        inner[y[i], x[i]] += inner[y[i], x[i]] < 0x3FFF
    for row in range(trusted.shape[0]):
        above, here, below, out = counts[row], counts[row + 1], counts[row + 2], trusted[row]
        for c in range(len(out)):
            # The busiest neighbour may be hot as well, so ask two opposite halves of the ring.
            one = max(max(above[c], above[c + 1]), max(above[c + 2], here[c]))
            other = max(max(below[c], below[c + 1]), max(below[c + 2], here[c + 2]))
            lone = max(one, other) == 0
            hot = here[c + 1] > np.uint16(_HOT_FLOOR + 2 * min(one, other))
            out[c] = not ((lone & drop_lone) | (hot & drop_hot))
    for row in range(0, trusted.shape[0], trusted.shape[0] // 16):
        above, here, below = counts[row], counts[row + 1], counts[row + 2]
        for c in range(trusted.shape[1]):
            ring = above[c] | above[c + 1] | above[c + 2] | here[c] | here[c + 2]
            lone = ring | below[c] | below[c + 1] | below[c + 2] == 0
            quiet, lonely = quiet + lone, lonely + (lone & (here[c + 1] > 0))
    return lonely / quiet


@kernel
def _keep_trusted(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    phase: Float32[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    trusted: Bool[np.ndarray, "height width"],
) -> int:
    """Move the events of trusted pixels to the front, in order, and return their number."""
    kept = np.uint64(0)
    for i in range(len(x)):
        keep = trusted[y[i], x[i]]
        x[kept], y[kept], phase[kept], polarity[kept] = x[i], y[i], phase[i], polarity[i]
        kept += np.uint64(keep)
    return int(kept)
