"""Some margins of a law, perhaps given the counts in others. All frozen objects rest on this."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Law, Limits
from pymc_polyaeppli._core.laws.top_coding import MAX_UPPER, capped
from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, check_grid
from pymc_polyaeppli._core.mixing.factors import LOADINGS
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.progress import progress

NEGLIGIBLE = 1e-15  # The mass that a sum over an endless margin leaves out.
BATCH = 512  # Entries of a batch whose mixtures are held at one time.


@dataclass(frozen=True)
class Cells:
    """A law as the probabilities of listed cells, which lie on the last axis of `chances`."""

    cells: Ints
    chances: Floats

    def mean(self) -> Floats:
        return self.chances @ self.cells

    def cov(self) -> Floats:
        deviations = self.cells - self.mean()[..., None, :]
        return np.einsum("...c,...ci,...cj->...ij", self.chances, deviations, deviations)

    def pgf(self, s: Any) -> Any:
        return (self.chances * (s[..., None, :] ** self.cells).prod(axis=-1)).sum(axis=-1)

    def total(self, most: int) -> Floats:
        totals, rows = np.minimum(self.cells.sum(axis=1), most + 1), self.chances
        return np.array([np.bincount(totals, x, most + 2) for x in rows.reshape(-1, len(totals))])

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Ints:
        check_grid(
            float(math.prod(shape)) * len(self.cells), "These draws", "Draw fewer at a time."
        )
        steps = self.chances.cumsum(axis=-1)
        return self.cells[(steps <= rng.random((*shape, 1)) * steps[..., -1:]).sum(axis=-1)]


@dataclass(frozen=True, eq=False)
class View:
    """The `shown` margins, given the counts `given` in the `known` ones."""

    law: Law
    parameters: Parameters
    shown: tuple[int, ...]
    known: tuple[int, ...] = ()
    given: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def whole(cls, law: Law, parameters: Parameters) -> Self:
        return cls(law, parameters, tuple(range(parameters.k)))

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.parameters.batch_shape, self.given.shape[:-1])

    @property
    def k(self) -> int:
        return len(self.shown)

    def select(self, positions: Sequence[int]) -> Self:
        return replace(self, shown=tuple(self.shown[i] for i in positions))

    def take(self, index: Any) -> Self:
        given = np.broadcast_to(self.given, (*self.batch_shape, len(self.known)))[index]
        parameters = self.parameters.broadcast_to(self.batch_shape).take(index)
        return replace(self, parameters=parameters, given=given)

    def flat(self, rows: Any) -> Self:
        """Return some entries of the flattened batch."""
        shape = self.batch_shape
        return self.take(np.unravel_index(rows, shape) if shape else None)

    def batches(self) -> Iterator[Self]:
        n = math.prod(self.batch_shape)
        return (self.flat(np.arange(start, min(start + BATCH, n))) for start in range(0, n, BATCH))

    def _limits(self, margins: Sequence[int]) -> Limits:
        limits = self.law.limits(self.parameters.k)
        return tuple(limits[i] for i in margins)

    @property
    def upper(self) -> Limits:
        return self._limits(self.shown)

    @property
    def _given_is_open(self) -> bool:
        limits = [-1 if x is None else x for x in self._limits(self.known)]
        return bool((self.given == limits).any())

    @cached_property
    def _alone(self) -> Parameters | None:
        """Those of a single shown margin by itself, for which one factor, or two, stand for all."""
        if self.k > 1 or self.known or not all(x.keeps_margins for x in self.law.layers):
            return None
        if "loadings" not in self.parameters.arrays:
            return None
        parameters = self.parameters.select(self.shown)
        loadings = parameters["loadings"] * [1, parameters["lam_shared"].any()]
        loadings = np.linalg.qr(loadings, mode="r")[..., : 1 + loadings[..., 1].any(), :]
        return parameters.replace(loadings=loadings) if LOADINGS.allows(loadings).all() else None

    def _joint(self, counts: Ints) -> Floats:
        self.law.family.check_size(counts)
        if self._alone is not None:
            return self.law.logpmf(counts, self._alone)
        shape = np.broadcast_shapes(counts.shape[:-1], self.given.shape[:-1])
        if self.shown != tuple(range(self.parameters.k)):
            full = np.full((*shape, self.parameters.k), MISSING)
            full[..., self.shown], full[..., self.known] = counts, self.given
            counts = full
            self.law.family.check_size(counts)
        return self.law.logpmf(counts, self.parameters)

    @cached_property
    def log_given(self) -> Any:
        return self._joint(np.full(self.k, MISSING)) if self.known else 0.0

    def logpmf(self, counts: Ints) -> Floats:
        return self._joint(counts) - self.log_given

    def _cells(self, most: int | None = None) -> Cells:
        """List every cell. A margin ends at its limit, or past `most`, or where its mass does."""
        ends = []
        for i, limit in enumerate(self.upper):
            end = limit or 16 if most is None else min(limit or most + 1, most + 1)
            while limit is None and most is None and end <= MAX_UPPER:
                if np.exp(self.select([i]).logpmf(np.array([AT_LEAST + end]))).max() < NEGLIGIBLE:
                    break
                end += end // 2
            ends.append(end)
        advice = "Use fewer margins, or the distribution before top-coding."
        size = math.prod(self.batch_shape) * math.prod(end + 1.0 for end in ends) * self.k
        check_grid(size if max(ends) <= MAX_UPPER else np.inf, "A sum over top-coded cells", advice)
        cells = np.indices([end + 1 for end in ends]).reshape(self.k, -1).T
        coded = np.where(cells == ends, AT_LEAST + cells, cells)
        logp = self.logpmf(coded.reshape(len(cells), *[1] * len(self.batch_shape), self.k))
        return Cells(cells, np.moveaxis(np.exp(logp), 0, -1))

    def components(self, size: float = 0.0) -> Components:
        """Return the law before any top-coding, accurate for shown counts up to `size`."""
        sizes, flat = np.zeros(self.parameters.k), self.given.reshape(-1, max(len(self.known), 1))
        sizes[list(self.shown)] = size
        if not self.known:
            return self.law.components(self.parameters, sizes).select(self.shown)
        sizes[list(self.known)] = flat.max(axis=0)
        parts = self.law.components(self.parameters, sizes).given(self.known, self.given)
        rest = [i for i in range(self.parameters.k) if i not in self.known]
        return parts.select([rest.index(i) for i in self.shown])

    @property
    def needs_cells(self) -> bool:
        """Whether top-coding stands in the way of closed forms."""
        return any(self.upper) or self._given_is_open

    def summary(self, size: float = 10.0) -> Cells | Components:
        return self._cells() if self.needs_cells else self.components(size)

    def mean(self) -> Floats:
        if self.needs_cells and self.k > 1:
            return np.concatenate([self.select([i]).mean() for i in range(self.k)], axis=-1)
        if self.known or self.needs_cells:
            return self.summary(0.0).mean()
        return self.law.mean(self.parameters)[..., self.shown]

    def cov(self) -> Floats:
        if self.needs_cells and self.k > 2:
            result = np.empty((*self.batch_shape, self.k, self.k))
            for pair in combinations(range(self.k), 2):
                result[..., *np.ix_(pair, pair)] = self.select(pair).cov()
            return result
        if self.known or self.needs_cells:
            return self.summary(0.0).cov()
        return self.law.cov(self.parameters)[..., *np.ix_(self.shown, self.shown)]

    def draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Ints:
        if not self.known:
            return self.law.draws(self.parameters, shape, rng)[..., self.shown]
        if self._given_is_open:
            return self._cells().sample(shape, rng)
        likely = 5 * self.components().mean().max() + 10
        return capped(self.components(likely).sample(shape, rng), self.upper)

    def cdf(self, counts: Ints) -> float:
        """Return P(N <= counts) for one set of parameters. MISSING is no bound."""
        counts = np.where(capped(counts + 1, self.upper) <= counts, MISSING, counts)
        if not len(bounded := np.flatnonzero(counts >= 0)):
            return 1.0
        some, counts = self.select(bounded.tolist()), counts[bounded]
        parts = some.components(float(counts.max()))
        if parts.truncated.any() and np.prod(counts + 1.0) <= 1e4:
            # The closed form subtracts the row with no event, which may be nearly all the mass.
            box = np.indices((counts + 1).tolist()).reshape(some.k, -1).T
            return min(float(np.exp(some.logpmf(box)).sum()), 1.0)
        return parts.cdf(counts)

    def total(self, most: int) -> Floats:
        """Return P(total = t) up to `most`, then P(total > most); a row for each batch entry."""
        size = math.prod(self.batch_shape) * (most + 2.0)
        check_grid(size, "The law of the total", "Use a smaller batch of parameters.")
        with progress("Totals"):
            laws = [
                (part._cells(most) if self.needs_cells else part.components(most)).total(most)
                for part in self.batches()
            ]
        return np.vstack([np.empty((0, most + 2)), *laws])
