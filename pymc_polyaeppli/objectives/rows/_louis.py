"""The gradient and Hessian under a mixing law, by the identity of Louis (1982).

The gradient is the posterior mean of the nodes' scores. The Hessian is the posterior mean of their
second derivatives, plus the posterior covariance of their scores. Both are in an extended vector:
theta, and then the natural parameters of the `Mixture`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import take_rows
from pymc_polyaeppli._core.matrices import Matrix, cross, row_products, side_by_side
from pymc_polyaeppli._core.mixing.mixture import Mixture, summing_matrix
from pymc_polyaeppli.objectives.rows._evaluation import Evaluation
from pymc_polyaeppli.objectives.rows._inputs import CLASS_TERMS
from pymc_polyaeppli.objectives.rows._passes import Passes


class NodeDesigns(NamedTuple):
    """How some nodes depend on the natural parameters."""

    of_multipliers: Floats
    """By node: the terms whose coefficients give each rate's log multiplier."""
    weight_scores: Floats
    """By node: the derivatives of its log weight."""
    weight_curvature: Floats | None
    """By node: the second derivative of that in the last parameter, if it has one."""

    @classmethod
    def of(cls, mixture: Mixture, points: Floats, unit: Ints, values: Arrays) -> Self:
        of_multipliers, scores, curvature = mixture.designs(points, values)
        if CLASS_TERMS in values:  # The scores are then in the coefficients of the weights.
            scores = row_products(scores - values["weights"][unit], values[CLASS_TERMS][unit])
        return cls(of_multipliers, scores, curvature)

    def n_natural(self, n_rates: int) -> int:
        return self.of_multipliers.shape[1] * n_rates + self.weight_scores.shape[1]


@dataclass
class MixedEvaluation(Evaluation):
    """What `Evaluation` calls a row is here a pair of a row and a node."""

    mixture: Mixture
    accuracy: float

    def __post_init__(self) -> None:
        chunk = self.chunk
        self.nodes = self.mixture.nodes(chunk.counts, self.values, chunk.units, self.accuracy)
        self.logp = self.nodes.logp
        self.named_scores = self.nodes.scores

    @cached_property
    def designs(self) -> NodeDesigns:
        return NodeDesigns.of(self.mixture, self.nodes.points, self.nodes.unit, self.values)

    @property
    def size(self) -> int:
        return len(self.theta) + self.designs.n_natural(self.inputs.n_rates)

    @cached_property
    def _node_weights(self) -> Floats:
        return self.chunk.weights[self.nodes.unit] * self.nodes.posterior

    @cached_property
    def row_weights(self) -> Floats:
        return self._node_weights[self.nodes.node]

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

    def _to_linear_predictors(self, array: Floats, columns: Floats) -> Floats:
        if not self.inputs.regressed:  # A rate is then an entry of theta times its multiplier.
            array[: self.inputs.n_rates].swapaxes(0, -2)[...] *= self._multipliers
        return super()._to_linear_predictors(array, columns)

    @cached_property
    def scores(self) -> Floats:
        scores = self.inputs.stack(self.named_scores, len(self.row_weights))
        return self._to_linear_predictors(scores, self.columns)

    @cached_property
    def _by_log_multiplier(self) -> Floats:
        """Each rate's linear predictor's derivative in its log multiplier."""
        if self.inputs.regressed:  # A rate with no terms is absent from the model.
            columns = [each.column for each in self.inputs.regressed]
            return np.isin(np.arange(self.inputs.n_rates), columns).astype(float)
        return self.inputs.constants(self.theta)[0, : self.inputs.n_rates]

    def _node_scores(self) -> tuple[Matrix, Ints]:
        """Return each node's score, and its columns' places in the gradient."""
        inputs = self.inputs
        nodes = self.nodes
        if self.chunk.units.single:
            first_pairs = np.arange(len(nodes.row) + 1)
            by_node = self.scores.T
        else:
            first_pairs = np.searchsorted(nodes.node, np.arange(len(nodes.unit) + 1))
            by_node = np.add.reduceat(self.scores, first_pairs[:-1], axis=1).T

        of_terms = []
        shape = len(by_node), len(self.chunk.counts)
        for regressed in inputs.regressed:
            by_row = csr_array((self.scores[regressed.column], nodes.row, first_pairs), shape)
            of_terms.append(by_row @ self.chunk.matrices[regressed.source])
        blocks = [by_node[:, inputs.constant_columns], *inputs.by_position(of_terms)]
        by_log_multiplier = by_node[:, inputs.multiplied] * self._by_log_multiplier
        blocks += [by_log_multiplier * term[:, None] for term in self.designs.of_multipliers.T]
        blocks.append(self.designs.weight_scores)
        natural = np.arange(len(self.theta), self.size)
        return side_by_side(blocks), np.append(inputs.positions, natural)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        scores, places = self._node_scores()
        return self.nodes.averaging @ scores, places

    def _triangle(self, passes: Passes, second: Floats) -> Floats:
        second[:, self.row_weights == 0] = 0.0
        by_pair = np.ascontiguousarray(second.T)
        to_rows = summing_matrix(self.nodes.row, len(self.chunk.counts), np.ones(len(by_pair)))
        triangle = super()._triangle(passes, (to_rows @ by_pair).T)
        self._add_multipliers(triangle, passes, second, by_pair)
        return triangle

    def _add_multipliers(
        self, triangle: Floats, passes: Passes, second: Floats, by_pair: Floats
    ) -> None:
        """Add the second derivatives that involve the coefficients of the log multipliers."""
        inputs = self.inputs
        n_rates = inputs.n_rates
        position = inputs.position_of_column
        scale = self._by_log_multiplier
        regressed = {each.column: each for each in inputs.regressed}
        rate_of = {inputs.multiplied.start + rate: rate for rate in range(n_rates)}

        design = self.designs.of_multipliers[self.nodes.node]
        n_terms = design.shape[1]
        natural = len(self.theta) + np.arange(n_terms * n_rates).reshape(-1, n_rates).T  # By rate.
        products = row_products(design, design)
        with_one = second @ design
        with_two = (second @ products).reshape(-1, n_terms, n_terms)
        by_term_and_row = []
        if regressed:
            n_rows = len(self.chunk.counts)
            by_term_and_row = [
                summing_matrix(self.nodes.row, n_rows, x) @ by_pair for x in design.T
            ]

        for i, (a, b) in enumerate(zip(passes.moved, passes.read, strict=True)):
            for column, multiplied in ((a, b), (b, a)):
                if (rate := rate_of.get(multiplied)) is None:
                    continue
                if column in regressed:
                    by_row = np.column_stack([each[:, i] for each in by_term_and_row])
                    matrix = self.chunk.matrices[regressed[column].source]
                    triangle[regressed[column].part[:, None], natural[rate]] += matrix.T @ by_row
                elif position[column] >= 0:
                    triangle[position[column], natural[rate]] += scale[rate] * with_one[i]
            if a in rate_of and b in rate_of:
                r, s = rate_of[a], rate_of[b]
                triangle[natural[r, :, None], natural[s]] += scale[r] * scale[s] * with_two[i]

        if not regressed:  # A rate is then theta times the multiplier, and not a sum of logs.
            weighted = self.scores[:n_rates] * self.row_weights
            with_one = weighted @ design
            with_two = (weighted @ products).reshape(-1, n_terms, n_terms)
            for r in np.flatnonzero(position[:n_rates] >= 0).tolist():
                triangle[position[r], natural[r]] += with_one[r]
                triangle[natural[r, :, None], natural[r]] += 0.5 * scale[r] * with_two[r]

    def derivatives(self, passes: Passes, scale: float) -> tuple[Floats, Floats]:
        hessian = self._mean_hessian(passes, scale)
        scores, places = self._node_scores()
        means = self.nodes.averaging @ scores
        gradient = np.zeros(self.size)
        gradient[places] = self.chunk.weights @ means

        mean_products = cross(scores, self._node_weights, scores)
        hessian[np.ix_(places, places)] += mean_products - cross(means, self.chunk.weights, means)
        if self.designs.weight_curvature is not None:
            hessian[-1, -1] += self._node_weights @ self.designs.weight_curvature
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

    def _to_linear_predictors(self, array: Floats, columns: Floats) -> Floats:
        array[self.inputs.multiplied] *= columns[self.inputs.multiplied]
        return super()._to_linear_predictors(array, columns)

    @cached_property
    def _by_log_multiplier(self) -> Floats:
        return np.ones(self.inputs.n_rates)
