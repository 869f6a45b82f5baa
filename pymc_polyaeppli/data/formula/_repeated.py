"""Summaries of a column as they would be if each row were written out as often as it was seen."""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints

MOST_WRITTEN_OUT = 10**8  # So many numbers take 800 MB.


def mean_and_sd(x: Floats, frequencies: Ints) -> tuple[float, float]:
    """The standard deviation has the divisor n."""
    mean = np.average(x, weights=frequencies)
    return float(mean), float(np.sqrt(np.average((x - mean) ** 2, weights=frequencies)))


def quantiles(x: Floats, frequencies: Ints, shares: Floats) -> Floats:
    """Return ``np.quantile(np.repeat(x, frequencies), shares)``, without the repeats."""
    order = np.argsort(x)
    ends = np.cumsum(frequencies[order])
    ranks = shares * (ends[-1] - 1)
    below, above = (
        x[order[np.searchsorted(ends, rank, side="right")]]
        for rank in (np.floor(ranks), np.ceil(ranks))
    )
    return below + (above - below) * (ranks % 1)


def written_out(value: Any, frequencies: Ints) -> Any:
    """Return a column with its rows repeated, and any other value as it is."""
    if np.shape(value)[:1] != frequencies.shape:
        return value
    if frequencies.sum() > max(MOST_WRITTEN_OUT, len(frequencies)):
        raise ValueError(
            f"the frequencies add up to over {MOST_WRITTEN_OUT:,} rows, too many for NumPy's "
            "summaries. Write the summary as a number"
        )
    return np.repeat(value, frequencies, axis=0)
