"""Arrays to and from ROS messages.

cv_bridge and sensor_msgs_py do the work where they load. ROS builds cv_bridge for NumPy 1, and
JAX needs NumPy 2, so plain NumPy stands in for each and gives the same bytes.
"""

from __future__ import annotations

import array
import io
from contextlib import redirect_stderr, suppress
from functools import cache
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from jaxtyping import Float32
from sensor_msgs.msg import Image, PointCloud2, PointField
from std_msgs.msg import Header

from opcm_ros.core.types import Scan
from opcm_ros.formats.messages.point_cloud import scan_from_cloud, scan_of_returns
from opcm_ros.formats.messages.wire import SECOND_NS

try:
    from sensor_msgs_py import point_cloud2
except ImportError:
    point_cloud2 = None

_ENCODINGS = {
    ("float32", ()): "32FC1",
    ("float32", (2,)): "32FC2",
    ("uint8", ()): "mono8",
    ("uint8", (3,)): "bgr8",
}


def make_header(stamp_ns: int, frame_id: str) -> Header:
    sec, nanosec = divmod(max(int(stamp_ns), 0), SECOND_NS)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame_id)


@cache
def load_bridge() -> Any:
    """A `CvBridge` that has converted an image, or None."""
    # Under the wrong NumPy it fails in several ways, some of which print a stack trace.
    with suppress(Exception), redirect_stderr(io.StringIO()):
        from cv_bridge import CvBridge

        bridge = CvBridge()
        if isinstance(bridge.cv2_to_imgmsg(np.zeros((2, 2, 2), np.float32)), Image):
            return bridge
    return None


def image_message(image: np.ndarray, header: Header) -> Image:
    """Float32 with one or two channels, or uint8 as grey or BGR."""
    if bridge := load_bridge():
        message = bridge.cv2_to_imgmsg(image)
    else:
        height, width = image.shape[:2]
        message = Image(height=height, width=width, step=image.nbytes // height, data=_data(image))
    message.header, message.encoding = header, _ENCODINGS[image.dtype.name, image.shape[2:]]
    return message


def image_array(message: Image) -> np.ndarray:
    """A view of a message that `image_message` made."""
    dtype, channels = next(key for key, name in _ENCODINGS.items() if name == message.encoding)
    return np.frombuffer(message.data, dtype).reshape(message.height, message.width, *channels)


def cloud_message(points: Float32[np.ndarray, "n 3"], header: Header) -> PointCloud2:
    if point_cloud2 and len(points):  # It cannot make an empty cloud.
        return point_cloud2.create_cloud_xyz32(header, np.ascontiguousarray(points))
    fields = [
        PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1)
        for i, name in enumerate("xyz")
    ]
    return PointCloud2(
        header=header,
        height=1,
        width=len(points),
        fields=fields,
        point_step=12,
        row_step=12 * len(points),
        data=_data(points.astype(np.float32, copy=False)),
    )


def read_scan(cloud: PointCloud2) -> Scan:
    """The points of a LiDAR's cloud that had a return."""
    # sensor_msgs_py ignores padding between rows. What it cannot read gets our reader's message.
    if point_cloud2 and cloud.row_step == cloud.width * cloud.point_step:
        with suppress(AssertionError, KeyError, TypeError, ValueError):
            rows = point_cloud2.read_points(cloud, ["x", "y", "z"])
            points = np.column_stack([rows[axis] for axis in "xyz"]).astype(np.float32)
            return scan_of_returns(cloud.header, points)
    return scan_from_cloud(cloud)


def _data(values: np.ndarray) -> array.array[int]:
    """rclpy takes this type as it is, and checks any other byte by byte."""
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return data
