"""Ratios of means that are averaged over some rows, one for each column of the fixed terms.

A column is a product of factors. Each factor is moved from a low value to a high one, in every
term that it enters. So a main effect is a ratio of two means, and an interaction a ratio of ratios.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli.data.formula._factors import Factor
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.report._fitted import Quantity
from pymc_polyaeppli.report.contrasts._averages import Averages, difference_of_differences
from pymc_polyaeppli.report.contrasts._changes import is_indicator, raised

KEPT_MEANS = 16  # The levels of a factor follow each other, and all need the reference's mean.


class _NoValue(Exception):
    """One more unit can leave a term's domain, as in x + log(1 - x)."""


class Setting(NamedTuple):
    """A value for one factor, which is named by its label.

    For categories, `at` is a level's number, or None for the average level of a sum contrast.
    For numbers, it is the column that is raised by one, or None if none is.
    """

    factor: str
    at: int | None


@dataclass(frozen=True)
class _SetFactor(Factor):
    """A factor at a setting that no value in the frame would give it."""

    at: int | None = field(default=None, kw_only=True)

    def columns(self, value: Any, full: bool, index: pd.Index) -> Matrix:
        if self.levels is None:
            own = super().columns(value, full, index)
            low = 0 * own if np.isin(own, (0, 1)).all() else own
            return low + (np.arange(self.width) == self.at)
        by_level = dense(super().columns(list(self.levels), full, pd.RangeIndex(len(self.levels))))
        row = by_level.mean(axis=0) if self.at is None else by_level[self.at]
        return np.tile(row, (len(index), 1))


def _settings(factor: Factor, full: bool) -> Iterator[tuple[Setting, ...]]:
    """Yield each column's high and low settings, or else the one level at which it holds."""
    label = factor.expression.label
    if factor.levels is None:
        yield from ((Setting(label, i), Setting(label, None)) for i in range(factor.width))
        return
    levels = [Setting(label, i) for i in range(len(factor.levels))]
    if full and factor.contrast == "treatment":
        yield from ((level,) for level in levels)
        return
    omitted = levels.pop(factor.omitted)
    low = omitted if factor.contrast == "treatment" else Setting(label, None)
    if full:
        yield (low,)
    yield from ((level, low) for level in levels)


def _with_settings(terms: Terms, settings: dict[str, int | None]) -> Terms:
    factors = (
        _SetFactor(**vars(x), at=settings[x.expression.label])
        if x.expression.label in settings
        else x
        for x in terms.factors
    )
    return replace(terms, factors=tuple(factors))


class AveragedRatios:
    """`ranges` are those of the training rows."""

    def __init__(self, averages: Averages, ranges: Ranges) -> None:
        self.averages = averages
        self.fitted = fitted = averages.fitted
        self.ranges = ranges
        self.factors: dict[str, Factor] = {}
        self.moves: dict[str, tuple[tuple[Setting, ...], ...]] = {}
        for terms in (x for term in fitted.spec.mean_terms for x in term.covariates):
            self.factors |= {x.expression.label: x for x in terms.factors}
            by_block = (
                product(*(_settings(terms.factors[i], full) for i, full in block))
                for block in chain(*terms.blocks)
            )
            self.moves |= dict(zip(terms.labels, chain(*by_block), strict=True))
        self._log_mean = lru_cache(KEPT_MEANS)(self._find_log_mean)

    def _in_frame(self, setting: Setting) -> dict[str, Any]:
        """Return the column that gives a setting, if one does. Curves and slopes follow it too."""
        factor = self.factors[setting.factor]
        if len(factor.expression.columns) != 1:
            return {}
        (name,) = factor.expression.columns
        levels = self.fitted.spec.covariate_levels[name]
        if factor.levels is not None:
            if not factor.is_level_of(name):
                return {}
            assert setting.at is not None
            return {name: factor.levels[setting.at]}
        if name != setting.factor or levels is not None:
            return {}
        step = float(setting.at is not None)
        if is_indicator(self.ranges, name):
            return {name: step}
        return {name: partial(raised, name, step)}

    def _covariates(self, settings: tuple[Setting, ...]) -> Covariates:
        columns: dict[str, Any] = {}
        others = {}
        for setting in settings:
            if column := self._in_frame(setting):
                columns |= column
            else:
                others[setting.factor] = setting.at
        x = self.averages.covariates(columns)
        if not others:
            return x
        frame = self.averages.frame(columns)
        matrices = dict(x.matrices)
        for term in self.fitted.spec.mean_terms:
            formulas = {key: _with_settings(terms, others) for key, terms in term.formulas.items()}
            matrices[term.name] = replace(term, formulas=formulas).matrix(frame, quiet=True)
        return replace(x, matrices=matrices)

    def _find_log_mean(self, settings: tuple[Setting, ...]) -> list[Quantity]:
        try:
            x = self._covariates(settings)
        except ValueError as error:
            raise _NoValue from error
        return [self.averages.of(x).log()]

    def log_ratio(self, label: str) -> Quantity | None:
        """Return that of one column, by margin; None if the formula gives it no value."""
        try:
            return difference_of_differences(self.moves[label], self._log_mean)[0]
        except _NoValue:
            return None
