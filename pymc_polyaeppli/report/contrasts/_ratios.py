"""Rate ratios."""

from itertools import chain

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.parameters import LAM, RATES
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.report._fitted import Fitted, Summary, noting_medians
from pymc_polyaeppli.report.contrasts._anova import straight_parts, term_columns, without_reference
from pymc_polyaeppli.report.contrasts._averaged_ratios import AveragedRatios


def _positions(fitted: Fitted, fixed: list[Fixed], label: str) -> np.ndarray:
    """Return the places of a column's coefficients, by predictor and margin."""
    found = np.full((len(fixed), fitted.spec.k), ABSENT)
    for row, term in zip(found, fixed, strict=True):
        if label in term.labels:
            at = fitted.layout.positions_by_column(term)[..., term.labels.index(label)]
            row[:] = at if term.margins else at.max()  # A class's weight acts on every margin.
    return found


def _has_shared(fitted: Fitted) -> bool:
    if (shared := fitted.layout.variables.get("beta_shared")) is None:
        return False
    values = fitted.log_ratios(0.95).value[shared.positions]
    return not (values == -np.inf).any() or bool(np.isfinite(values).any())


def why_not_multiplicative(fitted: Fitted) -> list[str]:
    """Return what keeps a mean from being a constant times the exponential of its own terms, each
    with its remedy."""
    spec, found = fitted.spec, []
    if _has_shared(fitted):
        found.append("Shared clusters add to each mean: write shared=False.")
    if spec.family.clusters.weighted:
        found.append("WMPA's mean is not proportional to its rates: use another family.")
    for term in (x for x in fitted.spec.mean_terms if x.columns and x.parameter not in RATES):
        found.append(
            f"The terms in {spec.option_of(term.parameter)} bend the means: leave them out."
        )
    return found


def shares_covariates(fitted: Fitted) -> bool:
    """Whether a covariate enters several terms, so that its ratio differs between rows."""
    spec = fitted.spec
    parts = {
        (term.name, tuple(terms.factors[i].expression.label for i, _ in block)): {
            name for i, _ in block for name in terms.factors[i].expression.columns
        }
        for term in [*spec.covariate_terms, *spec.levelled_terms]
        for terms in term.covariates
        for block in chain(*terms.blocks)
    }
    names = list(chain(*parts.values()))
    return len(set(names)) < len(names)


def _averaged(ratios: AveragedRatios, labels: list[str], level: float) -> dict[str, Floats]:
    """Return the summary of each column's log ratio, with a row for each margin."""
    found = {}
    with progress("Rate ratios", len(labels)) as advance:
        for label in labels:
            if (log := ratios.log_ratio(label)) is None:
                found[label] = np.full((ratios.fitted.spec.k, len(Summary._fields)), np.nan)
            else:
                found[label] = np.column_stack(log.summary(level))
            advance(1)
    return found


def _others_run_away(fitted: Fitted, coefficients: Floats) -> bool:
    """Whether a coefficient of rho or psi is infinite. A mean may then tend to anything."""
    others = (x for x in fitted.spec.mean_terms if x.parameter not in RATES)
    return any(
        np.isinf(coefficients[fitted.layout.variables[x.name].present, 0]).any() for x in others
    )


def rate_ratios(fitted: Fitted, ratios: AveragedRatios | None, level: float) -> pd.DataFrame:
    """With no `ratios`, the model must be multiplicative."""
    coefficients: Floats = np.column_stack(fitted.log_ratios(level)).astype(float)
    rows = {}
    fixed = fitted.spec.mean_terms
    columns = {
        x: each for x, each in term_columns(fixed).items() if x not in straight_parts(fitted.spec)
    }
    places = {x: _positions(fitted, fixed, x) for labels in columns.values() for x in labels}
    is_of_rates = [term.parameter == LAM for term in fixed]
    averaged = None if ratios is None else _averaged(ratios, list(places), level)
    for i, margin in enumerate(fitted.spec.margins):
        for label, at in places.items():
            used = at[at[:, i] != ABSENT, i]
            if averaged is None and (of_rates := at[is_of_rates, i].max()) != ABSENT:
                rows[margin, label] = coefficients[of_rates]
            elif averaged is not None and len(used):
                rows[margin, label] = averaged[label][i]
                if np.isnan(rows[margin, label][1]) and _others_run_away(fitted, coefficients):
                    rows[margin, label][0] = np.nan
                if np.isnan(coefficients[used, 1]).all():  # It is fixed, or on the boundary.
                    rows[margin, label][1:] = np.nan
    unmatched = {x for term in without_reference(fixed) for x in columns.get(term, ())}
    rows |= {key: np.full(len(Summary._fields), np.nan) for key in rows if key[1] in unmatched}
    lines = np.reshape(list(rows.values()), (-1, len(Summary._fields)))
    found = Summary(*lines.T)
    index = pd.MultiIndex.from_tuples(list(rows), names=["margin", "term"])
    with np.errstate(over="ignore"):
        ends = np.exp([found.value, found.lower, found.upper])
    table = pd.DataFrame(ends.T, index, ["ratio", "lower", "upper"])
    if not fitted.samples:
        table["p_value"] = found.p_value
    table.attrs["method"] = "exp(beta)" if averaged is None else "ratio of averaged means"
    if averaged is not None:
        table = table.rename_axis(columns=table.attrs["method"])
    return noting_medians(table, found.is_median == 1)
