"""What the launch files share.

`ros2 launch` imports this under the system's Python, where JAX and the rest may be missing.
"""

from __future__ import annotations

import json
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_path
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, LogInfo, OpaqueFunction, Shutdown
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

INPUTS = ("events", "imu", "odom", "twist", "pose", "points", "range", "camera_info")
_SETTINGS = (
    *("preset", "calibration", "mount", "imu_axes", "twist_frame"),
    *("prior", "realtime", "image_stride", "autopilot"),
)
"""Parameters of the node that are launch arguments too."""
_AUTOPILOT_TOPICS = {
    "px4": "/fmu/in/sensor_optical_flow",
    "px4_mavros": "/mavros/px4flow/raw/send",
    "ardupilot_mavros": "/mavros/optical_flow/raw/send",
}
_ARGUMENTS = {
    "recording": ("", "File or folder to play. With none, the synthetic flight plays in a loop."),
    "loop": ("false", "Play the recording again and again."),
    "rate": ("1", "Speed of the player: 0.5 is half of real time."),
    "rviz": ("false", "Open RViz with the outputs laid out."),
    "params_file": ("", "A ROS parameter file with further settings for the node."),
    "use_sim_time": ("false", "Take ROS time from /clock."),
    "autopilot_flow": ("", "Where the autopilot takes flow, if not on its usual topic."),
    **{name: ("", f"The node's {name} parameter.") for name in _SETTINGS},
    **{name: ("", f"Topic for the node's {name} input, or none.") for name in INPUTS},
}


def describe(
    preset: str,
    sensor_topics: Mapping[str, str],
    driver: Node | None = None,
    caveat: str = "",
) -> LaunchDescription:
    """The node, with the player or listening, and RViz if asked for.

    Args:
        preset: Names the parameter file in `config/`.
        sensor_topics: The sensors' own topics, by input. The player and the bags of
            `opcm convert` use the inputs' names instead, and carry their calibration.
        driver: A live camera's, started if asked for. Such a launch plays only a recording.
        caveat: What to say of the data set, unless the synthetic flight plays in its place.
    """
    arguments = _ARGUMENTS | {"play": ("" if driver else "true", "If false, only listen.")}
    if driver:
        arguments["driver"] = ("false", "Start the camera's driver too.")
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in arguments.items()
    ]
    start = OpaqueFunction(function=_start, args=[preset, sensor_topics, driver, caveat])
    return LaunchDescription([*declarations, start])


def _start(
    context: LaunchContext,
    preset: str,
    sensor_topics: Mapping[str, str],
    driver: Node | None,
    caveat: str,
) -> list[Any]:
    def is_set(name: str) -> bool:
        return evaluate_condition_expression(context, [LaunchConfiguration(name)])

    given = {name: text for name, text in context.launch_configurations.items() if text}
    config = get_package_share_path("opcm_ros") / "config"
    settings = {name: given[name] for name in _SETTINGS if name in given}
    recording = given.get("recording")
    playing = is_set("play") if "play" in given else bool(recording)

    player = [ExecutableInPackage("opcm", "opcm_ros").perform(context), "play"]
    # MVSEC has two presets, and a recording knows which is its own.
    for name, value in (({} if preset == "mvsec" else {"preset": preset}) | settings).items():
        player += ["--set", f"{name}={value}"]
    source = ["--", recording] if recording else []

    parameters: list[Any] = [config / f"{preset}.yaml"]
    if recording:
        parameters.append(_as_text(_parameters_for([*player, "--print-parameters", *source])))
    if "params_file" in given:
        parameters.append(_existing(given["params_file"]))
    parameters.append(_as_text(settings) | {"use_sim_time": is_set("use_sim_time")})

    topics = {}
    if not playing:
        topics = dict(sensor_topics) if driver or "calibration" in given else {}
        # The user has named another source in its place, or flies without one.
        if given.keys() & {"twist", "points"} or given.get("autopilot", "none") != "none":
            topics.pop("odom", None)
        topics |= {name: given[name] for name in INPUTS if name in given}
        topics = {name: topic for name, topic in topics.items() if topic != "none"}
    # Only a live camera's flow goes to an autopilot unasked, and never a recording's.
    usual = _AUTOPILOT_TOPICS.get(given.get("autopilot", "")) if driver and not playing else None
    if to_autopilot := given.get("autopilot_flow", usual):
        topics["~/autopilot_flow"] = to_autopilot
    actions = [
        Node(
            package="opcm_ros",
            executable="opcm_node",
            name="opcm",
            parameters=parameters,
            remappings=list(topics.items()),
            output="screen",
            on_exit=_stop_if_failed,
        )
    ]
    if caveat and (recording or not playing):
        actions.insert(0, LogInfo(msg=caveat))
    if playing:
        options = [f"--rate={given['rate']}", *(["--loop"] * (is_set("loop") or not recording))]
        actions.append(
            ExecuteProcess(
                cmd=[*player, *options, *source],
                name="player",
                output="screen",
                on_exit=_stop_if_failed,
            )
        )
    if is_set("rviz"):
        rviz = ExecutableInPackage("rviz2", "rviz2").perform(context)
        actions.append(ExecuteProcess(cmd=[rviz, "-d", str(config / "opcm.rviz")]))
    # First: launch leaves running whatever it has started by the time it misses a package.
    return [driver, *actions] if driver and is_set("driver") else actions


def _parameters_for(command: list[str]) -> dict[str, Any]:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    return json.loads(done.stdout)["/**"]["ros__parameters"]


def _as_text(settings: Mapping[str, Any]) -> dict[str, ParameterValue]:
    """Launch would read each value as YAML; the node reads text as its command line does."""
    return {name: ParameterValue(str(value), value_type=str) for name, value in settings.items()}


def _existing(name: str) -> Path:
    path = Path(name).expanduser()
    if not path.is_file():
        raise RuntimeError(f"params_file {name} does not exist: check the path")
    return path


def _stop_if_failed(event: Any, context: LaunchContext) -> Shutdown | None:
    if event.returncode and not context.is_shutdown:
        return Shutdown(reason=f"{event.process_name} failed")
    return None
