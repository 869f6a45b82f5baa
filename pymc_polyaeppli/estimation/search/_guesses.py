"""Rough estimates from moments, which the starting values are made of."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import cross
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._projection import Projection
from pymc_polyaeppli.objectives.rows._inputs import LONGEST_COEFFICIENT_STEP
from pymc_polyaeppli.optimize._newton import Newton
from pymc_polyaeppli.optimize._objective import Derivatives, Objective, Point

MOST_RHO_BESIDE_LEVELS = 0.5  # Groups or series may account for the variance.
NEARLY_ALL = 0.98  # As a guess of the share. At 1, a margin would have no own clusters.
BURSTS = 8.0  # As 1 / alpha: a margin's own clusters then come in rare bursts.


class Moments(NamedTuple):
    mean: Floats
    variance: Floats
    covariance: float
    """The mean over all pairs of margins."""


def _moments(mean: Floats, cov: Floats) -> Moments:
    n_pairs = max(cov.size - len(cov), 1)
    return Moments(mean, cov.diagonal(), float(cov.sum() - cov.trace()) / n_pairs)


def rough_moments(counts: Ints, frequencies: Any) -> Moments:
    """What the data do not show is zero."""
    mean, cov = sample_moments(counts, frequencies)
    return _moments(np.where(np.isnan(mean), 0.0, mean), np.where(np.isnan(cov), 0.0, cov))


def residual_moments(counts: Ints, weights: Floats, means: Floats) -> Moments:
    """Return the moments of a typical row, round each row's own means."""
    residuals = np.where(counts == MISSING, 0, counts - means)
    mean = np.where((counts > 0).any(axis=0), weights @ means / weights.sum(), 0.0)
    return _moments(mean, cross(residuals, weights, residuals) / weights.sum())


@dataclass(eq=False)
class _Poisson(Objective):
    """A Poisson regression of one margin."""

    project: Projection
    offset: Floats
    counts: Floats
    weights: Floats
    step_weights: Floats

    def __post_init__(self) -> None:
        self.lower = self.project.lower
        self.upper = self.project.upper

    def at(self, theta: Floats, start: Any = None) -> Point:
        return _PoissonPoint(self, theta)

    def step_length(self, step: Floats) -> float:
        return float(np.linalg.norm(step * self.step_weights)) / LONGEST_COEFFICIENT_STEP


class _PoissonPoint(Point):
    @cached_property
    def _log_means(self) -> Floats:
        return np.minimum(self.objective.project.matrix @ self.theta + self.objective.offset, 300)

    @cached_property
    def means(self) -> Floats:
        return np.exp(self._log_means)

    @cached_property
    def value(self) -> float:
        poisson = self.objective
        return float(poisson.weights @ (poisson.counts * self._log_means - self.means))

    @property
    def derivatives(self) -> Derivatives:
        poisson = self.objective
        matrix = poisson.project.matrix
        gradient = (poisson.weights * (poisson.counts - self.means)) @ matrix
        return Derivatives(gradient, -cross(matrix, poisson.weights * self.means, matrix))


def poisson_means(likelihood: Likelihood, projections: list[Projection]) -> Floats:
    """Return each row's means, from a rough Poisson regression of each margin."""
    sample = likelihood.sample
    inputs = likelihood.inputs
    assert sample.covariates is not None
    means = np.empty(sample.counts.shape, order="F")
    for i, column in enumerate(sample.counts.T):
        project = projections[i]
        offset = inputs.regressed[i].offset(sample.covariates.log_exposure)
        counts = np.maximum(column, 0)
        weights = likelihood.row_weights * (column != MISSING)
        level = np.log(max(weights @ counts, 1e-3) / max(weights @ np.exp(offset), 1e-300))
        poisson = _Poisson(project, offset, counts, weights, inputs.step_weights[project.part])
        optimizer = Newton(poisson)
        found = optimizer.maximize(project(level), tolerance=1e-4 * len(counts) ** 0.5)
        means[:, i] = optimizer.at(found.theta).means
    return np.maximum(means, 1e-30)


class Guess(NamedTuple):
    share: float
    """The part of the smallest margin's clusters that is shared."""
    rho: Floats
    inverse_shape: Any
    """1 / alpha."""


def guesses(spec: Specification, moments: Moments) -> list[Guess]:
    """Return the most promising first.

    Small samples have several maxima, which put the dependence and the excess variance down to
    different parts of the model. There is a guess near each.
    """
    has_events = moments.mean > 0
    mean = np.where(has_events, moments.mean, 1)
    excess = np.where(has_events, np.maximum(moments.variance - moments.mean, 0), 0)

    # The size of the clusters explains all the excess variance.
    if spec.predictors["rho"].margins:
        rho = excess / (excess + 2 * mean)
        has_data = has_events
    else:
        rho = np.array([excess.sum() / (excess + 2 * mean).sum()])
        has_data = has_events.any(keepdims=True)
    rho = np.minimum(rho, MOST_RHO_BESIDE_LEVELS if spec.levelled_terms else 0.999)
    share = min(max(moments.covariance * (1 - rho.mean()) / mean.min(), 0.1), 0.8)
    positive_rho = np.where(has_data, np.maximum(rho, 0.1), rho)
    found = [Guess(share, rho, 0.0), Guess(NEARLY_ALL, positive_rho, 0.0)]

    # A gamma frailty explains half of it, or most.
    if (shape := spec.family.shape) is not None:
        frailty: Any = 0.0
        if shape.axes:
            least = 0.1 / np.maximum(mean, 1)
            frailty = np.where(has_events, np.maximum(excess / mean**2, least), 0.0)
        elif has_events.any():
            frailty = max(float(excess.sum() / (mean**2).sum()), 0.1 / mean.max())
        found = [Guess(share / 2, rho / 2, frailty / 2), Guess(0.9, rho / 4, frailty), *found]
        if shape.axes and spec.shares_clusters:
            is_rarest = has_events & (moments.mean == moments.mean.min())
            found.append(Guess(NEARLY_ALL, rho, np.where(is_rarest, BURSTS, 0.0)))

    if not spec.shared or spec.shared_vanishes:
        return [guess._replace(share=0.0) for guess in found]
    return found
