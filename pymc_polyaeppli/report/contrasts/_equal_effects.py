"""Tests that a term's effect is the same in all the margins that have it."""

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._smooth import Smooth
from pymc_polyaeppli.report._delta import Linearised
from pymc_polyaeppli.report._point import ChiSquare, PointFit
from pymc_polyaeppli.report.contrasts._anova import (
    Hypothesis,
    straight_parts,
    table_of_tests,
    term_columns,
    wald_test,
    with_p_value,
    without_reference,
)
from pymc_polyaeppli.report.contrasts._relativities import Tariff

POINTS = 12  # Along each covariate of a smooth, at most.


def key_of_test(term: str) -> str:
    """Return the key of a pooled term's test, among those that a fit keeps."""
    return f"{term} is equal"


def _differences(by_margin: Ints) -> Hypothesis:
    """Take each column's coefficient from that of the next margin which has it."""
    at = np.unique(by_margin[by_margin != ABSENT])
    pairs = [pair for column in by_margin.T for pair in pairwise(column[column != ABSENT])]
    rows = [1.0 * (at == second) - (at == first) for first, second in pairs]
    return Hypothesis(at, np.reshape(rows, (len(pairs), len(at))))


def equal_by_term(layout: Layout) -> dict[str, Hypothesis]:
    """Return the hypothesis for each plain term that two or more margins have on their own."""
    fixed = layout.spec.predictors["lam"].fixed
    assert fixed is not None
    positions = layout.positions_by_column(fixed)
    found = {
        term: _differences(positions[:, np.isin(fixed.labels, labels)])
        for term, labels in term_columns([fixed]).items()
        if term not in straight_parts(layout.spec)
    }
    return {term: hypothesis for term, hypothesis in found.items() if len(hypothesis.matrix)}


def _cells(tariff: Tariff, smooth: Smooth) -> tuple[dict[str, Any], int]:
    """Return the values of a smooth's columns on a grid, and how many cells one curve has."""
    along = list(dict.fromkeys(name for axis in smooth.axes for name in axis.columns))
    values = {}
    for name in [*sorted(smooth.columns - set(along)), *along]:
        every = tariff.values[name]
        n_points = min(POINTS, len(every)) if name in tariff.numbers else len(every)
        values[name] = [
            every[i] for i in np.linspace(0, len(every) - 1, n_points).round().astype(int)
        ]
    columns = map(list, zip(*product(*values.values()), strict=True))
    return dict(zip(values, columns, strict=True)), int(np.prod([len(values[x]) for x in along]))


def _of_smooth(fitted: PointFit, tariff: Tariff, smooth: Smooth) -> ChiSquare:
    """Add up the squared t statistics of each margin's distance from the margins' average curve.

    The curves are centred, and their errors allow for the bias of smoothing.
    """
    cells, n_in_curve = _cells(tariff, smooth)
    logs = tariff.log_means(cells, len(next(iter(cells.values()))))
    by_margin = []
    for margin in smooth.present:
        log = logs[fitted.spec.margins.index(margin)]
        assert isinstance(log, Linearised)
        by_margin.append(np.column_stack([log.value, log.independent_errors]))
    curves: Floats = np.reshape(by_margin, (len(by_margin), -1, n_in_curve, by_margin[0].shape[1]))
    curves = curves - curves.mean(axis=2, keepdims=True)
    gaps = (curves - curves.mean(axis=0)).reshape(-1, curves.shape[-1])
    if not np.isfinite(gaps).all():
        return ChiSquare(np.nan, np.nan)
    errors = np.linalg.norm(gaps[:, 1:], axis=1)
    varies = errors > 1e-9 * errors.max()
    gaps = gaps[varies] / errors[varies, None]
    return ChiSquare.of_weighted_sum((gaps[:, 0] ** 2).sum(), np.linalg.svdvals(gaps[:, 1:]) ** 2)


def anova_of_equal_effects(fitted: PointFit, ranges: Ranges | None) -> pd.DataFrame:
    """Only smooths need the `ranges`."""
    spec = fitted.spec
    if spec.k < 2:
        raise ValueError("anova(equal=True) needs two margins, and this model has one.")
    unmatched = without_reference(spec.predictors["lam"].plain_terms)
    rows = {}
    for term, hypothesis in equal_by_term(fitted.layout).items():
        test = fitted.tests.get(key_of_test(term)) or wald_test(fitted, hypothesis)
        if term in unmatched:
            test = test._replace(statistic=np.nan)
        rows[term] = with_p_value(fitted, test, hypothesis)
    for smooth in (x for x in spec.terms if isinstance(x, Smooth) and len(x.present) > 1):
        test = ChiSquare(np.nan, np.nan)
        if ranges is not None:
            test = _of_smooth(fitted, Tariff(fitted, ranges, pd.DataFrame(), {}), smooth)
        rows[smooth.label] = with_p_value(fitted, test, None)
    return table_of_tests(rows)
