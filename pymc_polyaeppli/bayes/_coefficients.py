"""Default priors for a regression's coefficients."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.bayes._term_priors import TermPriors
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._across_margins import SLOPE_SD
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model.terms._fixed import Fixed

LEAST_OWN_SD = 0.1  # The share of an interaction's sd that its main effects should leave.

type Values = dict[str, Any]
"""The model's variables, by name."""


def rate_scales(design: Design) -> Floats:
    """Return the rate, for unit exposure, at which a margin's own clusters would give its mean."""
    rows = design.rows
    weights = rows.frequencies[:, None] * (rows.counts != MISSING)
    # One more event keeps the scale positive where a margin is all zeros.
    events = (weights * np.maximum(rows.counts, 0)).sum(0) + 1
    rate = design.spec.family.clusters.rate_with_mean(events / weights.sum(0))
    if design.covariates is None:
        return rate
    exposure = np.exp(design.covariates.log_exposure[:, : design.spec.k])
    return rate * weights.sum(0) / (exposure * weights).sum(0)


def _matrix(term: Fixed, design: Design) -> Floats:
    assert design.covariates is not None
    return dense(design.covariates.matrices[term.name])


def typical_linear(term: Fixed, values: Values, design: Design) -> TensorVariable:
    """Return a linear predictor at the means of its fixed terms."""
    return values[term.name] @ design.average(_matrix(term, design))


def _warn_of_uncentred_interactions(labels: tuple[str, ...], x: Floats, design: Design) -> None:
    """Far from a covariate's origin, an interaction's column is nearly that of a main effect.
    Independent priors on the two then allow hardly any interaction. `x` is standardised."""
    is_product = np.array([":" in label for label in labels])
    if is_product.all() or not is_product.any():
        return
    products, main = x[:, is_product], x[:, ~is_product]
    slopes = design.least_squares(main) @ products
    own_sd = np.sqrt(design.average((products - main @ slopes) ** 2))
    if own_sd.min() < LEAST_OWN_SD:
        label = np.array(labels)[is_product][own_sd.argmin()]
        warn(
            f"The default prior allows hardly any effect of {label}, since its covariate is far "
            "from 0. Put center() round that covariate, or give your own priors."
        )


def add_coefficients(
    predictor: Predictor, level: Any, values: Values, priors: Priors, design: Design
) -> TensorVariable:
    """Add coefficients, by default about a linear predictor of `level` at the terms' means.

    The default's variables are those that the data pin down, so NUTS has no ridge to crawl along.
    """
    assert predictor.fixed is not None
    assert design.covariates is not None
    name, x = predictor.fixed.name, _matrix(predictor.fixed, design)
    dims = priors.layout.variables[name].dims
    if name in priors.given or priors.held(name)[0].all():
        return priors.add(name, pm.Flat.dist, dims)
    is_intercept = np.array(priors.layout.coords[dims[-1]]) == INTERCEPT
    centre = design.average(x) * ~is_intercept if is_intercept.any() else np.zeros(x.shape[1])
    scale = np.sqrt(design.average((x - centre) ** 2))
    x, to_beta = (x - centre) / scale, np.diag(1 / scale) - np.outer(centre / scale, is_intercept)
    _warn_of_uncentred_interactions(predictor.fixed.labels, x, design)
    # With no intercept the terms carry the level between them.
    regress = design.least_squares(x)
    carry = regress.sum(axis=1).round(12)
    sd = np.where(is_intercept, predictor.parameter.level[1], SLOPE_SD)
    mean = level[..., None] * carry
    for term in (term for term in predictor.terms if term.is_random):
        mean = mean - term.projection(values, design.covariates, regress)
    return priors.coefficients(name, mean, sd, to_beta)


def add_rate_terms(design: Design, rho: TensorVariable, priors: Priors, known: Values) -> Values:
    """Add the rates' effects and any coefficients that are not `known`, given a typical `rho`."""
    spec, scales = design.spec, rate_scales(design)
    assert design.covariates is not None
    parts, values = TermPriors(priors, design, scales), {}
    for term in spec.random_terms:
        pm.modelcontext(None).add_coords(term.coords)
        values[term.name] = term.prior(parts, design.covariates)
    # Larger clusters, or more shared ones, leave fewer of a margin's own for the same mean.
    level = np.log(scales) + pm.math.log1p(-rho)
    if (shared := spec.predictors.get("lam_shared")) and shared.fixed:
        guess = level[scales.argmin()] - np.log(4)
        values["beta_shared"] = add_coefficients(shared, guess, values, priors, design)
        level -= pm.math.log1pexp(typical_linear(shared.fixed, values, design) - level)
    if "beta" not in known:
        values["beta"] = add_coefficients(spec.predictors["lam"], level, values, priors, design)
    return values
