"""MVSEC's protocol, with the crop, mask and frame ranges of EINCM, the forerunner of OPCM."""

from __future__ import annotations

import struct
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Int64

from opcm_ros.core.errors import InputError
from opcm_ros.evaluation.mvsec_truth import HDF5_FLOW, FlowMaps
from opcm_ros.evaluation.protocol import Protocol, between_frames
from opcm_ros.formats.files import open_hdf5
from opcm_ros.formats.recordings.bag import Bag
from opcm_ros.formats.recordings.mvsec import seconds_to_ns

MARGIN_PX = (5, 2)
_FRAMES = "/davis/left/image_raw"
# The ground-truth maps that are kept: the rest are of take-off, landing or standing still.
_KEPT_MAPS = {
    "indoor_flying1": slice(60, 1340),
    "indoor_flying2": slice(140, 1500),
    "indoor_flying3": slice(100, 1711),
    "indoor_flying4": slice(60, 380),
    "outdoor_day1": slice(0, 5020),
    "outdoor_day2": slice(30, None),
    "outdoor_night1": slice(1, 5080),
}
_KEPT_WINDOWS = {"outdoor_day1": slice(10_148, 10_948)}
_BONNET_ROW = {"outdoor_day1": 190}


def find_truth(folder: Path, sequence: str) -> Path | None:
    """The sequence's ground-truth flow in a folder; the npz first, as that is what EINCM reads."""
    if (npz := folder / f"{sequence}_gt_flow_dist.npz").is_file():
        return npz
    for path in (folder / f"{sequence}_gt.{suffix}" for suffix in ("hdf5", "h5")):
        if path.is_file():
            with open_hdf5(path) as file:
                if HDF5_FLOW in file:
                    return path
    return None


def frame_times_ns(data: Path) -> Int64[np.ndarray, " n"]:
    """Of the left camera's grey frames in `<sequence>_data`; empty if it has none."""
    if data.suffix == ".bag":
        bag = Bag(data, [])
        images = bag.raw([_FRAMES]) if _FRAMES in bag.topics else ()
        # The stamp's seconds and nanoseconds follow the header's sequence number.
        stamps = [struct.unpack_from("<II", raw, 4) for *_, raw in images]
        return np.unique(np.array([10**9 * sec + nsec for sec, nsec in stamps], np.int64))
    with open_hdf5(data) as file:
        return np.unique(seconds_to_ns(np.array(file.get(f"{_FRAMES}_ts", ()))))


def mvsec_protocol(
    sequence: str,
    size: tuple[int, int],
    frames_ns: Int64[np.ndarray, " n"],
    dt: int,
    maps: FlowMaps | None,
) -> Protocol:
    """Windows from each grey frame to the `dt`-th after it. Without `maps`, for FWL alone."""
    width, height = (side - 2 * margin for side, margin in zip(size, MARGIN_PX, strict=True))
    protocol = Protocol(
        f"MVSEC, dt = {dt}",
        f"pixels with an event in the central {width}x{height}",
        margin_px=MARGIN_PX,
        last_row=_BONNET_ROW.get(sequence),
    )
    if protocol.last_row:
        protocol.mask += f", above its row {protocol.last_row}"
    if maps is None:
        protocol.windows = between_frames(frames_ns, dt) if len(frames_ns) > dt else None
        protocol.warnings.append(
            f"only FWL is scored: put {sequence}_gt_flow_dist.npz or {sequence}_gt.hdf5 with "
            "its flow beside the events, or name it with --truth"
        )
        return protocol
    if (maps.width, maps.height) != size:
        raise InputError(
            f"the ground truth is {maps.width}x{maps.height} and the events are "
            f"{size[0]}x{size[1]}: use the files of one sequence"
        )
    protocol.mask += ", where the ground truth is finite and not zero"
    protocol.truth, protocol.rectified = partial(maps.displacement, margin_px=MARGIN_PX), False
    t_ns = _keep(maps.t_ns, _KEPT_MAPS.get(sequence), "ground-truth maps", protocol)
    protocol.truth_span_ns = int(t_ns[0]), int(t_ns[-1])
    if len(frames_ns) <= dt:
        protocol.warnings.append(
            "the recording has no grey frames, so the windows are dt times window_ms, and not "
            "the protocol's"
        )
        return protocol
    covered = frames_ns[(t_ns[0] <= frames_ns) & (frames_ns <= t_ns[-1])]
    protocol.windows = _keep(
        between_frames(covered, dt), _KEPT_WINDOWS.get(sequence), "windows", protocol
    )
    return protocol


def _keep(rows: np.ndarray, kept: slice | None, what: str, protocol: Protocol) -> np.ndarray:
    """The protocol's range of the rows, or all of an excerpt that is too short to reach it."""
    if kept is None:
        return rows
    if len(rows) < (kept.stop or kept.start + 2):
        protocol.warnings.append(
            f"the protocol keeps {what} {kept.start} to {kept.stop or 'the end'}, but there are "
            f"only {len(rows)}: this is not the score of the whole sequence"
        )
    return rows[kept] if len(rows[kept]) > 1 else rows
