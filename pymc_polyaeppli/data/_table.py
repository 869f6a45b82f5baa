"""Rows of counts, stored once each with how often they were seen."""

from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.laws.law import Limits
from pymc_polyaeppli._core.laws.top_coding import lower_limits
from pymc_polyaeppli._core.limits import MISSING, check_grid
from pymc_polyaeppli._core.moments import dispersion_index
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data._crosstab import looks_like_crosstab, read_crosstab
from pymc_polyaeppli.data._labels import class_labels
from pymc_polyaeppli.data._rows import Rows, read_rows


class FrequencyTable:
    """The distinct rows of a data set of counts, and how often each was seen.

    Build one with `from_rows` or `from_crosstab`. Tables cannot be changed; ``a + b`` pools two.
    A row in which nothing was recorded carries no information, and is not counted. A margin may
    be right-censored, as in "8 or more"; a sum of two tables then has the lower limit.

    Examples
    --------
    >>> table = pa.FrequencyTable.from_rows([[0, 0], [2, 1], [0, 0]])
    >>> table.cells.tolist(), table.frequencies.tolist(), table.n
    ([[0, 0], [2, 1]], [2, 1], 3)
    """

    _counts: Ints
    _frequencies: Ints
    _names: tuple[str, ...]
    _upper: Limits

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Use FrequencyTable.from_rows or FrequencyTable.from_crosstab.")

    @classmethod
    def _merge(cls, rows: Rows) -> Self:
        table = cls.__new__(cls)
        (table._counts, table._frequencies), table._names = rows.merged(), rows.names
        table._upper = rows.upper
        return table

    @classmethod
    def from_rows(cls, rows: Any, frequencies: Any = None) -> Self:
        """Count the distinct rows of an array, a list or a data frame.

        Parameters
        ----------
        rows : array_like or DataFrame
            A row for each observation or cell, and a column for each margin. A missing value is
            a margin that was not recorded. A column may be right-censored, as in ``"8+"``.
        frequencies : array_like or str, optional
            How often each row was seen, by position, or the name of the column that says so.

        Returns
        -------
        FrequencyTable
            The distinct rows, with their frequencies.
        """
        return cls._merge(read_rows(rows, frequencies))

    @classmethod
    def from_crosstab(cls, crosstab: Any) -> Self:
        """Read the output of `pandas.crosstab` by its labels, or an array indexed by count.

        Labels may be text, unsorted or have gaps, and an empty cell is zero. A ``Total`` or
        ``All`` row or column is checked against the sums, and then dropped. The last class may
        be open, and written as ``8+``, ``>=8``, ``>7`` or ``8 or more``.

        Parameters
        ----------
        crosstab : DataFrame or array_like
            The frequencies, with the first margin's counts down the side.

        Returns
        -------
        FrequencyTable
            The cells that were seen, with their frequencies.
        """
        return cls._merge(read_crosstab(crosstab))

    @property
    def cells(self) -> np.ndarray:
        """The distinct rows in order, as integers; as floats with NaN if a count is missing.

        A censored count appears as its limit; `top_coded` says which those are.
        """
        return with_nan(self._counts.copy())

    @property
    def frequencies(self) -> Ints:
        """How often each cell was seen."""
        return self._frequencies.copy()

    @property
    def names(self) -> tuple[str, ...]:
        """The margins' names; ``y0``, ``y1``, ... if the data had none."""
        return self._names

    @property
    def top_coded(self) -> dict[str, int]:
        """The limit of each right-censored margin. It is empty if all counts are exact."""
        return {name: x for name, x in zip(self.names, self._upper, strict=True) if x is not None}

    def _moments(self) -> tuple[Floats, Floats]:
        if self.top_coded:
            raise ValueError(
                f"Moments need exact counts, but this table is top-coded at {self.top_coded}. "
                "pa.fit(table).dist estimates those of the true counts."
            )
        return sample_moments(self._counts, self._frequencies)

    @property
    def n(self) -> int:
        """The number of observations."""
        return int(self._frequencies.sum())

    def mean(self) -> Floats:
        """Return each margin's mean, over the rows that recorded it."""
        return self._moments()[0]

    def cov(self) -> Floats:
        """Return the sample covariance, each entry over the rows that recorded both margins."""
        return self._moments()[1]

    def gdi(self) -> float:
        """Return the generalized dispersion index, which is 1 for independent Poisson counts."""
        return float(dispersion_index(*self._moments()))

    def to_rows(self) -> pd.DataFrame:
        """Return a data frame with one row for each observation. A censored count reads ``8+``."""
        advice = "Use the table's cells and frequencies."
        check_grid(float(self.n) * len(self.names), "A frame of these rows", advice)
        frame = pd.DataFrame(np.repeat(self.cells, self._frequencies, axis=0), columns=self.names)
        for name, limit in self.top_coded.items():
            frame[name] = class_labels(frame[name], limit)
        return frame

    def to_crosstab(self) -> pd.DataFrame:
        """Return the two-way table of frequencies. A missing margin has the label NaN."""
        if len(self.names) != 2:
            raise ValueError(
                f"A crosstab needs two margins; this table has {len(self.names)}. "
                "Use its cells and frequencies."
            )
        most = np.maximum(self._counts.max(axis=0, initial=0), [x or 0 for x in self._upper])
        check_grid(np.prod(most + 1.0), "This crosstab", "Use the table's cells and frequencies.")
        missing = self._counts == MISSING
        labels = [
            pd.Index([*class_labels(range(top + 1), limit), *[np.nan] * int(gaps)], name=name)
            for top, limit, gaps, name in zip(
                most, self._upper, missing.any(axis=0), self.names, strict=True
            )
        ]
        values = np.zeros([len(axis) for axis in labels], dtype=np.int64)
        values[tuple(np.where(missing, -1, self._counts).T)] = self._frequencies
        return pd.DataFrame(values, index=labels[0], columns=labels[1])

    def __add__(self, other: object) -> Self:
        if not isinstance(other, FrequencyTable):
            return NotImplemented
        if sorted(self.names) != sorted(other.names):
            raise ValueError(f"Cannot add tables with margins {self.names} and {other.names}.")
        order = [other.names.index(name) for name in self.names]
        counts = np.concatenate([self._counts, other._counts[:, order]])
        frequencies = np.concatenate([self._frequencies, other._frequencies])
        upper = lower_limits(self._upper, tuple(other._upper[i] for i in order))
        return self._merge(Rows(counts, frequencies, self.names, upper).capped_at(upper))

    def __radd__(self, other: object) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrequencyTable):
            return NotImplemented
        return (
            (self.names, self._upper) == (other.names, other._upper)
            and np.array_equal(self._counts, other._counts)
            and np.array_equal(self._frequencies, other._frequencies)
        )

    def __hash__(self) -> int:
        return hash((self.names, self._counts.tobytes(), self._frequencies.tobytes()))

    def __repr__(self) -> str:
        limits = zip(self.names, self._upper, strict=True)
        names = ", ".join(name if x is None else f"{name} (to {x}+)" for name, x in limits)
        cells = len(self._counts)
        return f"<FrequencyTable of {names}: n = {self.n:,} in {cells:,} cells>"


def table_rows(table: FrequencyTable, frequencies: Any) -> Rows:
    if frequencies is not None:
        raise ValueError("A FrequencyTable has its own frequencies; leave frequencies= out.")
    return Rows(table._counts, table.frequencies, table.names, table._upper)


def rows_to_fit(data: Any, frequencies: Any = None) -> Rows:
    """Return the data of a model without covariates, in which each margin was seen."""
    if looks_like_crosstab(data):
        raise ValueError(
            "This frame looks like a crosstab. If it is one, read it with "
            "FrequencyTable.from_crosstab; if it holds rows of counts, give its columns names."
        )
    rows = (table_rows if isinstance(data, FrequencyTable) else read_rows)(data, frequencies)
    rows.require_recorded()
    return rows
