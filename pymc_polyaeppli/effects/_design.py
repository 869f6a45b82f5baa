"""How random effects reach the log rates of some rows, and what the data say of those effects.

Arrays over the rows have the k + 1 rates on their first axis.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.chains import Chain
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MAX_GRID
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.effects._blocks import Blocks, Prior
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model.terms._random import CORRELATION, SD, Reach

MOST_DENSE = 4000  # Effects outside the term with the most levels.

type ByRates = dict[tuple[int, int], Floats]
"""A matrix over the rates for each row, by its entries that are not zero."""


@dataclass(frozen=True)
class Part:
    """One term's place among the effects, and its variances' among the working values."""

    term: Any
    """A `RandomTerm`."""
    rates: list[int]
    n_columns: int
    start: int
    sd: Ints
    correlations: Ints
    in_time: Ints
    """Where the value lies that says how its levels follow each other, if they do."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.term.n_levels, len(self.rates), self.n_columns

    @property
    def width(self) -> int:
        """The number of one level's effects."""
        return len(self.rates) * self.n_columns

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.term.n_levels * self.width)

    @property
    def angles(self) -> Ints:
        """The places among its correlations' whose working values are used."""
        return self.correlations[: len(self.term.start_angles)]

    @property
    def of_root(self) -> Ints:
        """The places of all that the root of a level's covariance depends on."""
        return np.append(self.sd, self.angles)

    def on_intercepts(self, by_margin: Any) -> Floats:
        """Return its effects that add an amount to each margin's log rate, if it can."""
        is_intercept = np.equal(self.term.column_labels, INTERCEPT)
        by_rate = np.append(by_margin, 0.0)[self.rates]
        return np.tile(np.outer(by_rate, is_intercept).ravel(), self.term.n_levels)

    def root(self, working: Any) -> Any:
        return self.term.root(working[..., self.sd], working[..., self.angles])

    def chain(self, working: Any) -> Chain | None:
        return self.term.chain(working[self.in_time])

    def reach(self, x: Covariates, working: Floats) -> Reach:
        return self.term.reach(x, working[self.in_time])

    def chain_slope(self, working: Floats) -> Chain:
        """Return the chain's derivative in its value `in_time`."""
        chain: Any = self.chain(working + 1e-30j)
        return Chain(*(np.imag(x) / 1e-30 for x in chain))

    def neighbouring(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """Return a series' blocks of each level with itself, and with the next."""
        if blocks.following is not None and not self.start:
            return blocks.own, blocks.following
        start, at = self.start - blocks.own[..., 0].size, np.arange(self.term.n_levels)
        span = slice(start, start + len(at) * self.width)
        own = blocks.rest[span, span].reshape(len(at), self.width, len(at), self.width)
        return own[at, :, at], own[at, :, np.roll(at, -1)]

    def root_slopes(self, working: Floats) -> Floats:
        """Return the root's derivative in each value `of_root`, by complex steps."""
        moved = np.tile(working.astype(complex), (len(self.of_root), 1))
        moved[np.arange(len(moved)), self.of_root] += 1e-30j
        return self.root(moved).imag / 1e-30


def in_order(parts: Iterable[Part]) -> list[Part]:
    """Return the parts with their effects one after another."""
    placed: list[Part] = []
    for part in parts:
        placed.append(replace(part, start=placed[-1].span.stop if placed else 0))
    return placed


def parts_of(layout: Layout) -> list[Part]:
    """Return the random terms, the one with the most levels first."""
    spec, parts = layout.spec, []
    for term in sorted(spec.random_terms, key=lambda term: -term.n_levels):
        rates, at = [i % (spec.k + 1) for i in term.rates], layout.positions_of_term(term)
        kinds = [x.parameter for x in term.variables() for _ in layout.variables[x.name].present]
        sd, angles = (at[[x == kind for x in kinds]] for kind in (SD, CORRELATION))
        in_time = at[len(sd) + len(angles) :]
        parts.append(Part(term, rates, len(term.column_labels), 0, sd, angles, in_time))
    return in_order(parts)


def check_size(parts: Sequence[Part], advice: str) -> None:
    """Refuse effects whose covariance would not fit in memory."""
    for part in parts:
        n_matrices = max(part.term.n_levels, len(part.of_root))
        if n_matrices * part.width**2 > MAX_GRID:
            raise Unsupported(
                f"{part.term.label} has {part.width:,} effects to a level, over its margins and "
                f"columns, and needs {n_matrices:,} square matrices of that size. The limit is "
                f"{MAX_GRID:,} numbers, or 100 correlated effects. For many margins, write "
                "factors= with pool=True; for a factor h with many levels, (1 | g:h)."
            )
    first = parts[0].span.stop
    rest = parts[-1].span.stop - first
    if rest > MOST_DENSE or rest * first > MAX_GRID:
        raise Unsupported(
            f"Besides the {first:,} effects of {parts[0].term.label}, the terms have {rest:,}. The "
            f"limit is {MOST_DENSE:,}, and {MAX_GRID:,} for the product of the two. {advice}"
        )


def prior_of(parts: Sequence[Part], working: Floats) -> Prior:
    chains, roots, precisions = [part.chain(working) for part in parts], [], []
    for part, chain in zip(parts[1:], chains[1:], strict=True):
        eye = np.eye(part.term.n_levels)
        roots.append(np.kron(eye, part.root(working)))
        precisions.append(np.kron(eye if chain is None else chain.times(eye), np.eye(part.width)))
    rest, precision = (block_diag(np.empty((0, 0)), *x) for x in (roots, precisions))
    logs = (p.width * x.log_determinant for p, x in zip(parts, chains, strict=True) if x)
    return Prior(parts[0].root(working), rest, chains[0], precision, sum(logs))


def as_variables(parts: Sequence[Part], effects: Floats) -> Arrays:
    """Return effects, which lie on the last axis, as a model's variables."""
    values = {}
    for part in parts:
        shape = [len(part.term.coords[dim]) for dim in part.term.dims[part.term.name]]
        values[part.term.name] = effects[..., part.span].reshape(*effects.shape[:-1], *shape)
    return values


class _Pair:
    """The rows' products of two terms' columns, grouped by the pairs of levels that occur."""

    def __init__(self, left: tuple[Floats, Ints], right: tuple[Floats, Ints]) -> None:
        (self.left, left_codes), (self.right, right_codes) = left, right
        base = right_codes.max() + 1
        cells, self.cell = np.unique(left_codes * base + right_codes, return_inverse=True)
        self.levels = np.divmod(cells, base)
        if len(cells) > 1:
            self.summing = summing_matrix(self.cell, len(cells), np.ones(len(self.cell))).tocsr()
            self.products = (self.left[:, :, None] * self.right[:, None]).reshape(
                len(self.cell), -1
            )

    def sums(self, weights: Floats) -> Floats:
        if len(self.levels[0]) == 1:
            return ((self.left.T * weights) @ self.right)[None]
        sums = self.summing @ (self.products * weights[:, None])
        return sums.reshape(-1, self.left.shape[1], self.right.shape[1])

    def forms(self, by_cell: Floats) -> Floats:
        """Return each row's quadratic form in its own cell's matrix."""
        if len(self.levels[0]) == 1:
            return np.einsum("nc,nc->n", self.left @ by_cell[0], self.right)
        return np.einsum("nc,nc->n", self.products, by_cell.reshape(len(by_cell), -1)[self.cell])


class EffectsDesign:
    """The matrix Z from all effects to the log rates, from each term's columns and levels."""

    def __init__(
        self, parts: Sequence[Part], columns: Sequence[tuple[Floats, Ints]], n_rates: int
    ) -> None:
        self.parts, self.columns, self.shape = parts, columns, (n_rates, len(columns[0][1]))

    @classmethod
    def of_seen(cls, parts: Sequence[Part], x: Covariates, n_rates: int) -> Self:
        """Return it for rows whose levels are all known."""
        codes = (x.levels.get(part.term.name, np.zeros(len(x), np.int64)) for part in parts)
        columns = (part.term.effect_columns(x) for part in parts)
        return cls(parts, list(zip(columns, codes, strict=True)), n_rates)

    def times(self, effects: Floats) -> Floats:
        """The effects may have a further axis, which the result then has last."""
        result = np.zeros((*self.shape, *effects.shape[1:]))
        for part, (matrix, codes) in zip(self.parts, self.columns, strict=True):
            theirs = effects[part.span].reshape(*part.shape, *effects.shape[1:])
            if part.term.n_levels > 1:
                by_row = theirs.take(codes, axis=0)
                result[part.rates] += np.einsum("nrc...,nc->rn...", by_row, matrix)
            else:
                result[part.rates] += (
                    theirs[0] @ matrix.T if effects.ndim == 1 else matrix @ theirs[0]
                )
        return result

    def transposed_times(self, by_rate: Floats) -> Floats:
        found = []
        for part, (matrix, codes) in zip(self.parts, self.columns, strict=True):
            if (n := part.term.n_levels) == 1:
                found.append((by_rate[part.rates] @ matrix).ravel())
            else:
                sums = [np.bincount(codes, by_rate[i] * x, n) for i in part.rates for x in matrix.T]
                found.append(np.transpose(sums).ravel())
        return np.concatenate(found)

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], _Pair]:
        numbers = combinations_with_replacement(range(len(self.parts)), 2)
        return {(t, s): _Pair(self.columns[t], self.columns[s]) for t, s in numbers}

    def _places(self, blocks: Blocks) -> Iterator[tuple[_Pair, bool, tuple[int, int], Floats, Any]]:
        """For each pair of terms and of their rates, yield an array and its cells' index in it."""
        first = self.parts[0].span.stop
        for (t, s), pair in self._pairs.items():
            left, right = self.parts[t], self.parts[s]
            rows, columns = (
                slice(x.span.start - first, x.span.stop - first) for x in (left, right)
            )
            if s == 0:
                view = blocks.own.reshape(*left.shape, 1, *left.shape[1:])
                levels = 0 * pair.levels[1]
            else:
                part = blocks.link[:, :, columns] if t == 0 else blocks.rest[rows, columns]
                view, levels = part.reshape(*left.shape, *right.shape), pair.levels[1]
            for (a, i), (b, j) in product(enumerate(left.rates), enumerate(right.rates)):
                yield pair, t == s, (i, j), view, np.s_[pair.levels[0], a, :, levels, b, :]

    def products(self, weights: ByRates) -> Blocks:
        """Return Z' W Z."""
        first, n_rest = self.parts[0], self.parts[-1].span.stop - self.parts[0].span.stop
        by_level = first.term.n_levels, first.width
        shapes = (*by_level, first.width), (*by_level, n_rest), (n_rest, n_rest)
        blocks = Blocks(np.zeros(shapes[0]), np.zeros(shapes[1]), np.zeros(shapes[2]))
        for pair, _, rates, view, index in self._places(blocks):
            if rates in weights:
                view[index] = pair.sums(weights[rates])
        return blocks._replace(rest=np.triu(blocks.rest) + np.triu(blocks.rest, 1).T)

    def row_covariances(self, cov: Blocks, wanted: Sequence[tuple[int, int]]) -> ByRates:
        """Return some entries of each row's Z cov Z'. With one, its mirror must be wanted too."""
        result = {rates: np.zeros(self.shape[1]) for rates in wanted}
        for pair, is_one_term, rates, view, index in self._places(cov):
            if rates in result:
                result[rates] += (forms := pair.forms(view[index]))
                result[rates[::-1]] += 0 if is_one_term else forms
        return result

    def own_variances(self, cov: Blocks) -> Floats:
        """Return each term's own variance in an average row, in the rate where it is largest."""
        result = np.zeros(len(self.parts))
        own = {id(self._pairs[t, t]): t for t in range(len(self.parts))}
        for pair, is_one_term, (i, j), view, index in self._places(cov):
            if is_one_term and i == j:
                result[own[id(pair)]] = max(result[own[id(pair)]], pair.forms(view[index]).mean())
        return result
