"""Every source's recent twists, and the choice among them for a window."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int64

from opcm_ros.core.types import Twist
from opcm_ros.stream.frames import LeveredTwist, Vector
from opcm_ros.stream.track import Progress, Samples, Track

PRIORITY = ("imu", "odom", "twist", "pose", "lidar")
"""Each part of the twist comes from the first of these that has it. Other names come last."""
PATIENCE_NS = 300_000_000
"""How far events go on without a word from a source before nothing waits for it."""

_LIMITS = {"angular": 100.0, "linear": 500.0}
"""Beyond these, in rad/s and m/s, a value is no measurement."""
_IMU_HOLDS_NS, _OTHERS_HOLD_NS = 60_000_000, 250_000_000
_MAX_WAIT_NS = 5_000_000_000
_NEW_OFFSET_NS = 100_000_000
"""A source's offset is reported again once it has moved by this much."""


@dataclass
class WindowTwist:
    """The velocity of one window, safe to use while the history moves on."""

    samples: dict[str, Samples] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    """Who gave each part, `linear` and `angular`."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why each source that would have been preferred was set aside."""
    lever: Vector | None = None
    offsets_ns: dict[str, int] = field(default_factory=dict)
    """What was taken off the stamps of each source in use that has a clock of its own."""
    notes: list[str] = field(default_factory=list)
    """For the window's result: an offset that is new."""

    def __call__(
        self, t_ns: Int64[np.ndarray, " k"]
    ) -> tuple[Float[np.ndarray, "k 3"] | None, Float[np.ndarray, "k 3"] | None]:
        """Linear and angular velocity in the optical frame, at times on the events' clock."""
        linear = self.samples["linear"].at(t_ns) if "linear" in self.samples else None
        angular = self.samples["angular"].at(t_ns) if "angular" in self.samples else None
        if linear is not None and angular is not None and self.lever is not None:
            x, y, z = self.lever
            linear += angular @ np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])  # angular x lever
        return linear, angular


class TwistHistory:
    """Keeps a `Track` for each part of each source. The caller serialises the calls."""

    def __init__(self) -> None:
        self._tracks: dict[str, dict[str, Track]] = {part: {} for part in _LIMITS}
        # What a source said before it went back in time, for the windows left from before.
        self._former: dict[tuple[str, str], Track] = {}
        self._reported_ns: dict[str, int] = {}

    def add(self, twist: Twist, now: Progress) -> bool:
        """Returns whether any part was of use."""
        t_ns, used = int(twist.t_ns), False
        if abs(t_ns) >= 2**62:
            return False
        for part, value in (("angular", twist.angular), ("linear", twist.linear)):
            if value is None:
                continue
            track = self._tracks[part].get(twist.source) or self._open(part, twist)
            if track.starts_over(t_ns) and not track.racing:
                self._former[part, twist.source] = track
                track = self._tracks[part][twist.source] = track.successor()
            if part == "linear":
                track.lever = twist.lever if isinstance(twist, LeveredTwist) else None
            used |= track.add(t_ns, value, now)
        return used

    def is_awaited(self, start_ns: int, end_ns: int, offset_ns: int, now: Progress) -> bool:
        """Whether a sample that the window would use may yet arrive."""
        if now.head_ns - (now.elapsed_ns - now.earlier_ns) - end_ns > _MAX_WAIT_NS:
            return False
        introduced = "imu" in self._tracks["angular"] and self._tracks["linear"]
        if not introduced and now.earlier_ns < PATIENCE_NS:
            return True
        for tracks in self._tracks.values():
            for track in tracks.values():
                newest_ns = track.newest_ns(end_ns, offset_ns)
                talking = now.earlier_ns - track.heard_ns <= max(PATIENCE_NS, track.holds_ns)
                if talking and newest_ns is not None and 0 <= end_ns - newest_ns < _MAX_WAIT_NS:
                    return True
                if isinstance(track.select(end_ns, start_ns, end_ns, offset_ns), Samples):
                    break
        return False

    def select(
        self, from_ns: int, start_ns: int, end_ns: int, offset_ns: int, bygone: bool = False
    ) -> WindowTwist:
        """The velocity of the window [start, end), whose events reach back to `from_ns`.

        Args:
            offset_ns: ROS time less the events' time.
            bygone: The events have since jumped, so that sources may have started over as well.
        """
        chosen = WindowTwist()
        for part, tracks in self._tracks.items():
            # A made-up rotation smears the borrowed events; a made-up speed only rescales depth.
            needed_ns = from_ns if part == "angular" else start_ns
            for source, track in tracks.items():
                found = track.select(from_ns, needed_ns, end_ns, offset_ns)
                if isinstance(found, str) and bygone and (part, source) in self._former:
                    found = self._former[part, source].select(from_ns, needed_ns, end_ns, offset_ns)
                if isinstance(found, Samples):
                    chosen.samples[part], chosen.sources[part] = found, source
                    chosen.lever = track.lever if part == "linear" else chosen.lever
                    self._note_offset(source, track.clock.offset_ns, chosen)
                    break
                if found:
                    chosen.faults[source] = found
        return chosen

    def _note_offset(self, source: str, offset_ns: int, chosen: WindowTwist) -> None:
        if not offset_ns:
            return
        chosen.offsets_ns[source] = offset_ns
        if abs(offset_ns - self._reported_ns.get(source, 0)) > _NEW_OFFSET_NS:
            self._reported_ns[source] = offset_ns
            chosen.notes.append(
                f"clock: the stamps of {source} are a steady {abs(offset_ns) * 1e-9:.3f} s "
                f"{'ahead of' if offset_ns > 0 else 'behind'} the events, so that is taken off"
            )

    def _open(self, part: str, twist: Twist) -> Track:
        holds_ns = _IMU_HOLDS_NS if twist.source == "imu" else _OTHERS_HOLD_NS
        track = Track(twist.clock == "ros", holds_ns, _LIMITS[part])
        tracks = self._tracks[part] | {twist.source: track}
        ranked = [name for name in PRIORITY if name in tracks] + sorted(set(tracks) - set(PRIORITY))
        self._tracks[part] = {name: tracks[name] for name in ranked}
        return track
