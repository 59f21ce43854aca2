"""Write a recording as a ROS 2 bag that `ros2 bag play` can feed to the node."""

from __future__ import annotations

import argparse
import shlex
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_folder

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording

_BAG_SUFFIXES = (".db3", ".mcap", ".zstd", ".db3-wal", ".db3-shm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="BAG", help="a folder to make")
    parser.add_argument("--overwrite", action="store_true", help="replace a bag that exists")


def run(args: argparse.Namespace) -> int:
    from opcm_ros.formats.recordings.replay import node_settings
    from opcm_ros.formats.results.disk import writing

    out = args.out.resolve()
    _check_replaceable(out, args.overwrite)
    recording = options.recording_from(args)
    if recording.files["events"].resolve().is_relative_to(out):
        raise InputError(f"{args.out} is the recording itself: choose another name")
    settings = node_settings(recording)
    with (
        writing(args.out),
        tempfile.TemporaryDirectory(prefix=f".{out.name}.", dir=out.parent) as scratch,
    ):
        draft = Path(scratch, "new", out.name)
        with options.later_notes(recording):
            count = _write(recording, draft, settings)
        _replace(out, draft, Path(scratch, "old"))

    if not recording.calibrated:
        options.say("warning: without a calibration the bag has no camera_info")
    flags = [word for name, value in settings.items() for word in ("-p", f"{name}:={value}")]
    print(f"{args.out}: {count} messages. To solve it, run these side by side:")
    print(f"  ros2 run opcm_ros opcm_node --ros-args {shlex.join(flags)}")
    print(f"  ros2 bag play {shlex.quote(str(args.out))}")
    return 0


def _check_replaceable(out: Path, overwrite: bool) -> None:
    check_folder(out.parent)
    if not out.exists():
        return
    if not overwrite:
        raise InputError(f"{out} exists: choose another name, or add --overwrite")
    if not out.is_dir() or not all(
        file.name == "metadata.yaml" or file.suffix in _BAG_SUFFIXES for file in out.iterdir()
    ):
        raise InputError(f"{out} is not just a ROS 2 bag, so it is kept: choose another name")


def _replace(out: Path, draft: Path, aside: Path) -> None:
    """A folder takes two renames. Stopped between them, the old one is put back."""
    try:
        if out.exists():
            out.rename(aside)
        draft.rename(out)
    finally:
        if aside.exists() and not out.exists():
            aside.rename(out)


def _write(recording: Recording, folder: Path, settings: dict[str, str]) -> int:
    from rosbags.interfaces import (
        Qos,
        QosDurability,
        QosHistory,
        QosLiveliness,
        QosReliability,
        QosTime,
    )
    from rosbags.rosbag2 import Writer

    from opcm_ros.formats.recordings.replay import (
        TF_STATIC,
        recording_messages,
        recording_topics,
        typestore,
    )

    never = QosTime(0, 0)
    latched = Qos(
        QosHistory.KEEP_LAST,
        1,
        QosReliability.RELIABLE,
        QosDurability.TRANSIENT_LOCAL,
        never,
        never,
        QosLiveliness.AUTOMATIC,
        never,
        False,
    )
    count, start_ns = 0, None
    with (
        options.progress("Writing", recording.t_last_ns - recording.t_first_ns) as advance_to,
        # SQLite, because Humble plays MCAP only with an extra package.
        Writer(folder, version=8) as bag,
    ):
        for name, value in settings.items():
            bag.set_custom_data(f"opcm_{name}", value)
        connections = {
            topic: bag.add_connection(
                topic,
                kind,
                typestore=typestore(),
                offered_qos_profiles=[latched] * (topic == TF_STATIC),
            )
            for topic, kind in recording_topics(recording).items()
        }
        for topic, _, t_ns, data in recording_messages(recording):
            bag.write(connections[topic], t_ns, data)
            count, start_ns = count + 1, t_ns if start_ns is None else start_ns
            advance_to(t_ns - start_ns)
    return count
