"""Where the depth is known well enough to be given."""

from __future__ import annotations

import cv2
import numpy as np
from jaxtyping import Bool

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import INVERSE_DEPTH, LEARNT, MOVER, WEIGHT
from opcm_ros.core.fast.track import Track
from opcm_ros.core.motion import Motion

DEPTH_KNOWN = 6.0
"""Information on the logarithm of depth, pooled over neighbours, from which a depth is given."""


def depth_known(canvas: Canvas, track: Track, motion: Motion) -> Bool[np.ndarray, " nodes"]:
    """Where recent windows have told enough of depth. Without parallax they tell nothing."""
    scene = track.report.scene
    if not track.informed or not (motion.metric or np.isfinite(motion.heading).all()):
        return np.zeros(scene.shape[1], bool)
    learnt = ((scene[WEIGHT] + scene[LEARNT]) * scene[INVERSE_DEPTH] ** 2).reshape(canvas.shape)
    near = np.minimum(
        cv2.blur(learnt, (3, 3)), np.float32(8) * learnt + np.float32(DEPTH_KNOWN / 2)
    )
    return (near.ravel() > DEPTH_KNOWN) & (scene[MOVER] <= 0) & (scene[INVERSE_DEPTH] > 0)
