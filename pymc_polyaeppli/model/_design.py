"""A specification with the rows that it describes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.data._rows import Rows
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification


@dataclass(frozen=True)
class Design:
    """The rows are in the user's order. A margin that is not at risk is MISSING in them."""

    spec: Specification
    rows: Rows
    index: pd.Index
    covariates: Covariates | None = None
    frame: pd.DataFrame | None = None
    """The columns that the covariates came from."""
    weights: Floats | None = None
    units: pd.Categorical | None = None
    unit_ids: Any = None
    """The id of each unit, as the data have it."""
    is_table: bool = False
    """Whether the rows are the cells of a FrequencyTable."""
    counted_by: dict[str, str] = field(default_factory=dict)
    """The names of the columns that gave the "frequencies" and the "weights", if any did."""
    source: Any = None
    """The data as they were given: a frame with all its columns, a table or an array."""
    notes: tuple[str, ...] = ()
    """What the printed fit says of a default that was left out."""

    @property
    def data(self) -> pd.DataFrame | None:
        return as_frame(self.source) if isinstance(self.source, pd.DataFrame) else None

    @property
    def informative(self) -> Flags:
        return self.rows.informative & (True if self.weights is None else self.weights > 0)

    @property
    def row_weights(self) -> Floats:
        """How much each row counts: its frequency times its weight, if it is informative."""
        weights = 1.0 if self.weights is None else self.weights
        return self.rows.frequencies * weights * self.informative

    @property
    def shares(self) -> Floats:
        """Each row's share of the observations."""
        shares = self.rows.frequencies * (1 if self.weights is None else self.weights)
        if self.informative.any():  # New rows may come with no counts at all.
            shares = np.where(self.informative, shares, 0)
        return shares / shares.sum()

    @property
    def labels(self) -> pd.Index:
        """What results call the rows: their index, or a table's cells."""
        if not self.is_table:
            return self.index
        return pd.MultiIndex.from_arrays(with_nan(self.rows.counts).T, names=self.spec.margins)

    def take(self, at: Ints) -> "Design":
        """Return some of the rows of a formula."""
        assert self.covariates is not None
        assert self.frame is not None
        rows = replace(
            self.rows, counts=self.rows.counts[at], frequencies=self.rows.frequencies[at]
        )
        weights = None if self.weights is None else self.weights[at]
        x = self.covariates.take(at)
        return Design(self.spec, rows, self.index[at], x, self.frame.iloc[at], weights)

    def average(self, x: Floats) -> Floats:
        """Return the mean of a matrix's rows, over the observations."""
        return np.average(x, axis=0, weights=self.rows.frequencies)

    def least_squares(self, x: Floats) -> Floats:
        """Return the matrix that maps a value in each row to its coefficients on the terms x."""
        root = np.sqrt(self.rows.frequencies)
        return np.linalg.pinv(x * root[:, None]) * root
