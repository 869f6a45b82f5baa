"""Observed and expected frequencies, by cell."""

import math

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.mixing.lognormal import NODES, Lognormal
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.report._point import PointFit

MAX_FULL_GRID = 10_000  # A larger grid is mostly empty, and only its observed cells are listed.
MAX_PROBABILITIES = 1e9  # A few minutes of the kernel.


def expected_frequencies(fitted: PointFit, sample: Sample) -> pd.DataFrame:
    spec = fitted.spec
    x = sample.covariates
    counts = sample.counts
    frequencies = sample.frequencies
    law, parameters = fitted.law(x)
    # An average over a row's effects costs as much as several probabilities.
    cost = min(4 ** parameters["loadings"].shape[-2], NODES) if isinstance(law, Lognormal) else 1
    law = spec.as_recorded(law)
    cells, observed = counts, frequencies
    sides = (np.maximum(counts.max(axis=0), 0) + 1).tolist()
    if math.prod(sides) <= MAX_FULL_GRID:
        grid = np.indices(sides).reshape(len(sides), -1).T
        cells, observed = np.vstack([cells, grid]), np.pad(observed, (0, len(grid)))
    cells, observed, _ = merge_cells(cells, observed)
    if parameters.batch_shape and (work := cost * len(cells) * len(counts)) > MAX_PROBABILITIES:
        raise ValueError(
            f"That takes {work:,} probabilities; the limit is "
            f"{MAX_PROBABILITIES:,.0f}. pa.predictive_frequencies simulates such tables instead."
        )
    # A cell is expected only among the rows that recorded the same margins.
    expected = np.zeros(len(cells))
    for pattern in np.unique(counts == MISSING, axis=0):
        rows, which = (((x == MISSING) == pattern).all(axis=1) for x in (counts, cells))
        logpmf, weights = law.logpmf, frequencies[rows]
        if parameters.batch_shape:
            each = parameters.take(rows)
            with progress("Expected frequencies", int(which.sum())) as advance:
                for j in np.flatnonzero(which):
                    expected[j] = np.exp(logpmf(cells[j], each)) @ weights
                    advance(1)
        else:
            expected[which] = np.exp(logpmf(cells[which], parameters)) * weights.sum()
    levels = [
        pd.arrays.IntegerArray(x.copy(), x == MISSING) if (x == MISSING).any() else x
        for x in cells.T
    ]
    index = pd.MultiIndex.from_arrays(levels, names=spec.margins)
    return pd.DataFrame({"observed": observed, "expected": expected}, index=index)
