"""Find the protocol of a recording, and the flow to score by it: solved now, or from a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.evaluation import dsec, mvsec
from opcm_ros.evaluation.mvsec_truth import open_flow_maps
from opcm_ros.evaluation.protocol import SAME_TIME_NS, Protocol, WindowFlow, between_frames
from opcm_ros.formats.calibration import ECD_SIZE
from opcm_ros.formats.files import open_text
from opcm_ros.formats.recordings.recording import Recording
from opcm_ros.formats.results.flow_file import FlowFile
from opcm_ros.formats.table import to_ns

if TYPE_CHECKING:  # Scoring a file needs no solver.
    from opcm_ros.stream.pipeline import Pipeline

_ECD_MARGIN_PX = (0, 2)


@contextmanager
def open_protocol(recording: Recording, dt: int, truth: Path | None) -> Iterator[Protocol]:
    """The rules for the recording's layout, with the ground truth beside it unless one is named."""
    size = recording.width, recording.height
    if truth is not None and recording.layout not in ("mvsec", "dsec"):
        raise InputError("only MVSEC and DSEC have ground-truth flow: leave out --truth")
    if recording.layout in ("mvsec", "dsec") and recording.config.camera != "left":
        raise InputError("the data set scores its left camera: leave camera at left")
    if truth is not None and truth.is_dir():
        find = mvsec.find_truth if recording.layout == "mvsec" else dsec.find_times
        folder, truth = truth, find(truth, recording.name)
        if truth is None:
            raise InputError(f"{folder} has no ground truth of {recording.name}: name the file")

    if recording.layout == "dsec":
        if dt != 1:
            raise InputError("DSEC lists its own windows: leave out --dt")
        yield dsec.dsec_protocol(truth or dsec.find_times(recording.folder, recording.name), size)
    elif recording.layout != "mvsec":
        yield _without_truth(recording, dt)
    else:
        truth = truth or mvsec.find_truth(recording.folder, recording.name)
        with open_flow_maps(truth) if truth else nullcontext() as maps:
            frames_ns = mvsec.frame_times_ns(recording.files["events"])
            protocol = mvsec.mvsec_protocol(recording.name, size, frames_ns, dt, maps)
            protocol.truth_name = str(truth or "")
            yield protocol


def _without_truth(recording: Recording, dt: int) -> Protocol:
    """FWL alone: between ECD's grey frames where it lists them, else on regular windows."""
    frames = recording.folder / "images.txt"
    if not frames.is_file() or (recording.width, recording.height) != ECD_SIZE:
        return Protocol("FWL on regular windows", "events on the whole sensor")
    try:
        with open_text(frames) as file:
            rows = [line.replace(",", " ").split() for line in file]
        frames_ns = [to_ns(row[0]) for row in rows if row and row[0][0].isdigit()]
    except ArithmeticError:
        raise InputError(f"{frames} must list a time in seconds on each line") from None
    windows = between_frames(np.array(frames_ns, np.int64), dt)
    return Protocol(
        f"ECD, dt = {dt}", "events in the central 240x176", windows, margin_px=_ECD_MARGIN_PX
    )


def settings_for(config: Config, protocol: Protocol, dt: int) -> Config:
    """Those that the protocol's windows are to be solved with."""
    _check_pixels(protocol, config.rectify, "set")
    return replace(config, window_ms=dt * config.window_ms) if protocol.windows is None else config


def solved_flow(
    pipeline: Pipeline, recording: Recording, protocol: Protocol, priors: Counter[str]
) -> Iterator[WindowFlow]:
    """Solve the protocol's windows, and count in `priors` which prior each one came to use."""
    for result in pipeline.run(recording, protocol.windows):
        if _has_truth(protocol, result.t_start_ns, result.t_end_ns):
            priors[result.prior] += 1
            yield WindowFlow(result.t_start_ns, result.t_end_ns, result.flow)


def stored_flow(file: FlowFile, recording: Recording, protocol: Protocol) -> Iterator[WindowFlow]:
    """The file's flow for the protocol's windows, or for its own where those can be scored."""
    if (file.width, file.height) != (recording.width, recording.height):
        raise InputError(
            f"the flow is {file.width}x{file.height} and the recording is "
            f"{recording.width}x{recording.height}: give the recording that it was made from"
        )
    if "rectify" in file.config:
        _check_pixels(protocol, bool(file.config["rectify"]), "make the flow file with")
    for index, start_ns, end_ns in _stored_windows(file, protocol):
        yield WindowFlow(start_ns, end_ns, file.flow(index))


def _stored_windows(file: FlowFile, protocol: Protocol) -> list[tuple[int, int, int]]:
    """Place in the file, start and end."""
    held = np.column_stack([file.t_start, file.t_end])
    wanted = protocol.windows
    if wanted is not None and len(wanted) and len(held):
        found = []
        for start_ns, end_ns in wanted.tolist():
            near = np.flatnonzero(np.abs(held[:, 1] - end_ns) <= SAME_TIME_NS)
            same = near[np.abs(held[near, 0] - start_ns) <= SAME_TIME_NS]
            found += [(int(index), start_ns, end_ns) for index in same[:1]]
        # A few regular windows may meet the protocol's by chance.
        if 2 * len(found) >= min(len(wanted), len(held)):
            if len(found) < len(wanted):
                protocol.warnings.append(
                    f"the file holds only {len(found)} of the protocol's {len(wanted)} windows"
                )
            return found
        held_ms, wanted_ms = (np.median(np.diff(spans)) * 1e-6 for spans in (held, wanted))
        if protocol.file_numbers or (protocol.truth and abs(held_ms / wanted_ms - 1) > 0.25):
            raise InputError(
                f"the file's windows of {held_ms:.0f} ms are not those of the protocol "
                f"({protocol.name}), of {wanted_ms:.0f} ms from {wanted[0, 0] * 1e-9:.6f} s: "
                "check --dt, or leave out --flow, so that they are solved"
            )
        protocol.warnings.append("the file's own windows are scored, and not the protocol's")
    spans = sorted(enumerate(held.tolist()), key=lambda each: each[1][::-1])
    return [(k, start, end) for k, (start, end) in spans if _has_truth(protocol, start, end)]


def _has_truth(protocol: Protocol, start_ns: int, end_ns: int) -> bool:
    first_ns, last_ns = protocol.truth_span_ns or (start_ns, end_ns)
    return first_ns <= start_ns < end_ns <= last_ns


def _check_pixels(protocol: Protocol, rectified: bool, way_out: str) -> None:
    if protocol.rectified not in (None, rectified):
        raise InputError(
            f"the protocol ({protocol.name}) is in {'raw' if rectified else 'rectified'} pixels: "
            f"{way_out} rectify={str(not rectified).lower()}"
        )
