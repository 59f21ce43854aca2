"""`sensor_msgs/CameraInfo` that a driver has made up."""

from __future__ import annotations

from typing import Any

import numpy as np

from opcm_ros.core.errors import InputError


def refuse_made_up(info: Any) -> None:
    """Raise for the ideal pinhole that iniVation's driver sends when it has no calibration."""
    k, d = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kd")
    if k[0] == k[4] == info.width and not np.any(d):
        raise InputError(
            f"its fx and fy are the width, {info.width}, which iniVation's driver makes up when "
            "it has no calibration: calibrate the camera, or give a calibration"
        )
