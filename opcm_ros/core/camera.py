"""The calibrated camera: its lens, its rectified view, and where its other sensors sit."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.errors import InputError

MIN_SIDE_PX = 32
MAX_SIDE_PX = 2048
_COEFFICIENTS = {"radtan": (0, 4, 5, 8), "equidistant": (4,)}
_UNTIL_EXACT = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-9)


@dataclass(frozen=True, eq=False)
class Camera:
    """A pinhole camera behind a lens. Lengths on the sensor are in pixels."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: Literal["radtan", "equidistant"] = "radtan"
    distortion: tuple[float, ...] = ()
    """In OpenCV's order: k1 k2 p1 p2 [k3 [k4 k5 k6]] for radtan, k1 to k4 for equidistant."""
    rectified_intrinsics: tuple[float, float, float, float] | None = None
    """fx, fy, cx, cy of the rectified view; those of the raw one if not given."""
    rectification: Float[np.ndarray, "3 3"] = field(default_factory=lambda: np.eye(3))
    """Turns vectors of the raw optical frame into the rectified one."""
    rectify_map: Float[np.ndarray, "height width 2"] | None = None
    """Rectified (x, y) of each raw pixel. Where given, it takes the lens model's place."""
    T_cam_imu: Float[np.ndarray, "4 4"] | None = None
    """Takes points of the IMU's frame into the raw optical frame, in metres."""
    T_cam_lidar: Float[np.ndarray, "4 4"] | None = None
    """Takes points of the LiDAR's frame into the raw optical frame, in metres."""

    def __post_init__(self) -> None:
        check_sensor_size(self.width, self.height)
        if self.model not in _COEFFICIENTS:
            raise InputError(f"unknown lens model {self.model!r}: use radtan or equidistant")
        if len(self.distortion) not in _COEFFICIENTS[self.model]:
            counts = " or ".join(map(str, _COEFFICIENTS[self.model]))
            raise InputError(
                f"a {self.model} lens has {counts} coefficients, not {len(self.distortion)}"
            )
        numbers = (self.fx, self.fy, self.cx, self.cy, *self.distortion)
        if not np.isfinite(numbers).all() or min(self.fx, self.fy) <= 0:
            raise InputError(
                "a calibration needs finite numbers and positive focal lengths, but has "
                f"fx, fy, cx, cy, distortion = {numbers}: calibrate the camera"
            )
        if self.rectify_map is not None and self.rectify_map.shape != (self.height, self.width, 2):
            raise InputError(
                f"the rectification map has shape {self.rectify_map.shape}, but the calibration is "
                f"for {self.width}x{self.height}: use the files of one camera"
            )

    @property
    def matrix(self) -> Float[np.ndarray, "3 3"]:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], np.float64)

    @cached_property
    def rectified(self) -> Camera:
        """The ideal pinhole camera of the rectified view, in its own frame."""
        fx, fy, cx, cy = self.rectified_intrinsics or (self.fx, self.fy, self.cx, self.cy)
        return Camera(self.width, self.height, fx, fy, cx, cy)

    @cached_property
    def pixels(self) -> Float[np.ndarray, "height width 2"]:
        """The (x, y) of every pixel."""
        return np.dstack(np.meshgrid(np.arange(self.width), np.arange(self.height))).astype(float)

    @cached_property
    def rays(self) -> Float[np.ndarray, "height width 2"]:
        """Undistorted, normalised (x/z, y/z) of every raw pixel."""
        if self.rectify_map is None:
            return self.unproject(self.pixels)
        return turn_rays(self.rectified.unproject(self.rectify_map), self.rectification.T)

    def unproject(self, pixels: Float[np.ndarray, "*any 2"]) -> Float[np.ndarray, "*any 2"]:
        """From raw pixels to undistorted, normalised (x/z, y/z)."""
        flat = np.asarray(pixels, np.float64).reshape(-1, 1, 2)
        lens = np.array(self.distortion, np.float64)
        if self.model == "equidistant":
            rays = cv2.fisheye.undistortPoints(flat, self.matrix, lens, criteria=_UNTIL_EXACT)
        elif lens.any():
            # OpenCV 5 folded undistortPointsIter into undistortPoints.
            undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
            rays = undistort(flat, self.matrix, lens, R=None, P=None, criteria=_UNTIL_EXACT)
        else:
            rays = (flat - (self.cx, self.cy)) / (self.fx, self.fy)
        return rays.reshape(np.shape(pixels))

    def project(self, x: Any, y: Any) -> tuple[Any, Any]:
        """From normalised x/z and y/z to raw column and row."""
        r2 = x * x + y * y
        if self.model == "equidistant":
            k1, k2, k3, k4 = self.distortion
            radius = np.sqrt(r2 + 1e-12)
            angle = np.arctan(radius)
            a2 = angle * angle
            gain = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / radius
            x, y = gain * x, gain * y
        elif any(self.distortion):
            k1, k2, p1, p2, k3, k4, k5, k6 = (*self.distortion, 0, 0, 0, 0)[:8]
            gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
            x, y = (
                gain * x + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
                gain * y + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
            )
        return self.fx * x + self.cx, self.fy * y + self.cy


def turn_rays(
    rays: Float[np.ndarray, "*any 2"], rotation: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "*any 2"]:
    """Normalised coordinates of the same directions after `rotation`."""
    turned = rays @ rotation[:, :2].T + rotation[:, 2]
    return turned[..., :2] / turned[..., 2:]


def check_sensor_size(width: int, height: int) -> None:
    """Refuse a sensor before anything is allocated for it."""
    if not (min(width, height) >= MIN_SIDE_PX and max(width, height) <= MAX_SIDE_PX):
        raise InputError(
            f"a sensor of {width}x{height} pixels is not supported: each side must be "
            f"{MIN_SIDE_PX} to {MAX_SIDE_PX} pixels"
        )
