"""Does the measured velocity agree with the flow that the events show? If not, what is wrong?"""

from __future__ import annotations

import numpy as np
from jaxtyping import Complex, Float
from numba import njit

from opcm_ros.core.fast.canvas import Grid
from opcm_ros.core.fast.state import Readout
from opcm_ros.core.types import Window

_TOLERATED_SHARE, _TOLERATED_PX = 0.045, 0.2
"""What may be left unexplained: a share of the flow, and pixels over the span. A right twist
leaves about a fifth of this."""
_SLOWEST_M_S = 0.1
"""Below this, a linear velocity's direction is mostly noise."""
_BIAS_RAD_S = 0.07
"""A gyro may be off by this much on each axis."""
_FEWEST_EVENTS = 3000
_NODES = 200
"""Asked at most, from all over the better supported half of the grid."""


def _spread_directions(count: int) -> Float[np.ndarray, "count 3"]:
    """A Fibonacci spiral on the unit sphere."""
    z, angle = np.linspace(-1, 1, count), np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    )


_DIRECTIONS = _spread_directions(300).astype(np.float32)
_NO_TURN = np.zeros(3, np.float32)


class Audit:
    """Tries twists against one window's flow, allowing any positive depth at each node.

    Misfits are medians over the nodes, so a mover that fills under a quarter of the view passes.
    """

    def __init__(self, grid: Grid, readout: Readout, window: Window) -> None:
        self._seen = _as_seen(
            readout.curvature, readout.node_flow, grid.per_angular, grid.per_linear
        )
        informed = len(self._seen) >= 20 and len(window.phase) >= _FEWEST_EVENTS
        self._angular, self._linear = map(window.mean_velocity, ("angular", "linear"))
        if self._linear is not None and np.linalg.norm(self._linear) < _SLOWEST_M_S:
            self._linear = None
        size = float(np.median(np.abs(self._seen[:, _FLOW]))) if informed else 0.0
        self._tolerated = _TOLERATED_SHARE * size + _TOLERATED_PX / window.span_s
        measured = self._angular is not None or self._linear is not None
        self.decisive = measured and size > 5 * self._tolerated
        """Whether there is motion enough for a wrong velocity to show."""

    @staticmethod
    def warm_up(grid: Grid, readout: Readout, window: Window) -> None:
        Audit(grid, readout, window)
        _least_misfit(np.ones((1, 7), complex), _NO_TURN, 0.0, _DIRECTIONS, 1.0)

    def misfit(self) -> float:
        """Of the measured twist, over what is tolerated; 0 if the window cannot tell."""
        return self._misfit(self._angular, self._linear) if self.decisive else 0.0

    def explain(self) -> str:
        """The likeliest reason for a misfit, and what to check."""
        angular, linear = self._angular, self._linear
        enough = min(1.0, 0.5 * self.misfit())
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
        ways = _DIRECTIONS if linear is None else linear[None]
        turn, slack = (_NO_TURN, 1e3) if angular is None else (angular, _BIAS_RAD_S)
        return _least_misfit(self._seen, turn, slack, ways, self._tolerated)


_FLOW, _PER_ANGULAR, _PER_LINEAR = 0, 1, 4


@njit(cache=True, nogil=True, error_model="numpy")
def _as_seen(
    curvature: np.ndarray, flow: np.ndarray, per_angular: np.ndarray, per_linear: np.ndarray
) -> Complex[np.ndarray, "nodes 7"]:
    """The flow and the six fields of the twist at well supported nodes, as complex numbers.

    Flow along an edge cannot be seen, so each is measured in the metric of its node's curvature.
    """
    support = (curvature[0] + curvature[2]).ravel()
    best = np.flatnonzero(support > np.median(support) + 1e-3)
    best = best[:: 1 + len(best) // _NODES]
    seen = np.empty((len(best), 7), np.complex128)
    for n, node in enumerate(best):
        j, i = divmod(node, flow.shape[2])
        a = np.sqrt(curvature[0, j, i] / support[node] + 0.01)
        b = curvature[1, j, i] / support[node] / a
        down = complex(b, np.sqrt(curvature[2, j, i] / support[node] + 0.01 - b * b))
        seen[n, _FLOW] = a * flow[0, j, i] + down * flow[1, j, i]
        for k in range(3):
            seen[n, _PER_ANGULAR + k] = a * per_angular[k, 0, j, i] + down * per_angular[k, 1, j, i]
            seen[n, _PER_LINEAR + k] = a * per_linear[k, 0, j, i] + down * per_linear[k, 1, j, i]
    return seen


@njit(cache=True, nogil=True, error_model="numpy")
def _least_misfit(
    seen: Complex[np.ndarray, "nodes 7"],
    angular: Float[np.ndarray, " 3"],
    slack: float,
    ways: Float[np.ndarray, "ways 3"],
    tolerated: float,
) -> float:
    """The least over `ways` to translate, with `angular` corrected by up to `slack` an axis."""
    least, turned = np.inf, np.empty((len(seen), 4), np.complex128)
    left = np.empty(len(seen))
    for way in ways:
        # Turn each node so that parallax is real and positive. Depth cannot explain the rest.
        for n, node in enumerate(seen):
            parallax = _sum(node, _PER_LINEAR, way)
            back = parallax.conjugate() / (np.sqrt(parallax.real**2 + parallax.imag**2) + 1e-9)
            for k in range(4):
                turned[n, k] = back * node[k]
            turned[n, _FLOW] -= _sum(turned[n], _PER_ANGULAR, angular)
        bias = _fit_bias(turned, tolerated)
        for k in range(3):
            bias[k] = min(max(bias[k], -slack), slack)
        for n, node in enumerate(turned):
            rest = node[_FLOW] - _sum(node, _PER_ANGULAR, bias)
            left[n] = np.sqrt(min(rest.real, 0.0) ** 2 + rest.imag**2)
        least = min(least, np.median(left))
    return least / tolerated


@njit(cache=True, nogil=True, error_model="numpy")
def _fit_bias(turned: Complex[np.ndarray, "nodes 4"], tolerated: float) -> Float[np.ndarray, " 3"]:
    """The turn that explains the imaginary parts; reweighted, so that a mover has no say."""
    bias = np.zeros(3)
    for _ in range(3):
        rows = np.eye(3, 4, 1)
        for node in turned:
            left = (node[_FLOW] - _sum(node, _PER_ANGULAR, bias)).imag
            weight = 1 / (abs(left) / tolerated + 0.5) ** 2
            for a, b in np.ndindex(3, 4):
                rows[a, b] += weight * node[_PER_ANGULAR + a].imag * node[b].imag
        for a, other in np.ndindex(3, 3):  # Gauss-Jordan; column 0 is the right-hand side.
            share = (a != other) * rows[other, 1 + a] / rows[a, 1 + a]
            for b in range(4):
                rows[other, b] -= share * rows[a, b]
        for a in range(3):
            bias[a] = rows[a, 0] / rows[a, 1 + a]
    return bias


@njit(cache=True, nogil=True)
def _sum(node: np.ndarray, first: int, weights: np.ndarray) -> complex:
    return node[first] * weights[0] + node[first + 1] * weights[1] + node[first + 2] * weights[2]
