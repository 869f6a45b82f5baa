"""A tariff: a base rate, and the factors by which each rating variable multiplies it.

A rating variable is a column of the frame, or a term with levels. A cell gives values to some of
them, and leaves the rest at their base. Its relativity is what the cells within it do not explain.
"""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.messages import listed, warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data.formula._columns import complete_column, plain
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.model.terms._series import Series
from pymc_polyaeppli.report._fitted import Fitted, Quantity, noting_medians
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._tables import index_in_order
from pymc_polyaeppli.report.contrasts._averages import difference_of_differences
from pymc_polyaeppli.report.contrasts._empty_levels import Summariser

MOST_CELLS = 20_000

type Variables = tuple[str, ...]
type Cell = tuple[Any, ...]


def _subsets(variables: Variables) -> Iterator[Variables]:
    return (x for size in range(len(variables) + 1) for x in combinations(variables, size))


def _warn_of_empty_levels(table: pd.DataFrame) -> None:
    """A base with no events has the rate 0, and leaves the other levels infinite relativities."""
    empty = table.index[table["relativity"].isin([0, np.inf])]
    if not len(empty):
        return
    terms = [term for _, term, _ in empty if term != "base"] or ["g"]
    warn(
        f"With no events in a level, these relativities are 0 or infinite: "
        f"{listed([' '.join(map(str, line)) for line in empty])}. No price should rest on them. "
        f"Write a factor as (1 | {terms[0]}), which draws such a level towards the others."
    )


class Tariff:
    """A number is shown at the values in `listed`, if that has them, and else on its grid."""

    def __init__(
        self, fitted: Fitted, ranges: Ranges, listed: pd.DataFrame, base: Mapping[str, Any]
    ) -> None:
        spec = fitted.spec
        self.fitted, self.parents = fitted, dict(ranges["parents"])
        self.levelled = {x.label: x for x in spec.levelled_terms}
        sets = [x for term in spec.covariate_terms for x in term.column_sets()]
        sets += [[*x, label] for label, term in self.levelled.items() for x in term.column_sets()]
        sets += [[label] for label in self.levelled]
        order = list(dict.fromkeys(name for each in sets for name in each))
        within = (x for each in sets for x in _subsets(tuple(x for x in order if x in each)))
        self.terms = sorted(dict.fromkeys([(), *within]), key=len)

        levels = {name: x for name, x in spec.covariate_levels.items() if x is not None}
        self.numbers = [name for name in order if name in ranges["grids"]]
        self.listed = {
            name: to_numbers(complete_column(listed, name, "new"), "Covariates", name)
            for name in self.numbers
            if name in listed
        }
        self.values: dict[str, Any] = levels | ranges["grids"]
        self.values |= {name: np.unique(x).tolist() for name, x in self.listed.items()}
        self.labels = {label: term.level_labels for label, term in self.levelled.items()}
        self.unseen: dict[str, Floats] = {}
        for label, term in self.levelled.items():
            if isinstance(term, Series) and term.columns <= set(listed):
                self.unseen[label], labels, nearest = term.unseen_levels(listed)
                self.labels[label] += labels
                parents = self.parents.get(label, {}).items()
                self.parents[label] = {name: [*x, *np.take(x, nearest)] for name, x in parents}
        self.values |= {label: range(len(x)) for label, x in self.labels.items()}
        self.base = {name: x[0] for name, x in levels.items()} | ranges["bases"]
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

    def _covariates(self, given: dict[str, Any], n: int) -> Covariates:
        """Return those of some cells, for unit exposure. Only the base may warn of its range."""
        columns = {name: x for name, x in (self.base | given).items() if name not in self.levelled}
        frame, spec = pd.DataFrame(columns, range(n)), replace(self.fitted.spec, exposure=None)
        x = spec.covariates(frame, bool(given), unseen=list(self.levelled.values()))
        assert x is not None
        for label in self.levelled.keys() & given.keys():
            x = self.levelled[label].at_levels(
                x, np.array(given[label]), self.unseen.get(label, ())
            )
        return x

    def log_means(self, given: dict[str, Any], n: int) -> list[Quantity]:
        """Return those of some cells, by margin."""
        return [mean.log() for mean in self.fitted.each_mean(self._covariates(given, n))]

    def log_relativities(self, variables: Variables, cells: Sequence[Cell]) -> Sequence[Quantity]:
        varied = dict(zip(variables, map(list, zip(*cells, strict=True)), strict=True))
        # The errors of a level and of one that holds it cancel in part, so it is rated within that.
        held = {
            outer: np.take(levels, varied[inner])
            for inner in variables
            for outer, levels in self.parents.get(inner, {}).items()
        }
        moves: list[list[dict[str, Any]]] = [
            [{name: values}, {}] for name, values in varied.items()
        ]
        return difference_of_differences(
            moves, lambda settings: self.log_means(dict(ChainMap(*settings, held)), len(cells))
        )

    def level_label(self, variables: Variables, cell: Cell) -> Any:
        def label(name: str, value: Any) -> Any:
            if name in self.levelled:
                return self.labels[name][value]
            return int(value) if isinstance(value, float) and value.is_integer() else plain(value)

        labels = list(map(label, variables, cell))
        return labels[0] if len(labels) == 1 else ":".join(map(str, labels)) or "rate"

    def table(self, level: float, training: Design | None) -> pd.DataFrame:
        summarise = Summariser(self.fitted, training, level).each
        cells, found, is_median = [], [], []
        with progress("Relativities") as advance:
            for variables in self.terms:
                its_cells = self.cells(variables)
                cells += [(variables, cell) for cell in its_cells]
                for at in self.fitted.chunks(len(its_cells), with_errors=True):
                    logs = self.log_relativities(variables, its_cells[at])
                    summaries = list(map(summarise, logs))
                    found.append(np.array([[x.value, x.lower, x.upper] for x in summaries]))
                    is_median.append([x.is_median for x in summaries])
                    advance(at.stop - at.start)
        margins = self.fitted.spec.margins
        keys = [
            (x, ":".join(v) or "base", self.level_label(v, c)) for x in margins for v, c in cells
        ]
        index = index_in_order(keys, ["margin", "term", "level"])
        values = np.concatenate(found, axis=-1).swapaxes(1, 2).reshape(-1, 3)
        with np.errstate(over="ignore"):
            table = pd.DataFrame(np.exp(values), index, ["relativity", "lower", "upper"])
        if isinstance(self.fitted, PointFit):
            _warn_of_empty_levels(table)
        return noting_medians(table, np.hstack(is_median).ravel())
