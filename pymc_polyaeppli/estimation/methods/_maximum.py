"""Maximum likelihood, and the posterior mode: the highest maximum of an objective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.estimation._estimate import Estimate, Method
from pymc_polyaeppli.estimation.errors._of_maximum import errors_of_maximum
from pymc_polyaeppli.estimation.search._maximum import find_maximum
from pymc_polyaeppli.estimation.search._quadrature import refined
from pymc_polyaeppli.estimation.search._standard_form import matched, standard_form
from pymc_polyaeppli.optimize._newton import Newton, Optimum

EQUAL_DENSITIES = 1e-3  # Log densities that differ by less count as equal.


@dataclass(frozen=True)
class Settings:
    """How to look for a maximum."""

    method: Method
    hints: Sequence[Floats] = ()
    """Starts that the caller knows of."""
    only_hints: bool = True
    """Whether the usual starts are left out, if there are hints."""
    like: Floats | None = None
    """A point whose classes and latent factors the estimate's are labelled after."""
    check_quadrature: bool = True


def _in_standard_form(optimizer: Newton, optimum: Optimum, like: Floats | None) -> Floats:
    objective = optimizer.objective
    theta = standard_form(objective.likelihood, optimum.theta)
    if like is not None:
        theta = matched(objective.likelihood.layout, theta, like)
    if not objective.has_prior.any():
        return theta
    # A prior may tell apart what the data cannot.
    for candidate in (theta, np.where(objective.has_prior, optimum.theta, theta)):
        if optimizer.value(candidate) >= optimum.value - EQUAL_DENSITIES:
            return candidate
    return optimum.theta


def by_maximum(optimizer: Newton, settings: Settings) -> Estimate:
    optimum = find_maximum(optimizer, settings.hints, settings.only_hints)
    theta = optimum.theta
    quadrature_error = 0.0
    if optimum.value > -np.inf:
        if settings.check_quadrature:
            optimizer, optimum, quadrature_error = refined(optimizer, optimum)
        theta = _in_standard_form(optimizer, optimum, settings.like)
    point = optimizer.at(theta)
    return Estimate(
        point=point,
        method=settings.method,
        converged=bool(optimum.converged),
        n_params=point.objective.likelihood.n_params,
        has_prior=point.objective.has_prior,
        effects=point.base.effects,
        find_errors=errors_of_maximum,
        has_profile=not settings.method.robust,
        quadrature_error=quadrature_error,
    )
