"""The likelihood of a model with random terms, with their effects integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.laws.law import by_row
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli.integration._design import EffectsDesign
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.integration._laplace import Laplace
from pymc_polyaeppli.integration._parts import parts_of
from pymc_polyaeppli.integration._propagation import Propagation
from pymc_polyaeppli.integration._rows import EffectRows
from pymc_polyaeppli.integration._rules import rule_for
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._layer import Layer
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._rough import (
    Curvatures,
    of_smooths,
    rates_with_effects,
    rough_curvatures,
)
from pymc_polyaeppli.optimize._chart import Chart
from pymc_polyaeppli.optimize._differences import inward, natural_steps
from pymc_polyaeppli.optimize._objective import Derivatives, HessianKind

LONGEST_VARIANCE_STEP = 0.6  # The most that a step in one variance parameter may move a log rate.
PRECISION_SIZE = 0.5  # A parameter of a precision is a log, and can take twice the usual step.
COUNTS_FOR_AN_EFFECT = 10  # With more, the data pin the effects down.
MOST_DIFFERENCED_CURVES = 24  # In all margins together.
MOST_DIFFERENCED_COUNTS = 3000  # With more, the rough curvatures of smooths are all but exact.
PROPAGATION_STEP = 3e-2  # Of differences, in standard errors. It stands above the sites' error.


class Marginal(Layer):
    """At each theta, its `rule` gives the integral and its gradient."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        spec = likelihood.spec
        sample = likelihood.sample
        x = sample.covariates
        assert x is not None
        self.parts = parts_of(likelihood.layout)
        design = EffectsDesign.of_seen(self.parts, x, spec.k + 1)
        self.rows = EffectRows.of(
            spec, x, sample.counts, likelihood.row_weights, sample.frequencies, design
        )
        if likelihood.mixture is not None and x.at_risk is None:
            # The likelihood's own mixture is quicker, since it knows if there is no shared rate.
            law = spec.as_recorded(spec.before_split(likelihood.mixture))
            self.rows = replace(self.rows, law=law)
        self.rule = rule_for(self.rows)

        self.sizes = np.zeros(len(self.lower))
        """For each variance parameter in theta: how far one unit of it moves a typical log rate.
        Those are the terms' sds, angles and parameters of precisions. All other entries have 0."""
        for part in self.parts:
            mean_squares = (part.term.effect_columns(x) ** 2).mean(axis=0)
            self.sizes[part.sd] = part.term.typical_sizes(mean_squares)
            self.sizes[part.angles] = 1.0
            self.sizes[part.of_precision] = PRECISION_SIZE

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(likelihood)

    def at(self, theta: Floats, start: Any = None) -> "MarginalPoint":
        return MarginalPoint(self, theta, start)

    @cached_property
    def noise(self) -> float:
        return self.rule.noise(self.rows)

    @property
    def hessian_kind(self) -> HessianKind:
        return HessianKind.ROUGH

    @property
    def damping_scales(self) -> Floats:
        return self.sizes / LONGEST_VARIANCE_STEP

    def chart(self, theta: Floats) -> Chart:
        return self.below.chart(theta)

    def step_length(self, step: Floats) -> float:
        of_variances = float(np.abs(step * self.damping_scales).max())
        return max(super().step_length(step), of_variances)

    @property
    def has_few_effects(self) -> bool:
        """Whether the data pin the effects down, so that they hardly depend on the rows' law."""
        if not self.likelihood.spec.levelled_terms:
            return True
        n_needed = self.rows.design.n_effects * COUNTS_FOR_AN_EFFECT
        return self.rule is Laplace and self._n_counts > n_needed

    @property
    def _n_counts(self) -> int:
        return int(self.rows.copies @ (self.rows.counts != MISSING).sum(axis=1))

    @property
    def has_large_smooths(self) -> bool:
        """Whether differences would take too long, where `of_smooths` can replace most."""
        if self.likelihood.spec.levelled_terms:
            return False
        n_curves = sum(len(part.sd) for part in self.parts)
        has_many_counts = self.rows.are_independent and self._n_counts > MOST_DIFFERENCED_COUNTS
        return has_many_counts or n_curves > MOST_DIFFERENCED_CURVES


class SummedScores(NamedTuple):
    of_rows: Floats
    """Some sums of the rows' scores in theta."""
    rest: Floats
    """The part of the gradient that is no row's."""


@dataclass(frozen=True, eq=False)
class MarginalPoint(BasePoint):
    objective: Marginal
    start: Any
    """Where the integral's solver begins."""

    @cached_property
    def _penalty(self) -> float:
        return self.objective.likelihood.latent.inputs(self.theta)[1]

    @cached_property
    def integral(self) -> Integral | None:
        marginal = self.objective
        if not np.isfinite(self._penalty):
            return None
        inputs = marginal.likelihood.law_inputs(self.theta)
        integral = marginal.rule.of(marginal.rows, inputs, self.theta, self.start)
        if integral is None and self.start is not None:  # A start from far away may mislead.
            integral = marginal.rule.of(marginal.rows, inputs, self.theta)
        return integral

    @property
    def value(self) -> float:
        return -np.inf if self.integral is None else self.integral.value - self._penalty

    @property
    def is_sound(self) -> bool:
        return self.integral is not None and self.integral.is_sound

    @property
    def warm_start(self) -> Any:
        return None if self.integral is None else self.integral.warm_start

    def summed_scores(self, summing: Matrix) -> SummedScores:
        """Take the integral's gradient, which is by row and input, on to theta."""
        assert self.integral is not None
        likelihood = self.objective.likelihood
        inputs = likelihood.inputs
        weights = likelihood.row_weights
        values = self.integral.integrand.inputs
        gradient = self.integral.gradient
        scores = {name: x * by_row(weights, x) for name, x in gradient.others.items()}
        of_rates = {"lam": gradient.by_rate[:-1].T, "lam_shared": gradient.by_rate[-1]}
        by_column = inputs.stack(scores | of_rates, len(weights))

        # The row law's constants and coefficients.
        sums = np.zeros((summing.shape[0], len(self.theta)))
        sums[:, inputs.constant_positions] = summing @ by_column[inputs.constant_columns].T
        for regressed in inputs.regressed:
            by_linear = by_column[regressed.column]
            if not regressed.is_rate:  # A rate's score is in its log already.
                own_values = inputs.stack(values, len(weights))[regressed.column]
                by_linear = by_linear * regressed.derivative(own_values)
            matrix = likelihood.matrices[regressed.source]
            sums[:, regressed.part] += dense((summing * by_linear) @ matrix)

        # The mixing law's parameters.
        jacobians, of_penalty = likelihood.latent.input_jacobians(self.theta)
        for number, part in enumerate(inputs.class_parts, 1):
            jacobians.pop("weights", None)  # Their averages act only through the multipliers.
            by_linear = (scores["weights"] * values["weights"])[:, number]
            sums[:, part] = dense((summing * by_linear) @ likelihood.matrices[inputs.class_source])
        latent = likelihood.latent.positions
        for name, jacobian in jacobians.items():
            sums[:, latent] += summing @ scores[name].reshape(len(weights), -1) @ jacobian

        rest = gradient.by_variance.copy()
        rest[latent] = -of_penalty
        return SummedScores(sums, rest)

    @cached_property
    def gradient(self) -> Floats:
        if self.integral is None:
            return np.full(len(self.theta), np.nan)
        of_rows, rest = self.summed_scores(np.ones((1, len(self.objective.rows.counts))))
        return of_rows[0] + rest

    @cached_property
    def _rough(self) -> Curvatures:
        assert self.integral is not None
        return rough_curvatures(self.objective.likelihood, self.integral, self.objective.sizes)

    @property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.gradient, self._rough.hessian)

    @cached_property
    def _accurate(self) -> Curvatures:
        """The same as `_rough`, from forward differences of the gradient and of the effects."""
        marginal = self.objective
        centre = self
        in_errors = marginal.rows.step
        if marginal.rule is Propagation:
            # Its sites must be as exact here as at the nearby points, so they are solved again.
            centre = marginal.at(self.theta, self.warm_start)
            in_errors = PROPAGATION_STEP
        steps = natural_steps(self.theta, self._rough.hessian.diagonal(), in_errors)
        steps = inward(steps, self.theta, marginal.upper)

        hessian = np.zeros(self._rough.hessian.shape)
        jacobian = np.zeros((marginal.rows.design.n_effects, len(self.theta)))
        is_known = np.zeros(len(self.theta), dtype=bool)
        approximate = self._rough
        if marginal.has_large_smooths:
            assert self.integral is not None
            approximate = of_smooths(self._rough, self.integral)
            is_known = marginal.sizes > 0
            for rate in rates_with_effects(marginal.likelihood, self.integral):
                is_known[rate.part] = True
                if rate.intercept is not None:  # Its ridge with rho would magnify any error.
                    is_known[rate.part[rate.intercept]] = False
            jacobian = approximate.effects_jacobian()
        elif marginal.likelihood.spec.mixing.adds and marginal.has_few_effects:
            # A mixture is slow. The rough Hessian lacks only the curvature of the determinant,
            # and with few effects that matters only in the variances.
            is_known = marginal.sizes == 0
            jacobian = self._rough.effects_jacobian()

        for j in np.flatnonzero((marginal.lower < marginal.upper) & ~is_known):
            theta = self.theta.copy()
            theta[j] += steps[j]
            moved = marginal.at(theta, centre.warm_start)
            hessian[j] = (moved.gradient - centre.gradient) / steps[j]
            if moved.integral is not None and centre.integral is not None:
                jacobian[:, j] = (moved.integral.effects - centre.integral.effects) / steps[j]
        hessian[is_known] = hessian[:, is_known].T
        known = np.ix_(is_known, is_known)
        hessian[known] = approximate.hessian[known]
        return Curvatures((hessian + hessian.T) / 2, lambda: jacobian)

    @property
    def information(self) -> Floats:
        return -self._accurate.hessian

    @property
    def effects_jacobian(self) -> Floats:
        """How the effects' mean moves with each entry of theta."""
        return self._accurate.effects_jacobian()


def likelihood_of(
    spec: Specification, sample: Sample, whitened_on: Covariates | None = None
) -> Likelihood | Marginal:
    """Return a model's likelihood, with any effects integrated out."""
    likelihood = Likelihood(spec, sample, whitened_on)
    return Marginal(likelihood) if spec.random_terms else likelihood
