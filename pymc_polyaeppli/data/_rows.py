"""Rows of counts in the user's order, with how often each was seen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.laws.law import Limits
from pymc_polyaeppli._core.laws.top_coding import capped, lower_limits
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.data._counts import read_frequencies, read_recorded_counts, require_header
from pymc_polyaeppli.data._frames import to_pandas


@dataclass(frozen=True)
class Rows:
    counts: Ints
    frequencies: Ints
    names: tuple[str, ...]
    upper: Limits
    """The count at which each margin is top-coded, or None."""

    def capped_at(self, upper: Limits) -> "Rows":
        """Return the rows as they would be recorded with these further limits."""
        limits = lower_limits(self.upper, upper)
        return (
            replace(self, counts=capped(self.counts, limits), upper=limits) if any(upper) else self
        )

    @property
    def informative(self) -> np.ndarray:
        """Which rows were seen, with a count recorded."""
        return (self.frequencies > 0) & (self.counts != MISSING).any(axis=1)

    def merged(self) -> tuple[Ints, Ints]:
        """Return the distinct informative rows, sorted, and their frequencies."""
        keep = slice(None) if (informative := self.informative).all() else informative
        return merge_cells(self.counts[keep], self.frequencies[keep])[:2]

    def require_recorded(self) -> None:
        ever = ((self.counts != MISSING) & (self.frequencies > 0)[:, None]).any(axis=0)
        if not ever.any():
            raise ValueError(
                "The data have no row with a recorded count, so there is nothing to fit."
            )
        if not ever.all():
            name = self.names[ever.argmin()]
            raise ValueError(f"Column {name!r} is missing in every row. Leave it out.")


def read_rows(data: Any, frequencies: Any) -> Rows:
    """Read counts, with frequencies that are None, an array or the name of a column."""
    data, where = to_pandas(data), "frequencies"
    if isinstance(frequencies, str):
        if frequencies not in (columns := list(getattr(data, "columns", ()))):
            if columns:
                require_header(data)
            raise ValueError(f"frequencies names {frequencies!r}, but the columns are {columns}.")
        where = f"column {frequencies!r}"
        blank = data.isna().all(axis=1)
        data, frequencies = data.drop(columns=frequencies), data[frequencies].mask(blank, 0)
    require_same_order(data, frequencies)
    counts, names, upper = read_recorded_counts(data)
    return Rows(counts, read_frequencies(frequencies, len(counts), where), names, upper)


def require_same_order(data: Any, frequencies: Any) -> None:
    """Frequencies go by position, so refuse an index that says to pair them otherwise."""
    if isinstance(data, pd.DataFrame | pd.Series) and isinstance(frequencies, pd.Series):
        ours, theirs = data.index, frequencies.index
        if not ours.equals(theirs) and set(ours) == set(theirs):
            raise ValueError(
                "The counts and the frequencies have the same index in another order. Use "
                "frequencies.loc[counts.index] to pair them by label, or .to_numpy() by position."
            )


def number_rows(columns: Iterable[np.ndarray]) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, and which of them each row is."""
    kind = np.zeros((), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        kind, kinds = pd.factorize(kind * len(values) + codes)
        if len(kinds) == len(kind):
            break
    return np.unique(kind, return_index=True)[1], kind
