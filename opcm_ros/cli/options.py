"""What the commands share: their flags, their messages and their progress bar."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.core.config import PRESETS, SETTINGS, Config
from opcm_ros.core.errors import InputError

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording

_FLAGS = ("preset", "prior", "calibration")
_UNCALIBRATED = (
    "note: no calibration, so the lens is guessed. Flow needs none; --calibration FILE would add "
    "depth and velocity in metres, and let odometry guide the flow"
)


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preset",
        choices=tuple(PRESETS),
        help="defaults for a data set or camera; a recording suggests its own",
    )
    parser.add_argument(
        "--prior",
        choices=SETTINGS["prior"].choices,
        help="how velocity guides the flow (default: rigid)",
    )
    parser.add_argument(
        "--calibration",
        metavar="FILE",
        help="as Kalibr, ROS, OpenCV, DV, Metavision, DSEC or ECD save it; none ignores any",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any setting of the node, such as window_ms=20; may be repeated",
    )


def add_recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a file or folder: ROS bag, MVSEC, DSEC, RAW, DAT, AEDAT, HDF5, NumPy or text",
    )
    _add_settings(parser)


def add_recording_or_flight(parser: argparse.ArgumentParser, about: str) -> None:
    parser.add_argument(
        "recording",
        nargs="?",
        type=Path,
        metavar="RECORDING",
        help=f"{about} (default: the synthetic flight)",
    )
    _add_settings(parser)


def config_from(args: argparse.Namespace, default_preset: str = "mvsec") -> Config:
    given = {"preset": default_preset}
    for pair in args.set:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, such as window_ms=20, not {pair!r}")
        given[key.strip()] = value
    return Config(**given | {flag: value for flag in _FLAGS if (value := getattr(args, flag))})


def recording_from(args: argparse.Namespace, calibrated: bool = False) -> Recording:
    """Open the recording under the user's settings and its own preset, and say what was taken.

    `calibrated` is for commands that solve: a bad calibration is refused before anything else is
    said, and the user hears what a missing one would add.
    """
    config = config_from(args)

    from opcm_ros.formats.recordings.recording import open_recording

    recording = open_recording(args.recording, config)
    recording.config = config_from(args, recording.preset)
    if calibrated:
        _ = recording.camera
    for note in [*recording.notes, f"preset: {recording.config.preset}"]:
        say(note)
    if calibrated and not recording.calibrated:
        say(_UNCALIBRATED)
    return recording


def say(text: str) -> None:
    """To stderr, as it is: a path may look like markup."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def later_notes(recording: Recording) -> Iterator[None]:
    """Afterwards, say what reading the recording has turned up."""
    said = len(recording.notes)
    yield
    for note in recording.notes[said:]:
        say(note)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on stderr. It gives a function that takes how much of `total` is done.

    That function also stops the command, if a signal has come.
    """
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)

        def advance_to(done: float) -> None:
            bar.update(task, completed=done)
            stop_if_interrupted()

        yield advance_to
        bar.update(task, total=1, completed=1)
