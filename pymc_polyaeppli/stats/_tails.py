"""Cumulative probabilities.

Line up events and end a cluster after each with chance 1 - ρ. Then j clusters hold at most n
events exactly when the first n events end at least j clusters, and that number is binomial.
"""

import numpy as np
from scipy.stats import binom

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints

_ADVICE = "Ask for fewer or smaller counts at a time."


def binomial_weights(n: Ints, rho: Floats) -> tuple[Ints, Floats]:
    """Return 0, 1, ... and, on a last axis, the chance that n events end so many clusters."""
    ends = np.arange(n.max(initial=0) + 1)
    check_grid(float(np.broadcast(n, rho).size * ends.size), "This cumulative sum", _ADVICE)
    return ends, binom.pmf(n[..., None] - ends, n[..., None], rho[..., None])


def joint_cdf(family: Family, parameters: Parameters, counts: Ints) -> float:
    """Return P(N <= counts) for one row of counts and one set of parameters."""
    rates = parameters.rates
    nodes, log_weights = family.series_rule(np, counts.sum(), rates, *parameters.extras)
    weights = np.exp(log_weights - family.law.log_none(np, nodes[:, None] * rates).sum(axis=1))
    # The rule is for rows with a cluster, and may miss part of the row with none.
    missed = np.exp(family.log_all_zero(np, rates, *parameters.extras)) - np.exp(log_weights).sum()
    check_grid((counts.min() + 1.0) * (counts.max() + 1.0), "This cumulative sum", _ADVICE)
    shared = np.arange(counts.min() + 1)
    terms = family.law.pmf(shared, nodes[:, None] * rates[-1])
    for n, rate, rho in zip(counts, rates, parameters.rho, strict=False):
        ends, chance = binomial_weights(np.asarray(n), np.asarray(rho))
        padded = np.append(chance, np.zeros(shared[-1]))
        given_shared = np.lib.stride_tricks.sliding_window_view(padded, n + 1)
        terms *= family.law.cdf(ends, nodes[:, None] * rate) @ given_shared.T
    return min(float(weights @ terms.sum(axis=1) + missed), 1.0)
