"""The log-likelihood of any specification, as a function of one vector theta."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.laws.split import SplitAtNode
from pymc_polyaeppli._core.matrices import WIDE
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.mixing.mixture import CHUNK as PAIRS
from pymc_polyaeppli._core.parameters import LAM_SHARED, Parameters
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.fitting.likelihood._chunks import Chunk, Chunks, separate_rows
from pymc_polyaeppli.fitting.likelihood._compiled import CompiledEvaluation, compiled_rows
from pymc_polyaeppli.fitting.likelihood._curvature import Conditional, Differences, Evaluation
from pymc_polyaeppli.fitting.likelihood._inputs import CLASS_TERMS, Inputs
from pymc_polyaeppli.fitting.likelihood._latent import Latent
from pymc_polyaeppli.fitting.likelihood._louis import MixedEvaluation, SplitEvaluation
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._regressed_classes import logit_information
from pymc_polyaeppli.optimize._newton import Objective

ROWS = 2**13  # Rows whose derivatives are held at one time.
EVENTS = 2**22  # Large counts make chunks of fewer rows, so that threads can share the work.
MOVED = 2**22  # The most inputs in all of a chunk's passes together.
SCORES = 2**21  # The most entries in the scores of a compiled chunk's nodes.
FEWEST_NODES = 2**13  # Each chunk makes a whole Hessian, which fewer would not pay for.
SPLIT = 2**15  # From so many rows times margins squared, separate rows are worth setting apart.
MANY_ROWS, ROWS_FOR_EACH = 100_000, 1000
STILL = 0.25  # With many rows, Newton's steps keep their Hessian until theta has moved so far,
REUSES = 4  # or for so many steps: where the likelihood is flat, an old Hessian may never converge.
KEPT = 16  # Up to so many chunks, their evaluations are kept for the derivatives that follow.

DECISIVE = 5.0
"""Rival maxima arise where the data barely tell the parts of the model apart. A maximum this many
standard errors inside every bound has shown none in random searches; tests keep up that search."""

VANISHED = 1e-6
"""A rate counts as zero if all rows together expect fewer such clusters than this."""


@dataclass(frozen=True)
class _Latest:
    """The last point that was evaluated. A line search ends where the next step begins."""

    theta: bytes | None = None
    value: float = np.nan
    evaluations: Sequence[Evaluation | Conditional] = ()


@dataclass(frozen=True)
class _Curvature:
    """The last Hessian that was computed."""

    theta: Floats
    hessian: Floats
    reuses: int = 0


class Likelihood(Objective):
    """A table is the case of no terms: its rates are entries of theta, so they can reach zero.

    With weights, the value is scaled as if their mean were 1, so their unit does not matter. Beside
    random terms it does, since the weights set the rows against the effects' own density.
    """

    def __init__(
        self, spec: Specification, sample: Sample, whitened_on: Covariates | None = None
    ) -> None:
        """Theta is whitened on the sample's own rows, unless others are given."""
        self.whitened_on = whitened_on or sample.covariates
        self.layout, self.mixture = Layout(spec), spec.mixture()
        if spec.has_shared_rate and not records_two_margins(sample.counts):
            is_fixed = self.layout.held[self.layout.positions_of(LAM_SHARED)].any()
            self.layout = Layout(spec := replace(spec, shared_vanishes=not is_fixed))
        if isinstance(self.mixture, LatticeMixture):
            self.mixture = replace(self.mixture, has_shared=spec.shares_clusters)
        self.spec, self.accuracy = spec, 1.0
        if self.mixture is None:
            self.row_law = spec.before_split(spec.row_law())
        else:
            self.row_law = spec.before_split(self.mixture.base, SplitAtNode)
        self.inputs = Inputs(self.layout, self.row_law, self.whitened_on)
        lower, upper = self.layout.lower.copy(), self.layout.upper.copy()
        if spec.shared_vanishes:
            lower[self.layout.shared_positions] = upper[self.layout.shared_positions] = 0.0
        self._tied = any(x.ties_margins for x in (*self.row_law.layers, *spec.recordings))
        self._attach(sample)
        self.mixing = spec.mixing
        if self.inputs.class_parts:
            rows = (
                self.matrices[self.inputs.class_source],
                self.row_weights / self.row_weights.sum(),
            )
            self.mixing = replace(self.mixing, rows=rows)  # type: ignore[call-arg]
        self._hold(lower, upper)

    def _hold(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        self.latent = Latent(self.layout, self.mixing, lower == upper)
        self._free_columns = self.inputs.free_columns(lower, upper)
        self.differences = Differences(
            self.inputs, self._free_columns, upper, not (self.spec.shares_clusters or self._tied)
        )
        self._for_separate_rows: Differences | None = None
        self._curvature: _Curvature | None = None

    def _attach(self, sample: Sample) -> None:
        self.sample, self.matrices = sample, self.inputs.whiten(sample.covariates)
        to_mean_one = float(sample.frequencies.sum() / sample.row_weights.sum())
        self.scale = 1.0 if self.spec.random_terms or sample.holds_effects else to_mean_one
        self.row_weights = sample.row_weights * self.scale
        apart: Any = None
        is_large = len(sample.counts) * self.spec.k**2 > SPLIT
        if self.mixture is not None:
            apart = partial(compiled_rows, self.inputs, self.row_law)
        elif self.spec.has_shared_rate and not self._tied and is_large:
            apart = partial(separate_rows, has_shared=True)
        weights = sample.by_unit(self.row_weights)
        self.chunks = Chunks(self.spec, sample, weights, self.matrices, apart)
        self._mean_total = np.maximum(sample.counts, 0).sum() / len(sample.counts)
        self.release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": _Latest()}

    def release(self) -> None:
        """Free the evaluations that are kept for the next derivatives."""
        self._latest, self._curvature = _Latest(), None

    @property
    def has_many_rows(self) -> bool:
        """Whether a sample of the rows says enough of each parameter to search on."""
        least = max(MANY_ROWS, ROWS_FOR_EACH * len(self.lower))
        return len(self.sample.counts) > least and not self.spec.random_terms

    @property
    def likelihood(self) -> Self:
        """It is the bottom of any stack of objectives, and a stack by itself."""
        return self

    @property
    def has_prior(self) -> Flags:
        return np.zeros(len(self.lower), dtype=bool)

    def over(self, likelihood: "Likelihood") -> "Likelihood":
        return likelihood

    def on(self, sample: Sample) -> Self:
        """Return the likelihood of other rows, in the same theta."""
        other = copy.copy(self)
        other._attach(sample)
        return other

    def within(self, lower: Floats, upper: Floats) -> Self:
        other = copy.copy(self)
        other._hold(lower, upper)
        return other

    def with_accuracy(self, accuracy: float) -> Self:
        """Return the likelihood by a rule with that many times the usual digits."""
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    @property
    def noise(self) -> float:  # type: ignore[override]
        if not isinstance(self.mixture, LatticeMixture):
            return 0.0
        depth = self.mixture.depth(max(self.spec.mixing.size, 1), self.accuracy)
        return float(np.exp(-depth) * np.linalg.norm(self.chunks.weights))

    def step_length(self, step: Floats) -> float:
        return max(self.inputs.step_length(step), self.latent.step_length(step))

    @cached_property
    def n_params(self) -> int:
        return int((self.lower < self.upper).sum() - self.latent.n_constraints)

    def _chunks(self, of_mixing: Arrays) -> list[Chunk]:
        in_memory = MOVED / (1 + len(self.differences) * self.inputs.width)
        if self.mixture is None:
            for_a_thread = EVENTS / (1 + self._mean_total * self.row_law.family.cost)
            rows = min(ROWS * (1 + len(self.lower) // WIDE), for_a_thread + 1, in_memory + 1)
            return self.chunks.of_size(int(rows), False) + self.chunks.of_size(int(rows), True)
        inputs, chunks = of_mixing | {"lam": np.empty((1, self.spec.k))}, []
        nodes = self.mixture.typical_nodes(inputs, self.accuracy)
        for pairs, is_separate in (
            (min(PAIRS, in_memory), False),
            (max(SCORES / len(self.lower), FEWEST_NODES), True),
        ):
            chunks += self.chunks.of_size(2 ** int(np.log2(max(pairs / nodes, 1))), is_separate)
        return chunks

    def _evaluate(self, theta: Floats, of_mixing: Arrays, chunk: Chunk) -> Any:
        values = of_mixing | self.inputs.at(
            theta, chunk.matrices, chunk.log_exposure, chunk.at_risk
        )

        def evaluate(events: Chunk) -> Any:
            arguments = self.inputs, self.row_law, events, theta, values
            if self.mixture is None:
                return Evaluation(*arguments)
            kind: Any = SplitEvaluation if self.spec.is_split else MixedEvaluation
            kind = CompiledEvaluation if events.is_separate else kind
            return kind(*arguments, self.mixture, self.accuracy)

        if (given := chunk.of_condition) is None:
            return evaluate(chunk)
        return Conditional(evaluate(chunk), evaluate(given))

    def value(self, theta: Floats) -> float:
        if self._latest.theta == theta.tobytes():
            return self._latest.value
        of_mixing, penalty = self.latent.inputs(theta)
        if not np.isfinite(penalty):
            return -np.inf
        total, kept, chunks = -penalty, [], self._chunks(of_mixing)
        for evaluation in map_in_order(partial(self._evaluate, theta, of_mixing), chunks):
            if evaluation.logp.min() == -np.inf:
                return -np.inf
            total += float(evaluation.chunk.weights @ evaluation.logp)
            if len(chunks) <= KEPT:
                kept.append(evaluation)
        self._latest = _Latest(theta.tobytes(), total, kept)
        return total

    def of_each_chunk[T](self, theta: Floats, function: Callable[[Any], T]) -> Iterator[T]:
        """Yield a function of each chunk's evaluation."""
        if self._latest.evaluations and self._latest.theta == theta.tobytes():
            return map_in_order(function, self._latest.evaluations)
        of_mixing = self.latent.inputs(theta)[0]
        chunks = self._chunks(of_mixing)
        return map_in_order(lambda x: function(self._evaluate(theta, of_mixing, x)), chunks)

    def gradient(self, theta: Floats) -> Floats:
        nothing = Differences(self.inputs, np.empty(0, int), self.upper, True)
        return self._derivatives(theta, (nothing, nothing), 1.0)[0]

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        kept = self._curvature
        if kept is not None and kept.reuses < REUSES and np.abs(theta - kept.theta).max() < STILL:
            self._curvature = replace(kept, reuses=kept.reuses + 1)
            return self.gradient(theta), kept.hessian.copy()
        if self._for_separate_rows is None and self.chunks.separate.any():
            self._for_separate_rows = Differences(self.inputs, self._free_columns, self.upper, True)
        passes = self.differences, self._for_separate_rows
        gradient, hessian = self._derivatives(theta, passes, step_scale)
        if self.has_many_rows and self.mixture is None:
            self._curvature = _Curvature(theta.copy(), hessian.copy())
        return gradient, hessian

    def _derivatives(self, theta: Floats, passes: Any, step_scale: float) -> tuple[Floats, Floats]:
        def of_chunk(x: Any) -> Any:
            if isinstance(x, Conditional):  # A condition ties margins that the event may not.
                return [
                    a - b for a, b in zip(of_chunk(x.event), of_chunk(x.condition), strict=True)
                ]
            gradient, hessian = x.derivatives(passes[x.chunk.is_separate], step_scale)
            if (terms := x.values.get(CLASS_TERMS)) is not None:
                own = logit_information(terms, x.values["weights"], x.chunk.weights)
                hessian[-len(own) :, -len(own) :] -= own
            return gradient, hessian

        parts = self.of_each_chunk(theta, of_chunk)
        gradient, hessian = next(parts)
        for more_gradient, more_hessian in parts:
            gradient += more_gradient
            hessian += more_hessian
        return self.latent.contract(theta, gradient, hessian)

    def information(self, theta: Floats) -> Floats:
        """Extrapolating would not pay beside the error of quadrature, or with many rows."""
        self._curvature = None
        if (self.noise > 0 and self.spec.mixing.is_costly) or self.has_many_rows:
            return -self.derivatives(theta)[1]
        return super().information(theta)

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        if self.mixture is not None or not (free := self.lower < self.upper).any():
            return False
        # Scaling all frequencies moves no maximum, so it must not change the answer.
        information = -hessian[np.ix_(free, free)] / self.sample.frequencies.min()
        room = np.minimum(theta - self.lower, self.upper - theta)[free]
        room = np.where(np.isfinite(room), room, 1 / self.inputs.step_weights[free])  # It is a log.
        curvatures, axes = np.linalg.eigh(information * room * room[:, None])
        return bool(curvatures[0] > 1 and (axes**2 @ (1 / curvatures)).max() < DECISIVE**-2)

    def variables(self, theta: Floats) -> Arrays:
        return self.layout.unpack(self.layout.from_working(self.inputs.transform @ theta))

    def parameters(self, theta: Floats) -> Parameters:
        """Return the law's parameters for the sample's rows."""
        return self.spec.parameters(self.variables(theta), self.sample.covariates)

    def law_inputs(self, theta: Floats) -> tuple[Arrays, float]:
        """Return the law's inputs in all rows of a regression, and the mixing law's penalty."""
        x = self.sample.covariates
        assert x is not None
        of_mixing, penalty = self.latent.inputs(theta)
        inputs = of_mixing | self.inputs.at(theta, self.matrices, x.log_exposure)
        if x.at_risk is not None:
            inputs["at_risk"] = x.at_risk.astype(float)
        return inputs, penalty

    def mean_inputs(self, theta: Floats) -> Arrays:
        """Return the row law's inputs, averaged over the rows."""
        x = self.sample.covariates
        values = self.inputs.at(theta, self.matrices, None if x is None else x.log_exposure)
        shares = self.row_weights / self.row_weights.sum()
        return {name: x[0] if len(x) == 1 else shares @ x for name, x in values.items()}

    def vanished(self, theta: Floats) -> Flags:
        """Return which of the k + 1 rates are zero in every row."""
        means = self.mean_inputs(theta)
        shared = means["share"] * means["lam"].min() if self.spec.is_split else means["lam_shared"]
        return np.append(means["lam"], shared) * self.row_weights.sum() < VANISHED
