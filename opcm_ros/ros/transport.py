"""Joining the ROS graph with a transport that can carry whole images."""

from __future__ import annotations

import faulthandler
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import rclpy
from rclpy.node import Node
from rclpy.utilities import get_rmw_implementation_identifier

from opcm_ros.core.errors import InputError


class Dialect(NamedTuple):
    """What Fast DDS 3 renamed. Each version rejects a whole profile for a tag of the other's."""

    variable: str
    default_file: str
    writer: str
    heartbeat: str


FASTDDS_2 = Dialect(
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "DEFAULT_FASTRTPS_PROFILES.xml",
    "publisher",
    "heartbeatPeriod",
)
FASTDDS_3 = Dialect(
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "DEFAULT_FASTDDS_PROFILES.xml",
    "data_writer",
    "heartbeat_period",
)
_USERS_CHOICES = (FASTDDS_2.variable, FASTDDS_3.variable, "FASTDDS_BUILTIN_TRANSPORTS")
_SEGMENT_BYTES = 64 * 2**20
"""Fast DDS's own shared-memory segment, half a megabyte, is smaller than one flow image."""
_STUCK_S = 20.0
"""Joining or leaving the graph takes about a second, unless DDS has deadlocked."""

_PROFILE = """<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id><type>SHM</type><segment_size>{segment}</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>network</transport_id><type>UDPv4</type>
      <sendBufferSize>8388608</sendBufferSize><receiveBufferSize>8388608</receiveBufferSize>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="opcm" is_default_profile="true"><rtps>
    <userTransports><transport_id>memory</transport_id>{network}</userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
  </rtps></participant>
  <{writer} profile_name="opcm_writer" is_default_profile="true">
    <!-- A lost fragment is asked for again at the next heartbeat: by default, after 3 s. -->
    <times><{heartbeat}><sec>0</sec><nanosec>20000000</nanosec></{heartbeat}></times>
    <!-- A player that is held back offers all it has queued again at each heartbeat. -->
    <topic><resourceLimitsQos><max_samples>400</max_samples></resourceLimitsQos></topic>
  </{writer}>
</profiles>"""


def fastdds_dialect() -> Dialect | None:
    """That of the library which ROS has loaded. None for another DDS."""
    get_rmw_implementation_identifier()  # Loads it.
    libraries = Path("/proc/self/maps").read_text("utf-8", "replace")
    if "/libfastdds.so" in libraries:
        return FASTDDS_3
    return FASTDDS_2 if "/libfastrtps.so" in libraries else None


def fastdds_profile(environment: Mapping[str, str], dialect: Dialect) -> str | None:
    """The Fast DDS profile to use, or None where the user has configured the transport."""
    if any(map(environment.get, _USERS_CHOICES)) or Path(dialect.default_file).exists():
        return None
    if not os.access("/dev/shm", os.W_OK):
        return None
    # A container's /dev/shm is often 64 MB in all.
    segment = min(_SEGMENT_BYTES, shutil.disk_usage("/dev/shm").free // 4)
    # For localhost, ROS adds a restricted network transport; ours would lift the restriction.
    network = "" if _is_local(environment) else "<transport_id>network</transport_id>"
    return _PROFILE.format(segment=segment, network=network, **dialect._asdict())


def _is_local(environment: Mapping[str, str]) -> bool:
    return environment.get("ROS_LOCALHOST_ONLY") == "1" or (
        _has_discovery_range() and environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    )


def _has_discovery_range() -> bool:
    """False on Humble. Discovery ranges and type hashes came with the same release."""
    return find_spec("rclpy.type_hash") is not None


def stay_on_this_machine() -> None:
    """Keep the nodes that this process and its children start from now on off the network."""
    if _has_discovery_range():
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    else:
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)


@contextmanager
def open_node(name: str, ros_args: Sequence[str] = (), **options: Any) -> Iterator[Node]:
    """A node in a context of its own. Signals stay Python's, so that shutdown is in order."""
    context = rclpy.Context()
    try:
        context.init([name, *ros_args])
    except RuntimeError as error:
        reason = re.sub(r", at \S+:\d+|failed to initialize rcl: ", "", str(error))
        raise InputError(f"ROS cannot start: {reason}") from None
    try:
        with _profile_in_use(), exit_if_stuck():
            node = Node(name, context=context, **options)
        try:
            yield node
        finally:
            with exit_if_stuck():
                node.destroy_node()
    finally:
        with exit_if_stuck():
            context.try_shutdown()


@contextmanager
def exit_if_stuck(limit_s: float = _STUCK_S) -> Iterator[None]:
    """Past the limit, print where each thread stands and end the process with status 1.

    A call into DDS holds Python's lock, so neither a thread nor a signal handler could do it.
    """
    faulthandler.dump_traceback_later(limit_s, exit=True, file=2)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()


@contextmanager
def _profile_in_use() -> Iterator[None]:
    """Fast DDS takes a profile only from a file, which it reads as the first node is made."""
    dialect = fastdds_dialect()
    if dialect is None or (profile := fastdds_profile(os.environ, dialect)) is None:
        yield
        return
    with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
        file.write(profile)
        file.flush()
        os.environ[dialect.variable] = file.name
        try:
            yield
        finally:
            del os.environ[dialect.variable]
