"""A model with what the data say of its variables. Reports are written once against this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.prediction._conditional import Conditional


class Summary(NamedTuple):
    value: Floats
    error: Floats
    lower: Floats
    upper: Floats
    df: Floats
    """The degrees of freedom of the error. Draws have infinitely many."""
    is_median: Flags
    """Where the value is a median of draws, because a few of them carry their mean."""
    p_value: Floats
    """For the hypothesis that it is zero. Draws have NaN."""


class Quantity(ABC):
    """Some numbers that follow from a model's variables, with their uncertainty."""

    @abstractmethod
    def __sub__(self, other: Any) -> Self: ...

    @abstractmethod
    def log(self) -> Self: ...

    @abstractmethod
    def take(self, at: Any) -> Self:
        """Return some of its numbers, which lie on one axis."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        """Return the numbers of several quantities of one kind, one after the other."""

    @abstractmethod
    def summary(self, level: float) -> Summary:
        """Each interval holds by itself."""

    @abstractmethod
    def joint_summary(self, level: float) -> Summary:
        """All intervals hold together, by the law of the largest standardised error."""

    @property
    @abstractmethod
    def error_of_exponential(self) -> Floats:
        """That of a ratio, if this is its log."""


class Fitted(ABC):
    """Either one estimate with its covariance, or draws."""

    conditional: Conditional
    """The distribution of any rows, given the estimate or each draw."""
    layout: Layout
    df: float = np.inf
    """The degrees of freedom of its uncertainty."""
    samples: tuple[int, ...] = ()
    """The numbers of chains and of draws, if it is a sample."""
    counted_by: dict[str, str]
    """The names of the columns that gave the "frequencies" and the "weights", if any did."""
    ranges: Ranges | None
    """What was stored of the training rows for a tariff."""

    @property
    def spec(self) -> Specification:
        return self.conditional.spec

    @property
    def variables(self) -> Arrays:
        return self.conditional.variables

    def with_conditional(self, conditional: Conditional) -> Self:
        return replace(self, conditional=conditional)  # type: ignore[type-var]

    def for_new_rows(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        """Return it with what some rows need, each by itself, such as draws for unseen levels."""
        drawn = self.conditional.with_common_noise(x, rng)
        return self if drawn is self.conditional else self.with_conditional(drawn)

    @abstractmethod
    def chunks(self, n_rows: int, with_errors: bool = False) -> Iterator[slice]:
        """Yield runs of rows whose parameters fit in memory, or also their means' errors."""

    def thinned(self, most: int) -> Self:
        """Return it with no more than so many draws."""
        return self

    def by_medians(self) -> Self:
        """Return it with any draws summed up by their medians throughout."""
        return self

    def summed_up(self, draws: Floats) -> tuple[Floats, Flags]:
        """Return one value for the draws on the first axis, and `Summary.is_median`."""
        return draws.mean(axis=0), np.zeros(draws.shape[1:], dtype=bool)

    def points(self) -> Iterator[Self]:
        """Yield the estimate, or some of the draws, each with no axes of samples."""
        yield self

    @abstractmethod
    def log_ratios(self, level: float) -> Summary:
        """Return the estimate of each of the layout's labels, taken as the log of a ratio."""

    @abstractmethod
    def effects_of(self, term: RandomTerm) -> tuple[Floats, Floats]:
        """Return a term's effects and their standard errors, by level, margin and column."""

    @abstractmethod
    def first_effects(self, term: RandomTerm, level: float, joint: bool) -> Iterator[Summary]:
        """Yield, by margin, the effects of a term's first column in each of its levels."""

    @abstractmethod
    def average_mean(self, x: Covariates, weights: Floats) -> Quantity:
        """Return a weighted sum of some rows' true means, by margin."""

    @abstractmethod
    def each_mean(self, x: Covariates) -> Iterator[Quantity]:
        """Yield the rows' true means, margin by margin.

        A row's level is known or new. Two rows are subtracted only if they have no two different
        known levels of one term.
        """

    @abstractmethod
    def mean_with_interval(self, x: Covariates | None, n_rows: int, level: float) -> Floats:
        """Return each row's true means, the two ends of their intervals, and `is_median`."""

    @abstractmethod
    def left_out(self, training: Design) -> Iterator[tuple[Law, Parameters, Floats]]:
        """Yield laws of the training rows, with log weights by row. Their weighted average leaves
        a row's own counts out of its effects."""

    def parameters(self, x: Covariates | None) -> Parameters:
        return self.conditional.parameters(x)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        """Return the law of some rows' true counts, and its parameters."""
        return self.conditional.law(x)

    def means(self, x: Covariates | None) -> Floats:
        """Return some rows' true means, with any axes of `samples` first."""
        means = self.conditional.means(x)
        return means.reshape(self.samples + means.shape[len(self.conditional.samples) :])


def noting_medians(table: pd.DataFrame, is_median: Any) -> pd.DataFrame:
    """Return a table that says which of its lines hold a median in place of a mean, if any do."""
    if not len(lines := table.index[np.asarray(is_median, dtype=bool)]):
        return table
    note = f"medians in {len(lines):,} of {len(table):,} lines"
    table = table.rename_axis(columns="; ".join(filter(None, [table.columns.name, note])))
    table.attrs["medians"] = lines.tolist()
    return table
