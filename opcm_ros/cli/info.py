"""Say what a recording holds."""

from __future__ import annotations

import argparse
import json
from collections import Counter
from typing import TYPE_CHECKING, Any

from opcm_ros.cli import options
from opcm_ros.cli.signals import stop_if_interrupted

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    recording = options.recording_from(args)
    with options.later_notes(recording):
        facts = _survey(recording)
    if args.json:
        print(json.dumps(facts | {"notes": recording.notes}))
    else:
        for name, value in facts.items():
            print(f"{name:<16}{'none' if value is None else value}")
    return 0


def _survey(recording: Recording) -> dict[str, Any]:
    import numpy as np

    from opcm_ros.core.readings import Acceleration, Range
    from opcm_ros.core.types import Events, Scan

    counts: Counter[str] = Counter()
    first_ns = last_ns = recording.t_first_ns
    with options.progress("Reading", recording.t_last_ns - first_ns) as advance_to:
        for item in recording.with_readings():
            stop_if_interrupted()
            if isinstance(item, Events):
                counts.update(events=len(item), on=int(np.count_nonzero(item.polarity)))
                last_ns = int(item.t_ns[-1])
                advance_to(last_ns - first_ns)
            elif isinstance(item, Scan):
                counts["scans"] += 1
            elif isinstance(item, Acceleration | Range):
                counts["ranges" if isinstance(item, Range) else "accelerations"] += 1
            else:
                counts["imu" if item.source == "imu" else "twists"] += 1
    duration_s = (last_ns - first_ns) / 1e9
    calibration = recording.files.get("calibration", "camera_info")
    return {
        "layout": recording.layout,
        "preset": recording.config.preset,
        "width": recording.width,
        "height": recording.height,
        "events": counts["events"],
        "on": counts["on"],
        "off": counts["events"] - counts["on"],
        "t_first_ns": first_ns,
        "t_last_ns": last_ns,
        "duration_s": round(duration_s, 6),
        "events_per_s": round(counts["events"] / duration_s) if duration_s > 0 else None,
        "calibration": str(calibration) if recording.calibrated else None,
        "imu": recording.imu_source or None,
        "imu_samples": counts["imu"],
        "accelerations": counts["accelerations"],
        "velocity": recording.velocity_source or None,
        "twists": counts["twists"],
        "scans": counts["scans"],
        "range": recording.range_source or None,
        "ranges": counts["ranges"],
    }
