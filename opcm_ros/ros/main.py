"""`opcm_node`: start the node, and stop it cleanly."""

from __future__ import annotations

import os
import signal
import sys
import threading
from typing import TYPE_CHECKING

from opcm_ros.core.devices import keep_blas_to_one_thread
from opcm_ros.core.errors import InputError
from opcm_ros.stream.memory import keep_freed_memory

if TYPE_CHECKING:
    from rclpy.node import Node

_USAGE = """usage: opcm_node [--ros-args [-p NAME:=VALUE]... [-r INPUT:=TOPIC]... [--params-file F]]

Publishes dense optical flow from the topics events, imu, odom, twist, pose, points and range.
docs/node.md lists its topics and parameters."""


def main() -> int:
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(_USAGE)
        return 0
    keep_blas_to_one_thread()
    keep_freed_memory()
    # OpenCV waits for each of its threads, and live the other cores are often taken.
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # Not in the handler itself, which may have interrupted a holder of the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    try:
        _check_arguments(sys.argv[1:])
        require_ros()
        status = _run(sys.argv[1:], stopping)
    except InputError as error:
        return _refuse(error)
    # All is closed. Python's own shutdown is slow with JAX, and unsafe while a thread compiles.
    os._exit(status)


def _refuse(error: InputError) -> int:
    print(f"opcm_node: {error}", file=sys.stderr, flush=True)
    return 2


def _check_arguments(arguments: list[str]) -> None:
    """ROS ignores whatever is not between `--ros-args` and `--`."""
    for_ros = False
    for argument in arguments:
        if argument in ("--ros-args", "--"):
            for_ros = argument == "--ros-args"
        elif not for_ros:
            raise InputError(f"unknown argument {argument!r}: write --ros-args -p NAME:=VALUE")


def require_ros() -> None:
    try:
        import rclpy  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"this needs ROS 2 ({error}): source its setup.bash, or use the .venv of `make venv`"
        ) from None


def _run(arguments: list[str], stopping: threading.Event) -> int:
    from opcm_ros.ros.parameters import given_settings
    from opcm_ros.ros.transport import open_node

    with open_node("opcm", arguments, automatically_declare_parameters_from_overrides=True) as node:
        try:
            if "--params-file" in arguments and not given_settings(node):
                node.get_logger().warning(
                    f"the parameter file sets nothing for {node.get_fully_qualified_name()}: "
                    "begin it with that name, or with /**"
                )
            _spin(node, stopping)
        except InputError as error:
            return _refuse(error)  # Before leaving the graph, which may get stuck.
    return 0


def _spin(node: Node, stopping: threading.Event) -> None:
    from rclpy.executors import SingleThreadedExecutor

    from opcm_ros.ros.node import FlowNode

    flow = FlowNode(node, stopping)
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    try:
        while not stopping.is_set():
            executor.spin_once(timeout_sec=0.1)
    finally:
        stopping.set()
        flow.join(timeout_s=1.0)
        executor.shutdown()
    if flow.error:
        raise flow.error


if __name__ == "__main__":
    sys.exit(main())
