"""Expectation propagation, for effects of which each level says little.

As in Laplace's method, each piece of the likelihood has a normal stand-in, its site. Here a site is
not fitted at the mode. It is such that the piece's log rates have the same mean and covariance
under the site as under the likelihood, given all other sites.
"""

import contextlib
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MAX_GRID
from pymc_polyaeppli._core.mixing.cubature import hermite_rule, sobol_rule
from pymc_polyaeppli._core.mixing.mixture import Mixture, summing_matrix
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli.effects._blocks import factorise
from pymc_polyaeppli.effects._design import ByRates
from pymc_polyaeppli.effects._laplace import LONGEST_STEP, EffectRows, Mode, convex, times
from pymc_polyaeppli.effects._pieces import NODES, Pieces, rule_in
from pymc_polyaeppli.effects._sites import FLOOR, Sites

THIN = 0.15  # From this mean of 1 / (1 + the events in a row's level), Laplace's method is poor.
FEW_ROWS, FEW_VAGUE_ROWS = 3, 20
"""With tied margins, one row's likelihood need not be log-concave, however many events it has. So
Laplace's method needs that many rows in a level; more under a mixture, or for the shared rate."""

MOST_SCORES = 4 * MAX_GRID  # Held at all nodes of the tied rows.
MOST_QUICK_RATES = 4  # A tied row has 256 nodes for so many rates, and each further one triples it.
TOLERANCES = 1e-5, 1e-3
"""The sites need be right only to a hundredth of the step in theta, within this range."""
MAX_SWEEPS = 60
DRIFT, PATIENCE = 0.15, 15
"""Nodes are placed anew once the posterior has moved by so many standard deviations. After so many
sweeps they are let drift further, since placing them anew can set off a cycle."""
ENOUGH = 0.01  # Sites that are off by less after the last sweep still give the value closely.
LEAST_SHARE = 0.01  # Of a step. A search that needs less has failed.
NOISE = 2e-5, 5e-3  # How far a separate row's value strays from its gradient, and a tied row's.
WIDENING = 4.0  # The most that one sweep may multiply the variance of a log rate by.
LEVEL_NODES = {1: 24, 2: 10, 3: 7}  # Along each axis, for the sum over one level's effects.


def _log_rates(inputs: Arrays, shape: tuple[int, int]) -> Floats:
    rates = np.empty(shape)
    rates[:-1], rates[-1] = inputs["lam"].T, inputs["lam_shared"]
    return np.log(np.maximum(rates, 1e-300))


class Propagated(Mode):
    """Its `u` is the effects' mean, and its `curvature` the sites' precisions."""

    name = "expectation propagation"
    sites: list[Sites]

    @staticmethod
    def noise(rows: EffectRows) -> float:
        return float(np.linalg.norm(np.where(rows.separate, *NOISE)))

    def _find(self, last: Self | None) -> None:
        shape = self.design.shape
        if last is not None:
            change = _log_rates(self.inputs, shape) - _log_rates(last.inputs, shape)
            self.sites = [x.following(self.inputs, change) for x in last.sites]
        else:  # Laplace's method gives the first sites.
            self._climb(np.zeros(self.design.parts[-1].span.stop))
            if not np.isfinite(self.joint):
                self.value = -np.inf
                return
            rows, self.sites = self.rows, []
            curvature = convex(self.curvature, rows.rates)
            curvature = {at: x / rows.copies for at, x in curvature.items()}
            linear = self.by_rate / rows.copies + times(curvature, self.shift)
            for x in Pieces.of(rows):
                first = x.matrices(curvature, shape[0]), x.vectors(linear)
                self.sites.append(Sites(x, self.inputs, *first, None))
        self.value = -np.inf
        step = 0.0 if last is None else np.abs(self.theta - last.theta).max()
        self._propagate(float(np.clip(step / 100, *TOLERANCES)))

    def _combine(self) -> tuple[float, ByRates]:
        """Return the log integral of the prior times the sites, and the log rates' covariances."""
        rates, linear = self.rows.rates, np.zeros(self.design.shape)
        pairs = (
            zip(rates, rates, strict=True) if self.rows.separate.all() else product(rates, rates)
        )
        self.curvature = {pair: np.zeros(linear.shape[1]) for pair in pairs}
        for x in self.sites:
            x.pieces.put_matrices(x.precision, self.curvature)
            x.pieces.put_vectors(x.linear, linear)
        self.products = self.design.products(self.curvature)
        self.standard, log_determinant = factorise(self.products, self.prior)
        self.u = self.solve(self.to_standard(self.design.transposed_times(linear)))
        self.effects = self.to_effects(self.u)
        self.shift = self.design.times(self.effects)
        self.by_rate = linear - times(self.curvature, self.shift)
        cov = self.design.row_covariances(self.root.covariance(), list(self.curvature))
        return (np.vdot(linear, self.shift) - log_determinant) / 2, cov

    def _step(
        self, steps: list[tuple[Floats, Floats, float]], cov: ByRates
    ) -> tuple[float, ByRates]:
        """Move the sites, but less far if the posterior would leap or cease to exist."""
        before, moved, share = self.shift, 0.0, 1.0
        while share > LEAST_SHARE:
            for x, (by_precision, by_linear, _) in zip(self.sites, steps, strict=True):
                x.move(by_precision, by_linear, share - moved)
            with contextlib.suppress(np.linalg.LinAlgError):
                found = self._combine()
                widened = (found[1][i, i] > WIDENING * cov[i, i] + FLOOR for i in self.rows.rates)
                if np.abs(self.shift - before).max() < LONGEST_STEP and not any(
                    map(np.any, widened)
                ):
                    return found
            moved, share = share, share / 2
        raise np.linalg.LinAlgError

    def _propagate(self, tolerance: float) -> None:
        log_normal, self.cov = self._combine()
        for sweep in range(1, MAX_SWEEPS + 1):
            pulse()
            drift, steps = DRIFT * max(sweep / PATIENCE, 1) ** 2, []
            for x in self.sites:
                cov = x.pieces.matrices(self.cov, len(self.shift))
                steps.append(x.tilt(x.pieces.vectors(self.shift), cov, min(drift, 1)))
            change = np.max([size for _, _, size in steps], initial=0.0)
            if not change > (tolerance if sweep < MAX_SWEEPS else ENOUGH):
                value = log_normal + sum(x.pieces.copies @ x.log_integrals for x in self.sites)
                self.value = float(value) if np.isfinite(value + change) else -np.inf
                return
            log_normal, self.cov = self._step(steps, self.cov)

    @cached_property
    def mean_scores(self) -> list[Arrays]:
        return [x.mean_scores() for x in self.sites]

    def gradient(self) -> tuple[Floats, Arrays, Floats]:
        """The value is stationary in the sites, so they count as fixed."""
        scores: Arrays = {}
        for x, found in zip(self.sites, self.mean_scores, strict=True):
            x.pieces.add_to_rows(found, scores, *self.rows.counts.shape)
        by_rate = np.vstack([scores.pop("lam").T, scores.pop("lam_shared")]) * self.rows.weights
        return by_rate, scores, self._by_variance(self.by_rate, 0 * self.u)

    def correction(self) -> float:
        """Return what the first term's levels gain if each one's pieces are summed jointly.

        With one group term and no other, that makes the value adaptive quadrature's.
        """
        part, (matrix, codes) = self.design.parts[0], self.design.columns[0]
        if self.prior.chain is not None or not part.term.has_levels:
            return 0.0
        points, weights = sobol_rule(part.width, 512)
        if part.width in LEVEL_NODES:
            points, weights = hermite_rule(*[LEVEL_NODES[part.width]] * part.width)
        roots = square_root(self.root.own @ self.root.own.mT).reshape(*part.shape, -1)
        loadings = np.zeros((*self.shift.shape, part.width))
        loadings[part.rates] = np.einsum("nrce,nc->rne", roots[codes], matrix)
        joint, apart = np.zeros((part.term.n_levels, len(points))), 0.0
        for x in self.sites:
            pieces, every = x.pieces, np.arange(len(x.pieces.row))
            for at in np.array_split(every, 1 + every.size * len(points) // 2**20):
                shifts = loadings[pieces.rates[at], pieces.row[at, None]] @ points.T
                shifts += pieces.vectors(self.shift)[at]
                ratios = pieces.evaluate(x.inputs, at, shifts)[0]
                ratios -= ((x.linear[at] - x.precision[at] @ shifts / 2) * shifts).sum(axis=1)
                copies = pieces.copies[at].astype(float)
                joint += summing_matrix(codes[pieces.row[at]], len(joint), copies) @ ratios
                alone = x.log_integrals[at]
                if len(self.design.parts) > 1:
                    alone = logsumexp(ratios, axis=1, b=weights)
                apart += copies @ alone
        return float(logsumexp(joint, axis=1, b=weights).sum() - apart)


def _why_too_large(rows: EffectRows) -> str:
    n_tied, d = int((~rows.separate).sum()), len(rows.rates)
    if n_tied and d > max(NODES):
        return f"they have effects on {d} rates; the limit is {max(NODES)}"
    size = n_tied and n_tied * len(rule_in(d)[1]) * (3 * rows.counts.shape[1] + 2)
    return f"they need {size:,} numbers; the limit is {MOST_SCORES:,}" if size > MOST_SCORES else ""


def most_accurate_rule(rows: EffectRows) -> type[Mode]:
    return Mode if _why_too_large(rows) else Propagated


def _needs_propagation(rows: EffectRows) -> bool:
    counts = np.maximum(rows.counts, 0)
    events = np.column_stack([counts, counts.min(axis=1)]) * rows.weights[:, None]
    is_mixed = any(isinstance(layer, Mixture) for layer in rows.law.layers)
    for part, (_, codes) in zip(rows.design.parts, rows.design.columns, strict=True):
        if not part.term.has_levels:
            continue
        is_vague = is_mixed or counts.shape[1] in part.rates
        least = 0 if rows.independent else FEW_VAGUE_ROWS if is_vague else FEW_ROWS
        if rows.copies.sum() < least * part.term.n_levels:
            return True
        for in_level in (np.bincount(codes, events[:, i])[codes] for i in part.rates):
            if np.average(1 / (1 + in_level), weights=rows.weights) > THIN:
                return True
    return False


def is_slow_when_tied(rows: EffectRows) -> bool:
    """Whether rows whose margins are tied need more nodes than a default should spend."""
    is_large = len(rows.rates) > MOST_QUICK_RATES or bool(_why_too_large(rows))
    return is_large and _needs_propagation(rows)


def rule_for(rows: EffectRows) -> type[Mode]:
    """Return expectation propagation if some term's levels need it."""
    if not _needs_propagation(rows):
        return Mode
    if rows.has_shared and (reason := _why_too_large(rows)):  # Laplace's method would be useless.
        raise Unsupported(
            f"These rows may have shared clusters, their levels are thin, and {reason}. Write "
            "shared=False, or use pa.build_model."
        )
    return most_accurate_rule(rows)
