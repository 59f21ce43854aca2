"""A bag as a recording: its events, and the motion and calibration that go with them."""

from __future__ import annotations

import os
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from opcm_ros.core.camera import Camera
from opcm_ros.core.config import PRESETS, Config
from opcm_ros.core.errors import InputError
from opcm_ros.core.types import Events
from opcm_ros.formats.calibration import camera_from_info
from opcm_ros.formats.files import warn
from opcm_ros.formats.messages.camera_info import refuse_made_up
from opcm_ros.formats.messages.wire import SECOND_NS
from opcm_ros.formats.recordings.bag import Bag, storage_files
from opcm_ros.formats.recordings.beside import preset_for
from opcm_ros.formats.recordings.contents import (
    SIDES,
    Contents,
    TimedEvents,
    calibrations_in,
    choose,
    find_name,
)

if TYPE_CHECKING:
    from opcm_ros.formats.messages.events import EventDecoder

_PROBED_MESSAGES = 1000
_STORED = ("lidar_mount", "twist_from_poses")


def _decoders() -> dict[str, type[EventDecoder]]:
    """By the type of message. Bags may still have the name that `EventPacket` had at first."""
    from opcm_ros.formats.messages.events import EVENT_DECODERS
    from opcm_ros.formats.messages.packets import PacketDecoder

    return {**EVENT_DECODERS, "event_array_msgs/msg/EventArray": PacketDecoder}


class EventTopic:
    """The events of one camera in a bag."""

    def __init__(self, bag: Bag, config: Config) -> None:
        self.bag, self.name = bag, _events_topic(bag, config)
        decoder, problem = (
            self._decoder(),
            InputError(
                f"{self.name} of {bag.path} has no events that can be read: record or copy it again"
            ),
        )
        for _, t_ns, raw in islice(bag.raw([self.name]), _PROBED_MESSAGES):
            try:
                first = decoder.decode(raw)
            except InputError as error:
                problem = InputError(f"{self.name} of {bag.path}: {error}")
                continue
            if len(first):
                self.size, self.encoding = (decoder.width, decoder.height), decoder.encoding
                self.duration_ns = bag.end_ns - t_ns + int(first.t_ns[-1] - first.t_ns[0])
                # The order of recording is the one that a node saw, whatever clocks the sensors
                # use. In a bag that a script made afterwards, only the stamps can be trusted.
                self.recorded_live = abs(t_ns - _ros_time(first)) < SECOND_NS
                return
        raise problem

    def read(self, by_recorded_time: bool) -> TimedEvents:
        decoder, notes = self._decoder(), self.bag.notes
        problems: list[str] = []
        for _, t_ns, raw in self.bag.raw([self.name]):
            try:
                events = decoder.decode(raw, t_ns)
            except InputError as error:
                problems.append(str(error))
                continue
            if len(events) and (decoder.width, decoder.height) != self.size:
                problems.append(f"the sensor's size changed to {decoder.width}x{decoder.height}")
            elif len(events):
                yield t_ns if by_recorded_time else _ros_time(events), events
        if problems:
            warn(notes, f"{len(problems)} messages of {self.name} were left out: {problems[0]}")
        if decoder.lost:
            warn(notes, f"{decoder.lost} messages of {self.name} were lost in recording")

    def _decoder(self) -> EventDecoder:
        return _decoders()[self.bag.topics[self.name].type](self.bag.ros1)


def recognises(path: Path, start: bytes) -> bool:
    named = path.name == "metadata.yaml" or path.suffix in (".bag", ".mcap", ".db3", ".zstd")
    return named or path.is_dir() or start.startswith(b"#ROSBAG")


def find(folder: Path, config: Config) -> list[Path]:
    """A folder of one ROS 2 bag's parts is that bag."""
    parts = storage_files(folder)
    stems = {part.name.partition(".")[0].rstrip("0123456789") for part in parts}
    return [folder] if len(stems) == 1 else parts


def read(path: Path, config: Config) -> Contents:
    """Any bag that has events, with the IMU, velocity and calibration that suit them best."""
    if path.name == "metadata.yaml" or path.suffix == ".zstd":
        path = path.absolute().parent
    from opcm_ros.formats.recordings.bag_motion import (
        COMMANDED,
        imu_sources,
        range_sources,
        velocity_sources,
    )

    bag = Bag(path, [])
    events = EventTopic(bag, config)
    live = events.recorded_live
    imu = choose("imu_topic", config.imu_topic, imu_sources(bag, events.name, live))
    velocities = velocity_sources(bag, events.name, live)
    if not config.velocity_topic:
        velocities = {key: each for key, each in velocities.items() if not COMMANDED.search(key)}
    stored = bag.metadata.get("custom_data")  # Where `opcm convert` leaves its settings.
    stored = stored if isinstance(stored, dict) else {}
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    folders = [folder, folder.parent] if path.is_dir() or bag.metadata else [folder]
    return Contents(
        layout="bag",
        preset=stored["opcm_preset"] if stored.get("opcm_preset") in PRESETS else _preset(events),
        name=path.stem,
        files={"events": path},
        read_events=lambda: events.read(live),
        duration_ns=events.duration_ns,
        size=events.size,
        calibrations=calibrations_in(*folders),
        notes=bag.notes,
        imu=imu,
        velocity=choose("velocity_topic", config.velocity_topic, velocities),
        range=choose("range_topic", config.range_topic, range_sources(bag, live)),
        camera=camera_in(bag, events),
        settings={name: stored[f"opcm_{name}"] for name in _STORED if f"opcm_{name}" in stored},
    )


def _preset(events: EventTopic) -> str:
    from opcm_ros.formats.recordings.bag_motion import (
        AUTOPILOT,
        autopilot_imus,
    )

    is_inivation = events.bag.topics[events.name].type.startswith("dv_ros2")
    if is_inivation or events.encoding.startswith("libcaer"):
        return "davis346"
    if any(AUTOPILOT.search(name) for name in events.bag.topics) or autopilot_imus(events.bag):
        events.bag.notes.append(
            "preset davis346 assumes libcaer's IMU axes; for rpg_dvs_ros set imu_axes=optical"
        )
        return "davis346"
    return preset_for(events.size)


def camera_in(bag: Bag, events: EventTopic) -> Camera | None:
    """From a camera_info beside the events' topic, if it is filled in and of their size."""
    for name in bag.of_type(["sensor_msgs/msg/CameraInfo"]):
        if os.path.dirname(name) == os.path.dirname(events.name):
            for _, _, info in islice(bag.messages([name]), 1):
                if (info.width, info.height) == events.size:
                    try:
                        refuse_made_up(info)
                        return camera_from_info(info)
                    except InputError as error:
                        bag.notes.append(f"{name} is not used: {error}")
    return None


def _events_topic(bag: Bag, config: Config) -> str:
    names = bag.of_type(_decoders())
    if not names:
        topics = ", ".join(f"{name} ({topic.type})" for name, topic in bag.topics.items())
        raise InputError(
            f"{bag.path} has no topic of EventPacket or dvs_msgs/EventArray, only {topics}: "
            "give the bag that has the events"
        )
    if config.events_topic:
        sided = [find_name("events_topic", config.events_topic, names)]
    else:
        names = [name for name in names if "trigger" not in name] or names
        sided = [name for name in names if SIDES[config.camera].search(name)]
    if config.camera == "right" and not sided:
        raise InputError(
            f"{bag.path} has no right camera: set events_topic to one of {', '.join(names)}"
        )
    taken = (sided or names)[0]
    if len(names) > 1:
        others = ", ".join(name for name in names if name != taken)
        bag.notes.append(f"took {taken}, not {others}; camera or events_topic chooses")
    return taken


def _ros_time(events: Events) -> int:
    return int(events.t_ns[-1]) if events.stamp_ns is None else events.stamp_ns
