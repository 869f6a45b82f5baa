"""Average effects of the covariates on each margin's mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.report._delta import STEP, Linearised
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary, noting_medians

PROBES = 16  # Values at which a term that is flat in some rows is tried for a slope.


def with_columns(design: Design, values: dict[str, Any]) -> pd.DataFrame:
    assert design.frame is not None
    frame = design.frame.copy(deep=False)
    for name, x in values.items():
        frame[name] = x
    return frame


def _terms(design: Design, name: str, values: Floats) -> Floats:
    """Return the terms that a column enters, when it has these values."""
    frame = with_columns(design, {name: values})
    using = (term for term in design.spec.covariate_terms if name in term.columns)
    return np.hstack([dense(term.matrix(frame, quiet=True)) for term in using])


def is_indicator(ranges: Ranges, name: str) -> bool:
    """Whether a number was 0 or 1 in the training rows, whatever it is in others."""
    return set(ranges["grids"][name]) == {0, 1}


def _step(x: Floats, grid: list[float]) -> Floats:
    """Return each row's step for a central difference. The `grid` spans the training rows."""
    scale = np.std(grid) or 1.0
    if min(x.min(), grid[0]) < 0:
        return np.full(len(x), STEP * scale)
    # Small beside the value too, since a log or a root may end at zero.
    return STEP * np.where(x == 0, scale, np.minimum(x, scale))


def _is_smooth(design: Design, name: str, x: Floats, step: Floats) -> bool:
    """Whether no term jumps at these values: each moves half as far over half the step."""
    wide, narrow = (
        _terms(design, name, x + distance) - _terms(design, name, x - distance)
        for distance in (step, step / 2)
    )
    slack = 1e-3 * np.abs(wide).max(axis=0) + 1e-10 * np.abs(_terms(design, name, x)).max(axis=0)
    return bool((np.abs(wide - 2 * narrow) <= slack).all())


def _has_slope(design: Design, name: str, x: Floats, grid: list[float]) -> bool:
    """Whether the terms are smooth at these values, and are not made of steps alone.

    Terms may be flat in a few rows, as x ** 2 is at 0. So those rows are tried across the grid too.
    """
    step = _step(x, grid)
    try:
        if not _is_smooth(design, name, x, step):
            return False
    except ValueError:  # A term has no value nearby, as C(x % 2) has no level there.
        return False
    if (_terms(design, name, x + step) != _terms(design, name, x - step)).any():
        return True
    flat = _terms(design, name, x)
    moves = False
    for middle in np.linspace(grid[0], grid[-1], PROBES + 2)[1:-1]:
        at = np.full(len(x), middle)
        there, half = _terms(design, name, at), _step(at, grid)
        if (there != _terms(design, name, at + half)).any() and _is_smooth(design, name, at, half):
            return True
        moves |= bool((there != flat).any())
    return not moves


def column_levels(fitted: Fitted, design: Design) -> dict[str, list[Any] | None]:
    """Return the levels of each covariate, in the frame's order; None for a plain number."""
    assert design.frame is not None
    terms = [terms for term in fitted.spec.covariate_terms for terms in term.covariates]
    levels = {name: x for each in terms for name, x in each.levels.items()}
    return {x: levels.get(x) for x in design.frame if any(x in each.columns for each in terms)}


def _contrasts(
    fitted: Fitted, design: Design, ranges: Ranges
) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Yield a label, a column, the two values to give it, and the distance between them."""
    assert design.frame is not None
    for name, levels in column_levels(fitted, design).items():
        if levels is not None:
            for level in levels[1:]:
                yield f"{name}: {level} vs {levels[0]}", name, levels[0], level, 1.0
            continue
        x = to_numbers(design.frame[name], "Covariates", name)
        if is_indicator(ranges, name):
            yield f"{name}: 1 vs 0", name, 0.0, 1.0, 1.0
        else:
            step = _step(x, ranges["grids"][name])
            if _has_slope(design, name, x, ranges["grids"][name]):
                yield name, name, x - step, x + step, 2 * step
            else:
                warn(
                    f"A term is a step function of {name!r}, so the mean has no slope in it. For "
                    "the effect of the step, make that term a column."
                )
                yield name, name, x, x, np.nan


def changed_covariates(design: Design, values: dict[str, Any]) -> Covariates:
    assert design.covariates is not None
    return design.spec.changed(design.covariates, with_columns(design, values))


def mean_with(fitted: Fitted, design: Design, values: dict[str, Any], weights: Floats) -> Quantity:
    """Return the rows' weighted means, with some columns set to `values`."""
    pulse()
    return fitted.average_mean(changed_covariates(design, values), weights)


def marginal_effects(fitted: Fitted, design: Design, ranges: Ranges, level: float) -> pd.DataFrame:
    shares, rows, margins = design.shares, {}, fitted.spec.margins
    for label, name, before, after, distance in _contrasts(fitted, design, ranges):
        low, high = (
            mean_with(fitted, design, {name: x}, shares / distance) for x in (before, after)
        )
        rows[label] = np.column_stack((high - low).summary(level))
        for mean in (low, high):  # The delta method sees no error in a mean that has gone to zero.
            if isinstance(mean, Linearised) and mean.fit.separation.size:
                rows[label][mean.log().is_infinite, 1:4] = np.nan
    index = pd.MultiIndex.from_product([margins, list(rows)], names=["margin", "covariate"])
    lines = [rows[label][i] for i in range(len(margins)) for label in rows]
    values = np.reshape(lines, (-1, len(Summary._fields)))
    table = pd.DataFrame(values[:, :4], index, ["effect", "std_error", "lower", "upper"])
    return noting_medians(table, values[:, -1])
