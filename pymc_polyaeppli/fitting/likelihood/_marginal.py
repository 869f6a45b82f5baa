"""The likelihood of a model with random terms, with their effects integrated out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.laws.law import by_row
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.effects._design import EffectsDesign, as_variables, parts_of
from pymc_polyaeppli.effects._laplace import EffectRows, Mode
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.effects._propagation import Propagated, rule_for
from pymc_polyaeppli.fitting.likelihood import _variances
from pymc_polyaeppli.fitting.likelihood._layer import Layer, Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._rough import rough_hessian
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.optimize._newton import natural_steps, newton_step

NEAR = 1.0  # After a step that gains less, the last Hessian is updated and not made anew.
THIN_START = 3.5  # Under expectation propagation, sds start so many times larger.
FLATTENING = 0.2  # The least share of its curvature along a step that an update leaves.
COUNTS_FOR_AN_EFFECT = 10
DAMPINGS = 10
SECANTS = 25  # After so many updates, the Hessian is differenced from the gradient.


class _Iterate(NamedTuple):
    """Where the last Newton step began, from which the Hessian is updated."""

    theta: Floats
    value: float
    gradient: Floats
    hessian: Floats
    updates: int
    """How many secant updates in a row that Hessian has had."""


class Marginal(Layer):
    """The value and gradient are its `rule`'s. Newton's method gets a rough Hessian."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        spec, sample = likelihood.spec, likelihood.sample
        x = sample.covariates
        assert x is not None
        self.parts = parts_of(likelihood.layout)
        design = EffectsDesign.of_seen(self.parts, x, spec.k + 1)
        self.rows = EffectRows.of(
            spec, x, sample.counts, likelihood.row_weights, sample.frequencies, design
        )
        if likelihood.mixture is not None and x.at_risk is None:  # It knows of no shared rate.
            self.rows = replace(
                self.rows, law=spec.as_recorded(spec.before_split(likelihood.mixture))
            )
        self.rule = rule_for(self.rows)
        self.noise = self.rule.noise(self.rows)
        self.sizes = _variances.typical_sizes(self.parts, x, len(self.lower))
        self.release()

    @property
    def has_few_effects(self) -> bool:
        """Whether the data pin the effects down, so that they hardly depend on the rows' law."""
        n_counts = self.rows.copies @ (self.rows.counts != MISSING).sum(axis=1)
        is_thick = self.rule is Mode and self.parts[-1].span.stop * COUNTS_FOR_AN_EFFECT < n_counts
        return is_thick or not self.likelihood.spec.levelled_terms

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(likelihood)

    def release(self) -> None:
        super().release()
        self._mode: Mode | None = None
        self._start: Mode | None = None
        self._before: _Iterate | None = None
        self._slopes: tuple[bytes, Floats, Floats] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_mode": None, "_start": None, "_before": None}

    def step_length(self, step: Floats) -> float:
        return max(super().step_length(step), _variances.step_length(step, self.sizes))

    def mode(self, theta: Floats) -> Mode:
        if self._mode is None or not np.array_equal(self._mode.theta, theta):
            inputs, penalty = self.likelihood.law_inputs(theta)
            mode = self.rule(self.rows, inputs, theta.copy(), self._start)
            if mode.value == -np.inf and self._start is not None:
                mode = self.rule(self.rows, inputs, theta.copy(), None)
            mode.value -= penalty
            self._mode = mode
        return self._mode

    def value(self, theta: Floats) -> float:
        penalty = self.likelihood.latent.inputs(theta)[1]
        return self.mode(theta).value if np.isfinite(penalty) else -np.inf

    def is_sound(self, theta: Floats) -> bool:
        mode, is_safe = self.mode(theta), self.rows.independent or self.rule is Propagated
        return mode.value > -np.inf and (is_safe or not mode.is_flat)

    def summed_scores(self, theta: Floats, summing: Matrix) -> tuple[Floats, Floats]:
        """Return some sums of the rows' scores, and the part of the gradient that is no row's."""
        mode, likelihood = self.mode(theta), self.likelihood
        inputs, weights = likelihood.inputs, likelihood.row_weights
        by_rate, scores, rest = mode.gradient()
        scores = {name: x * by_row(weights, x) for name, x in scores.items()}
        of_rates = {"lam": by_rate[:-1].T, "lam_shared": by_rate[-1]}
        stacked = inputs.stack(scores | of_rates, len(weights))
        sums = np.zeros((summing.shape[0], len(theta)))
        sums[:, inputs.constant_positions] = summing @ stacked[inputs.constant_columns].T
        for x in inputs.regressed:
            slope = 1.0 if x.is_rate else x.slope(inputs.stack(mode.inputs, len(weights))[x.column])
            by_linear = summing * (stacked[x.column] * slope)
            sums[:, x.part] = dense(by_linear @ likelihood.matrices[x.source])
        at = likelihood.latent.positions
        slopes, of_penalty = likelihood.latent.input_slopes(theta)
        for number, part in enumerate(inputs.class_parts, 1):
            slopes.pop("weights", None)  # Their averages act only through the multipliers.
            by_linear = (scores["weights"] * mode.inputs["weights"])[:, number]
            sums[:, part] = dense((summing * by_linear) @ likelihood.matrices[inputs.class_source])
        for name, slope in slopes.items():
            sums[:, at] += summing @ scores[name].reshape(len(weights), -1) @ slope
        rest[at] = -of_penalty
        return sums, rest

    def gradient(self, theta: Floats) -> Floats:
        if self.mode(theta).value == -np.inf:
            return np.full(len(theta), np.nan)
        sums, rest = self.summed_scores(theta, np.ones((1, len(self.rows.counts))))
        return sums[0] + rest

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        gradient, mode = self.gradient(theta), self.mode(theta)
        if not self.is_sound(theta):
            return np.nan * gradient, np.eye(len(theta))
        self._start, hessian, updates = mode, None, 0
        is_near = self._before is not None and abs(mode.value - self._before.value) < NEAR
        if (last := self._before) is not None:
            step, change, updates = theta - last.theta, gradient - last.gradient, last.updates
            expected = last.hessian @ step
            if is_near and step @ expected < 0:
                if (share := (step @ change) / (step @ expected)) < FLATTENING:  # Powell's rule.
                    change = expected + (change - expected) * (1 - FLATTENING) / (1 - share)
                hessian = last.hessian + np.outer(change, change) / (step @ change)
                hessian -= np.outer(expected, expected) / (step @ expected)
        if hessian is None:
            hessian = self._rough_hessian(theta)
        if updates >= SECANTS:
            hessian, updates = self._differenced(theta, hessian)[0], 0
        self._before = _Iterate(
            theta.copy(), mode.value, gradient, hessian, (updates + 1) * is_near
        )
        return gradient.copy(), self._damped(theta, gradient, hessian)

    def _damped(self, theta: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """Add curvature to the variances until their step is safe, as Levenberg and Marquardt do.

        Otherwise one flat angle would shorten all the steps. At the top nothing is added.
        """
        hessian = hessian - np.diag(_variances.ridge(gradient, self.sizes))
        for _ in range(DAMPINGS if np.isfinite(hessian).all() else 0):
            step = newton_step(gradient, hessian, self.lower - theta, self.upper - theta)
            if _variances.step_length(step, self.sizes) <= 1:
                break
            moves = step * self.sizes
            hessian -= np.diag(self.sizes**2) * (gradient @ step) / (moves @ moves) / 4
        return hessian

    def _rough_hessian(self, theta: Floats) -> Floats:
        return rough_hessian(self.likelihood, self.mode(theta), self.sizes)[0]

    def _differenced(self, theta: Floats, rough: Floats) -> tuple[Floats, Floats]:
        """Return the Hessian, and the derivatives of the effects' mode, by forward differences."""
        if self.rule is Propagated:  # Its sites must be as exact here as at the nearby points.
            self._start, self._mode = self.mode(theta), None
        gradient, mode = self.gradient(theta), self.mode(theta)
        self._start, slopes = mode, np.zeros((len(mode.u), len(theta)))
        known, spec = np.zeros(len(theta), dtype=bool), self.likelihood.spec
        if spec.mixing.adds and self.has_few_effects:
            # The determinant's curvature then matters only in the variances.
            (rough, slopes) = rough_hessian(self.likelihood, mode, self.sizes)
            known = self.sizes == 0

        def gradient_at(moved: Floats) -> Floats:
            at = np.flatnonzero(moved != theta)[0]
            slopes[:, at] = (self.mode(moved).effects - mode.effects) / (moved - theta)[at]
            return self.gradient(moved)

        roughness = 3e-2 if self.rule is Propagated else self.rows.step
        steps = 1e5 * roughness * natural_steps(theta, rough.diagonal())
        moving = self.within(np.where(known, theta, self.lower), np.where(known, theta, self.upper))
        hessian = moving.difference(gradient_at, theta, gradient, steps)
        hessian[known] *= 2  # They were differenced on one side of the diagonal only.
        hessian[:, known] = hessian[known].T
        hessian[np.ix_(known, known)] = rough[np.ix_(known, known)]
        self._mode = mode
        return hessian, slopes

    def _at_estimate(self, theta: Floats) -> tuple[Floats, Floats]:
        if self._slopes is None or self._slopes[0] != theta.tobytes():
            rough = self._before.hessian if self._before else self._rough_hessian(theta)
            self._slopes = theta.tobytes(), *self._differenced(theta, rough)
        return self._slopes[1:]

    def information(self, theta: Floats) -> Floats:
        return -self._at_estimate(theta)[0]

    def effect_slopes(self, theta: Floats) -> Floats:
        """Return how the effects move with each entry of theta."""
        return self._at_estimate(theta)[1]

    def effects(self, theta: Floats, with_slopes: bool = True) -> Effects:
        slopes = np.zeros((len((mode := self.mode(theta)).u), len(theta)))
        if with_slopes:
            by_theta = self.effect_slopes(theta)
            slopes = np.linalg.solve(dense(self.likelihood.inputs.transform).T, by_theta.T).T
        return Effects(self.parts, mode.effects, mode.root, slopes, mode.name)

    def parameters(self, theta: Floats) -> Parameters:
        """Return the law's parameters for the sample's rows, with the effects at their means."""
        values = self.likelihood.variables(theta) | as_variables(
            self.parts, self.mode(theta).effects
        )
        return self.likelihood.spec.parameters(values, self.likelihood.sample.covariates)

    def with_start_variances(self, theta: Floats) -> Floats:
        if self.rule is Mode:
            return self.clip(_variances.start(self.parts, theta, self.sizes))
        # Thin levels take over most of the variance that the usual start gives to the dispersions.
        theta = _variances.start(self.parts, theta, self.sizes / THIN_START)
        theta[self.likelihood.layout.shape_positions] /= THIN_START**2 / 2
        return self.clip(theta)

    def boundary_points(self, theta: Floats) -> Iterator[Floats]:
        return map(
            self.clip,
            _variances.snapped(self.parts, theta, self.sizes, np.array([self.lower, self.upper])),
        )

    def further_starts(self, theta: Floats) -> Iterator[Floats]:
        yield from map(self.clip, _variances.mirrored(self.parts, theta, self.sizes))
        lifts = [self.clip(x) for x in _variances.lifted(self.parts, theta, self.sizes)]
        least, moved = self.value(theta) + self.noise if lifts else 0.0, theta
        for value, lift in sorted(((self.value(x), i) for i, x in enumerate(lifts))):
            if value > least:
                moved = np.where(lifts[lift] != theta, lifts[lift], moved)
        if moved is not theta:
            yield moved

    def switched_off(self, theta: Floats) -> Flags:
        vanished, held = self.likelihood.vanished(theta), self.likelihood.layout.held
        return _variances.pinned(self.parts, theta, self.sizes, vanished, held)


def likelihood_of(
    spec: Specification, sample: Sample, whitened_on: Covariates | None = None
) -> Likelihood | Marginal:
    """Return a model's likelihood, with any effects integrated out."""
    likelihood = Likelihood(spec, sample, whitened_on)
    return Marginal(likelihood) if spec.random_terms else likelihood


def is_sound(stack: Stack, theta: Floats) -> bool:
    """Whether the rule that integrates any effects out holds at some point."""
    marginal = layer_of(stack, Marginal)
    return marginal is None or marginal.is_sound(theta)
