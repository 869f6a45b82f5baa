"""The rows' likelihood as a product of pieces, each a function of a few log rates.

Where a row's margins are independent given its effects, each count is a piece of one dimension.
Any other row is one piece, with a dimension for each rate that has effects. A piece's vectors are
columns, on the last two axes of an array.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import row_blocks
from pymc_polyaeppli._core.mixing.cubature import hermite_rule
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.integration._design import ByRates
from pymc_polyaeppli.integration._rows import EffectRows

PIECE_NODES = {1: 16, 2: 5, 3: 4, 4: 4, 5: 3, 6: 3, 7: 3}
"""Gauss-Hermite nodes along each axis, by the number of axes. Only a product rule keeps what a
piece says along one axis out of its site along another, which may have all but no variance."""

NODES_IN_A_CALL = 2**15  # Of all pieces together, in one call of the law. It bounds the memory.


def piece_rule(n_axes: int) -> tuple[Floats, Floats]:
    return hermite_rule(*[PIECE_NODES[n_axes]] * n_axes)


@dataclass(frozen=True)
class Pieces(ABC):
    """Pieces of one kind."""

    law: Law
    counts: Ints
    row: Ints
    """The row that each is of."""
    rates: Ints
    """By piece and dimension: which of the k + 1 rates."""
    copies: Ints
    powers: Floats
    """What multiplies the log-probability of one copy."""

    def vectors(self, by_rate: Floats) -> Floats:
        """Return each piece's part of an array by rate and row."""
        return by_rate[self.rates, self.row[:, None], None]

    def put_vectors(self, vectors: Floats, by_rate: Floats) -> None:
        """Write the sum over each piece's copies into such an array."""
        by_rate[self.rates, self.row[:, None]] = self.copies[:, None] * vectors[..., 0]

    @abstractmethod
    def matrices(self, by_rates: ByRates, n_rates: int) -> Floats:
        """Return each piece's part of its row's matrix."""

    @abstractmethod
    def put_matrices(self, matrices: Floats, by_rates: ByRates) -> None:
        """Write the sum over each piece's copies into its row's matrix."""

    @abstractmethod
    def inputs(self, of_rows: Arrays) -> Arrays:
        """Return the law's inputs for each piece."""

    @abstractmethod
    def add_to_rows(self, scores: Arrays, of_rows: Arrays, n_rows: int, k: int) -> None:
        """Add the pieces' scores to their rows'."""

    @abstractmethod
    def _on_all_rates(self, multipliers: Floats) -> Floats:
        """Widen multipliers by dimension to all the rates that the law takes."""

    def evaluate(self, inputs: Arrays, chosen: Ints, shifts: Floats) -> tuple[Floats, Arrays]:
        """Return the log-likelihood and the scores of some pieces, by piece and node.

        `shifts` is by piece, dimension and node. The rates' scores are in their logs.
        """
        n_nodes = shifts.shape[-1]

        def of_batch(batch: slice) -> tuple[Floats, Arrays]:
            piece = chosen[batch].repeat(n_nodes)
            multipliers = LOG.invert(shifts[batch].mT.reshape(len(piece), -1))
            scaled = scale_rates(take_rows(inputs, piece), self._on_all_rates(multipliers))
            logp, scores = self.law.scores(self.counts.take(piece, axis=0), scaled)
            in_logs = {name: scores[name] * scaled[name] for name in ("lam", "lam_shared")}
            return logp, scores | in_logs

        def by_node(batches: list[Floats]) -> Floats:
            joined = np.concatenate(batches)
            return joined.reshape(-1, n_nodes, *joined.shape[1:])

        size = max(NODES_IN_A_CALL // n_nodes, 1)
        batches = list(row_blocks(len(chosen), size))
        found = list(map_in_order(of_batch, batches))
        logp = by_node([logp for logp, _ in found])
        scores = {name: by_node([each[name] for _, each in found]) for name in found[0][1]}
        return self.powers[chosen, None] * logp, scores


class SingleCounts(Pieces):
    """A count goes to the law as a row with one margin, and with one rate that is not zero."""

    def matrices(self, by_rates: ByRates, n_rates: int) -> Floats:
        zero = np.zeros_like(next(iter(by_rates.values())))
        return self.vectors(np.array([by_rates.get((i, i), zero) for i in range(n_rates)]))

    def put_matrices(self, matrices: Floats, by_rates: ByRates) -> None:
        sums = self.copies * matrices[:, 0, 0]
        for rate in (i for i, j in by_rates if i == j):
            is_its = self.rates[:, 0] == rate
            by_rates[rate, rate][self.row[is_its]] = sums[is_its]

    def inputs(self, of_rows: Arrays) -> Arrays:
        k = of_rows["lam"].shape[1]
        rate = self.rates[:, 0]
        inputs = {}
        for parameter in self.law.parameters:
            values = of_rows[parameter.name]
            row = self.row if len(values) > 1 else np.zeros_like(self.row)
            if parameter.axes:
                inputs[parameter.name] = values[row, np.minimum(rate, values.shape[1] - 1), None]
            else:
                inputs[parameter.name] = values[row]
        return scale_rates(inputs, np.column_stack([rate < k, rate == k]))

    def add_to_rows(self, scores: Arrays, of_rows: Arrays, n_rows: int, k: int) -> None:
        cells = k * self.row + np.minimum(self.rates[:, 0], k - 1)
        for name, values in scores.items():
            sums: Floats
            if values.ndim == 2:  # It is by margin.
                sums = np.bincount(cells, values[:, 0], n_rows * k).reshape(n_rows, k)
            else:
                sums = np.bincount(self.row, values, n_rows)
            of_rows[name] = of_rows.get(name, 0.0) + sums

    def _on_all_rates(self, multipliers: Floats) -> Floats:
        return np.broadcast_to(multipliers, (len(multipliers), 2))


class WholeRows(Pieces):
    """All have the same rates."""

    def matrices(self, by_rates: ByRates, n_rates: int) -> Floats:
        rates = self.rates[0].tolist()
        return np.array([[by_rates[i, j][self.row] for i in rates] for j in rates]).T

    def put_matrices(self, matrices: Floats, by_rates: ByRates) -> None:
        rates = self.rates[0].tolist()
        for a, b in np.ndindex(matrices.shape[1:]):
            by_rates[rates[a], rates[b]][self.row] = self.copies * matrices[:, a, b]

    def inputs(self, of_rows: Arrays) -> Arrays:
        return take_rows(of_rows, self.row)

    def add_to_rows(self, scores: Arrays, of_rows: Arrays, n_rows: int, k: int) -> None:
        for name, values in scores.items():
            total = of_rows.setdefault(name, np.zeros((n_rows, *values.shape[1:])))
            total[self.row] += values

    def _on_all_rates(self, multipliers: Floats) -> Floats:
        widened = np.ones((len(multipliers), self.counts.shape[1] + 1))
        widened[:, self.rates[0]] = multipliers
        return widened


def pieces_of(rows: EffectRows) -> list[Pieces]:
    powers = rows.weights / rows.copies
    pieces: list[Pieces] = []

    # A row that cannot have had a shared cluster has that fact as a count of 0.
    shared_count = np.full((len(rows.counts), 1), 0 if rows.has_shared else MISSING)
    counts = np.hstack([rows.coded, shared_count])
    row, rate = np.nonzero(rows.is_separate[:, None] & (counts != MISSING))
    if len(row):
        own = counts[row, rate, None]
        pieces.append(
            SingleCounts(rows.row_law, own, row, rate[:, None], rows.copies[row], powers[row])
        )

    row = np.flatnonzero(~rows.is_separate)
    if len(row):
        rates = np.tile(rows.rates, (len(row), 1))
        pieces.append(
            WholeRows(rows.law, rows.counts[row], row, rates, rows.copies[row], powers[row])
        )
    return pieces
