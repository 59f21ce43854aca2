"""The topics of a bag that tell of motion, ranked and read."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import PurePosixPath
from typing import Literal

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import Config
from opcm_ros.core.readings import Reading
from opcm_ros.core.types import Scan, Twist
from opcm_ros.formats.files import warn
from opcm_ros.formats.messages.conventions import body_imu_axes
from opcm_ros.formats.messages.imu import IMU_TYPE
from opcm_ros.formats.messages.motion import RANGE_TYPE, SOURCES, MotionConverter
from opcm_ros.formats.messages.point_cloud import scan_from_cloud
from opcm_ros.formats.messages.wire import SECOND_NS, stamp_ns
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.contents import Source, Span, TimedMotion

_CLOUD = "sensor_msgs/msg/PointCloud2"
_VELOCITIES = [*(kind for kind in SOURCES if kind != IMU_TYPE), _CLOUD]
AUTOPILOT = re.compile(r"(^|/)(mavros|ap|fmu|local_position)/")
_DOWNWARD = re.compile(r"down|bottom|ground|alti|height|rangefinder")
COMMANDED = re.compile(r"cmd|command|setpoint|goal|target|initialpose|fmu/in/|(^|/)opcm/")
"""Topics of what is wished for, which have the types of what is measured."""


def imu_sources(
    bag: Bag, near: str, by_recorded_time: bool = False, span_ns: tuple[int, int] | None = None
) -> dict[str, Source]:
    """The camera's own IMU first, then an autopilot's. Others have axes that are not known."""
    on_body = autopilot_imus(bag)
    names = sorted(
        bag.of_type([IMU_TYPE]), key=lambda name: (-_shared(name, near), name not in on_body)
    )
    sources = {}
    for name in names:
        own = os.path.dirname(name) == os.path.dirname(near) or _shared(name, near) > 0
        read = _motion_reader(bag, name, by_recorded_time, span_ns)
        needs: Literal["", "T_cam_imu"] = "" if own or name in on_body else "T_cam_imu"
        sources[name] = Source(name, read, needs, span_ns and _stamps(bag, name))
    return sources


def autopilot_imus(bag: Bag) -> list[str]:
    """The IMU topics that surely have the body's axes, under any namespace."""
    return [
        name
        for name in bag.of_type([IMU_TYPE])
        for _, _, message in islice(bag.messages([name]), 1)
        if AUTOPILOT.search(name)
        or ((axes := body_imu_axes(name, message.header.frame_id)) and axes.certain)
    ]


def range_sources(bag: Bag, by_recorded_time: bool) -> dict[str, Source]:
    """A rangefinder that looks down, by its name, comes before those that guard the sides."""
    names = sorted(bag.of_type([RANGE_TYPE]), key=lambda name: not _DOWNWARD.search(name))
    return {name: Source(name, _motion_reader(bag, name, by_recorded_time, None)) for name in names}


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
            span_ns and _stamps(bag, name),
        )
        for name in sorted(bag.of_type(_VELOCITIES), key=rank)
    }


def _stamps(bag: Bag, name: str) -> Span | None:
    """A topic's first stamp, and the latest that it can have by the length of the bag."""
    for _, recorded_ns, message in islice(bag.messages([name]), 1):
        if hasattr(message, "header"):
            first_ns = stamp_ns(message.header)
            return first_ns, first_ns + bag.end_ns - recorded_ns
    return None


def _motion_reader(
    bag: Bag, name: str, by_recorded_time: bool, span_ns: tuple[int, int] | None
) -> Callable[[Config, Camera | None], TimedMotion]:
    kind, topics = bag.topics[name].type, [name]
    if SOURCES.get(kind) == "twist":  # One in the world's axes needs the attitude.
        poses = bag.of_type([each for each, source in SOURCES.items() if source == "pose"])
        poses = [pose for pose in poses if not COMMANDED.search(pose)]
        topics += sorted(poses, key=lambda pose: -_shared(pose, name))[:1] or autopilot_imus(bag)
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
            items: Sequence[Twist | Scan | Reading] = (
                [scan_from_cloud(message)] if kind == _CLOUD else converter.items(message, topic)
            )
            if not items or topic != name or (span_ns and items[0].t_ns < span_ns[0]):
                continue
            if span_ns and items[0].t_ns > span_ns[1]:
                break
            for item in items:
                yield t_ns if by_recorded_time else item.t_ns, item
        bag.notes.extend(text for text in converter.assumptions if text not in bag.notes)
        for text in converter.warnings:
            warn(bag.notes, text)

    return read


def _shared(one: str, other: str) -> int:
    """How many leading namespaces two topics have in common."""
    return len(PurePosixPath(os.path.commonpath([f"/{one}", f"/{other}"])).parts) - 1
