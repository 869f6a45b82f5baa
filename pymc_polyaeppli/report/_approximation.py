"""Draws from a fit's normal approximation, stored as a posterior is."""

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtr

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.integration._parts import as_variables, parts_of
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._draws import Draws
from pymc_polyaeppli.report._point import PointFit

FEWEST, LARGEST_RATIO = 4, 25.0  # With fewer levels, or a longer tail, counts could not be drawn.
CHECKED_ROWS, FAR = 200, 1.25  # Draws get a warning if their means are off by such a factor.


def _constant_shared_rate(fit: PointFit) -> Ints:
    """Return the place of the shared rate's intercept, if that is its only coefficient."""
    shared = fit.spec.predictors.get("lam_shared")
    if shared is None or shared.fixed is None or shared.fixed.columns:
        return np.empty(0, dtype=np.int64)
    return fit.layout.variables[shared.fixed.name].present


def _errors(fit: PointFit, shared: Ints, draws: int, rng: np.random.Generator) -> Floats:
    """Return normal errors of the working values. One that passes the end of a range is reflected
    back, and what is correlated with it moves too.

    At `shared`, the error of a log stands for the rate's relative error, which ends at -1.
    """
    cov, lower, upper = fit.working_cov, fit.layout.lower.copy(), fit.layout.upper
    lower[shared] = fit.working[shared] - 1
    errors = rng.normal(size=(draws, len(cov))) @ fit.working_root.T
    for j in np.flatnonzero((cov.diagonal() != 0) & (np.isfinite(lower) | np.isfinite(upper))):
        drawn = fit.working[j] + errors[:, j]
        beyond = drawn - np.clip(drawn, lower[j], upper[j])
        errors -= 2 * np.outer(beyond, cov[j] / cov[j, j])
    return errors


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


def _with_skewed_sds(fit: PointFit, errors: Floats) -> Floats:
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


def _with_few_levels(
    fit: PointFit, errors: Floats, rng: np.random.Generator
) -> tuple[Floats, dict[int, Floats]]:
    """Draw the variances of each term with few levels, and scale what rests on them to match.

    That turns normal errors into Student's. Also return the drawn sds, by their places.
    """
    if not fit.few_levels:
        return errors, {}
    scale = np.sqrt(np.where(fit.working_cov.diagonal() > 0, fit.working_cov.diagonal(), 1))
    inverse = np.linalg.pinv(fit.working_cov / scale / scale[:, None], 1e-12, hermitian=True)
    weighted = (errors / scale) @ inverse / scale
    sds: dict[int, Floats] = {}
    for part, term in fit.with_few_levels:
        chances = rng.random((len(errors), 1))
        ratios = np.minimum(term.df / chdtri(term.df, chances), LARGEST_RATIO)
        errors = errors + (np.sqrt(ratios) - 1) * (weighted @ term.directions @ term.directions.T)

        inverse_basis = np.linalg.inv(part.term.from_standardised(np.eye(part.width)))
        cov, noise = (inverse_basis @ x @ inverse_basis.T for x in (term.cov, term.noise))
        drawn = term._replace(cov=cov, noise=noise).sds_at(
            np.minimum(term.ratios_at(chances), LARGEST_RATIO)
        )
        sds |= {at: x for at, x, df in zip(part.sd, drawn.T, term.dfs, strict=True) if df < np.inf}
    return errors, sds


def sample_fit(
    fit: PointFit, design: Design | None, draws: int, rng: np.random.Generator
) -> xr.DataTree:
    layout, cov = fit.layout, fit.working_cov
    if np.isnan(cov).any() or fit.unmeasured.size:
        raise ValueError("This fit lacks some standard errors, so it has no normal approximation.")
    n_effects = 0 if fit.effects is None else len(fit.effects.mean)
    check_grid(float(draws) * (len(cov) + n_effects), "These draws", "Ask for fewer.")
    shared = _constant_shared_rate(fit)
    errors = _errors(fit, shared, draws, rng)
    errors, of_few_levels = _with_few_levels(fit, errors, rng)
    working = _with_skewed_sds(fit, errors)
    for at, sds in of_few_levels.items():
        working[:, at] = sds
    working[:, shared] = fit.working[shared] + np.log(np.abs(1 + errors[:, shared]))
    working = layout.standard_form(np.clip(working, layout.lower, layout.upper), layout.held)
    padded = np.pad(layout.report(working), [(0, 0), (0, 1)])
    values = {name: padded[:, x.positions] for name, x in layout.variables.items()}
    if (effects := fit.effects) is not None:
        drawn = effects.mean + errors @ effects.jacobian.T
        drawn += effects.root.draws(draws, rng) * fit.widening_by_effect
        values |= as_variables(effects.parts, drawn)

    recipe = (
        Recipe(fit.spec, [], fit.counted_by, fit.ranges)
        if design is None
        else Recipe.of_design(design)
    )
    dims = recipe.variables()
    used = {dim: list(recipe.coords[dim]) for theirs in dims.values() for dim in theirs}
    for term in fit.spec.random_terms:
        scaled = term.scaled_variables(working[:, layout.positions_of_term(term)])
        values |= scaled
        dims |= dict.fromkeys(scaled, ())
    variables = {name: (("chain", "draw", *dims[name]), values[name][None]) for name in dims}
    if design is not None:
        chain = {name: x for name, (_, x) in variables.items()}
        _warn_of_far_means(fit, Draws.of(fit.spec, chain, (1, draws)), design)
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(draws), **used})
    stored = {
        name: xr.DataArray(np.ones(len(x), np.int8), {dim: x}) for name, dim, x in recipe.constants
    }
    return xr.DataTree.from_dict({"posterior": posterior, "constant_data": xr.Dataset(stored)})
