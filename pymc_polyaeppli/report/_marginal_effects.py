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
from pymc_polyaeppli.report._delta import STEP
from pymc_polyaeppli.report._fitted import Fitted, Quantity


def _with_columns(design: Design, values: dict[str, Any]) -> pd.DataFrame:
    assert design.frame is not None
    frame = design.frame.copy(deep=False)
    for name, x in values.items():
        frame[name] = x
    return frame


def _terms(design: Design, name: str, values: Floats) -> Floats:
    """Return the terms that a column enters, when it has these values."""
    frame = _with_columns(design, {name: values})
    using = (term for term in design.spec.covariate_terms if name in term.columns)
    return np.hstack([dense(term.matrix(frame, quiet=True)) for term in using])


def _is_smooth(design: Design, name: str, x: Floats, step: Floats) -> bool:
    """Whether the terms move with a column, and half as far over half the step."""
    wide, narrow = (
        _terms(design, name, x + distance) - _terms(design, name, x - distance)
        for distance in (step, step / 2)
    )
    slack = 1e-3 * np.abs(wide).max(axis=0) + 1e-10 * np.abs(_terms(design, name, x)).max(axis=0)
    return bool(wide.any() and (np.abs(wide - 2 * narrow) <= slack).all())


def column_levels(fitted: Fitted, design: Design) -> dict[str, list[Any] | None]:
    """Return the levels of each covariate, in the frame's order; None for a plain number."""
    assert design.frame is not None
    terms = [terms for term in fitted.spec.covariate_terms for terms in term.covariates]
    levels = {name: x for each in terms for name, x in each.levels.items()}
    return {x: levels.get(x) for x in design.frame if any(x in each.columns for each in terms)}


def _contrasts(fitted: Fitted, design: Design) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Yield a label, a column, the two values to give it, and the distance between them."""
    assert design.frame is not None
    for name, levels in column_levels(fitted, design).items():
        if levels is not None:
            for level in levels[1:]:
                yield f"{name}: {level} vs {levels[0]}", name, levels[0], level, 1.0
            continue
        x = to_numbers(design.frame[name], "Covariates", name)
        if set(np.unique(x)) == {0, 1}:
            yield f"{name}: 1 vs 0", name, 0.0, 1.0, 1.0
        else:
            # Small beside the value too, since a log or a root may end at zero.
            step = STEP * np.where(x == 0, x.std(), np.minimum(np.abs(x), x.std()))
            step = np.maximum(step, STEP * x.std()) if x.min() < 0 else step
            if not (smooth := _is_smooth(design, name, x, step)):
                warn(
                    f"A term is a step function of {name!r}, so the mean has no slope in it. For "
                    "the effect of the step, make that term a column."
                )
            yield name, name, x - step, x + step, 2 * step if smooth else np.nan


def changed_covariates(design: Design, values: dict[str, Any]) -> Covariates:
    assert design.covariates is not None
    return design.spec.changed(design.covariates, _with_columns(design, values))


def mean_with(fitted: Fitted, design: Design, values: dict[str, Any], weights: Floats) -> Quantity:
    """Return the rows' weighted means, with some columns set to `values`."""
    pulse()
    return fitted.average_mean(changed_covariates(design, values), weights)


def marginal_effects(fitted: Fitted, design: Design, level: float) -> pd.DataFrame:
    shares, rows, margins = design.shares, {}, fitted.spec.margins
    for label, name, before, after, distance in _contrasts(fitted, design):
        low, high = (
            mean_with(fitted, design, {name: x}, shares / distance) for x in (before, after)
        )
        rows[label] = np.column_stack((high - low).summary(level))
    index = pd.MultiIndex.from_product([margins, list(rows)], names=["margin", "covariate"])
    values = np.reshape([rows[label][i] for i in range(len(margins)) for label in rows], (-1, 4))
    return pd.DataFrame(values, index, ["effect", "std_error", "lower", "upper"])
