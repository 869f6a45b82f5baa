"""The profile of a random term's sd that is no one entry of theta.

A quadratic penalty pulls the sd towards a target. Wherever that leaves the sd, the other values are
the best for it. So that is a point of the profile, even if it falls short of the target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP, complex_steps
from pymc_polyaeppli.estimation._estimate import Solution
from pymc_polyaeppli.estimation.intervals._profile import deviate, maximize_on_profile
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.optimize._newton import Newton
from pymc_polyaeppli.optimize._objective import Composed, ComposedPoint, Derivatives, Objective

PENALTY_CURVATURE = 1e3  # Over the sd squared: as much as 500 levels would say of it.
TYPICAL_SD = 0.1  # Takes the place of a standardised sd of zero, at which nothing has a gradient.


class _Penalised(Composed):
    """An objective with a penalty on how far a function of theta is from a target."""

    def __init__(
        self, below: Objective, function: Callable[[Any], Any], target: float, curvature: float
    ) -> None:
        super().__init__(below)
        self.function = function
        self.target = target
        self.curvature = curvature

    def at(self, theta: Floats, start: Any = None) -> "_PenalisedPoint":
        return _PenalisedPoint(self, theta, self.below.at(theta, start))


@dataclass(frozen=True, eq=False)
class _PenalisedPoint(ComposedPoint):
    @cached_property
    def _gap(self) -> float:
        return self.objective.function(self.theta) - self.objective.target

    @cached_property
    def _gap_gradient(self) -> Floats:
        return self.objective.function(complex_steps(self.theta)).imag / COMPLEX_STEP

    @property
    def value(self) -> float:
        return self.below.value - self.objective.curvature * self._gap**2 / 2

    def gradient_from(self, gradient: Floats) -> Floats:
        return gradient - self.objective.curvature * self._gap * self._gap_gradient

    def hessian_from(self, below: Derivatives) -> Floats:
        """The penalty's part is Gauss and Newton's approximation."""
        of_gap = np.outer(self._gap_gradient, self._gap_gradient)
        return below.hessian - self.objective.curvature * of_gap


class DerivedProfile:
    def __init__(self, solution: Solution, term: RandomTerm, j: int, quantile: float) -> None:
        self.solution = solution
        self.term = term
        self.quantile = quantile
        self._of_term = solution.likelihood.layout.positions_of_term(term)
        self._place = j - self._of_term[0]
        self.scale = self._sd(self._without_zeros(solution.theta, TYPICAL_SD))
        self._theta = solution.theta
        """The last point of the profile."""
        self._warm_start = None

    def _without_zeros(self, theta: Floats, replacement: float) -> Floats:
        theta = theta.copy()
        own = theta[self._of_term]
        theta[self._of_term] = np.where(own == 0, replacement, own)
        return theta

    def _sd(self, theta: Any) -> Any:
        return self.term.reported(theta[..., self._of_term])[..., self._place]

    def _excess(self, target: float) -> float:
        """Move towards a target. Return how far the deviate there exceeds the quantile."""
        curvature = PENALTY_CURVATURE / self.scale**2
        penalised = _Penalised(self.solution.objective, self._sd, target, curvature)
        optimizer = Newton(penalised, warm_start=self._warm_start)
        start = self._without_zeros(self._theta, TYPICAL_SD / 10)
        self._theta = maximize_on_profile(optimizer, start).theta
        self._warm_start = optimizer.warm_start
        return deviate(self.solution.value - optimizer.at(self._theta).below.value) - self.quantile

    def end(self, side: int) -> float:
        """Return the lower end for -1 and the upper for 1, in the user's units."""
        self._theta = self.solution.theta
        inside = float(self._sd(self._theta))
        for step in self.scale * 2.0 ** np.arange(-2, 10):
            outside = max(inside + side * step, 0.0)
            if self._excess(outside) > 0:
                self._excess(brentq(self._excess, inside, outside, xtol=1e-3 * self.scale))
                return float(self._sd(self._theta))
            if outside == 0:
                return 0.0
            inside = outside
        return np.inf
