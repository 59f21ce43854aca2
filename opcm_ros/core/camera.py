"""The camera: its lens, its rectified view, and where its other sensors sit."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.errors import InputError

MIN_SIDE_PX = 32
MAX_SIDE_PX = 2048
_COEFFICIENTS = {"radtan": (0, 4, 5, 8), "equidistant": (4,)}
_UNTIL_EXACT = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-9)
_USUAL_FOCAL = 0.8
"""Focal length over the longer side. The cameras of ECD, MVSEC and DSEC have 0.65 to 0.87."""
_FOLD_MARGIN = 0.98
"""A lens model folds if the sensor reaches this share of the largest radius that it can give."""
_KNEE = 0.9
"""Such a model is believed up to this share of that radius, where it has half its slope left."""
_ANGLES = np.radians(np.linspace(0, 89, 4000))
"""From the optical axis. The radial part of a lens is tabulated at these."""


class _Knee(NamedTuple):
    """From here outwards, the radial part of a lens that folds goes on as a straight line."""

    ideal: float
    """The undistorted radius, or for an equidistant lens the angle."""
    bent: float
    """The distorted radius, in focal lengths."""
    slope: float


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
    calibrated: bool = True
    """False if the lens is a guess. Nothing in metres is derived from such a camera."""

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

    @staticmethod
    def guess(width: int, height: int) -> Camera:
        """For a sensor without a calibration: a centred pinhole with a usual field of view."""
        focal = _USUAL_FOCAL * max(width, height)
        return Camera(width, height, focal, focal, width / 2, height / 2, calibrated=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user should hear of the lens model, each as `keyword: explanation`."""
        if self._knee is None or self.rectify_map is not None:
            return ()
        return (
            "lens: the calibration's distortion folds back inside the image, so it is continued "
            f"smoothly from {self._knee.bent * self.fx:.0f} px off the centre; calibrate again "
            "with the target in the corners",
        )

    @property
    def matrix(self) -> Float[np.ndarray, "3 3"]:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], np.float64)

    @cached_property
    def rectified(self) -> Camera:
        """The ideal pinhole camera of the rectified view, in its own frame."""
        fx, fy, cx, cy = self.rectified_intrinsics or (self.fx, self.fy, self.cx, self.cy)
        return Camera(self.width, self.height, fx, fy, cx, cy, calibrated=self.calibrated)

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
        if self._knee is not None:
            rays = self._unproject_continued(flat[:, 0])
        elif self.model == "equidistant":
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
        if self.model == "equidistant" or any(self.distortion):
            p1, p2 = self.tangential
            r2 = x * x + y * y
            radius = np.sqrt(r2 + 1e-12)
            gain = self._bend(radius, self._knee) / radius
            x, y = (
                gain * x + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
                gain * y + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
            )
        return self.fx * x + self.cx, self.fy * y + self.cy

    def radial_gains(self, count: int) -> Float[np.ndarray, " count"]:
        """Distorted over undistorted radius r, where r² / (1 + r²) is 0, 1 / count, and so on."""
        share = np.arange(count) / count
        radius = np.sqrt(share / (1 - share) + 1e-12)
        return self._bend(radius, self._knee) / radius

    @property
    def tangential(self) -> tuple[float, ...]:
        """OpenCV's p1 and p2."""
        return self.distortion[2:4] if self.model == "radtan" and self.distortion else (0.0, 0.0)

    def _bend(self, radius: Any, knee: _Knee | None) -> Any:
        """The radial part of the lens: from undistorted to distorted radius, in focal lengths."""
        if self.model == "equidistant":
            ideal, (k1, k2, k3, k4) = np.arctan(radius), self.distortion
            a2 = ideal * ideal
            bent = ideal * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))
        else:
            ideal, (k1, k2, _, _, k3, k4, k5, k6) = radius, (*self.distortion, *[0] * 8)[:8]
            r2 = ideal * ideal
            above, below = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)), 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
            bent = ideal * above / below
        if knee is None:
            return bent
        return np.where(ideal > knee.ideal, knee.bent + knee.slope * (ideal - knee.ideal), bent)

    @cached_property
    def _knee(self) -> _Knee | None:
        """None unless the model folds. Beyond a fold, pixels would have no ray at all."""
        radius = np.tan(_ANGLES)
        bent = self._bend(radius, None)
        falling = np.flatnonzero(np.diff(bent) <= 0)
        corner = np.hypot(
            max(self.cx, self.width - 1 - self.cx) / self.fx,
            max(self.cy, self.height - 1 - self.cy) / self.fy,
        )
        if not falling.size or falling[0] < 2 or corner < _FOLD_MARGIN * bent[falling[0]]:
            return None
        at = int(bent[: falling[0]].searchsorted(_KNEE * bent[falling[0]])) - 1
        ideal = _ANGLES if self.model == "equidistant" else radius
        slope = (bent[at + 1] - bent[at]) / (ideal[at + 1] - ideal[at])
        return _Knee(float(ideal[at]), float(bent[at]), float(slope))

    def _unproject_continued(self, pixels: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
        """Inverts the radial part by its table, and the small tangential part by iteration."""
        focal, radius = np.array([self.fx, self.fy]), np.tan(_ANGLES)
        bent = self._bend(radius, self._knee)
        aim = (pixels - (self.cx, self.cy)) / focal
        for _ in range(6):
            length = np.linalg.norm(aim, axis=1, keepdims=True) + 1e-12
            rays = aim / length * np.interp(length, bent, radius)
            aim = aim + (pixels - np.column_stack(self.project(*rays.T))) / focal
        return rays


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
