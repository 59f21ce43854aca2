"""Play a synthetic flight through the real node over DDS, and show its error and timing."""

from __future__ import annotations

import argparse
from pathlib import Path

from opcm_ros.cli.options import progress
from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_output
from opcm_ros.ros.main import require_ros

_PICTURE = Path("opcm_demo.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=_PICTURE,
        metavar="F.png",
        help=f"a new file for the picture (default: {_PICTURE}, replacing the last demo's)",
    )


def run(args: argparse.Namespace) -> int:
    if args.out.suffix.lower() != ".png":
        raise InputError(f"the picture is a PNG: name it {args.out.stem}.png, not {args.out.name}")
    if args.out != _PICTURE and args.out.exists():
        raise InputError(f"{args.out} exists: choose another name, or delete it")
    check_output(args.out, overwrite=True)
    require_ros()

    import cv2
    import numpy as np

    from opcm_ros.core.maps import count_events
    from opcm_ros.core.types import Events, events_between
    from opcm_ros.pictures.panels import counts_to_gray, flow_to_color
    from opcm_ros.ros.delay import measure_delay
    from opcm_ros.simulation.synthetic import SyntheticFlight

    config, flight = Config(), SyntheticFlight()
    stop_if_interrupted()
    with progress("Rendering, compiling and flying", None):
        delay = measure_delay(flight, config)

    events = Events.concatenate([item for item in flight if isinstance(item, Events)])
    errors, motions = [], []
    for span, flow in delay.flows.items():
        fired = events_between(events, *span)
        counts = count_events(np.column_stack([fired.x, fired.y]), flow.shape[:2])
        truth = flight.truth(*span).flow
        errors.append(np.linalg.norm(flow - truth, axis=-1)[counts > 0].mean())
        motions.append(np.linalg.norm(truth, axis=-1)[counts > 0].mean())
    error_px, motion_px = np.mean([errors, motions], axis=1) * config.window_ms / 1000

    fastest = float(np.linalg.norm(truth, axis=-1).max())
    gray = cv2.cvtColor(counts_to_gray(counts), cv2.COLOR_GRAY2BGR)
    picture = np.hstack([gray, flow_to_color(flow, fastest), flow_to_color(truth, fastest)])
    args.out.write_bytes(cv2.imencode(".png", picture)[1].tobytes())

    print(
        f"windows   {len(delay.flows)} of {delay.windows} published, {config.window_ms:g} ms each"
    )
    print(f"error     {error_px:.3f} px a window, of {motion_px:.2f} px of simulated motion")
    print(f"delay     {delay.median_ms:.1f} ms median, {delay.p95_ms:.1f} ms 95th percentile")
    print(f"picture   {args.out}: events, the node's flow, true flow")
    return 0
