"""Publish a recording on ROS 2 topics, once a node listens.

The topics are the node's own inputs: /events, /imu, /twist, /points, /range and /camera_info.
"""

from __future__ import annotations

import argparse
from contextlib import suppress
from itertools import islice

from opcm_ros.cli.options import (
    add_recording_or_flight,
    config_from,
    progress,
    recording_from,
    say,
)
from opcm_ros.cli.signals import interruptible, stop_if_interrupted
from opcm_ros.core.errors import InputError
from opcm_ros.ros.main import require_ros

_FLIGHT_S = 3.0
_FIRST_MESSAGES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_or_flight(parser, "a file or folder, as for `opcm flow`")
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.add_argument(
        "--rate", type=float, default=1.0, help="0.5 is half of real time (default: 1)"
    )
    parser.add_argument("--namespace", default="", help="that of the node, such as /left")
    parser.add_argument(
        "--print-parameters",
        action="store_true",
        help="play nothing, and print the node's parameter file for this recording",
    )


def run(args: argparse.Namespace) -> int:
    if not args.rate > 0:
        raise InputError(f"--rate must be above 0, not {args.rate}")
    require_ros()
    # Ctrl-C is the way to end a loop, and no failure. One that compiled code has wrapped must be
    # unwrapped here: `main` would do it too late to be suppressed.
    with suppress(KeyboardInterrupt), interruptible():
        _play(args)
    return 0


def _play(args: argparse.Namespace) -> None:
    from opcm_ros.formats.recordings.replay import EVENTS, recording_messages
    from opcm_ros.ros.flight import as_recording
    from opcm_ros.ros.player import Player, parameters_for
    from opcm_ros.ros.process import parameter_file
    from opcm_ros.ros.transport import open_node
    from opcm_ros.simulation.synthetic import SyntheticFlight

    if args.recording:
        recording = recording_from(args)
    else:
        config = config_from(args)
        say("no recording: rendering the synthetic flight")
        recording = as_recording(SyntheticFlight(duration_s=_FLIGHT_S), config)
    if args.print_parameters:
        print(parameter_file(parameters_for(recording)))
        return

    with open_node(
        "opcm_player", ["--ros-args", "-r", f"__ns:=/{args.namespace.strip('/')}"]
    ) as node:
        player = Player(node, recording)
        say(f"waiting for a subscriber to {node.get_namespace().rstrip('/')}{EVENTS}")
        player.wait_for_node(
            islice(recording_messages(recording), _FIRST_MESSAGES), stop_if_interrupted
        )
        with progress("Playing", recording.t_last_ns - recording.t_first_ns) as advance_to:
            while True:
                start_ns = None
                for (topic, _, t_ns, _), _ in player.play(recording_messages(recording), args.rate):
                    if topic == EVENTS:
                        start_ns = start_ns or t_ns
                        advance_to(t_ns - start_ns)
                if not args.loop:
                    break
            player.wait_until_delivered()
