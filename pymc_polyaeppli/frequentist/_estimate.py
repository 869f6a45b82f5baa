"""An estimate and its covariance, in arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space

from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.frequentist._likelihood import Likelihood
from pymc_polyaeppli.frequentist._moments import moment_covariance, moment_estimate
from pymc_polyaeppli.frequentist._newton import Objective, Optimum, maximize_from_each
from pymc_polyaeppli.frequentist._regression import RegressionLikelihood

METHODS = ("mle", "moments", "map")

SINGULAR = 1e-9
"""The least eigenvalue of the information, as a correlation matrix, that differences resolve."""


@dataclass(frozen=True)
class Estimate:
    """What one method makes of a likelihood. Each result is computed when it is first needed.

    `clusters` numbers each row's cluster, for robust standard errors.
    """

    likelihood: Likelihood
    method: str = "mle"
    priors: Mapping[str, Any] = field(default_factory=dict)
    robust: bool = False
    clusters: Ints | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "objective"}

    @cached_property
    def objective(self) -> Objective:
        if self.method != "map":
            return self.likelihood
        from pymc_polyaeppli.frequentist._map import Posterior  # This imports PyMC.

        return Posterior(self.likelihood, self.priors)

    @cached_property
    def optimum(self) -> Optimum:
        if self.method == "moments":
            theta = moment_estimate(self.likelihood)
            return Optimum(theta, self.likelihood.value(theta), True)
        starts = getattr(self.objective, "starts", self.likelihood.starts)()
        found = maximize_from_each(self.objective, starts)
        settled = np.where(self._has_prior, found.theta, self.likelihood.settle(found.theta))
        return replace(found, theta=settled)

    @cached_property
    def _has_prior(self) -> np.ndarray:
        return getattr(self.objective, "has_prior", np.zeros(len(self.likelihood.labels), bool))

    @property
    def theta(self) -> Floats:
        return self.optimum.theta

    @property
    def has_profile(self) -> bool:
        """Whether the objective's shape describes the estimate's uncertainty."""
        return self.method != "moments" and not self.robust

    def refit(self, counts: Ints, frequencies: Ints, rows: Ints) -> Self:
        """Return the same method's estimate from other counts."""
        return type(self)(
            self.likelihood.with_counts(counts, frequencies, rows), self.method, self.priors
        )

    @cached_property
    def _information(self) -> Floats:
        return self.objective.information(self.theta)

    @cached_property
    def _runaway(self) -> Floats:
        if not isinstance(self.likelihood, RegressionLikelihood):
            return np.empty((len(self.theta), 0))
        directions = self.likelihood.runaway_directions(self._information)
        return directions[:, ~directions[self._has_prior].any(axis=0)]  # A prior holds them back.

    @cached_property
    def _pinned(self) -> np.ndarray:
        return (self.theta <= self.objective.lower) | (self.theta >= self.objective.upper)

    @cached_property
    def on_boundary(self) -> np.ndarray:
        transform = self.likelihood.transform
        drift = np.linalg.norm(transform @ self._runaway, axis=1)
        share = drift / np.linalg.norm(transform, axis=1)
        return self._pinned | (share > 1e-4)

    @cached_property
    def values(self) -> Floats:
        """The estimates as users see them. One that runs away is infinite, or NaN if it is moot."""
        likelihood = self.likelihood
        values = likelihood.transform @ self.theta
        values[likelihood.extras][(self._pinned & ~self._has_prior)[likelihood.extras]] = 0.0
        values = likelihood.report(values)
        if isinstance(likelihood, RegressionLikelihood):
            drift = likelihood.transform @ self._runaway @ (self.theta @ self._runaway)
            lost = self.on_boundary & (np.arange(len(values)) < likelihood.rho.start)
            values[lost] = np.copysign(np.inf, drift[lost])
            vanished = likelihood.vanished(self.theta)
            for part in (likelihood.slices[i] for i in np.flatnonzero(vanished)):
                level = [label.endswith("Intercept]") for label in likelihood.labels[part]]
                if lost[part].all() and any(level):
                    values[part] = np.where(level, -np.inf, np.nan)
        return values

    @cached_property
    def theta_cov(self) -> Floats:
        """The covariance of theta, with what is on the boundary held there."""
        if self.method == "moments":
            return moment_covariance(self.likelihood, self.theta)
        free = np.eye(len(self.theta))[:, ~self._pinned]
        if self._runaway.size:
            free = free @ null_space(self._runaway.T @ free)
        information = free.T @ self._information @ free
        scale = np.sqrt(np.abs(information.diagonal()) + 1e-300)
        scaled = information / scale / scale[:, None]
        if not (np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) > SINGULAR).all()):
            return np.full((len(self.theta),) * 2, np.nan)
        cov = free / scale @ np.linalg.inv(scaled) @ (free / scale).T
        if self.robust and isinstance(self.likelihood, RegressionLikelihood):
            groups = None if self.clusters is None else self.clusters.max() + 1
            correction = 1.0 if groups is None else groups / (groups - 1)
            cov = correction * cov @ self.likelihood.score_products(self.theta, self.clusters) @ cov
        return cov

    @cached_property
    def cov(self) -> Floats:
        """The covariance of `values`; NaN for those on the boundary."""
        slopes = np.ones(len(self.theta))
        slopes[self.likelihood.extras] = -(self.values[self.likelihood.extras] ** 2)
        jacobian = np.where(self.on_boundary, np.nan, slopes)[:, None] * self.likelihood.transform
        return jacobian @ self.theta_cov @ jacobian.T

    @property
    def n_params(self) -> int:
        return int((self.likelihood.lower < self.likelihood.upper).sum())

    @cached_property
    def loglik(self) -> float:
        return self.likelihood.value(self.theta) if self.method == "map" else self.optimum.value
