"""The maximum when margins are pooled: Newton steps and updates of the sds, in turn."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.fitting._shrinkage import Shrinkage
from pymc_polyaeppli.fitting.likelihood._layer import Stack
from pymc_polyaeppli.fitting.likelihood._marginal import is_sound, likelihood_of
from pymc_polyaeppli.fitting.search._maximum import (
    FINER,
    ROUGH,
    allowed_error,
    can_refine,
    with_accuracy,
)
from pymc_polyaeppli.fitting.search._settle import to_boundary
from pymc_polyaeppli.fitting.search._starts import Projection, carried_over, starts
from pymc_polyaeppli.model._across_margins import crude_rates, rough_loadings
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.optimize._newton import Optimum, maximize

ROUNDS = 100
SETTLED = 2e-3  # The sds have converged when none changes by a larger share.
ADJUSTED = (
    10  # Rounds that renew the adjustment. It could drift for long where rho and alpha trade.
)
APPROACH = 20  # Newton steps before the first update of the sds.


def _approach(objective: Shrinkage, z: Floats) -> Optimum:
    """Climb most of the way, with the wide sds that an objective starts with."""
    return maximize(objective, z, tolerance=objective.likelihood.spec.k / 2, iterations=APPROACH)


def _start(below: Stack) -> Floats:
    """Return a z with the rates of the model without factors, the same dispersion in all margins,
    and principal components as loadings."""
    likelihood, objective = below.likelihood, Shrinkage(below)
    spec, sample = likelihood.spec, likelihood.sample
    rows = sample.counts, sample.row_weights, sample.covariates
    if spec.mixing.adds:
        plain = replace(spec, mixing=Mixing(), panel=None)
        unmixed = Shrinkage(likelihood_of(plain, replace(sample, unit_labels=None)))
        theta = unmixed.to_theta(_approach(unmixed, _start(unmixed.below)).theta)
        theta = carried_over(unmixed.likelihood, theta, likelihood, np.zeros(len(objective.lower)))
    else:
        exposure = np.ones((1, 1)) if rows[2] is None else np.exp(rows[2].offset(LAM))
        theta = next(starts(below, crude_rates(*rows) * exposure))
    z = objective.to_z(theta)
    for pool in (x for x in objective.constants if x.predictor.parameter != LAM):
        z[pool.variable.present] = pool.centre
    if factors := len(objective.loadings):
        z[objective.loadings[:, : spec.k]] = rough_loadings(*rows, factors)
    return objective.clip(z)


def _alternate(objective: Shrinkage, z: Floats) -> Optimum:
    """The updates ignore how the Hessian follows the sds, and so can overshoot. A sd that
    turns back takes shorter steps from then on."""
    damping, last = np.ones(len(objective.normals)), np.zeros(len(objective.normals))
    for number in range(ROUNDS):
        z = objective.rotated(z)
        wanted = np.log(objective.better_sds(z, number < ADJUSTED) / objective.sds)
        damping = np.where(wanted * last < 0, damping / 2, np.minimum(1.2 * damping, 1.0))
        last = damping * wanted
        objective.sds = objective.sds * np.exp(last)
        found = maximize(objective, z, tolerance=1e-4, iterations=1)
        if np.abs(last).max() < SETTLED and (found.converged or (found.theta == z).all()):
            return found
        z = found.theta
    return replace(found, converged=False)


def _expanded(objective: Shrinkage, z: Floats) -> tuple[Floats, Floats]:
    """Return theta with factors of unit variance, and how far each entry was stretched.

    At the mode a factor's loadings are too small, and its scores too large by as much, since the
    prior shrinks only the former. The scores' excess sum of squares is the loadings' own, in
    sds. Moving it back leaves each row's rates as they are, and agrees with the posterior mean.
    """
    likelihood, theta, stretch = objective.likelihood, objective.to_theta(z), np.ones(len(z))
    n = likelihood.sample.by_unit(likelihood.sample.frequencies).sum()
    for at, sd in zip(objective.loadings[::-1], objective.sds[::-1], strict=False):
        stretch[at] = np.sqrt(1 + ((z[at] / sd) ** 2).sum() / n)
    gains = np.zeros(likelihood.inputs.n_rates)  # Of the log means, for the same medians.
    at = objective.loadings
    gains[: at.shape[1]] = 0.5 * (z[at] ** 2 * (stretch[at] ** 2 - 1)).sum(axis=0)
    for x in (x for x in likelihood.inputs.regressed if x.is_rate and at.size):
        project = Projection(likelihood, x)
        theta[x.part] += project(gains[x.column]) - project(0.0)
    rates = likelihood.inputs.position_of_column[: len(gains)]
    theta[rates[rates >= 0]] *= np.exp(gains[rates >= 0])
    return objective.below.clip(theta * stretch), stretch


@dataclass(frozen=True)
class Shrunk:
    """The pooled values' posterior mode, in the objective's vector z."""

    objective: Shrinkage
    mode: Floats

    @property
    def sds(self) -> dict[str, float]:
        stretch = _expanded(self.objective, self.mode)[1]
        return {x.label: x.sd * float(stretch[x.positions[0, 0]]) for x in self.objective.normals}

    def information(self) -> Floats:
        stretch = _expanded(self.objective, self.mode)[1]
        information = self.objective.information_in_theta(self.mode)
        self.objective.release()
        return information / stretch / stretch[:, None]


def shrunk_maximum(below: Stack, check_quadrature: bool) -> tuple[Optimum, float, Shrunk | None]:
    """Return the maximum, and how far a finer quadrature rule moves its value, if too far."""
    found = _approach(Shrinkage(with_accuracy(below, ROUGH)), _start(below))
    if found.value == -np.inf:
        return found, 0.0, None
    objective = Shrinkage(below)
    found = _alternate(objective, found.theta)
    z = objective.rotated(to_boundary(objective, found.theta, objective.to_theta))
    theta, error = objective.to_theta(z), 0.0
    if check_quadrature and can_refine(below):
        error = abs(with_accuracy(below, FINER).value(theta) - below.value(theta))
    if error <= allowed_error(below.likelihood):
        error = 0.0
    value = objective.marginal_loglik(z) if is_sound(below, theta) else -np.inf
    optimum = Optimum(_expanded(objective, z)[0], value, found.converged)
    return optimum, error, Shrunk(objective, z)
