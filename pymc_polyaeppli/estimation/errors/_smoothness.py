"""What a fit's errors gain because the smoothness of each curve is only estimated.

A curve's standard deviation is often estimated as 0, or far too low. Errors that take it as known
then take the curve's shape as known too. So each curve's mean squared error is averaged over the
posterior of its standard deviation, in the working model. The estimates stay as they are.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import softmax

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli.estimation._estimate import Errors, Estimate
from pymc_polyaeppli.estimation.errors._covariance import excess_covariance
from pymc_polyaeppli.estimation.errors._working_model import Component, Reduced, WorkingModel
from pymc_polyaeppli.integration._parts import SmoothPart, effects_by_curve
from pymc_polyaeppli.model.terms._smooth import PRIOR_SCALE

SD_GRID = np.geomspace(1e-6, 6.0, 400)  # In units of the prior's scale.
NO_INFORMATION = 1e-6  # A curve with less is not identified, as under a rate of zero.
NEGLIGIBLE = 1e-8  # A smaller share of a curve's largest variance is rounding error.


class _Errors(NamedTuple):
    """What one curve's error has beyond the delta method's covariance."""

    bias: Floats
    """The posterior mean less the estimate."""
    root: Floats
    """That of the further covariance."""


def _errors_of_one(curve: Component, sd: float, variance_of_sd: float) -> _Errors:
    """The standard deviation has the half-normal prior of `build_model`, widened to reach `sd`."""
    variances = (SD_GRID * max(PRIOR_SCALE, sd)) ** 2
    log_prior = np.log(SD_GRID) - SD_GRID**2 / 2  # That is the density of its log.
    weights = softmax(log_prior + curve.loglik(variances))
    by_sd = curve.posterior_variances(variances)
    average = weights @ by_sd
    deviations = (by_sd - average) * curve.score
    cov = np.diag(average) + (deviations.T * weights) @ deviations

    at_estimate = curve.posterior_variances(sd**2)
    slope = 2 * sd * curve.score / (1 + sd**2 * curve.information) ** 2
    known = np.diag(at_estimate) + variance_of_sd * np.outer(slope, slope)
    floor = NEGLIGIBLE * np.diag(average)  # With an sd of 0, `known` is 0.
    sizes, axes = np.linalg.eigh(excess_covariance(known + floor, cov))
    is_kept = sizes > NEGLIGIBLE * average.max()
    bias = (average - at_estimate) * curve.score
    return _Errors(bias, axes[:, is_kept] * np.sqrt(sizes[is_kept]))


def _errors_of_curves(
    estimate: Estimate, reduced: Reduced, parts: list[SmoothPart], cov: Floats
) -> Iterator[_Errors]:
    """Yield each curve's errors, with what they bring about in the other curves."""
    positions = np.concatenate([part.sd for part in parts])
    sds = estimate.theta[positions]
    has_sd = effects_by_curve(parts)
    prior = sds**2 @ has_sd
    is_free = ~estimate.likelihood.layout.held[positions]
    places = list(map(np.flatnonzero, has_sd[is_free]))
    alone = reduced.each_alone(np.diag(prior), places)

    for position, own, (information, score) in zip(positions[is_free], places, alone, strict=True):
        sd = estimate.theta[position]
        values, axes = np.linalg.eigh(information[own])
        if values[-1] > NO_INFORMATION:
            curve = Component(np.maximum(values, 0), score @ axes)
            response = -prior[:, None] * information
            response[own] = np.eye(len(own))
            bias, root = _errors_of_one(curve, sd, cov[position, position])
            yield _Errors(response @ (axes @ bias), response @ (axes @ root))


def _with_further_errors(errors: Errors, of_theta: Floats, of_effects: Floats) -> Errors:
    """Add independent errors that move theta and the effects together, one in each column.

    The effects' error is kept as a part that follows theta's, and a part that is independent of it.
    """
    assert errors.effects_jacobian is not None
    # An infinite estimate has no variance, and nothing may follow it.
    finite = np.eye(len(of_theta)) - errors.separation @ errors.separation.T
    of_theta = finite @ of_theta
    cov = errors.cov + of_theta @ of_theta.T
    sds = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    regression = (of_theta.T / sds) @ pinvh(cov / sds / sds[:, None]) / sds @ finite
    surprises = of_effects - errors.effects_jacobian @ of_theta
    unexplained = np.eye(len(regression)) - regression @ of_theta
    return replace(
        errors,
        cov=cov,
        effects_jacobian=errors.effects_jacobian + surprises @ regression,
        of_smoothness=surprises @ square_root(unexplained),
    )


def with_unknown_smoothness(
    estimate: Estimate, model: WorkingModel, parts: list[SmoothPart], errors: Errors
) -> Errors:
    reduced = model.reduced_to(parts)
    by_curve = list(_errors_of_curves(estimate, reduced, parts, errors.cov))
    if not by_curve:
        return errors
    # The biases are one error, and not independent ones. They add up in an average of two like
    # curves, and cancel in their difference.
    of_curves = np.column_stack([sum(x.bias for x in by_curve), *(x.root for x in by_curve)])
    return _with_further_errors(errors, *model.following(reduced, of_curves))
