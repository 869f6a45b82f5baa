"""The gradient and Hessian of a log-likelihood, from its rows' scores.

Differencing the scores takes a pass over the rows for each input of their law, not for each
coefficient, and the chain rule does the rest exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.matrices import Matrix, cross, scale_rows, side_by_side
from pymc_polyaeppli.fitting.likelihood._chunks import Chunk
from pymc_polyaeppli.fitting.likelihood._inputs import Inputs
from pymc_polyaeppli.optimize._newton import natural_steps

STEP = 1e-6  # Of difference quotients in an input that has terms, on the scale of its link.


class Differences:
    """Which inputs move in each pass, and which second derivatives that gives.

    Second derivative i is the change in the score of column `read[i]`, when pass `by[i]` moves
    column `moved[i]`. If the margins are independent, one pass moves a parameter in all of them.
    """

    def __init__(self, inputs: Inputs, free: Ints, upper: Floats, independent: bool) -> None:
        kinds, self.upper = inputs.kinds, upper
        keys = {a: kinds[a][0] if independent else a for a in free}
        passes = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
        self.moves = np.zeros((inputs.width, len(passes), 1))
        pairs = []
        for a, key in keys.items():
            self.moves[a, passes[key]] = 1.0
            # Small rates move the score of a large one by less than rounding error. The shared
            # rate, which is the likeliest to vanish, is therefore read and not moved.
            for b in (b for b in keys if b >= a):
                margins = kinds[a][1], kinds[b][1]
                if independent and margins[0] is not None and margins[1] is None:
                    pairs.append((b, a, passes[keys[b]]))
                elif not independent or margins[0] in (None, margins[1]):
                    pairs.append((a, b, passes[key]))
        self.moved, self.read, self.by = np.array(pairs, dtype=int).reshape(-1, 3).T

    def __len__(self) -> int:
        return self.moves.shape[1]


@dataclass
class Evaluation:
    """A chunk at one theta."""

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

    @cached_property
    def columns(self) -> Floats:
        """The inputs, by column and row."""
        return self.inputs.stack(self.values, len(self.chunk.counts))

    def _chain(self, array: Floats, columns: Floats) -> Floats:
        """Multiply, in place, by each input's derivative in its own linear predictor."""
        for x in self.inputs.regressed:
            array[x.column] *= x.slope(columns[x.column])
        return array

    @cached_property
    def scores(self) -> Floats:
        """The scores in the linear predictors, or in the constants, by column and row."""
        scores = self.inputs.stack(self.named_scores, len(self.row_weights))
        return self._chain(scores, self.columns) if self.inputs.regressed else scores

    @property
    def row_weights(self) -> Floats:
        return self.chunk.weights

    @property
    def counts(self) -> Ints:
        return self.chunk.counts

    def _steps(self, differences: Differences, scale: float) -> Floats:
        """Return each column's step. A constant's suits its curvature, and stays in its range."""
        inputs = self.inputs
        at, values = inputs.constant_columns, self.theta[inputs.constant_positions]
        rough_curvature = np.minimum(np.abs(self.scores[at]), 1e100) ** 2 @ self.row_weights
        sizes = scale * natural_steps(values, rough_curvature)
        near_end = values + 2 * sizes > differences.upper[inputs.constant_positions]
        steps = np.full(inputs.width, scale * STEP)
        steps[at] = (values + np.where(near_end, -sizes, sizes)) - values
        return steps

    def _second_derivatives(self, differences: Differences, scale: float) -> Floats:
        """Return each of them by row, with the row's weight.

        One on the diagonal is halved, since the Hessian is a triangle plus its transpose.
        """
        inputs, columns, steps = self.inputs, self.columns, self._steps(differences, scale)
        slopes = self._chain(np.ones(columns.shape), columns) * steps[:, None]
        moved = columns[:, None] + differences.moves * slopes[:, None]
        counts = np.tile(self.counts, (len(differences), 1))
        found = self.law.scores(counts, inputs.named(moved.reshape(inputs.width, -1).T))[1]
        changed = self._chain(inputs.stack(found, len(counts)).reshape(moved.shape), moved)
        second = changed[differences.read, differences.by]
        second -= self.scores[differences.read]
        share = np.where(differences.moved == differences.read, 0.5, 1.0)
        second *= (share / steps[differences.moved])[:, None]
        second *= self.row_weights
        return second

    def _triangle(self, differences: Differences, second: Floats) -> Floats:
        """Take second derivatives by row to theta, each in one of its two symmetric places."""
        inputs, matrices = self.inputs, self.chunk.matrices
        triangle, position = np.zeros((self.size, self.size)), inputs.position_of_column
        first, last = position[differences.moved], position[differences.read]
        constant = (first >= 0) & (last >= 0)
        triangle[first[constant], last[constant]] = (second @ np.ones(second.shape[1]))[constant]
        with_terms = {x.column: x for x in inputs.regressed}
        is_in_theta = position >= 0  # A mixture's multipliers are not.
        is_in_theta[list(with_terms)] = True
        both_in_theta = is_in_theta[differences.moved] & is_in_theta[differences.read]
        for i in np.flatnonzero(both_in_theta & ~constant):
            a, b = differences.moved[i], differences.read[i]
            a, b = (a, b) if a in with_terms else (b, a)
            x, other = with_terms[a], with_terms.get(b)
            if other is None:
                triangle[x.part, position[b]] = second[i] @ matrices[x.source]
            else:
                block = cross(matrices[x.source], second[i], matrices[other.source])
                triangle[x.part, other.part] = block
        return triangle

    def derivatives(self, differences: Differences, scale: float) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian. `scale` multiplies the steps of the differences."""
        inputs, gradient = self.inputs, np.zeros(self.size)
        gradient[inputs.constant_positions] = (
            self.scores[inputs.constant_columns] @ self.row_weights
        )
        for x in inputs.regressed:
            weighted = self.scores[x.column] * self.row_weights
            gradient[x.part] = weighted @ self.chunk.matrices[x.source]
        if not len(differences):
            return gradient, np.zeros((self.size, self.size))
        triangle = self._triangle(differences, self._second_derivatives(differences, scale))
        return gradient, triangle + triangle.T

    def unit_scores(self) -> tuple[Matrix, Ints]:
        """Return each unit's score, and its columns' places in the gradient."""
        inputs, matrices = self.inputs, self.chunk.matrices
        blocks = [scale_rows(matrices[x.source], self.scores[x.column]) for x in inputs.regressed]
        return side_by_side([self.scores[inputs.constant_columns].T, *blocks]), inputs.positions


@dataclass
class Conditional:
    """A chunk whose rows' probabilities are divided by those of a condition."""

    event: Evaluation
    condition: Evaluation

    def __post_init__(self) -> None:
        self.chunk, self.size = self.event.chunk, self.event.size
        possible = self.condition.logp > -np.inf
        self.logp = self.event.logp - np.where(possible, self.condition.logp, np.inf)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        scores, places = self.event.unit_scores()
        return scores - self.condition.unit_scores()[0], places
