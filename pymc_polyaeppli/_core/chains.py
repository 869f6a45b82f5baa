"""Levels that follow one another in time. Arrays have the levels on their first axis."""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky_banded

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.jit import call
from pymc_polyaeppli._core.kernels.stacks import product_kernel, recursion_kernel

SMALL = 100  # Up to so many multiplications, a call to BLAS costs more than it saves.
LARGE = 100  # Rows of a matrix whose structure is worth a look.


def _is_large_and_diagonal(matrix: Floats) -> bool:
    """The root of a smooth's covariance is."""
    if matrix.ndim != 2 or not LARGE < len(matrix) == matrix.shape[1]:
        return False
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def product(*factors: Floats) -> Floats:
    """Multiply matrices level by level. A factor with two axes is the same for all."""
    left, right, *others = factors
    (a, b), c, n = left.shape[-2:], right.shape[-1], len(left if left.ndim == 3 else right)
    if _is_large_and_diagonal(left):
        result = left.diagonal()[:, None] * right
    elif _is_large_and_diagonal(right):
        result = left * right.diagonal()
    elif a * b * c > SMALL:
        result = left @ right
    else:
        result = call(
            product_kernel(), np.broadcast_to(left, (n, a, b)), np.broadcast_to(right, (n, b, c))
        )
    return product(result, *others) if others else result


class Chain(NamedTuple):
    """The tridiagonal precision of standard normal variables, each correlated with the next."""

    diagonal: Floats
    beside: Floats
    """Between each level and the next; 0 at the end of a series."""
    log_determinant: float

    @classmethod
    def of(cls, log_correlations: Floats, continues: Floats) -> Self:
        correlations = np.exp(log_correlations) * continues
        left = np.where(continues, -np.expm1(2 * log_correlations), 1.0)
        diagonal = np.roll(1 / left, 1) + correlations**2 / left
        return cls(diagonal, -correlations / left, -np.log(left).sum())

    def times(self, by_level: Floats) -> Floats:
        beside = self.beside[:, None]
        neighbours = beside * np.roll(by_level, -1, 0) + np.roll(beside * by_level, 1, 0)
        return self.diagonal[:, None] * by_level + neighbours

    def cholesky(self, blocks: Floats) -> Floats:
        """Return the diagonal blocks of the Cholesky factor of some blocks plus this precision."""
        n, width, _ = blocks.shape
        rows, columns = np.tril_indices(width)
        band = np.zeros((n, width, width + 1))
        band[:, columns, rows - columns] = blocks[:, rows, columns]
        band[..., 0] += self.diagonal[:, None]
        band[..., -1] = self.beside[:, None]
        lower = cholesky_banded(band.reshape(n * width, -1).T, lower=True, check_finite=False)
        result = np.zeros(blocks.shape)
        result[:, rows, columns] = lower.T.reshape(band.shape)[:, columns, rows - columns]
        return result


class Recursion(NamedTuple):
    """x[t] = y[t] + gains[t] @ x[t + 1]."""

    gains: Floats

    def solve(self, y: Floats) -> Floats:
        return call(recursion_kernel(), self.gains, y, self.gains[:0])

    def solve_transposed(self, y: Floats) -> Floats:
        return Recursion(np.roll(self.gains, 1, 0)[::-1].mT).solve(y[::-1])[::-1]

    def covariances(self, of_y: Floats) -> tuple[Floats, Floats]:
        """Return those of each x with itself and with the next, for independent y."""
        own = call(recursion_kernel(), self.gains, of_y, self.gains.mT)
        return own, product(self.gains, np.roll(own, -1, 0))
