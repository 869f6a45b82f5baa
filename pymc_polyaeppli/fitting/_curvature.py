"""The gradient and Hessian of a log-likelihood, from its rows' scores.

Differencing the scores takes a pass for each input of the row law, not for each coefficient, and
the chain rule does the rest exactly. Under a mixing law, the gradient is the posterior mean of the
nodes' scores, and the Hessian adds their posterior covariance (Louis, 1982).

Results are in an extended vector: theta, then the mixing law's natural parameters A and B.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.matrices import Matrix, cross, side_by_side
from pymc_polyaeppli._core.mixing.mixture import Nodes, Units, summing_matrix
from pymc_polyaeppli.fitting._inputs import Inputs
from pymc_polyaeppli.optimize._newton import natural_steps

STEP = (
    1e-6  # The step of difference quotients in an input that has terms, on the scale of its link.
)


class Passes:
    """Which inputs move together, and where each second derivative is read.

    If the margins are independent, one pass moves a parameter in all of them.
    """

    def __init__(self, inputs: Inputs, free: Ints, independent: bool) -> None:
        kinds = inputs.kinds
        keys = {a: kinds[a][0] if independent else a for a in free.tolist()}
        order = list(dict.fromkeys(keys.values()))
        self.moves = np.zeros((inputs.width, len(order), 1))
        pairs = []
        for a, key in keys.items():
            self.moves[a, order.index(key)] = 1.0
            # Small rates move the score of a large one by less than rounding error. The shared
            # rate, which is the likeliest to vanish, is therefore read and not moved.
            for b in (b for b in keys if b >= a):
                margins = kinds[a][1], kinds[b][1]
                if independent and margins[0] is not None and margins[1] is None:
                    pairs.append((b, a, order.index(keys[b])))
                elif not independent or margins[0] in (None, margins[1]):
                    pairs.append((a, b, order.index(key)))
        self.moved, self.read, self.by = np.array(pairs, dtype=int).reshape(-1, 3).T
        self.halves = np.where(self.moved == self.read, 0.5, 1.0)
        self.position = np.full(inputs.width, -1)
        self.position[inputs.constant_columns] = inputs.constant_positions
        self.constant = (self.position[self.moved] >= 0) & (self.position[self.read] >= 0)

    def __len__(self) -> int:
        return self.moves.shape[1]


@dataclass(frozen=True)
class Chunk:
    """Some whole units. The counts are coded, and a unit's weight may be negative."""

    counts: Ints
    weights: Floats
    units: Units
    numbers: slice
    """Which of the sample's units these are."""
    matrices: list[Matrix]
    log_exposure: Floats | None


@dataclass
class Evaluation:
    """A chunk at one theta. A "pair" is a row, or under a mixing law a row at one node."""

    inputs: Inputs
    law: Law
    chunk: Chunk
    theta: Floats
    values: Arrays
    logp: Floats
    """By unit."""
    named_scores: Arrays
    nodes: Nodes | None = None
    find_designs: Any = None

    @cached_property
    def designs(self) -> tuple[Floats, Floats, Floats | None]:
        return self.find_designs()

    @cached_property
    def pair_weights(self) -> Floats:
        if (nodes := self.nodes) is None:
            return self.chunk.weights
        return (self.chunk.weights[nodes.unit] * nodes.posterior)[nodes.node]

    @cached_property
    def _multipliers(self) -> Any:
        return None if self.nodes is None else self.nodes.multipliers.T[:, self.nodes.node]

    @cached_property
    def columns(self) -> Floats:
        """The row law's inputs, by column and pair."""
        own = {name: self.values[name] for name in self.inputs.places}
        if self.nodes is None:
            return self.inputs.stack(own, len(self.chunk.counts))
        columns = self.inputs.stack(take_rows(own, self.nodes.row), len(self.nodes.row))
        columns[: self.inputs.n_rates] *= self._multipliers
        return columns

    def _chain(self, array: Floats, columns: Floats) -> Floats:
        """Multiply, in place, by each input's derivative in its own linear predictor."""
        for x in self.inputs.regressed:
            array[x.column] *= x.slope(columns[x.column])
        if self.nodes is not None and not self.inputs.regressed:
            array[: self.inputs.n_rates].swapaxes(0, -2)[...] *= self._multipliers
        return array

    @cached_property
    def scores(self) -> Floats:
        """The scores in the linear predictors, by column and pair."""
        scores = self.inputs.stack(self.named_scores, len(self.pair_weights))
        if self.nodes is None and not self.inputs.regressed:
            return scores
        return self._chain(scores, self.columns)

    def _bends(self, passes: Passes, upper: Floats, spread: float) -> Floats:
        """Return each weighted second derivative in the linear predictors, by kind and pair."""
        inputs, scores, columns = self.inputs, self.scores, self.columns
        at, values = inputs.constant_columns, self.theta[inputs.constant_positions]
        curvature = np.minimum(np.abs(scores[at]), 1e100) ** 2 @ np.abs(self.pair_weights)
        sizes = spread * natural_steps(values, curvature)
        steps = np.full(inputs.width, spread * STEP)
        steps[at] = np.where(values + 2 * sizes > upper[inputs.constant_positions], -sizes, sizes)
        steps[at] = (values + steps[at]) - values

        slopes = self._chain(np.ones(columns.shape), columns) * steps[:, None]
        moved = columns[:, None] + passes.moves * slopes[:, None]
        counts = self.chunk.counts if self.nodes is None else self.chunk.counts[self.nodes.row]
        flat = moved.reshape(inputs.width, -1)
        logp, found = self.law.scores(np.tile(counts, (len(passes), 1)), inputs.named(flat.T))
        changed = self._chain(inputs.stack(found, len(logp)).reshape(moved.shape), moved)
        bends = changed[passes.read, passes.by]
        bends -= scores[passes.read]
        bends *= (passes.halves / steps[passes.moved])[:, None]
        bends *= self.pair_weights
        if self.nodes is not None and not (counted := self.pair_weights != 0).all():
            bends[:, ~counted] = 0.0
        return bends

    @cached_property
    def _by_log_multiplier(self) -> Floats:
        """Each rate's linear predictor's derivative in its log multiplier."""
        if self.inputs.regressed:  # A rate with no terms is absent from the model.
            columns = [x.column for x in self.inputs.regressed]
            return np.isin(np.arange(self.inputs.n_rates), columns).astype(float)
        return self.inputs.constants(self.theta)[0, : self.inputs.n_rates]

    @cached_property
    def size(self) -> int:
        """The length of the extended vector."""
        if self.nodes is None:
            return len(self.theta)
        design, by_weight, _ = self.designs
        return len(self.theta) + design.shape[1] * self.inputs.n_rates + by_weight.shape[1]

    def node_scores(self) -> tuple[Matrix, Ints]:
        """Return each node's or row's score, and its columns' places in the extended vector."""
        inputs, nodes, scores, n = self.inputs, self.nodes, self.scores, len(self.chunk.counts)
        row = np.arange(n) if nodes is None else nodes.row
        starts = np.arange(len(row) + 1)
        by_node = scores.T
        if nodes is not None and not self.chunk.units.single:
            starts = np.searchsorted(nodes.node, np.arange(len(nodes.unit) + 1))
            by_node = np.add.reduceat(scores, starts[:-1], axis=1).T
        blocks, places = [by_node[:, inputs.constant_columns]], [inputs.constant_positions]
        for x in inputs.regressed:
            spread = csr_array((scores[x.column], row, starts), (len(by_node), n))
            blocks.append(spread @ self.chunk.matrices[x.source])
            places.append(np.arange(x.part.start, x.part.stop))
        if nodes is not None:
            design, by_weight, _ = self.designs
            by_log_rate = by_node[:, : inputs.n_rates] * self._by_log_multiplier
            blocks += [*(by_log_rate * column[:, None] for column in design.T), by_weight]
            places.append(np.arange(len(self.theta), self.size))
        return side_by_side(blocks), np.concatenate(places)

    def unit_scores(self) -> tuple[Matrix, Ints]:
        scores, places = self.node_scores()
        return scores if self.nodes is None else self.nodes.averaging @ scores, places

    def _add_input_terms(self, half: Floats, passes: Passes, bends: Floats) -> None:
        """Add the second derivatives in theta, each to one of its two symmetric places."""
        first, second, constant = (
            passes.position[passes.moved],
            passes.position[passes.read],
            passes.constant,
        )
        half[first[constant], second[constant]] = (bends @ np.ones(bends.shape[1]))[constant]
        if not self.inputs.regressed:
            return
        if self.nodes is not None:
            to_rows = summing_matrix(
                self.nodes.row, len(self.chunk.counts), np.ones(bends.shape[1])
            )
            bends = (to_rows @ bends.T).T
        with_terms = {x.column: x for x in self.inputs.regressed}
        for pair in np.flatnonzero(~constant):
            a, b = passes.moved[pair], passes.read[pair]
            a, b = (a, b) if a in with_terms else (b, a)
            x, other = with_terms[a], with_terms.get(b)
            matrix = self.chunk.matrices[x.source]
            if other is None:
                half[x.part, passes.position[b]] = bends[pair] @ matrix
            else:
                half[x.part, other.part] = cross(
                    matrix, bends[pair], self.chunk.matrices[other.source]
                )

    def _add_multiplier_terms(self, half: Floats, passes: Passes, bends: Floats) -> None:
        """Add the second derivatives that involve A, as `_add_input_terms` does."""
        assert self.nodes is not None
        inputs, n_rates, scale = self.inputs, self.inputs.n_rates, self._by_log_multiplier
        design = self.designs[0][self.nodes.node]
        place = len(self.theta) + np.arange(design.shape[1] * n_rates).reshape(-1, n_rates).T
        squares = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        shape = (-1, design.shape[1], design.shape[1])
        sums, both = bends @ design, (bends @ squares).reshape(shape)
        with_terms = {x.column: x for x in inputs.regressed}
        if with_terms:
            n, by_pair = len(self.chunk.counts), np.ascontiguousarray(bends.T)
            by_row = [summing_matrix(self.nodes.row, n, column) @ by_pair for column in design.T]
        for pair, (a, b) in enumerate(
            zip(passes.moved.tolist(), passes.read.tolist(), strict=True)
        ):
            for one, rate in ((a, b), (b, a)):
                if rate < n_rates and (x := with_terms.get(one)):
                    moments = np.column_stack([each[:, pair] for each in by_row])
                    half[x.part, place[rate]] += self.chunk.matrices[x.source].T @ moments
                elif rate < n_rates and passes.position[one] >= 0:
                    half[passes.position[one], place[rate]] += scale[rate] * sums[pair]
            if a < n_rates and b < n_rates:
                half[place[a, :, None], place[b]] += scale[a] * scale[b] * both[pair]
        if (
            not with_terms
        ):  # A rate is then a product of theta and the multiplier, not a sum of logs.
            weighted = self.scores[:n_rates] * self.pair_weights
            sums, both = weighted @ design, (weighted @ squares).reshape(shape)
            for rate in np.flatnonzero(passes.position[:n_rates] >= 0):
                half[passes.position[rate], place[rate]] += sums[rate]
                half[place[rate, :, None], place[rate]] += 0.5 * scale[rate] * both[rate]

    def derivatives(self, passes: Passes, upper: Floats, spread: float) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian."""
        inputs, nodes = self.inputs, self.nodes
        gradient, half = np.zeros(self.size), np.zeros((self.size, self.size))
        if len(passes):
            bends = self._bends(passes, upper, spread)
            self._add_input_terms(half, passes, bends)
            if nodes is not None:
                self._add_multiplier_terms(half, passes, bends)
        hessian = half + half.T
        if nodes is None:
            totals = self.scores[inputs.constant_columns] @ self.pair_weights
            gradient[inputs.constant_positions] = totals
            for x in inputs.regressed:
                weighted = self.scores[x.column] * self.pair_weights
                gradient[x.part] = weighted @ self.chunk.matrices[x.source]
            return gradient, hessian
        scores, places = self.node_scores()
        means, weights = nodes.averaging @ scores, self.chunk.weights
        by_node = weights[nodes.unit] * nodes.posterior
        gradient[places] = weights @ means
        hessian[np.ix_(places, places)] += cross(scores, by_node, scores) - cross(
            means, weights, means
        )
        if (curvature := self.designs[2]) is not None:
            hessian[-1, -1] += by_node @ curvature
        return gradient, hessian
