"""An estimate and its covariance, in arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.effects._design import parts_of
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.fitting._balance import Balanced
from pymc_polyaeppli.fitting._moments import moment_covariance
from pymc_polyaeppli.fitting._shrunk import Shrunk
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.fitting.likelihood._sandwich import (
    decided_by_one,
    score_products,
    widening_of_curves,
)
from pymc_polyaeppli.fitting.search._settle import moot, switched_off
from pymc_polyaeppli.fitting.search._sharing import with_share_free
from pymc_polyaeppli.optimize._newton import Optimum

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
class Method:
    """The arguments of `fit` that say how a model is estimated."""

    name: str = "mle"
    robust: bool = False
    balance: bool = False
    priors: Any = None
    """For MAP: the `Priors` that put their density on an objective."""


@dataclass(frozen=True)
class Estimate:
    """What one method makes of a likelihood. What follows from it is computed when first needed."""

    objective: Stack
    """What was maximised, with the accuracy that the estimate turned out to need."""
    optimum: Optimum
    method: Method
    quadrature_error: float = 0.0
    """How far a finer rule moves the log-likelihood, if that is too far."""
    shrunk: Shrunk | None = None
    """With pooled margins. The optimum's value then has their values integrated out."""
    n_held: int = 0
    """The parameters of a share that was estimated at 0, which the objective then holds."""
    share_failed: bool = False
    """Whether the share is 0 only because each better fit failed to converge, or lost the means."""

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
    def balanced(self) -> Balanced | None:
        return layer_of(self.objective, Balanced)

    @property
    def has_prior(self) -> Flags:
        return (self.shrunk.objective if self.shrunk else self.objective).has_prior

    @property
    def has_sandwich(self) -> bool:
        """Rows that share effects are independent only between clusters that hold whole units."""
        spec, sample = self.likelihood.spec, self.likelihood.sample
        are_independent = sample.clusters is not None or not spec.levelled_terms
        return self.method.robust and are_independent and not spec.pool

    @property
    def has_profile(self) -> bool:
        """Whether the objective's shape describes the estimate's uncertainty."""
        return not (self.method.name == "moments" or self.method.robust or self.shrunk)

    @property
    def n_params(self) -> int:
        return (self.shrunk.objective if self.shrunk else self.likelihood).n_params + self.n_held

    def with_share_free(self) -> "Estimate":
        """Return the same estimate, with an objective in which a share of 0 can grow."""
        if (objective := with_share_free(self.objective)) is self.objective:
            return self
        optimum = replace(self.optimum, value=objective.value(self.theta))
        return replace(self, objective=objective, optimum=optimum, n_held=0)

    @property
    def sds_across_margins(self) -> dict[str, float]:
        """With pooled margins: the standard deviations across them, by label."""
        of_means = self.balanced.means.sds_across_margins if self.balanced else {}
        of_means = {label: sd for label, sd in of_means.items() if label.startswith("beta[")}
        return of_means | (self.shrunk.sds if self.shrunk else {})

    @cached_property
    def _information(self) -> Floats:
        return self.shrunk.information() if self.shrunk else self.objective.information(self.theta)

    @cached_property
    def _moot(self) -> Flags:
        return moot(self.likelihood, self.theta) & ~self.has_prior

    @cached_property
    def _at_ends(self) -> Flags:
        at_bound = (self.theta <= self.objective.lower) | (self.theta >= self.objective.upper)
        pinned = at_bound | self._moot | switched_off(self.likelihood.layout, self.theta)
        return pinned if self.marginal is None else pinned | self.marginal.switched_off(self.theta)

    @cached_property
    def _pinned(self) -> Flags:
        """What is held for the others' errors. Next to a singular covariance of effects, some of
        its values have no curvature, and count as on the boundary too."""
        pinned = self._at_ends.copy()
        if self.marginal is None or not np.isfinite(self._information).all():
            return pinned
        while (at := np.flatnonzero(~pinned & (self.marginal.sizes > 0))).size:
            others = np.flatnonzero(~pinned & (self.marginal.sizes == 0))
            own, link = self._information[np.ix_(at, at)], self._information[np.ix_(others, at)]
            own = own - link.T @ np.linalg.pinv(self._information[np.ix_(others, others)]) @ link
            sizes = self.marginal.sizes[at]
            curvatures, axes = np.linalg.eigh(own / sizes / sizes[:, None])
            if curvatures[0] > 0:
                break
            pinned[at[np.abs(axes[:, 0]).argmax()]] = True
        return pinned

    @cached_property
    def _runaway(self) -> Floats:
        """Orthonormal directions in which the coefficients are on their way to infinity."""
        found = [np.empty((len(self.theta), 0))]
        inputs = self.likelihood.inputs
        for part in (*(x.part for x in inputs.regressed), *inputs.class_parts):
            at = np.arange(part.start, part.stop)[~self._pinned[part]]
            block = self._information[np.ix_(at, at)]
            if len(at) and lapack.dpotrf(block - RUNAWAY * np.eye(len(at)))[1]:
                curvatures, axes = np.linalg.eigh(np.nan_to_num(block))
                found.append(
                    np.zeros((len(self.theta), (flat := np.abs(curvatures) < RUNAWAY).sum()))
                )
                found[-1][at] = axes[:, flat]
        directions = np.hstack(found)
        return directions[:, ~directions[self.has_prior].any(axis=0)]  # A prior holds them back.

    @property
    def runaway_in_theta(self) -> Floats:
        """The same, with those of any first step."""
        of_means = [self.balanced.means.runaway] if self.balanced else []
        return np.hstack([self._runaway, *of_means])

    @property
    def runaway(self) -> Floats:
        """The same, as columns of working values."""
        return self.likelihood.inputs.transform @ self.runaway_in_theta

    @cached_property
    def on_boundary(self) -> Flags:
        result, transform = self._pinned, self.likelihood.inputs.transform
        if self._runaway.size:
            drift = np.linalg.norm(self.runaway, axis=1)
            result = result | (drift > 1e-4 * np.linalg.norm(dense(transform), axis=1))
        if self.balanced:
            result = np.where(self.balanced.means.held, self.balanced.means.on_boundary, result)
        return result & ~(self.likelihood.layout.held | self.likelihood.layout.from_factors)

    @cached_property
    def values(self) -> Floats:
        """The estimates as users see them. One that runs away is infinite, or NaN if it is moot."""
        likelihood, layout, working = self.likelihood, self.likelihood.layout, self.working
        values = layout.report(working)
        at = likelihood.latent.positions
        values[at[self._moot[at]]] = np.nan
        for term in parts_of(layout):  # What does not vary has no correlation.
            is_zero = values[term.sd] == 0
            below = np.tril_indices(len(is_zero) if len(term.correlations) else 0, -1)
            values[term.correlations[is_zero[below[0]] | is_zero[below[1]]]] = np.nan
            values[term.in_time if is_zero.all() else term.sd[:0]] = np.nan
        for label, value in layout.spec.fixed.items():
            values[layout.labels.index(label)] = value
        if not likelihood.inputs.regressed:
            return values
        drift = self.runaway @ (self.theta @ self.runaway_in_theta)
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

    def _model_cov(self, is_free: Flags) -> Floats:
        """Return the inverse of the information in some entries, with the others held."""
        free, cov = np.ix_(is_free, is_free), np.zeros(self._information.shape)
        information, flat = self._information[free], self._runaway[is_free]
        if flat.size:  # Give those directions unit information, and then no variance.
            information = information - flat @ (flat.T @ information)
            information = information - (information @ flat) @ flat.T + flat @ flat.T
        cov[free] = _inverse(information) - flat @ flat.T
        return cov

    def _with_sandwich(self, cov: Floats) -> Floats:
        products = score_products(self.marginal or self.likelihood, self.theta)
        if self.balanced:
            jacobian = self.balanced.jacobian(self.theta)
            products = jacobian.T @ products @ jacobian
        if self.marginal is None:
            return cov @ products @ cov
        # The effects' variances keep the model's errors, and pass those on as the model says.
        given = self._model_cov(~self._pinned & (self.marginal.sizes == 0))
        return cov - given + given @ products @ given

    @cached_property
    def theta_cov(self) -> Floats:
        """The covariance of theta, with what is on the boundary held there."""
        if self.method.name == "moments":
            return moment_covariance(self.likelihood, self.theta)
        cov = of_model = self._model_cov(~self._pinned)
        if np.isnan(cov).any():
            return np.full(cov.shape, np.nan)
        if self.has_sandwich:
            cov = self._with_sandwich(cov)
        if self.balanced:
            follow = -of_model @ (self._information * self.balanced.means.held)
            cov = self.balanced.whole_cov(self.theta, cov, follow)
        at = self.likelihood.latent.positions
        jacobian = self.likelihood.latent.standardising_jacobian(self.theta)
        jacobian[self._pinned[at]] = 0.0
        cov[at] = jacobian @ cov[at]
        cov[:, at] = cov[:, at] @ jacobian.T
        return cov

    @cached_property
    def unmeasured(self) -> Floats:
        """Columns of working values that a sandwich sees no variance in, each as long as the
        model's own standard deviation that way."""
        if self.balanced:
            return self.balanced.means.unmeasured
        if not self.has_sandwich:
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
        if self.method.name == "map":
            value = (self.marginal or self.likelihood).value(self.theta)
        if self.marginal is not None and value > -np.inf:
            value += self.marginal.mode(self.theta).correction()
        return value / self.likelihood.scale

    def effects(self, with_slopes: bool = True) -> Effects | None:
        if self.balanced is None:
            return self.marginal.effects(self.theta, with_slopes) if self.marginal else None
        if (effects := self.balanced.means.effects) is None:
            return None
        # They follow the means' coefficients, and not an intercept that only follows rho or psi.
        transform = dense(self.likelihood.inputs.transform)
        to_means = np.linalg.inv(transform @ self.balanced.jacobian(self.theta))
        return replace(effects, slopes=effects.slopes @ transform @ to_means)

    @property
    def widening(self) -> list[float] | None:
        """By margin: the robust variance of the effects over the model's."""
        if self.balanced:
            return self.balanced.means.widening
        if self.marginal is None or not self.has_sandwich:
            return None
        return widening_of_curves(self.marginal, self.theta)
