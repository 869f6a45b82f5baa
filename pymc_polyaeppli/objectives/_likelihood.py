"""The log-likelihood of a sample's rows, as a function of one vector theta.

Random effects play no part here. `Marginal` adds them.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.kernels.rows import LONG_SERIES
from pymc_polyaeppli._core.laws.split import SplitAtNode
from pymc_polyaeppli._core.matrices import Matrix, row_blocks
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.parameters import LAM_SHARED
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._regressed_classes import logit_information
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives.rows._chunks import (
    Chunk,
    Chunks,
    mixture_sizes,
    plain_size,
    separate_rows,
)
from pymc_polyaeppli.objectives.rows._compiled import CompiledEvaluation, compiled_rows
from pymc_polyaeppli.objectives.rows._evaluation import DividedEvaluation, Evaluation
from pymc_polyaeppli.objectives.rows._inputs import CLASS_TERMS, Inputs
from pymc_polyaeppli.objectives.rows._latent import Latent
from pymc_polyaeppli.objectives.rows._louis import MixedEvaluation, SplitEvaluation
from pymc_polyaeppli.objectives.rows._passes import PassPlans
from pymc_polyaeppli.objectives.rows._ridge import AlongRidges, ridges_of
from pymc_polyaeppli.optimize._chart import Chart
from pymc_polyaeppli.optimize._differences import extrapolated
from pymc_polyaeppli.optimize._objective import Derivatives, HessianKind, Objective

SIZE_TO_SEPARATE = 2**15  # From so many rows times margins squared, separate rows are set apart.
MOST_KEPT_CHUNKS = 16  # With more, a point keeps no evaluations, and its derivatives repeat them.

# With more rows than both of these, a subsample says enough of each parameter to search on.
ROWS_TO_SUBSAMPLE = 100_000
ROWS_FOR_A_PARAMETER = 1000

DECISIVE_ERRORS = 5.0
"""Rival maxima arise where the data barely tell the parts of the model apart. A maximum this many
standard errors inside every bound has shown none in random searches; tests keep up that search."""

NO_CLUSTERS = 1e-6
"""A rate has vanished if all rows together expect fewer of its clusters than this."""


def _layout_for(spec: Specification, counts: Ints) -> Layout:
    """If no row records two margins, a free shared rate is not identified, and is held at 0."""
    layout = Layout(spec)
    if not spec.has_shared_rate or records_two_margins(counts):
        return layout
    is_fixed = layout.held[layout.positions_of(LAM_SHARED)].any()
    return Layout(replace(spec, shared_vanishes=not is_fixed))


class Likelihood(Objective):
    """A table is the case of no terms: its rates are entries of theta, so they can reach zero.

    With weights, the value is scaled as if their mean were 1, so their unit does not matter. Beside
    random terms it does, since the weights set the rows against the effects' own density.
    """

    def __init__(
        self,
        spec: Specification,
        sample: Sample,
        whitened_on: Covariates | None = None,
        matrices: list[Matrix] | None = None,
    ) -> None:
        """Theta is whitened on the sample's own rows, unless others are given.

        The whitened `matrices` of a likelihood with the same rows and theta save making a copy.
        """
        self.whitened_on = whitened_on or sample.covariates
        self.layout = _layout_for(spec, sample.counts)
        self.spec = spec = self.layout.spec
        self.accuracy = 1.0
        """How many times the usual digits any quadrature has."""

        self.mixture = spec.mixture()
        if isinstance(self.mixture, LatticeMixture):
            self.mixture = replace(self.mixture, has_shared=spec.shares_clusters)
        if self.mixture is None:
            self.row_law = spec.before_split(spec.row_law())
        else:
            self.row_law = spec.before_split(self.mixture.base, SplitAtNode)
        self.inputs = Inputs(self.layout, self.row_law, self.whitened_on)
        self._set_sample(sample, matrices)
        self._ridges = ridges_of(self.inputs, np.maximum(sample.counts, 0).mean(axis=0))

        self.mixing = spec.mixing
        if self.inputs.class_parts:  # The classes' weights are averages over the rows.
            terms = self.matrices[self.inputs.class_source]
            shares = self.row_weights / self.row_weights.sum()
            self.mixing = replace(self.mixing, rows=(terms, shares))  # type: ignore[call-arg]

        lower = self.layout.lower.copy()
        upper = self.layout.upper.copy()
        if spec.shared_vanishes:
            lower[self.layout.shared_positions] = upper[self.layout.shared_positions] = 0.0
        self._set_bounds(lower, upper)

    def _set_sample(self, sample: Sample, matrices: list[Matrix] | None = None) -> None:
        self.sample = sample
        self.matrices = matrices or self.inputs.whiten(sample.covariates)
        self.scale = 1.0
        """What multiplies the weights, and so the log-likelihood."""
        if not (self.spec.random_terms or sample.holds_effects):
            self.scale = float(sample.frequencies.sum() / sample.row_weights.sum())
        self.row_weights = sample.row_weights * self.scale
        unit_weights = sample.by_unit(self.row_weights)
        self.chunks = Chunks(self.spec, sample, unit_weights, self.matrices, self._rows_apart())

    def _rows_apart(self) -> Callable[[Ints], Flags] | None:
        """Return what picks the rows that have a quicker way to their Hessian, if any do."""
        spec = self.spec
        if self.mixture is not None:
            return partial(compiled_rows, self.inputs, self.row_law)
        is_large = len(self.sample.counts) * spec.k**2 > SIZE_TO_SEPARATE
        if spec.has_shared_rate and is_large and not self._is_tied:
            return partial(separate_rows, has_shared=True)
        return None

    def _set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self.latent = Latent(self.layout, self.mixing, lower == upper)
        are_independent = not (self.spec.shares_clusters or self._is_tied)
        self.passes = PassPlans(self.inputs, lower, upper, are_independent)

    @property
    def _is_tied(self) -> bool:
        """Whether a row's margins are dependent even with no shared cluster, given any mixing."""
        return any(x.ties_margins for x in (*self.row_law.layers, *self.spec.recordings))

    # Other likelihoods with the same theta.

    def on(self, sample: Sample) -> Self:
        """Return the likelihood of other rows."""
        other = copy.copy(self)
        other._set_sample(sample)
        return other

    def within(self, lower: Floats, upper: Floats) -> Self:
        other = copy.copy(self)
        other._set_bounds(lower, upper)
        return other

    def with_accuracy(self, accuracy: float) -> Self:
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    # It is the bottom of any stack of objectives, and a stack by itself.

    @property
    def likelihood(self) -> Self:
        return self

    @property
    def has_prior(self) -> Flags:
        return np.zeros(len(self.lower), dtype=bool)

    def over(self, likelihood: "Likelihood") -> "Likelihood":
        return likelihood

    # What the optimiser asks.

    def at(self, theta: Floats, start: Any = None) -> "LikelihoodPoint":
        return LikelihoodPoint(self, theta)

    @property
    def noise(self) -> float:
        if not isinstance(self.mixture, LatticeMixture):
            return 0.0
        depth = self.mixture.depth(max(self.spec.mixing.size, 1), self.accuracy)
        return float(np.exp(-depth) * np.linalg.norm(self.chunks.weights))

    @property
    def hessian_kind(self) -> HessianKind:
        is_costly = self.has_many_rows and self.mixture is None
        return HessianKind.COSTLY if is_costly else HessianKind.EXACT

    def step_length(self, step: Floats) -> float:
        return max(self.inputs.step_length(step), self.latent.step_length(step))

    def chart(self, theta: Floats) -> Chart:
        is_held = self.lower == self.upper
        free = [x for x in self._ridges if not (is_held[x.position] or x.direction[is_held].any())]
        return AlongRidges(theta, self.lower, self.upper, free) if free else super().chart(theta)

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        free = self.lower < self.upper
        if self.mixture is not None or not free.any():
            return False
        # Scaling all frequencies moves no maximum, so it must not change the answer.
        information = -hessian[np.ix_(free, free)] / self.sample.frequencies.min()
        room = np.minimum(theta - self.lower, self.upper - theta)[free]
        of_a_log = 1 / self.inputs.step_weights[free]  # A coefficient has no bound.
        room = np.where(np.isfinite(room), room, of_a_log)
        curvatures, axes = np.linalg.eigh(information * room * room[:, None])
        if curvatures[0] <= 1:
            return False
        variances = axes**2 @ (1 / curvatures)  # In units of each entry's room.
        return bool(variances.max() < DECISIVE_ERRORS**-2)

    # What theta means.

    @property
    def has_many_rows(self) -> bool:
        least = max(ROWS_TO_SUBSAMPLE, ROWS_FOR_A_PARAMETER * len(self.lower))
        return len(self.sample.counts) > least and not self.spec.random_terms

    @property
    def has_large_counts(self) -> bool:
        """Whether some free rho trades off against the intercepts, along a narrow ridge."""
        return any(self.lower[x.position] < self.upper[x.position] for x in self._ridges)

    @property
    def n_params(self) -> int:
        return int((self.lower < self.upper).sum() - self.latent.n_constraints)

    def variables(self, theta: Floats) -> Arrays:
        return self.layout.unpack(self.layout.from_working(self.inputs.transform @ theta))

    def row_inputs(self, theta: Floats, rows: slice | None = None) -> Arrays:
        """Return the row law's inputs. Each has a row for each of the sample's, or one for all."""
        x = self.sample.covariates
        if x is None or rows is None:
            return self.inputs.at(theta, self.matrices, None if x is None else x.log_exposure)
        return self.inputs.at(theta, [y[rows] for y in self.matrices], x.log_exposure[rows])

    def law_inputs(self, theta: Floats) -> Arrays:
        """Return the same with those of the mixing law, and which margins are at risk."""
        inputs = self.latent.inputs(theta)[0] | self.row_inputs(theta)
        x = self.sample.covariates
        if x is not None and x.at_risk is not None:
            inputs["at_risk"] = x.at_risk.astype(float)
        return inputs

    def mean_inputs(self, theta: Floats) -> Arrays:
        """Return the row law's inputs, averaged over the rows."""
        shares = self.row_weights / self.row_weights.sum()
        means: Arrays = {}
        for rows in row_blocks(len(shares)):
            own = shares[rows]
            for name, x in self.row_inputs(theta, rows).items():
                means[name] = means.get(name, 0) + (own.sum() * x[0] if len(x) == 1 else own @ x)
        return means

    def variance_over_mean(self, inputs: Arrays, means: Floats) -> Floats:
        """Return that of each margin's own events, given any mixing, from the `row_inputs`."""
        rho = inputs["rho"]
        ratios = (1 + rho) / (1 - rho)
        if (shape := self.row_law.family.shape) is None:
            return ratios
        inverse_shape = inputs[shape.name]
        return ratios + means * inverse_shape.reshape(len(inverse_shape), -1)

    def vanished(self, theta: Floats) -> Flags:
        """Return which of the k + 1 rates are zero in every row."""
        means = self.mean_inputs(theta)
        shared = means["share"] * means["lam"].min() if self.spec.is_split else means["lam_shared"]
        return np.append(means["lam"], shared) * self.row_weights.sum() < NO_CLUSTERS


def _loglik(evaluation: Any) -> float:
    if evaluation.logp.min() == -np.inf:
        return -np.inf
    return float(evaluation.chunk.weights @ evaluation.logp)


@dataclass(frozen=True, eq=False)
class LikelihoodPoint(BasePoint):
    objective: Likelihood

    @cached_property
    def _of_mixing(self) -> tuple[Arrays, float]:
        """The mixing law's inputs, and its penalty."""
        return self.objective.latent.inputs(self.theta)

    @cached_property
    def _chunks(self) -> list[Chunk]:
        likelihood = self.objective
        values_of_row = 1 + len(likelihood.passes.usual) * likelihood.inputs.width
        n_params = len(self.theta)
        if likelihood.mixture is None:
            family, steps = likelihood.row_law.family, likelihood.chunks.mean_total
            if not (likelihood.spec.shares_clusters or family.ties_margins):
                steps = min(steps, LONG_SERIES * likelihood.spec.k)
            cost = steps * family.cost
            return likelihood.chunks.of_size(plain_size(n_params, values_of_row, cost))
        inputs = self._of_mixing[0] | {"lam": np.empty((1, likelihood.spec.k))}
        n_nodes = likelihood.mixture.typical_nodes(inputs, likelihood.accuracy)
        return likelihood.chunks.of_size(*mixture_sizes(n_params, values_of_row, n_nodes))

    def _evaluate(self, chunk: Chunk) -> Any:
        likelihood = self.objective
        inputs = likelihood.inputs
        of_rows = inputs.at(self.theta, chunk.matrices, chunk.log_exposure, chunk.at_risk)
        values = self._of_mixing[0] | of_rows

        def evaluate(events: Chunk) -> Any:
            arguments = inputs, likelihood.row_law, events, self.theta, values
            if likelihood.mixture is None:
                return Evaluation(*arguments)
            if events.is_separate:
                return CompiledEvaluation(*arguments, likelihood.mixture, likelihood.accuracy)
            kind = SplitEvaluation if likelihood.spec.is_split else MixedEvaluation
            return kind(*arguments, likelihood.mixture, likelihood.accuracy)

        if (condition := chunk.of_condition) is None:
            return evaluate(chunk)
        return DividedEvaluation(evaluate(chunk), evaluate(condition))

    @cached_property
    def _evaluations(self) -> list[Any]:
        return list(map_in_order(self._evaluate, self._chunks))

    def of_each_chunk[T](self, function: Callable[[Any], T]) -> Iterator[T]:
        """Yield a function of each chunk's evaluation."""
        if len(self._chunks) <= MOST_KEPT_CHUNKS:
            return map_in_order(function, self._evaluations)
        return map_in_order(lambda chunk: function(self._evaluate(chunk)), self._chunks)

    @cached_property
    def value(self) -> float:
        penalty = self._of_mixing[1]
        if not np.isfinite(penalty):
            return -np.inf
        if self._has_one_pass:
            return self._value_and_gradient[0] - penalty
        if len(self._chunks) <= MOST_KEPT_CHUNKS:  # These sums are too quick for threads.
            return sum(map(_loglik, self._evaluations), -penalty)
        return sum(self.of_each_chunk(_loglik), -penalty)

    @property
    def _has_one_pass(self) -> bool:
        """Whether the gradient is found with the value. It costs little beside a second pass."""
        return self.objective.hessian_kind is HessianKind.COSTLY

    @cached_property
    def _value_and_gradient(self) -> tuple[float, Floats]:
        """There is no mixing law here, so the chunks' gradients are in theta already."""

        def of_chunk(evaluation: Any) -> tuple[float, Floats]:
            with np.errstate(invalid="ignore", over="ignore"):  # A trial step may be impossible.
                return _loglik(evaluation), self._derivatives_of_chunk(evaluation, None).gradient

        logliks, gradients = zip(*self.of_each_chunk(of_chunk), strict=True)
        with np.errstate(invalid="ignore"):
            return sum(logliks), np.sum(gradients, axis=0)

    def _derivatives_of_chunk(self, evaluation: Any, step_scale: float | None) -> Derivatives:
        """`step_scale` multiplies the steps of the differences. With None, there is no Hessian."""
        if isinstance(evaluation, DividedEvaluation):
            event = self._derivatives_of_chunk(evaluation.event, step_scale)
            condition = self._derivatives_of_chunk(evaluation.condition, step_scale)
            return Derivatives(*(a - b for a, b in zip(event, condition, strict=True)))
        plans = self.objective.passes
        chunk = evaluation.chunk
        passes = plans.none if step_scale is None else plans.for_chunk(chunk)
        gradient, hessian = evaluation.derivatives(passes, step_scale or 1.0)
        if (terms := evaluation.values.get(CLASS_TERMS)) is not None:
            own = logit_information(terms, evaluation.values["weights"], chunk.weights)
            hessian[-len(own) :, -len(own) :] -= own
        return Derivatives(gradient, hessian)

    def _summed_derivatives(self, step_scale: float | None) -> Derivatives:
        by_chunk = self.of_each_chunk(partial(self._derivatives_of_chunk, step_scale=step_scale))
        gradient, hessian = next(by_chunk)
        for more in by_chunk:
            gradient += more.gradient
            hessian += more.hessian
        return Derivatives(*self.objective.latent.contract(self.theta, gradient, hessian))

    @cached_property
    def gradient(self) -> Floats:
        if self._has_one_pass:
            return self._value_and_gradient[1]
        return self._summed_derivatives(None).gradient

    @cached_property
    def derivatives(self) -> Derivatives:
        return self._summed_derivatives(1.0)

    @cached_property
    def information(self) -> Floats:
        """Extrapolating would not pay beside the error of quadrature, or with many rows."""
        likelihood = self.objective
        hessian = self.derivatives.hessian
        if (likelihood.noise > 0 and likelihood.spec.mixing.is_costly) or likelihood.has_many_rows:
            return -hessian
        return -extrapolated(hessian, self._summed_derivatives(2.0).hessian)
