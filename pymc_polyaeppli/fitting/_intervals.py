"""Wald, profile-likelihood and bootstrap intervals. Each is an array of lower and upper ends."""

from functools import partial
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting._estimation import refit
from pymc_polyaeppli.fitting._moments import NoMomentEstimate
from pymc_polyaeppli.fitting._profile import DerivedProfile, Profile
from pymc_polyaeppli.fitting._replicate import replicate
from pymc_polyaeppli.report._wald import normal_quantile, wald


def profile(estimate: Estimate, level: float, which: Flags, progressbar: bool = False) -> Floats:
    """Return the values whose likelihood-ratio test passes; NaN outside `which`."""
    estimate = estimate.with_share_free()
    likelihood, quantile = estimate.likelihood, normal_quantile(level)
    ends = np.full((2, len(estimate.theta)), np.nan)
    layout, derived = likelihood.layout, {}
    varies = (likelihood.lower < likelihood.upper) | layout.from_factors
    chosen = np.flatnonzero(which & varies).tolist()
    terms = {j: x for x in layout.spec.random_terms for j in layout.positions_of_term(x)}
    with progress("Profiles", len(chosen), progressbar) as advance:
        for j in chosen:
            if j in terms and terms[j].mixes_units:
                derived[j] = [*map(DerivedProfile(estimate, terms[j], j, quantile).end, (-1, 1))]
            else:
                ends[:, j] = [Profile(estimate, j, quantile).end(side) for side in (-1, 1)]
            advance(1)
    with np.errstate(invalid="ignore"):
        ends = np.sort(layout.report(ends), axis=0).T
    for j, found in derived.items():
        ends[j] = found
    return ends


def has_quick_profile(estimate: Estimate) -> bool:
    likelihood = estimate.likelihood
    return estimate.has_profile and likelihood.sample.is_table and likelihood.mixture is None


def wald_or_profile(estimate: Estimate, level: float) -> Floats:
    """Return Wald intervals, and profile ones where those do not exist."""
    layout, values = estimate.likelihood.layout, estimate.values
    cov = layout.value_cov(estimate.working, estimate.working_cov, estimate.on_boundary)
    ends = wald(layout, values, cov, level, estimate.likelihood.sample.df)
    if (lacking := np.isnan(ends).any(axis=1)).any():
        ends[lacking] = profile(estimate, level, lacking)[lacking]
    return ends


def _resampled_values(estimate: Estimate, rng: np.random.Generator) -> Floats | None:
    try:
        found = refit(estimate, estimate.likelihood.sample.resampled(rng))
        return found.values if found.optimum.converged else None
    except NoMomentEstimate:
        return None


def bootstrap(estimate: Estimate, level: float, replications: int, **options: Any) -> Floats:
    """Return percentile intervals from resampling the observations, or their clusters."""
    normal_quantile(level)
    results = replicate(
        [partial(_resampled_values, estimate)], replications, "Bootstrap", **options
    )[0]
    values = np.array([x for x in results if x is not None]).reshape(-1, len(estimate.theta))
    if len(values) < replications:
        failed = replications - len(values)
        warn(f"{failed} of {replications} bootstrap fits failed. The intervals leave them out.")
    if not len(values):
        return np.full((len(estimate.theta), 2), np.nan)
    # Order statistics, since values may be infinite. A moot value could be anything.
    moot, tail = np.isnan(values), (1 - level) / 2
    lower = np.quantile(np.where(moot, -np.inf, values), tail, 0, method="lower")
    upper = np.quantile(np.where(moot, np.inf, values), 1 - tail, 0, method="higher")
    return np.column_stack([lower, upper])
