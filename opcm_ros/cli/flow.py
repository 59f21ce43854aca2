"""Write the flow of every window of a recording to an HDF5 file."""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_output

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the flow file")
    parser.add_argument(
        "--windows",
        type=Path,
        metavar="FILE",
        help="rows of start and end, in seconds on the events' clock (default: every window_ms)",
    )
    parser.add_argument(
        "--video",
        type=Path,
        metavar="FILE",
        help="also show events, flow and warped events side by side, as .mp4 or .avi",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def run(args: argparse.Namespace) -> int:
    from opcm_ros.formats.results.flow_file import FlowWriter
    from opcm_ros.formats.windows import read_windows
    from opcm_ros.pictures.video import VideoWriter
    from opcm_ros.stream.schedule import check_windows

    check_output(args.out, args.overwrite)
    video = VideoWriter(args.video, args.overwrite) if args.video else None
    windows = read_windows(args.windows) if args.windows else None
    check_windows(windows or [])
    recording = options.recording_from(args, calibrated=True)
    _check_apart([args.out, args.video], [args.windows, *recording.files.values()])
    first_ns, last_ns = _range_ns(recording, windows)

    from opcm_ros.stream.pipeline import Pipeline

    writer = FlowWriter(args.out, recording.config, args.overwrite)
    solve_ms: list[float] = []
    notes: Counter[str] = Counter()
    try:
        with options.later_notes(recording), ExitStack() as stack:
            advance_to = stack.enter_context(options.progress("Solving", last_ns - first_ns))
            pipeline = stack.enter_context(closing(Pipeline(recording.config, recording.camera)))
            stop_if_interrupted()
            for note in pipeline.notes:
                options.say(note)
            outputs = [stack.enter_context(writer).append]
            if video:
                outputs.append(stack.enter_context(video).append)
            for result in pipeline.run(recording, windows):
                for append in outputs:
                    append(result)
                solve_ms.append(result.solve_ms)
                notes.update({note.partition(":")[0]: 1 for note in result.notes})
                advance_to(result.t_end_ns - first_ns)
    except (KeyboardInterrupt, InputError):
        if writer.count:
            options.say(f"stopped early: {writer.path} has the {writer.count} windows done")
        raise
    if not writer.count:
        raise InputError(
            f"{args.recording} holds no whole window of {recording.config.window_ms:g} ms: "
            "shorten it with --set window_ms=..., or give --windows"
        )
    for keyword, count in notes.most_common():
        options.say(f"{keyword}: in the status of {count} of {writer.count} windows")
    if dropped := pipeline.counts.dropped_events:
        options.say(f"warning: {dropped} events were out of order or off the sensor, and left out")
    print(
        f"{args.out}: {writer.count} windows, {median(solve_ms):.1f} ms each on {pipeline.device}"
    )
    return 0


def _check_apart(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is also an input or another output: choose another name")
        taken.append(path.resolve())


def _range_ns(recording: Recording, windows: list[tuple[int, int]] | None) -> tuple[int, int]:
    """The time to be solved. Windows that all miss the events are on another clock."""
    first_ns, last_ns = recording.t_first_ns, recording.t_last_ns
    if not windows:
        return first_ns, last_ns
    starts, ends = zip(*windows, strict=True)
    if max(ends) <= first_ns or min(starts) > last_ns + 10**9:
        raise InputError(
            f"the windows run from {min(starts) / 1e9:.6f} to {max(ends) / 1e9:.6f} s, but the "
            f"events from {first_ns / 1e9:.6f} to {last_ns / 1e9:.6f} s: use the events' clock"
        )
    return min(starts), max(ends)
