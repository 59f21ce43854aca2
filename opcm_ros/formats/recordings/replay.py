"""A recording as the ROS 2 messages that the node reads, for the player and for `opcm convert`.

Twists are written in the optical frame and under its name, so no mount or IMU axes apply again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, pairwise
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore
from scipy.spatial.transform import Rotation

from opcm_ros.core.camera import Camera
from opcm_ros.core.readings import Acceleration, Range
from opcm_ros.core.types import Events, Scan, Twist
from opcm_ros.formats.messages.packet_encoder import MAX_SPAN_NS, PacketEncoder
from opcm_ros.formats.messages.wire import SECOND_NS
from opcm_ros.formats.recordings.recording import Recording, pose_text
from opcm_ros.stream.frames import LeveredTwist

EVENTS, IMU, TWIST, POINTS, CAMERA_INFO = "/events", "/imu", "/twist", "/points", "/camera_info"
RANGE, TF_STATIC = "/range", "/tf_static"
TYPES = {
    EVENTS: "event_camera_msgs/msg/EventPacket",
    IMU: "sensor_msgs/msg/Imu",
    TWIST: "geometry_msgs/msg/TwistStamped",
    POINTS: "sensor_msgs/msg/PointCloud2",
    CAMERA_INFO: "sensor_msgs/msg/CameraInfo",
    RANGE: "sensor_msgs/msg/Range",
    TF_STATIC: "tf2_msgs/msg/TFMessage",
}
_RANGE_FRAME = "rangefinder"
_EVENT_PACKET = (
    "std_msgs/Header header\nuint32 height\nuint32 width\nuint64 seq\nuint64 time_base\n"
    "string encoding\nbool is_bigendian\nuint8[] events"
)
_CAMERA_INFO_PERIOD_NS = SECOND_NS // 10
_MAX_LEAD_NS = 2 * SECOND_NS
"""Motion that is further from the events is on another clock, and is sent with them."""


@cache
def typestore() -> Typestore:
    store = get_typestore(Stores.ROS2_JAZZY)
    store.register(get_types_from_msg(_EVENT_PACKET, TYPES[EVENTS]))
    return store


def recording_topics(recording: Recording) -> dict[str, str]:
    """The type of each topic that `recording_messages` gives."""
    topics = [EVENTS] + [CAMERA_INFO] * recording.calibrated + [IMU] * bool(recording.imu_source)
    if recording.velocity_source:
        topics.append(POINTS if recording.has_scans else TWIST)
    topics += [RANGE, TF_STATIC] * bool(recording.range_source)
    return {topic: TYPES[topic] for topic in topics}


def node_settings(recording: Recording) -> dict[str, str]:
    """The parameters with which a node makes of these messages what `opcm flow` would."""
    settings = {"preset": recording.config.preset}
    if recording.velocity_is_from_poses:
        settings["twist_from_poses"] = "true"
    if recording.has_scans:
        settings["lidar_mount"] = recording.config.lidar_mount
        if not settings["lidar_mount"] and recording.camera.T_cam_lidar is not None:
            settings["lidar_mount"] = pose_text(recording.camera.T_cam_lidar)
    return settings


def recording_messages(
    recording: Recording, encoding: str = "mono"
) -> Iterator[tuple[str, str, int, bytes]]:
    """Topic, type, the ROS time at which to send it, and CDR bytes. The times never fall."""
    frame = recording.config.frame_id
    encoder = PacketEncoder(recording.width, recording.height, encoding, frame)
    first = next(recording.events())
    offset_ns, events_ns = _offset_ns(first), int(first.t_ns[-1]) + _offset_ns(first)
    now_ns, info_due_ns, gyro, beam = 0, 0, None, None
    for item, force in _with_forces(recording):
        if isinstance(item, Events):
            offset_ns = _offset_ns(item)
            t_ns = events_ns = int(item.t_ns[-1]) + offset_ns
            item = _without_strays(item)
            topic, data = EVENTS, encoder.encode(item)
        elif item.t_ns < 0:
            continue
        else:
            t_ns = item.t_ns + (offset_ns if getattr(item, "clock", "ros") == "events" else 0)
            t_ns = t_ns if abs(t_ns - events_ns) < _MAX_LEAD_NS else events_ns
            if isinstance(item, Scan):
                topic, data = POINTS, _cloud(item)
            elif isinstance(item, Range):
                if beam != (beam := [*item.direction, *item.origin]):
                    yield TF_STATIC, TYPES[TF_STATIC], max(now_ns, t_ns), _beam(item, frame)
                topic, data = RANGE, _range(item)
            elif item.source == "imu" and item.angular is not None:
                topic, data, gyro = IMU, _imu(item, force, frame), item.angular
            else:
                topic, data = TWIST, _twist(item, frame, gyro)
        now_ns = max(now_ns, t_ns)
        if recording.calibrated and now_ns >= info_due_ns:
            info_due_ns = now_ns + _CAMERA_INFO_PERIOD_NS
            yield CAMERA_INFO, TYPES[CAMERA_INFO], now_ns, _info(recording.camera, now_ns, frame)
        yield topic, TYPES[topic], now_ns, data


def camera_info_fields(camera: Camera) -> dict[str, Any]:
    """The fields of a `sensor_msgs/CameraInfo`, as plain numbers and lists."""
    model, lens = "equidistant", list(map(float, camera.distortion))
    if camera.model == "radtan":
        model = "rational_polynomial" if len(lens) > 5 else "plumb_bob"
        lens += [0.0] * (5 - len(lens))
    return {
        "height": camera.height,
        "width": camera.width,
        "distortion_model": model,
        "d": lens,
        "k": camera.matrix.ravel().tolist(),
        "r": camera.rectification.ravel().tolist(),
        "p": np.column_stack([camera.rectified.matrix, np.zeros(3)]).ravel().tolist(),
    }


def _with_forces(
    recording: Recording,
) -> Iterator[tuple[Events | Twist | Scan | Range, np.ndarray | None]]:
    """Each item, a gyro's with the acceleration that follows it: an IMU sends both at once."""
    for item, after in pairwise(chain(recording.with_readings(), [None])):
        if item is not None and not isinstance(item, Acceleration):
            yield item, after.force if isinstance(after, Acceleration) else None


def _offset_ns(events: Events) -> int:
    return 0 if events.stamp_ns is None else events.stamp_ns - int(events.t_ns[-1])


def _without_strays(events: Events) -> Events:
    """Less the events whose times are so wrong that no packet could hold them with the rest."""
    if np.ptp(events.t_ns) < MAX_SPAN_NS["mono"]:
        return events
    middle_ns = np.sort(events.t_ns)[len(events) // 2]
    kept = events[np.abs(events.t_ns - middle_ns) < MAX_SPAN_NS["mono"] // 2]
    return replace(kept, stamp_ns=int(kept.t_ns[-1]) + _offset_ns(events))


def _new(kind: str, *values: Any, **fields: Any) -> Any:
    return typestore().types[kind.replace("/", "/msg/")](*values, **fields)


def _header(t_ns: int, frame: str) -> Any:
    return _new("std_msgs/Header", _new("builtin_interfaces/Time", *divmod(t_ns, SECOND_NS)), frame)


def _serialised(topic: str, t_ns: int, frame: str, **fields: Any) -> bytes:
    return _cdr(topic, header=_header(t_ns, frame), **fields)


def _cdr(topic: str, **fields: Any) -> bytes:
    message = typestore().types[TYPES[topic]](**fields)
    return bytes(typestore().serialize_cdr(message, TYPES[topic], little_endian=True))


def _vector(values: np.ndarray | None) -> Any:
    return _new("geometry_msgs/Vector3", *(np.full(3, np.nan) if values is None else values))


def _imu(twist: Twist, force: np.ndarray | None, frame: str) -> bytes:
    missing = np.array([-1.0, *[0.0] * 8])
    return _serialised(
        IMU,
        twist.t_ns,
        frame,
        orientation=_new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0),
        orientation_covariance=missing,
        angular_velocity=_vector(twist.angular),
        angular_velocity_covariance=np.zeros(9),
        linear_acceleration=_vector(np.zeros(3) if force is None else force),
        linear_acceleration_covariance=missing if force is None else np.zeros(9),
    )


def _twist(twist: Twist, frame: str, gyro: np.ndarray | None) -> bytes:
    """The message cannot leave a part out, so the gyro stands in for a missing rotation."""
    linear, angular = twist.linear, gyro if twist.angular is None else twist.angular
    if isinstance(twist, LeveredTwist) and linear is not None and gyro is not None:
        linear = linear + np.cross(gyro, twist.lever)
    parts = _new("geometry_msgs/Twist", _vector(linear), _vector(angular))
    return _serialised(TWIST, twist.t_ns, frame, twist=parts)


def _range(reading: Range) -> bytes:
    limits = {"field_of_view": 0.0, "min_range": 0.0, "max_range": np.inf, "variance": 0.0}
    return _serialised(
        RANGE, reading.t_ns, _RANGE_FRAME, radiation_type=1, range=reading.distance, **limits
    )


def _beam(reading: Range, frame: str) -> bytes:
    """The rangefinder's frame within the optical one. Its x axis is the beam."""
    turn, _ = Rotation.align_vectors([reading.direction], [[1.0, 0.0, 0.0]])
    rotation = _new("geometry_msgs/Quaternion", *turn.as_quat())
    pose = _new("geometry_msgs/Transform", _vector(reading.origin), rotation)
    link = _new("geometry_msgs/TransformStamped", _header(reading.t_ns, frame), _RANGE_FRAME, pose)
    return _cdr(TF_STATIC, transforms=[link])


def _cloud(scan: Scan) -> bytes:
    float32 = 7
    return _serialised(
        POINTS,
        scan.t_ns,
        "lidar",
        height=1,
        width=len(scan.points),
        fields=[_new("sensor_msgs/PointField", n, 4 * k, float32, 1) for k, n in enumerate("xyz")],
        is_bigendian=False,
        point_step=12,
        row_step=12 * len(scan.points),
        data=np.ascontiguousarray(scan.points, "<f4").view(np.uint8).ravel(),
        is_dense=True,
    )


def _info(camera: Camera, t_ns: int, frame: str) -> bytes:
    fields = camera_info_fields(camera)
    fields |= {name: np.array(fields[name], np.float64) for name in "dkrp"}
    region = _new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    return _serialised(CAMERA_INFO, t_ns, frame, binning_x=0, binning_y=0, roi=region, **fields)
