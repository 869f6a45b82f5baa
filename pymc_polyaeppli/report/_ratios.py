"""Rate ratios, and Wald tests of whole terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc, stdtr

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import Matrix, dense, is_sparse
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.fitting._results import Results
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.report._effects import observation_shares
from pymc_polyaeppli.report._means import Means, log_errors

_FIELDS = {"beta": "own", "beta_shared": "shared", "beta_psi": "psi"}


def two_sided(z: Any, df: float) -> Any:
    return 2 * stdtr(df, -np.abs(z))


def _wald_p_value(statistic: float, size: int, df: float) -> float:
    """With a covariance of `df` degrees of freedom, the statistic is Hotelling's T², a multiple
    of an F. Dividing it by its size alone would reject too often."""
    if df == np.inf:
        return chdtrc(size, statistic)
    left = df - size + 1
    return fdtrc(size, left, statistic * left / (df * max(size, 1)))


def _term_columns(results: Results) -> dict[str, list[str]]:
    """Return the labels of each term's columns, over all predictors, without the intercept."""
    found: dict[str, dict[str, None]] = {}
    for predictor in results.spec.predictors:
        for term, labels in predictor.terms.by_term.items():
            found.setdefault(term, {}).update(dict.fromkeys(labels))
    return {term: list(labels) for term, labels in found.items() if term != INTERCEPT}


def _without_reference(results: Results) -> set[str]:
    """Return, with a warning, the terms whose coefficients are log rates and not contrasts."""
    terms = {x.terms.in_place_of_intercept or "" for x in results.spec.predictors} - {""}
    for term in sorted(terms):
        warn(
            f"With no intercept, {term!r} has no reference level, so its results are NaN. Add the "
            "intercept to the formula and to shared=; the fitted rates stay the same."
        )
    return terms


def _positions(results: Results, label: str) -> np.ndarray:
    """Return, by variable and margin, the coefficients through which a column acts on the means."""
    layout, found = results.layout, np.full((len(_FIELDS), results.spec.k), ABSENT)
    for row, name in zip(found, _FIELDS, strict=True):
        if (x := layout.variables.get(name)) and label in (labels := layout.coords[x.dims[-1]]):
            row[:] = x.positions[..., labels.index(label)]
    return found


def is_multiplicative(results: Results) -> bool:
    """Whether each margin's mean is a constant times the exponential of its own terms."""
    spec, shared = results.spec, results.layout.variables.get("beta_shared")
    no_shared = shared is None or (
        (results.values[shared.positions] == -np.inf).any()
        and not np.isfinite(results.values[shared.positions]).any()
    )
    constant_psi = spec.psi_predictor is None or spec.psi_predictor.terms.labels == (INTERCEPT,)
    return bool(no_shared and constant_psi and not spec.base.clusters.weighted)


def _changed(results: Results, x: Covariates, cleared: list[str], raised: str | None) -> Covariates:
    """Return the covariates with some columns set to zero, and then one raised by one."""
    changes: dict[str, Matrix] = {}
    for name, field in _FIELDS.items():
        if variable := results.layout.variables.get(name):
            labels, matrix = np.array(results.layout.coords[variable.dims[-1]]), getattr(x, field)
            kept = np.where(np.isin(labels, cleared), 0.0, 1.0)
            added = np.where(labels == raised, 1.0, 0.0)
            if is_sparse(matrix):
                ones = sparse.csr_array(np.ones((len(x), 1)))
                changes[field] = matrix @ sparse.diags_array(kept) + ones @ sparse.csr_array(
                    added[None]
                )
            else:
                changes[field] = matrix * kept + added
    return replace(x, **changes)


def _indicators(results: Results, x: Covariates) -> set[str]:
    """Return the columns that hold only 0 and 1, or -1 too as a sum contrast's do."""
    found = set()
    for name, field in _FIELDS.items():
        if variable := results.layout.variables.get(name):
            matrix = getattr(x, field)
            others = dense(np.ones(len(x)) @ abs(matrix * matrix - abs(matrix)))
            labels = results.layout.coords[variable.dims[-1]]
            found |= {label for label, size in zip(labels, others, strict=True) if size == 0}
    return found


def _averaged(results: Results, design: Design) -> dict[str, tuple[Floats, Floats]]:
    """Return each column's log ratio of the means averaged over the data, and its error."""
    assert design.covariates is not None
    x, shares, found = design.covariates, observation_shares(design), {}
    indicators, terms = _indicators(results, x), _term_columns(results)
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
    labels = dict.fromkeys(x for each in _term_columns(results).values() for x in each)
    places = {label: _positions(results, label) for label in labels}
    for i, margin in enumerate(results.spec.margins):
        for label, at in places.items():
            if averaged is None and at[0, i] != ABSENT:
                rows[margin, label] = results.values[at[0, i]], errors[at[0, i]]
            elif averaged is not None and len(used := at[at[:, i] != ABSENT, i]):
                log, error = (x[i] for x in averaged[label])
                # If the whole effect is fixed, or on the boundary, the delta method has no say.
                rows[margin, label] = log, np.nan if np.isnan(errors[used]).all() else error
    unmatched = {x for term in _without_reference(results) for x in _term_columns(results)[term]}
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
    rows, unmatched = {}, _without_reference(results)
    for term, labels in _term_columns(results).items():
        at = np.unique([_positions(results, label) for label in labels])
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
