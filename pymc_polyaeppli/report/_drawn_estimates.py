"""Draws of a fit's estimates and effects, from their approximate posterior."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, ndtr

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli.integration._parts import as_variables, parts_of
from pymc_polyaeppli.report._point import PointFit

FEWEST, LARGEST_RATIO = 4, 25.0  # With fewer levels, or a longer tail, counts could not be drawn.
MOST_SWEEPS = 50  # Of reflections. One parameter's may push another out of its range again.


def _constant_shared_rate(fit: PointFit) -> Ints:
    """Return the place of the shared rate's intercept, if that is its only coefficient."""
    shared = fit.spec.predictors.get("lam_shared")
    if shared is None or shared.fixed is None or shared.fixed.columns:
        return np.empty(0, dtype=np.int64)
    return fit.layout.variables[shared.fixed.name].present


class _Scales(NamedTuple):
    """Those on which the errors are normal. Near the estimate each is the working scale.

    - A constant shared rate is normal on its own scale, and not in logs.
    - A parameter with a pole is normal in the log of its distance from that. The log of a mean is
      then linear in all errors, so the intercepts make up for even a large error in `rho`.
    """

    working: Floats
    shared: Ints
    with_poles: Ints
    distances: Floats
    """Those of the estimates from their poles, with their signs."""

    @classmethod
    def of(cls, fit: PointFit) -> Self:
        poles = np.full(len(fit.working), np.nan)
        for variable in fit.layout.variables.values():
            if variable.values.pole is not None and not variable.of_effects:
                poles[variable.present] = variable.values.pole
        at = np.flatnonzero(np.isfinite(poles) & (fit.working_cov.diagonal() != 0))
        return cls(fit.working, _constant_shared_rate(fit), at, fit.working[at] - poles[at])

    def errors_at(self, working: Floats) -> Floats:
        errors = working - self.working
        errors[self.shared] = np.expm1(errors[self.shared])
        ratios = 1 + errors[self.with_poles] / self.distances
        errors[self.with_poles] = self.distances * LOG.apply(np.maximum(ratios, 0))
        return errors

    def changes(self, errors: Floats) -> Floats:
        """Return how far some errors move the working values."""
        changes = errors.copy()
        changes[:, self.shared] = np.log(np.abs(1 + errors[:, self.shared]))
        ratios = LOG.invert(errors[:, self.with_poles] / self.distances)
        changes[:, self.with_poles] = self.distances * (ratios - 1)
        return changes


def _within_ranges(fit: PointFit, scales: _Scales, errors: Floats) -> Floats:
    """Reflect each error that passes the end of a range, and move what is correlated with it."""
    cov = fit.working_cov
    lower, upper = scales.errors_at(fit.layout.lower), scales.errors_at(fit.layout.upper)
    bounded = np.flatnonzero((cov.diagonal() != 0) & (np.isfinite(lower) | np.isfinite(upper)))
    errors = errors.copy()
    for _ in range(MOST_SWEEPS):
        rows = np.flatnonzero(((errors < lower) | (errors > upper))[:, bounded].any(axis=1))
        if not len(rows):
            break
        outside = errors[rows]
        for j in bounded:
            beyond = outside[:, j] - np.clip(outside[:, j], lower[j], upper[j])
            outside -= 2 * np.outer(beyond, cov[j] / cov[j, j])
        errors[rows] = outside
    return errors


def _with_skewed_sds(fit: PointFit, errors: Floats, most_added: float) -> Floats:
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
        added = np.minimum(of_estimates * (ratio - 1), most_added)
        working[:, at] = np.sqrt(np.abs(estimate**2 + added))
    return working


def _with_few_levels(
    fit: PointFit, normal: Floats, most_added: float, rng: np.random.Generator
) -> tuple[Floats, dict[int, Floats]]:
    """Draw the variances of each term with few levels, and scale what rests on them to match.

    That turns standard `normal` draws into Student's. Also return the drawn sds, by their places.
    """
    scaled = normal.copy()
    sds: dict[int, Floats] = {}
    for i, (part, term) in enumerate(fit.with_few_levels):
        inverse_basis = np.linalg.inv(part.term.from_standardised(np.eye(part.width)))
        cov, noise = (inverse_basis @ x @ inverse_basis.T for x in (term.cov, term.noise))
        largest = min(LARGEST_RATIO, 1 + most_added / (cov + noise).diagonal().max())

        chances = rng.random((len(normal), 1))
        ratios = np.minimum(term.df / chdtri(term.df, chances), largest)
        directions = fit.standard_directions[i]
        scaled += (np.sqrt(ratios) - 1) * (normal @ directions @ directions.T)
        by_sd = np.minimum(term.ratios_at(chances), largest)
        drawn = term._replace(cov=cov, noise=noise).sds_at(by_sd)
        sds |= {at: x for at, x, df in zip(part.sd, drawn.T, term.dfs, strict=True) if df < np.inf}
    return scaled, sds


def can_be_drawn(fit: PointFit) -> bool:
    return not (np.isnan(fit.working_cov).any() or fit.unmeasured.size)


class DrawnEstimates(NamedTuple):
    """Each has the draws on its first axis."""

    centred: Floats
    """The errors of the working values, on the scales on which they are normal."""
    errors: Floats
    """The same within their ranges, so that their mean need not be 0."""
    variables: Arrays
    """All but the effects, in the user's units."""


def drawn_estimates(
    fit: PointFit, draws: int, rng: np.random.Generator, most_added: float = np.inf
) -> DrawnEstimates:
    """No draw adds more than `most_added` to the variance of a term's effects."""
    layout, scales = fit.layout, _Scales.of(fit)
    normal = rng.normal(size=(draws, len(fit.working)))
    standard, of_few_levels = _with_few_levels(fit, normal, most_added, rng)
    centred = standard @ fit.working_root.T
    errors = _within_ranges(fit, scales, centred)
    working = _with_skewed_sds(fit, scales.changes(errors), most_added)
    for at, sds in of_few_levels.items():
        working[:, at] = sds
    working = layout.standard_form(np.clip(working, layout.lower, layout.upper), layout.held)

    padded = np.pad(layout.report(working), [(0, 0), (0, 1)])
    values = {name: padded[:, x.positions] for name, x in layout.variables.items()}
    for term in fit.spec.random_terms:
        values |= term.scaled_variables(working[:, layout.positions_of_term(term)])
    return DrawnEstimates(centred, errors, values)


def drawn_variables(fit: PointFit, draws: int, rng: np.random.Generator) -> Arrays:
    """Return all of the model's variables. The effects follow the errors of the estimates."""
    _, errors, values = drawn_estimates(fit, draws, rng)
    if (effects := fit.effects) is None:
        return values
    drawn = effects.mean + errors @ effects.jacobian.T
    drawn += effects.root.draws(draws, rng) * fit.widening_by_effect
    return values | as_variables(effects.parts, drawn)
