"""Least-squares coefficients, by which a linear predictor is moved to given values."""

from typing import Any

import numpy as np
from scipy.linalg import lstsq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives.rows._inputs import Regressed


class Projection:
    """Sets an input's own free coefficients so that its linear predictor is near some values.

    Any common terms are left out of that.
    """

    def __init__(self, likelihood: Likelihood, regressed: Regressed) -> None:
        self.matrix = regressed.own_columns(likelihood.matrices[regressed.source])
        self.part = regressed.own
        self.lower = likelihood.lower[self.part]
        self.upper = likelihood.upper[self.part]
        self._is_free = self.lower < self.upper
        self._held = np.where(self._is_free, 0.0, self.lower)
        self._products = dense(self.matrix.T @ self.matrix)

    def __call__(self, values: Any) -> Floats:
        """Return the coefficients for a value in each row, or for one value in all."""
        by_row = np.broadcast_to(values, self.matrix.shape[0])
        sums = by_row @ self.matrix - self._products @ self._held
        coefficients = self._held.copy()
        free = self._is_free
        if free.any():
            products = self._products[np.ix_(free, free)]
            coefficients[free] = lstsq(products, sums[free], lapack_driver="gelsy")[0]
        return coefficients

    def adding(self, amount: Any) -> Floats:
        """Return the change of the coefficients that adds an amount to the linear predictor."""
        return self(amount) - self(0.0)
