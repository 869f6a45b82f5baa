"""The log-likelihood of any specification, as a function of one vector theta."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import WIDE, cross, dense
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.mixing.mixture import CHUNK as PAIRS
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.parameters import LAM_SHARED
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.fitting._curvature import Chunk, Evaluation, Passes
from pymc_polyaeppli.fitting._inputs import Inputs
from pymc_polyaeppli.fitting._latent import Latent
from pymc_polyaeppli.fitting._sample import Sample
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.optimize._newton import Objective

ROWS = 2**13  # Rows whose derivatives are held at one time.
EVENTS = 2**22  # Large counts make chunks of fewer rows, so that threads can share the work.
MOVED = 2**22  # The most inputs in all of a chunk's passes together.
KEPT = 16  # Up to so many chunks, their evaluations are kept for the derivatives that follow.
LONGEST_STEP = 2.0  # In the root mean square of log rates. A leap could land where all is flat.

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
    evaluations: Sequence[Evaluation] = ()


class Likelihood(Objective):
    """A table is the case of no terms: its rates are entries of theta, so they can reach zero.

    With weights, the value is scaled as if their mean were 1, so their unit does not matter.
    """

    def __init__(self, spec: Specification, sample: Sample) -> None:
        # Only a row with two margins tells shared clusters from a margin's own.
        self.layout, self.mixing = Layout(spec), spec.mixture()
        if spec.shared and not ((sample.counts != MISSING).sum(axis=1) > 1).any():
            spec = replace(
                spec,
                shared_vanishes=not self.layout.held[self.layout.positions_of(LAM_SHARED)].any(),
            )
            self.layout = Layout(spec)
        self.spec = spec
        self.row_law = spec.population_law() if self.mixing is None else self.mixing.base
        self.inputs = Inputs(self.layout, self.row_law, sample.covariates)
        self.lower, self.upper = self.layout.lower.copy(), self.layout.upper.copy()
        for x in self.layout.variables.values() if spec.shared_vanishes else ():
            if x.name.endswith("_shared"):
                self.lower[x.present] = self.upper[x.present] = 0.0
        self.accuracy = 1.0
        self._hold(self.lower, self.upper)
        self._attach(sample)

    def _hold(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, spec = lower, upper, self.spec
        self.latent = Latent(self.layout, lower == upper)
        layers = (*self.row_law.layers, *spec.recordings)
        independent = not (spec.shared or any(layer.ties_margins for layer in layers))
        self.passes = Passes(self.inputs, self.inputs.free_columns(lower, upper), independent)
        self.release()

    def _attach(self, sample: Sample) -> None:
        self.sample, self.matrices = sample, self.inputs.whiten(sample.covariates)
        self.scale = float(sample.frequencies.sum() / sample.row_weights.sum())
        self.row_weights = sample.row_weights * self.scale
        events = np.maximum(sample.counts, 0).sum() / len(sample.counts)
        self._rows_for_a_thread = int(EVENTS / (1 + events * self.row_law.family.cost)) + 1
        self._chunks: dict[int, list[Chunk]] = {}
        self.release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": _Latest(), "_chunks": {}}

    def release(self) -> None:
        """Free the evaluations that are kept for the next derivatives."""
        self._latest = _Latest()

    def _copy(self) -> Self:
        other = copy.copy(self)
        other._chunks = self._chunks
        return other

    def on(self, sample: Sample) -> Self:
        """Return the likelihood of other rows, in the same theta."""
        other = self._copy()
        other._attach(sample)
        return other

    def within(self, lower: Floats, upper: Floats) -> Self:
        other = self._copy()
        other._hold(lower, upper)
        return other

    def with_accuracy(self, accuracy: float) -> Self:
        """Return the likelihood by a rule with that many times the usual digits."""
        other = self._copy()
        other.accuracy = accuracy
        return other

    @property
    def uses_quadrature(self) -> bool:
        return isinstance(self.mixing, LatticeMixture)

    @property
    def noise(self) -> float:  # type: ignore[override]
        if not isinstance(self.mixing, LatticeMixture):
            return 0.0
        depth = self.mixing.depth(max(self.spec.mixing.size, 1), self.accuracy)
        return float(np.exp(-depth) * np.linalg.norm(self.sample.by_unit(self.row_weights)))

    def step_length(self, step: Floats) -> float:
        """Only logs and loadings are limited; the model is nearly quadratic in the rest."""
        own = np.abs(step[self.latent.positions]).max(initial=0) / self.spec.mixing.longest_step
        rest = np.delete(step * self.inputs.step_weights, self.latent.positions)
        return max(own, np.linalg.norm(rest) / LONGEST_STEP if self.inputs.regressed else 0.0)

    @cached_property
    def n_params(self) -> int:
        return int((self.lower < self.upper).sum() - self.latent.n_constraints)

    def _split(self, n_rows: int) -> Iterator[Chunk]:
        sample, spec, x = self.sample, self.spec, self.sample.covariates
        counts, weights, conditions = sample.counts, sample.by_unit(self.row_weights), []
        for layer in reversed(spec.recordings):
            counts, condition = layer.events(counts)
            if condition is not None:
                conditions.append((np.broadcast_to(condition, counts.shape), -weights))
        parts = [(counts, weights), *conditions]
        if x is not None and x.at_risk is not None:
            parts = [(np.where(x.at_risk, codes, MISSING), signed) for codes, signed in parts]
        whole = [(slice(None), slice(None), sample.units)]
        for numbers, rows, units in whole if len(counts) <= n_rows else sample.units.chunks(n_rows):
            matrices = [matrix[rows] for matrix in self.matrices]
            log_exposure = None if x is None else x.log_exposure[rows]
            for theirs, weights in parts:
                some_counts = np.ascontiguousarray(theirs[rows])
                yield Chunk(some_counts, weights[numbers], units, numbers, matrices, log_exposure)

    def _prepare(self, theta: Floats) -> tuple[list[Chunk], Any, float]:
        """Return the chunks, a function that evaluates one, and the penalty."""
        own, penalty = dict[str, Floats](), 0.0
        n_rows = min(ROWS * (1 + len(theta) // WIDE), self._rows_for_a_thread)
        most = MOVED / (1 + len(self.passes) * self.inputs.width)
        n_rows = min(n_rows, int(most) + 1)
        if self.mixing is not None:
            own, penalty = self.latent.inputs(theta)
            nodes = self.mixing.typical_nodes(
                own | {"lam": np.empty((1, self.spec.k))}, self.accuracy
            )
            pairs = min(PAIRS, most)
            n_rows = 2 ** max(int(np.log2(pairs / nodes)), 0) if np.isfinite(nodes) else 1
        if n_rows not in self._chunks:
            self._chunks[n_rows] = list(self._split(n_rows))
        return self._chunks[n_rows], partial(self._evaluate, theta, own), penalty

    def _evaluate(self, theta: Floats, own: dict[str, Floats], chunk: Chunk) -> Evaluation:
        values = self.inputs.at(theta, chunk.matrices, chunk.log_exposure) | own
        start = partial(Evaluation, self.inputs, self.row_law, chunk, theta, values)
        if self.mixing is None:
            return start(*self.row_law.scores(chunk.counts, values))
        nodes = self.mixing.nodes(chunk.counts, values, chunk.units, self.accuracy)
        return start(nodes.logp, nodes.scores, nodes, partial(self.mixing.designs, nodes, values))

    def value(self, theta: Floats) -> float:
        if self._latest.theta == theta.tobytes():
            return self._latest.value
        chunks, evaluate, penalty = self._prepare(theta)
        if not np.isfinite(penalty):
            return -np.inf
        total, kept = -penalty, []
        for evaluation in map_in_order(evaluate, chunks):
            if evaluation.logp.min() == -np.inf:
                return -np.inf
            total += float(evaluation.chunk.weights @ evaluation.logp)
            if len(chunks) <= KEPT:
                kept.append(evaluation)
        self._latest = _Latest(theta.tobytes(), total, kept)
        return total

    def _each(self, theta: Floats, function: Any) -> Iterator[Any]:
        """Yield `function(evaluation)` for each chunk."""
        if self._latest.evaluations and self._latest.theta == theta.tobytes():
            return map_in_order(function, self._latest.evaluations)
        chunks, evaluate, _ = self._prepare(theta)
        return map_in_order(lambda chunk: function(evaluate(chunk)), chunks)

    def _contraction(self, theta: Floats, jacobian: Floats) -> Floats:
        """Return the Jacobian of the extended vector in theta."""
        natural = np.zeros((len(jacobian), len(theta)))
        natural[:, self.latent.positions] = jacobian
        return np.vstack([np.eye(len(theta)), natural])

    def derivatives(self, theta: Floats, spread: float = 1.0) -> tuple[Floats, Floats]:
        parts = self._each(theta, lambda x: x.derivatives(self.passes, self.upper, spread))
        gradient, hessian = next(parts)
        for more_gradient, more_hessian in parts:
            gradient += more_gradient
            hessian += more_hessian
        if self.mixing is None:
            return gradient, hessian
        at, n = self.latent.positions, len(theta)
        jacobian, slope, bend = self.latent.derivatives(theta, gradient[n:])
        gradient[at] = slope
        hessian[:, at] = hessian[:, n:] @ jacobian
        hessian[at] = jacobian.T @ hessian[n:]
        hessian[np.ix_(at, at)] += bend
        return gradient[:n], hessian[:n, :n]

    def score_products(self, theta: Floats) -> Floats:
        """Return the sum of the scores' outer products, over observations or over clusters."""
        sample, clusters = self.sample, self.sample.unit_clusters
        frequencies = sample.by_unit(sample.frequencies)
        found = self._each(theta, lambda x: (x.chunk, x.size, *x.unit_scores()))
        total: Any = 0
        while (part := next(found, None)) is not None:
            chunk, size, scores, places = part
            if any(x.events(chunk.counts)[1] is not None for x in self.spec.recordings):
                scores = scores - next(found)[2]
            times = frequencies[chunk.numbers]
            if clusters is None:
                total = total + cross(scores, chunk.weights**2 / times, scores)
            else:
                sums = summing_matrix(
                    clusters[chunk.numbers], int(clusters.max()) + 1, chunk.weights
                )
                total = sums @ scores + total if np.ndim(total) else sums @ scores
        products = np.zeros((size, size))
        products[np.ix_(places, places)] = total if clusters is None else dense(total.T @ total)
        if self.mixing is None:
            return products
        jacobian = self.latent.derivatives(theta, np.zeros(size - len(theta)))[0]
        contraction = self._contraction(theta, jacobian)
        return contraction.T @ products @ contraction

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        if self.mixing is not None or not (free := self.lower < self.upper).any():
            return False
        # Scaling all frequencies moves no maximum, so it must not change the answer.
        information = -hessian[np.ix_(free, free)] / self.sample.frequencies.min()
        room = np.minimum(theta - self.lower, np.where(self.upper == 1, 1 - theta, np.inf))[free]
        room = np.where(np.isfinite(room), room, 1 / self.inputs.step_weights[free])  # It is a log.
        curvatures, axes = np.linalg.eigh(information * room * room[:, None])
        return bool(curvatures[0] > 1 and (axes**2 @ (1 / curvatures)).max() < DECISIVE**-2)

    def mean_rates(self, theta: Floats) -> Floats:
        """Return the k + 1 rates, averaged over the rows."""
        x = self.sample.covariates
        values = self.inputs.at(theta, self.matrices, None if x is None else x.log_exposure)
        rates = values["lam"], values["lam_shared"]
        shares = self.row_weights / self.row_weights.sum()
        return np.hstack([rate[0] if len(rate) == 1 else shares @ rate for rate in rates])

    def vanished(self, theta: Floats) -> Flags:
        """Return which of the k + 1 rates are zero in every row."""
        return self.mean_rates(theta) * self.row_weights.sum() < VANISHED
