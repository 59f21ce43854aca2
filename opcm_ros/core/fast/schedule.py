"""How much work a window gets."""

Schedule = tuple[tuple[int, bool], ...]
"""For each step, its `Task.level` and `Task.detail`."""

WARM: Schedule = ((1, True),)
"""A start that the twist has carried on from a moment ago already fits: more steps gain little."""
OLD: Schedule = WARM * 2
"""For one from longer ago."""
ROUGH: Schedule = ((2, False), *WARM)
"""Without a gyro, the camera may since have turned by more than a fine step reaches."""
STILL: Schedule = WARM * 4
"""For a camera that has come to rest. There is no twist to find, only movers."""
NEAR: Schedule = ((1, False),) * 3
WIDE: Schedule = ((8, False), (4, False), (4, False), (2, False), (2, False), (1, False))
"""The two ways in which a cold start looks for the twist. Coarse levels reach far, but with few
events, or with a large mover, they go astray."""
DETAIL: Schedule = WARM * 3
"""Follows the better of the two."""
FAR: Schedule = ((16, False),) * 3 + ((8, False),) * 3 + WIDE + ((1, False),)
"""A cold start that reaches 150 px. With few events, so many coarse steps would go astray."""
FAR_EVENTS = 150_000
