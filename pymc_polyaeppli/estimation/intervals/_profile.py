"""The ends of one parameter's profile-likelihood interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.estimation._estimate import Solution
from pymc_polyaeppli.estimation.search._starts import usual_starts
from pymc_polyaeppli.optimize._newton import Newton, Optimum
from pymc_polyaeppli.optimize._objective import Composed, ComposedPoint, Derivatives, Objective

FARTHEST_LOG_END = 150.0  # A profile that stays level over this change in log rates has no end.
FARTHEST_END = 1e12  # The same for a parameter that is no log.
END_TOLERANCE = 1e-6  # How nearly an end must cost its share of log-likelihood, as a deviate.
MOST_PROFILE_SECANTS = 5  # A profile that needs more is not regular, and its end is bracketed.


def maximize_on_profile(optimizer: Newton, start: Floats) -> Optimum:
    """Each point of a profile starts beside its neighbour's maximum, and so needs few steps."""
    return optimizer.maximize(start, tolerance=1e-5, iterations=40)


def deviate(loss: float) -> float:
    """Return the normal deviate that a loss of log-likelihood amounts to."""
    return float(np.sqrt(2 * np.clip(loss, 0, 1e4)))


class _Reflected(Composed):
    """An objective after a Householder reflection, which makes one combination of theta an axis."""

    def __init__(self, below: Objective, normal: Floats) -> None:
        super().__init__(below)
        self.normal = normal

    def reflect(self, x: Floats) -> Floats:
        return x - 2 * np.multiply.outer(self.normal, self.normal @ x)

    def reflect_matrix(self, matrix: Floats) -> Floats:
        return self.reflect(self.reflect(matrix).T)

    def step_length(self, step: Floats) -> float:
        return self.below.step_length(self.reflect(step))

    def at(self, theta: Floats, start: Any = None) -> "_ReflectedPoint":
        return _ReflectedPoint(self, theta, self.below.at(self.reflect(theta), start))


@dataclass(frozen=True, eq=False)
class _ReflectedPoint(ComposedPoint):
    def gradient_from(self, gradient: Floats) -> Floats:
        return self.objective.reflect(gradient)

    def hessian_from(self, below: Derivatives) -> Floats:
        return self.objective.reflect_matrix(below.hessian)


class Profile:
    """The highest value with the working value j held.

    A coefficient is a combination of theta, whose terms are whitened. So positions here are along
    the `axis` of reflected coordinates, and `scale` times a position is the working value.
    """

    def __init__(self, solution: Solution, j: int, quantile: float) -> None:
        self.solution = solution
        self.j = j
        self.quantile = quantile
        likelihood = solution.likelihood
        self.variable = next(x for x in likelihood.layout.variables.values() if j in x.present)

        direction = dense(likelihood.inputs.transform[[j]])[0]
        self.axis = int(np.abs(direction).argmax())
        self.scale = np.linalg.norm(direction) * np.sign(direction[self.axis])
        normal = direction / self.scale - (np.arange(len(direction)) == self.axis)
        length = np.linalg.norm(normal)
        normal = normal / length if length > 1e-12 else np.zeros(len(normal))
        self.reflected = _Reflected(solution.objective, normal)

        cov = self.reflected.reflect_matrix(solution.errors.model_cov)[self.axis]
        is_regular = not solution.errors.on_boundary[j] and cov[self.axis] > 0
        self.sd = np.sqrt(cov[self.axis]) if is_regular else None
        self._follows = cov / cov[self.axis] if is_regular else np.zeros(len(cov))
        """How the other entries move with the position, near the maximum."""

        top = self.reflected.reflect(solution.theta)
        self.centre = top[self.axis]
        self._maxima = {self.centre: top}
        self._excesses = {self.centre: -quantile}
        self._warm_start = None

    def _maximum_at(self, position: float) -> Optimum:
        solution = self.solution
        whole = self.reflected if self.variable.is_coefficient else solution.objective
        lower = whole.lower.copy()
        upper = whole.upper.copy()
        lower[self.axis] = upper[self.axis] = position
        optimizer = Newton(whole.within(lower, upper), warm_start=self._warm_start)

        nearest = min(self._maxima, key=lambda other: abs(other - position))
        start = self._maxima[nearest] + self._follows * (position - nearest)
        found = maximize_on_profile(optimizer, start)
        self._warm_start = optimizer.warm_start

        # From the boundary the nearest solution may be impossible, or a lesser maximum.
        is_from_boundary = self.sd is None and not self.variable.is_coefficient
        if (is_from_boundary or not found.converged) and solution.likelihood.mixture is None:
            start = self.reflected.reflect(next(usual_starts(solution.objective)))
            found = max(found, optimizer.maximize(start, [found]), key=lambda x: x.value)
        return found

    def excess(self, position: float) -> float:
        """Return how far a position's deviate exceeds the quantile. It is 0 at an end."""
        if position not in self._excesses:
            found = self._maximum_at(position)
            if np.isfinite(found.value):
                self._maxima[position] = found.theta
            self._excesses[position] = deviate(self.solution.value - found.value) - self.quantile
        return self._excesses[position]

    def _by_secants(self, side: int, bound: float) -> float | None:
        """The excess is nearly linear at a regular maximum, so a few secants find its zero."""
        if self.sd is None:
            return None
        reach = min(side * (bound - self.centre), 4 * self.quantile * self.sd)
        close = 300 * (END_TOLERANCE + self.reflected.noise)  # One more secant is then enough.
        before = self.centre
        now = self.centre + side * self.quantile * self.sd
        for _ in range(MOST_PROFILE_SECANTS):
            if not 0 < side * (now - self.centre) < reach:
                return None
            rise = self.excess(now) - self.excess(before)
            if rise == 0:
                return None
            before, now = now, now - self.excess(now) * (now - before) / rise
            if abs(self.excess(before)) < close:
                return now
        return None

    def _by_bracketing(self, side: int, bound: float) -> float:
        """Take ever longer steps until one passes the end, and then find it between the two."""
        is_log = self.variable.is_coefficient or self.variable.link is LOG
        farthest = FARTHEST_LOG_END if is_log else FARTHEST_END
        longest_step = farthest / 16
        if self.sd is None:
            step = 8.0 if is_log else 0.01
        else:
            step = min(self.quantile * self.sd, longest_step)
        inside = self.centre
        while inside != bound and abs(inside - self.centre) < farthest:
            outside = min(inside + step, bound) if side > 0 else max(inside - step, bound)
            if self.excess(outside) > 0:
                tolerance = 1e-6 if is_log else 1e-7 * min(step, 1)
                return brentq(self.excess, inside, outside, xtol=tolerance, rtol=1e-7)
            inside = outside
            step = min(2 * step, longest_step)
        return bound

    def end(self, side: int) -> float:
        """Return the lower end for -1 and the upper for 1, as a working value."""
        objective = self.solution.objective
        value = self.solution.values[self.j]
        is_infinite_there = self.variable.is_coefficient and value == side * np.inf
        side *= int(np.sign(self.scale))
        bound = (objective.lower if side < 0 else objective.upper)[self.axis]
        if self.variable.link is LOG and side > 0:
            bound = min(bound, LOG.apply(self.variable.values.upper) - 1e-9)
        if is_infinite_there or np.isnan(value):
            return self.scale * bound
        position = self._by_secants(side, bound)
        return self.scale * (self._by_bracketing(side, bound) if position is None else position)
