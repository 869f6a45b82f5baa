"""Expectation propagation (Minka, 2001), for groups with few events.

There the effects' posterior is skewed, and a Taylor expansion at its mode misleads. So each piece
of the likelihood gets a quadratic, its site, that is right on average over the posterior. A sweep
combines all sites into the posterior, and then updates each against it.
"""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.mixing.cubature import hermite_rule, sobol_rule
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli.integration._design import ByRates
from pymc_polyaeppli.integration._integral import (
    LONGEST_SHIFT,
    Gradient,
    Integral,
    Integrand,
    Precision,
)
from pymc_polyaeppli.integration._laplace import find_mode
from pymc_polyaeppli.integration._pieces import Pieces, pieces_of
from pymc_polyaeppli.integration._rows import EffectRows, convex, times
from pymc_polyaeppli.integration._sites import VARIANCE_FLOOR, Nodes, Quadratics, Sites, Update

# After a step in theta, the sites need be right only to a hundredth of it, within this range.
FINEST_SITE_TOLERANCE = 1e-5
COARSEST_SITE_TOLERANCE = 1e-3

MOST_SWEEPS = 60
LAST_SWEEP_TOLERANCE = 0.01  # Sites that are off by less still give the value closely.
NODE_DRIFT = 0.15  # Nodes are placed anew once the posterior has moved by so many sds.
SWEEPS_BEFORE_MORE_DRIFT = 15  # Placing them anew can set off a cycle, so later they drift further.
LEAST_SHARE_OF_UPDATE = 0.01  # A sweep that must take less has failed.
MOST_WIDENING = 4.0  # The most that one sweep may multiply the variance of a log rate by.

# How far one row's value strays from its gradient. A tied row has the coarser rule.
SEPARATE_ROW_NOISE = 2e-5
TIED_ROW_NOISE = 5e-3

LEVEL_NODES = {1: 24, 2: 10, 3: 7}  # Along each axis, for the sum over one level's effects.
LEVEL_POINTS = 512  # Quasi-random ones, for a level with more effects.
LEVEL_NODES_AT_ONCE = 2**20  # Of all pieces together. It bounds the memory.


class WarmStart(NamedTuple):
    theta: Floats
    log_rates: Floats
    """Without the effects."""
    sites: list[tuple[Pieces, Quadratics, Nodes | None]]


class _Posterior(NamedTuple):
    """The normal distribution that the prior and the sites give."""

    log_integral: float
    precision: Precision
    u: Floats
    shift: Floats
    by_rate: Floats
    row_cov: ByRates


def _log_rates(integrand: Integrand) -> Floats:
    rates = np.empty(integrand.rows.design.shape)
    rates[:-1] = integrand.inputs["lam"].T
    rates[-1] = integrand.inputs["lam_shared"]
    return np.log(np.maximum(rates, 1e-300))


def _sites_at_mode(integrand: Integrand) -> list[Sites] | None:
    """Return the quadratics of Laplace's method, if the rows have any probability."""
    rows = integrand.rows
    joint, curvature, _ = find_mode(integrand, None)
    if not np.isfinite(joint.value):
        return None
    precision = {at: x / rows.copies for at, x in convex(curvature, rows.rates).items()}
    linear = joint.scores.by_rate / rows.copies + times(precision, joint.shift)
    sites = []
    for pieces in pieces_of(rows):
        quadratics = Quadratics(pieces.matrices(precision, len(linear)), pieces.vectors(linear))
        sites.append(Sites(pieces, integrand.inputs, quadratics, None))
    return sites


def _sites_from(integrand: Integrand, start: WarmStart) -> list[Sites]:
    change = _log_rates(integrand) - start.log_rates
    return [
        Sites(pieces, integrand.inputs, quadratics.after_change(pieces.vectors(change)), nodes)
        for pieces, quadratics, nodes in start.sites
    ]


def _combine(integrand: Integrand, sites: list[Sites]) -> _Posterior:
    rows = integrand.rows
    rates = rows.rates
    pairs = [(i, i) for i in rates] if rows.is_separate.all() else list(product(rates, rates))
    linear = np.zeros(rows.design.shape)
    curvature = {pair: np.zeros(len(rows.counts)) for pair in pairs}
    for each in sites:
        each.pieces.put_matrices(each.quadratics.precision, curvature)
        each.pieces.put_vectors(each.quadratics.linear, linear)

    precision = Precision.of(integrand, curvature)
    u = precision.solve(integrand.in_standardised(linear))
    shift = integrand.shift(u)
    cov = integrand.prior.effects_root(precision.inverse_root).covariance()
    return _Posterior(
        log_integral=(np.vdot(linear, shift) - precision.log_determinant) / 2,
        precision=precision,
        u=u,
        shift=shift,
        by_rate=linear - times(curvature, shift),
        row_cov=rows.design.row_covariances(cov, pairs),
    )


def _is_near(new: _Posterior, old: _Posterior, rates: list[int]) -> bool:
    widens = any(
        (new.row_cov[i, i] > MOST_WIDENING * old.row_cov[i, i] + VARIANCE_FLOOR).any()
        for i in rates
    )
    return np.abs(new.shift - old.shift).max() < LONGEST_SHIFT and not widens


def _apply(
    integrand: Integrand, sites: list[Sites], updates: list[Update], old: _Posterior
) -> _Posterior | None:
    """Move the sites, but less far if the posterior would leap or cease to exist."""
    before = [each.quadratics for each in sites]
    share = 1.0
    while share > LEAST_SHARE_OF_UPDATE:
        for each, quadratics, update in zip(sites, before, updates, strict=True):
            each.quadratics = quadratics.plus(update.change, share)
        with contextlib.suppress(np.linalg.LinAlgError):
            new = _combine(integrand, sites)
            if _is_near(new, old, integrand.rows.rates):
                return new
        share /= 2
    return None


def _propagate(integrand: Integrand, sites: list[Sites], tolerance: float) -> _Posterior | None:
    """Update the sites in place until they settle. Return None if they do not."""
    posterior: _Posterior | None = _combine(integrand, sites)
    for sweep in range(1, MOST_SWEEPS + 1):
        if posterior is None:
            break
        pulse()
        drift = min(NODE_DRIFT * max(sweep / SWEEPS_BEFORE_MORE_DRIFT, 1) ** 2, 1)
        updates = []
        for each in sites:
            mean = each.pieces.vectors(posterior.shift)
            cov = each.pieces.matrices(posterior.row_cov, len(posterior.shift))
            updates.append(each.update(mean, cov, drift))

        size = np.max([update.size for update in updates], initial=0.0)
        if np.isnan(size):
            break
        if size <= (tolerance if sweep < MOST_SWEEPS else LAST_SWEEP_TOLERANCE):
            return posterior
        posterior = _apply(integrand, sites, updates, posterior)
    return None


@dataclass(frozen=True)
class Propagation(Integral):
    sites: list[Sites]
    row_cov: ByRates
    """The posterior covariance of each row's log rates."""

    name = "expectation propagation"

    @classmethod
    def _solve(cls, integrand: Integrand, warm_start: WarmStart | None) -> Self | None:
        tolerance = FINEST_SITE_TOLERANCE
        if warm_start is None:
            sites = _sites_at_mode(integrand)
        else:
            sites = _sites_from(integrand, warm_start)
            step = np.abs(integrand.theta - warm_start.theta).max()
            tolerance = float(np.clip(step / 100, tolerance, COARSEST_SITE_TOLERANCE))
        if sites is None or (found := _propagate(integrand, sites, tolerance)) is None:
            return None
        value = found.log_integral + sum(x.pieces.copies @ x.log_integrals for x in sites)
        if not np.isfinite(value):
            return None
        return cls(
            integrand,
            float(value),
            found.u,
            found.shift,
            found.precision,
            found.by_rate,
            sites,
            found.row_cov,
        )

    @staticmethod
    def noise(rows: EffectRows) -> float:
        by_row = np.where(rows.is_separate, SEPARATE_ROW_NOISE, TIED_ROW_NOISE)
        return float(np.linalg.norm(by_row))

    @cached_property
    def warm_start(self) -> WarmStart:
        sites = [(each.pieces, each.quadratics, each.nodes) for each in self.sites]
        return WarmStart(self.integrand.theta, _log_rates(self.integrand), sites)

    @cached_property
    def mean_scores(self) -> list[Arrays]:
        """For each kind of piece: its scores, averaged over the tilted distribution."""
        return [each.mean_scores() for each in self.sites]

    @cached_property
    def gradient(self) -> Gradient:
        """The value is stationary in the sites, so they count as fixed."""
        scores: Arrays = {}
        for each, means in zip(self.sites, self.mean_scores, strict=True):
            each.pieces.add_to_rows(means, scores, *self.rows.counts.shape)
        by_rate = np.vstack([scores.pop("lam").T, scores.pop("lam_shared")]) * self.rows.weights
        return Gradient(by_rate, scores, *self._prior_gradient(self.by_rate, np.zeros_like(self.u)))

    def correction(self) -> float:
        """Return what the first term's levels gain if each one's pieces are summed jointly.

        With one group term and no other, that makes the value adaptive quadrature's. It needs
        independent levels.
        """
        part = self.design.parts[0]
        if self.integrand.prior.first_precision is not None or not part.term.has_levels:
            return 0.0
        if part.width in LEVEL_NODES:
            points, weights = hermite_rule(*[LEVEL_NODES[part.width]] * part.width)
        else:
            points, weights = sobol_rule(part.width, LEVEL_POINTS)

        # How each row's log rates follow the points of its level.
        matrix, levels = self.design.columns[0]
        roots = square_root(self.root.own @ self.root.own.mT).reshape(*part.shape, -1)
        loadings = np.zeros((*self.shift.shape, part.width))
        loadings[part.rates] = np.einsum("nrce,nc->rne", roots[levels], matrix)

        jointly = np.zeros((part.term.n_levels, len(points)))
        one_by_one = 0.0
        for sites in self.sites:
            pieces = sites.pieces
            precision, linear = sites.quadratics
            n_batches = 1 + len(pieces.row) * len(points) // LEVEL_NODES_AT_ONCE
            for at in np.array_split(np.arange(len(pieces.row)), n_batches):
                shifts = loadings[pieces.rates[at], pieces.row[at, None]] @ points.T
                shifts += pieces.vectors(self.shift)[at]
                log_ratios = pieces.evaluate(sites.inputs, at, shifts)[0]
                log_ratios -= ((linear[at] - precision[at] @ shifts / 2) * shifts).sum(axis=1)

                copies = pieces.copies[at].astype(float)
                jointly += summing_matrix(levels[pieces.row[at]], len(jointly), copies) @ log_ratios
                if len(self.design.parts) == 1:
                    one_by_one += copies @ sites.log_integrals[at]
                else:  # These points leave the other terms' variance out, so both sums must.
                    one_by_one += copies @ logsumexp(log_ratios, axis=1, b=weights)
        return float(logsumexp(jointly, axis=1, b=weights).sum() - one_by_one)
