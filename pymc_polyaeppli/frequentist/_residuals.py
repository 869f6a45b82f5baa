"""Residuals that are standard normal under the fitted model."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, check_grid
from pymc_polyaeppli.frequentist._prediction import Prediction
from pymc_polyaeppli.frequentist._results import Results
from pymc_polyaeppli.specification._design import Design


def quantile_residuals(results: Results, rows: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Return the randomised quantile residuals of Dunn and Smyth (1996), for each observation."""
    spec, counts = results.spec, rows.rows.counts
    check_grid(
        float(rows.rows.frequencies.sum()) * spec.k, "These residuals", "Use a sample of the rows."
    )
    each = np.repeat(np.arange(len(counts)), rows.rows.frequencies)
    view = Prediction(results, rows.covariates, len(counts)).view(recorded=True)
    residuals = np.empty((len(each), spec.k))
    for i, column in enumerate(counts.T):
        margin, count = view.select([i]), column[:, None]
        chance = np.exp(margin.logpmf(count))[each]
        log_reached = margin.logpmf(np.where(count > 0, AT_LEAST + np.maximum(count, 0), MISSING))[
            each
        ]
        share = rng.random(len(each))
        below = np.maximum(-np.expm1(log_reached), 0) + share * chance
        above = np.maximum(np.exp(log_reached) - chance, 0) + (1 - share) * chance
        found = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
        residuals[:, i] = np.where(column[each] == MISSING, np.nan, found)
    return pd.DataFrame(residuals, rows.labels[each], list(spec.margins))
