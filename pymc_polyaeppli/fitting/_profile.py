"""The ends of one parameter's profile-likelihood interval."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting.search._starts import starts
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.optimize._newton import Objective, maximize

FARTHEST = 150.0  # A profile that stays level over this change in log rates has no end.
CLOSE = 1e-6  # How nearly an end must cost its share of log-likelihood, as a normal deviate.
MOST_STEPS = 40  # Newton steps at one point of a profile, which starts beside its neighbour's.
STIFFNESS = (
    1e3  # Of a spring on an sd, over that sd squared: as much as 500 levels would say of it.
)
FIRST_SD = 0.1  # Stands in for a standardised sd of zero, at which nothing has a slope.


class _Mirrored(Objective):
    """An objective in reflected coordinates, in which one combination of theta is an axis."""

    def __init__(self, whole: Objective, normal: Floats) -> None:
        self.whole, self.normal, self.noise = whole, normal, whole.noise
        self.lower, self.upper = whole.lower, whole.upper

    def reflect(self, x: Floats) -> Floats:
        return x - 2 * np.multiply.outer(self.normal, self.normal @ x)

    def step_length(self, step: Floats) -> float:
        return self.whole.step_length(self.reflect(step))

    def value(self, theta: Floats) -> float:
        return self.whole.value(self.reflect(theta))

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        gradient, hessian = self.whole.derivatives(self.reflect(theta), step_scale)
        return self.reflect(gradient), self.reflect(self.reflect(hessian).T)


class Profile:
    """The highest value with the working value j held. Each point starts from its neighbour."""

    def __init__(self, estimate: Estimate, j: int, quantile: float) -> None:
        self.estimate, self.j, self.quantile = estimate, j, quantile
        likelihood = estimate.likelihood
        self.variable = next(x for x in likelihood.layout.variables.values() if j in x.present)
        direction = dense(likelihood.inputs.transform[[j]])[0]
        self.axis = axis = int(np.abs(direction).argmax())
        self.scale = np.linalg.norm(direction) * np.sign(direction[axis])
        normal = direction / self.scale - (np.arange(len(direction)) == axis)
        length = np.linalg.norm(normal)
        self.mirrored = _Mirrored(
            estimate.objective, normal / length if length > 1e-12 else 0 * normal
        )
        self.top = self.mirrored.reflect(estimate.theta)
        cov = self.mirrored.reflect(self.mirrored.reflect(estimate.theta_cov).T)[axis]
        self.sd = np.sqrt(cov[axis]) if not estimate.on_boundary[j] and cov[axis] > 0 else None
        self.follow = np.zeros(len(cov)) if self.sd is None else cov / cov[axis]
        self.solved, self.shortfalls = {self.top[axis]: self.top}, {self.top[axis]: -quantile}

    def _held_at(self, position: float) -> Objective:
        whole = self.mirrored if self.variable.is_coefficient else self.estimate.objective
        lower, upper = whole.lower.copy(), whole.upper.copy()
        lower[self.axis] = upper[self.axis] = position
        return whole.within(lower, upper)

    def shortfall(self, position: float) -> float:
        """Return the root of twice the loss of log-likelihood, less the quantile."""
        if position not in self.shortfalls:
            held, likelihood = self._held_at(position), self.estimate.likelihood
            nearest = min(self.solved, key=lambda other: abs(other - position))
            start = self.solved[nearest] + self.follow * (position - nearest)
            found = maximize(held, start, tolerance=1e-5, iterations=MOST_STEPS)
            from_bound = self.sd is None and not self.variable.is_coefficient
            if (from_bound or not found.converged) and likelihood.mixture is None:
                # From the boundary the nearest solution may be impossible, or a lesser maximum.
                fresh = maximize(
                    held, self.mirrored.reflect(next(starts(self.estimate.objective))), [found]
                )
                found = max(found, fresh, key=lambda optimum: optimum.value)
            if np.isfinite(found.value):
                self.solved[position] = found.theta
            loss = np.clip(self.estimate.optimum.value - found.value, 0, 1e4)
            self.shortfalls[position] = np.sqrt(2 * loss) - self.quantile
        return self.shortfalls[position]

    def _by_secants(self, side: int, bound: float) -> float | None:
        """The shortfall is nearly linear at a regular maximum, so a few secants find its zero."""
        assert self.sd is not None
        top, close = self.top[self.axis], CLOSE + self.mirrored.noise
        before, now = top, top + side * self.quantile * self.sd
        for _ in range(5):
            if not 0 < side * (now - top) < min(side * (bound - top), 4 * self.quantile * self.sd):
                return None
            rise = self.shortfall(now) - self.shortfall(before)
            if rise == 0:
                return None
            before, now = now, now - self.shortfall(now) * (now - before) / rise
            if abs(self.shortfall(before)) < 300 * close:
                return now
        return None

    def end(self, side: int) -> float:
        """Return one end, as a working value."""
        objective, axis, variable = self.estimate.objective, self.axis, self.variable
        value = self.estimate.values[self.j]
        runs_away = variable.is_coefficient and value == side * np.inf
        side *= int(np.sign(self.scale))
        bound = (objective.lower if side < 0 else objective.upper)[axis]
        if variable.link is LOG and side > 0:
            bound = min(bound, LOG.apply(variable.values.upper) - 1e-9)
        if runs_away or np.isnan(value):
            return self.scale * bound
        if self.sd is not None and (root := self._by_secants(side, bound)) is not None:
            return self.scale * root
        inside = top = self.top[axis]
        is_log = variable.is_coefficient or variable.link is LOG
        step, farthest = (8.0, FARTHEST) if is_log else (0.01, 1e12)
        step = step if self.sd is None else min(self.quantile * self.sd, farthest / 16)
        while inside != bound and abs(inside - top) < farthest:
            outside = min(inside + step, bound) if side > 0 else max(inside - step, bound)
            if self.shortfall(outside) > 0:
                tolerance = 1e-6 if is_log else 1e-7 * min(step, 1)
                return self.scale * brentq(
                    self.shortfall, inside, outside, xtol=tolerance, rtol=1e-7
                )
            inside, step = outside, min(2 * step, farthest / 16)
        return self.scale * bound


class _Pulled(Objective):
    """An objective with a spring that pulls a function of theta towards a target."""

    def __init__(self, whole: Objective, function: Any, target: float, stiffness: float) -> None:
        self.whole, self.function, self.target, self.stiffness = whole, function, target, stiffness
        self.lower, self.upper, self.noise = whole.lower, whole.upper, whole.noise

    def step_length(self, step: Floats) -> float:
        return self.whole.step_length(step)

    def value(self, theta: Floats) -> float:
        gap = self.function(theta) - self.target
        return self.whole.value(theta) - self.stiffness * gap**2 / 2

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        gradient, hessian = self.whole.derivatives(theta, step_scale)
        slope = self.function(theta + 1e-30j * np.eye(len(theta))).imag / 1e-30
        pull = self.stiffness * (self.function(theta) - self.target) * slope
        return gradient - pull, hessian - self.stiffness * np.outer(slope, slope)


class DerivedProfile:
    """The profile of a random term's sd that is no one entry of theta.

    Wherever a spring leaves the sd, the other values are the best for it. So that is a point of the
    profile, even if it falls short of the target.
    """

    def __init__(self, estimate: Estimate, term: RandomTerm, j: int, quantile: float) -> None:
        self.estimate, self.term, self.quantile = estimate, term, quantile
        self.at = estimate.likelihood.layout.positions_of_term(term)
        self.place = j - self.at[0]
        self.theta = estimate.theta
        typical = estimate.theta.copy()
        typical[self.at] = np.where(typical[self.at] == 0, FIRST_SD, typical[self.at])
        self.scale = self._sd(typical)

    def _sd(self, theta: Any) -> Any:
        return self.term.reported(theta[..., self.at])[..., self.place]

    def _shortfall(self, target: float) -> float:
        pulled = _Pulled(self.estimate.objective, self._sd, target, STIFFNESS / self.scale**2)
        start = self.theta.copy()
        start[self.at] = np.where(start[self.at] == 0, FIRST_SD / 10, start[self.at])
        self.theta = maximize(pulled, start, tolerance=1e-5, iterations=MOST_STEPS).theta
        loss = self.estimate.optimum.value - self.estimate.objective.value(self.theta)
        return float(np.sqrt(2 * np.clip(loss, 0, 1e4)) - self.quantile)

    def end(self, side: int) -> float:
        """Return one end, in the user's units."""
        self.theta = self.estimate.theta
        inside = float(self._sd(self.theta))
        for step in self.scale * 2.0 ** np.arange(-2, 10):
            outside = max(inside + side * step, 0.0)
            if self._shortfall(outside) > 0:
                self._shortfall(brentq(self._shortfall, inside, outside, xtol=1e-3 * self.scale))
                return float(self._sd(self.theta))
            if outside == 0:
                return 0.0
            inside = outside
        return np.inf
