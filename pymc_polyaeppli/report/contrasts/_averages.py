"""The one way to an effect: rows are changed, their means are averaged, and the averages compared.

Each average is a `Quantity`, which brings its uncertainty from the delta method or from draws.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.messages import listed
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._fitted import Fitted, Quantity

type Columns = Mapping[str, Any]
"""By column: a value for all rows, one for each, or a function of the frame that gives those."""


@dataclass(frozen=True)
class Averages:
    """Each margin's mean, averaged over some rows whose columns can be changed."""

    fitted: Fitted
    rows: Design
    weights: Floats
    held: Columns = field(default_factory=dict)
    """Values that the rows have in place of their own, before any change."""

    @classmethod
    def over(cls, fitted: Fitted, rows: Design) -> Self:
        return cls(fitted, rows, rows.shares)

    def within(self, at: Ints) -> Self:
        """Return the averages over some of the rows."""
        return replace(
            self, rows=self.rows.take(at), weights=self.weights[at] / self.weights[at].sum()
        )

    def frame(self, columns: Columns) -> pd.DataFrame:
        assert self.rows.frame is not None
        frame = self.rows.frame.copy(deep=False)
        for name, value in (*self.held.items(), *columns.items()):
            frame[name] = value(frame) if callable(value) else value
        return frame

    def covariates(self, columns: Columns) -> Covariates:
        """Rows stay in their levels of random terms, unless a column with no other job is set."""
        spec = self.rows.spec
        frame = self.frame(columns)
        assert self.rows.covariates is not None
        of_levels = {*self.held, *columns} - spec.covariate_levels.keys()
        moved = [term for term in spec.levelled_terms if term.columns & of_levels]
        if not moved:
            return spec.changed(self.rows.covariates, frame)
        x = spec.covariates(frame, quiet=True)
        assert x is not None
        for term in moved:
            if (x.levels[term.name] >= term.n_levels).any():
                raise ValueError(
                    f"Setting {sorted(term.columns & of_levels)} puts rows in a level of "
                    f"{term.label} that the fit did not see. It saw {listed(term.level_labels)}."
                )
        return x

    def of(self, x: Covariates) -> Quantity:
        pulse()
        return self.fitted.average_mean(x, self.weights)

    def at(self, columns: Columns) -> Quantity:
        return self.of(self.covariates(columns))


def difference_of_differences[Setting](
    moves: Sequence[Sequence[Setting]],
    values_at: Callable[[tuple[Setting, ...]], Sequence[Quantity]],
    held: tuple[Setting, ...] = (),
) -> Sequence[Quantity]:
    """Return the change of some values that needs all of the moves, as an interaction does.

    A move has a high setting and then a low one, or else one setting that is held.
    """
    if not moves:
        return values_at(held)
    high, *low = (difference_of_differences(moves[1:], values_at, (*held, x)) for x in moves[0])
    return [a - b for a, b in zip(high, low[0], strict=True)] if low else high
