"""The average mean along the values of one column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_polyaeppli.report._delta import Estimated, Linearised
from pymc_polyaeppli.report._fitted import Quantity
from pymc_polyaeppli.report.contrasts._averages import Averages, Columns
from pymc_polyaeppli.report.contrasts._ratios import why_not_multiplicative


def _scale_all_rows_alike(averages: Averages, columns: set[str]) -> bool:
    """Whether changing some columns multiplies every row's means by the same factors."""
    fitted, spec, x = averages.fitted, averages.rows.spec, averages.rows.covariates
    if not isinstance(fitted, Estimated) or fitted.separation.size:
        return False
    if why_not_multiplicative(fitted) or spec.share_moves_means:
        return False
    if x is None or x.at_risk is not None:
        return False
    exposures = spec.exposure.values() if isinstance(spec.exposure, dict) else [spec.exposure]
    if columns & {*exposures} or any(term.columns & columns for term in spec.random_terms):
        return False
    together = (set(names) for term in spec.terms for names in term.column_sets())
    return all(names <= columns for names in together if names & columns)


def log_curves(
    averages: Averages, held: Columns, name: str, values: Sequence[Any]
) -> list[Quantity]:
    """Return, by margin, the log of the average mean at each value."""
    if not _scale_all_rows_alike(averages, {*held, name}):
        logs = [averages.at({**held, name: value}).log() for value in values]
        margins = range(averages.fitted.spec.k)
        return [logs[0].joined([x.take([i]) for x in logs]) for i in margins]

    # One average gives the height, and any one row the shape. That row's effects cancel.
    first = np.zeros(len(values), dtype=int)
    height = averages.at({**held, name: values[0]}).log()
    copies = averages.within(first + averages.weights.argmax()).covariates({**held, name: values})
    curves: list[Quantity] = []
    for i, means in enumerate(averages.fitted.each_mean(copies)):
        curve = height.take(first + i)
        shape = means.log()
        assert isinstance(curve, Linearised)
        assert isinstance(shape, Linearised)
        jacobian = curve.jacobian.copy()
        jacobian[:, shape.at] += shape.jacobian - shape.jacobian[0]
        value = curve.value + shape.value - shape.value[0]
        curves.append(replace(curve, value=value, jacobian=jacobian))
    return curves
