"""`sensor_msgs/PointCloud2` to a scan."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Scan
from opcm_ros.formats.messages.wire import stamp_ns

_FLOATS = {7: "f4", 8: "f8"}
"""By `PointField.datatype`."""


def scan_from_cloud(cloud: Any) -> Scan:
    """The points that had a return, from rclpy's or rosbags' message."""
    fields = {field.name: field for field in cloud.fields if field.datatype in _FLOATS}
    if not fields.keys() >= set("xyz"):
        names = ", ".join(field.name for field in cloud.fields) or "none"
        raise InputError(f"a point cloud needs floating-point fields x, y and z, but has {names}")
    order = ">" if cloud.is_bigendian else "<"
    shape = (cloud.height, cloud.width)
    strides = (cloud.row_step or cloud.width * cloud.point_step, cloud.point_step)
    if not cloud.height * cloud.width:
        points = np.empty((0, 3), np.float32)
    else:
        data = memoryview(cloud.data)
        try:
            columns = [
                np.ndarray(shape, order + _FLOATS[field.datatype], data, field.offset, strides)
                for field in map(fields.__getitem__, "xyz")
            ]
        except (TypeError, ValueError):
            raise InputError(
                f"a truncated point cloud: {data.nbytes} bytes do not hold {cloud.width}x"
                f"{cloud.height} points of {cloud.point_step} bytes; check the publisher"
            ) from None
        points = np.stack(columns, axis=-1).reshape(-1, 3).astype(np.float32)
    return scan_of_returns(cloud.header, points)


def scan_of_returns(header: Any, points: Float32[np.ndarray, "n 3"]) -> Scan:
    """Drivers mark a beam without a return as NaN, or as the origin."""
    returned = np.isfinite(points).all(axis=1) & points.any(axis=1)
    return Scan(stamp_ns(header), points[returned])
