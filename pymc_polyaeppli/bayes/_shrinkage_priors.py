"""The priors when margins are pooled. `_across_margins` gives their form, for a fit too."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.factors import LOADINGS
from pymc_polyaeppli.bayes._priors import NARROWING, Priors
from pymc_polyaeppli.model._across_margins import (
    OF_RATES,
    Pool,
    VariancePrior,
    pools,
    rough_loadings,
)
from pymc_polyaeppli.model._design import Design

LARGEST_SD = 3.0  # The prior's tail beyond would give counts that cannot be drawn.


def _sds(stem: str, defaults: list[VariancePrior], dim: str, priors: Priors) -> TensorVariable:
    if (name := f"pool_sd_{stem}") in priors.given:
        return priors.add(name, pm.Flat.dist, (dim,))
    df, scale = np.transpose(defaults)
    whole = pm.InverseGamma.dist(df / 2, df * scale**2 / 2)
    variance = pm.Truncated(f"pool_variance_{stem}", whole, 1e-8, LARGEST_SD**2, dims=dim)
    return pm.Deterministic(name, pt.sqrt(variance), dims=dim)


def _add_pool(pool: Pool, priors: Priors) -> TensorVariable:
    variable, model = pool.variable, pm.modelcontext(None)
    name, by_term = variable.name, f"pool_term_{variable.stem}"
    model.add_coord(by_term, list(pool.terms))
    sd = _sds(variable.stem, list(map(pool.variance_prior, pool.terms)), by_term, priors)
    term_of_column = np.zeros(len(pool.basis), dtype=int)
    for i, columns in enumerate(pool.terms.values()):
        term_of_column[columns] = i
    mean = pm.Normal(f"pool_mean_{variable.stem}", pool.centre, pool.centre_sd)
    shape = len(model.coords["margin"]), len(pool.basis)
    if pool.predictor.parameter.name == "lam":
        standardised = pm.Normal(f"{name}_scaled", mean, sd[term_of_column], shape=shape)
    else:  # One margin says little of its dispersion, which suits the non-centred form.
        standardised = mean + sd[term_of_column] * pm.Normal(f"{name}_scaled", shape=shape)
    if variable.is_coefficient:
        return priors.named(name, standardised @ pool.basis.T, variable.dims)
    inverse_link = pt.exp if pool.predictor.link is LOG else pt.sigmoid
    return priors.named(name, inverse_link(standardised[:, 0]), variable.dims)


def add_pools(design: Design, priors: Priors) -> dict[str, Any]:
    """Add the variables that have a value for each margin, but for the loadings."""
    rows = design.rows.counts, design.row_weights, design.covariates
    return {pool.variable.name: _add_pool(pool, priors) for pool in pools(priors.layout, *rows)}


def add_pooled_loadings(priors: Priors, design: Design) -> dict[str, Any]:
    """Add the loadings. Their normal law is the same along any axes, so these are the data's
    principal components. Factor f is positive on the axis f, and zero on those before it."""
    spec, size = design.spec, design.spec.mixing.size
    components = rough_loadings(design.rows.counts, design.row_weights, design.covariates, size)
    axes, triangle = np.linalg.qr(np.pad(components.T, [(0, spec.shared), (0, 0)]), "complete")
    axes[:, :size] *= np.sign(triangle.diagonal())
    sd = _sds("loading", [OF_RATES] * size, "factor", priors)
    above = np.triu_indices(size, 1, len(axes))
    leading = pm.HalfNormal("loading_leading", sd)
    on_axes = pt.zeros((size, len(axes)))[np.diag_indices(size)].set(leading)
    others = pm.Normal("loading_scaled", 0, sd[above[0]] / NARROWING)
    loadings = pt.clip(
        on_axes[above].set(NARROWING * others) @ axes.T, LOADINGS.lower, LOADINGS.upper
    )
    parts = [priors.named("loading", loadings[:, : spec.k], ("factor", "margin"))]
    if spec.shared:
        parts.append(priors.named("loading_shared", loadings[:, -1], ("factor",))[:, None])
    return {"loadings": pt.concatenate(parts, axis=1)}
