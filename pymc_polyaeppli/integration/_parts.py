"""Where each random term lies in the vector of all effects, and the normal prior that they give.

A term supplies two things: the root of one level's covariance, and the precision of its levels.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.chains import Chain
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP, complex_steps
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.limits import MAX_GRID
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.integration._blocks import Blocks, Prior
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model.terms._random import CORRELATION, SD, Reach

MOST_DENSE_EFFECTS = 4000  # Outside the term with the most levels. Their covariance is dense.
MATRICES_OF_A_SMOOTH = 20  # About so many of its own size are held while it is fitted.
NO_SD = 1e-9  # A share of a term's largest standard deviation.


@dataclass(frozen=True)
class Part:
    """One term's place among the effects, and its parameters' places among the working values."""

    term: Any
    """A `RandomTerm`."""
    rates: list[int]
    """Which of the k + 1 rates it acts on."""
    n_columns: int
    start: int
    """The place of its first effect."""
    sd: Ints
    correlations: Ints
    of_precision: Ints
    """The parameters of its levels' precision, such as an autocorrelation. It may have none."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.term.n_levels, len(self.rates), self.n_columns

    @property
    def width(self) -> int:
        """The number of one level's effects."""
        return len(self.rates) * self.n_columns

    @property
    def span(self) -> slice:
        """The places of its effects."""
        return slice(self.start, self.start + self.term.n_levels * self.width)

    @property
    def angles(self) -> Ints:
        """The places of the angles that give its correlations. A low rank needs only the first."""
        return self.correlations[: len(self.term.start_angles)]

    @property
    def of_root(self) -> Ints:
        """The parameters of the root of a level's covariance."""
        return np.append(self.sd, self.angles)

    def by_level(self, effects: Floats) -> Floats:
        """Return its part of a vector over all effects, with a row for each level."""
        return effects[self.span].reshape(-1, self.width)

    def on_intercepts(self, by_margin: Any) -> Floats:
        """Return its effects that add an amount to each margin's log rate, if it can."""
        is_intercept = np.equal(self.term.column_labels, INTERCEPT)
        by_rate = np.append(by_margin, 0.0)[self.rates]
        return np.tile(np.outer(by_rate, is_intercept).ravel(), self.term.n_levels)

    def root(self, working: Any) -> Any:
        return self.term.root(working[..., self.sd], working[..., self.angles])

    def root_derivatives(self, working: Floats) -> Floats:
        """Return the root's derivative in each of the parameters `of_root`."""
        return self.root(complex_steps(working, self.of_root)).imag / COMPLEX_STEP

    @property
    def n_root_matrices(self) -> int:
        """How many matrices of its root's size it needs at one time."""
        return max(self.term.n_levels, len(self.of_root))

    def root_gradient(self, working: Floats, by_root: Floats) -> Floats:
        """Take a gradient in the root to one in the parameters `of_root`."""
        return np.tensordot(self.root_derivatives(working), by_root)

    def root_changes(self, working: Floats, u: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Return u D' and scores D, for the root's derivative D in each parameter `of_root`."""
        derivatives = self.root_derivatives(working)
        return u @ derivatives.mT, scores @ derivatives

    def root_curvature(self, working: Floats, by_root: Floats) -> Floats:
        """Return the curvature in `of_root` that comes of a covariance being quadratic in it."""
        derivatives = self.root_derivatives(working)
        by_covariance = by_root @ np.linalg.pinv(self.root(working), rtol=NO_SD)
        return np.tensordot(derivatives, by_covariance @ derivatives, ((1, 2), (1, 2)))

    def precision(self, working: Any) -> Chain | None:
        return self.term.precision(working[self.of_precision])

    def precision_derivatives(self, working: Floats) -> Iterator[tuple[int, Chain]]:
        """Yield the place of each parameter `of_precision`, and the derivative in it."""
        steps = complex_steps(working, self.of_precision)
        for position, moved in zip(self.of_precision.tolist(), steps, strict=True):
            precision: Any = self.precision(moved)
            yield position, Chain(*(np.imag(x) / COMPLEX_STEP for x in precision))

    def reach(self, x: Covariates, working: Floats) -> Reach:
        return self.term.reach(x, working[..., self.of_precision])

    def with_neighbours(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """Return a matrix's blocks of each of its levels with itself, and with the next."""
        if self.start == 0 and blocks.following is not None:
            return blocks.own, blocks.following
        n_levels = self.term.n_levels
        start = self.start - blocks.own[..., 0].size
        span = slice(start, start + n_levels * self.width)
        own = blocks.rest[span, span].reshape(n_levels, self.width, n_levels, self.width)
        levels = np.arange(n_levels)
        return own[levels, :, levels], own[levels, :, np.roll(levels, -1)]


class SmoothPart(Part):
    """Its root is diagonal, and has each effect's sd. A matrix for each sd would be too large."""

    @cached_property
    def has_sd(self) -> Flags:
        """By standard deviation and effect."""
        numbers = np.arange(len(self.sd))
        return self.term.sd_by_effect(numbers) == numbers[:, None]

    @property
    def n_root_matrices(self) -> int:
        return MATRICES_OF_A_SMOOTH

    def root_gradient(self, working: Floats, by_root: Floats) -> Floats:
        return self.has_sd @ by_root.diagonal()

    def root_changes(self, working: Floats, u: Floats, scores: Floats) -> tuple[Floats, Floats]:
        return u * self.has_sd[:, None], scores * self.has_sd[:, None]

    def root_curvature(self, working: Floats, by_root: Floats) -> Floats:
        sds = working[self.sd]
        is_live = sds > NO_SD * sds.max()
        return np.diag(self.root_gradient(working, by_root) / np.where(is_live, sds, np.inf))


def smooths_in(parts: Iterable[Part]) -> list[SmoothPart]:
    return [part for part in parts if isinstance(part, SmoothPart)]


def effects_by_curve(smooths: Iterable[SmoothPart]) -> Flags:
    """Return `has_sd` for several smooths, one after another."""
    return block_diag(*(part.has_sd for part in smooths))


def in_order(parts: Iterable[Part]) -> list[Part]:
    """Return the parts with their effects one after another."""
    placed: list[Part] = []
    start = 0
    for part in parts:
        placed.append(replace(part, start=start))
        start = placed[-1].span.stop
    return placed


def _part_of(term: Any, layout: Layout) -> Part:
    sd: list[int] = []
    correlations: list[int] = []
    of_precision: list[int] = []
    for variable in term.variables():
        positions = {SD: sd, CORRELATION: correlations}.get(variable.parameter, of_precision)
        positions.extend(layout.variables[variable.name].present)
    return (Part if term.has_levels else SmoothPart)(
        term,
        rates=[i % (layout.spec.k + 1) for i in term.rates],
        n_columns=len(term.column_labels),
        start=0,
        sd=np.array(sd, dtype=int),
        correlations=np.array(correlations, dtype=int),
        of_precision=np.array(of_precision, dtype=int),
    )


def parts_of(layout: Layout, terms: Sequence[Any] | None = None) -> list[Part]:
    """Return some random terms, or all. The one with the most levels comes first."""
    terms = sorted(terms or layout.spec.random_terms, key=lambda term: -term.n_levels)
    return in_order(_part_of(term, layout) for term in terms)


def count_effects(parts: Sequence[Part]) -> int:
    return parts[-1].span.stop


def check_size(parts: Sequence[Part], advice: str) -> None:
    """Refuse effects whose covariance would not fit in memory."""
    for part in parts:
        n_matrices = part.n_root_matrices
        if n_matrices * part.width**2 > MAX_GRID:
            raise Unsupported(
                f"{part.term.label} has {part.width:,} effects to a level, over its margins and "
                f"columns, and needs {n_matrices:,} square matrices of that size. The limit is "
                f"{MAX_GRID:,} numbers, or 100 correlated effects. For many margins, write "
                "factors= with pool=True; for a factor h with many levels, (1 | g:h)."
            )
    n_first = parts[0].span.stop
    n_rest = count_effects(parts) - n_first
    if n_rest > MOST_DENSE_EFFECTS or n_rest * n_first > MAX_GRID:
        raise Unsupported(
            f"Besides the {n_first:,} effects of {parts[0].term.label}, the terms have {n_rest:,}. "
            f"The limit is {MOST_DENSE_EFFECTS:,}, and {MAX_GRID:,} for the product of the two. "
            + advice
        )


def prior_of(parts: Sequence[Part], working: Floats) -> Prior:
    precisions = [part.precision(working) for part in parts]
    log_determinant = sum(
        part.width * precision.log_determinant
        for part, precision in zip(parts, precisions, strict=True)
        if precision is not None
    )

    rest_roots: list[Any] = [np.empty((0, 0))]
    rest_precisions: list[Any] = [np.empty((0, 0))]
    for part, precision in zip(parts[1:], precisions[1:], strict=True):
        identity = np.eye(part.term.n_levels)
        of_levels = identity if precision is None else precision.times(identity)
        rest_roots.append(np.kron(identity, part.root(working)))
        rest_precisions.append(np.kron(of_levels, np.eye(part.width)))

    return Prior(
        first=parts[0].root(working),
        rest=block_diag(*rest_roots),
        first_precision=precisions[0],
        rest_precision=block_diag(*rest_precisions),
        log_determinant=log_determinant,
    )


def as_variables(parts: Sequence[Part], effects: Floats) -> Arrays:
    """Return effects, which lie on the last axis, as a model's variables."""
    values = {}
    for part in parts:
        term = part.term
        shape = [len(term.coords[dim]) for dim in term.dims[term.name]]
        values[term.name] = effects[..., part.span].reshape(*effects.shape[:-1], *shape)
    return values
