"""The linear mixed model that a fit with random terms comes to, near its estimate.

Each row's log-likelihood is the quadratic in its log rates that the integral over the effects used.
So the rates' coefficients and the effects have a normal likelihood.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.errors._boundary import Boundary
from pymc_polyaeppli.integration._blocks import Root, factorise
from pymc_polyaeppli.integration._parts import Part, prior_of
from pymc_polyaeppli.objectives._layer import LayerPoint
from pymc_polyaeppli.objectives._rough import changes_by_coefficient, rates_with_effects
from pymc_polyaeppli.optimize._objective import Derivatives


class Reduced(NamedTuple):
    """What the rows say of some terms' effects, with the coefficients and other effects out.

    The log-likelihood of those effects u is `score @ u - u @ information @ u / 2`.
    """

    information: Floats
    score: Floats
    coefficients: Floats
    """Their estimates if those effects are zero."""
    cov: Floats
    """That of those estimates, if the effects are known."""
    confounding: Floats
    """How far those estimates rise with each effect that is left out."""
    places: Ints
    """Those of these effects among all."""
    others: Root
    """The root of the other effects' covariance, given these and the coefficients."""

    def each_alone(self, prior: Floats, sets: Iterable[Ints]) -> Iterator[tuple[Floats, Floats]]:
        """Yield the information and score of each set of effects, with the others integrated out.

        `prior` is the covariance of all, in which the sets are independent. The information has a
        row for every effect, and a column for each of the set's.
        """
        both = np.column_stack([self.information, self.score])
        both = np.linalg.solve(np.eye(len(prior)) + self.information @ prior, both)
        for own in sets:
            at = np.ix_(own, own)
            without_own_prior = np.linalg.inv(np.eye(len(own)) - prior[at] @ both[at])
            yield both[:, own] @ without_own_prior, both[own, -1] @ without_own_prior


class Component(NamedTuple):
    """What the rows say of effects that share a variance, along axes that make them independent."""

    information: Floats
    score: Floats

    @classmethod
    def of(cls, information: Floats, score: Floats, root: Floats, least: float) -> "Component":
        """`root` is that of the levels' correlations. Axes with less than `least` are dropped."""
        values, axes = np.linalg.eigh(root.T @ information @ root)
        is_kept = values > least
        return cls(values[is_kept], (score @ root @ axes)[is_kept])

    def posterior_variances(self, variance: Any) -> Floats:
        """Return the effects', on a last axis. Their posterior means are these times the score."""
        prior = np.expand_dims(variance, -1)
        return prior / (1 + prior * self.information)

    def loglik(self, variance: Any) -> Floats:
        """Return the restricted log-likelihood of one variance, or of each of several."""
        of_determinant = np.log1p(np.multiply.outer(variance, self.information)).sum(axis=-1)
        return (self.posterior_variances(variance) @ self.score**2 - of_determinant) / 2

    def _slope(self, variance: float) -> float:
        growth = 1 + variance * self.information
        return float(((self.score**2 / growth - self.information) / growth).sum())

    def best_variance(self) -> float:
        if self._slope(0.0) <= 0:
            return 0.0
        return brentq(self._slope, 0.0, ((self.score / self.information) ** 2).max(), rtol=1e-10)

    def total_and_df(self, variance: float) -> tuple[float, float]:
        """Return a level's variance with its noise, and Satterthwaite's degrees of freedom."""
        if not len(self.information):
            return variance, np.inf
        precisions = self.information / (1 + variance * self.information)
        squares = (precisions**2).sum()
        return precisions.sum() / squares, precisions.sum() ** 2 / squares


def derivatives_of_prior(estimate: Estimate) -> Derivatives:
    """Return those of what priors, or pooling, add to the log-likelihood."""
    size = len(estimate.theta)
    none = Derivatives(np.zeros(size), np.zeros((size, size)))
    point = estimate.point
    if not (isinstance(point, LayerPoint) and estimate.has_prior.any()):
        return none
    return Derivatives(point.gradient_from(none.gradient), point.hessian_from(none))


class WorkingModel:
    def __init__(self, estimate: Estimate, boundary: Boundary) -> None:
        likelihood = estimate.likelihood
        integral = estimate.point.base.integral
        assert integral is not None
        self.integral = integral
        self.theta = estimate.theta

        size = len(self.theta)
        rates = rates_with_effects(likelihood, integral)
        information = np.zeros((size, size))
        crossed = np.zeros((integral.design.n_effects, size))
        score = np.zeros(size)
        is_used = np.zeros(size, dtype=bool)
        for rate in rates:
            score[rate.part] += integral.by_rate[rate.column] @ likelihood.matrices[rate.source]
            is_used[rate.part] = True
        for position, change in changes_by_coefficient(likelihood, integral):
            crossed[:, position] = -integral.design.transposed_times(change)
            for rate in (rate for rate in rates if change[rate.column].any()):
                matrix = likelihood.matrices[rate.source]
                information[position, rate.part] -= change[rate.column] @ matrix

        # Along a separation there is no information, and nothing else depends on what stands there.
        information += boundary.separation @ boundary.separation.T
        prior = derivatives_of_prior(estimate)
        self.positions: Ints = np.flatnonzero(is_used & ~boundary.is_held)
        """The coefficients' places in theta."""
        self._score = (score + prior.gradient)[self.positions]
        self._information = (information - prior.hessian)[np.ix_(self.positions, self.positions)]
        self._crossed = crossed[:, self.positions]

    def reduced_to(self, parts: Sequence[Part]) -> Reduced:
        """This raises LinAlgError if the other effects have no maximum without these."""
        integral = self.integral
        design = integral.design
        own = np.concatenate([np.arange(part.span.start, part.span.stop) for part in parts])
        selection = np.zeros((design.n_effects, len(own)))
        selection[own, np.arange(len(own))] = 1.0
        of_own = integral.precision.products.times(selection)

        # The information in the coefficients and these effects, with the others integrated out.
        theta = self.theta.copy()
        theta[np.concatenate([part.sd for part in parts])] = 0.0
        prior = prior_of(design.parts, theta)
        others = prior.effects_root(factorise(integral.precision.products, prior)[0])
        through_coefficients = others.transposed_times(self._crossed)
        through_own = others.transposed_times(of_own)
        in_coefficients = self._information - through_coefficients.T @ through_coefficients
        crossed = self._crossed[own].T - through_coefficients.T @ through_own
        in_own = of_own[own] - through_own.T @ through_own

        # Then integrate the coefficients out, and move from the effects' estimates to zero.
        cov = pinvh(in_coefficients) if len(crossed) else in_coefficients
        confounding = cov @ crossed
        information = in_own - crossed.T @ confounding
        effects = integral.effects[own]
        score = design.transposed_times(integral.by_rate)[own] - confounding.T @ self._score
        return Reduced(
            information=(information + information.T) / 2,
            score=score + information @ effects,
            coefficients=self.theta[self.positions] + cov @ self._score + confounding @ effects,
            cov=cov,
            confounding=confounding,
            places=own,
            others=others,
        )

    def following(self, reduced: Reduced, changes: Floats) -> tuple[Floats, Floats]:
        """Return how theta and all effects move, as the reduced ones move by some columns."""
        of_coefficients = -reduced.confounding @ changes
        of_theta = np.zeros((len(self.theta), changes.shape[1]))
        of_theta[self.positions] = of_coefficients

        of_effects = np.zeros((len(self._crossed), changes.shape[1]))
        of_effects[reduced.places] = changes
        lost = self.integral.precision.products.times(of_effects) + self._crossed @ of_coefficients
        return of_theta, of_effects - reduced.others.covariance_times(lost)
