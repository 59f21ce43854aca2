"""How much work a window gets. A row is one step, and gives each level of the pyramid a gain."""

import numpy as np
from jaxtyping import Float32

Schedule = Float32[np.ndarray, "steps 4"]

_FULL, _HALF, _QUARTER, _EIGHTH = np.eye(4, dtype=np.float32)

WARM: Schedule = np.array([_FULL])
"""A start that the twist has carried on from a moment ago already fits: more steps gain nothing."""
ROUGH: Schedule = np.array([_HALF, _FULL, _FULL])
"""For a start that is old, or was carried on without the whole twist."""
COLD: Schedule = np.repeat([_EIGHTH, _QUARTER, _HALF, _FULL], (3, 3, 3, 4), axis=0)
FAR: Schedule = np.repeat([_EIGHTH, _QUARTER, _HALF, _FULL], (8, 4, 3, 4), axis=0)
"""A cold start that reaches 150 px. With few events, so many coarse steps would go astray."""
FAR_EVENTS = 150_000

MOST_STEPS = len(FAR)
ITERATIONS = 20
"""Of conjugate gradients in a step."""
