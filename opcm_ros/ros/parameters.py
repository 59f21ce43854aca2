"""The config as ROS parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from opcm_ros.core.config import SETTINGS, Config, Setting
from opcm_ros.core.errors import InputError

_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")
BAG_TOPICS = {
    "events_topic": "events",
    "imu_topic": "imu",
    "velocity_topic": "odom",
    "range_topic": "range",
}
"""Settings for reading bags, and the inputs that the node remaps in their place."""


def given_settings(node: Node) -> dict[str, Any]:
    """The parameters that a node was started with, known or not, less ROS's own."""
    overrides: dict[str, Any] = node.get_parameters_by_prefix("")
    return {name: _value(p) for name, p in overrides.items() if not name.startswith(_ROS_OWN)}


def declare_config(node: Node) -> Config:
    """Declare every setting on a node that has declared its overrides, and give their config."""
    given = given_settings(node)
    config = Config(**given)
    for name, topic in BAG_TOPICS.items():
        if getattr(config, name):
            raise InputError(
                f"{name} is for reading bags: give the node its topic by a remapping, "
                f"such as -r {topic}:={getattr(config, name)}"
            )
    for name, setting in SETTINGS.items():
        if name in given:
            node.undeclare_parameter(name)
        node.declare_parameter(
            name, getattr(config, name), _describe(setting), ignore_override=True
        )
    return config


def follow_changes(node: Node, config: Config, apply: Callable[[Config], None]) -> None:
    """Call `apply` when live settings change, and refuse any other change with the reason."""

    def on_set(parameters: Sequence[Parameter]) -> SetParametersResult:
        nonlocal config
        changes = {p.name: _value(p) for p in parameters if p.name in SETTINGS}
        try:
            for name, value in changes.items():
                if not SETTINGS[name].live and SETTINGS[name].check(value) != getattr(config, name):
                    raise InputError(f"{name} cannot change while the node runs: restart it")
            config = Config(**asdict(config) | changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        apply(config)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)


def _value(parameter: Parameter) -> Any:
    """ROS guesses a type from the spelling, but a pose may be a list and a name a number."""
    setting, value = SETTINGS.get(parameter.name), parameter.value
    if setting is None or not isinstance(setting.default, str):
        return value
    if parameter.type_.name.endswith("_ARRAY"):
        return " ".join(map(str, value))
    return str(value) if parameter.type_ == Parameter.Type.INTEGER else value


def _describe(setting: Setting) -> ParameterDescriptor:
    rules = [] if setting.live else ["Fixed at start-up."]
    if setting.choices:
        rules.insert(0, f"One of {', '.join(map(str, setting.choices))}.")
    # Typed dynamically so that 20 serves for 20.0; the config checks the type.
    descriptor = ParameterDescriptor(
        description=setting.help, additional_constraints=" ".join(rules), dynamic_typing=True
    )
    if setting.limits:
        kind = type(setting.default)
        limits = {"from_value": kind(setting.limits[0]), "to_value": kind(setting.limits[1])}
        if kind is int:
            descriptor.integer_range = [IntegerRange(**limits, step=1)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(**limits)]
    return descriptor
