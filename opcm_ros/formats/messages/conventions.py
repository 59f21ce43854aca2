"""The axes of autopilots' topics, known by their names under any namespace and by their frames.

A message's `frame_id` cannot settle them: MAVROS and ArduPilot both send a twist in the world's
axes under the name of the body's.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

_WORLD_FRAMES = {"map", "odom", "world", "earth", "enu", "local_origin"}
_BODY_FRAME, _ARDUPILOT_IMU_FRAME = "base_link", "base_link_ned"


class Axes(NamedTuple):
    name: str
    """A value of the setting `imu_axes` or `twist_frame`."""
    certain: bool
    """False for a guess, of which the user should hear."""


@lru_cache(maxsize=64)
def body_imu_axes(topic: str, frame: str = "", base_frame: str = _BODY_FRAME) -> Axes | None:
    """The axes of an IMU on the vehicle's body. None for one that may be the camera's own."""
    if _ends(topic, "imu/experimental/data") or _tail(frame) == _ARDUPILOT_IMU_FRAME:
        return Axes("frd", True)
    # MAVROS may have any name, and other IMUs' drivers call their topics as it does.
    named, framed = (
        _ends(topic, "imu/data(_raw)?"),
        _tail(frame) in (_BODY_FRAME, _tail(base_frame)),
    )
    if not (named or framed):
        return None
    return Axes("flu", named and (framed or "mavros" in topic.split("/")))


@lru_cache(maxsize=64)
def twist_axes(topic: str, frame: str) -> Axes:
    """The axes of a `TwistStamped` or a `TwistWithCovarianceStamped`."""
    if _ends(topic, "local_position/velocity_local") or is_world(frame):
        return Axes("world", True)
    if _ends(topic, "twist/filtered"):
        return Axes("world_linear", "ap" in topic.split("/"))
    return Axes("body", _ends(topic, "local_position/velocity_body(_cov)?"))


def is_world(frame: str) -> bool:
    return _tail(frame) in _WORLD_FRAMES


def _ends(topic: str, pattern: str) -> bool:
    return re.search(f"(^|/){pattern}$", topic) is not None


def _tail(frame: str) -> str:
    """Less the prefix that tells one vehicle's frames from another's."""
    return frame.rpartition("/")[2]
