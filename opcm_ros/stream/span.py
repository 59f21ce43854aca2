"""Choose the events that a window is solved from: borrow older ones, thin, and filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.types import POSES, Events, Window, events_between
from opcm_ros.core.view import coarseness
from opcm_ros.stream.chosen import NO_PLACES, Chooser
from opcm_ros.stream.lamps import Lamps
from opcm_ros.stream.noise import NoiseFilter
from opcm_ros.stream.pulses import Pairs, pulse_hertz

Velocity = Callable[[np.ndarray], tuple["np.ndarray | None", "np.ndarray | None"]]
"""Linear and angular velocity, each (k, 3) or None, at k times in nanoseconds."""

_SLICE_MIDDLES = (np.arange(POSES) + 0.5) / POSES
_WORTH_SAYING = 0.08
"""Share of a window's events that lamps must make to be reported."""
_NOISY_HZ = 0.5
"""Events a pixel and second, far from any edge, from which noise is reported. Lit, it is 0.1."""
_LEAST_LONE_SHARE = 0.025
"""Of the pixels. In a span so short that noise makes fewer fire, faint texture looks the same."""


class WindowCutter:
    """Cuts windows out of the buffered events, with a cap on the work whatever their rate."""

    def __init__(self, config: Config, camera: Camera) -> None:
        self.config = config
        self._coarseness = coarseness(camera)
        self._lamps = Lamps(camera.width, camera.height, self._coarseness)
        self._chooser = Chooser()
        self._pairs = Pairs(camera.width, camera.height)
        self._noise = NoiseFilter(camera.width, camera.height)

    def reset(self) -> None:
        """The next window is of another stream."""
        self._lamps.reset()
        self._pairs.reset()

    def follow(self, flow: Float32[np.ndarray, "height width 2"]) -> None:
        """Take the flow of the window that was cut last, in px/s."""
        self._pairs.follow(flow)

    @property
    def reach_ns(self) -> int:
        """How far before a window's end its events may lie, if the window is not longer."""
        return round(self.config.borrow_ms * 1e6)

    def cut(
        self, events: Events, t_start_ns: int, t_end_ns: int, velocity: Velocity, live: bool = False
    ) -> Window:
        """The window [start, end) of `events`, which are sorted and inside the sensor."""
        config = self.config
        from_ns = min(t_start_ns, t_end_ns - self.reach_ns)
        events = events_between(events, from_ns, t_end_ns)
        own = int(events.t_ns.searchsorted(t_start_ns))
        arrived = len(events) - own
        if config.hot_pixel_filter and self._lamps.watch(events, t_end_ns):
            events = self._lamps.others(events, from_ns)
            own = int(events.t_ns.searchsorted(t_start_ns))
        end = len(events)
        flickered = arrived - (end - own)
        if config.solver == "reference":
            wanted, most = config.reference_events, config.reference_events
        else:
            most = config.max_events * self._coarseness
            wanted = min(config.borrow_events * self._coarseness**2, most)

        first = min(own, max(0, end - wanted))
        t_span_ns = int(events.t_ns[first]) if first < own else t_start_ns
        span_ns = t_end_ns - t_span_ns
        span_s, start_phase = span_ns * 1e-9, np.float32((t_start_ns - t_span_ns) / span_ns)
        linear, angular = velocity(t_span_ns + (_SLICE_MIDDLES * span_ns).astype(np.int64))

        span = self._chooser.choose(events, first, most, t_span_ns, span_ns)
        crowded = end - first > most
        steady = sampled = span.count_from(start_phase)
        thinned = end - own - sampled if crowded else 0
        hertz = pulse_hertz(span.phase, span.polarity, span_s) if config.hot_pixel_filter else 0.0
        if hertz:
            span = self._pairs.cancel(span, span_s, hertz)
            steady = span.count_from(start_phase)
        doubted, noise_hz = NO_PLACES, 0.0
        if config.noise_filter or config.hot_pixel_filter:
            doubted = self._noise.find(span, config.noise_filter, config.hot_pixel_filter)
            noise_hz = 0.0 if crowded else self._noise.lone_share / span_s
        span = span.without(doubted)  # Even if that is none: a window owns its events.
        flickered, noisy = flickered + sampled - steady, steady - span.count_from(start_phase)

        notes = []
        if hertz:
            notes.append(
                f"flicker: light pulses at {hertz:.0f} Hz; {flickered} events were left out"
            )
        elif flickered > _WORTH_SAYING * arrived:
            rate = f"about {round(self._lamps.hertz, -1):.0f} Hz"
            notes.append(f"flicker: a lamp blinks at {rate}; {flickered} events were left out")
        if noise_hz > _NOISY_HZ and span_s * _NOISY_HZ > _LEAST_LONE_SHARE:
            notes.append(f"noise: {noise_hz:.1f} events a pixel and second; {noisy} were left out")
        sources = getattr(velocity, "sources", {})
        if config.twist_from_poses:
            sources = {part: "pose" if name == "twist" else name for part, name in sources.items()}
        return Window(
            t_span_ns,
            t_start_ns,
            t_end_ns,
            *span,
            None if linear is None else np.ascontiguousarray(linear, np.float32),
            None if angular is None else np.ascontiguousarray(angular, np.float32),
            thinned=thinned,
            filtered=flickered + noisy,
            angular_source=sources.get("angular", "imu"),
            linear_source=sources.get("linear", "odom"),
            live=live,
            notes=tuple(notes),
        )
