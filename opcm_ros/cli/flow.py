"""Write the flow of every window of a recording to a file, to .flo files or to a video."""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from opcm_ros.cli import options
from opcm_ros.cli.starting import start_pipeline
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.results.disk import DiskError, in_words

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording
    from opcm_ros.formats.results.output import Output

_SHORTEST_WINDOW_NS = 1_000_000
_MOST_COUNTED = 50_000_000
"""Events read in search of jumps of the clock, before a run is refused as too large."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the flow file, .h5; or NumPy's arrays, .npz"
    )
    parser.add_argument(
        "--flo",
        type=Path,
        metavar="DIR",
        help="one Middlebury .flo file for each window, of the displacement in pixels",
    )
    parser.add_argument(
        "--video", type=Path, metavar="FILE", help="labelled panels to look at, as .mp4 or .avi"
    )
    parser.add_argument(
        "--maps",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="what --out stores beside the flow: all (the default), none, or any of confidence, "
        "depth, moving, error_bound and time_to_contact",
    )
    parser.add_argument(
        "--compress",
        action="store_true",
        help="pack --out into at most 4 bytes a pixel and window; flow is kept within 1/128 px",
    )
    parser.add_argument(
        "--windows",
        type=Path,
        metavar="FILE",
        help="rows of start and end, in seconds on the events' clock (default: every window_ms)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def run(args: argparse.Namespace) -> int:
    from opcm_ros.formats.results.output import Outputs
    from opcm_ros.formats.windows import read_windows
    from opcm_ros.stream.schedule import check_windows

    _outputs(args, options.config_from(args))  # Refused before the recording is opened.
    windows = read_windows(args.windows) if args.windows else None
    check_windows(windows or [])
    recording = options.recording_from(args, calibrated=True)
    outputs = _outputs(args, recording.config)
    _check_apart([args.out, args.flo, args.video], [args.windows, *recording.files.values()])
    first_ns, last_ns = _range_ns(recording, windows)
    windows = windows or _as_one_window(recording)
    _announce_sizes(outputs, recording, len(windows or ()))

    solve_ms: list[float] = []
    notes: Counter[str] = Counter()
    try:
        with (
            options.later_notes(recording),
            closing(start_pipeline(recording.config, recording.camera)) as pipeline,
            options.progress("Solving", last_ns - first_ns) as advance_to,
            Outputs(outputs) as together,
        ):
            for result in pipeline.run(recording, windows):
                together.append(result)
                solve_ms.append(result.solve_ms)
                notes.update({note.partition(":")[0]: 1 for note in result.notes})
                advance_to(result.t_end_ns - first_ns)
    except (KeyboardInterrupt, InputError, DiskError):
        for output in outputs:
            if output.count:
                options.say(f"kept: {output.path} has the {output.count} windows done")
        raise
    if not solve_ms:
        raise InputError(
            f"{args.recording} holds no whole window of {recording.config.window_ms:g} ms: "
            "shorten it with --set window_ms=..., or give --windows"
        )
    for keyword, count in notes.most_common():
        options.say(f"{keyword}: in the status of {count} of {len(solve_ms)} windows")
    if dropped := pipeline.counts.dropped_events:
        options.say(f"warning: {dropped} events were out of order or off the sensor, and left out")
    print(
        f"{', '.join(str(output.path) for output in outputs)}: {len(solve_ms)} windows, "
        f"{median(solve_ms):.1f} ms each on {pipeline.device}"
    )
    return 0


def _outputs(args: argparse.Namespace, config: Config) -> list[Output]:
    outputs: list[Output] = []
    if args.out:
        from opcm_ros.formats.results.suffixes import writer_for

        maps = args.maps and " ".join(args.maps).replace(",", " ").split()
        outputs.append(writer_for(args.out)(args.out, config, args.overwrite, maps, args.compress))
    elif args.maps or args.compress:
        raise InputError("--maps and --compress are for the file of --out: add --out FILE")
    if args.flo:
        from opcm_ros.formats.results.middlebury import FloWriter

        outputs.append(FloWriter(args.flo, args.overwrite))
    if args.video:
        from opcm_ros.pictures.video import VideoWriter

        outputs.append(VideoWriter(args.video, args.overwrite, config.color_max_px_s))
    if not outputs:
        raise InputError("name an output: --out F.h5, --out F.npz, --flo DIR or --video F.mp4")
    return outputs


def _as_one_window(recording: Recording) -> list[tuple[int, int]] | None:
    """All of a recording that is shorter than a window, which the regular ones would miss."""
    first_ns = last_ns = recording.t_first_ns
    window_ns = round(recording.config.window_ms * 1e6)
    if recording.t_last_ns - first_ns > 2 * window_ns:  # An estimate, but not so far off.
        return None
    for batch in recording.events():
        if (last_ns := int(batch.t_ns.max(initial=last_ns))) - first_ns >= window_ns:
            return None
    length_ns = max(last_ns + 1 - first_ns, _SHORTEST_WINDOW_NS)
    options.say(f"note: the recording is short, so it is one window of {length_ns * 1e-6:.3g} ms")
    return [(first_ns, first_ns + length_ns)]


def _announce_sizes(outputs: list[Output], recording: Recording, listed: int) -> None:
    """Say how large each output will be, and refuse what a disk cannot hold."""
    from opcm_ros.formats.results.output import check_space

    shape, window_ns = (recording.height, recording.width), recording.config.window_ms * 1e6
    length_ns = recording.t_last_ns - recording.t_first_ns
    count = listed or round(length_ns / window_ns)
    try:
        check_space(outputs, count, *shape)
    except InputError:
        count = listed or round((length_ns - _jumped_ns(recording)) / window_ns)
        check_space(outputs, count, *shape)
    for output in outputs:
        least, most, _ = output.size(*shape)
        about = "about" if least == most else "up to"
        options.say(f"size: {output.goal} will take {about} {in_words(count * most)}")


def _jumped_ns(recording: Recording) -> int:
    """The time that the clock skips early in the recording. It gives no windows."""
    from opcm_ros.stream.gate import EventGate

    gate, head_ns = EventGate(recording.width, recording.height), recording.t_first_ns
    jumped_ns = seen = 0
    with suppress(InputError):  # Damage is for the run to report, after the windows before it.
        for batch in recording.events():
            for jumped, events in gate.admit(batch):
                jumped_ns += (int(events.t_ns[0]) - head_ns) * jumped
                head_ns = int(events.t_ns[-1])
            if (seen := seen + len(batch)) > _MOST_COUNTED:
                break
        else:
            jumped_ns += recording.t_last_ns - head_ns  # The stated end may be a stray's.
    return jumped_ns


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
