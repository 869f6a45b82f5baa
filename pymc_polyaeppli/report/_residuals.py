"""Residuals that are standard normal under the fitted model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri_exp

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, check_grid
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.stats._view import View

FAINT = 1e-6  # One minus a sum keeps too few digits of a smaller lower tail.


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


def _averaged_tails(views: Iterable[View], counts: Ints, left_out: bool) -> Floats:
    """Return the log tails by margin, kind and row, averaged over some draws' views.

    Weighting each draw by one over a row's probability leaves that row out of the posterior.
    """
    tails: Any = -np.inf
    total: Any = -np.inf
    for view in views:
        found = [_log_tails(view.select([i]), np.maximum(x, 0)) for i, x in enumerate(counts.T)]
        log_weight = np.minimum(-view.logpmf(counts), 700.0) if left_out else 0.0
        tails = np.logaddexp(tails, np.array(found) + log_weight)
        total = np.logaddexp(total, log_weight)
    return np.subtract(tails, total)


def quantile_residuals(
    rows: Design, views: Iterable[View], rng: np.random.Generator, left_out: bool = False
) -> pd.DataFrame:
    """Return the randomised quantile residuals of Dunn and Smyth (1996), for each observation."""
    spec, counts = rows.spec, rows.rows.counts
    check_grid(
        float(rows.rows.frequencies.sum()) * spec.k, "These residuals", "Use a sample of the rows."
    )
    each = np.repeat(np.arange(len(counts)), rows.rows.frequencies)
    residuals = np.empty((len(each), spec.k))
    for i, tails in enumerate(_averaged_tails(views, counts, left_out)):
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
