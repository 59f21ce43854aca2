"""Choose the events that a window is solved from: borrow older ones, thin, and filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float32, Int64, UInt16
from numba import njit

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.types import POSES, Events, Window, events_between
from opcm_ros.core.view import coarseness
from opcm_ros.stream.flicker import Lamps, cancel_pairs, pulse_hertz

Velocity = Callable[[np.ndarray], tuple["np.ndarray | None", "np.ndarray | None"]]
"""Linear and angular velocity, each (k, 3) or None, at k times in nanoseconds."""

_SLICE_MIDDLES = (np.arange(POSES) + 0.5) / POSES
_HOT_FLOOR = 6
"""A hot pixel fires this many times more than twice its second busiest neighbour."""
_WORTH_SAYING = 0.08
"""Share of a window's events that lamps, or noise, must make to be reported."""
_NOISY_HZ = 0.3
"""Events left out a pixel and second, from which noise is reported. A lit sensor makes a third."""


class WindowCutter:
    """Cuts windows out of the buffered events, with a cap on the work whatever their rate."""

    def __init__(self, config: Config, camera: Camera) -> None:
        self.config = config
        self._coarseness = coarseness(camera)
        self._lamps = Lamps(camera.width, camera.height, self._coarseness)
        self._newest = np.full((camera.height, camera.width), -1, np.int32)
        self._counts = np.zeros((camera.height + 2, camera.width + 2), np.uint16)
        self._trusted = np.zeros((camera.height, camera.width), np.bool_)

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
        x, y, phase, polarity = _thin(
            events.t_ns, events.x, events.y, events.polarity, first, end, stride, t_span_ns, span_ns
        )
        start_phase = np.float32((t_start_ns - t_span_ns) / span_ns)
        sampled = len(phase) - int(np.searchsorted(phase, start_phase))
        hertz = pulse_hertz(phase, polarity, span_ns * 1e-9) if config.hot_pixel_filter else 0.0
        if hertz:
            room = self._newest, np.empty(len(x), np.int32)
            kept = cancel_pairs(x, y, phase, polarity, *room)
            x, y, phase, polarity = x[:kept], y[:kept], phase[:kept], polarity[:kept]
        steady = len(phase) - int(np.searchsorted(phase, start_phase))
        if config.noise_filter or config.hot_pixel_filter:
            _judge_pixels(
                x, y, self._counts, self._trusted, config.noise_filter, config.hot_pixel_filter
            )
            kept = _keep_trusted(x, y, phase, polarity, self._trusted)
            x, y, phase, polarity = x[:kept], y[:kept], phase[:kept], polarity[:kept]
        flickered += sampled - steady
        noisy = steady - (len(phase) - int(np.searchsorted(phase, start_phase)))
        notes = []
        if hertz or flickered > _WORTH_SAYING * fired:
            found = (
                f"light pulses at {hertz:.0f} Hz"
                if hertz
                else f"a lamp blinks at about {round(self._lamps.hertz, -1):.0f} Hz"
            )
            notes.append(f"flicker: {found}; {flickered} events were left out")
        usual = _NOISY_HZ * self._trusted.size * (t_end_ns - t_start_ns) * 1e-9
        if noisy > max(usual, _WORTH_SAYING * steady) and stride == 1:
            notes.append(f"noise: {noisy} lone or hot events were left out")
        sources = getattr(velocity, "sources", {})
        return Window(
            t_span_ns,
            t_start_ns,
            t_end_ns,
            x,
            y,
            phase,
            polarity,
            None if linear is None else np.ascontiguousarray(linear, np.float32),
            None if angular is None else np.ascontiguousarray(angular, np.float32),
            thinned=end - own - sampled if stride > 1 else 0,
            filtered=flickered + noisy,
            angular_source=sources.get("angular", "imu"),
            linear_source=sources.get("linear", "odom"),
            notes=tuple(notes),
        )


@njit(cache=True, nogil=True)
def _thin(
    t_ns: Int64[np.ndarray, " all"],
    x: UInt16[np.ndarray, " all"],
    y: UInt16[np.ndarray, " all"],
    polarity: Bool[np.ndarray, " all"],
    first: int,
    end: int,
    stride: float,
    t_span_ns: int,
    span_ns: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A copy of every `stride`-th event from `first` to `end`, timed as a fraction of the span."""
    count = int((end - first) / stride)
    new_x, new_y = np.empty(count, np.uint16), np.empty(count, np.uint16)
    phase, new_polarity = np.empty(count, np.float32), np.empty(count, np.bool_)
    per_ns = 1.0 / span_ns
    for k in range(count):
        i = np.uint64(first + int(k * stride))
        new_x[k], new_y[k], new_polarity[k] = x[i], y[i], polarity[i]
        phase[k] = (t_ns[i] - t_span_ns) * per_ns
    return new_x, new_y, phase, new_polarity


@njit(cache=True, nogil=True)
def _judge_pixels(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    counts: UInt16[np.ndarray, "height+2 width+2"],
    trusted: Bool[np.ndarray, "height width"],
    drop_lone: bool,
    drop_hot: bool,
) -> None:
    """Mark the pixels whose events count. A moving edge fires several neighbours about equally.

    The whole span is judged at once. A filter that looks only back in time drops the leading
    side of every edge, and so biases the flow.
    """
    counts.reshape(-1).fill(0)
    inner = counts[1:, 1:]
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


@njit(cache=True, nogil=True)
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
