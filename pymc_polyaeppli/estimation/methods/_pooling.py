"""Empirical Bayes for pooled margins: Newton steps and updates of the sds, in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.estimation._estimate import Errors, Estimate
from pymc_polyaeppli.estimation.errors._of_maximum import errors_of_maximum
from pymc_polyaeppli.estimation.errors._penalised_tests import of_pooled_terms
from pymc_polyaeppli.estimation.methods._maximum import Settings
from pymc_polyaeppli.estimation.search._quadrature import (
    ROUGH_ACCURACY,
    excess_error,
    with_accuracy,
)
from pymc_polyaeppli.estimation.search._standard_form import to_boundary
from pymc_polyaeppli.estimation.search._starts import carried_over, usual_starts
from pymc_polyaeppli.model._across_margins import crude_rates, rough_loadings
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.objectives._cox_reid import Adjustment
from pymc_polyaeppli.objectives._layer import LayerPoint, Stack
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.objectives._pooled import LONGEST_POOLED_STEP, Pooled, PooledPoint
from pymc_polyaeppli.objectives._projection import Projection
from pymc_polyaeppli.optimize._curvature import Curvature, curvature_for
from pymc_polyaeppli.optimize._newton import Newton, Optimum
from pymc_polyaeppli.optimize._objective import Derivatives, HessianKind, Point
from pymc_polyaeppli.optimize._step import positive_inverse

FIRST_STEPS = 20  # Of Newton's method, before the first update of the sds.
MOST_ROUNDS = 100
ADJUSTING_ROUNDS = 10  # They renew the adjustment, which could drift long as rho and alpha trade.
SETTLED_SDS = 2e-3  # The sds have converged when none changes by a larger share.
SD_UPDATES_IN_A_ROUND = 2  # All use one Hessian of the likelihood.
LARGEST_SD_RATIO = 2.0  # The most that one round multiplies or divides an sd by.
TRUSTED_STEP = 0.5  # How far a quadratic model of the likelihood may move a standardised value.


def has_pooled_values(objective: Stack) -> bool:
    """It has none if balance, or fixed values, hold all that would be pooled."""
    return objective.likelihood.spec.pool and bool(Pooled(objective).normals)


class _PooledCurvature(Curvature):
    """Keeps the likelihood's part of the Hessian while only the sds change."""

    def __init__(self, below: Stack) -> None:
        self._curvature_below = curvature_for(below)
        self._point_below: Point | None = None

    def for_step(self, point: Point) -> Derivatives:
        assert isinstance(point, PooledPoint)
        if point.below is not self._point_below:
            self._point_below = point.below
            below = self._curvature_below.for_step(point.below)
            self._gradient_below = below.gradient
            self._hessian_in_z = point.change.in_z(below).hessian
        gradient = point.gradient_from(self._gradient_below)
        # This ridge vanishes at the mode. Far from it, no one margin can hold up the others' steps.
        ridge = np.abs(gradient) * point.objective.has_prior / LONGEST_POOLED_STEP
        return Derivatives(gradient, point.hessian_with_ridge(self._hessian_in_z, ridge))


def _approach(pooled: Pooled, z: Floats) -> Optimum:
    """Go most of the way to the mode, with the wide sds that an objective starts with."""
    optimizer = Newton(pooled, _PooledCurvature(pooled.below))
    return optimizer.maximize(z, tolerance=pooled.likelihood.spec.k / 2, iterations=FIRST_STEPS)


def _start(pooled: Pooled) -> Floats:
    """Return a z with the rates of the model without latent factors, the same dispersion in all
    margins, and principal components as loadings."""
    likelihood = pooled.likelihood
    spec = likelihood.spec
    sample = likelihood.sample
    x = sample.covariates
    if spec.mixing.adds:
        plain = replace(spec, mixing=Mixing(), panel=None)
        unmixed = Pooled(likelihood_of(plain, replace(sample, unit_labels=None)))
        theta = unmixed.to_theta(_approach(unmixed, _start(unmixed)).theta)
        theta = carried_over(unmixed.likelihood, theta, likelihood)
    else:
        exposure = np.ones((1, 1)) if x is None else np.exp(x.offset(LAM))
        means = crude_rates(sample.counts, sample.row_weights, x) * exposure
        theta = next(usual_starts(pooled.below, means))

    z = pooled.to_z(theta)
    for pool in pooled.constants:
        if pool.predictor.parameter != LAM:
            z[pool.variable.present] = pool.centre
    if n_factors := len(pooled.loadings):
        loadings = rough_loadings(sample.counts, sample.row_weights, x, n_factors)
        z[pooled.loadings[:, : spec.k]] = loadings
    return pooled.clip(z)


def _better_sds(point: PooledPoint, curvature: Curvature) -> tuple[Floats, Floats]:
    """Return the sds after a few updates on a quadratic model of the likelihood, and the
    covariance of z that the last one used."""
    pooled = point.objective
    z = point.theta
    is_inside = (pooled.lower < z) & (z < pooled.upper)
    inside = np.ix_(is_inside, is_inside)
    cov = np.zeros((len(z), len(z)))
    updated = pooled
    for _ in range(SD_UPDATES_IN_A_ROUND):
        derivatives = curvature.for_step(replace(point, objective=updated))
        if not derivatives.are_finite:
            break
        cov[inside] = positive_inverse(-derivatives.hessian[inside])[0]
        step = cov @ derivatives.gradient
        mode = z + step / max(np.abs(step[pooled.has_prior]).max() / TRUSTED_STEP, 1.0)
        sds = [normal.next_sd(mode, cov) for normal in updated.normals]
        limits = pooled.sds / LARGEST_SD_RATIO, pooled.sds * LARGEST_SD_RATIO
        updated = pooled.with_sds(np.clip(sds, *limits))
    return updated.sds, cov


def _adjustment_at(point: PooledPoint, cov: Floats) -> Adjustment:
    likelihood = point.objective.likelihood
    k = likelihood.spec.k
    df = np.zeros(k)  # Each margin's effective number of coefficients and loadings.
    for normal in point.objective.normals:
        if normal.of_rates:
            df += (1 - cov.diagonal()[normal.positions] / normal.sd**2).sum(axis=0)[:k]
    return Adjustment.at(likelihood, point.below.theta, np.maximum(df, 0))


def _alternate(pooled: Pooled, z: Floats) -> tuple[Newton, Optimum]:
    """Return the optimiser of the objective with the last sds, and its maximum."""
    optimizer = Newton(pooled, _PooledCurvature(pooled.below))
    damping = np.ones(len(pooled.normals))
    change = np.zeros(len(pooled.normals))  # Of the log sds.
    for number in range(MOST_ROUNDS):
        point = optimizer.at(pooled.rotated(z))
        sds, cov = _better_sds(point, optimizer.curvature)
        if number < ADJUSTING_ROUNDS:
            pooled = pooled.with_adjustment(_adjustment_at(point, cov))

        # The updates ignore how the Hessian follows the sds, and so can overshoot. An sd that turns
        # back takes shorter steps from then on.
        wanted = np.log(sds / pooled.sds)
        damping = np.where(wanted * change < 0, damping / 2, np.minimum(1.2 * damping, 1.0))
        change = damping * wanted
        pooled = pooled.with_sds(pooled.sds * np.exp(change))

        optimizer = Newton(pooled, optimizer.curvature, optimizer.warm_start)
        found = optimizer.maximize(replace(point, objective=pooled), tolerance=1e-4, iterations=1)
        z = found.theta
        has_stopped = found.converged or (z == point.theta).all()
        if np.abs(change).max() < SETTLED_SDS and has_stopped:
            return optimizer, found
    return optimizer, replace(found, converged=False)


def _with_unit_factors(mode: PooledPoint) -> tuple[Floats, Floats]:
    """Return theta with latent factors of unit variance, and how far each entry was stretched.

    At the mode a factor's loadings are too small, and its scores too large by as much, since the
    prior shrinks only the former. The scores' excess sum of squares is the loadings' own, in
    sds. Moving it back leaves each row's rates as they are, and agrees with the posterior mean.
    """
    pooled = mode.objective
    likelihood = pooled.likelihood
    z = mode.theta
    theta = mode.below.theta.copy()
    stretch = np.ones(len(z))
    if not pooled.loadings.size:
        return pooled.below.clip(theta), stretch

    n_units = likelihood.sample.by_unit(likelihood.sample.frequencies).sum()
    for at, sd in zip(pooled.loadings, pooled.sds[-len(pooled.loadings) :], strict=True):
        stretch[at] = np.sqrt(1 + ((z[at] / sd) ** 2).sum() / n_units)

    # Larger loadings with the same medians give larger means.
    at = pooled.loadings
    log_gains = np.zeros(likelihood.inputs.n_rates)
    log_gains[: at.shape[1]] = 0.5 * (z[at] ** 2 * (stretch[at] ** 2 - 1)).sum(axis=0)
    for rate in likelihood.inputs.regressed:
        if rate.is_rate:
            theta[rate.own] += Projection(likelihood, rate).adding(log_gains[rate.column])
    constants = likelihood.inputs.position_of_column[: len(log_gains)]
    theta[constants[constants >= 0]] *= np.exp(log_gains[constants >= 0])
    return pooled.below.clip(theta * stretch), stretch


@dataclass(frozen=True, eq=False)
class _Integrated(LayerPoint):
    """A pooled estimate, as a point of the objective without pooling.

    Its value has the pooled values integrated out, and its information includes their density.
    """

    mode: PooledPoint
    stretch: Floats

    @cached_property
    def value(self) -> float:
        return self.mode.integrated_loglik() if self.mode.value > -np.inf else -np.inf

    @property
    def loglik(self) -> float:
        return self.value

    def gradient_from(self, gradient: Floats) -> Floats:
        return self.to_z.T @ self.mode.gradient_from(gradient)

    def hessian_from(self, below: Derivatives) -> Floats:
        return self.to_z.T @ (self.to_z.T @ self.mode.hessian_from(below)).T

    @cached_property
    def to_z(self) -> sparse.csr_array:
        """The Jacobian of z in theta."""
        inverse = sparse.linalg.inv(self.mode.change.jacobian.tocsc())
        return sparse.csr_array(inverse @ sparse.diags_array(1 / self.stretch))

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.derivatives_from(self.mode.below.derivatives)

    @property
    def gradient(self) -> Floats:
        return self.derivatives.gradient

    @cached_property
    def information(self) -> Floats:
        """Many margins make a Hessian slow, so one that is exact is not refined."""
        at_mode = self.mode.below
        if self.objective.hessian_kind is HessianKind.ROUGH:
            return -self.hessian_from(Derivatives(at_mode.gradient, -at_mode.information))
        return -self.derivatives.hessian


def _errors_with_tests(estimate: Estimate) -> Errors:
    errors = errors_of_maximum(estimate)
    point = estimate.point
    assert isinstance(point, _Integrated)
    likelihood = estimate.likelihood
    if not likelihood.spec.has_formula or np.isnan(errors.cov).any():
        return errors
    transform = dense(likelihood.inputs.transform)
    in_z = np.zeros(transform.shape)
    for normal in point.mode.objective.normals:
        if not normal.label.endswith(f"[{INTERCEPT}]"):
            normal.add_precision(in_z, are_means_known=False)
    to_z = point.to_z @ np.linalg.inv(transform)
    tests = of_pooled_terms(estimate, errors, to_z.T @ in_z @ to_z)
    return replace(errors, tests=errors.tests | tests, sandwich=None)


def by_pooling(optimizer: Newton, settings: Settings) -> Estimate:
    """It has one start of its own, and needs optimisers of its own, so it takes no hints."""
    objective = optimizer.objective
    pooled = Pooled(objective)
    found = _approach(Pooled(with_accuracy(objective, ROUGH_ACCURACY)), _start(pooled))
    mode = pooled.at(found.theta)
    quadrature_error = 0.0
    if found.value > -np.inf:
        optimizer, found = _alternate(pooled, found.theta)
        pooled = optimizer.objective
        mode = optimizer.at(pooled.rotated(to_boundary(optimizer, found.theta)))
        if settings.check_quadrature:
            quadrature_error = excess_error(mode.below)

    theta, stretch = _with_unit_factors(mode)
    is_same = np.array_equal(theta, mode.below.theta)
    below = mode.below if is_same else objective.at(theta, mode.warm_start)
    return Estimate(
        point=_Integrated(objective, theta, below, mode, stretch),
        method=settings.method,
        converged=bool(found.converged),
        n_params=pooled.n_params,
        has_prior=pooled.has_prior,
        effects=below.base.effects,
        find_errors=_errors_with_tests,
        has_profile=False,
        quadrature_error=quadrature_error,
        sds_across_margins={
            normal.label: normal.sd * float(stretch[normal.positions[0, 0]])
            for normal in pooled.normals
        },
    )
