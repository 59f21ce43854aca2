"""A Kalman filter for a vector and its derivatives, of which only the vector is measured."""

from __future__ import annotations

from math import factorial

import numpy as np
from jaxtyping import Float


class KinematicFilter:
    """Follows three axes that share one noise level, so that one small covariance serves all.

    Args:
        first: The first measurement.
        spreads: Standard deviations of it and of each derivative, which start at zero.
        agility: Spectral density of the white noise that drives the last derivative.
    """

    def __init__(
        self, first: Float[np.ndarray, " 3"], spreads: tuple[float, ...], agility: float
    ) -> None:
        order = len(spreads)
        self.state: Float[np.ndarray, "order 3"] = np.zeros((order, 3))
        """The vector, then its derivatives by time."""
        self.state[0] = first
        self._covariance = np.diag(np.square(spreads))
        rank = np.arange(order)
        factorials = np.array([factorial(k) for k in rank])
        self._step_power = np.maximum(rank - rank[:, None], 0)
        self._step_gain = np.triu(1 / factorials[self._step_power])
        self._noise_power = rank[::-1] + rank[::-1, None] + 1
        self._noise_gain = (
            agility / self._noise_power / np.outer(factorials, factorials)[::-1, ::-1]
        )

    def advance(self, dt_s: float) -> None:
        step = self._step_gain * dt_s**self._step_power
        self.state = step @ self.state
        self._covariance = (
            step @ self._covariance @ step.T + self._noise_gain * dt_s**self._noise_power
        )

    def surprise(self, measured: Float[np.ndarray, " 3"], variance: float) -> float:
        """How many standard deviations a measurement lies from the prediction."""
        miss = measured - self.state[0]
        return float(np.sqrt(miss @ miss / (self._covariance[0, 0] + variance)))

    def correct(self, measured: Float[np.ndarray, " 3"], variance: float) -> None:
        gain = self._covariance[:, :1] / (self._covariance[0, 0] + variance)
        self.state = self.state + gain * (measured - self.state[0])
        self._covariance = self._covariance - gain * self._covariance[0]
