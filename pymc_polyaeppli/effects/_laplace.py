"""Laplace's method for random effects, and the exact gradient of its log-likelihood.

The effects are L u, where u has the precision Q, which is the identity but in a series. With W each
row's curvature in its log rates, and H = Q + L'Z'WZL at the mode of u,

    log L = l(u) - u'Qu / 2 - (log|H| - log|Q|) / 2.

A row enters log|H| through the trace of W times the covariance of its log rates. That is a second
derivative along the root of that covariance, so second differences of the scores give its gradient
in every input at once. All of this needs only `Law.scores`, so it holds for any law.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.effects._blocks import Blocks, Root, determinant_slopes, factorise
from pymc_polyaeppli.effects._design import ByRates, EffectsDesign, prior_of
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification

STEP, QUADRATURE_STEP = 1e-3, 3e-2
"""Of differences in a log rate. Under quadrature, second differences must stand above its error."""

LONGEST_STEP = 2.0  # Of the search for the mode, in any log rate.
MAX_ITERATIONS = 60
MANY_ROWS = 4000  # From here on, passes over the rows are worth a thread each.


@dataclass(frozen=True)
class EffectRows:
    """A sample's rows, as functions of what the effects add to their log rates."""

    law: Law
    counts: Ints
    row_law: Law
    """That of the true counts, before any mixing."""
    coded: Ints
    """The counts as that law takes them, with any open classes marked."""
    weights: Floats
    """What multiplies each row's log-probability."""
    copies: Ints
    """How many rows each stands for. They share its weight."""
    design: EffectsDesign
    has_shared: bool
    separate: Flags
    """The rows whose log-probability is a sum over their rates."""
    independent: bool
    """Whether the law makes all rows so."""
    step: float
    """Of differences in a log rate."""

    @classmethod
    def of(
        cls,
        spec: Specification,
        x: Covariates,
        counts: Ints,
        weights: Floats,
        copies: Ints,
        design: EffectsDesign,
    ) -> Self:
        law, mixture = spec.as_recorded(spec.predicted_law(x)), spec.mixture(x)
        is_tied = any(layer.ties_margins for layer in (*spec.row_law().layers, *spec.recordings))
        step = QUADRATURE_STEP if isinstance(mixture, LatticeMixture) else STEP
        is_tied |= mixture is not None
        is_tied |= spec.is_split  # Each margin's own rate then depends on all the whole rates.
        separate = ((counts == 0).any(axis=1) | (not spec.shares_clusters)) & (not is_tied)
        return cls(
            law,
            counts,
            spec.row_law(),
            spec.coded(counts),
            weights,
            copies,
            design,
            spec.shares_clusters,
            separate,
            not (spec.shares_clusters or is_tied),
            step,
        )

    @cached_property
    def rates(self) -> list[int]:
        return sorted({i for part in self.design.parts for i in part.rates})

    def scores(self, inputs: Arrays, shift: Floats) -> tuple[float, Floats, Arrays]:
        """Return the log-likelihood, and the weighted scores in the log rates and other inputs."""
        scaled = scale_rates(inputs, LOG.invert(shift.T))
        logp, scores = self.law.scores(self.counts, scaled)
        by_rate = np.empty(shift.shape)
        by_rate[:-1] = (scores.pop("lam") * scaled["lam"]).T
        by_rate[-1] = scores.pop("lam_shared") * scaled["lam_shared"]
        return float(self.weights @ logp), by_rate * self.weights, scores

    def passes(
        self, inputs: Arrays, shifts: Sequence[Floats]
    ) -> list[tuple[float, Floats, Arrays]]:
        each: Callable[..., object] = map_in_order if len(self.counts) > MANY_ROWS else map
        return list(each(lambda shift: self.scores(inputs, shift), shifts))  # type: ignore[call-overload]

    def curvature(self, inputs: Arrays, shift: Floats) -> ByRates:
        """Return W, by central differences."""
        axes = np.eye(len(shift))[self.rates]
        axes = axes.sum(axis=0, keepdims=True) if self.independent else axes
        moves = [sign * self.step * axis[:, None] for axis in axes for sign in (-1, 1)]
        found = [by_rate for _, by_rate, _ in self.passes(inputs, [shift + x for x in moves])]
        slopes = [
            (low - high) / (2 * self.step)
            for low, high in zip(found[::2], found[1::2], strict=True)
        ]
        if self.independent:
            return {(i, i): slopes[0][i] for i in self.rates}
        moved = dict(zip(self.rates, slopes, strict=True))
        return {(i, j): (moved[i][j] + moved[j][i]) / 2 for i in moved for j in moved}


def times(matrices: ByRates, vectors: Floats) -> Floats:
    result = np.zeros(vectors.shape)
    for (i, j), entry in matrices.items():
        result[i] += entry * vectors[j]
    return result


def _stacked(matrices: ByRates, rates: list[int]) -> Floats:
    zero = 0 * next(iter(matrices.values()))
    return np.array([[matrices.get((i, j), zero) for i in rates] for j in rates]).T


def convex(curvature: ByRates, rates: list[int]) -> ByRates:
    """Return the nearest curvature that is nowhere negative."""
    root = square_root(_stacked(curvature, rates))
    return {
        (i, j): (root[:, rates.index(i)] * root[:, rates.index(j)]).sum(axis=1)
        for i, j in curvature
    }


class Mode:
    """The effects' mode at one theta. `value` is minus infinity if there is none."""

    name = "Laplace's method"
    curvature: ByRates
    products: Blocks
    standard: Root
    by_roots: Sequence[Floats] = ()
    """Once the gradient is known: that in each term's root."""

    def __init__(self, rows: EffectRows, inputs: Arrays, theta: Floats, last: Self | None) -> None:
        """Start from what was found at the `last` theta, if at any."""
        self.rows, self.inputs, self.theta, self.design = rows, inputs, theta, rows.design
        self.prior, self.value = prior_of(self.design.parts, theta), -np.inf
        ignored = np.errstate(over="ignore", invalid="ignore", divide="ignore")
        with ignored, contextlib.suppress(np.linalg.LinAlgError):  # Rounding may spoil H.
            self._find(last)

    @staticmethod
    def noise(rows: EffectRows) -> float:
        """Return how far the value may jump between nearby points."""
        return rows.step**2 * (10 if rows.step > STEP else 100)

    def correction(self) -> float:
        """Return what a more exact sum adds to `value`."""
        return 0.0

    def _find(self, last: Self | None) -> None:
        self._climb(np.zeros(self.design.parts[-1].span.stop) if last is None else last.u)

    def _climb(self, start: Floats) -> None:
        rows, inputs = self.rows, self.inputs
        self._move_to(start)
        for _ in range(MAX_ITERATIONS):
            self.curvature = rows.curvature(inputs, self.shift)
            if not np.isfinite(self.joint + sum(x.sum() for x in self.curvature.values())):
                return
            log_determinant = self._factorise()
            slope = self.to_standard(self.design.transposed_times(self.by_rate))
            step = self.solve(slope - self.prior.precision_times(self.u))
            change = np.abs(self.design.times(self.to_effects(step))).max()
            if change < 1e-2 * rows.step**2:
                self.value = float(self.joint) - log_determinant / 2
                return
            before, u, length = self.joint, self.u, min(LONGEST_STEP / change, 1.0)
            self._move_to(u + length * step)
            while not self.joint >= before - 1e-9 * abs(before) and length * change > rows.step:
                length /= 2
                self._move_to(u + length * step)

    def _move_to(self, u: Floats) -> None:
        self.u, self.effects = u, self.to_effects(u)
        self.shift = self.design.times(self.effects)
        loglik, self.by_rate, self.scores = self.rows.scores(self.inputs, self.shift)
        self.joint = loglik - u @ self.prior.precision_times(u) / 2

    def _factorise(self) -> float:
        """Return log|H|. If H is not positive definite, make it so, and return infinity."""
        try:
            self.products = self.design.products(self.curvature)
            self.standard, log_determinant = factorise(self.products, self.prior)
        except np.linalg.LinAlgError:
            self.products = self.design.products(convex(self.curvature, self.rows.rates))
            self.standard, log_determinant = factorise(self.products, self.prior)[0], np.inf
        return log_determinant

    @cached_property
    def is_flat(self) -> bool:
        """Whether the posterior has twice the prior's variance in some direction.

        Under classes it can be about to split into two modes. Laplace's value then grows without
        limit, though the likelihood does not, so a climb must stop there.
        """
        try:
            factorise(
                self.design.products({at: 2 * x for at, x in self.curvature.items()}), self.prior
            )
        except np.linalg.LinAlgError:
            return True
        return False

    def _through(self, first: Floats, rest: Floats, vector: Floats) -> Floats:
        split = len(vector) - len(rest)
        by_level = vector[:split].reshape(-1, len(first)) @ first.T
        return np.append(by_level, rest @ vector[split:])

    def to_effects(self, u: Floats) -> Floats:
        return self._through(self.prior.first, self.prior.rest, u)

    def to_standard(self, slope: Floats) -> Floats:
        """Take a gradient in the effects to one in u."""
        return self._through(self.prior.first.T, self.prior.rest.T, slope)

    def solve(self, vector: Floats) -> Floats:
        return self.standard.covariance_times(vector[:, None])[:, 0]

    @property
    def root(self) -> Root:
        """That of the effects' posterior covariance."""
        return self.standard.scaled(self.prior.first, self.prior.rest)

    def response(self, shifts: Floats) -> Floats:
        """Return how the effects move against some shifts of the log rates, on the last axis."""
        pulls = np.zeros((len(self.u), shifts.shape[-1]))
        for i, shift in enumerate(np.moveaxis(shifts, -1, 0)):
            pulls[:, i] = self.design.transposed_times(times(self.curvature, shift))
        return -self.root.covariance_times(pulls)

    def _directions(self) -> list[Floats]:
        """Return shifts whose outer products add up to each row's covariance, as far as W sees."""
        rates = self.rows.rates
        cov = self.design.row_covariances(self.root.covariance(), list(self.curvature))
        directions = np.zeros((1 if self.rows.independent else len(rates), *self.shift.shape))
        if self.rows.independent:
            directions[0, rates] = np.sqrt(np.maximum([cov[i, i] for i in rates], 0))
        else:
            directions[:, rates] = square_root(_stacked(cov, rates)).T
        return list(directions)

    def _differences(self, direction: Floats) -> tuple[float, list[tuple[float, Floats, Arrays]]]:
        """Return a length, and the scores at that length along a shift and against it."""
        length = self.rows.step / max(np.abs(direction).max(), 1e-100)
        shifts = [self.shift + sign * length * direction for sign in (1, -1)]
        return length, self.rows.passes(self.inputs, shifts)

    def gradient(self) -> tuple[Floats, Arrays, Floats]:
        """Return `value`'s gradient in each row's log rates, in its other inputs before they are
        weighted, and in the variances among theta."""
        design, through_h = self.design, np.zeros(self.shift.shape)
        scores = {name: x.copy() for name, x in self.scores.items()}
        for direction in self._directions():
            length, (high, low) = self._differences(direction)
            through_h += (high[1] + low[1] - 2 * self.by_rate) / (2 * length**2)
            for name, x in scores.items():
                x += (high[2][name] + low[2][name] - 2 * self.scores[name]) / (2 * length**2)
        # The mode moves with theta, and H with the mode.
        adjoint = self.solve(self.to_standard(design.transposed_times(through_h)))
        length, (high, low) = self._differences(design.times(self.to_effects(adjoint)))
        by_rate = self.by_rate + through_h + (high[1] - low[1]) / (2 * length)
        for name, x in scores.items():
            x += (high[2][name] - low[2][name]) / (2 * length)
        return by_rate, scores, self._by_variance(by_rate, adjoint)

    def _by_variance(self, by_rate: Floats, adjoint: Floats) -> Floats:
        design, cov = self.design, self.standard.covariance()
        whole, at_mode = design.transposed_times(by_rate), design.transposed_times(self.by_rate)
        first, rest = determinant_slopes(self.products, cov, self.prior)
        by_variance, offset = np.zeros(len(self.theta)), design.parts[0].span.stop
        self.by_roots = ()
        for part in design.parts:
            a, u, b, v = (
                x[part.span].reshape(-1, part.width) for x in (whole, self.u, at_mode, adjoint)
            )
            own = first
            if part.start:
                span = slice(part.start - offset, part.span.stop - offset)
                own = np.einsum("lalb->ab", rest[span, span].reshape(*a.shape, *a.shape))
            by_root = a.T @ u + b.T @ v - own
            self.by_roots = [*self.by_roots, by_root]
            by_variance[part.of_root] = np.tensordot(part.root_slopes(self.theta), by_root)
            if len(part.in_time):
                slope, blocks = part.chain_slope(self.theta), part.neighbouring(cov)
                own_trace, next_trace = (np.trace(x, axis1=1, axis2=2) for x in blocks)
                trace = slope.diagonal @ own_trace + 2 * slope.beside @ next_trace
                logs = part.width * slope.log_determinant - trace
                by_variance[part.in_time] = logs / 2 - np.vdot(u / 2 + v, slope.times(u))
        return by_variance
