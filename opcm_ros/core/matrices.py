"""Small matrices, inside kernels."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float64

from opcm_ros.core.kernels import subroutine


@subroutine
def invert(matrix: Float64[np.ndarray, "rows cols"], size: int) -> None:
    """Invert the leading block in place, by Gauss and Jordan. It should be positive definite, so
    no rows are swapped; an unknown with a pivot of zero gets a row and a column of zeros."""
    for k in range(size):
        gain = 1 / matrix[k, k] if matrix[k, k] else 0.0
        matrix[k, k] = 1
        for col in range(size):
            matrix[k, col] *= gain
        for row in range(size):
            if row != k:
                share, matrix[row, k] = matrix[row, k], 0
                for col in range(size):
                    matrix[row, col] -= share * matrix[k, col]
