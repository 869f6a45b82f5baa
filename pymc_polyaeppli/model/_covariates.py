"""What the parameters of some rows depend on: the matrices of their terms, and their exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.matrices import Matrix, dense, is_sparse, row_keys
from pymc_polyaeppli.data._counts import reject, to_numbers
from pymc_polyaeppli.data.formula._columns import complete_column

type Exposure = str | dict[str, str] | None
"""One column for all margins, or a column for each of some."""


@dataclass(frozen=True)
class Covariates:
    own: Matrix
    shared: Matrix | None
    psi: Matrix | None
    log_exposure: Floats
    """One column for all rates, or one for each of the k + 1. It is 0 where none is at risk."""
    at_risk: Flags | None
    """By row and margin; None if all are."""

    def __len__(self) -> int:
        return len(self.log_exposure)

    def _map(self, function: Any) -> "Covariates":
        done: dict[int, Any] = {id(None): None}  # The own and shared terms are often one matrix.
        for x in vars(self).values():
            if id(x) not in done:
                done[id(x)] = function(x)
        return Covariates(*(done[id(x)] for x in vars(self).values()))

    def take(self, rows: Any) -> "Covariates":
        return self._map(lambda x: x[rows])

    def densified(self) -> "Covariates":
        return self._map(dense)

    @property
    def keys(self) -> list[Any]:
        """Columns in which two rows agree only if all their covariates do."""
        return [key for x in vars(self).values() if x is not None for key in row_keys(x)]

    def log_rates(self, beta: Any, beta_shared: Any) -> tuple[Any, Any]:
        """Return log lam and log lam_shared, for NumPy or PyTensor coefficients."""
        own = dense(self.own) if is_sparse(self.own) and beta.ndim > 2 else self.own
        by_margin = self.log_exposure[:, : max(self.log_exposure.shape[1] - 1, 1)]
        log_lam = own @ beta.swapaxes(-1, -2) + by_margin
        if self.shared is None:
            return log_lam, None
        shared = dense(self.shared) if beta_shared.ndim > 1 else self.shared
        return log_lam, beta_shared @ shared.T + self.log_exposure[:, -1]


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


def has_risk_flags(x: Covariates | None) -> bool:
    """Whether the rows say which margins are at risk, so that their law needs that parameter."""
    return x is not None and x.at_risk is not None
