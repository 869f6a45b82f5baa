"""Average effects of the covariates on each margin's mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data._design import Design
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._regression import RegressionLikelihood

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.


def _is_smooth(design: Design, name: str, x: Floats, step: Floats) -> bool:
    """Whether the terms move with a column, and half as far over half the step."""

    def change(distance: Floats) -> Floats:
        low, high = (
            design.covariates(design.frame.assign(**{name: x + s * distance})) for s in (-1, 1)
        )
        return np.hstack([high.own - low.own, high.shared - low.shared])

    wide, narrow = change(step), change(step / 2)
    scale = np.abs(np.hstack([design.own.matrix, design.shared.matrix])).max(axis=0)
    slack = 1e-3 * np.abs(wide).max(axis=0) + 1e-10 * scale
    return bool(wide.any() and (np.abs(wide - 2 * narrow) <= slack).all())


def _contrasts(design: Design) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Yield a label, a column, the two values to give it, and the distance between them."""
    levels = design.own.levels | design.shared.levels
    for name in (x for x in design.frame if x in {*design.own.columns, *design.shared.columns}):
        if name in levels:
            for level in levels[name][1:]:
                yield f"{name}: {level} vs {levels[name][0]}", name, levels[name][0], level, 1.0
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
            yield name, name, x - step, x + step, 2 * step[:, None] if smooth else np.nan


def _mean_and_slopes(
    likelihood: RegressionLikelihood, theta: Floats, frame: pd.DataFrame, weights: Floats
) -> tuple[Floats, Floats]:
    """Return a weighted sum of the rows' means, and its Jacobian in `transform @ theta`."""
    x, law = likelihood.design.covariates(frame), likelihood.family.law
    p = likelihood.parameters_with(*likelihood.rates_at(np, x, likelihood.transform @ theta), theta)
    total, k = (weights * likelihood.family.mean(p)).sum(axis=0), p.k
    # In both cluster laws the mean's derivative in the log rate is the variance.
    slopes, size = weights * law.var(p.rates), 1 / (1 - p.rho)
    jacobian = np.zeros((k, len(theta)))
    for i in range(k):
        jacobian[i, likelihood.slices[i]] = size[i] * slopes[:, i] @ x.own
        jacobian[i, likelihood.slices[k]] = size[i] * slopes[:, k] @ x.shared
        jacobian[i, likelihood.rho.start + i * likelihood.rho_margins] = size[i] * total[i]
    return total, jacobian


def marginal_effects(estimate: Estimate, likelihood: RegressionLikelihood) -> pd.DataFrame:
    design = likelihood.design
    shares = (design.frequencies * design.informative)[:, None] / likelihood.frequencies.sum()
    cov = likelihood.transform @ estimate.theta_cov @ likelihood.transform.T
    rows = {}
    for label, name, before, after, distance in _contrasts(design):
        (low, d_low), (high, d_high) = (
            _mean_and_slopes(
                likelihood, estimate.theta, design.frame.assign(**{name: x}), shares / distance
            )
            for x in (before, after)
        )
        errors = np.sqrt(np.einsum("ij,jk,ik->i", d_high - d_low, cov, d_high - d_low))
        rows[label] = np.column_stack([high - low, errors])
    index = pd.MultiIndex.from_product([design.names, list(rows)], names=["margin", "covariate"])
    values = [rows[label][i] for i in range(len(design.names)) for label in rows]
    return pd.DataFrame(np.reshape(values, (-1, 2)), index=index, columns=["effect", "std_error"])
