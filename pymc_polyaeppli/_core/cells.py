"""Operations on rows of counts with frequencies."""

import math

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import MISSING


def merge_cells(counts: Ints, frequencies: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct rows in order, their summed frequencies, and each row's cell."""
    digits = np.where(counts == MISSING, 0, np.maximum(counts, -1) + 2)
    bases = (digits.max(axis=0, initial=0) + 1).tolist()
    span = math.prod(bases)
    if span < 2**63:  # Sorting one integer a row is ten times quicker than rows.
        key = np.zeros(len(counts), dtype=np.int64)
        for column, base in zip(digits.T, bases, strict=True):
            key = key * base + column
        key = key.astype(np.min_scalar_type(span))  # NumPy sorts short integers in linear time.
        _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    else:
        _, first, cell = np.unique(digits, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros(len(first), dtype=np.int64)
    np.add.at(merged, cell, frequencies)
    return counts[first], merged, cell


def records_two_margins(counts: Ints) -> bool:
    """Whether any row does. Only such a row tells shared clusters from a margin's own."""
    return bool(((counts != MISSING).sum(axis=1) > 1).any())


def may_be_shared(counts: Ints) -> Flags:
    """Return the rows that can have had a shared cluster, which leaves an event in every margin."""
    return ((counts > 0) | (counts == MISSING)).all(axis=1)


def sample_moments(counts: Ints, frequencies: Ints | Floats) -> tuple[Floats, Floats]:
    """Return means and covariances, each from the rows that recorded its margins; else NaN."""
    recorded = counts != MISSING
    weights = recorded * frequencies[:, None].astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (weights * counts).sum(axis=0) / weights.sum(axis=0)
        centred = np.where(recorded, counts - mean, 0.0)
        pairs, sums = weights.T @ recorded, centred.T @ weights
        cov = ((centred * weights).T @ centred - sums * sums.T / pairs) / (pairs - 1)
    return mean, np.where(pairs > 1, cov, np.nan)
