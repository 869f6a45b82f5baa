"""Laplace's method: each row's quadratic is its Taylor expansion at the effects' mode.

With l the rows' log-likelihood and u the mode, the log of the integral is

    l(u) - u'Qu / 2 - (log|H| - log|Q|) / 2.

Its gradient is exact. A row enters log|H| through the trace of W times the covariance of its log
rates. That is a second derivative along the root of that covariance, so second differences of the
scores give its gradient in every input at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli.integration._design import ByRates
from pymc_polyaeppli.integration._integral import (
    LONGEST_SHIFT,
    Gradient,
    Integral,
    Integrand,
    Precision,
)
from pymc_polyaeppli.integration._rows import LOG_RATE_STEP, EffectRows, Scores, convex, row_roots

MOST_MODE_STEPS = 60  # Of Newton's method. A search that needs more has failed.
CHORD_SHRINKAGE = 0.05  # An old precision serves while it makes each step so much shorter.


class Joint(NamedTuple):
    """The log density of the rows and the effects together, at some effects."""

    u: Floats
    shift: Floats
    scores: Scores
    value: float

    @classmethod
    def at(cls, integrand: Integrand, u: Floats) -> Self:
        shift = integrand.shift(u)
        scores = integrand.rows.scores(integrand.inputs, shift)
        log_prior = -float(u @ integrand.prior.precision_times(u)) / 2
        return cls(u, shift, scores, scores.loglik + log_prior)


class Mode(NamedTuple):
    """Where the search for the effects' mode ended."""

    joint: Joint
    curvature: ByRates
    precision: Precision | None
    """None if that is no maximum."""


def _line_search(integrand: Integrand, start: Joint, step: Floats, longest: float) -> Joint:
    """Shorten a step in u until it gains. `longest` is the most that it moves any log rate."""
    length = min(LONGEST_SHIFT / longest, 1.0)
    least = start.value - 1e-9 * abs(start.value)  # A smaller loss is rounding error.
    moved = Joint.at(integrand, start.u + length * step)
    while not moved.value >= least and length * longest > integrand.rows.step:
        length /= 2
        moved = Joint.at(integrand, start.u + length * step)
    return moved


def _newton_step(integrand: Integrand, joint: Joint, precision: Precision) -> tuple[Floats, float]:
    """Return the step in u, and the most that it moves any log rate."""
    gradient = integrand.in_standardised(joint.scores.by_rate)
    step = precision.solve(gradient - integrand.prior.precision_times(joint.u))
    return step, np.abs(integrand.shift(step)).max()


def _chord_steps(
    integrand: Integrand, joint: Joint, precision: Precision, last: float, tolerance: float
) -> Joint:
    """Go on with the same precision while each step is much shorter than the `last`.

    Such a step takes one pass over the rows, where a new precision takes several.
    """
    while True:
        step, longest = _newton_step(integrand, joint, precision)
        if not tolerance < longest < CHORD_SHRINKAGE * last:
            return joint
        joint = _line_search(integrand, joint, step, longest)
        last = longest


def find_mode(integrand: Integrand, start: Floats | None) -> Mode:
    """Run Newton's method on the standardised effects, from zero if there is no start."""
    rows = integrand.rows
    tolerance = 1e-2 * rows.step**2  # In a log rate: well below the error of the differences.
    joint = Joint.at(integrand, np.zeros(rows.design.n_effects) if start is None else start)
    for _ in range(MOST_MODE_STEPS):
        curvature = rows.curvature(integrand.inputs, joint.shift)
        if not np.isfinite(joint.value + sum(x.sum() for x in curvature.values())):
            break
        try:
            precision = Precision.of(integrand, curvature)
            is_concave = True
        except np.linalg.LinAlgError:
            precision = Precision.of(integrand, convex(curvature, rows.rates))
            is_concave = False

        step, longest = _newton_step(integrand, joint, precision)
        if longest < tolerance:
            return Mode(joint, curvature, precision if is_concave else None)
        joint = _line_search(integrand, joint, step, longest)
        joint = _chord_steps(integrand, joint, precision, longest, tolerance / 10)
    return Mode(joint, curvature, None)


@dataclass(frozen=True)
class Laplace(Integral):
    other_scores: Arrays
    """As `Scores.others`, at the mode."""

    name = "Laplace's method"

    @classmethod
    def _solve(cls, integrand: Integrand, warm_start: Floats | None) -> Self | None:
        joint, _, precision = find_mode(integrand, warm_start)
        if precision is None:
            return None
        value = float(joint.value) - precision.log_determinant / 2
        scores = joint.scores
        return cls(integrand, value, joint.u, joint.shift, precision, scores.by_rate, scores.others)

    @staticmethod
    def noise(rows: EffectRows) -> float:
        """It comes from the differences in W, whose error is of the order of their step squared."""
        return rows.step**2 * (100 if rows.step == LOG_RATE_STEP else 10)

    @property
    def warm_start(self) -> Floats:
        return self.u

    @cached_property
    def is_sound(self) -> bool:
        """It is not if the posterior has twice the prior's variance in some direction.

        Under classes the posterior can be about to split into two modes. Laplace's value then grows
        without limit, though the likelihood does not, so the optimiser must stop there.
        """
        if self.rows.are_independent:
            return True
        try:
            Precision.of(self.integrand, {at: 2 * x for at, x in self.curvature.items()})
        except np.linalg.LinAlgError:
            return False
        return True

    def _covariance_axes(self) -> Floats:
        """Return shifts whose outer products add up to each row's covariance, as far as W sees."""
        rates = self.rows.rates
        cov = self.design.row_covariances(self.root.covariance(), list(self.curvature))
        if self.rows.are_independent:
            axes = np.zeros((1, *self.shift.shape))
            axes[0, rates] = np.sqrt(np.maximum([cov[i, i] for i in rates], 0))
        else:
            axes = np.zeros((len(rates), *self.shift.shape))
            axes[:, rates] = row_roots(cov, rates).T
        return axes

    def _to_both_sides(self, direction: Floats) -> tuple[float, Scores, Scores]:
        """Return a small length, and the scores at that length along a shift and against it."""
        length = self.rows.step / max(np.abs(direction).max(), 1e-100)
        shifts = [self.shift + length * direction, self.shift - length * direction]
        high, low = self.rows.scores_at_each(self.integrand.inputs, shifts)
        return length, high, low

    @cached_property
    def gradient(self) -> Gradient:
        # First hold the mode: the rows' own scores, and those of -log|H| / 2.
        of_determinant = np.zeros(self.shift.shape)
        others = {name: x.copy() for name, x in self.other_scores.items()}
        for axis in self._covariance_axes():
            length, high, low = self._to_both_sides(axis)
            of_determinant += (high.by_rate + low.by_rate - 2 * self.by_rate) / (2 * length**2)
            for name, at_mode in self.other_scores.items():
                second = high.others[name] + low.others[name] - 2 * at_mode
                others[name] += second / (2 * length**2)

        # The mode moves with theta, and H with the mode.
        adjoint = self.precision.solve(self.integrand.in_standardised(of_determinant))
        length, high, low = self._to_both_sides(self.integrand.shift(adjoint))
        by_rate = self.by_rate + of_determinant + (high.by_rate - low.by_rate) / (2 * length)
        for name in others:
            others[name] += (high.others[name] - low.others[name]) / (2 * length)
        return Gradient(by_rate, others, *self._prior_gradient(by_rate, adjoint))
