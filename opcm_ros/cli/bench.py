"""Measure speed, error, start-up, memory and the node's delay, beside the baselines.

Without a recording it runs on the synthetic flight, whose true flow is known. Close other
programs first: the figures are wall-clock times.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from opcm_ros.cli.options import add_recording_or_flight, config_from, progress, recording_from
from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.cli.starting import start_pipeline
from opcm_ros.core.errors import InputError
from opcm_ros.ros.main import require_ros

if TYPE_CHECKING:
    from opcm_ros.evaluation.timing import Clip, Measurement
    from opcm_ros.formats.recordings.recording import Recording
    from opcm_ros.simulation.synthetic import SyntheticFlight

_SECONDS = 2.0
_REFERENCE_WINDOWS = 3
"""Each takes tens of seconds."""
_LAPS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_or_flight(parser, f"use its first {_SECONDS:g} s")
    parser.add_argument(
        "--only", choices=tuple(_PARTS), action="append", help="run just this part; may be repeated"
    )


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    if config.solver != "fast":
        raise InputError("the benchmark runs both solvers itself: leave solver unset")

    from opcm_ros.evaluation.timing import Clip
    from opcm_ros.simulation.synthetic import SyntheticFlight

    source: Recording | SyntheticFlight
    if args.recording:
        source = recording_from(args, calibrated=True)
        clip = Clip.load(source, source.camera, source.config, _SECONDS)
    else:
        source = SyntheticFlight(duration_s=_SECONDS)
        clip = replace(Clip.load(source, source.camera, config, _SECONDS), truth=source.truth)
    print(
        f"{args.recording or 'Synthetic flight (simulated)'}: {len(clip.spans)} windows of "
        f"{clip.config.window_ms:g} ms, {clip.camera.width}x{clip.camera.height}, "
        f"prior {clip.config.prior}, {os.cpu_count()} cores"
    )
    start_pipeline(clip.config, clip.camera).close()
    for name in args.only or [name for name in _PARTS if name != "sizes" or not args.recording]:
        stop_if_interrupted()
        with progress(f"Measuring {name}", None):
            lines = _PARTS[name](clip, source, args)
        print("", *lines, sep="\n", flush=True)
    return 0


def _sizes(_clip: Clip, _source: object, args: argparse.Namespace) -> list[str]:
    from opcm_ros.evaluation.sensors import SENSORS

    titles = "windows", "median ms", "p95 ms", "worst ms", "ratio", "aee px", "start s"
    lines = [_line("each sensor (simulated)", *titles)]
    for name, sensor in SENSORS.items():
        stop_if_interrupted()
        clip = sensor.clip(config_from(args, sensor.preset))
        ours, theirs = clip.solve(), clip.match_images()
        lines += [
            f"{name}: {clip.events_per_s / 1e6:.2f} million events/s, "
            f"windows of {clip.config.window_ms:g} ms",
            _line("  opcm", *_times(ours, ours), _figure(ours.aee), f"{clip.afresh().start_s:.1f}"),
            _line("  OpenCV DIS", *_times(theirs, ours), _figure(theirs.aee)),
        ]
    return lines


def _start(clip: Clip, *_: object) -> list[str]:
    first, later = clip.afresh(compiling=True), clip.afresh()
    return [
        f"from a new process to its first flow: {first.start_s:.1f} s the first time, which "
        f"compiles; {later.start_s:.1f} s later"
    ]


def _memory(clip: Clip, *_: object) -> list[str]:
    once, looped = clip.afresh(_LAPS).peak_mb[:: _LAPS - 1]
    return [f"peak memory of a new process: {once:.0f} MB; {looped:.0f} MB at {_LAPS}x the length"]


def _methods(clip: Clip, *_: object) -> list[str]:
    tuned = clip.solve(backend="cpu")
    rows = {"tuned CPU": tuned, "plain JAX on the CPU": clip.solve(backend="jax")}
    try:
        rows["GPU"] = clip.solve(backend="gpu")
        on_gpu = "The paper takes 38 ms an MVSEC window on an A40 GPU."
    except InputError:
        on_gpu = "There is no working GPU here. The paper takes 38 ms an MVSEC window on an A40."
    prior = "none" if clip.config.prior == "none" else "paper"
    rows["paper's recipe on the CPU"] = clip.solve(
        _REFERENCE_WINDOWS, solver="reference", prior=prior, backend="cpu"
    )
    rows["OpenCV DIS on event images"] = clip.match_images()
    return [
        *_table("method", rows, tuned),
        on_gpu,
        "",
        f"{'stage of the tuned path':28}{'median ms':>10}",
        *(f"{stage:28}{ms:10.2f}" for stage, ms in tuned.stage_ms.items()),
    ]


def _scaling(clip: Clip, *_: object) -> list[str]:
    """Times alone: the events are scattered, so a score would say nothing of the recording."""
    rows = {"as it is": clip.scaled().solve(backend="cpu")}
    for side in (0.5, 2):
        with suppress(InputError):  # No sensor of that size is supported.
            other = clip.scaled(side=side)
            rows[f"{other.camera.width}x{other.camera.height} pixels"] = other.solve(backend="cpu")
    # Threads gain most on many events, so they are compared on the most.
    for copies in (2, 4, 16) if len(clip.events) < 2_000_000 else (2,):
        crowded = clip.scaled(copies=copies)
        rows[f"{copies}x the events"] = crowded.solve(backend="cpu")
    for threads in (n for n in (1, 2, 4, 8) if n <= (os.cpu_count() or 1)):
        rows[f"{copies}x, threads: {threads}"] = crowded.solve(backend="cpu", threads=threads)
    return _table("tuned CPU", rows, rows["as it is"], scored=False)


def _node(clip: Clip, source: Recording | SyntheticFlight, _: object) -> list[str]:
    try:
        require_ros()
    except InputError:
        return ["The node's delay was not measured: there is no ROS 2 here."]
    from opcm_ros.ros.delay import measure_delay

    delay = measure_delay(source, clip.config, _SECONDS)
    live = clip.score({span: delay.flows[span] for span in clip.spans if span in delay.flows})
    offline = clip.solve()
    return [
        f"node, fed over DDS at the recording's pace: {delay.published_share:.0%} of "
        f"{delay.windows} windows published",
        f"delay from last packet to flow: {delay.median_ms:.1f} ms median, "
        f"{delay.p95_ms:.1f} ms 95th percentile",
        f"aee px: {_figure(live[0])} live, {_figure(offline.aee)} offline; "
        f"fwl: {_figure(live[1])} live, {_figure(offline.fwl)} offline",
    ]


def _table(
    title: str, rows: dict[str, Measurement], usual: Measurement, *, scored: bool = True
) -> list[str]:
    shown = slice(None if scored else -2)
    titles = "windows", "median ms", "p95 ms", "worst ms", "ratio", "aee px", "fwl"
    return [_line(title, *titles[shown])] + [
        _line(name, *(*_times(row, usual), _figure(row.aee), _figure(row.fwl))[shown])
        for name, row in rows.items()
    ]


def _times(row: Measurement, usual: Measurement) -> list[str]:
    times = (f"{ms:.2f}" for ms in (row.median_ms, row.p95_ms, row.worst_ms))
    return [str(row.windows), *times, f"{row.median_ms / usual.median_ms:.1f}"]


def _line(name: str, *cells: str) -> str:
    return f"{name:28}" + "".join(f"{cell:>10}" for cell in cells)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


_PARTS: dict[str, Callable[..., list[str]]] = {
    "sizes": _sizes,
    "methods": _methods,
    "scaling": _scaling,
    "start": _start,
    "memory": _memory,
    "node": _node,
}
