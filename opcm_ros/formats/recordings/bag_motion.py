"""The topics of a bag that tell of motion, ranked and read."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from itertools import islice
from pathlib import PurePosixPath

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.formats.files import warn
from opcm_ros.formats.messages.imu import IMU_TYPE
from opcm_ros.formats.messages.motion import SOURCES, MotionConverter
from opcm_ros.formats.messages.point_cloud import scan_from_cloud
from opcm_ros.formats.messages.wire import SECOND_NS
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.contents import Source, TimedMotion

_CLOUD = "sensor_msgs/msg/PointCloud2"
_VELOCITIES = [*(kind for kind in SOURCES if kind != IMU_TYPE), _CLOUD]
AUTOPILOT = re.compile(r"(^|/)(mavros|ap|fmu)/")
COMMANDED = re.compile(r"cmd|command|setpoint|goal|target|initialpose|fmu/in/|(^|/)opcm/")
"""Topics of what is wished for, which have the types of what is measured."""


def imu_sources(
    bag: Bag, near: str, by_recorded_time: bool = False, span_ns: tuple[int, int] | None = None
) -> dict[str, Source]:
    """The camera's own IMU first, then an autopilot's. Others have axes that are not known."""
    names = sorted(
        bag.of_type([IMU_TYPE]), key=lambda name: (-_shared(name, near), not AUTOPILOT.search(name))
    )
    sources = {}
    for name in names:
        own = os.path.dirname(name) == os.path.dirname(near) or _shared(name, near) > 0
        known = own or AUTOPILOT.search(name)
        read = _motion_reader(bag, name, by_recorded_time, span_ns)
        sources[name] = Source(name, read, "" if known else "T_cam_imu")
    return sources


def velocity_sources(
    bag: Bag, near: str, by_recorded_time: bool = False, span_ns: tuple[int, int] | None = None
) -> dict[str, Source]:
    """Odometry, then twists, then poses, then LiDAR."""

    def rank(name: str) -> tuple[int, int, bool]:
        kind = _VELOCITIES.index(bag.topics[name].type)
        return kind, -_shared(name, near), "local_position" not in name

    return {
        name: Source(
            name,
            _motion_reader(bag, name, by_recorded_time, span_ns),
            "T_cam_lidar" if bag.topics[name].type == _CLOUD else "",
        )
        for name in sorted(bag.of_type(_VELOCITIES), key=rank)
    }


def _motion_reader(
    bag: Bag, name: str, by_recorded_time: bool, span_ns: tuple[int, int] | None
) -> Callable[[Config, Camera | None], TimedMotion]:
    kind, topics = bag.topics[name].type, [name]
    if SOURCES.get(kind) == "twist":  # One in the world's axes needs the attitude.
        poses = bag.of_type([each for each, source in SOURCES.items() if source == "pose"])
        poses = [pose for pose in poses if not COMMANDED.search(pose)]
        autopilots = [imu for imu in bag.of_type([IMU_TYPE]) if AUTOPILOT.search(imu)]
        topics += sorted(poses, key=lambda pose: -_shared(pose, name))[:1] or autopilots
    static = [each for each in bag.topics if each.endswith("tf_static")]

    def read(config: Config, camera: Camera | None) -> TimedMotion:
        converter, start_ns = MotionConverter(config, camera), None
        for topic, _, message in bag.messages(static):
            converter.convert(message, topic)
        if converter.mount_origin != config.mount and "mount: /tf_static" not in bag.notes:
            bag.notes.append("mount: /tf_static")
        if span_ns:
            for _, t_ns, message in islice(bag.messages([name]), 1):
                start_ns = span_ns[0] + t_ns - message.header.stamp.sec * SECOND_NS - 2 * SECOND_NS
        for topic, t_ns, message in bag.messages(topics, start_ns):
            item = scan_from_cloud(message) if kind == _CLOUD else converter.convert(message, topic)
            if item is None or topic != name or (span_ns and item.t_ns < span_ns[0]):
                continue
            if span_ns and item.t_ns > span_ns[1]:
                break
            yield t_ns if by_recorded_time else item.t_ns, item
        for text in converter.warnings:
            warn(bag.notes, text)

    return read


def _shared(one: str, other: str) -> int:
    """How many leading namespaces two topics have in common."""
    return len(PurePosixPath(os.path.commonpath([f"/{one}", f"/{other}"])).parts) - 1
