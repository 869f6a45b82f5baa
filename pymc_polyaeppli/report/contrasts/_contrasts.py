"""A table of contrasts: ratios or differences of averaged means."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._fitted import Quantity, Summary, noting_medians
from pymc_polyaeppli.report._tables import RowGroups, index_in_order
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._changes import Change
from pymc_polyaeppli.report.contrasts._empty_levels import Summariser
from pymc_polyaeppli.report.intervals._largest_t import require_few_enough

SCALES = ("ratio", "difference")
MOST_LINES = 20_000
ROUNDING = 1e-6  # In standard errors.


def compared(averages: Averages, change: Change, scale: str) -> Iterator[tuple[str, Quantity]]:
    """Yield each comparison's label, and by margin its difference or the log of its ratio."""
    means = [averages.at({change.column: value}) for value in change.values]
    if scale == "ratio":
        means = [mean.log() for mean in means]
    for label, low, high in change.comparisons:
        yield label, means[high] - means[low]


def _between(effect: Quantity, first: Ints, second: Ints) -> Quantity:
    """Effects that the model makes equal, as a common term does, differ by exactly zero."""
    gaps = (effect.take(first) - effect.take(second)).summary(0.5)
    least = ROUNDING * effect.summary(0.5).error[first]
    are_equal = (gaps.error < least) & (np.abs(gaps.value) < least)
    return effect.take(first) - effect.take(np.where(are_equal, first, second))


def placeholders(
    spec: Specification, asked: dict[str, Any], at: dict[str, list[Any]]
) -> dict[str, Any]:
    """Return a value for each column that is set in every row, and so need not be in new rows."""
    values = {name: x or spec.covariate_levels.get(name) for name, x in asked.items()} | at
    return {name: x[0] for name, x in values.items() if isinstance(x, list)}


@dataclass(frozen=True)
class Contrasts:
    averages: Averages
    changes: list[Change]
    groups: RowGroups
    at: dict[str, list[Any]]
    scale: str
    between_margins: bool

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"scale must be 'ratio' or 'difference'; got {self.scale!r}.")
        if self.between_margins and self.averages.fitted.spec.k < 2:
            raise ValueError("between_margins=True needs two margins, and this model has one.")
        given_values = [x.column for x in self.changes if not callable(x.values[0])]
        if twice := [name for name in self.at if name in (*given_values, *self.groups.names)]:
            raise ValueError(
                f"at holds {twice[0]!r} at a value, so its values cannot also be compared, or be "
                "in by=. Name it once."
            )
        if self.n_lines > MOST_LINES:
            raise Unsupported(
                f"This table would have {self.n_lines:,} lines; the limit is {MOST_LINES:,}. Use "
                "fewer values, and in by= a column with few levels."
            )

    @property
    def _pairs_of_margins(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.averages.fitted.spec.k), 2))

    @property
    def _margin_labels(self) -> list[str]:
        names = self.averages.fitted.spec.margins
        if not self.between_margins:
            return list(names)
        return [f"{names[first]} vs {names[second]}" for first, second in self._pairs_of_margins]

    @property
    def n_lines(self) -> int:
        n_comparisons = sum(len(change.comparisons) for change in self.changes)
        n_settings = len(self.groups.keys) * prod(map(len, self.at.values()))
        return len(self._margin_labels) * n_comparisons * n_settings

    def _warn_of_extrapolation(self) -> None:
        """One row with each value that the user gave makes the terms say if it is out of range."""
        given = {x.column: x.values for x in self.changes if not callable(x.values[0])} | self.at
        first = self.averages.frame({})[:1]
        for name, values in given.items():
            frame = first.iloc[np.zeros(len(values), dtype=int)].assign(**{name: values})
            for term in self.averages.fitted.spec.covariate_terms:
                if name in term.columns:
                    term.matrix(frame.reset_index(drop=True), quiet=False)

    def _settings(self) -> Iterator[tuple[tuple[Any, ...], Averages]]:
        """Yield the averages in each group, at each combination of the held values."""
        for key, rows in zip(self.groups.keys, self.groups.rows, strict=True):
            if self.averages.weights[rows].any():
                in_group = self.averages.within(rows) if key else self.averages
                for values in product(*self.at.values()):
                    held = dict(zip(self.at, values, strict=True))
                    yield (*key, *values), replace(in_group, held=held)

    def _effects(self) -> Iterator[tuple[tuple[Any, ...], Quantity]]:
        """Yield the key of each contrast, and its value for each of the `_margin_labels`."""
        with progress("Contrasts", self.n_lines) as advance:
            for (key, averages), change in product(self._settings(), self.changes):
                for label, effect in compared(averages, change, self.scale):
                    if self.between_margins:
                        effect = _between(effect, *np.transpose(self._pairs_of_margins))
                    yield (label, *key), effect
                    advance(len(self._margin_labels))

    def _columns(self, effect: Quantity, found: Summary) -> pd.DataFrame:
        columns = {"estimate": found.value, "std_error": found.error}
        columns |= {"lower": found.lower, "upper": found.upper}
        if self.scale == "ratio":
            with np.errstate(over="ignore"):
                columns = {name: np.exp(values) for name, values in columns.items()}
                columns["std_error"] = effect.error_of_exponential
        return pd.DataFrame(columns | {"p_value": found.p_value, "is_median": found.is_median})

    def table(self, summariser: Summariser, joint: bool) -> pd.DataFrame:
        if joint:
            require_few_enough(self.n_lines)
        self._warn_of_extrapolation()
        keys, parts, effects = [], [], []
        for key, effect in self._effects():
            keys += [(margin, *key) for margin in self._margin_labels]
            if joint:
                effects.append(effect)
            else:  # Under random effects a quantity is large, so none is kept.
                parts.append(self._columns(effect, summariser.each(effect)))
        if joint:
            whole = effects[0].joined(effects)
            parts = [self._columns(whole, summariser.jointly(whole))]

        index = index_in_order(keys, ["margin", "contrast", *self.groups.names, *self.at])
        order = np.lexsort(index.codes[1::-1])
        table = pd.concat(parts).set_axis(index).iloc[order]
        is_median = table.pop("is_median")
        return noting_medians(
            table.drop(columns=["p_value"] * bool(self.averages.fitted.samples)), is_median
        )
