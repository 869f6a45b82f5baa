"""Wald, profile-likelihood and bootstrap intervals. Each is an array of lower and upper ends."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.estimation._estimate import Solution
from pymc_polyaeppli.estimation._estimation import refit
from pymc_polyaeppli.estimation._point_fit import working_cov
from pymc_polyaeppli.estimation._replicate import replicate
from pymc_polyaeppli.estimation._values import values_alone
from pymc_polyaeppli.estimation.intervals._derived_profile import DerivedProfile
from pymc_polyaeppli.estimation.intervals._profile import Profile
from pymc_polyaeppli.estimation.methods._moments import NoMomentEstimate
from pymc_polyaeppli.estimation.search._sharing import with_share_free
from pymc_polyaeppli.report.intervals._wald import normal_quantile, wald

SIDES = -1, 1


def _with_share_free(solution: Solution) -> Solution:
    """Return the same solution, with an objective in which a share of 0 can grow."""
    objective = with_share_free(solution.objective)
    if objective is solution.objective:
        return solution
    return replace(solution, objective=objective, value=objective.value(solution.theta))


def profile(
    solution: Solution, quantiles: Floats, which: Flags, progressbar: bool = False
) -> Floats:
    """Return the values whose likelihood-ratio test passes; NaN outside `which`.

    `quantiles` has, for each parameter, the root of the largest statistic that passes.
    """
    solution = _with_share_free(solution)
    likelihood = solution.likelihood
    layout = likelihood.layout
    varies = (likelihood.lower < likelihood.upper) | layout.from_factors
    chosen = np.flatnonzero(which & varies).tolist()
    derived_terms = {
        j: term
        for term in layout.spec.random_terms
        if term.mixes_units
        for j in layout.positions_of_term(term)
    }

    working_ends = np.full((2, len(layout.labels)), np.nan)
    derived_ends = {}
    with progress("Profiles", len(chosen), progressbar) as advance:
        for j in chosen:
            quantile = float(quantiles[j])
            if j in derived_terms:
                derived = DerivedProfile(solution, derived_terms[j], j, quantile)
                derived_ends[j] = [derived.end(side) for side in SIDES]
            else:
                working_ends[:, j] = [Profile(solution, j, quantile).end(side) for side in SIDES]
            advance(1)
    with np.errstate(invalid="ignore"):
        ends = np.sort(layout.report(working_ends), axis=0).T
    for j, found in derived_ends.items():
        ends[j] = found
    return ends


def has_quick_profile(solution: Solution) -> bool:
    likelihood = solution.likelihood
    return solution.has_profile and likelihood.sample.is_table and likelihood.mixture is None


def wald_or_profile(solution: Solution, level: float) -> Floats:
    """Return Wald intervals, and profile ones where those do not exist."""
    likelihood = solution.likelihood
    working = likelihood.inputs.transform @ solution.theta
    cov = likelihood.layout.value_cov(working, working_cov(solution), solution.errors.on_boundary)
    ends = wald(likelihood.layout, solution.values, cov, level, likelihood.sample.df)
    is_lacking = np.isnan(ends).any(axis=1)
    if is_lacking.any():
        quantiles = np.full(len(ends), normal_quantile(level))
        ends[is_lacking] = profile(solution, quantiles, is_lacking)[is_lacking]
    return ends


def _resampled_values(solution: Solution, rng: np.random.Generator) -> Floats | None:
    try:
        found = refit(solution, solution.likelihood.sample.resampled(rng))
    except NoMomentEstimate:
        return None
    return values_alone(found) if found.converged else None


def bootstrap(solution: Solution, level: float, replications: int, **options: Any) -> Floats:
    """Return percentile intervals from resampling the observations, or their clusters."""
    normal_quantile(level)
    task = partial(_resampled_values, solution)
    (results,) = replicate([task], replications, "Bootstrap", **options)
    values = np.array([x for x in results if x is not None])
    if n_failed := replications - len(values):
        warn(f"{n_failed} of {replications} bootstrap fits failed. The intervals leave them out.")
    if not len(values):
        return np.full((len(solution.theta), 2), np.nan)

    # These are order statistics, since values may be infinite. One that is NaN could be anything.
    tail = (1 - level) / 2
    is_unidentified = np.isnan(values)
    lower = np.quantile(np.where(is_unidentified, -np.inf, values), tail, 0, method="lower")
    upper = np.quantile(np.where(is_unidentified, np.inf, values), 1 - tail, 0, method="higher")
    return np.column_stack([lower, upper])
