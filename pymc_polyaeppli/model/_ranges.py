"""What a tariff needs to know of the training rows. It is stored with a fit or a posterior."""

from itertools import permutations
from typing import TypedDict

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.model._design import Design

MOST_VALUES = 100  # A number with more distinct values gets a round grid.
GRID = 20


class Ranges(TypedDict):
    grids: dict[str, list[float]]
    """The values at which each numeric covariate is listed."""
    bases: dict[str, float]
    parents: dict[str, dict[str, list[int]]]
    """By term, and by each term that it is nested in: the level that holds each of its own."""


def _grid(x: Floats) -> list[float]:
    if len(distinct := np.unique(x)) <= MOST_VALUES:
        return distinct.tolist()
    steps = 10 ** np.floor(np.log10(np.ptp(x) / GRID)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps >= np.ptp(x) / GRID)]
    multiples = np.arange(np.ceil(x.min() / step), np.floor(x.max() / step) + 1)
    ends = float(x.min()), float(x.max())
    return sorted({*ends, *(float(f"{value:.12g}") for value in step * multiples)})


def ranges_of(rows: Design) -> Ranges:
    ranges = Ranges(grids={}, bases={}, parents={})
    if rows.frame is None or rows.covariates is None:
        return ranges
    for name in (x for x, levels in rows.spec.covariate_levels.items() if levels is None):
        x = to_numbers(rows.frame[name], "Covariates", name)
        ranges["grids"][name] = grid = _grid(x[rows.shares > 0])
        median = np.quantile(x, 0.5, weights=rows.shares, method="inverted_cdf")
        nearest = grid[np.abs(np.subtract(grid, median)).argmin()]
        ranges["bases"][name] = 0.0 if set(grid) <= {0, 1} else nearest
    for inner, outer in permutations(rows.spec.levelled_terms, 2):
        own, theirs = (rows.covariates.levels[term.name] for term in (inner, outer))
        parents = np.full(max(inner.n_levels, int(own.max()) + 1), -1)
        parents[own] = theirs
        is_nested = (parents[own] == theirs).all() and (parents[: inner.n_levels] >= 0).all()
        if is_nested and inner.n_levels > outer.n_levels > theirs.max() and inner.margins:
            of_levels = parents[: inner.n_levels].tolist()
            ranges["parents"].setdefault(inner.label, {})[outer.label] = of_levels
    return ranges
