"""A fit whose means are a Poisson regression's, and whose other parameters are fitted round them.

A mean is its rate over 1 - rho, times any chance psi of not being an extra zero. So the rates'
coefficients are the Poisson regression's, with the intercepts moved by log(1 - rho) - log(psi).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting.likelihood._layer import Layer, Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.search._starts import Projection
from pymc_polyaeppli.model._options import respecify
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification

BALANCED = "balanced"
"""The name of the method."""


def poisson_model(spec: Specification) -> Specification:
    """Return the Poisson regression with the same terms, exposure and fixed coefficients."""
    off = {layer.name: layer.option_off(spec.k) for layer in spec.wrappers}
    kept = {
        x: value
        for x, value in spec.fixed.items()
        if x.startswith(("beta[", "sd_", "corr_", "phi_"))
    }
    latent = dict.fromkeys(("classes", "factors", "panel"))
    return respecify(
        spec, family="mpa", rho_margins=False, fixed=kept | {"rho": 0.0}, **latent, **off
    )


class Balanced(Layer):
    """It ignores the coefficients in theta, and puts in those that give the means."""

    def __init__(self, below: Stack, poisson: Estimate) -> None:
        super().__init__(below)
        likelihood = below.likelihood
        self.poisson = poisson
        self.of_means = of_means = poisson.theta[:-1]
        self.lower, self.upper = likelihood.lower.copy(), likelihood.upper.copy()
        self.lower[: len(of_means)] = self.upper[: len(of_means)] = of_means
        k, variables = likelihood.spec.k, likelihood.layout.variables.values()
        self.constants = np.zeros((len(self.lower), k))
        """By margin: the change of theta that adds 1 to the log rate."""
        for x in (x for x in likelihood.inputs.regressed if x.predictor.parameter == LAM):
            project = Projection(likelihood, x)
            self.constants[x.part, x.column] = project(1.0) - project(0.0)
            if not np.allclose(project.matrix @ self.constants[x.part, x.column], 1):
                raise ValueError(f"balance=True needs a free intercept, which {x.margin!r} lacks.")
        places = {
            x.stem: np.broadcast_to(x.positions, k) for x in variables if x.stem in ("rho", "psi")
        }
        self.rho, self.psi = places["rho"], places.get("psi")

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.poisson)

    def mapped(self, theta: Floats) -> Floats:
        shift = np.log1p(-theta[self.rho]) - (0 if self.psi is None else np.log(theta[self.psi]))
        return np.append(self.of_means, theta[len(self.of_means) :]) + self.constants @ shift

    def shift_slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivatives of the shifts, by margin and entry of theta."""
        first, second = np.zeros((2, *self.constants.shape[::-1]))
        margins = np.arange(len(self.rho))
        first[margins, self.rho] = -1 / (1 - theta[self.rho])
        second[margins, self.rho] = -(first[margins, self.rho] ** 2)
        if self.psi is not None:
            first[margins, self.psi] = -1 / theta[self.psi]
            second[margins, self.psi] = first[margins, self.psi] ** 2
        return first, second

    def jacobian(self, theta: Floats) -> Floats:
        jacobian = np.eye(len(theta)) + self.constants @ self.shift_slopes(theta)[0]
        jacobian[:, : len(self.of_means)] = 0.0
        return jacobian

    def value(self, theta: Floats) -> float:
        return self.likelihood.value(self.mapped(theta))

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        gradient, hessian = self.likelihood.derivatives(self.mapped(theta), step_scale)
        jacobian, added = (
            self.jacobian(theta),
            gradient @ self.constants @ self.shift_slopes(theta)[1],
        )
        return gradient @ jacobian, jacobian.T @ hessian @ jacobian + np.diag(added)


@dataclass(frozen=True)
class BalancedEstimate(Estimate):
    objective: Balanced

    @classmethod
    def of(cls, objective: Stack, /, method: str = BALANCED, **options: Any) -> Self:
        likelihood = objective.likelihood
        sample: Sample = likelihood.sample
        clusters = sample.unit_labels if sample.clusters is None else sample.clusters
        rows = replace(sample, unit_labels=None, clusters=clusters)
        if not isinstance(objective, Balanced):
            of_means = Likelihood(poisson_model(likelihood.spec), rows)
        else:  # A refit keeps its theta.
            of_means = objective.poisson.likelihood.on(rows)
        poisson = replace(Estimate.of(of_means), robust=True)
        found = Estimate.of(Balanced(likelihood, poisson), **options)
        assert isinstance(found.objective, Balanced)
        converged = found.optimum.converged and poisson.optimum.converged
        theta = found.objective.mapped(found.theta)
        optimum = replace(found.optimum, theta=theta, converged=converged)
        return cls(found.objective, optimum, BALANCED, True, found.quadrature_error)

    def _of_poisson(self, columns: Floats) -> Floats:
        """Return some of the Poisson regression's directions as directions of this model."""
        size = len(self.objective.of_means)
        return np.pad(columns[:size], [(0, len(self.theta) - size), (0, 0)])

    @cached_property
    def _runaway(self) -> Floats:
        return np.hstack([super()._runaway, self._of_poisson(self.objective.poisson._runaway)])

    @cached_property
    def on_boundary(self) -> Flags:
        size = len(self.objective.of_means)
        return np.append(self.objective.poisson.on_boundary[:size], super().on_boundary[size:])

    @cached_property
    def unmeasured(self) -> Floats:
        return self._of_poisson(self.objective.poisson.unmeasured)

    def _score_products(self) -> Floats:
        jacobian = self.objective.jacobian(self.theta)
        return jacobian.T @ super()._score_products() @ jacobian

    @cached_property
    def cov_given_means(self) -> Floats:
        """The covariance that theta would have if the means were known."""
        jacobian = self.objective.jacobian(self.theta)
        return jacobian @ super().theta_cov @ jacobian.T

    @cached_property
    def theta_cov(self) -> Floats:
        """The two steps' errors add up. The Poisson estimate is consistent whatever the other
        parameters are, so it is uncorrelated with their scores (Pierce, 1982)."""
        given, size, free = self.cov_given_means, len(self.objective.of_means), ~self._pinned
        if np.isnan(given).any():
            return given
        jacobian = self.objective.jacobian(self.theta)[:, free]
        mixed = jacobian.T @ self.likelihood.derivatives(self.theta)[1][:, :size]
        follow = np.eye(len(free), size)
        follow += jacobian @ np.linalg.lstsq(self._information[np.ix_(free, free)], mixed)[0]
        return given + follow @ self.objective.poisson.theta_cov[:size, :size] @ follow.T
