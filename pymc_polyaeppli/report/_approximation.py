"""Draws from a fit's normal approximation, stored as a posterior is."""

import numpy as np
import xarray as xr

from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._term import SCALED
from pymc_polyaeppli.report._drawn_estimates import can_be_drawn, drawn_variables
from pymc_polyaeppli.report._draws import Draws
from pymc_polyaeppli.report._point import PointFit

CHECKED_ROWS, FAR = 200, 1.25  # Draws get a warning if their means are off by such a factor.


def _warn_of_far_means(fit: PointFit, draws: Draws, design: Design) -> None:
    """A normal law on a log scale has far too long a tail if the data say little of that log."""
    if design.covariates is None:
        return
    shares = design.shares
    rows = np.flatnonzero(shares)[:: 1 + np.count_nonzero(shares) // CHECKED_ROWS]
    x, shares = design.covariates.take(rows), shares[rows]
    with np.errstate(all="ignore"):
        ratios = draws.average_mean(x, shares).draws.mean(axis=(0, 1)) / (shares @ fit.means(x))
    gaps = np.abs(np.log(ratios))
    if (gaps > np.log(FAR)).any():
        worst = np.nanargmax(gaps)
        warn(
            f"The draws give {fit.spec.margins[worst]} {ratios[worst]:.3g} times the fit's mean: "
            "the data say too little of some parameter for a normal approximation. Simplify the "
            "model, or sample it with pa.build_model."
        )


def sample_fit(
    fit: PointFit, design: Design | None, draws: int, rng: np.random.Generator
) -> xr.DataTree:
    if not can_be_drawn(fit):
        raise ValueError("This fit lacks some standard errors, so it has no normal approximation.")
    n_effects = 0 if fit.effects is None else len(fit.effects.mean)
    check_grid(float(draws) * (len(fit.working) + n_effects), "These draws", "Ask for fewer.")
    values = drawn_variables(fit, draws, rng)

    recipe = (
        Recipe(fit.spec, [], fit.counted_by, fit.ranges)
        if design is None
        else Recipe.of_design(design)
    )
    dims = recipe.variables()
    used = {dim: list(recipe.coords[dim]) for theirs in dims.values() for dim in theirs}
    dims |= {name: () for name in values if name.endswith(SCALED)}
    variables = {name: (("chain", "draw", *dims[name]), values[name][None]) for name in dims}
    if design is not None:
        chain = {name: x for name, (_, x) in variables.items()}
        _warn_of_far_means(fit, Draws.of(fit.spec, chain, (1, draws)), design)
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(draws), **used})
    stored = {
        name: xr.DataArray(np.ones(len(x), np.int8), {dim: x}) for name, dim, x in recipe.constants
    }
    return xr.DataTree.from_dict({"posterior": posterior, "constant_data": xr.Dataset(stored)})
