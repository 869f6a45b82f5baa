"""An estimate and its covariance, in arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.effects._design import parts_of
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.fitting._moments import moment_covariance, moment_estimate
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.fitting.likelihood._sandwich import decided_by_one, score_products
from pymc_polyaeppli.fitting.search._maximum import find_maximum, refined
from pymc_polyaeppli.fitting.search._settle import matched, moot, standard_form, switched_off
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.optimize._newton import Optimum

METHODS = {"mle": "maximum likelihood", "moments": "moments", "map": "MAP"}

SINGULAR = 1e-9
"""The least eigenvalue of the information, as a correlation matrix, that differences resolve."""

RUNAWAY = 1e-3
"""Less information than this leaves log rates uncertain by a factor of e^30. Newton's method ends
there only on its way to infinity."""


def _inverse(information: Floats) -> Floats:
    """Return the inverse, or NaN if the matrix is not clearly positive definite."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-300)
    scaled = information / scale / scale[:, None]
    if not np.isfinite(scaled).all() or lapack.dpotrf(scaled - SINGULAR * np.eye(len(scale)))[1]:
        return np.full(scaled.shape, np.nan)
    return np.linalg.inv(scaled) / scale / scale[:, None]


@dataclass(frozen=True)
class Estimate:
    """What one method makes of a likelihood. What follows from it is computed when first needed."""

    objective: Stack
    """What was maximised, with the accuracy that the estimate turned out to need."""
    optimum: Optimum
    method: str = "mle"
    robust: bool = False
    quadrature_error: float = 0.0
    """How far a finer rule moves the log-likelihood, if that is too far."""

    @classmethod
    def of(
        cls,
        objective: Stack,
        /,
        method: str = "mle",
        *,
        hints: Sequence[Floats] = (),
        only_hints: bool = False,
        like: Floats | None = None,
        check_quadrature: bool = True,
    ) -> Self:
        """Find the estimate. Classes and factors are labelled as in the point `like`, if given."""
        if method == "moments":
            theta = moment_estimate(objective.likelihood)
            return cls(objective, Optimum(theta, objective.value(theta), True), method)
        optimum, error = find_maximum(objective, hints, only_hints), 0.0
        if optimum.value == -np.inf:
            return cls(objective, optimum, method)
        if check_quadrature:
            objective, optimum, error = refined(objective, optimum)
        likelihood = objective.likelihood
        theta = standard_form(likelihood, optimum.theta)
        theta = theta if like is None else matched(likelihood.layout, theta, like)
        if objective.has_prior.any():  # A prior may tell apart what the data cannot.
            kept = np.where(objective.has_prior, optimum.theta, theta)
            is_as_high = (x for x in (theta, kept) if objective.value(x) >= optimum.value - 1e-3)
            theta = next(is_as_high, optimum.theta)
        return cls(objective, replace(optimum, theta=theta), method, False, error)

    @property
    def likelihood(self) -> Likelihood:
        """That of the rows, given any effects."""
        return self.objective.likelihood

    @property
    def marginal(self) -> Marginal | None:
        return layer_of(self.objective, Marginal)

    @property
    def theta(self) -> Floats:
        return self.optimum.theta

    @cached_property
    def working(self) -> Floats:
        """The estimates on the layout's working scales. All are finite."""
        return self.likelihood.inputs.transform @ self.theta

    @cached_property
    def _has_prior(self) -> Flags:
        return self.objective.has_prior

    @property
    def has_profile(self) -> bool:
        """Whether the objective's shape describes the estimate's uncertainty."""
        return self.method != "moments" and not self.robust

    @property
    def n_params(self) -> int:
        return self.likelihood.n_params

    @property
    def sds_across_margins(self) -> dict[str, float]:
        """With pooled margins: the standard deviations across them, by label."""
        return {}

    def refit(self, sample: Sample) -> Self:
        """Return the same method's estimate from other rows. A mixture climbs from this one."""
        return self.of(
            self.objective.over(self.likelihood.on(sample)),
            self.method,
            hints=[self.theta] if self.likelihood.mixture else [],
            only_hints=True,
            like=self.theta,
            check_quadrature=False,
        )

    @cached_property
    def _information(self) -> Floats:
        return self.objective.information(self.theta)

    @cached_property
    def _moot(self) -> Flags:
        return moot(self.likelihood, self.theta) & ~self._has_prior

    @cached_property
    def _pinned(self) -> Flags:
        at_bound = (self.theta <= self.objective.lower) | (self.theta >= self.objective.upper)
        pinned = at_bound | self._moot | switched_off(self.likelihood.layout, self.theta)
        return pinned if self.marginal is None else pinned | self.marginal.switched_off(self.theta)

    @cached_property
    def _runaway(self) -> Floats:
        """Orthonormal directions in which the coefficients are on their way to infinity."""
        found = [np.empty((len(self.theta), 0))]
        for x in self.likelihood.inputs.regressed:
            at = np.arange(x.part.start, x.part.stop)[~self._pinned[x.part]]
            block = self._information[np.ix_(at, at)]
            if len(at) and lapack.dpotrf(block - RUNAWAY * np.eye(len(at)))[1]:
                curvatures, axes = np.linalg.eigh(np.nan_to_num(block))
                found.append(
                    np.zeros((len(self.theta), (flat := np.abs(curvatures) < RUNAWAY).sum()))
                )
                found[-1][at] = axes[:, flat]
        directions = np.hstack(found)
        return directions[:, ~directions[self._has_prior].any(axis=0)]  # A prior holds them back.

    @property
    def runaway(self) -> Floats:
        """The same directions, as columns of working values."""
        return self.likelihood.inputs.transform @ self._runaway

    @cached_property
    def on_boundary(self) -> Flags:
        result, transform = self._pinned, self.likelihood.inputs.transform
        if self._runaway.size:
            drift = np.linalg.norm(self.runaway, axis=1)
            result = result | (drift > 1e-4 * np.linalg.norm(dense(transform), axis=1))
        return result & ~self.likelihood.layout.held

    @cached_property
    def values(self) -> Floats:
        """The estimates as users see them. One that runs away is infinite, or NaN if it is moot."""
        likelihood, layout, working = self.likelihood, self.likelihood.layout, self.working
        values = layout.report(working)
        at = likelihood.latent.positions
        values[at[self._moot[at]]] = np.nan
        for term in parts_of(layout):  # What does not vary has no correlation.
            is_zero = values[term.sd] == 0
            below = np.tril_indices(len(is_zero) if len(term.angles) else 0, -1)
            values[term.angles[is_zero[below[0]] | is_zero[below[1]]]] = np.nan
            values[term.in_time if is_zero.all() else term.sd[:0]] = np.nan
        for label, value in layout.spec.fixed.items():
            values[layout.labels.index(label)] = value
        if not likelihood.inputs.regressed:
            return values
        drift = self.runaway @ (self.theta @ self._runaway)
        vanished = np.append(
            likelihood.vanished(self.theta), np.zeros(likelihood.inputs.width, bool)
        )
        for x in likelihood.inputs.regressed:
            lost, part = self.on_boundary[x.part], values[x.part]
            part[lost] = np.copysign(np.inf, drift[x.part][lost])
            if vanished[x.column] and lost.all() and x.intercept is not None:
                part[:] = np.nan
                part[x.intercept] = -np.inf
        return values

    def _score_products(self) -> Floats:
        return score_products(self.likelihood, self.theta)

    @cached_property
    def theta_cov(self) -> Floats:
        """The covariance of theta, with what is on the boundary held there."""
        likelihood = self.likelihood
        if self.method == "moments":
            return moment_covariance(likelihood, self.theta)
        free, cov = np.ix_(~self._pinned, ~self._pinned), np.zeros(self._information.shape)
        information, flat = self._information[free], self._runaway[~self._pinned]
        if flat.size:  # Give those directions unit information, and then no variance.
            information = information - flat @ (flat.T @ information)
            information = information - (information @ flat) @ flat.T + flat @ flat.T
        cov[free] = _inverse(information) - flat @ flat.T
        if np.isnan(cov).any():
            return np.full(cov.shape, np.nan)
        if self.robust:
            cov = cov @ self._score_products() @ cov
        at, jacobian = (
            likelihood.latent.positions,
            likelihood.latent.standardising_jacobian(self.theta),
        )
        jacobian[self._pinned[at]] = 0.0
        cov[at] = jacobian @ cov[at]
        cov[:, at] = cov[:, at] @ jacobian.T
        return cov

    @cached_property
    def unmeasured(self) -> Floats:
        """Columns of working values that a sandwich sees no variance in, each as long as the
        model's own standard deviation that way."""
        if not self.robust:
            return np.empty((len(self.theta), 0))
        directions = decided_by_one(self.likelihood)
        information = (directions * (self._information @ directions)).sum(axis=0)
        directions /= np.sqrt(np.maximum(information, RUNAWAY))
        return self.likelihood.inputs.transform @ directions

    @cached_property
    def working_cov(self) -> Floats:
        transform = self.likelihood.inputs.transform
        cov = transform @ (transform @ self.theta_cov).T
        return (cov + cov.T) / 2

    @cached_property
    def loglik(self) -> float:
        value = self.optimum.value
        if self.method == "map":
            value = (self.marginal or self.likelihood).value(self.theta)
        return value / self.likelihood.scale

    def effects(self, with_slopes: bool = True) -> Effects | None:
        return None if self.marginal is None else self.marginal.effects(self.theta, with_slopes)
