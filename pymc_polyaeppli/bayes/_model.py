"""PyMC models for tables, regressions and grouped data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import check_flag
from pymc_polyaeppli._core.registry import get_family
from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.bayes._groups import GroupEffects, row_effects
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data._design import Design, read_data
from pymc_polyaeppli.data._formula import INTERCEPT, Terms
from pymc_polyaeppli.data._rows import Rows, number_rows
from pymc_polyaeppli.data._table import FrequencyTable
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS

LEVEL_SD = 1.5  # Of a log rate at the covariates' means, about its guess from the data.
SHARED_SD = 2.0
SLOPE_SD = 1.0  # Of the change in a log rate over one standard deviation of a term.


def _rate_scales(family: Family, source: Rows) -> Floats:
    """Return the rate, for unit exposure, at which a margin's own clusters would give its mean."""
    weights = source.frequencies[:, None] * (source.counts != MISSING)
    # One more event keeps the scale positive where a margin is all zeros.
    events = (weights * np.maximum(source.counts, 0)).sum(0) + 1
    rate = family.law.rate_with_mean(events / weights.sum(0))
    if isinstance(source, Design):
        return rate * weights.sum(0) / (np.exp(source.covariates().log_exposure) @ weights)
    return rate


def _coefficients(
    name: str,
    terms: Terms,
    level: Any,
    priors: Priors,
    effects: list[tuple[GroupEffects, TensorVariable]],
    design: Design,
) -> TensorVariable:
    """Add `beta` or `beta_shared`, by default about a log rate of `level` at the terms' means.

    The default's variables are those that the data pin down, so NUTS has no ridge to crawl along.
    """
    dims, level_sd = (("margin", "term"), LEVEL_SD) if level.ndim else (("term_shared",), SHARED_SD)
    if name in priors.given:
        return priors.add(name, pm.Flat.dist, dims)
    x, is_intercept = terms.matrix, np.array(terms.labels) == INTERCEPT
    centre = design.average(x) * is_intercept.any() * ~is_intercept
    scale = np.sqrt(design.average((x - centre) ** 2))
    x, to_beta = (x - centre) / scale, np.diag(1 / scale) - np.outer(centre / scale, is_intercept)
    # With no intercept the terms carry the level between them.
    regress = design.least_squares(x)
    carry = regress.sum(axis=1).round(12)
    scaled = pm.Normal(f"{name}_scaled", 0, np.where(is_intercept, level_sd, SLOPE_SD), dims=dims)
    scaled += level[..., None] * carry
    for group, values in effects:
        taken = group.projection(values, design.frame, regress)
        scaled -= taken if level.ndim else taken[0]
    return pm.Deterministic(name, scaled @ to_beta, dims=dims)


def _regression_rates(
    recipe: Recipe, design: Design, scales: Floats, rho: TensorVariable, priors: Priors
) -> tuple[TensorVariable, TensorVariable]:
    coords = {"term": design.own.labels, "term_shared": design.shared.labels}
    pm.modelcontext(None).add_coords(coords)
    effects = [(group, group.add(priors, scales, design)) for group in recipe.groups]
    own, shared = ([x for x in effects if bool(x[0].margins) == is_own] for is_own in (True, False))
    # Larger clusters, or more shared ones, leave fewer of a margin's own for the same mean.
    log_clusters = np.log(scales) + pm.math.log1p(-rho)
    level = log_clusters[scales.argmin()] - np.log(4)
    beta_shared = _coefficients("beta_shared", design.shared, level, priors, shared, design)
    log_share = beta_shared @ design.average(design.shared.matrix) - log_clusters
    level = log_clusters - pm.math.log1pexp(log_share)
    beta = _coefficients("beta", design.own, level, priors, own, design)
    covariates = design.covariates()
    codes = [group.level_codes(design.frame)[0] for group, _ in effects]
    slopes = [column for group, _ in effects for column in group.grouping.terms.matrix.T]
    # Rows with equal covariates look their rates up, which also lets logp merge equal rows.
    first, kind = number_rows([*covariates.columns, *codes, *slopes])
    log_lam, log_shared = covariates.take(first).log_rates(beta, beta_shared)
    for (group, values), level_codes in zip(effects, codes, strict=True):
        added = row_effects(values, level_codes[first], group.grouping.terms.matrix[first])
        if group.margins:
            log_lam += added
        else:
            log_shared += added[:, 0]
    lam, lam_shared = pm.math.exp(log_lam), pm.math.exp(log_shared)
    return (lam, lam_shared) if len(first) == len(kind) else (lam[kind], lam_shared[kind])


def build_model(
    data: Any,
    formula: str | None = None,
    *,
    family: str = "mpa",
    rho_margins: bool = False,
    priors: Mapping[str, Any] | None = None,
    shared: str | None = None,
    exposure: str | None = None,
    frequencies: Any = None,
) -> pm.Model:
    """Return a PyMC model of the data, with named dimensions and weakly informative priors.

    The arguments are those of `fit`. Both `formula` and `shared` may also hold group terms such
    as ``(1 | region)``, ``(1 + x | region)`` and ``(1 | region/clinic)``. The counts are the
    variable ``y``.

    Parameters
    ----------
    priors : mapping, optional
        PyMC distributions that replace the defaults, by name: ``lam`` and ``lam_shared``, or
        ``beta`` and ``beta_shared``; ``rho`` or ``rho_margins``; ``alpha``; and for a grouping
        factor g, ``sd_g`` or ``sd_shared_g``.

    Examples
    --------
    >>> model = pa.build_model(pa.datasets.australian_health(), priors={"rho": pm.Beta.dist(2, 8)})
    >>> model.free_RVs, model.coords["margin"]
    ([lam, lam_shared, rho], ('visits', 'medications'))
    """
    description = get_family(family)
    check_flag("rho_margins", rho_margins)
    source = read_data(data, formula, shared, exposure, frequencies)
    rho_name = "rho_margins" if rho_margins else "rho"
    design = source if isinstance(source, Design) else None
    recipe = Recipe(description, source.names, rho_name, design)
    chosen, scales = Priors(priors, recipe.parameters), _rate_scales(description, source)
    add_rho = partial(chosen.add, rho_name, lambda: pm.Beta.dist(1, 1.5), ("margin",) * rho_margins)
    with pm.Model(coords={"margin": source.names}) as model:
        if isinstance(source, Design):
            rho = add_rho()
            lam, lam_shared = _regression_rates(recipe, source, scales, rho, chosen)
        else:
            lam = chosen.add("lam", lambda: pm.HalfNormal.dist(2 * scales), ("margin",))
            lam_shared = chosen.add("lam_shared", lambda: pm.HalfNormal.dist(scales.min()))
            rho = add_rho()
        rows = "cell" if isinstance(data, FrequencyTable) else "row"
        model.add_coord(rows, range(len(source.counts)))
        others = {x: chosen.add(x, lambda: pm.LogNormal.dist(1, 2)) for x in description.extras}
        others |= {rho_name: rho, "observed": with_nan(source.counts), "dims": (rows, "margin")}
        if rows == "cell" or frequencies is not None:
            others["frequencies"] = source.frequencies
        DISTRIBUTIONS[family]("y", lam, lam_shared, **others)
    recipe.attach(model)
    return model
