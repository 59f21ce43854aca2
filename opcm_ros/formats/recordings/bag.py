"""ROS 1 and ROS 2 bags as streams of messages, whatever their storage and state of repair."""

from __future__ import annotations

import re
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from opcm_ros.core.errors import InputError
from opcm_ros.formats.calibration import read_tree
from opcm_ros.formats.files import first_bytes, warn, warn_cut_short
from opcm_ros.formats.messages.wire import Bytes
from opcm_ros.formats.recordings.salvage import Messages, Topic, salvage

_MAGIC = {".bag": b"#ROSBAG V2.0", ".mcap": b"\x89MCAP0", ".db3": b"SQLite format 3"}
# For bags that do not carry their types' definitions, as Humble's do not.
_DEFINITIONS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "px4_msgs/msg/VehicleOdometry": """
        uint64 timestamp
        uint64 timestamp_sample
        uint8 pose_frame
        float32[3] position
        float32[4] q
        uint8 velocity_frame
        float32[3] velocity
        float32[3] angular_velocity
        float32[3] position_variance
        float32[3] orientation_variance
        float32[3] velocity_variance
        uint8 reset_counter
        int8 quality""",
}


def storage_files(folder: Path) -> list[Path]:
    """The parts of a ROS 2 bag, in the order in which they were recorded."""
    files = [file for end in ("mcap", "db3") for file in folder.glob(f"[!.]*.{end}")]
    files = files or [*folder.glob("*.mcap.zstd"), *folder.glob("*.db3.zstd")]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(9), file.name))


def _with_variance(data: Bytes) -> bytes:
    """A `Range` as Jazzy has it, from that or from Humble's, which ends a field sooner."""
    frame_bytes = int.from_bytes(data[12:16], "little")
    size = (16 + frame_bytes + 1 + 3) // 4 * 4 + 5 * 4
    return (bytes(data) + bytes(4))[:size]


class Bag:
    """A ROS 1 file, a ROS 2 folder, or one file of such a folder. Damage is told in `notes`."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.path, self.notes = path, notes
        self.ros1 = path.is_file() and path.suffix not in (".mcap", ".db3")
        self.topics: dict[str, Topic] = {}
        """Those that have messages."""
        self.counts: Counter[str] = Counter()
        self.end_ns = 0
        """When the last message was recorded."""
        self.metadata: dict[str, Any] = {}
        """What a ROS 2 bag's metadata.yaml says, if it can be read."""
        file = (path if path.is_dir() else path.parent) / "metadata.yaml"
        if not self.ros1:
            with suppress(InputError, KeyError, ValueError):
                self.metadata = dict(read_tree(file)["rosbag2_bagfile_information"])
        # The files are opened one by one because their metadata is often missing or wrong. Only
        # the metadata knows of compression, though.
        if self.metadata.get("compression_mode", "").lower() in ("file", "message"):
            paths = [file.parent]
        else:
            paths = storage_files(path) if path.is_dir() else [path]
        self._parts = [(part, self._open(part)) for part in paths]
        if not self.topics:
            raise InputError(f"{path} holds no whole message: record or copy it again")

    def of_type(self, types: Collection[str]) -> list[str]:
        return sorted(name for name, topic in self.topics.items() if topic.type in types)

    def raw(self, names: Collection[str], start_ns: int | None = None) -> Messages:
        """The messages of these topics in recorded order, from a recorded time on."""
        for path, reader in self._parts:
            if reader is None:
                for topic, t_ns, data in salvage(path):
                    if topic.name in names and t_ns >= (start_ns or 0):
                        yield topic, t_ns, data
            elif wanted := [each for each in reader.connections if each.topic in names]:
                try:
                    for connection, t_ns, data in reader.messages(wanted, start_ns):
                        yield self.topics[connection.topic], t_ns, data
                except Exception as error:  # Each storage and compression has errors of its own.
                    warn(self.notes, f"{path} is damaged ({error}): read as far as it goes")

    def messages(
        self, names: Collection[str], start_ns: int | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """As `raw`, but with the topic's name and the message built."""
        build = self._types.deserialize_ros1 if self.ros1 else self._types.deserialize_cdr
        for name in names:
            self._register(self.topics[name])
        for topic, t_ns, data in self.raw(names, start_ns):
            is_range = topic.type == "sensor_msgs/msg/Range" and not self.ros1
            try:
                message = build(_with_variance(data) if is_range else data, topic.type)
            except Exception:  # Generated code, which fails in many ways on bad bytes.
                warn(self.notes, f"{topic.name} has messages that are not {topic.type}: left out")
                continue
            yield topic.name, t_ns, message

    @cached_property
    def _types(self) -> Typestore:
        if self.ros1 and all(topic.definition for topic in self.topics.values()):
            return get_typestore(Stores.EMPTY)  # Which is much quicker to make.
        return get_typestore(Stores.ROS1_NOETIC if self.ros1 else Stores.ROS2_JAZZY)

    def _register(self, topic: Topic) -> None:
        for text in (topic.definition, _DEFINITIONS.get(topic.type)):
            if text and topic.type not in self._types.types:
                try:
                    types = get_types_from_msg(re.sub(r"(?m)^ +", "", text), topic.type)
                except TypesysError:
                    continue
                self._types.register({k: v for k, v in types.items() if k not in self._types.types})

    def _open(self, path: Path) -> Any:
        """The library's reader; or None, if the file has to be read without its index."""
        if path.is_file() and path.stat().st_size == 0 and self.topics:
            warn(self.notes, f"{path} is empty: the recording was cut short")
            return None
        if path.is_file() and not first_bytes(path).startswith(_MAGIC.get(path.suffix, b"#ROS")):
            raise InputError(f"{path} is not a ROS bag: check that it is the right file")
        try:
            reader: Any = (rosbag1.Reader if self.ros1 else rosbag2.Reader)(path)
            reader.open()
        except Exception as error:  # As in `raw`.
            if path.is_dir():
                raise InputError(f"cannot read {path} ({error}): try ros2 bag reindex") from None
            warn_cut_short(self.notes, path)
            return self._survey(path)
        weakref.finalize(self, reader.close)
        # The library reads a plain MCAP file through one cursor, which topics cannot share.
        plain = path.suffix == ".mcap" and not reader.storage.chunks
        if plain or Path(f"{path}-wal").exists():
            return self._survey(path)
        for each in reader.connections:
            if each.msgcount:
                is_msg = each.msgdef.format == MessageDefinitionFormat.MSG
                self.topics[each.topic] = Topic(each.topic, each.msgtype, each.msgdef.data * is_msg)
                self.counts[each.topic] += each.msgcount
        self.end_ns = max(self.end_ns, reader.end_time)
        return reader

    def _survey(self, path: Path) -> None:
        for topic, t_ns, _ in salvage(path):
            self.topics[topic.name] = topic
            self.counts[topic.name] += 1
            self.end_ns = max(self.end_ns, t_ns)
