"""How well predicted means match some rows' counts: totals, deviance and Gini's index."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kl_div

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._tables import row_groups
from pymc_polyaeppli.report.forecasts._scores import ForecastScores

COLUMNS = ["actual", "expected", "ratio", "deviance", "gini"]


def _deviances(rows: Design, means: Floats) -> Floats:
    """Return the Poisson deviance by row and margin, which is zero for a missing count."""
    counts = rows.rows.counts
    return np.where(counts == MISSING, 0.0, 2 * kl_div(np.maximum(counts, 0), means))


def _gini(actual: Floats, exposure: Floats, rates: Floats) -> float:
    """Return twice the area between the diagonal and the curve of the events' share against the
    exposure's, with rows in order of their predicted rates. Equal rates count as one row."""
    if not actual.sum():
        return np.nan
    # Rounding error must not order the rows of one tariff cell by their exposure.
    which = np.unique(rates.astype(np.float32), return_inverse=True)[1]
    events, widths = (np.bincount(which, x) / x.sum() for x in (actual, exposure))
    return float(1 - widths @ (2 * events.cumsum() - events))


def evaluation_table(
    rows: Design, means: Floats, by: Any, scores: ForecastScores | None = None
) -> pd.DataFrame:
    counts, x, names = rows.rows.counts, rows.covariates, rows.spec.margins
    logs = np.zeros((1, 1)) if x is None else x.log_exposure - rows.spec.offsets(x.matrices)
    exposure = np.broadcast_to(np.exp(logs[:, : len(names)]), means.shape)
    weights, losses = rows.row_weights[:, None] * (counts != MISSING), _deviances(rows, means)
    groups = row_groups(rows, by)
    index = pd.Index(names, name="margin")
    if groups.names:
        keys = [(name, *key) for name in names for key in groups.keys]
        index = pd.MultiIndex.from_tuples(keys, names=["margin", *groups.names])
    table = []
    for i in range(len(names)):
        for at in (part[weights[part, i] > 0] for part in groups.rows):
            weight, mean, size = weights[at, i], means[at, i], exposure[at, i]
            actual, expected = weight * counts[at, i], weight @ mean
            ratio = actual.sum() / expected if expected else np.nan
            gini = _gini(actual, weight * size, mean / size)
            averages = [
                weight @ x[at, i] / weight.sum() if len(at) else np.nan for x in scores or ()
            ]
            table.append((actual.sum(), expected, ratio, weight @ losses[at, i], gini, *averages))
    return pd.DataFrame(table, index, [*COLUMNS, *(scores._fields if scores else ())])
