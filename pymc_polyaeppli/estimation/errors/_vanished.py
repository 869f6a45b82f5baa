"""Directions of the coefficients along which the rates of some rows have gone to zero."""

from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import cross
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives.rows._inputs import Regressed

LEAST_INFORMATION = 1e-3
"""Less information than this leaves log rates uncertain by a factor of e^30. Newton's method ends
there only under separation, on its way to an infinite estimate."""

FEW_EXPECTED = 0.05
"""Clusters, in rows that have no events. An approximate likelihood of many rows is too rough for
Newton's method to follow their rates much further down."""

NONE_SEEN = 1e-6  # Rows with events. So many come of rounding error in a direction.


def _rates(likelihood: Likelihood) -> list[Regressed]:
    return [each for each in likelihood.inputs.regressed if each.is_rate]


class RateInformation(NamedTuple):
    """What Poisson counts would say of the rates' coefficients. Other entries of theta have 1."""

    likelihood: Likelihood
    expected: Floats
    """At the rows' fitted rates, with their effects."""
    seen: Floats
    """At a rate of 1 in the rows that have such events, and of 0 in the others."""

    @classmethod
    def of(cls, likelihood: Likelihood, integral: Integral) -> Self:
        weights = likelihood.row_weights
        fitted = likelihood.inputs.stack(integral.integrand.inputs, len(weights))
        counts = likelihood.sample.counts
        could_be_shared = (counts != 0).all(axis=1)
        has_events = [*((counts != 0) & (counts != MISSING)).T, could_be_shared]

        is_other = np.ones(len(integral.integrand.theta))
        expected, seen = np.zeros((2, len(is_other), len(is_other)))
        for rate in _rates(likelihood):
            matrix, at = likelihood.matrices[rate.source], np.ix_(rate.part, rate.part)
            with_effects = fitted[rate.column] * LOG.invert(integral.shift[rate.column])
            expected[at] += cross(matrix, weights * with_effects, matrix)
            seen[at] += cross(matrix, weights * has_events[rate.column], matrix)
            is_other[rate.part] = 0.0
        return cls(likelihood, expected + np.diag(is_other), seen + np.diag(is_other))

    def _largest_change(self, at: Ints, axis: Floats) -> float:
        """Return that of any row's log rate, along a direction of the entries `at`."""
        direction = np.zeros(len(self.seen))
        direction[at] = axis
        matrices = self.likelihood.matrices
        changes = (matrices[x.source] @ direction[x.part] for x in _rates(self.likelihood))
        return max(float(np.abs(change).max()) for change in changes)

    def vanished(self, at: Ints) -> Floats:
        """Return those directions within some entries of theta, as orthonormal columns."""
        block = np.ix_(at, at)
        expected, axes = np.linalg.eigh(self.expected[block])
        seen = ((self.seen[block] @ axes) * axes).sum(axis=0)
        is_flat = expected < LEAST_INFORMATION
        for i in np.flatnonzero(~is_flat & (seen < NONE_SEEN * len(self.likelihood.row_weights))):
            size = self._largest_change(at, axes[:, i]) ** 2
            is_flat[i] = seen[i] < NONE_SEEN * size and expected[i] < FEW_EXPECTED * size
        return axes[:, is_flat]
