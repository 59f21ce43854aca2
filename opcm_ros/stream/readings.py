"""Recent readings of the accelerometer and the rangefinder, and whether they can be believed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.readings import Acceleration, Range, Reading
from opcm_ros.stream.compiled import typed_kernel
from opcm_ros.stream.frames import Vector
from opcm_ros.stream.inertial import GRAVITY
from opcm_ros.stream.track import Progress, Samples, Track

REACH_NS = 300_000_000
"""How far back a window's readings go, and so the longest gap that they can bridge."""

_HOLDS_NS = {"accelerometer": 60_000_000, "range": 250_000_000}
_LIMIT = 1e5
"""Beyond this, in any unit, a value is no measurement."""
_NEAREST_M = 0.01
_UNIT_LASTS_S = 2.0
"""The accelerometer's unit is judged over this long, which outlasts a free fall."""
_CLIP_NS = 100_000_000
_FULL_SCALES = (2 * GRAVITY, 4 * GRAVITY, 8 * GRAVITY, 16 * GRAVITY)


@dataclass(frozen=True, eq=False)
class WindowReadings:
    """What one window may use. In place of samples, a text says what is wrong, if anything."""

    forces: Samples | str = ""
    ranges: Samples | str = ""
    """The distance is in the first column, and is 0 where nothing was measured."""
    beam: Range | None = None
    """The newest range, for its origin and direction."""


class ReadingHistory:
    """Keeps a `Track` for each sensor. The caller serialises the calls."""

    def __init__(self) -> None:
        self._tracks: dict[str, Track] = {}
        self._beam: Range | None = None

    def add(self, reading: Reading, now: Progress) -> None:
        if abs(t_ns := int(reading.t_ns)) >= 2**62:
            return
        if isinstance(reading, Acceleration):
            name, value = "accelerometer", reading.force
        else:
            distance = reading.distance if _NEAREST_M < reading.distance < _LIMIT else 0.0
            name, value, self._beam = "range", np.array([distance, 0.0, 0.0]), reading
        if (track := self._tracks.get(name)) is None:
            track = self._tracks[name] = Track(reading.clock == "ros", _HOLDS_NS[name], _LIMIT)
        if track.starts_over(t_ns) and not track.racing:
            track = self._tracks[name] = track.successor()
        track.add(t_ns, value, now)

    def select(self, until_ns: int, offset_ns: int) -> WindowReadings | None:
        """The readings up to a time on the events' clock; None if there never was any."""
        if not self._tracks:
            return None
        found = {
            name: track.select(until_ns - REACH_NS, until_ns, until_ns, offset_ns)
            for name, track in self._tracks.items()
        }
        return WindowReadings(found.get("accelerometer", ""), found.get("range", ""), self._beam)


class Accelerometer:
    """Turns samples into a mean force in m/s², unless they are unfit."""

    def __init__(self) -> None:
        self.note = ""
        """What was unusual of the last samples."""
        self._usual, self._known_s = 0.0, 0.0

    def mean_force(self, samples: Samples | str, from_ns: int, until_ns: int) -> Vector | None:
        if isinstance(samples, str):
            self.note = samples and f"set aside, since {samples}"
            return None
        force = np.zeros(3)
        _add_mean(samples.t_ns, samples.values, from_ns, until_ns, force)
        dt_s = (until_ns - from_ns) * 1e-9
        self._known_s = min(self._known_s + dt_s, _UNIT_LASTS_S)
        self._usual += (math.hypot(*force.tolist()) - self._usual) * dt_s / self._known_s
        in_g = 0.5 < self._usual < 2
        gain = GRAVITY if in_g else 1.0
        if not 0.4 < gain * self._usual / GRAVITY < 4:
            self.note = f"set aside, since it reads {self._usual:.2g} where gravity is 9.8 m/s²"
            return None
        if _clips(samples.t_ns, samples.values, min(from_ns, until_ns - _CLIP_NS), until_ns, gain):
            self.note = "set aside, since it clips: widen its range, or damp the vibration"
            return None
        self.note = "it reads in g, and is converted to m/s²" if in_g else ""
        return gain * force if in_g else force


_SAMPLES = "given(i8), given(f8, 2), i8, i8"


@typed_kernel(f"{_SAMPLES}, f8[::1]")
def _add_mean(
    t_ns: Int64[np.ndarray, " n"],
    values: Float[np.ndarray, "n 3"],
    from_ns: int,
    until_ns: int,
    mean: Vector,
) -> None:
    """Each sample counts for the time that it is the nearest."""
    began_ns = from_ns
    for i in range(len(t_ns)):
        last = i + 1 == len(t_ns)
        ends_ns = until_ns if last else min(t_ns[i] + (t_ns[i + 1] - t_ns[i]) // 2, until_ns)
        if ends_ns > began_ns:
            for axis in range(3):
                mean[axis] += values[i, axis] * (ends_ns - began_ns) / (until_ns - from_ns)
            began_ns = ends_ns


@typed_kernel(f"{_SAMPLES}, f8")
def _clips(
    t_ns: Int64[np.ndarray, " n"],
    values: Float[np.ndarray, "n 3"],
    from_ns: int,
    until_ns: int,
    gain: float,
) -> bool:
    """Whether an axis keeps coming back to its very peak, which noise alone does not do."""
    first, end = 0, 0
    for t in t_ns:
        first, end = first + (t < from_ns), end + (t <= until_ns)
    swing = 0.0
    for i in range(first, end):
        for axis in range(3):
            swing = max(swing, gain * abs(values[i, axis] - values[max(i - 1, first), axis]))
    for axis in range(3):
        peak = 0.0
        for i in range(first, end):
            peak = max(peak, gain * abs(values[i, axis]))
        # The few steps of a quiet sensor tie by chance.
        if peak < 0.5 * GRAVITY or (peak < 1.2 * GRAVITY and swing < 0.3):
            continue
        slack = 1e-6
        for full_scale in _FULL_SCALES:  # A calibration's slight turn blurs the limit.
            slack = 0.02 if abs(peak / full_scale - 1) < 0.03 else slack
        ties = 0
        for i in range(first, end):
            ties += gain * abs(values[i, axis]) >= (1 - slack) * peak
        if ties >= max(3, 0.05 * (end - first)):
            return True
    return False
