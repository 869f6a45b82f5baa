"""Tests of whole terms, across all margins."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.report._delta import Linearised
from pymc_polyaeppli.report._point import ChiSquare, PointFit

LEAST_EIGENVALUE = 1e-12  # Of a correlation matrix. With few clusters, a sandwich is singular.

type Line = tuple[float, float, float]
"""A statistic, its degrees of freedom and its p-value."""


class Hypothesis(NamedTuple):
    """That `matrix` times the coefficients `at` some positions is zero."""

    at: Ints
    matrix: Floats

    @classmethod
    def of_zero(cls, at: Ints) -> Self:
        return cls(at, np.eye(len(at)))

    def values(self, estimates: Floats) -> Floats:
        with np.errstate(invalid="ignore"):  # An estimate may be infinite.
            return self.matrix @ estimates[self.at]

    def cov(self, of_estimates: Floats) -> Floats:
        return self.matrix @ of_estimates[np.ix_(self.at, self.at)] @ self.matrix.T


def term_columns(fixed: list[Fixed]) -> dict[str, list[str]]:
    """Return the labels of each term's columns, over some predictors, without the intercept."""
    found: dict[str, dict[str, None]] = {}
    for terms in (terms for each in fixed for terms in each.formulas.values()):
        for term, labels in terms.by_term.items():
            found.setdefault(term, {}).update(dict.fromkeys(labels))
    return {term: list(labels) for term, labels in found.items() if term != INTERCEPT}


def straight_parts(spec: Specification) -> set[str]:
    """Return the terms that are only the straight part of a curve, and mean little alone."""
    return {line for term in spec.random_terms for line in term.lines}


def without_reference(fixed: list[Fixed]) -> set[str]:
    """Return, with a warning, the terms whose coefficients are log rates and not contrasts."""
    terms = {x.in_place_of_intercept or "" for each in fixed for x in each.formulas.values()} - {""}
    for term in sorted(terms):
        warn(
            f"With no intercept, {term!r} has no reference level, so its results are NaN. Add the "
            "intercept to the formula and to shared=; the fitted rates stay the same."
        )
    return terms


def positions_by_term(layout: Layout) -> dict[str, Ints]:
    """Return the places of each term's free coefficients, in all margins and predictors."""
    fixed = layout.spec.fixed_terms
    found = {}
    for term, labels in term_columns(fixed).items():
        each = (layout.variables[x.name].positions[..., np.isin(x.labels, labels)] for x in fixed)
        at = np.unique(np.concatenate([x.ravel() for x in each]))
        found[term] = at[(at != ABSENT) & ~layout.held[at]]
    return found


def _wald_statistic(values: Floats, cov: Floats) -> float:
    if not len(values) or not np.isfinite(cov).all() or not (cov.diagonal() > 0).all():
        return np.nan
    sds = np.sqrt(cov.diagonal())
    variances, axes = np.linalg.eigh(cov / sds / sds[:, None])
    if variances[0] <= LEAST_EIGENVALUE:
        return np.nan
    return float((((values / sds) @ axes) ** 2 / variances).sum())


def wald_test(fitted: PointFit, hypothesis: Hypothesis) -> ChiSquare:
    """Across margins a sandwich may be small by chance, so a calibrated statistic is never larger
    than the model's."""
    values = hypothesis.values(fitted.values)
    is_held = fitted.layout.held
    cov = np.where(is_held | is_held[:, None], 0.0, fitted.cov)
    statistic = _wald_statistic(values, hypothesis.cov(cov))
    if fitted.model_cov is not None and not np.isnan(statistic):
        of_model = _wald_statistic(values, hypothesis.cov(fitted.model_cov))
        statistic = float(np.minimum(statistic, of_model))
    return ChiSquare(statistic, len(values))


def _p_value(test: ChiSquare, df: float, dimension: int) -> float:
    """`df` are the degrees of freedom of an estimated covariance of some `dimension`.

    The statistic is then Hotelling's, a multiple of an F. Dividing it by its own degrees of freedom
    alone would reject too often.
    """
    if df == np.inf:
        return chdtrc(test.df, test.statistic)
    left = max(df - dimension + 1, 1.0)
    return fdtrc(test.df, left, test.statistic * left / (df * max(test.df, 1)))


def with_p_value(fitted: PointFit, test: ChiSquare, hypothesis: Hypothesis | None) -> Line:
    """Clusters estimate the whole covariance of what a hypothesis is of. Few levels estimate only
    that between margins, which pooling has no need of. A smooth's test has no such hypothesis."""
    if hypothesis is None:
        return *test, _p_value(test, fitted.df, 1)
    size = len(hypothesis.matrix)
    if not (fitted.few_levels and size):
        return *test, _p_value(test, fitted.df, size)
    tested = Linearised(fitted, np.zeros(size), hypothesis.matrix, hypothesis.at)
    dfs = fitted.df_of(hypothesis.cov(fitted.working_cov).diagonal(), tested.on_few_levels)
    with np.errstate(divide="ignore"):
        df = 1 / (1 / dfs).mean()
    return *test, _p_value(test, df, 1 if fitted.spec.pool else min(fitted.spec.k, size))


def table_of_tests(lines: dict[str, Line]) -> pd.DataFrame:
    columns = ["statistic", "df", "p_value"]
    return pd.DataFrame(list(lines.values()), pd.Index(lines, name="term"), columns)


def anova(fitted: PointFit) -> pd.DataFrame:
    spec = fitted.spec
    unmatched = without_reference(spec.fixed_terms)
    lines = {}
    for term, at in positions_by_term(fitted.layout).items():
        if term in straight_parts(spec):
            continue
        hypothesis = Hypothesis.of_zero(at[~np.isnan(fitted.values[at])])
        test = fitted.tests.get(term) or wald_test(fitted, hypothesis)
        if term in unmatched:
            test = test._replace(statistic=np.nan)
        lines[term] = with_p_value(fitted, test, hypothesis)
    for smooth in (term for term in spec.random_terms if not term.has_levels):
        label = smooth.label if smooth.margins else f"{smooth.label} in shared="
        test = fitted.tests.get(smooth.name, ChiSquare(np.nan, np.nan))
        lines[label] = with_p_value(fitted, test, None)
    return table_of_tests(lines)
