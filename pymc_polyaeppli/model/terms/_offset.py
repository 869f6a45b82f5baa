"""``offset(x)``: a known amount on the log rates. It joins the log of the exposure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data._counts import show
from pymc_polyaeppli.data.formula._calls import OffsetTerm
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._term import Learner, RightSide, Term, learn_number

LARGEST = np.log(np.finfo(float).max)  # Past this, its exponential overflows.
LARGEST_STEP = np.log(np.iinfo(np.int64).max)  # No two counts have so large a log ratio.


def _require_log_scale(name: str, x: Floats, index: pd.Index) -> None:
    """Refuse an offset whose log was forgotten. One far below 0 may stand for a rate of 0."""
    if x.max() > min(LARGEST, LARGEST_STEP + max(np.median(x), 0)):
        raise ValueError(
            f"offset({name}) is {x.max():g} in row {show(index[x.argmax()])}, which would multiply "
            f"the rates by exp({x.max():g}). An offset is on the log scale: write "
            f"offset(log({name}))."
        )


@dataclass(frozen=True)
class Offset(Term):
    covariate: Terms
    present: tuple[str, ...]
    """The margins that have it; none if it is the shared rate's."""

    kind = "offset"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        margins = sum((side.margins for side in sides), ())
        for side in sides:
            for parsed in (x for x in side.groups if isinstance(x, OffsetTerm)):
                covariate, x = learn_number("offset", parsed.expression, learn)
                counted = learn.frequencies > 0
                _require_log_scale(parsed.expression.source, x[counted], frame.index[counted])
                yield cls(parameter, margins, covariate, side.margins), x[:, None]

    @property
    def name(self) -> str:
        return f"offset({self.covariate.labels[0]}) of {list(self.present)}"

    @property
    def covariates(self) -> list[Terms]:
        return [self.covariate]

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        return self.covariate.evaluate(frame, quiet)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        return 0.0

    def on_rates(self, matrices: Mapping[str, Matrix], margins: Sequence[str]) -> Floats:
        """Return what it adds to each row's k + 1 log rates."""
        return matrices[self.name] * np.append(np.isin(margins, self.present), not self.present)

    def write(self) -> dict[str, Any]:
        return {"covariate": write_terms(self.covariate), "margins": self.present}

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        return cls(parameter, margins, read_terms(stored["covariate"]), tuple(stored["margins"]))
