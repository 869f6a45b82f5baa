"""A regression's data: counts, the matrices of both formulas, and exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.data._counts import (
    read_counts,
    read_frequencies,
    reject,
    to_numbers,
    to_pandas,
)
from pymc_polyaeppli.data._formula import (
    Grouping,
    Terms,
    complete_column,
    get_column,
    read_terms,
    split_formula,
)
from pymc_polyaeppli.data._rows import Rows, number_rows
from pymc_polyaeppli.data._table import rows_to_fit

COLLINEAR = 1e-10
"""A term is collinear if the ones before it leave less than this share of its length."""


@dataclass(frozen=True)
class Covariates:
    """What the rates of some rows depend on."""

    own: Floats
    shared: Floats
    log_exposure: Floats

    @property
    def columns(self) -> list[Floats]:
        return [*self.own.T, *self.shared.T, self.log_exposure]

    def take(self, rows: Any) -> "Covariates":
        return Covariates(self.own[rows], self.shared[rows], self.log_exposure[rows])

    def log_rates(self, beta: Any, beta_shared: Any) -> tuple[Any, Any]:
        """Return log lam and log lam_shared, for NumPy or PyTensor coefficients."""
        own = self.own @ beta.swapaxes(-1, -2) + self.log_exposure[:, None]
        return own, beta_shared @ self.shared.T + self.log_exposure


@dataclass(frozen=True)
class Design(Rows):
    own: Terms
    shared: Terms
    own_groups: tuple[Grouping, ...]
    shared_groups: tuple[Grouping, ...]
    exposure: str | None
    frame: pd.DataFrame
    """The columns that the covariates came from."""

    def average(self, x: Floats) -> Floats:
        """Return the mean of a matrix's rows, over the observations."""
        return np.average(x, axis=0, weights=self.frequencies)

    def least_squares(self, x: Floats) -> Floats:
        """Return the matrix that maps a value in each row to its coefficients on the terms x."""
        root = np.sqrt(self.frequencies)
        return np.linalg.pinv(x * root[:, None]) * root

    def distinct_rows(self, *labels: Ints) -> tuple[Ints, Ints]:
        """Return the first of each set of equal informative rows, and the sets' frequencies.

        Rows are equal if their counts, fixed terms, exposures and further `labels` are.
        """
        rows, x = np.flatnonzero(self.informative), self.covariates()
        first, kind = number_rows(column[rows] for column in (*x.columns, *self.counts.T, *labels))
        frequencies = np.zeros(len(first), dtype=np.int64)
        np.add.at(frequencies, kind, self.frequencies[rows])
        return rows[first], frequencies

    def covariates(self, frame: pd.DataFrame | None = None) -> Covariates:
        """Return the covariates of the design's own rows, or of new ones."""
        if frame is None:
            own, shared, frame = self.own.matrix, self.shared.matrix, self.frame
        else:
            own, shared = self.own.evaluate(frame), self.shared.evaluate(frame)
        return Covariates(own, shared, _log_exposure(frame, self.exposure))


def as_frame(data: Any) -> pd.DataFrame:
    frame = to_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"A formula needs a data frame; got {type(data).__name__}.")
    if not len(frame):
        raise ValueError("The frame has no rows.")
    return frame


def _log_exposure(frame: pd.DataFrame, name: str | None) -> Floats:
    if name is None:
        return np.zeros(len(frame))
    column, where = complete_column(frame, name, "exposure"), f"column {name!r}"
    values = to_numbers(column, "Exposures", where)
    bad = ~((values > 0) & np.isfinite(values))
    advice = "A row with no exposure can have no events, so drop it."
    reject(bad, column, "Exposures must be finite and above 0", where, advice)
    return np.log(values)


def _require_full_rank(terms: Terms, rows: np.ndarray, where: str) -> None:
    r = np.linalg.qr(terms.matrix if rows.all() else terms.matrix[rows], mode="r")
    lengths = np.linalg.norm(r, axis=0)
    for j, label in enumerate(terms.labels):
        if j >= len(r) or abs(r[j, j]) <= COLLINEAR * lengths[j]:
            weights = np.linalg.lstsq(r[:, :j], r[:, j])[0] * lengths[:j]
            others = [terms.labels[i] for i in np.flatnonzero(np.abs(weights) > 1e-6 * lengths[j])]
            reason = f"collinear with {others}" if others else "zero throughout"
            raise ValueError(
                f"The term {label!r} is {reason} in {where}, so its coefficient is not "
                "identified. Leave a term out, or merge levels."
            )


def _read_design(data: Any, formula: str, shared: Any, exposure: Any, frequencies: Any) -> Design:
    frame = as_frame(data)
    responses, text = split_formula(formula)
    columns = [get_column(frame, name, "The formula") for name in responses]
    counts, names = read_counts(pd.concat(columns, axis=1))
    column = None if frequencies is None else get_column(frame, frequencies, "frequencies")
    times = read_frequencies(column, len(frame), f"column {frequencies!r}")
    Rows(counts, times, names).require_recorded()
    _log_exposure(frame, exposure)
    shared = "1" if shared is None else shared
    if not isinstance(shared, str):
        raise ValueError(f"shared must be terms such as '~ x + z'; got {shared!r}.")
    own_terms, own_groups = read_terms(text, frame)
    shared_terms, shared_groups = read_terms(shared.strip().removeprefix("~"), frame)
    if clash := set(responses) & {*own_terms.columns, *shared_terms.columns}:
        raise ValueError(f"{sorted(clash)} cannot be both a count to explain and a covariate.")
    recorded = (counts != MISSING) & (times > 0)[:, None]
    _require_full_rank(own_terms, recorded.any(axis=1), "the formula")
    for name, rows in zip(names, recorded.T, strict=True):
        if not rows.all():
            _require_full_rank(own_terms, rows, f"the rows that record {name!r}")
    _require_full_rank(shared_terms, recorded.any(axis=1), "shared")
    used = {*own_terms.columns, *shared_terms.columns, exposure}
    used |= {name for group in own_groups + shared_groups for name in group.factor}
    kept = frame.loc[:, frame.columns.isin(used)]
    return Design(
        counts, times, names, own_terms, shared_terms, own_groups, shared_groups, exposure, kept
    )


def read_data(data: Any, formula: str | None, shared: Any, exposure: Any, frequencies: Any) -> Rows:
    """Check the arguments that `fit` and `build_model` share. A formula gives a `Design`."""
    if formula is not None:
        if isinstance(formula, str) and formula.isidentifier():
            raise ValueError(f"The second argument is a formula. Did you mean family={formula!r}?")
        return _read_design(data, formula, shared, exposure, frequencies)
    if shared is not None or exposure is not None:
        raise ValueError("shared= and exposure= need a formula, such as 'a + b ~ 1'.")
    return rows_to_fit(data, frequencies)
