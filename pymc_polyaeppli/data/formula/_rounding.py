"""Numbers that differ by rounding error alone, as 3 * 0.1 and 3 / 10 do."""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats

ROUNDING = 1e-11
"""Of a column's largest size. That allows for a difference of values 10,000 times as large."""


def rounding_error(x: Floats) -> float:
    """Return the largest difference between two values that are meant to be equal."""
    return ROUNDING * float(np.abs(x).max())


def merged(x: Floats, tolerance: float) -> Floats:
    """Return the values, with each run of close ones replaced by the one with fewest digits."""
    distinct, which = np.unique(x, return_inverse=True)
    starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > tolerance)
    sizes = np.diff(starts, append=len(distinct))
    for start, size in zip(starts[sizes > 1], sizes[sizes > 1], strict=True):
        run = distinct[start : start + size]
        run[:] = min(run.tolist(), key=lambda value: len(str(value)))
    return distinct[which]


def snapped(x: Floats, known: Floats, tolerance: float) -> Floats:
    """Return the values, with those that are close to one of some sorted others replaced by it."""
    nearest = known[np.minimum(np.searchsorted(known, x - tolerance), len(known) - 1)]
    return np.where(np.abs(nearest - x) <= tolerance, nearest, x)
