"""The rows' likelihood as a product of pieces, each a function of a few log rates.

Where a row's margins are independent given its effects, each count is a piece of one dimension.
Any other row is one piece, with a dimension for each rate that has effects.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.cubature import hermite_rule
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.effects._design import ByRates
from pymc_polyaeppli.effects._laplace import EffectRows

NODES = {1: 16, 2: 5, 3: 4, 4: 4, 5: 3, 6: 3, 7: 3}
"""Gauss-Hermite nodes along each axis, by the number of axes. Only a product rule keeps what a
piece says along one axis out of its site along another, which may have all but no variance."""

PAIRS = 2**15  # Of a piece and a node, in one call of the law.


def rule_in(d: int) -> tuple[Floats, Floats]:
    return hermite_rule(*[NODES[d]] * d)


@dataclass(frozen=True)
class Pieces:
    """Pieces of one size. Their vectors are columns, on the last two axes of an array."""

    law: Law
    counts: Ints
    row: Ints
    rates: Ints
    """By piece and dimension: which of the k + 1 rates."""
    copies: Ints
    powers: Floats
    """What multiplies the log-probability of one copy."""
    is_count: bool

    @classmethod
    def of(cls, rows: EffectRows) -> list[Self]:
        """A row that cannot have had a shared cluster has that fact as a piece, too."""
        has_shared = np.full((len(rows.counts), 1), 0 if rows.has_shared else MISSING)
        counts = np.hstack([rows.coded, has_shared])
        row, rate = np.nonzero(rows.separate[:, None] & (counts != MISSING))
        (tied,) = np.nonzero(~rows.separate)
        kinds = [
            (rows.row_law, counts[row, rate, None], row, rate[:, None], True),
            (rows.law, rows.counts[tied], tied, np.tile(rows.rates, (len(tied), 1)), False),
        ]
        powers = rows.weights / rows.copies
        return [
            cls(law, theirs, at, rates, rows.copies[at], powers[at], is_count)
            for law, theirs, at, rates, is_count in kinds
            if len(at)
        ]

    # From arrays by rate and row to those by piece, and back.

    def vectors(self, by_rate: Floats) -> Floats:
        return by_rate[self.rates, self.row[:, None], None]

    def matrices(self, by_rates: ByRates, n_rates: int) -> Floats:
        if self.is_count:
            zero = 0 * next(iter(by_rates.values()))
            return self.vectors(np.array([by_rates.get((i, i), zero) for i in range(n_rates)]))
        own = self.rates[0].tolist()
        return np.array([[by_rates[i, j][self.row] for i in own] for j in own]).T

    def put_vectors(self, vectors: Floats, by_rate: Floats) -> None:
        by_rate[self.rates, self.row[:, None]] = self.copies[:, None] * vectors[..., 0]

    def put_matrices(self, matrices: Floats, by_rates: ByRates) -> None:
        matrices = self.copies[:, None, None] * matrices
        if self.is_count:
            for i in (i for i, j in by_rates if i == j):
                its = self.rates[:, 0] == i
                by_rates[i, i][self.row[its]] = matrices[its, 0, 0]
            return
        for a, b in np.ndindex(matrices.shape[1:]):
            by_rates[self.rates[0, a], self.rates[0, b]][self.row] = matrices[:, a, b]

    def inputs(self, of_rows: Arrays) -> Arrays:
        """A count goes to the law as a row with one margin, and with one rate that is not zero."""
        if not self.is_count:
            return take_rows(of_rows, self.row)
        k, rate = of_rows["lam"].shape[1], self.rates[:, 0]
        own = {}
        for x in self.law.parameters:
            values = of_rows[x.name]
            row = self.row * (len(values) > 1)
            own[x.name] = (
                values[row, np.minimum(rate, values.shape[1] - 1), None] if x.axes else values[row]
            )
        return scale_rates(own, np.column_stack([rate < k, rate == k]))

    def add_to_rows(self, scores: Arrays, of_rows: Arrays, n_rows: int, k: int) -> None:
        """Add the pieces' scores to their rows'."""
        for name, values in scores.items():
            shape = (k,) if self.is_count and values.ndim == 2 else values.shape[1:]
            total = of_rows.setdefault(name, np.zeros((n_rows, *shape)))
            if not self.is_count:
                total[self.row] += values
            elif shape:
                cells = k * self.row + np.minimum(self.rates[:, 0], k - 1)
                total += np.bincount(cells, values[:, 0], total.size).reshape(total.shape)
            else:
                total += np.bincount(self.row, values, n_rows)

    def evaluate(self, inputs: Arrays, chosen: Ints, shifts: Floats) -> tuple[Floats, Arrays]:
        """Return the log-likelihood and the scores of some pieces, by piece and node.

        `shifts` is by piece, dimension and node. The rates' scores are in their logs.
        """
        n_nodes = shifts.shape[-1]

        def of_part(part: slice) -> tuple[Floats, Arrays]:
            each = chosen[part].repeat(n_nodes)
            moved = LOG.invert(shifts[part].mT.reshape(len(each), -1))
            multipliers = np.broadcast_to(moved[:, :1], (len(each), 2))
            if not self.is_count:
                multipliers = np.ones((len(each), self.counts.shape[1] + 1))
                multipliers[:, self.rates[0]] = moved
            scaled = scale_rates(take_rows(inputs, each), multipliers)
            logp, scores = self.law.scores(self.counts.take(each, axis=0), scaled)
            return logp, scores | {
                name: scores[name] * scaled[name] for name in ("lam", "lam_shared")
            }

        step = max(PAIRS // n_nodes, 1)
        parts = [slice(start, start + step) for start in range(0, len(chosen), step)]
        logs, scores = zip(*map_in_order(of_part, parts), strict=True)
        by_name = {name: np.concatenate([x[name] for x in scores]) for name in scores[0]}
        return self.powers[chosen, None] * np.concatenate(logs).reshape(-1, n_nodes), {
            name: x.reshape(-1, n_nodes, *x.shape[1:]) for name, x in by_name.items()
        }
