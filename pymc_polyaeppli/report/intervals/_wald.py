"""Intervals from an estimate and its standard error."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli.model._layout import Layout

MOST_UNMEASURED = 0.1  # A standard error is NaN if it would miss a larger share of its variance.


def normal_quantile(level: Any, name: str = "level") -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))


def wald_quantile(level: Any, df: Any) -> Any:
    """Return how many standard errors an interval reaches to each side."""
    quantiles = np.full(np.shape(df), normal_quantile(level))
    return stdtrit(df, (1 + level) / 2, out=quantiles, where=df < np.inf)


def two_sided(z: Any, df: Any) -> Any:
    """Return the p-value of an estimate that is z standard errors from zero."""
    return 2 * stdtr(df, -np.abs(z))


def wald(layout: Layout, values: Floats, cov: Floats, level: float, df: Any) -> Floats:
    half = wald_quantile(level, df) * np.sqrt(np.abs(cov.diagonal()))
    ends = values[:, None] + half[:, None] * [-1, 1]
    for x in layout.variables.values():
        ends[x.present] = np.clip(ends[x.present], x.values.lower, x.values.upper)
    return ends


def is_unmeasured(missed: Floats, variance: Floats) -> Flags:
    """`missed` has a quantity's change along each unmeasured direction, on its last axis."""
    return (missed**2).sum(axis=-1) > MOST_UNMEASURED * np.abs(variance)
