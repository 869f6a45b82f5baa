"""A tariff: a base rate, and the factors by which each rating variable multiplies it.

A rating variable is a column of the frame, or a term with levels. A cell gives values to some of
them, and leaves the rest at their base. Its relativity is what the cells within it do not explain.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import batched, combinations, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data.formula._columns import complete_column, plain
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.report._fitted import Fitted, Quantity
from pymc_polyaeppli.report._marginal_effects import observation_shares

MOST_VALUES = 100  # A number with more distinct values in the training rows gets a round grid.
GRID = 20
MOST_CELLS = 20_000
CHUNK = 256  # Cells whose means are differenced together.

type Variables = tuple[str, ...]
type Cell = tuple[Any, ...]


def _column_sets(terms: Terms) -> Iterator[list[str]]:
    """Yield the columns of the frame that each term reads."""
    for block in (block for blocks in terms.blocks for block in blocks):
        yield [name for i, _ in block for name in terms.factors[i].expression.columns]


def _subsets(variables: Variables) -> Iterator[Variables]:
    return (x for size in range(len(variables) + 1) for x in combinations(variables, size))


def _grid(x: np.ndarray) -> list[float]:
    if len(distinct := np.unique(x)) <= MOST_VALUES:
        return distinct.tolist()
    steps = 10 ** np.floor(np.log10(np.ptp(x) / GRID)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps >= np.ptp(x) / GRID)]
    multiples = np.arange(np.ceil(x.min() / step), np.floor(x.max() / step) + 1)
    ends = float(x.min()), float(x.max())
    return sorted({*ends, *(float(f"{value:.12g}") for value in step * multiples)})


class Tariff:
    """The base comes from `rows`, and so do the values of any number that `listed` lacks."""

    def __init__(
        self, fitted: Fitted, rows: Design, listed: pd.DataFrame, base: Mapping[str, Any]
    ) -> None:
        assert rows.frame is not None
        self.fitted, self.frame = fitted, rows.frame
        self.levelled = {x.label: x for x in fitted.spec.terms if isinstance(x, Levelled)}
        formulas = [(terms, ()) for x in fitted.mean_terms for terms in x.formulas.values()]
        for label, term in self.levelled.items():
            formulas += [(term.grouping.terms, (label,))] if isinstance(term, Group) else []  # type: ignore[list-item]
        sets = [[*x, *own] for terms, own in formulas for x in _column_sets(terms)]
        sets += [[label] for label in self.levelled]
        order = list(dict.fromkeys(name for each in sets for name in each))
        within = (x for each in sets for x in _subsets(tuple(x for x in order if x in each)))
        self.terms = sorted(dict.fromkeys([(), *within]), key=len)

        levels = {name: x for terms, _ in formulas for name, x in terms.levels.items()}
        self.numbers = {
            name: to_numbers(self.frame[name], "Covariates", name)
            for name in order
            if name not in levels and name not in self.levelled
        }
        self.listed = {
            name: to_numbers(complete_column(listed, name, "new"), "Covariates", name)
            for name in self.numbers
            if name in listed
        }
        self.values: dict[str, Any] = levels | {name: _grid(x) for name, x in self.numbers.items()}
        self.values |= {name: np.unique(x).tolist() for name, x in self.listed.items()}
        self.values |= {label: range(term.n_levels) for label, term in self.levelled.items()}
        shares, self.base = observation_shares(rows), {name: x[0] for name, x in levels.items()}
        for name, x in self.numbers.items():
            median, grid = np.quantile(x, 0.5, weights=shares, method="inverted_cdf"), _grid(x)
            nearest = grid[np.abs(np.subtract(grid, median)).argmin()]
            self.base[name] = 0.0 if set(grid) <= {0, 1} else nearest
        if not isinstance(base, Mapping) or not base.keys() <= self.base.keys():
            raise ValueError(f"base must give values to some of {list(self.base)}; got {base!r}.")
        for name, value in base.items():
            if name in levels and plain(value) not in levels[name]:
                raise ValueError(
                    f"The base of {name!r} must be one of {levels[name]}; got {value!r}."
                )
        self.base |= base

    def cells(self, variables: Variables) -> list[Cell]:
        """Return every level, with each number's grid or else its values in the rows given."""
        numeric = [name for name in variables if name in self.numbers]
        seen: Any = product(*(self.values[name] for name in numeric))
        if numeric and self.listed.keys() >= set(numeric):
            seen = np.unique(np.column_stack([self.listed[x] for x in numeric]), axis=0).tolist()
        seen, others = [*map(tuple, seen)], [x for x in variables if x not in numeric]
        if len(numeric) == 1:  # The table shows the base, whose relativity is 1.
            seen = sorted({*seen, (self.base[numeric[0]],)})
        if (size := len(seen) * np.prod([len(self.values[x]) for x in others])) > MOST_CELLS:
            raise ValueError(
                f"{':'.join(variables)} has {size:,.0f} relativities; the limit is {MOST_CELLS:,}. "
                "Give fewer values as new=, or use predict_mean."
            )
        order = [[*others, *numeric].index(name) for name in variables]
        cells = product(product(*(self.values[name] for name in others)), seen)
        return [tuple((*levels, *numbers)[i] for i in order) for levels, numbers in cells]

    def _covariates(self, variables: Variables, cells: Sequence[Cell]) -> Covariates:
        """Return those of some cells, for unit exposure. Only the base may warn of its range."""
        given = dict(zip(variables, map(list, zip(*cells, strict=True)), strict=True))
        columns = {name: x for name, x in (self.base | given).items() if name not in self.levelled}
        frame = self.frame.iloc[[0] * len(cells)].assign(**columns)
        x = self.fitted.spec.covariates(frame, quiet=bool(variables))
        assert x is not None
        x = replace(x, log_exposure=np.zeros((len(x), 1)), at_risk=None)
        for label, term in self.levelled.items():
            x = term.at_levels(x, np.array(given[label])) if label in given else term.as_unseen(x)
        return x

    def log_relativities(self) -> Iterator[tuple[Variables, Cell, Quantity]]:
        known: dict[tuple[Variables, Cell], Quantity] = {}
        for variables in self.terms:
            is_within = any({*variables} < {*term} for term in self.terms)
            for cells in batched(self.cells(variables), CHUNK):
                means = self.fitted.each_mean(self._covariates(variables, cells))
                for cell, mean in zip(cells, means, strict=True):
                    found, given = mean.log(), dict(zip(variables, cell, strict=True))
                    for inner in list(_subsets(variables))[:-1]:
                        found -= known[inner, tuple(given[name] for name in inner)]
                    if is_within:
                        known[variables, cell] = found
                    yield variables, cell, found

    def level_label(self, variables: Variables, cell: Cell) -> Any:
        def label(name: str, value: Any) -> Any:
            if name in self.levelled:
                return self.levelled[name].level_labels[value]
            return int(value) if isinstance(value, float) and value.is_integer() else plain(value)

        labels = list(map(label, variables, cell))
        return labels[0] if len(labels) == 1 else ":".join(map(str, labels)) or "rate"

    def table(self, level: float) -> pd.DataFrame:
        cells, found = [], []
        with progress("Relativities") as advance:
            for variables, cell, log in self.log_relativities():
                value, _, lower, upper = log.summary(level)
                cells.append((variables, cell))
                found.append(LOG.invert(np.array([value, lower, upper])))
                advance(1)
        margins = self.fitted.spec.margins
        keys = [
            (x, ":".join(v) or "base", self.level_label(v, c)) for x in margins for v, c in cells
        ]
        # Codes in order of appearance keep the index sorted, so that .loc takes part of a key.
        codes, levels = zip(
            *(pd.Series(x, dtype=object).factorize() for x in zip(*keys, strict=True)), strict=True
        )
        index = pd.MultiIndex(levels, codes, names=["margin", "term", "level"])
        values = np.transpose(found, (2, 0, 1)).reshape(-1, 3)
        return pd.DataFrame(values, index, ["relativity", "lower", "upper"])
