"""The gradient and Hessian under a mixing law, by the identity of Louis (1982).

The gradient is the posterior mean of the nodes' scores. The Hessian is the posterior mean of their
second derivatives, plus the posterior covariance of their scores. Both are in an extended vector:
theta, and then the natural parameters of the `Mixture`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import take_rows
from pymc_polyaeppli._core.matrices import Matrix, cross, side_by_side
from pymc_polyaeppli._core.mixing.mixture import Mixture, summing_matrix
from pymc_polyaeppli.fitting.likelihood._curvature import Differences, Evaluation
from pymc_polyaeppli.fitting.likelihood._inputs import weighting_scores


@dataclass
class MixedEvaluation(Evaluation):
    """What `Evaluation` calls a row is here a pair of a row and a node."""

    mixture: Mixture
    accuracy: float

    def __post_init__(self) -> None:
        chunk = self.chunk
        self.nodes = self.mixture.nodes(chunk.counts, self.values, chunk.units, self.accuracy)
        self.logp, self.named_scores = self.nodes.logp, self.nodes.scores

    @cached_property
    def designs(self) -> tuple[Floats, Floats, Floats | None]:
        design, by_weight, second = self.mixture.designs(self.nodes.points, self.values)
        return design, weighting_scores(by_weight, self.values, self.nodes.unit), second

    @property
    def size(self) -> int:
        design, by_weight, _ = self.designs
        return len(self.theta) + design.shape[1] * self.inputs.n_rates + by_weight.shape[1]

    @cached_property
    def row_weights(self) -> Floats:
        return (self.chunk.weights[self.nodes.unit] * self.nodes.posterior)[self.nodes.node]

    @property
    def counts(self) -> Ints:
        return self.chunk.counts[self.nodes.row]

    @cached_property
    def _multipliers(self) -> Floats:
        return self.nodes.multipliers.T[:, self.nodes.node]

    @cached_property
    def columns(self) -> Floats:
        own = {name: self.values[name] for name in self.inputs.places}
        columns = self.inputs.stack(take_rows(own, self.nodes.row), len(self.nodes.row))
        columns[self.inputs.multiplied] *= self._multipliers
        return columns

    def _chain(self, array: Floats, columns: Floats) -> Floats:
        if not self.inputs.regressed:
            array[: self.inputs.n_rates].swapaxes(0, -2)[...] *= self._multipliers
        return super()._chain(array, columns)

    @cached_property
    def scores(self) -> Floats:
        scores = self.inputs.stack(self.named_scores, len(self.row_weights))
        return self._chain(scores, self.columns)

    @cached_property
    def _by_log_multiplier(self) -> Floats:
        """Each rate's linear predictor's derivative in its log multiplier."""
        if self.inputs.regressed:  # A rate with no terms is absent from the model.
            columns = [x.column for x in self.inputs.regressed]
            return np.isin(np.arange(self.inputs.n_rates), columns).astype(float)
        return self.inputs.constants(self.theta)[0, : self.inputs.n_rates]

    def _node_scores(self) -> tuple[Matrix, Ints]:
        inputs, nodes, scores = self.inputs, self.nodes, self.scores
        starts, by_node = np.arange(len(nodes.row) + 1), scores.T
        if not self.chunk.units.single:
            starts = np.searchsorted(nodes.node, np.arange(len(nodes.unit) + 1))
            by_node = np.add.reduceat(scores, starts[:-1], axis=1).T
        blocks = [by_node[:, inputs.constant_columns]]
        shape = (len(by_node), len(self.chunk.counts))
        for x in inputs.regressed:
            by_row = csr_array((scores[x.column], nodes.row, starts), shape)
            blocks.append(by_row @ self.chunk.matrices[x.source])
        design, by_weight, _ = self.designs
        by_log_rate = by_node[:, inputs.multiplied] * self._by_log_multiplier
        blocks += [*(by_log_rate * column[:, None] for column in design.T), by_weight]
        natural = np.arange(len(self.theta), self.size)
        return side_by_side(blocks), np.append(inputs.positions, natural)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        scores, places = self._node_scores()
        return self.nodes.averaging @ scores, places

    def _triangle(self, differences: Differences, second: Floats) -> Floats:
        inputs, nodes, scale = self.inputs, self.nodes, self._by_log_multiplier
        n, n_rates, position = len(self.chunk.counts), inputs.n_rates, inputs.position_of_column
        second[:, self.row_weights == 0] = 0.0
        by_pair, design = np.ascontiguousarray(second.T), self.designs[0][nodes.node]
        to_rows = summing_matrix(nodes.row, n, np.ones(len(by_pair)))
        triangle = super()._triangle(differences, (to_rows @ by_pair).T)

        # The rest are the second derivatives that involve the mixture's coefficients.
        place = len(self.theta) + np.arange(design.shape[1] * n_rates).reshape(-1, n_rates).T
        squares = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        shape = (-1, design.shape[1], design.shape[1])
        sums, both = second @ design, (second @ squares).reshape(shape)
        if with_terms := {x.column: x for x in inputs.regressed}:
            by_row = [summing_matrix(nodes.row, n, column) @ by_pair for column in design.T]
        rate_of = {inputs.multiplied.start + rate: rate for rate in range(n_rates)}
        for i, (a, b) in enumerate(zip(differences.moved, differences.read, strict=True)):
            for one, other in ((a, b), (b, a)):
                if (rate := rate_of.get(other)) is None:
                    continue
                if x := with_terms.get(one):
                    moments = np.column_stack([each[:, i] for each in by_row])
                    triangle[x.part, place[rate]] += self.chunk.matrices[x.source].T @ moments
                elif position[one] >= 0:
                    triangle[position[one], place[rate]] += scale[rate] * sums[i]
            if a in rate_of and b in rate_of:
                r, s = rate_of[a], rate_of[b]
                triangle[place[r, :, None], place[s]] += scale[r] * scale[s] * both[i]
        if not with_terms:  # A rate is then theta times the multiplier, and not a sum of logs.
            weighted = self.scores[:n_rates] * self.row_weights
            sums, both = weighted @ design, (weighted @ squares).reshape(shape)
            for rate in np.flatnonzero(position[:n_rates] >= 0).tolist():
                triangle[position[rate], place[rate]] += sums[rate]
                triangle[place[rate, :, None], place[rate]] += 0.5 * scale[rate] * both[rate]
        return triangle

    def derivatives(self, differences: Differences, scale: float) -> tuple[Floats, Floats]:
        nodes, weights = self.nodes, self.chunk.weights
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        if len(differences):
            triangle = self._triangle(differences, self._second_derivatives(differences, scale))
            hessian = triangle + triangle.T
        scores, places = self._node_scores()
        means, node_weights = nodes.averaging @ scores, weights[nodes.unit] * nodes.posterior
        gradient[places] = weights @ means
        covariance = cross(scores, node_weights, scores) - cross(means, weights, means)
        hessian[np.ix_(places, places)] += covariance
        if (of_weighting := self.designs[2]) is not None:
            hessian[-1, -1] += node_weights @ of_weighting
        return gradient, hessian


class SplitEvaluation(MixedEvaluation):
    """With a share, the nodes multiply the rates after their split.

    So the multipliers are columns of their own, beside the whole rates.
    """

    def __post_init__(self) -> None:
        split = self.law.for_lattice(self.values)
        self.nodes = self.mixture.nodes(self.chunk.counts, split, self.chunk.units, self.accuracy)
        self.logp = self.nodes.logp

    @cached_property
    def named_scores(self) -> Arrays:  # type: ignore[override]
        return self.law.scores(self.counts, self.inputs.named(self.columns.T))[1]

    def _chain(self, array: Floats, columns: Floats) -> Floats:
        array[self.inputs.multiplied] *= columns[self.inputs.multiplied]
        return super()._chain(array, columns)

    @cached_property
    def _by_log_multiplier(self) -> Floats:
        return np.ones(self.inputs.n_rates)
