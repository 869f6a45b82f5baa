"""A chunk of rows at one theta: its log-probabilities, gradient and Hessian.

The law gives each row's scores in its inputs. Differences of those give the second derivatives, and
the chain rule takes both to theta exactly. Arrays are by the inputs' column, and then by row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.matrices import Matrix, cross, scale_rows, side_by_side
from pymc_polyaeppli.objectives.rows._chunks import Chunk
from pymc_polyaeppli.objectives.rows._inputs import Inputs
from pymc_polyaeppli.objectives.rows._passes import Passes
from pymc_polyaeppli.optimize._differences import inward, natural_steps

LINEAR_PREDICTOR_STEP = 1e-6  # Of differences in an input that has terms.


@dataclass
class Evaluation:
    inputs: Inputs
    law: Law
    chunk: Chunk
    theta: Floats
    values: Arrays
    """The law's inputs, by name."""

    def __post_init__(self) -> None:
        self.logp, self.named_scores = self.law.scores(self.chunk.counts, self.values)

    @property
    def size(self) -> int:
        """The length of the gradient."""
        return len(self.theta)

    @property
    def row_weights(self) -> Floats:
        return self.chunk.weights

    @property
    def counts(self) -> Ints:
        return self.chunk.counts

    @cached_property
    def columns(self) -> Floats:
        """The inputs."""
        return self.inputs.stack(self.values, len(self.chunk.counts))

    def _to_linear_predictors(self, array: Floats, columns: Floats) -> Floats:
        """Multiply, in place, by each input's derivative in its own linear predictor."""
        for regressed in self.inputs.regressed:
            array[regressed.column] *= regressed.derivative(columns[regressed.column])
        return array

    @cached_property
    def scores(self) -> Floats:
        """The scores in the linear predictors, or in the constants."""
        scores = self.inputs.stack(self.named_scores, len(self.row_weights))
        if not self.inputs.regressed:
            return scores
        return self._to_linear_predictors(scores, self.columns)

    def _steps(self, passes: Passes, scale: float) -> Floats:
        """Return each column's step. A constant's suits its curvature, and stays in its range."""
        columns = self.inputs.constant_columns
        positions = self.inputs.constant_positions
        constants = self.theta[positions]
        rough_curvature = np.minimum(np.abs(self.scores[columns]), 1e100) ** 2 @ self.row_weights
        sizes = scale * natural_steps(constants, rough_curvature)
        steps = np.full(self.inputs.width, scale * LINEAR_PREDICTOR_STEP)
        steps[columns] = inward(sizes, constants, passes.upper[positions])
        return steps

    def _second_derivatives(self, passes: Passes, scale: float) -> Floats:
        """Return each of them by row, with the row's weight.

        One on the diagonal is halved, since the Hessian is a triangle plus its transpose.
        """
        inputs = self.inputs
        columns = self.columns
        steps = self._steps(passes, scale)
        changes = self._to_linear_predictors(np.ones(columns.shape), columns) * steps[:, None]

        # All passes go to the law in one call.
        moved = columns[:, None] + passes.moves * changes[:, None]
        counts = np.tile(self.counts, (len(passes), 1))
        named = self.law.scores(counts, inputs.named(moved.reshape(inputs.width, -1).T))[1]
        scores = inputs.stack(named, len(counts)).reshape(moved.shape)
        scores = self._to_linear_predictors(scores, moved)

        second = scores[passes.read, passes.by]
        second -= self.scores[passes.read]
        share = np.where(passes.moved == passes.read, 0.5, 1.0)
        second *= (share / steps[passes.moved])[:, None]
        second *= self.row_weights
        return second

    def _triangle(self, passes: Passes, second: Floats) -> Floats:
        """Take second derivatives by row to theta, each in one of its two symmetric places."""
        matrices = self.chunk.matrices
        position = self.inputs.position_of_column
        regressed = {each.column: each for each in self.inputs.regressed}
        triangle = np.zeros((self.size, self.size))

        first = position[passes.moved]
        last = position[passes.read]
        are_constants = (first >= 0) & (last >= 0)
        totals = second @ np.ones(second.shape[1])
        triangle[first[are_constants], last[are_constants]] = totals[are_constants]

        is_in_theta = position >= 0  # A mixture's multipliers are not.
        is_in_theta[list(regressed)] = True
        are_in_theta = is_in_theta[passes.moved] & is_in_theta[passes.read]
        for i in np.flatnonzero(are_in_theta & ~are_constants):
            a, b = passes.moved[i], passes.read[i]
            if a not in regressed:
                a, b = b, a
            part = regressed[a].part
            matrix = matrices[regressed[a].source]
            if b in regressed:
                other_matrix = matrices[regressed[b].source]
                triangle[part[:, None], regressed[b].part] += cross(matrix, second[i], other_matrix)
            else:
                triangle[part, position[b]] += second[i] @ matrix
        return triangle

    def _mean_hessian(self, passes: Passes, scale: float) -> Floats:
        """Return the weighted sum of the rows' Hessians, which is zero if there are no passes."""
        if not len(passes):
            return np.zeros((self.size, self.size))
        triangle = self._triangle(passes, self._second_derivatives(passes, scale))
        return triangle + triangle.T

    def derivatives(self, passes: Passes, scale: float) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian. `scale` multiplies the steps of the differences."""
        inputs = self.inputs
        gradient = np.zeros(self.size)
        of_constants = self.scores[inputs.constant_columns]
        gradient[inputs.constant_positions] = of_constants @ self.row_weights
        for regressed in inputs.regressed:
            weighted = self.scores[regressed.column] * self.row_weights
            gradient[regressed.part] += weighted @ self.chunk.matrices[regressed.source]
        return gradient, self._mean_hessian(passes, scale)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        """Return each unit's score, and its columns' places in the gradient."""
        inputs = self.inputs
        of_terms = [
            scale_rows(self.chunk.matrices[each.source], self.scores[each.column])
            for each in inputs.regressed
        ]
        blocks = [self.scores[inputs.constant_columns].T, *inputs.by_position(of_terms)]
        return side_by_side(blocks), inputs.positions


@dataclass
class DividedEvaluation:
    """A chunk whose rows' probabilities are divided by those of a condition, as in truncation."""

    event: Evaluation
    condition: Evaluation

    def __post_init__(self) -> None:
        self.chunk = self.event.chunk
        self.size = self.event.size
        is_possible = self.condition.logp > -np.inf
        self.logp = self.event.logp - np.where(is_possible, self.condition.logp, np.inf)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        scores, places = self.event.unit_scores()
        return scores - self.condition.unit_scores()[0], places
