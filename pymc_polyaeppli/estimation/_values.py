"""The estimates as users see them. One may be infinite, or NaN if it is not identified."""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.estimation._estimate import Errors, Estimate, Solution
from pymc_polyaeppli.estimation.search._standard_form import unidentified
from pymc_polyaeppli.integration._parts import parts_of


def _finite_values(estimate: Estimate) -> Floats:
    likelihood = estimate.likelihood
    layout = likelihood.layout
    values = layout.report(estimate.working)

    of_mixing = likelihood.latent.positions
    if len(of_mixing):
        is_unidentified = unidentified(likelihood, estimate.theta) & ~estimate.has_prior
        values[of_mixing[is_unidentified[of_mixing]]] = np.nan

    for part in parts_of(layout):  # What does not vary has no correlation.
        is_zero = values[part.sd] == 0
        if len(part.correlations):
            first, second = np.tril_indices(len(is_zero), -1)
            values[part.correlations[is_zero[first] | is_zero[second]]] = np.nan
        if is_zero.all():
            values[part.of_precision] = np.nan

    for label, value in layout.spec.fixed.items():
        values[layout.labels.index(label)] = value
    return values


def _with_infinite_values(values: Floats, estimate: Estimate, errors: Errors) -> Floats:
    likelihood = estimate.likelihood
    if not likelihood.inputs.regressed:
        return values
    values = values.copy()
    along_separation = errors.separation @ (estimate.theta @ errors.separation)
    infinities = np.copysign(np.inf, likelihood.inputs.transform @ along_separation)
    has_vanished = likelihood.vanished(estimate.theta)
    for each in likelihood.inputs.regressed:
        is_infinite = errors.on_boundary[each.part]
        values[each.part] = np.where(is_infinite, infinities[each.part], values[each.part])
        is_zero = each.is_rate and has_vanished[each.column] and is_infinite[: each.n_own].all()
        if is_zero and each.intercept is not None:  # Its slopes are not identified.
            values[each.own] = np.nan
            values[each.own[each.intercept]] = -np.inf
    return values


def with_errors(estimate: Estimate) -> Solution:
    """Take the step from an estimate to its errors, and so to the values that users see."""
    if estimate.point.value == -np.inf:
        raise ValueError(
            "The data have probability zero under this model. Is a rate fixed at 0, or a "
            "zero-truncated row not at risk?"
        )
    errors = estimate.find_errors(estimate)
    values = _with_infinite_values(_finite_values(estimate), estimate, errors)
    return Solution.of(estimate, errors, values)


def values_alone(estimate: Estimate) -> Floats:
    """Return those values. Only coefficients need the errors, which say if they are infinite."""
    if estimate.likelihood.inputs.regressed:
        return with_errors(estimate).values
    return _finite_values(estimate)
