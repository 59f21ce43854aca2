"""Play a synthetic flight through the real node over DDS, and show its error and timing."""

from __future__ import annotations

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from opcm_ros.cli.options import progress
from opcm_ros.cli.starting import start_pipeline
from opcm_ros.core.config import Config
from opcm_ros.core.errors import InputError
from opcm_ros.formats.files import check_output
from opcm_ros.formats.results.disk import writing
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
    from opcm_ros.pictures.panels import Painter
    from opcm_ros.ros.delay import measure_delay
    from opcm_ros.simulation.synthetic import SHOWPIECE, SyntheticFlight

    config, flight = Config(), SyntheticFlight(**SHOWPIECE)
    # Made first, so that the node finds its kernels compiled.
    pipeline = start_pipeline(config, flight.camera)
    with progress("Rendering and flying", None):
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

    # Only the flow was received. The same window's other maps are solved again here.
    middle_ns = (flight.t_first_ns + flight.t_last_ns) // 2
    span = min(delay.flows, key=lambda each: abs(each[1] - middle_ns))
    with closing(pipeline):
        result = next(each for each in pipeline.run(list(flight)) if each.t_end_ns >= span[1])
    painter = Painter(first_ns=flight.t_first_ns)
    picture = painter.draw(replace(result, flow=delay.flows[span]), flight.truth(*span).flow)
    with writing(args.out):
        args.out.write_bytes(cv2.imencode(".png", picture)[1].tobytes())

    print(
        f"windows   {len(delay.flows)} of {delay.windows} published, {config.window_ms:g} ms each"
    )
    print(f"error     {error_px:.3f} px a window, of {motion_px:.2f} px of simulated motion")
    print(f"delay     {delay.median_ms:.1f} ms median, {delay.p95_ms:.1f} ms 95th percentile")
    print(f"picture   {args.out}: the node's flow beside the true one, with depth and movers")
    return 0
