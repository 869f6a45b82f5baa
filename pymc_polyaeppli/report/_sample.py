"""Draws from a fit's normal approximation, stored as a posterior is."""

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtr

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.fitting._effects import as_variables, parts_of
from pymc_polyaeppli.fitting._latent import Latent
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._point import PointFit

FEWEST, LARGEST_RATIO = 4, 25.0  # With fewer levels, or a longer tail, counts could not be drawn.


def _with_skewed_spreads(fit: PointFit, errors: Floats) -> Floats:
    """Return the drawn working values, with each sd of m levels moved to the same quantile of an
    inverse chi-square law with m - 1 degrees of freedom.

    That is the posterior of the variance of the levels' own estimates, which is the effects' plus
    that of their noise. With few levels a normal law has too little of its upper tail.
    """
    working = fit.working + errors
    for part in (part for part in parts_of(fit.layout) if part.term.has_levels):
        at, m = part.sd[fit.working_cov.diagonal()[part.sd] > 0], max(part.term.n_levels, FEWEST)
        estimate, error = fit.working[at], np.sqrt(fit.working_cov.diagonal()[at])
        ratio = np.minimum(m / chdtri(m - 1, ndtr(errors[:, at] / error)), LARGEST_RATIO)
        of_estimates = estimate * error * np.sqrt(2 * m)
        working[:, at] = np.sqrt(np.abs(estimate**2 + of_estimates * (ratio - 1)))
    return working


def sample_fit(
    fit: PointFit, design: Design | None, draws: int, rng: np.random.Generator
) -> xr.DataTree:
    layout, cov = fit.layout, fit.working_cov
    if np.isnan(cov).any() or fit.unmeasured.size:
        raise ValueError("This fit lacks some standard errors, so it has no normal approximation.")
    n_effects = 0 if fit.effects is None else len(fit.effects.mean)
    check_grid(float(draws) * (len(cov) + n_effects), "These draws", "Ask for fewer.")
    sd = np.sqrt(np.abs(cov.diagonal()))
    unit = np.where(sd > 0, sd, 1)
    errors = rng.normal(size=(draws, len(sd))) @ square_root(cov / unit / unit[:, None]).T * sd
    # A draw past the end of a range is reflected back, and what is correlated with it moves too.
    for j in np.flatnonzero((sd > 0) & (np.isfinite(layout.lower) | np.isfinite(layout.upper))):
        drawn = fit.working[j] + errors[:, j]
        beyond = drawn - np.clip(drawn, layout.lower[j], layout.upper[j])
        errors -= 2 * np.outer(beyond, cov[j] / cov[j, j])
    working = _with_skewed_spreads(fit, errors)
    working = Latent(layout, layout.held).standard(np.clip(working, layout.lower, layout.upper))
    padded = np.pad(layout.report(working), [(0, 0), (0, 1)])
    values = {name: padded[:, x.positions] for name, x in layout.variables.items()}
    if fit.pooled is not None:
        effects = fit.pooled.posterior
        drawn = effects.mean + errors @ effects.slopes.T
        drawn += (
            effects.root.times(rng.normal(size=(n_effects, draws))).T
            * fit.pooled.widening_by_effect
        )
        values |= as_variables(fit.pooled.parts, drawn)

    recipe = Recipe(fit.spec, [], fit.counted_by) if design is None else Recipe.of_design(design)
    dims = recipe.variables()
    used = {dim: list(recipe.coords[dim]) for theirs in dims.values() for dim in theirs}
    variables = {name: (("chain", "draw", *dims[name]), values[name][None]) for name in dims}
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(draws), **used})
    stored = {
        name: xr.DataArray(np.ones(len(x), np.int8), {dim: x}) for name, dim, x in recipe.constants
    }
    return xr.DataTree.from_dict({"posterior": posterior, "constant_data": xr.Dataset(stored)})
