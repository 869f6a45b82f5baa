"""Average effects of the covariates on each margin's mean."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.report._delta import STEP
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary, noting_medians
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._changes import (
    Change,
    Comparison,
    between_values,
    is_indicator,
)
from pymc_polyaeppli.report.contrasts._contrasts import compared

PROBES = 16  # Values at which a term that is flat in some rows is tried for a slope.


def _terms(rows: Averages, name: str, values: Floats) -> Floats:
    """Return the terms that a column enters, when it has these values."""
    frame = rows.frame({name: values})
    using = (term for term in rows.fitted.spec.covariate_terms if name in term.columns)
    return np.hstack([dense(term.matrix(frame, quiet=True)) for term in using])


def _step(x: Floats, grid: list[float]) -> Floats:
    """Return each row's step for a central difference. The `grid` spans the training rows."""
    scale = np.std(grid) or 1.0
    if min(x.min(), grid[0]) < 0:
        return np.full(len(x), STEP * scale)
    # Small beside the value too, since a log or a root may end at zero.
    return STEP * np.where(x == 0, scale, np.minimum(x, scale))


def _is_smooth(rows: Averages, name: str, x: Floats, step: Floats) -> bool:
    """Whether no term jumps at these values: each moves half as far over half the step."""
    wide, narrow = (
        _terms(rows, name, x + distance) - _terms(rows, name, x - distance)
        for distance in (step, step / 2)
    )
    slack = 1e-3 * np.abs(wide).max(axis=0) + 1e-10 * np.abs(_terms(rows, name, x)).max(axis=0)
    return bool((np.abs(wide - 2 * narrow) <= slack).all())


def _has_slope(rows: Averages, name: str, x: Floats, grid: list[float]) -> bool:
    """Whether the terms are smooth at these values, and are not made of steps alone.

    Terms may be flat in a few rows, as x ** 2 is at 0. So those rows are tried across the grid too.
    """
    step = _step(x, grid)
    try:
        if not _is_smooth(rows, name, x, step):
            return False
    except ValueError:  # A term has no value nearby, as C(x % 2) has no level there.
        return False
    if (_terms(rows, name, x + step) != _terms(rows, name, x - step)).any():
        return True
    flat = _terms(rows, name, x)
    moves = False
    for middle in np.linspace(grid[0], grid[-1], PROBES + 2)[1:-1]:
        at = np.full(len(x), middle)
        there, half = _terms(rows, name, at), _step(at, grid)
        if (there != _terms(rows, name, at + half)).any() and _is_smooth(rows, name, at, half):
            return True
        moves |= bool((there != flat).any())
    return not moves


def column_levels(fitted: Fitted, design: Design) -> dict[str, list[Any] | None]:
    """Return the levels of each covariate, in the frame's order; None for a plain number."""
    assert design.frame is not None
    terms = [terms for term in fitted.spec.covariate_terms for terms in term.covariates]
    levels = {name: x for each in terms for name, x in each.levels.items()}
    return {x: levels.get(x) for x in design.frame if any(x in each.columns for each in terms)}


def _slope(averages: Averages, name: str, grid: list[float]) -> tuple[Averages, Change]:
    """Return a central difference, with weights that divide each row's by its distance."""
    x = to_numbers(averages.frame({})[name], "Covariates", name)
    step = _step(x, grid)
    distance: Any = 2 * step
    if not _has_slope(averages, name, x, grid):
        warn(
            f"A term is a step function of {name!r}, so the mean has no slope in it. For "
            "the effect of the step, use contrasts."
        )
        step, distance = 0 * step, np.nan
    change = Change(name, [x - step, x + step], [Comparison(name, 0, 1)])
    return replace(averages, weights=averages.weights / distance), change


def _effects(averages: Averages, ranges: Ranges) -> Iterator[tuple[str, Quantity]]:
    for name, levels in column_levels(averages.fitted, averages.rows).items():
        if levels is not None or is_indicator(ranges, name):
            weighted, change = averages, between_values(name, levels or [0.0, 1.0])
        else:
            weighted, change = _slope(averages, name, ranges["grids"][name])
        yield from compared(weighted, change, "difference")


def marginal_effects(averages: Averages, ranges: Ranges, level: float) -> pd.DataFrame:
    margins = averages.fitted.spec.margins
    found = {label: np.column_stack(x.summary(level)) for label, x in _effects(averages, ranges)}
    index = pd.MultiIndex.from_product([margins, list(found)], names=["margin", "covariate"])
    lines = [found[label][i] for i in range(len(margins)) for label in found]
    effect = Summary(*np.reshape(lines, (-1, len(Summary._fields))).T)
    columns = {"effect": effect.value, "std_error": effect.error}
    table = pd.DataFrame(columns | {"lower": effect.lower, "upper": effect.upper}, index)
    return noting_medians(table, effect.is_median)
