"""A tariff: a base rate, and the factors by which each rating variable multiplies it.

A rating variable is a column of the frame, or a term with levels. A cell gives values to some of
them, and leaves the rest at their base. Its relativity is what the cells within it do not explain.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data.formula._columns import plain
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.model.terms._pooled import Levelled
from pymc_polyaeppli.report._effects import observation_shares
from pymc_polyaeppli.report._fitted import Fitted, Quantity

MOST_VALUES = 100  # A number with more distinct values in the training rows gets a round grid.
GRID = 20
MOST_CELLS = 20_000

type Variables = tuple[str, ...]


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
    return [float(f"{value:.12g}") for value in step * multiples]


class Tariff:
    def __init__(self, fitted: Fitted, rows: Design, is_new: bool, base: Mapping[str, Any]) -> None:
        assert rows.frame is not None
        self.fitted, self.frame, self.is_new = fitted, rows.frame, is_new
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
        self.values: dict[str, Any] = levels | {name: _grid(x) for name, x in self.numbers.items()}
        self.values |= {label: range(term.n_levels) for label, term in self.levelled.items()}
        shares, self.base = observation_shares(rows), {name: x[0] for name, x in levels.items()}
        for name, x in self.numbers.items():
            median, listed = np.quantile(x, 0.5, weights=shares, method="inverted_cdf"), _grid(x)
            nearest = listed[np.abs(np.subtract(listed, median)).argmin()]
            self.base[name] = 0.0 if set(listed) <= {0, 1} else nearest
        if not isinstance(base, Mapping) or not base.keys() <= self.base.keys():
            raise ValueError(f"base must give values to some of {list(self.base)}; got {base!r}.")
        self.base |= base
        self._known: dict[tuple[Variables, tuple[Any, ...]], Quantity] = {}

    def cells(self, variables: Variables) -> list[tuple[Any, ...]]:
        """Return every level, with each number's grid or else its values in the rows given."""
        numeric = [name for name in variables if name in self.numbers]
        seen: Any = product(*(self.values[name] for name in numeric))
        if self.is_new and numeric:
            seen = np.unique(np.column_stack([self.numbers[x] for x in numeric]), axis=0).tolist()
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

    def _log_mean(self, variables: Variables, cell: tuple[Any, ...]) -> Quantity:
        """Return that of a cell, for unit exposure."""
        spec, given = self.fitted.spec, dict(zip(variables, cell, strict=True))
        row = {name: x for name, x in (self.base | given).items() if name not in self.levelled}
        x = spec.covariates(self.frame[:1].assign(**row), quiet=True)
        assert x is not None
        x = replace(x, log_exposure=np.zeros((1, 1)), at_risk=None)
        for label, term in self.levelled.items():
            x = term.at_level(x, given[label]) if label in given else term.as_unseen(x)
        return self.fitted.average_mean(x, np.ones(1)).log()

    def log_relativity(self, variables: Variables, cell: tuple[Any, ...]) -> Quantity:
        if (variables, cell) in self._known:
            return self._known[variables, cell]
        found, given = self._log_mean(variables, cell), dict(zip(variables, cell, strict=True))
        for inner in list(_subsets(variables))[:-1]:
            found -= self.log_relativity(inner, tuple(given[name] for name in inner))
        if any({*variables} < {*term} for term in self.terms):
            self._known[variables, cell] = found
        return found

    def level_label(self, variables: Variables, cell: tuple[Any, ...]) -> Any:
        def label(name: str, value: Any) -> Any:
            if name in self.levelled:
                return self.levelled[name].level_labels[value]
            return int(value) if isinstance(value, float) and value.is_integer() else plain(value)

        labels = list(map(label, variables, cell))
        return labels[0] if len(labels) == 1 else ":".join(map(str, labels)) or "rate"

    def table(self, level: float) -> pd.DataFrame:
        cells = [(variables, cell) for variables in self.terms for cell in self.cells(variables)]
        found = []
        with progress("Relativities", len(cells)) as advance:
            for cell in cells:
                value, _, lower, upper = self.log_relativity(*cell).summary(level)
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
