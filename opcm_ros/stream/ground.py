"""The flow of the ground below, as the one small sensor that an autopilot expects would see it.

Axes here are the body's forward, right and down. Flow is an angle, right-handed about them, with
the body's rotation left in: flying forward is +y, flying right is -x, rolling right is +x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.camera import Camera, turn_rays
from opcm_ros.core.errors import InputError
from opcm_ros.core.result import FlowResult
from opcm_ros.stream.frames import FLU_FROM_FRD, Mount, Vector

_MOST_TILT_DEG = 30.0
_PATCH = np.dstack(np.meshgrid(*[np.linspace(-0.25, 0.25, 11)] * 2)).reshape(-1, 2)
"""Rays within 14° of straight down. Farther out, the ground is not at the rangefinder's height."""
_LEAST_SHARE = 0.25
"""Of those rays, which must be in view and free of movers."""
_USELESS_RAD_S, _USELESS_SHARE = 0.2, 0.3
"""Quality is 0 where the error bound reaches this rate plus this share of the flow."""
RECOVERS_NS = 70_000_000
"""After windows that showed nothing, the solver takes this long to find the motion again."""
_GOOD_GYRO_RAD_S = 0.05
"""An angular velocity that is known less well is left to the autopilot's own gyro."""


@dataclass(frozen=True, eq=False)
class GroundFlow:
    """Sums over one window."""

    flow: Float[np.ndarray, " 2"]
    """Radians about the forward and the right axis."""
    turn: Vector
    """The body's rotation in radians; NaN if it is not known well."""
    duration_s: float
    quality: int
    """From 0, not to be used, to 255."""


def shows_structure(result: FlowResult) -> bool:
    """Whether the flow was found in the events, and is not the prior's alone."""
    return not any(note.startswith(("no_structure", "diverged")) for note in result.notes)


def check_looks_down(mount: Mount) -> None:
    tilt_deg = math.degrees(math.acos(np.clip(-mount.rotation[2, 2], -1, 1)))
    if tilt_deg > _MOST_TILT_DEG:
        raise InputError(
            f"an autopilot needs the flow of the ground, but the camera looks {tilt_deg:.0f}° "
            f"away from the body's down: mount it within {_MOST_TILT_DEG:.0f}° of that and set "
            "mount=down, or set autopilot=none"
        )


class GroundSensor:
    """For one camera on one mount, which must look down."""

    def __init__(self, camera: Camera, mount: Mount, rectify: bool) -> None:
        check_looks_down(mount)
        self.camera, self.mount = camera, mount
        self._view = camera.rectified if rectify else camera
        to_view = camera.rectification if rectify else np.eye(3)
        self._to_body = (to_view @ mount.rotation @ FLU_FROM_FRD).T
        pixels = np.rint(np.column_stack(self._view.project(*turn_rays(_PATCH, self._to_body.T).T)))
        inside = ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=1)
        self._pixels = pixels[inside].astype(int)
        self._blind_ns: int | None = None

    def measure(self, result: FlowResult) -> GroundFlow:
        """Takes results in turn. They must be of the rigid prior, which tells movers apart."""
        duration_s = (result.t_end_ns - result.t_start_ns) * 1e-9
        turn = self._to_body @ result.angular * duration_s
        if not result.twist_variance[3:].max() < _GOOD_GYRO_RAD_S**2:
            turn = np.full(3, np.nan)
        unknown = GroundFlow(np.zeros(2), turn, duration_s, 0)
        if (
            self._blind_ns is None
            or result.t_end_ns < self._blind_ns
            or not shows_structure(result)
        ):
            self._blind_ns = result.t_end_ns
        if result.t_end_ns - self._blind_ns < RECOVERS_NS:
            return unknown
        moving, bound = result.moving, result.error_bound
        if moving is None or bound is None or not self.camera.calibrated:
            return unknown
        pixels = self._pixels[~moving[self._pixels[:, 1], self._pixels[:, 0]]]
        share = len(pixels) / max(len(self._pixels), 1)
        if share < _LEAST_SHARE:
            return unknown

        columns, rows = pixels.T
        known_turn = np.nan_to_num(turn)
        start = turn_rays(self._view.unproject(pixels), self._to_body)
        end = self._view.unproject(pixels + duration_s * result.flow[rows, columns])
        end = turn_rays(end, cv2.Rodrigues(known_turn)[0] @ self._to_body)
        forward, right = _shift_below(start, end - start)
        flow = known_turn[:2] + np.array([right, -forward])

        error_rad_s = float(np.median(bound[rows, columns])) / self._view.fx
        useless_rad_s = _USELESS_RAD_S + _USELESS_SHARE * float(np.linalg.norm(flow)) / duration_s
        merit = (1 - error_rad_s / useless_rad_s) * math.sqrt(share)
        return GroundFlow(flow, turn, duration_s, round(255 * merit)) if merit > 0 else unknown


def _shift_below(
    rays: Float[np.ndarray, "n 2"], shifts: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, " 2"]:
    """Of the ray straight down. A climb or a yaw moves the others, but not that one."""
    places, moves = rays @ (1, 1j), shifts @ (1, 1j)
    offsets = places - places.mean()
    spread = np.vdot(offsets, moves) / max(np.vdot(offsets, offsets).real, 1e-12)
    below = moves - spread * places
    return np.array([np.median(below.real), np.median(below.imag)])
