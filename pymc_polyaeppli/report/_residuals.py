"""Residuals that are standard normal under the fitted model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri_exp

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.stats._view import View

FAINT = 1e-6  # One minus a sum keeps too few digits of a smaller lower tail.

type WeightedLaws = Iterable[tuple[Law, Parameters, Floats]]
"""Laws of the true counts, each with the log of its weight in each row."""


def _log_tails(margin: View, counts: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the logs of P(N < count), P(N = count) and P(N > count), for one margin."""
    log_at = margin.logpmf(counts[:, None])
    log_reached = margin.logpmf(np.where(counts > 0, AT_LEAST + counts, MISSING)[:, None])
    with np.errstate(all="ignore"):
        log_below = np.log(np.maximum(-np.expm1(log_reached), 0))
        log_above = log_reached + np.log(np.maximum(-np.expm1(log_at - log_reached), 0))
    for row in np.flatnonzero((counts > 0) & (log_below < np.log(FAINT))):
        log_below[row] = logsumexp(margin.take(row).logpmf(np.arange(counts[row])[:, None]))
    # Where the upper tail underflows, its terms fall off like those of a geometric series.
    if len(far := np.flatnonzero((log_reached == -np.inf) & (log_at > -np.inf))):
        log_next = margin.take(far).logpmf(counts[far, None] + 1)
        log_above[far] = log_next - np.log(-np.expm1(log_next - log_at[far]))
    return log_below, log_at, np.nan_to_num(log_above, nan=-np.inf, neginf=-np.inf)


def _averaged_tails(spec: Specification, laws: WeightedLaws, counts: Ints) -> Floats:
    """Return the log tails by margin, kind and row, averaged over some laws."""
    tails: Any = -np.inf
    total: Any = -np.inf
    for law, parameters, log_weight in laws:
        view = View.whole(spec.as_recorded(law), parameters)
        found = [_log_tails(view.select([i]), np.maximum(x, 0)) for i, x in enumerate(counts.T)]
        tails = np.logaddexp(tails, np.array(found) + log_weight)
        total = np.logaddexp(total, log_weight)
    return np.subtract(tails, total)


def quantile_residuals(rows: Design, laws: WeightedLaws, rng: np.random.Generator) -> pd.DataFrame:
    """Return the randomised quantile residuals of Dunn and Smyth (1996), for each observation."""
    spec, counts = rows.spec, rows.rows.counts
    check_grid(
        float(rows.rows.frequencies.sum()) * spec.k, "These residuals", "Use a sample of the rows."
    )
    each = np.repeat(np.arange(len(counts)), rows.rows.frequencies)
    residuals = np.empty((len(each), spec.k))
    for i, tails in enumerate(_averaged_tails(spec, laws, counts)):
        (below, at, above), column = tails[:, each], counts[:, i]
        share = rng.random(len(each))
        below = np.logaddexp(below, at + np.log(share))
        above = np.logaddexp(above, at + np.log1p(-share))
        smaller = np.minimum(below, above)
        found = np.where(below < above, 1, -1) * ndtri_exp(
            np.where(smaller > -np.inf, smaller, -690)
        )
        residuals[:, i] = np.where(column[each] == MISSING, np.nan, found)
    return pd.DataFrame(residuals, rows.labels[each], list(spec.margins))
