"""What flows into the estimator: events, twists, scans, and the window cut from them.

Axes are optical: x right, y down, z forward. Pixel (0, 0) is the top left one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Float32, Int64, UInt16

from opcm_ros.core.errors import InputError

POSES = 128
"""Equal slices of a span, each with its own twist and camera pose."""


@dataclass(frozen=True, eq=False)
class Events:
    """A batch of events in time order. Arrays of other number types are converted."""

    t_ns: Int64[np.ndarray, " n"]
    """Time on the events' clock."""
    x: UInt16[np.ndarray, " n"]
    """Raw sensor column."""
    y: UInt16[np.ndarray, " n"]
    """Raw sensor row."""
    polarity: Bool[np.ndarray, " n"]
    """True where the pixel got brighter. Given as numbers, 1 is brighter and 0 or -1 darker."""
    stamp_ns: int | None = None
    """ROS time of the last event, where the events' clock is not ROS time."""

    def __post_init__(self) -> None:
        t_ns, polarity = np.asarray(self.t_ns), np.asarray(self.polarity)
        if t_ns.size and t_ns.dtype.kind not in "iu":
            raise InputError(f"event times must be integer nanoseconds, not {t_ns.dtype}")
        arrays = {
            "t_ns": np.ascontiguousarray(t_ns, np.int64),
            "x": _as_pixels(self.x),
            "y": _as_pixels(self.y),
            "polarity": np.ascontiguousarray(polarity if polarity.dtype == bool else polarity > 0),
        }
        shapes = {name: array.shape for name, array in arrays.items()}
        if set(shapes.values()) != {(t_ns.size,)}:
            raise InputError(f"events need four flat arrays of one length, not {shapes}")
        for name, array in arrays.items():
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.t_ns)

    def __getitem__(self, which: slice | np.ndarray) -> Events:
        """A part of the batch. It has no stamp, since its last event may be another."""
        if isinstance(which, slice) and which.step is None:  # Views need no second check.
            part = object.__new__(Events)
            vars(part).update({n: vars(self)[n][which] for n in ("t_ns", "x", "y", "polarity")})
            return part
        return Events(self.t_ns[which], self.x[which], self.y[which], self.polarity[which])

    @staticmethod
    def empty() -> Events:
        nothing = np.empty(0, np.int64)
        return Events(nothing, nothing, nothing, nothing)

    @staticmethod
    def concatenate(batches: Sequence[Events]) -> Events:
        if not batches:
            return Events.empty()
        columns = zip(*((b.t_ns, b.x, b.y, b.polarity) for b in batches), strict=True)
        t_ns, x, y, polarity = map(np.concatenate, columns)
        return Events(t_ns, x, y, polarity, batches[-1].stamp_ns)


def events_between(events: Events, start_ns: int, end_ns: int) -> Events:
    """Those from the start up to, but not at, the end."""
    return events[slice(*events.t_ns.searchsorted((start_ns, end_ns)))]


def _as_pixels(values: np.ndarray) -> UInt16[np.ndarray, " n"]:
    values = np.asarray(values)
    if values.dtype != np.uint16:
        # What does not fit must stay outside every sensor, and not wrap back into one.
        values = np.where((values >= 0) & (values < 0xFFFF), values, np.uint16(0xFFFF))
    return np.ascontiguousarray(values, np.uint16)


@dataclass(frozen=True, eq=False)
class Twist:
    """The camera's velocity at one instant, in its optical frame. Either part may be missing."""

    t_ns: int
    linear: Float[np.ndarray, " 3"] | None = None
    """Metres per second."""
    angular: Float[np.ndarray, " 3"] | None = None
    """Radians per second."""
    source: str = "odom"
    """Who measured it: `imu`, `odom`, `twist`, `pose` or `lidar`."""
    clock: Literal["events", "ros"] = "events"
    """The clock of `t_ns`. The two differ only for events that carry a `stamp_ns`."""

    def __post_init__(self) -> None:
        for name in ("linear", "angular"):
            if (given := getattr(self, name)) is not None:
                vector = np.asarray(given, np.float64)
                if vector.shape != (3,):
                    raise InputError(f"a twist's {name} part needs 3 numbers, not {vector.shape}")
                object.__setattr__(self, name, vector)


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep of a LiDAR."""

    t_ns: int
    """ROS time of the sweep."""
    points: Float32[np.ndarray, "n 3"]
    """Metres, in the LiDAR's frame."""


@dataclass(frozen=True, eq=False)
class Window:
    """All that the estimator sees of one window.

    Flow is wanted from `t_start_ns` to `t_end_ns`. The events come from the *span*, which ends
    with the window and may begin before it, at `t_span_ns`.
    """

    t_span_ns: int
    t_start_ns: int
    t_end_ns: int
    x: UInt16[np.ndarray, " n"]
    y: UInt16[np.ndarray, " n"]
    phase: Float32[np.ndarray, " n"]
    """Time as a fraction of the span, from 0 to 1, ascending."""
    polarity: Bool[np.ndarray, " n"]
    linear: Float32[np.ndarray, "poses 3"] | None = None
    """Metres per second at the middle of each of the span's `POSES` slices."""
    angular: Float32[np.ndarray, "poses 3"] | None = None
    """Radians per second, likewise."""
    thinned: int = 0
    """Events of the window itself that were left out to cap the work."""
    filtered: int = 0
    """Events of the window itself that were left out as noise, hot pixels or flicker."""
    angular_source: str = "imu"
    linear_source: str = "odom"
    """Who measured each velocity, as in `Twist.source`."""
    live: bool = False
    """Whether the next window will not wait, so that a long job had better be spread."""
    notes: tuple[str, ...] = ()
    """What was found among the events and left out, as in `FlowResult.notes`."""

    @property
    def length_s(self) -> float:
        return (self.t_end_ns - self.t_start_ns) * 1e-9

    @property
    def span_s(self) -> float:
        return (self.t_end_ns - self.t_span_ns) * 1e-9

    def since(self, phase: float) -> Window:
        """The same window with its span cut to begin at `phase`, or at the window's start."""
        cut = min(phase, self.start_phase)
        if cut <= 0:
            return self
        first = int(np.searchsorted(self.phase, np.float32(cut)))
        slices = (cut * POSES + (np.arange(POSES) + 0.5) * (1 - cut)).astype(int)
        return replace(
            self,
            t_span_ns=self.t_span_ns + int(cut * (self.t_end_ns - self.t_span_ns)),
            x=self.x[first:],
            y=self.y[first:],
            phase=(self.phase[first:] - np.float32(cut)) / np.float32(1 - cut),
            polarity=self.polarity[first:],
            linear=None if self.linear is None else self.linear[slices],
            angular=None if self.angular is None else self.angular[slices],
        )

    def without_input(self) -> Window:
        """The same times, with no event and no velocity."""
        none = {name: getattr(self, name)[:0] for name in ("x", "y", "phase", "polarity")}
        return replace(self, **none, linear=None, angular=None)

    def mean_velocity(self, kind: str, since: float = 0.0) -> Float32[np.ndarray, " 3"] | None:
        """The `linear` or `angular` velocity, averaged from phase `since` to the end."""
        velocity = {"linear": self.linear, "angular": self.angular}[kind]
        return None if velocity is None else velocity[int(since * POSES) :].mean(axis=0)

    @property
    def start_phase(self) -> float:
        """Where in the span the window starts."""
        return (self.t_start_ns - self.t_span_ns) / (self.t_end_ns - self.t_span_ns)
