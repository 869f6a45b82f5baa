"""Default priors for a regression's coefficients."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.bayes._term_priors import TermPriors
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._across_margins import SLOPE_SD
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._common import Common
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._standardising import standardising_each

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


def _bases(term: Fixed, priors: Priors, design: Design) -> Iterator[tuple[Flags, Floats, Floats]]:
    """Yield the rows of coefficients, such as margins, that have the same terms and hold the same
    ones. With them come the map from standardised coefficients to these, and the map from a value
    in each row of the data to its standardised coefficients."""
    x = _matrix(term, design)
    root = np.sqrt(design.rows.frequencies / design.rows.frequencies.sum())
    present = priors.layout.variables[term.name].positions != ABSENT
    held = priors.held(term.name)[0]
    patterns = np.stack([present, held], axis=-2)
    formulas = {frozenset(terms.labels): terms for terms in term.covariates}
    for pattern in np.unique(patterns[present.any(axis=-1)], axis=0):
        is_present, is_held = pattern
        terms = formulas[frozenset(compress(term.labels, is_present))]
        at = [term.labels.index(label) for label in terms.labels]
        basis = standardising_each(terms, x[:, at] * root[:, None], is_held[at])
        to_beta, regress = np.eye(x.shape[1]), np.zeros(x.T.shape)
        to_beta[np.ix_(at, at)] = basis.T
        regress[at] = design.least_squares(x[:, at] @ basis)
        yield (patterns == pattern).all(axis=(-2, -1)), to_beta, regress


def add_coefficients(
    predictor: Predictor, level: Any, values: Values, priors: Priors, design: Design
) -> TensorVariable:
    """Add coefficients, by default about a linear predictor of `level` at the terms' means.

    The default's variables are those that the data pin down, so NUTS has no ridge to crawl along.
    """
    assert predictor.fixed is not None
    assert design.covariates is not None
    name = predictor.fixed.name
    dims = priors.layout.variables[name].dims
    if name in priors.given or priors.held(name)[0].all():
        return priors.add(name, pm.Flat.dist, dims)
    is_intercept = np.array(priors.layout.coords[dims[-1]]) == INTERCEPT
    sd = np.where(is_intercept, predictor.parameter.level[1], SLOPE_SD)
    mean = to_beta = None
    for rows, own_to_beta, regress in _bases(predictor.fixed, priors, design):
        # With no intercept the terms carry the level between them.
        own_mean = level[..., None] * regress.sum(axis=1).round(12)
        for term in (x for x in predictor.terms if x.is_random or x is predictor.common):
            own_mean = own_mean - term.projection(values, design.covariates, regress)
        if to_beta is None:
            mean, to_beta = own_mean, own_to_beta
        else:
            mean = pt.where(rows[:, None], own_mean, mean)
            to_beta = np.where(rows[:, None, None], own_to_beta, to_beta)
    assert to_beta is not None
    return priors.coefficients(name, mean, sd, to_beta)


def _add_common(term: Common, priors: Priors, design: Design) -> TensorVariable:
    """The default is that of a margin's own slopes, on the same standardised scale."""
    held = priors.held(term.name)[0]
    if term.name in priors.given or held.all():
        return priors.add(term.name, pm.Flat.dist, term.dims[term.name])
    root = np.sqrt(design.rows.frequencies / design.rows.frequencies.sum())
    matrix = np.column_stack([root, _matrix(term, design) * root[:, None]])
    basis = standardising_each(term.with_intercept, matrix, np.append(False, held))[1:, 1:]
    return priors.coefficients(term.name, 0.0, np.full(len(held), SLOPE_SD), basis.T)


def add_rate_terms(design: Design, rho: TensorVariable, priors: Priors, known: Values) -> Values:
    """Add the rates' effects and any coefficients that are not `known`, given a typical `rho`."""
    spec, scales = design.spec, rate_scales(design)
    assert design.covariates is not None
    parts, values = TermPriors(priors, design, scales), {}
    for term in spec.random_terms:
        pm.modelcontext(None).add_coords(term.coords)
        values[term.name] = term.prior(parts, design.covariates)
    if common := spec.predictors["lam"].common:
        values[common.name] = _add_common(common, priors, design)
    # Larger clusters, or more shared ones, leave fewer of a margin's own for the same mean.
    level = np.log(scales) + pm.math.log1p(-rho)
    if (shared := spec.predictors.get("lam_shared")) and shared.fixed:
        guess = level[scales.argmin()] - np.log(4)
        values["beta_shared"] = add_coefficients(shared, guess, values, priors, design)
        level -= pm.math.log1pexp(typical_linear(shared.fixed, values, design) - level)
    if "beta" not in known:
        values["beta"] = add_coefficients(spec.predictors["lam"], level, values, priors, design)
    return values
