"""The matrix Z, which takes all random effects to the log rates of some rows.

Z is never formed whole. Each term gives its columns and each row's level. Arrays over the rows have
the k + 1 rates on their first axis.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.matrices import WIDE, Matrix, scale_rows
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.integration._blocks import Blocks
from pymc_polyaeppli.integration._parts import Part, count_effects
from pymc_polyaeppli.model._covariates import Covariates

type ByRates = dict[tuple[int, int], Floats]
"""A matrix over the rates for each row, by its entries that are not zero."""


class Columns(NamedTuple):
    """One term's part of Z."""

    matrix: Floats
    """What multiplies a level's effects in each row."""
    levels: Ints
    """Each row's level."""


def _is_mostly_zeros(matrix: Floats) -> bool:
    return matrix.shape[1] > WIDE and bool(4 * np.count_nonzero(matrix) < matrix.size)


class _Pair:
    """The rows' products of two terms' columns. A cell is a pair of levels that some row has."""

    def __init__(self, left: Columns, right: Columns) -> None:
        self.left = left.matrix
        self.right = right.matrix
        n_right = right.levels.max() + 1
        cells, self.cell = np.unique(left.levels * n_right + right.levels, return_inverse=True)
        self.left_levels, self.right_levels = np.divmod(cells, n_right)
        self.is_one_cell = len(cells) == 1  # Two smooths are, and need only a matrix product.
        self.sparse = None
        """Both matrices, if they are wide and mostly zeros, as with curves in many levels."""
        if self.is_one_cell and _is_mostly_zeros(self.left):
            self.sparse = csr_array(self.left), csr_array(self.right)
        if not self.is_one_cell:
            n_rows = len(self.cell)
            self.summing = summing_matrix(self.cell, len(cells), np.ones(n_rows)).tocsr()
            self.products = (self.left[:, :, None] * self.right[:, None]).reshape(n_rows, -1)

    def sums(self, weights: Floats) -> Floats:
        """Return each cell's weighted sum of the products."""
        if self.sparse is not None:
            return (self.sparse[0].T @ scale_rows(self.sparse[1], weights)).toarray()[None]
        if self.is_one_cell:
            return ((self.left.T * weights) @ self.right)[None]
        sums = self.summing @ (self.products * weights[:, None])
        return sums.reshape(-1, self.left.shape[1], self.right.shape[1])

    def quadratic_forms(self, by_cell: Floats) -> Floats:
        """Return each row's quadratic form in its own cell's matrix."""
        if self.sparse is not None:
            return (self.sparse[1] * (self.sparse[0] @ by_cell[0])).sum(axis=1)
        if self.is_one_cell:
            return np.einsum("nc,nc->n", self.left @ by_cell[0], self.right)
        by_row = by_cell.reshape(len(by_cell), -1)[self.cell]
        return np.einsum("nc,nc->n", self.products, by_row)


class _Entries(NamedTuple):
    """The entries of a matrix over the effects that belong to two terms and two rates."""

    terms: tuple[int, int]
    rates: tuple[int, int]
    pair: _Pair
    view: Floats
    """Of the two terms' block, by level, rate and column of each."""
    cells: Any
    """What picks the pair's cells out of that view."""


class EffectsDesign:
    def __init__(self, parts: Sequence[Part], columns: Sequence[Columns], n_rates: int) -> None:
        self.parts = parts
        self.columns = columns
        self.shape = n_rates, len(columns[0].levels)

    @classmethod
    def of_seen(cls, parts: Sequence[Part], x: Covariates, n_rates: int) -> Self:
        """Return it for rows whose levels are all known."""
        one_level = np.zeros(len(x), np.int64)
        columns = [
            Columns(part.term.effect_columns(x), x.levels.get(part.term.name, one_level))
            for part in parts
        ]
        return cls(parts, columns, n_rates)

    @property
    def n_effects(self) -> int:
        return count_effects(self.parts)

    @cached_property
    def _compact_columns(self) -> list[tuple[Matrix, Ints]]:
        """A smooth's are sparse if they are mostly zeros."""
        return [
            (csr_array(x) if part.term.n_levels == 1 and _is_mostly_zeros(x) else x, levels)
            for part, (x, levels) in zip(self.parts, self.columns, strict=True)
        ]

    def times(self, effects: Floats) -> Floats:
        """Return Z effects. The effects may have a further axis, which the result then has last."""
        further = effects.shape[1:]
        result = np.zeros((*self.shape, *further))
        for part, (matrix, levels) in zip(self.parts, self._compact_columns, strict=True):
            own = effects[part.span].reshape(*part.shape, *further)
            if part.term.n_levels > 1:
                result[part.rates] += np.einsum("nrc...,nc->rn...", own.take(levels, 0), matrix)
            elif further:
                result[part.rates] += [matrix @ of_rate for of_rate in own[0]]
            else:
                result[part.rates] += own[0] @ matrix.T
        return result

    def transposed_times(self, by_rate: Floats) -> Floats:
        """Return Z' by_rate."""
        by_term = []
        for part, (matrix, levels) in zip(self.parts, self._compact_columns, strict=True):
            n_levels = part.term.n_levels
            if n_levels == 1:
                by_term.append((by_rate[part.rates] @ matrix).ravel())
                continue
            sums = [
                np.bincount(levels, by_rate[rate] * column, n_levels)
                for rate in part.rates
                for column in matrix.T
            ]
            by_term.append(np.transpose(sums).ravel())
        return np.concatenate(by_term)

    def matrix_of(self, part: Part) -> Matrix:
        """Return one term's part of Z for any one of its rates, by level and then column."""
        matrix, levels = self.columns[[x.start for x in self.parts].index(part.start)]
        if part.term.n_levels == 1:
            return matrix
        places = levels[:, None] * part.n_columns + np.arange(part.n_columns)
        starts = np.arange(len(levels) + 1) * part.n_columns
        shape = len(levels), part.term.n_levels * part.n_columns
        return csr_array((matrix.ravel(), places.ravel(), starts), shape)

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], _Pair]:
        numbers = combinations_with_replacement(range(len(self.parts)), 2)
        return {(t, s): _Pair(self.columns[t], self.columns[s]) for t, s in numbers}

    def in_rest(self, part: Part) -> slice:
        """Return the places of a later term's effects, counted from the end of the first's."""
        n_first = self.parts[0].span.stop
        return slice(part.span.start - n_first, part.span.stop - n_first)

    def _entries(self, blocks: Blocks) -> Iterator[_Entries]:
        """Yield those of the upper triangle, for each pair of terms and of their rates."""
        for (t, s), pair in self._pairs.items():
            left = self.parts[t]
            right = self.parts[s]
            right_levels = pair.right_levels
            if s == 0:  # A level of the first term meets no other.
                view = blocks.own.reshape(*left.shape, 1, *left.shape[1:])
                right_levels = np.zeros_like(right_levels)
            elif t == 0:
                view = blocks.link[:, :, self.in_rest(right)].reshape(*left.shape, *right.shape)
            else:
                block = blocks.rest[self.in_rest(left), self.in_rest(right)]
                view = block.reshape(*left.shape, *right.shape)
            for (a, i), (b, j) in product(enumerate(left.rates), enumerate(right.rates)):
                cells = np.s_[pair.left_levels, a, :, right_levels, b, :]
                yield _Entries((t, s), (i, j), pair, view, cells)

    def products(self, weights: ByRates) -> Blocks:
        """Return Z' W Z."""
        first = self.parts[0]
        n_rest = self.n_effects - first.span.stop
        blocks = Blocks(
            own=np.zeros((first.term.n_levels, first.width, first.width)),
            link=np.zeros((first.term.n_levels, first.width, n_rest)),
            rest=np.zeros((n_rest, n_rest)),
        )
        for entries in self._entries(blocks):
            if entries.rates in weights:
                entries.view[entries.cells] = entries.pair.sums(weights[entries.rates])
        return blocks._replace(rest=np.triu(blocks.rest) + np.triu(blocks.rest, 1).T)

    def row_covariances(self, cov: Blocks, wanted: Sequence[tuple[int, int]]) -> ByRates:
        """Return some entries of each row's Z cov Z'. With one, its mirror must be wanted too."""
        result = {rates: np.zeros(self.shape[1]) for rates in wanted}
        for (t, s), (i, j), pair, view, cells in self._entries(cov):
            if (i, j) in result:
                forms = pair.quadratic_forms(view[cells])
                result[i, j] += forms
                if t != s:
                    result[j, i] += forms
        return result

    def own_variances(self, cov: Blocks) -> Floats:
        """Return each term's own variance in an average row, in the rate where it is largest."""
        result = np.zeros(len(self.parts))
        for (t, s), (i, j), pair, view, cells in self._entries(cov):
            if t == s and i == j:
                result[t] = max(result[t], pair.quadratic_forms(view[cells]).mean())
        return result
