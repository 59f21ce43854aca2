"""What `opcm doctor` makes of the topics that it has heard."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

from opcm_ros.formats.messages.conventions import body_imu_axes, twist_axes
from opcm_ros.formats.messages.events import EVENT_DECODERS
from opcm_ros.ros.survey import Heard
from opcm_ros.ros.topics import message_class

_OWN_CLOCK_S = 0.5
"""Stamps further than this from the events' are on another clock."""
_MAX_PACE_ERROR = 0.2
_LEAST_HZ = {"imu": 50.0, "odom": 5.0, "twist": 5.0, "pose": 5.0}
"""Slower than this, a source's samples are too far apart to follow a vehicle."""


def missing_packages() -> list[str]:
    if any(map(message_class, EVENT_DECODERS)):
        return []
    return ["there is no type of event message: install event_camera_msgs"]


def table(topics: Sequence[Heard]) -> list[str]:
    """A row for each topic, with its stamps' offset from this computer's clock."""
    rows = [("input", "topic", "rate", "clock", "")]
    for each in topics:
        if not each.arrivals_s:
            rows.append((each.input, each.name, "silent", "", ""))
            continue
        more = ""
        if (decoder := each.decoder) and each.seconds:
            size, rate = f"{decoder.width}x{decoder.height}", each.events / each.seconds
            more = f"{size}, {decoder.encoding}, {rate:,.0f} events/s"
        offset_s = each.offset_s
        offset = f"{offset_s * 1e3:+.1f} ms" if abs(offset_s) < 1 else f"{offset_s:+.1f} s"
        rows.append((each.input, each.name, f"{each.rate_hz:.0f} Hz", offset, more))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines if topics else ["none of events, an IMU or a velocity"]


def choose(topics: Sequence[Heard]) -> dict[str, Heard]:
    """The topic for each of the node's inputs. Empty without events."""
    working = [each for each in topics if each.works]
    events = max((each for each in working if each.events), key=lambda e: e.events, default=None)
    if events is None:
        return {}

    def best(name: str, near: Heard) -> Heard | None:
        offered = [each for each in working if each.input == name]
        if name == "camera_info":  # Any other is another camera's.
            offered = [each for each in offered if _folder(each) == _folder(near)]
        if name == "imu":  # Any other has axes that are not known.
            offered = [
                each
                for each in offered
                if _folder(each) == _folder(near) or body_imu_axes(each.name, each.frame)
            ]
        return max(offered, key=lambda each: _preference(each, near), default=None)

    chosen = {name: best(name, events) for name in ("imu", "odom", "range", "camera_info")}
    if not chosen["odom"]:
        chosen["twist"] = twist = best("twist", events)
        if not twist or _needs_attitude(twist):
            chosen["pose"] = best("pose", twist or events)
    return {"events": events} | {name: each for name, each in chosen.items() if each}


def launch_command(topics: Sequence[Heard]) -> str:
    """For a shell. Empty without events."""
    if not (chosen := choose(topics)):
        return ""
    arguments = {name: each.name for name, each in chosen.items()}
    decoder = chosen["events"].decoder
    if decoder and decoder.encoding == "evt3":
        file = "prophesee"
        arguments |= {"mount": "forward"} if chosen.keys() - {"events", "camera_info"} else {}
    else:
        file, arguments = (
            "davis346",
            arguments | {n: "none" for n in ("imu", "odom") if n not in chosen},
        )
        # rpg_dvs_ros turns the camera's IMU into the optical axes itself.
        if chosen["events"].type_name.startswith("dvs_msgs/") and _has_own_imu(chosen):
            arguments["imu_axes"] = "optical"
    quoted = (f"{name}:={quote(value)}" for name, value in arguments.items())
    return " ".join([f"ros2 launch opcm_ros {file}.launch.py", *quoted])


def quote(text: str) -> str:
    """One word of a shell, whatever it holds."""
    return "'" + text.replace("'", "'\\''") + "'"


def problems(topics: Sequence[Heard]) -> list[str]:
    """What would stop or spoil the flow."""
    chosen = choose(topics)
    found = []
    if topics and not chosen:
        found.append("no events arrive: start the camera's driver, and move the camera")
    for each in topics:
        if each.input not in chosen and each.input != "camera_info" and each.fault:
            found.append(f"{each.name}: {each.fault}")
    for each in chosen.values():
        found += [f"{each.name}: {text}" for text in _flaws(each, chosen)]
    return found


def notes(topics: Sequence[Heard]) -> list[str]:
    """What the user should know, though the node will run."""
    chosen = choose(topics)
    found = [
        f"{e.name} is not used: {e.fault}" for e in topics if e.input == "camera_info" and e.fault
    ]
    silent = [each.name for each in topics if not (each.arrivals_s or each.fault)]
    if any("/local_position/" in name or name.endswith("/imu/data") for name in silent):
        found.append(
            "MAVROS is silent on some topics: ArduPilot sends nothing until its streams are "
            "requested, and no odometry until it has a position"
        )
    if not chosen.keys() & {"odom", "twist", "pose"} and _is_local():
        found.append(
            "discovery keeps to this computer, which hides PX4 unless UXRCE_DDS_PTCFG is 1"
        )
    if not chosen:
        return found
    for name in ("imu", "odom", "twist", "pose"):
        if (
            name in chosen
            and abs(lead_s := chosen[name].offset_s - chosen["events"].offset_s) > _OWN_CLOCK_S
        ):
            found.append(
                f"{chosen[name].name} has a clock of its own, {lead_s:+.1f} s from the events': "
                "the node will estimate that and take it off"
            )
    if "camera_info" not in chosen:
        found.append(
            "there is no calibration: add calibration:=FILE for depth and velocity in metres"
        )
    if "imu" not in chosen:
        found.append("there is no gyro whose axes are known, so the flow will be less exact")
    if chosen.keys() & {"odom", "twist", "pose", "range"}:
        found.append(
            "the camera is taken to look forward: if it does not, give mount:=down or a pose"
        )
    return found


def _flaws(topic: Heard, chosen: dict[str, Heard]) -> Iterator[str]:
    if topic.decoder and topic.decoder.encoding == "libcaer_cmp":
        yield "libcaer_cmp puts some events on the wrong row: set the driver's encoding to libcaer"
    if topic.decoder and topic.decoder.lost > 0.01 * len(topic.arrivals_s):
        yield f"{topic.decoder.lost} packets were lost: raise the driver's send_queue_size"
    # A replay may run at any rate, so a source's pace counts against the events'.
    pace = topic.pace / (chosen["events"].pace or 1)
    if topic.input in _LEAST_HZ and abs(pace - 1) > _MAX_PACE_ERROR:
        yield f"its stamps run at {pace:.1f} times the events' pace, so it will be set aside"
    if topic.rate_hz < (least_hz := _LEAST_HZ.get(topic.input, 0.0)):
        yield f"{topic.rate_hz:.0f} Hz is too slow: raise its rate to {least_hz:.0f} Hz or more"
    if topic.input == "twist" and _needs_attitude(topic) and "pose" not in chosen:
        yield "it is in the world's axes, and there is no pose topic to turn it into the body's"


def _has_own_imu(chosen: dict[str, Heard]) -> bool:
    return "imu" in chosen and _folder(chosen["imu"]) == _folder(chosen["events"])


def _needs_attitude(twist: Heard) -> bool:
    return twist_axes(twist.name, twist.frame).name != "body"


def _preference(topic: Heard, near: Heard) -> tuple[bool, bool, bool, float]:
    """A neighbour, then MAVROS's local estimate, then one in the body's axes, then the fastest."""
    in_body = topic.input != "twist" or not _needs_attitude(topic)
    return _folder(topic) == _folder(near), "local_position" in topic.name, in_body, topic.rate_hz


def _folder(topic: Heard) -> PurePosixPath:
    return PurePosixPath(topic.name).parent


def _is_local() -> bool:
    reach = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE")
    return os.environ.get("ROS_LOCALHOST_ONLY") == "1" or reach == "LOCALHOST"
