"""The objective when margins are pooled: the likelihood, times a normal density across margins.

Its theta has each pooled value standardised, so that the log density is quadratic. That vector is
called z here, and theta is the likelihood's. The sds across margins are constants of the objective.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.model._across_margins import Pool, pools
from pymc_polyaeppli.objectives._cox_reid import Adjustment
from pymc_polyaeppli.objectives._layer import Layer, LayerPoint, Stack
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._normals import normals_of_loadings, normals_of_terms
from pymc_polyaeppli.optimize._objective import Derivatives
from pymc_polyaeppli.optimize._step import positive_inverse

LONGEST_POOLED_STEP = 1.5  # Of any one standardised value.
FARTHEST_LOG = 30.0  # From zero, of a pooled constant. A start on a boundary is moved in to here.


class Pooled(Layer):
    def __init__(self, below: Stack) -> None:
        """Its sds are wide, and it has no adjustment."""
        super().__init__(below)
        layout = self.likelihood.layout
        sample = self.likelihood.sample
        is_free = below.lower < below.upper
        every = pools(layout, sample.counts, sample.row_weights, sample.covariates)
        free_pools = [pool for pool in every if is_free[pool.variable.present].any()]

        self.constants = [pool for pool in free_pools if not pool.variable.is_coefficient]
        """Their standardised values are on the scale of a link, and so have no bounds."""
        self._basis = self._basis_of([x for x in free_pools if x.variable.is_coefficient])
        self.lower = below.lower.copy()
        self.upper = below.upper.copy()
        for pool in self.constants:
            self.lower[pool.variable.present] = -np.inf
            self.upper[pool.variable.present] = np.inf

        loadings = layout.mixing_places.get("loadings", np.empty((0, 0), int))
        self.loadings = loadings[:, : layout.spec.k + layout.spec.shares_clusters]
        """Their places, by latent factor and rate."""
        self.normals = [normal for pool in free_pools for normal in normals_of_terms(pool)]
        self.normals += normals_of_loadings(self.loadings)
        self.has_prior = np.zeros(len(self.lower), dtype=bool)
        for normal in self.normals:
            self.has_prior[normal.positions] = True
        self.adjustment = Adjustment.none(len(self.lower))

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood)).with_sds(self.sds)

    def at(self, theta: Floats, start: Any = None) -> "PooledPoint":
        return PooledPoint(self, theta, self.below.at(self.to_theta(theta), start))

    def step_length(self, step: Floats) -> float:
        pooled = np.abs(step[self.has_prior]).max() / LONGEST_POOLED_STEP
        return max(pooled, self.below.step_length(np.where(self.has_prior, 0.0, step)))

    @property
    def sds(self) -> Floats:
        return np.array([normal.sd for normal in self.normals])

    def with_sds(self, sds: Floats) -> Self:
        other = copy.copy(self)
        pairs = zip(self.normals, sds.tolist(), strict=True)
        other.normals = [replace(normal, sd=sd) for normal, sd in pairs]
        return other

    def with_adjustment(self, adjustment: Adjustment) -> Self:
        other = copy.copy(self)
        other.adjustment = adjustment
        return other

    @property
    def n_params(self) -> int:
        """The means and the sds count in place of the pooled values."""
        n_means = sum(len(normal.positions) for normal in self.normals if normal.centre_sd)
        return int(self.likelihood.n_params - self.has_prior.sum() + n_means + len(self.normals))

    # Between z and theta.

    def _basis_of(self, regressed: list[Pool]) -> sparse.csr_array:
        """Return the linear map from z to theta, which leaves all but pooled coefficients alone."""
        inputs = self.likelihood.inputs
        basis = sparse.eye_array(len(self.likelihood.lower)).tolil()
        bases = {pool.predictor.name: pool.basis for pool in regressed}
        for each in inputs.regressed:
            if each.predictor.name in bases:
                whitening = dense(inputs.sources[each.source].whitening)
                block = np.ix_(each.part, each.part)
                basis[block] = np.linalg.solve(whitening, bases[each.predictor.name])
        return sparse.csr_array(basis)

    def to_theta(self, z: Floats) -> Floats:
        theta = self._basis @ z
        for pool in self.constants:
            at = pool.variable.present
            theta[at] = pool.variable.link.apply(pool.predictor.inverse_link(z[at]))
        return theta

    def to_z(self, theta: Floats) -> Floats:
        z = sparse.linalg.spsolve(self._basis, theta)
        for pool in self.constants:
            at = pool.variable.present
            linear = pool.predictor.link.apply(pool.variable.link.invert(theta[at]))
            z[at] = np.clip(linear, -FARTHEST_LOG, FARTHEST_LOG)
        return z

    def change_of_variables(self, z: Floats) -> "ChangeOfVariables":
        theta = self.to_theta(z)
        first = np.ones(len(z))
        ratios = np.zeros(len(z))
        for pool in self.constants:
            at = pool.variable.present
            value = pool.predictor.link.invert(z[at])
            first[at] = pool.predictor.link.slope(value) / pool.variable.link.slope(value)
            is_logit = pool.predictor.parameter.upper == 1
            ratios[at] = 1 - 2 * value if is_logit else first[at] / theta[at]
        return ChangeOfVariables(theta, self._basis @ sparse.diags_array(first), ratios)

    def rotated(self, z: Floats) -> Floats:
        """Return the same law with orthogonal latent factors, the strongest first.

        Of all rotations, the normal densities prefer that one. Each factor's loadings add up to
        more than zero.
        """
        z = z.copy()
        if self.loadings.size:
            _, sizes, axes = np.linalg.svd(z[self.loadings], full_matrices=False)
            z[self.loadings] = axes * np.where(axes.sum(axis=1) < 0, -sizes, sizes)[:, None]
        return self.clip(z)


class ChangeOfVariables(NamedTuple):
    """From z to theta, at one z."""

    theta: Floats
    jacobian: sparse.csr_array
    ratios: Floats
    """Each entry's second derivative over its first."""

    def in_z(self, in_theta: Derivatives) -> Derivatives:
        gradient = self.jacobian.T @ in_theta.gradient
        hessian = self.jacobian.T @ (self.jacobian.T @ in_theta.hessian).T
        hessian[np.diag_indices(len(gradient))] += self.ratios * gradient
        return Derivatives(gradient, hessian)


@dataclass(frozen=True, eq=False)
class PooledPoint(LayerPoint):
    objective: Pooled

    @cached_property
    def change(self) -> ChangeOfVariables:
        return self.objective.change_of_variables(self.theta)

    @property
    def value(self) -> float:
        pooled = self.objective
        penalty = sum(normal.penalty(self.theta) for normal in pooled.normals)
        return self.below.value + pooled.adjustment.value(self.below.theta) - penalty

    @cached_property
    def _of_adjustment(self) -> tuple[Floats, Floats]:
        """Its gradient in z, and the diagonal of its Hessian."""
        theta, jacobian, ratios = self.change
        adjustment = self.objective.adjustment
        gradient = jacobian.T @ adjustment.gradient(theta)
        return gradient, jacobian.power(2).T @ adjustment.curvature + ratios * gradient

    def _with_normals(self, information: Floats, are_means_known: bool = False) -> Floats:
        """Add the normal densities' precision to a matrix, in place.

        A rotation of two latent factors leaves the likelihood as it is, and `rotated` picks the
        best. So that direction is set apart, with the precision that it would have with no data.
        """
        z = self.theta
        precision = np.zeros(len(z))
        for normal in self.objective.normals:
            normal.add_precision(information, are_means_known)
            precision[normal.positions] = normal.sd**-2
        for first, second in combinations(self.objective.loadings, 2):
            if z[first].any() and z[second].any():
                at = np.append(first, second)
                axis = np.append(z[second], -z[first])
                axis /= np.linalg.norm(axis)
                information[at] -= np.outer(axis, axis @ information[at])
                information[:, at] -= np.outer(information[:, at] @ axis, axis)
                information[np.ix_(at, at)] += np.outer(axis, axis) * (precision[at] @ axis**2)
        return information

    def gradient_from(self, gradient: Floats) -> Floats:
        gradient = self.change.jacobian.T @ gradient + self._of_adjustment[0]
        for normal in self.objective.normals:
            gradient[normal.positions] -= normal.deviations(self.theta) / normal.sd**2
        return gradient

    def hessian_from(self, below: Derivatives) -> Floats:
        return self.hessian_with_ridge(self.change.in_z(below).hessian, 0.0)

    def hessian_with_ridge(self, of_likelihood: Floats, ridge: Any) -> Floats:
        """Return its Hessian from the likelihood's in z, with some further curvature."""
        information = -of_likelihood
        information[np.diag_indices(len(self.theta))] += ridge - self._of_adjustment[1]
        return -self._with_normals(information)

    def integrated_loglik(self) -> float:
        """Return the log-likelihood of the means, the sds and all that is not pooled.

        The pooled values are integrated out by Laplace's method, so this must be their mode.
        """
        pooled = self.objective
        total = self.below.value
        for normal in pooled.normals:
            total -= 0.5 * ((normal.deviations(self.theta) / normal.sd) ** 2).sum()
            total -= normal.positions.size * np.log(normal.sd)
        of_likelihood = self.change.in_z(self.below.derivatives).hessian
        information = self._with_normals(-of_likelihood, are_means_known=True)
        own = information[pooled.has_prior][:, pooled.has_prior]
        return total - 0.5 * positive_inverse(own)[1]
