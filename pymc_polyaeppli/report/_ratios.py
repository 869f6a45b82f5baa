"""Rate ratios, and Wald tests of whole terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc, stdtr

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense, is_sparse
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import RATES
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.fitting._results import Results
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.report._effects import observation_shares
from pymc_polyaeppli.report._means import Means, log_errors, mean_terms


def two_sided(z: Any, df: float) -> Any:
    return 2 * stdtr(df, -np.abs(z))


def _wald_p_value(statistic: float, size: int, df: float) -> float:
    """With a covariance of `df` degrees of freedom, the statistic is Hotelling's T², a multiple
    of an F. Dividing it by its size alone would reject too often."""
    if df == np.inf:
        return chdtrc(size, statistic)
    left = df - size + 1
    return fdtrc(size, left, statistic * left / (df * max(size, 1)))


def _term_columns(fixed: list[Fixed]) -> dict[str, list[str]]:
    """Return the labels of each term's columns, over some predictors, without the intercept."""
    found: dict[str, dict[str, None]] = {}
    for terms in (terms for each in fixed for terms in each.formulas.values()):
        for term, labels in terms.by_term.items():
            found.setdefault(term, {}).update(dict.fromkeys(labels))
    return {term: list(labels) for term, labels in found.items() if term != INTERCEPT}


def _without_reference(fixed: list[Fixed]) -> set[str]:
    """Return, with a warning, the terms whose coefficients are log rates and not contrasts."""
    terms = {x.in_place_of_intercept or "" for each in fixed for x in each.formulas.values()} - {""}
    for term in sorted(terms):
        warn(
            f"With no intercept, {term!r} has no reference level, so its results are NaN. Add the "
            "intercept to the formula and to shared=; the fitted rates stay the same."
        )
    return terms


def _positions(results: Results, fixed: list[Fixed], label: str) -> np.ndarray:
    """Return the places of a column's coefficients, by predictor and margin."""
    found = np.full((len(fixed), results.spec.k), ABSENT)
    for row, term in zip(found, fixed, strict=True):
        if label in term.labels:
            row[:] = results.layout.variables[term.name].positions[..., term.labels.index(label)]
    return found


def is_multiplicative(results: Results) -> bool:
    """Whether each margin's mean is a constant times the exponential of its own terms."""
    spec, shared = results.spec, results.layout.variables.get("beta_shared")
    no_shared = shared is None or (
        (results.values[shared.positions] == -np.inf).any()
        and not np.isfinite(results.values[shared.positions]).any()
    )
    others_vary = any(term.columns for term in mean_terms(spec) if term.parameter not in RATES)
    return bool(no_shared and not others_vary and not spec.family.clusters.weighted)


def _changed(results: Results, x: Covariates, cleared: list[str], raised: str | None) -> Covariates:
    """Return the covariates with some columns set to zero, and then one raised by one."""
    matrices = dict(x.matrices)
    for term in mean_terms(results.spec):
        labels, matrix = np.array(term.labels), x.matrices[term.name]
        kept, added = 1.0 - np.isin(labels, cleared), 1.0 * (labels == raised)
        if is_sparse(matrix):
            every_row = sparse.kron(np.ones((len(x), 1)), sparse.csr_array(added[None]))
            matrices[term.name] = sparse.csr_array(matrix @ sparse.diags_array(kept) + every_row)
        else:
            matrices[term.name] = matrix * kept + added
    return replace(x, matrices=matrices)


def _indicators(results: Results, x: Covariates) -> set[str]:
    """Return the columns that hold only 0 and 1, or -1 too as a sum contrast's do."""
    found = set()
    for term in mean_terms(results.spec):
        matrix = x.matrices[term.name]
        others = dense(np.ones(len(x)) @ abs(matrix * matrix - abs(matrix)))
        found |= {label for label, size in zip(term.labels, others, strict=True) if size == 0}
    return found


def _averaged(results: Results, design: Design) -> dict[str, tuple[Floats, Floats]]:
    """Return each column's log ratio of the means averaged over the data, and its error."""
    assert design.covariates is not None
    x, shares, found = design.covariates, observation_shares(design), {}
    indicators, terms = _indicators(results, x), _term_columns(mean_terms(results.spec))
    with progress("Rate ratios", sum(map(len, terms.values()))) as advance:
        for labels in terms.values():
            cleared = labels if indicators >= set(labels) else []
            low, d_low = Means(results, _changed(results, x, cleared, None)).total(shares)
            for label in labels:
                high, d_high = Means(results, _changed(results, x, cleared, label)).total(shares)
                jacobian = d_high / high[:, None] - d_low / low[:, None]
                found[label] = np.log(high / low), log_errors(jacobian, results)
                advance(1)
    return found


def rate_ratios(results: Results, design: Design | None, quantile: float) -> pd.DataFrame:
    """With no `design`, the model must be multiplicative."""
    averaged = None if design is None else _averaged(results, design)
    errors, rows = np.sqrt(np.abs(results.cov.diagonal())), {}
    fixed = mean_terms(results.spec)
    columns = _term_columns(fixed)
    places = {x: _positions(results, fixed, x) for labels in columns.values() for x in labels}
    for i, margin in enumerate(results.spec.margins):
        for label, at in places.items():
            if averaged is None and at[0, i] != ABSENT:
                rows[margin, label] = results.values[at[0, i]], errors[at[0, i]]
            elif averaged is not None and len(used := at[at[:, i] != ABSENT, i]):
                log, error = (x[i] for x in averaged[label])
                # If the whole effect is fixed, or on the boundary, the delta method has no say.
                rows[margin, label] = log, np.nan if np.isnan(errors[used]).all() else error
    unmatched = {x for term in _without_reference(fixed) for x in columns[term]}
    rows |= {key: (np.nan, np.nan) for key in rows if key[1] in unmatched}
    log, error = np.reshape(list(rows.values()), (-1, 2)).T
    index = pd.MultiIndex.from_tuples(list(rows), names=["margin", "term"])
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        ends = np.exp([log, log - quantile * error, log + quantile * error])
        table = pd.DataFrame(ends.T, index, ["ratio", "lower", "upper"]).assign(
            p_value=two_sided(log / error, results.df)
        )
    table.attrs["method"] = "exp(beta)" if averaged is None else "ratio of averaged means"
    return table if averaged is None else table.rename_axis(columns=table.attrs["method"])


def anova(results: Results) -> pd.DataFrame:
    fixed = results.spec.fixed_terms
    rows, unmatched = {}, _without_reference(fixed)
    for term, labels in _term_columns(fixed).items():
        at = np.unique([_positions(results, fixed, label) for label in labels])
        at = at[(at != ABSENT) & ~results.layout.held[at] & ~np.isnan(results.values[at])]
        values, cov, statistic = results.values[at], results.cov[np.ix_(at, at)], np.nan
        if len(at) and np.isfinite(cov).all() and term not in unmatched:
            sd = np.sqrt(cov.diagonal())
            variances, axes = np.linalg.eigh(cov / sd / sd[:, None])
            if variances[0] > 1e-12:  # With few clusters, a robust covariance is singular.
                statistic = (((values / sd) @ axes) ** 2 / variances).sum()
        rows[term] = statistic, len(at), _wald_p_value(statistic, len(at), results.df)
    columns = ["statistic", "df", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="term"), columns)
