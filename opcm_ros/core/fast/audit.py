"""Does the measured velocity agree with the flow that the events show? If not, what is wrong?"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Complex, Float

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.standstill import BIAS_RAD_S
from opcm_ros.core.fast.state import INVERSE_DEPTH, RESIDUAL_X, RESIDUAL_Y, XX, XY, YY
from opcm_ros.core.fast.track import Track
from opcm_ros.core.fast.twist import ANGULAR, GUESSED_LENS, GYRO, LINEAR

_TOLERATED_SHARE, _TOLERATED_PX = 0.045, 0.2
"""What may be left unexplained: a share of the flow, and pixels over the span. A right twist
leaves about a fifth of this."""
CLEAR_FIT = 0.4
"""Share of that, below which a twist is surely no misfit."""
_SLOWEST_M_S = 0.1
"""Below this, a linear velocity's direction is mostly noise."""
_FEWEST_EVENTS, _FEWEST_NODES = 1000, 20
"""With fewer in a span, or that show something, the events cannot contradict anything."""
_NODES = 150
"""Asked at most, from all over the part of the grid that shows something."""
_STRAYED_SHARE = 0.35
"""Of a velocity, by which it may be corrected, and of the nodes, that may need a residual."""
_BLURRED = 3.0
"""Sharpness below which the events may have been smeared by a wrong velocity. A flow that
leaves them so blurred is no witness against one."""
_FLOW, _PER_ANGULAR, _PER_LINEAR = 0, slice(1, 4), slice(4, 7)


def strays(track: Track) -> bool:
    """Whether a window that was solved with the measured velocity gives reason to doubt that."""
    if track.still or track.rough or len(track.window.phase) < _FEWEST_EVENTS:
        return False
    (angular, linear), correction = track.errors, track.belief.mean.tolist()
    twist = track.twist.tolist()
    turn, travel = math.hypot(*twist[ANGULAR]), math.hypot(*twist[LINEAR])
    signs = [track.unexplained / _STRAYED_SHARE]
    if angular:
        allowed = 2 * max(angular.size, GYRO.size) + 3 * angular.gain * turn
        signs.append(max(map(abs, correction[ANGULAR])) / allowed)
    if linear:
        signs.append(math.hypot(*correction[LINEAR]) / (_SLOWEST_M_S + _STRAYED_SHARE * travel))
    # A wrong velocity is shared out among them, so that each alone may look harmless.
    return track.sharpness < _BLURRED or math.hypot(*signs) > 1


def _spread_directions(count: int) -> Float[np.ndarray, "count 3"]:
    """A Fibonacci spiral on the unit sphere."""
    z, angle = np.linspace(-1, 1, count), np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    )


_DIRECTIONS = _spread_directions(100).astype(np.float32)
_NO_TURN = np.zeros(3, np.float32)


class Audit:
    """Tries twists against one window's flow, allowing any positive depth at each node.

    Misfits are medians over the nodes, so a mover that fills under a quarter of the view passes.
    """

    def __init__(self, canvas: Canvas, free: Track, calibrated: bool) -> None:
        """`free` was solved on events alone."""
        window, self._seen = free.window, _as_seen(canvas, free)
        self._angular, self._linear = map(window.mean_velocity, ("angular", "linear"))
        if self._linear is not None and np.linalg.norm(self._linear) < _SLOWEST_M_S:
            self._linear = None
        way = free.twist[LINEAR] / (np.linalg.norm(free.twist[LINEAR]) + 1e-9)
        self._loose = 0.0 if calibrated else 3 * GUESSED_LENS.gain
        self._ways = np.vstack([way, _DIRECTIONS])
        self.decisive = False
        """Whether there is motion enough, seen or measured, for a wrong velocity to show."""
        enough = self._seen.shape[1] >= _FEWEST_NODES and len(window.phase) >= _FEWEST_EVENTS
        if enough and free.sharpness > _BLURRED:
            size = float(np.median(np.abs(self._seen[_FLOW])))
            self._tolerated = _TOLERATED_SHARE * size + _TOLERATED_PX / window.span_s
            if self._angular is not None:
                size = max(size, np.median(np.abs(self._angular @ self._seen[_PER_ANGULAR])) / 2)
            measured = self._angular is not None or self._linear is not None
            self.decisive = measured and size > 5 * self._tolerated

    def misfit(self) -> float:
        """Of the measured twist, over what is tolerated; 0 if the window cannot tell."""
        return self._misfit(self._angular, self._linear) if self.decisive else 0.0

    def spares_the_gyro(self) -> bool:
        """Whether a misfit can be put down to the linear velocity alone."""
        both = self._angular is not None and self._linear is not None
        return both and self._misfit(self._angular, None) < CLEAR_FIT

    def explain(self) -> str:
        """The likeliest reason for a misfit, and what to check."""
        angular, linear = self._angular, self._linear
        enough = min(1.0, 0.5 * self.misfit())
        if angular is not None and np.linalg.norm(angular) > 1:
            in_radians = self._misfit(np.radians(angular), linear)
            if in_radians < enough and self._misfit(-angular, linear) > in_radians:
                return (
                    "the gyro looks like degrees a second, not radians; convert it or name its unit"
                )
        if angular is not None and self._misfit(-angular, linear) < enough:
            return "the gyro's sign looks flipped; check imu_axes"
        if linear is not None and self._misfit(angular, -linear) < enough:
            return "the linear velocity's sign looks flipped; check mount and twist_frame"
        if linear is not None and (
            angular is None or self._misfit(angular, None) < min(enough, self._misfit(None, linear))
        ):
            return (
                "the linear velocity points the wrong way; check mount, twist_frame and whether "
                "its stamps are stale"
            )
        return (
            "the gyro does not match the rotation in the image; check imu_axes, mount and "
            "whether its stamps are stale"
        )

    def _misfit(self, angular: np.ndarray | None, linear: np.ndarray | None) -> float:
        """A part that is None may be whatever fits best."""
        ways = self._ways if linear is None else linear[None]
        turn, slack = (
            (_NO_TURN, 1e3)
            if angular is None
            else (angular, BIAS_RAD_S + self._loose * np.abs(angular).max())
        )
        # Turn each node so that parallax is real and positive. Depth cannot explain the rest.
        parallax = ways @ self._seen[_PER_LINEAR]
        back = parallax.conj() / (np.abs(parallax) + 1e-9)
        rest = back * (self._seen[_FLOW] - turn @ self._seen[_PER_ANGULAR])
        per_bias = back[:, None] * self._seen[_PER_ANGULAR]
        across, left = per_bias.imag, rest
        for _ in range(3):  # The bias that explains what is across; reweighted against movers.
            weighed = across / (np.abs(left.imag) / self._tolerated + 0.5)[:, None] ** 2
            normal = weighed @ across.transpose(0, 2, 1) + np.eye(3)
            bias = np.linalg.solve(normal, weighed @ rest.imag[..., None]).clip(-slack, slack)
            left = rest - (bias * per_bias).sum(axis=1)
        misfits = np.median(np.hypot(np.minimum(left.real, 0), left.imag), axis=1)
        return float(misfits.min()) / self._tolerated


def _as_seen(canvas: Canvas, track: Track) -> Complex[np.ndarray, "7 nodes"]:
    """The flow and the six fields of the twist where the events show something, as complex numbers.

    Flow along an edge cannot be seen, so each is measured in the metric of its node's evidence.
    """
    evidence, scene, grid = track.report.evidence, track.report.scene, canvas.grid
    support = evidence[XX] + evidence[YY]
    asked = np.flatnonzero((support > np.median(support) + 1e-3) & track.informed)
    asked = asked[:: 1 + len(asked) // _NODES]
    fields = np.concatenate([grid.per_angular[..., asked], grid.per_linear[..., asked]])
    twist, depth = track.path[1].mean(axis=0), scene[INVERSE_DEPTH, asked] * track.rescale
    flow = (
        np.tensordot(twist[ANGULAR], fields[ANGULAR], 1) + scene[RESIDUAL_X : RESIDUAL_Y + 1, asked]
    )
    flow += depth * np.tensordot(twist[LINEAR], fields[LINEAR], 1)
    xx, xy, yy = evidence[[XX, XY, YY]][:, asked] / (evidence[XX, asked] + evidence[YY, asked])
    a = np.sqrt(xx + 0.01)
    down = xy / a + 1j * np.sqrt(yy + 0.01 - (xy / a) ** 2)
    vectors = np.concatenate([flow[None], fields])
    return a * vectors[:, 0] + down * vectors[:, 1]
