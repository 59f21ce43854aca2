"""Score flow by the data set's own protocol, beside the published figures."""

from __future__ import annotations

import argparse
import json
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opcm_ros.cli import options
from opcm_ros.cli.starting import start_pipeline

if TYPE_CHECKING:
    from opcm_ros.formats.recordings.recording import Recording

_METRICS = {"aee": "AEE, px", "outliers_percent": "over 3 px, %", "fwl": "FWL"}
_SEEN_THE_ANSWER = (
    "odom.npz is the very velocity that the ground truth was made from, smoothed with later poses: "
    "a prior fed from it has seen the answer, all but depth"
)
_SAME_POSES = (
    "the velocity comes from the same poses that the true flow was made from, so it is better "
    "than a vehicle's own: --prior none scores the events alone"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser)
    parser.add_argument(
        "--dt", type=int, choices=(1, 4), default=1, help="grey frames a window (default: 1)"
    )
    parser.add_argument(
        "--flow", type=Path, metavar="F.h5", help="score this flow file instead of solving"
    )
    parser.add_argument(
        "--truth",
        type=Path,
        metavar="PATH",
        help="MVSEC's ground truth or DSEC's list of windows, if it is not with the recording",
    )
    parser.add_argument(
        "--submission", type=Path, metavar="F.zip", help="add the sequence to a DSEC submission"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the sequence if the zip already has it"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    recording = options.recording_from(args, calibrated=not args.flow)
    with options.later_notes(recording):
        report = _evaluate(recording, args)
    for warning in report["warnings"]:
        options.say(f"warning: {warning}")
    print(json.dumps(report) if args.json else _as_text(report))
    return 0


def _evaluate(recording: Recording, args: argparse.Namespace) -> dict[str, Any]:
    from opcm_ros.evaluation.dsec import open_submission
    from opcm_ros.evaluation.protocol import Scorer
    from opcm_ros.evaluation.published import published
    from opcm_ros.evaluation.sequences import open_protocol, settings_for, solved_flow, stored_flow
    from opcm_ros.formats.results.flow_file import FlowFile

    priors: Counter[str] = Counter()
    with ExitStack() as stack:
        protocol = stack.enter_context(open_protocol(recording, args.dt, args.truth))
        if args.flow:
            file = stack.enter_context(FlowFile(args.flow))
            flows = stored_flow(file, recording, protocol)
            rectified = bool(file.config.get("rectify", protocol.rectified))
            prior = str(file.config.get("prior", "unknown"))
            velocity = str(file.config.get("velocity_topic") or f"as when {args.flow} was made")
            posed = velocity != "none" and bool(recording.velocity_source)
        else:
            config = settings_for(recording.config, protocol, args.dt)
            pipeline = stack.enter_context(closing(start_pipeline(config, recording.camera)))
            flows = solved_flow(pipeline, recording, protocol, priors)
            rectified, prior = recording.config.rectify, recording.config.prior
            velocity, posed = _velocity_in_words(recording), bool(recording.velocity_source)
        submission = args.submission and stack.enter_context(
            open_submission(args.submission, recording.name, protocol, args.overwrite)
        )
        size = recording.width, recording.height
        scorer = Scorer(protocol, recording.events(), size, recording.camera if rectified else None)
        with options.progress("Scoring", recording.t_last_ns - recording.t_first_ns) as advance_to:
            for window in flows:
                scorer.add(window)
                if submission:
                    submission.add(window)
                advance_to(window.end_ns - recording.t_first_ns)
        scores = scorer.summary()
        missing = submission.missing if submission else []

    warnings = protocol.warnings
    if missing:
        warnings.append(f"{args.submission} still needs {', '.join(missing)}")
    if scorer.unscored:
        warnings.append(f"{scorer.unscored} windows had no pixel to score, and are left out")
    if prior != "none" and "odom.npz" in velocity:
        warnings.append(_SEEN_THE_ANSWER)
    elif prior != "none" and protocol.truth and recording.layout == "mvsec" and posed:
        warnings.append(_SAME_POSES)
    return {
        "sequence": recording.name,
        "protocol": protocol.name,
        **scores,
        "mask": protocol.mask,
        "truth": protocol.truth_name or None,
        "prior": prior,
        "priors_used": dict(priors),
        "velocity": "not used" if prior == "none" else velocity,
        "published": published(recording.name, args.dt),
        "warnings": warnings,
    }


def _velocity_in_words(recording: Recording) -> str:
    gyro = recording.imu_source and f"gyro from {recording.imu_source}"
    return "; ".join(filter(None, (recording.velocity_source, gyro))) or "none"


def _as_text(report: dict[str, Any]) -> str:
    start_s, end_s = report["t_start_ns"] * 1e-9, report["t_end_ns"] * 1e-9
    used = ", ".join(f"{name} in {count}" for name, count in report["priors_used"].items())
    facts = {
        "sequence": report["sequence"],
        "protocol": report["protocol"],
        "span": f"{start_s:.3f} to {end_s:.3f} s ({end_s - start_s:.2f} s)",
        "windows": report["windows"],
        "mask": report["mask"],
        "ground truth": report["truth"] or "none",
        "prior": report["prior"] + (f" (windows solved with: {used})" if used else ""),
        "velocity": report["velocity"],
    }
    lines = [f"{name:<14}{value}" for name, value in facts.items()]
    paper = report["published"]
    lines += ["", f"{'':<14}{'ours':>8}" + (f"{'published':>12}" if paper else "")]
    for key, title in _METRICS.items():
        ours, theirs = ("-" if x is None else f"{x:.3f}" for x in (report[key], paper.get(key)))
        lines.append(f"{title:<14}{ours:>8}" + (f"{theirs:>12}" if paper else ""))
    # With the figures, so that it stays with them when they are saved or pasted.
    caveats = [text for text in report["warnings"] if text in (_SAME_POSES, _SEEN_THE_ANSWER)]
    return "\n".join([*lines, *(f"\nNote: {text}." for text in caveats)])
