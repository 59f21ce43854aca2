"""Check the installation and the live ROS graph, and print a launch command that suits them.

The status is 1 if something is found that would stop or spoil the flow.
"""

from __future__ import annotations

import argparse
from importlib.util import find_spec

from opcm_ros.cli.installation import check_installation
from opcm_ros.cli.signals import stop_if_interrupted
from opcm_ros.core.errors import InputError
from opcm_ros.ros.main import require_ros

_LONGEST_S = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=float,
        default=3.0,
        help="how long to listen to the topics; 0 checks only the installation (default: 3)",
    )


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.seconds <= _LONGEST_S:
        raise InputError(f"--seconds must be from 0 to {_LONGEST_S:g}, not {args.seconds}")
    lines, problems = check_installation()
    _show("Installation", lines)
    command = ""
    if not problems:  # Otherwise the messages could not be decoded.
        problems, command = _check_ros(args.seconds)
    _show("Problems", problems or ["none found"])
    if command:
        _show("To start", [command])
    return int(bool(problems))


def _check_ros(seconds: float) -> tuple[list[str], str]:
    try:
        require_ros()
    except InputError as error:
        reason = " ".join(str(error).split())
        if find_spec("rclpy"):
            return [f"ROS is there but does not load: {reason}"], ""
        _show("ROS", [f"none, so there is only the command line; for the node, {reason}"])
        return [], ""

    from opcm_ros.ros import advice, survey

    _show("ROS", survey.describe_ros())
    problems = advice.missing_packages()
    if not seconds:
        return problems, ""
    topics = survey.listen(seconds, stop_if_interrupted)
    _show("Topics", advice.table(topics))
    _show("Notes", advice.notes(topics))
    return problems + advice.problems(topics), advice.launch_command(topics)


def _show(title: str, lines: list[str]) -> None:
    if lines:
        # Names come from other programs, and must not steer the terminal.
        shown = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
        print(title, *(f"  {line}" for line in shown), "", sep="\n", flush=True)
