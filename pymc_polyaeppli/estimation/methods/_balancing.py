"""A balanced fit: first means whose totals agree with the data's, and then the rest of the law."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_polyaeppli.estimation._estimate import Errors, Estimate, Method
from pymc_polyaeppli.estimation.errors._boundary import find_boundary, on_boundary
from pymc_polyaeppli.estimation.errors._covariance import (
    has_sandwich,
    in_standard_form,
    inverse_information,
    kind_of_sandwich,
    sandwich,
)
from pymc_polyaeppli.estimation.methods._means import Estimator, Means, fit_means, shortfalls
from pymc_polyaeppli.objectives._balanced import Balanced, intercept_directions
from pymc_polyaeppli.objectives._layer import Stack
from pymc_polyaeppli.report._point import CALIBRATED


def _errors_of_both_steps(means: Means, estimate: Estimate) -> Errors:
    """The two steps' errors add up. The first is consistent whatever the other parameters are, so
    it is uncorrelated with their scores (Pierce, 1982)."""
    balanced = estimate.objective
    assert isinstance(balanced, Balanced)
    jacobian = balanced.jacobian(estimate.theta)
    boundary = find_boundary(estimate)

    # The second step's covariance if the means were known, and how that step follows the first.
    of_model = inverse_information(estimate, boundary, ~boundary.is_held)
    given_means = of_model
    if has_sandwich(estimate):
        given_means = sandwich(estimate, boundary, of_model, jacobian)
    follows = np.eye(len(jacobian)) - of_model @ (estimate.point.information * means.held)
    cov = jacobian @ (given_means + follows @ means.errors.cov @ follows.T) @ jacobian.T

    # The effects follow the means' coefficients, and not an intercept that only follows rho or psi.
    effects_jacobian = means.errors.effects_jacobian
    if effects_jacobian is not None:
        effects_jacobian = effects_jacobian @ np.linalg.inv(jacobian)

    likelihood = estimate.likelihood
    kind = "model" if likelihood.spec.pool else kind_of_sandwich(likelihood.sample)
    return replace(
        means.errors,
        cov=in_standard_form(estimate, boundary, cov),
        kind=CALIBRATED if estimate.method.calibrated else kind,
        on_boundary=np.where(
            means.held, means.errors.on_boundary, on_boundary(likelihood, boundary)
        ),
        separation=np.hstack([boundary.separation, means.errors.separation]),
        effects_jacobian=effects_jacobian,
        few_levels=tuple(x.moved_by(jacobian @ follows) for x in means.errors.few_levels),
    )


def by_balance(
    objective: Stack, method: Method, estimate: Estimator, maximise: Callable[[Stack], Estimate]
) -> Estimate:
    """`estimate` fits the first step's models, and `maximise` the second step's objective."""
    likelihood = objective.likelihood
    intercepts = intercept_directions(likelihood)
    means = fit_means(objective, method, intercepts, estimate)
    found = maximise(Balanced(objective, means.held, means.theta, intercepts))

    # A history is rated under the whole law, whose totals need not agree by themselves.
    history_shift = ()
    if likelihood.spec.unit_terms and found.effects is not None:
        history_shift = tuple(shortfalls(found.likelihood, means.theta, found.effects).tolist())

    sds = {label: sd for label, sd in means.sds_across_margins.items() if label.startswith("beta[")}
    return replace(
        found,
        converged=found.converged and means.converged,
        effects=means.effects,
        find_errors=partial(_errors_of_both_steps, means),
        sds_across_margins=sds | found.sds_across_margins,
        history_shift=history_shift,
    )
