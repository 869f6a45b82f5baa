"""What the parameters of some rows depend on: the matrices of their terms, and their exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense, row_keys
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, Parameter
from pymc_polyaeppli.data._counts import reject, to_numbers
from pymc_polyaeppli.data.formula._columns import complete_column

type Exposure = str | dict[str, str] | None
"""One column for all margins, or a column for each of some."""


@dataclass(frozen=True)
class Covariates:
    matrices: dict[str, Matrix]
    """By the name of the term. Terms with the same columns share one matrix."""
    levels: dict[str, Ints]
    """Each row's level, for the terms that have levels."""
    log_exposure: Floats
    """With any offsets. One column is for all rates, or there is one for each of the k + 1."""
    at_risk: Flags | None
    """By row and margin; None if all are."""

    def __len__(self) -> int:
        return len(self.log_exposure)

    def _map(self, function: Any) -> "Covariates":
        distinct = {id(matrix): matrix for matrix in self.matrices.values()}
        mapped = {key: function(matrix) for key, matrix in distinct.items()}
        return Covariates(
            {name: mapped[id(matrix)] for name, matrix in self.matrices.items()},
            {name: function(codes) for name, codes in self.levels.items()},
            function(self.log_exposure),
            None if self.at_risk is None else function(self.at_risk),
        )

    def take(self, rows: Any) -> "Covariates":
        return self._map(lambda x: x[rows])

    def densified(self) -> "Covariates":
        return self._map(dense)

    @property
    def keys(self) -> list[Any]:
        """Columns in which two rows agree only if all their covariates do."""
        matrices = [*self.matrices.values(), self.log_exposure, self.at_risk]
        columns = (key for matrix in matrices if matrix is not None for key in row_keys(matrix))
        return [*columns, *self.levels.values()]

    def offset(self, parameter: Parameter) -> Any:
        """Return what the exposure adds to a parameter's linear predictor."""
        if parameter == LAM:
            return self.log_exposure[:, : max(self.log_exposure.shape[1] - 1, 1)]
        return self.log_exposure[:, -1] if parameter == LAM_SHARED else 0.0


def read_amounts(frame: pd.DataFrame, name: str, role: str, zero_advice: str = "") -> Floats:
    """Return a column of exposures or weights. With `zero_advice`, 0 is refused with it."""
    column, where = complete_column(frame, name, role), f"column {name!r}"
    what = f"{role.capitalize().removesuffix('s')}s"
    values = to_numbers(column, what, where)
    bad = ~(np.isfinite(values) & (values > 0 if zero_advice else values >= 0))
    rule = f"{what} must be finite and {'above' if zero_advice else 'at least'} 0"
    reject(bad, column, rule, where, zero_advice or "Mend or drop that row.")
    return values


def read_exposure(
    frame: pd.DataFrame, exposure: Exposure, margins: Sequence[str]
) -> tuple[Floats, Flags | None]:
    """Return the `log_exposure` and `at_risk` of `Covariates`."""
    if exposure is None:
        return np.zeros((len(frame), 1)), None
    if isinstance(exposure, list | tuple) and all(isinstance(name, str) for name in exposure):
        example = dict(zip(margins, exposure, strict=False))
        raise ValueError(
            "exposure must be the name of a column, or a dict with a column for each margin; got "
            f"a {type(exposure).__name__}. Write exposure={example}."
        )
    if not isinstance(exposure, dict):
        advice = (
            "A row with no exposure can have no events, so drop it. For margins that are not at "
            "risk, give exposure a column for each margin."
        )
        return np.log(read_amounts(frame, exposure, "exposure", advice))[:, None], None
    values = np.ones((len(frame), len(margins)))
    for margin, name in exposure.items():
        values[:, margins.index(margin)] = read_amounts(frame, name, "exposure")
    at_risk = values > 0
    least = values.min(axis=1, where=at_risk, initial=np.inf, keepdims=True)
    values = np.hstack([values, np.where(np.isfinite(least), least, 0)])
    return np.log(np.where(values > 0, values, 1)), None if at_risk.all() else at_risk
