"""Default priors for a regression's coefficients, and the rates that they give each row."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.bayes._groups import GroupEffects, row_effects
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._design import Design

LEVEL_SDS = {"beta": 1.5, "beta_shared": 2.0, "beta_psi": 1.5}
"""Of a linear predictor at the covariates' means, about its guess from the data."""

SLOPE_SD = 1.0  # Of the change in a linear predictor over one standard deviation of a term.

type _Effects = list[tuple[GroupEffects, TensorVariable]]


def rate_scales(design: Design) -> Floats:
    """Return the rate, for unit exposure, at which a margin's own clusters would give its mean."""
    rows = design.rows
    weights = rows.frequencies[:, None] * (rows.counts != MISSING)
    # One more event keeps the scale positive where a margin is all zeros.
    events = (weights * np.maximum(rows.counts, 0)).sum(0) + 1
    rate = design.spec.base.clusters.rate_with_mean(events / weights.sum(0))
    if design.covariates is None:
        return rate
    exposure = np.exp(design.covariates.log_exposure[:, : design.spec.k])
    return rate * weights.sum(0) / (exposure * weights).sum(0)


def _coefficients(
    name: str, x: Floats, level: Any, priors: Priors, effects: _Effects, design: Design
) -> TensorVariable:
    """Add coefficients, by default about a linear predictor of `level` at the terms' means.

    The default's variables are those that the data pin down, so NUTS has no ridge to crawl along.
    """
    dims, (held, values) = priors.layout.variables[name].dims, priors.held(name)
    if name in priors.given or held.all():
        return priors.add(name, pm.Flat.dist, dims)
    is_intercept = np.array(priors.layout.coords[dims[-1]]) == INTERCEPT
    centre = design.average(x) * ~is_intercept if is_intercept.any() else np.zeros(x.shape[1])
    scale = np.sqrt(design.average((x - centre) ** 2))
    x, to_beta = (x - centre) / scale, np.diag(1 / scale) - np.outer(centre / scale, is_intercept)
    # With no intercept the terms carry the level between them.
    regress = design.least_squares(x)
    carry = regress.sum(axis=1).round(12)
    sd = np.where(is_intercept, LEVEL_SDS[name], SLOPE_SD)
    scaled = pm.Normal(f"{name}_scaled", 0, sd, dims=dims) + level[..., None] * carry
    for group, theirs in effects:
        taken = group.projection(theirs, design, regress)
        scaled -= group.placement[:, :-1].T @ taken if group.margins else taken[0]
    if held.any():
        scaled = pm.math.where(held, values * scale, scaled)
    return priors.named(name, scaled @ to_beta, dims)


def regression_values(
    design: Design, groups: list[GroupEffects], rho: TensorVariable, priors: Priors
) -> tuple[dict[str, Any], Ints | None]:
    """Return the parameters of the distinct rows of covariates, and which of those each row is."""
    assert design.covariates is not None
    x, scales = design.covariates.densified(), rate_scales(design)
    effects = [(group, group.add(priors, scales, design)) for group in groups]
    own, shared = ([e for e in effects if bool(e[0].margins) == is_own] for is_own in (True, False))
    # Larger clusters, or more shared ones, leave fewer of a margin's own for the same mean.
    level, beta_shared = np.log(scales) + pm.math.log1p(-rho), None
    if x.shared is not None:
        guess = level[scales.argmin()] - np.log(4)
        beta_shared = _coefficients("beta_shared", x.shared, guess, priors, shared, design)
        level -= pm.math.log1pexp(beta_shared @ design.average(x.shared) - level)
    beta = _coefficients("beta", x.own, level, priors, own, design)
    codes = [group.grouping.level_codes(design.frame)[0] for group in groups]
    matrices = [dense(design.group_matrices[group.source]) for group in groups]
    # Rows with equal covariates look their rates up, which also lets logp merge equal rows.
    first, kind = number_rows([*x.keys, *codes, *(column for m in matrices for column in m.T)])
    log_lam, log_shared = x.take(first).log_rates(beta, beta_shared)
    for (group, theirs), level_codes, matrix in zip(effects, codes, matrices, strict=True):
        added = row_effects(theirs, level_codes[first], matrix[first])
        if not group.margins:
            log_shared += added[:, 0]
        else:
            log_lam += (
                added if group.margins == group.all_margins else added @ group.placement[:, :-1]
            )
    values = {"lam": pm.math.exp(log_lam)}
    if log_shared is not None:
        values["lam_shared"] = pm.math.exp(log_shared)
    if x.psi is not None:
        beta_psi = _coefficients("beta_psi", x.psi, np.array(0.5), priors, [], design)
        values["psi"] = pm.math.sigmoid(x.psi[first] @ beta_psi)
    if x.at_risk is not None:
        values["at_risk"] = pm.math.constant(1.0 * x.at_risk[first])
    return values, None if len(first) == len(kind) else kind
