"""Every setting, once. ROS parameters, `--set` and the table in the docs all come from here."""

from __future__ import annotations

import difflib
import math
import os
import re
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from opcm_ros.core.errors import InputError

MAX_WINDOW_MS = 1000.0

PRESETS: dict[str, dict[str, Any]] = {
    "mvsec": {},
    "mvsec_outdoor": {
        "window_ms": 22.0,
        "typical_depth_m": 20.0,
        "reference_events": 40_000,
        "beta_linear": 2.0,
        "beta_angular": 0.05,
        "reference_iterations": 25,
    },
    "dsec": {
        "window_ms": 100.0,
        "rectify": True,
        "cell_px": 8,
        "typical_depth_m": 20.0,
        "max_events": 400_000,
        "reference_events": 1_500_000,
        "reference_grid": 16,
        "alpha": 5000.0,
        "beta_linear": 500.0,
        "beta_angular": 100.0,
    },
    "ecd": {"window_ms": 30.0, "cell_px": 8, "reference_iterations": 25},
    "davis346": {"window_ms": 20.0, "mount": "forward", "imu_axes": "libcaer"},
    "hd": {"window_ms": 20.0, "max_events": 60_000, "image_stride": 2},
}


@dataclass(frozen=True)
class Setting:
    """What is known of one field of `Config`."""

    name: str
    default: Any
    help: str
    choices: tuple[Any, ...] = ()
    limits: tuple[float, float] | None = None
    live: bool = False
    """Whether it may change while the pipeline runs."""
    forms: tuple[str, ...] = ()
    """For text made of a word and numbers: the shapes it may take, such as `down x y z`."""

    def check(self, value: Any) -> Any:
        """The value as this setting's type. Text is read as on a command line."""
        kind = type(self.default)
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, str) and kind is not str:
            value = _read_scalar(value)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_number and (kind is float or (kind is int and float(value).is_integer())):
            value = kind(value)
        if type(value) is not kind:
            raise InputError(f"{self.name} must be {_KIND_NAMES[kind]}, not {value!r}")
        if self.choices and value not in self.choices:
            raise InputError(
                f"{self.name} must be one of {', '.join(map(str, self.choices))}, not {value!r}"
            )
        if self.limits and not self.limits[0] <= value <= self.limits[1]:
            low, high = self.limits
            raise InputError(f"{self.name} must be from {low} to {high}, not {value}")
        if self.forms:
            self._check_form(value)
        return value

    def _check_form(self, text: str) -> None:
        word, numbers = split_form(text)
        for form in self.forms:
            names = [name for name in form.split() if name in _NUMBER_NAMES]
            if form.split() == word.split() + names and len(names) == len(numbers):
                if not all(map(math.isfinite, numbers)):
                    raise InputError(f"{self.name} needs finite numbers, not {text!r}")
                if "qw" in names and abs(math.hypot(*numbers[-4:]) - 1) > 0.05:
                    raise InputError(f"{self.name} must end in a unit quaternion, not {text!r}")
                return
        raise InputError(
            f"{self.name} must be one of {', '.join(map(repr, self.forms))}, not {text!r}"
        )


def split_form(text: str) -> tuple[str, list[float]]:
    """The leading words of a text and the numbers after them. Commas and brackets are spaces."""
    words = re.findall(r"[^\s,\[\]()]+", text)
    numbers: list[float] = []
    while words and isinstance(number := _read_scalar(words[-1]), float):
        numbers.insert(0, number)
        words.pop()
    return " ".join(words), numbers


_POSE = "x y z qx qy qz qw"
_NUMBER_NAMES = _POSE.split()
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _read_scalar(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.strip().lower(), text)


def _setting(default: Any, text: str, **facts: Any) -> Any:
    return field(default=default, metadata={"help": text, **facts})


@dataclass(frozen=True, init=False)
class Config:
    """The defaults, then the preset's overrides, then the keywords given.

    `Config(preset="dsec", prior="none")`. An unknown name or a bad value raises `InputError`.
    """

    preset: str = _setting("mvsec", "Defaults for a data set or camera.", choices=tuple(PRESETS))
    prior: str = _setting(
        "rigid",
        "rigid uses any velocity, and gives depth and movers; paper uses only its directions. "
        "With the reference solver the default is paper.",
        choices=("rigid", "paper", "none"),
    )
    solver: str = _setting(
        "fast", "Gauss-Newton, or the paper's recipe.", choices=("fast", "reference")
    )
    backend: str = _setting(
        "auto",
        "Where to solve. auto takes a working GPU, else cpu; jax is the GPU's code on the CPU.",
        choices=("auto", "cpu", "gpu", "jax"),
    )
    threads: int = _setting(2, "Most threads of the cpu back end.", limits=(1, 64))
    window_ms: float = _setting(32.0, "Length of a window.", limits=(1.0, MAX_WINDOW_MS))
    realtime: bool = _setting(
        True, "Node only: skip windows when behind. If false, solve every one.", live=True
    )

    calibration: str = _setting(
        "", "Kalibr, ROS camera_info, DV, Metavision, DSEC or ECD calibration file."
    )
    camera: str = _setting("left", "Which camera of a stereo pair.", choices=("left", "right"))
    rectify: bool = _setting(False, "Give every image in rectified pixels, not raw ones.")
    mount: str = _setting(
        "camera",
        "The camera on the body: forward or down, optionally followed by x y z in metres; "
        "its optical frame as 'x y z qx qy qz qw'; or camera, if poses are the camera's own. "
        "/tf_static, where it has the camera, replaces a bare forward or down.",
        forms=("forward", "down", "forward x y z", "down x y z", _POSE, "camera"),
    )
    imu_axes: str = _setting(
        "calibration",
        "The IMU's axes: calibration (T_cam_imu, else optical), optical, libcaer, flu or frd "
        "(on the body), or its rotation into the optical frame as 'qx qy qz qw'.",
        forms=("calibration", "optical", "libcaer", "flu", "frd", "qx qy qz qw"),
    )
    twist_frame: str = _setting(
        "auto",
        "Axes of the twist topic. world_linear has the angular part in the body frame; "
        "auto knows the MAVROS and ArduPilot topics, and otherwise reads frame_id.",
        choices=("auto", "body", "world", "world_linear"),
    )
    twist_from_poses: bool = _setting(
        False, "The twist topic is differences of poses, so its errors are as brief as theirs."
    )
    lidar_mount: str = _setting(
        "",
        "The LiDAR in the optical frame, 'x y z qx qy qz qw', if not in the calibration.",
        forms=("", _POSE),
    )
    frame_id: str = _setting("camera_optical_frame", "The optical frame's name, in outputs and TF.")
    base_frame: str = _setting("base_link", "The body frame's name in /tf_static.")

    max_events: int = _setting(
        100_000,
        "Cap on a window's events, borrowed ones included; doubled on a large sensor.",
        limits=(1000, 2_000_000),
    )
    borrow_events: int = _setting(
        40_000,
        "Borrow older events up to this many in all; four times as many on a large sensor.",
        limits=(0, 2_000_000),
    )
    borrow_ms: float = _setting(
        105.0, "Borrow no further back than this from a window's end.", limits=(0.0, 1000.0)
    )
    cell_px: int = _setting(
        10,
        "Spacing of the flow's grid; doubled on a sensor of over 500,000 pixels.",
        choices=(8, 10, 12, 16, 24, 32),
    )
    typical_depth_m: float = _setting(
        3.0,
        "First guess of the depth; without odometry, it only sets the solver's own unit.",
        limits=(0.1, 1000.0),
    )
    noise_filter: bool = _setting(True, "Drop events that have no neighbour.", live=True)
    hot_pixel_filter: bool = _setting(
        True, "Drop hot pixels, blinking lamps and the flicker of mains light.", live=True
    )

    alpha: float = _setting(
        20.0,
        "Reference solver: weight of contrast. In the fast one it divides the betas.",
        limits=(0.0, 1e6),
    )
    beta_linear: float = _setting(1.0, "Prior paper: weight of the linear map.", limits=(0.0, 1e6))
    beta_angular: float = _setting(
        0.1, "Prior paper: weight of the angular map.", limits=(0.0, 1e6)
    )
    tv_weight: float = _setting(0.0, "Reference solver: total variation.", limits=(0.0, 1e6))
    reference_events: int = _setting(
        30_000, "Reference solver: events a window.", limits=(1000, 2_000_000)
    )
    reference_grid: int = _setting(8, "Reference solver: finest grid.", choices=(1, 2, 4, 8, 16))
    reference_iterations: int = _setting(
        40, "Reference solver: BFGS iterations on a 16x16 grid.", limits=(1, 1000)
    )

    events_topic: str = _setting("", "Bags: the topic of events, where there are several.")
    imu_topic: str = _setting("", "Bags: the IMU topic, or none.")
    velocity_topic: str = _setting("", "Bags: the odometry, twist, pose or LiDAR topic, or none.")
    range_topic: str = _setting("", "Bags: the rangefinder's topic, or none.")
    sensor_size: str = _setting("", "WIDTHxHEIGHT, for files that do not state it.")
    text_columns: str = _setting(
        "", "Events as text or arrays: the order of the columns, such as 'x y t p'."
    )
    text_time_unit: str = _setting(
        "auto",
        "Events as text or arrays: the unit of time.",
        choices=("auto", "s", "ms", "us", "ns"),
    )

    autopilot: str = _setting(
        "none",
        "Node only: whose message to publish on ~/autopilot_flow.",
        choices=("none", "px4", "px4_mavros", "ardupilot_mavros"),
    )
    image_stride: int = _setting(
        1,
        "Node only: publish every n-th row and column, as a camera with pixels that large would.",
        limits=(1, 16),
        live=True,
    )
    color_max_px_s: float = _setting(
        0.0, "Speed drawn in full colour; 0 adapts to the flow.", limits=(0.0, 1e5), live=True
    )
    min_confidence: float = _setting(
        0.5, "Least confidence of a point in the cloud.", limits=(0.0, 1.0), live=True
    )
    log_period_s: float = _setting(
        5.0, "Time between log lines of rates; 0 for none.", limits=(0.0, 3600.0), live=True
    )

    def __init__(self, **given: Any) -> None:
        given = {name: _find(name).check(value) for name, value in given.items()}
        values = {name: setting.default for name, setting in SETTINGS.items()}
        values |= PRESETS[given.get("preset", values["preset"])]
        if given.get("solver") == "reference":
            values["prior"] = "paper"
        for name, value in (values | given).items():
            object.__setattr__(self, name, value)
        if self.solver == "reference" and self.prior == "rigid":
            raise InputError(
                "the reference solver has no rigid prior: use prior paper or none, or solver fast"
            )
        if self.imu_axes in ("flu", "frd") and self.mount == "camera":
            raise InputError(
                f"imu_axes {self.imu_axes} is an IMU on the body, so the camera's place on the "
                "body is needed: set mount to forward, down or a pose"
            )


SETTINGS = {f.name: Setting(f.name, f.default, **f.metadata) for f in fields(Config)}


def _find(name: str) -> Setting:
    if name in SETTINGS:
        return SETTINGS[name]
    close = difflib.get_close_matches(name, SETTINGS, n=1)
    way_out = f"did you mean {close[0]}?" if close else f"the settings are {', '.join(SETTINGS)}"
    raise InputError(f"unknown setting {name!r}: {way_out}")
