"""Dense optical flow from an event camera and its velocity.

The names below are the whole Python interface. They work without ROS, and each is imported on
first use, so that `opcm --help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opcm_ros.core.camera import Camera
    from opcm_ros.core.config import Config
    from opcm_ros.core.errors import InputError
    from opcm_ros.core.readings import Acceleration, Range
    from opcm_ros.core.result import FlowResult
    from opcm_ros.core.types import Events, Twist
    from opcm_ros.formats.recordings.recording import open_recording
    from opcm_ros.stream.pipeline import Pipeline

__all__ = [
    "Acceleration",
    "Camera",
    "Config",
    "Events",
    "FlowResult",
    "InputError",
    "Pipeline",
    "Range",
    "Twist",
    "open_recording",
]

_HOMES = {
    "Acceleration": "core.readings",
    "Camera": "core.camera",
    "Config": "core.config",
    "Events": "core.types",
    "FlowResult": "core.result",
    "InputError": "core.errors",
    "Pipeline": "stream.pipeline",
    "Range": "core.readings",
    "Twist": "core.types",
    "open_recording": "formats.recordings.recording",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'opcm_ros' has no attribute {name!r}")
    return getattr(import_module(f"opcm_ros.{_HOMES[name]}"), name)
