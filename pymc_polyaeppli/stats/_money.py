"""A total over independent rows, in which each margin's events have a cost.

The total is counted in steps. If each cost is a whole number of steps, its law is exact. Otherwise
each event's cost is rounded up or down at random, which keeps the mean and adds little variance.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.stats._points import Seed, Size, as_floats, draw_shape
from pymc_polyaeppli.stats._sums import Portfolio, moments_of_total
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._view import View

ADDED_VARIANCE = 1e-3  # Rounding adds at most this share of the total's variance.
LEAST_STEPS = 2**13  # A small total's range has so many steps, since it can afford them.
RANGE = 20.0  # In standard deviations.


def _common_divisor(costs: Floats) -> float:
    """Return the largest amount of which each cost, as a decimal, is a whole multiple."""
    fractions = [Fraction(f"{cost:.12g}") for cost in costs]
    scale = math.lcm(*(x.denominator for x in fractions))
    return math.gcd(*(int(x * scale) for x in fractions)) / scale


class TotalCost(Univariate):
    def __init__(self, view: View, costs: Floats) -> None:
        super().__init__(view)
        self._batch_shape = ()
        self._costs = costs
        self._moments = moments_of_total(view, costs)
        # Rounding adds at most a quarter of a squared step to the variance, for each event.
        step = 2 * math.sqrt(ADDED_VARIANCE * self.var() / max(self._moments.events, 1e-300))
        step = min(step, (RANGE * float(self.std()) + 2 * costs.max()) / LEAST_STEPS)
        divisor = _common_divisor(costs)
        self._step = max(step, divisor) if self.var() > 0 else costs.max()
        in_steps = costs / self._step
        self._in_steps = Portfolio(view, in_steps.round() if self._step == divisor else in_steps)

    def __repr__(self) -> str:
        return f"<total cost, in steps of {self._step:.4g}: mean {self.mean():.4g}>"

    def _steps(self, x: ArrayLike) -> Floats:
        """Return amounts in steps. One that is whole but for rounding error is made so."""
        steps = as_floats(x) / self._step
        return np.where(np.isclose(steps, steps.round(), rtol=1e-12, atol=0), steps.round(), steps)

    def logpmf(self, x: ArrayLike) -> Floats:
        return self._in_steps.logpmf(self._steps(x))

    def _tail_at(self, x: ArrayLike, upper: bool) -> Floats:
        return self._in_steps._tail_at(self._steps(x), upper)

    def ppf(self, q: ArrayLike) -> Floats:
        steps = self._in_steps.ppf(q)
        return np.where(steps < 0, steps, steps * self._step)[()]

    def tail_mean(self, q: ArrayLike) -> Floats:
        return self._in_steps.tail_mean(q) * self._step

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Any:
        return self._in_steps.draw_margins(draw_shape(size, ()), rng) @ self._costs

    def mean(self) -> Floats:
        return self._moments.mean

    def var(self) -> Floats:
        return self._moments.variance
