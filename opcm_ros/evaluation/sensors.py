"""The simulated flight on each size of sensor that is sold, for figures that anyone can repeat."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from opcm_ros.core.config import Config
from opcm_ros.evaluation.timing import Clip
from opcm_ros.simulation.synthetic import SyntheticFlight

_SCORED_EVERY = 4
"""The true flow of a large sensor takes far longer to work out than ours."""


class Sensor(NamedTuple):
    size: tuple[int, int]
    preset: str
    speed: float
    """Of the synthetic flight."""
    seconds: float
    noise_hz: float = 0.1

    def clip(self, config: Config) -> Clip:
        flight = SyntheticFlight(
            duration_s=self.seconds, speed=self.speed, size=self.size, noise_hz=self.noise_hz
        )
        clip = Clip.load(flight, flight.camera, config, self.seconds)
        return replace(clip, truth=flight.truth, scored_every=_SCORED_EVERY)


SENSORS = {
    "DAVIS346": Sensor((346, 260), "davis346", 2.0, 2.0),
    "VGA": Sensor((640, 480), "davis346", 2.0, 0.8),
    "1280x720": Sensor((1280, 720), "hd", 1.0, 0.6),
    "VGA, still": Sensor((640, 480), "davis346", 0.0, 1.0, noise_hz=1.0),
}
