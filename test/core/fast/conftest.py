"""Flights that are staged to show one thing, and ways to judge many windows at once."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from opcm_ros import Events
from opcm_ros.simulation.synthetic import SyntheticFlight


class StagedFlight(SyntheticFlight):
    """The synthetic flight on another path, with more boxes or in other light.

    Places are in metres: x ahead, y left, z up.

    Args:
        sway, turn: Factors on the usual translation and rotation.
        drift: A steady velocity that is added.
        hop: A way that is added smoothly within the first half second.
        boxes: Centre, half size and velocity of each.
        light: Hertz, then the swing of log brightness in the room, and on the added boxes.
    """

    def __init__(
        self,
        seed=0,
        duration_s=0.7,
        sway=1,
        turn=1,
        drift=(0, 0, 0),
        hop=(0, 0, 0),
        boxes=(),
        light=None,
        **more,
    ):
        haste = 6 if light else 1  # A faster flight is rendered more often; its path is slowed.
        super().__init__(seed, duration_s, speed=haste, **more)
        self._rates = self._rates / haste
        self._sizes = self._sizes * np.repeat([sway, turn], 3)[:, None]
        self._drift, self._hop, room = np.array(drift), np.array(hop), self._room
        furniture = len(room.boxes)
        centres, halves, velocities = np.reshape(boxes, (-1, 3, 3)).transpose(1, 0, 2)
        room = replace(
            room,
            boxes=np.vstack([room.boxes, np.stack([centres - halves, centres + halves], axis=1)]),
            velocities=np.vstack([room.velocities, velocities]),
        )

        def look_in_light(rays, rotation, position, t_s):
            brightness, depth, box = room.look(rays, rotation, position, t_s)
            swing = np.where(box < furniture, *light[1:]) * np.sin(2 * np.pi * light[0] * t_s)
            return brightness + swing.astype(np.float32), depth, box

        lit = SimpleNamespace(look=look_in_light, velocities=room.velocities)
        self._room = lit if light else room

    def _pose(self, t_s):
        rotation, position = super()._pose(t_s)
        return rotation, position + self._drift * t_s + self._hop * np.sin(np.pi * min(t_s, 0.5))


@pytest.fixture(scope="session")
def staged():
    """Makes staged flights, and renders each only once."""
    return cache(StagedFlight)


@pytest.fixture(scope="session")
def solve(pipeline):
    """Solves a flight with only the input that leads to a prior."""
    unused = {"gyro": ("odom",), "linear": ("imu",), "none": ("imu", "odom")}

    def run(items, prior="rigid", **settings):
        left_out = unused.get(prior, ())
        kept = (i for i in items if isinstance(i, Events) or i.source not in left_out)
        settings |= {"prior": "paper"} if prior == "paper" else {}
        return list(pipeline(**settings).run(kept))

    return run


@pytest.fixture(scope="session")
def judge_all(judge):
    """Like `judge`, for the pixels of several results together."""

    def compare(results, scene):
        judged = [vars(judge(result, scene)) for result in results]
        return SimpleNamespace(**{n: np.concatenate([j[n] for j in judged]) for n in judged[0]})

    return compare
