"""The readings that give the camera's motion its scale in metres.

Axes are optical: x right, y down, z forward.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from opcm_ros.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Acceleration:
    """What an accelerometer at the camera reads at one instant."""

    t_ns: int
    force: Float[np.ndarray, " 3"]
    """Specific force in m/s². Gravity is in it: at rest it is 9.8 long and points up."""
    clock: Literal["events", "ros"] = "events"
    """The clock of `t_ns`, as for a `Twist`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "force", _vector(self.force, "an acceleration's force"))


@dataclass(frozen=True, eq=False)
class Range:
    """What a rangefinder reads at one instant."""

    t_ns: int
    distance: float
    """Metres along the beam. NaN, infinite or not positive where nothing was measured."""
    direction: Float[np.ndarray, " 3"] = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    """Of the beam, scaled to unit length here. By default it is the optical axis."""
    origin: Float[np.ndarray, " 3"] = field(default_factory=lambda: np.zeros(3))
    """Where the beam starts, in metres from the camera."""
    clock: Literal["events", "ros"] = "events"
    """The clock of `t_ns`, as for a `Twist`."""

    def __post_init__(self) -> None:
        direction = _vector(self.direction, "a range's direction")
        origin = _vector(self.origin, "a range's origin")
        length = float(np.linalg.norm(direction))
        if not (0 < length < np.inf and np.isfinite(origin).all()):
            raise InputError(
                "a range needs a finite origin and a finite direction that is not zero, "
                f"not {origin.tolist()} and {direction.tolist()}"
            )
        object.__setattr__(self, "distance", float(self.distance))
        object.__setattr__(self, "direction", direction / length)
        object.__setattr__(self, "origin", origin)


Reading = Acceleration | Range


def _vector(given: ArrayLike, name: str) -> Float[np.ndarray, " 3"]:
    vector = np.asarray(given, np.float64)
    if vector.shape != (3,):
        raise InputError(f"{name} needs 3 numbers, not {vector.shape}")
    return vector
