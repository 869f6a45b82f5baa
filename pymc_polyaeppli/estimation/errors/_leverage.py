"""Leverages: how far a fit follows each row or unit, and so hides that one's error."""

import numpy as np
from scipy.linalg import pinvh

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import cross, leverages, quadratic_forms, row_blocks
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives.rows._inputs import Regressed

LARGEST_LEVERAGE = 0.9  # Beyond it a residual says almost nothing, and the model's error stands.


def _margins_rates(likelihood: Likelihood) -> list[Regressed]:
    k = likelihood.spec.k
    return [each for each in likelihood.inputs.regressed if each.is_rate and each.column < k]


def _information_by_row(likelihood: Likelihood, theta: Floats) -> Floats:
    """Return roughly what each row says of each margin's log rate: mean squared over variance."""
    counts = likelihood.sample.counts
    information = (counts != MISSING) * likelihood.row_weights[:, None]
    for rows in row_blocks(len(counts)):
        values = likelihood.row_inputs(theta, rows)
        means = values["lam"] / (1 - values["rho"])
        information[rows] *= means / likelihood.variance_over_mean(values, means)
    return information


def of_rows(likelihood: Likelihood, theta: Floats) -> Floats:
    """Return each row's leverage in the rates' coefficients, as an average over the margins.

    A row that stands for several has the leverage of one of them.
    """
    shares = _information_by_row(likelihood, theta)
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    rates = _margins_rates(likelihood)
    total = np.zeros(len(shares))
    for source in {each.source for each in rates}:
        theirs = [each for each in rates if each.source == source]
        is_free = ~np.all([likelihood.layout.held[each.part] for each in theirs], axis=0)
        if is_free.any():
            matrix = likelihood.matrices[source]
            weights = shares @ np.isin(range(shares.shape[1]), [each.column for each in theirs])
            free = matrix if is_free.all() else matrix[:, is_free]
            total += len(theirs) * leverages(free, weights)
    return np.clip(total / len(rates) / likelihood.sample.frequencies, 0, LARGEST_LEVERAGE)


def of_units(likelihood: Likelihood, cov: Floats, units: Ints, n_units: float) -> Floats:
    """Return each unit's leverage in the regression between units, as an average over the margins.

    `units` numbers each row's. `cov` is the model's covariance of theta. Each of the `n_units`
    observed units is taken to say as much as any other of a shift of all log rates.
    """
    weights = likelihood.row_weights
    sizes = np.bincount(units, weights)
    averaging = summing_matrix(units, len(sizes), weights / sizes[units])
    rates = _margins_rates(likelihood)
    total = np.zeros(len(sizes))
    for source in {each.source for each in rates}:
        matrix = likelihood.matrices[source]
        means = averaging @ matrix
        shift = pinvh(cross(matrix, weights, matrix)) @ (weights @ matrix)
        for each in (each for each in rates if each.source == source):
            block = cov[np.ix_(each.part, each.part)]
            of_shift = shift @ pinvh(block, rtol=1e-12) @ shift  # A separation has no variance.
            total += quadratic_forms(means, block) * of_shift / n_units
    return np.clip(total / len(rates), 0, LARGEST_LEVERAGE)


def in_effects(integral: Integral) -> Floats:
    """Return each row's leverage in the random effects, by rate and row."""
    cov = integral.design.row_covariances(integral.root.covariance(), list(integral.curvature))
    found = np.zeros(integral.shift.shape)
    for (i, j), curvature in integral.curvature.items():
        found[i] += curvature * cov[i, j]
    return np.clip(found / integral.rows.copies, 0, LARGEST_LEVERAGE)
