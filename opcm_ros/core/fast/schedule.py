"""How much work a window gets."""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import NamedTuple


class Step(NamedTuple):
    level: int
    detail: bool
    """As in `Task`."""
    pinned: bool = False
    """Whether a measured twist is held nearly as it is. Until the movers are known, they would
    correct it until they look still."""
    joined: bool = False
    """Whether it goes in one program with the step before it, as `model.onward` describes."""


Schedule = tuple[Step, ...]

LEVELS = (1, 2, 4, 8, 16)
"""That a step may have."""
MOST_JOINED = 2
"""Steps in one program."""


@cache
def programs(schedule: Schedule) -> list[Schedule]:
    """The steps, grouped as they are joined."""
    starts = [k for k, step in enumerate(schedule) if not step.joined]
    return [schedule[a:b] for a, b in pairwise([*starts, len(schedule)])]


def _rough(*levels: int) -> Schedule:
    return tuple(Step(level, detail=False, pinned=True) for level in levels)


WARM: Schedule = (Step(1, True),)
"""A start that the twist has carried on from a moment ago already fits: more steps gain little."""
OLD = (*WARM, Step(1, True, joined=True))
"""For one from longer ago. A dense stream takes it only after a gap, and not for its long windows:
there a second step costs most, and gains nothing."""
UNGUIDED = (Step(2, False), Step(1, True, joined=True))
"""Without a gyro, the camera may since have turned by more than a fine step reaches."""
CATCH_UP = UNGUIDED + WARM
"""For a start from several windows ago, which a live stream has gone past meanwhile."""
STILL = WARM * 3
"""For a camera that has come to rest. There is no twist to find, only movers."""
NEAR, WIDE = _rough(1, 1), _rough(8, 4, 4, 2, 2, 1)
"""The two ways in which a cold start looks for the twist. Coarse levels reach far, but with few
events, or with a large mover, they go astray."""
FAR = _rough(16, 16, 16, 8, 8, 8) + WIDE + _rough(1)
"""In place of `WIDE`, this reaches 150 px. It needs `FAR_EVENTS`."""
FAR_EVENTS = 150_000
DETAIL = (Step(1, True, pinned=True),) * 2 + WARM * 2
"""Follows the better of the two."""
SPREAD = _rough(8, 4, 4, 2, 2) + WARM * 3
"""A cold start that moves on with a live stream, which is dense."""
DENSE_EVENTS = 100_000
"""In a span."""
