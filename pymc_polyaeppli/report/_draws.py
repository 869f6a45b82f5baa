"""A fitted model that is a sample of draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary

CHUNK = 2**20  # Counts drawn or scored at one time.


@dataclass(frozen=True)
class Sampled(Quantity):
    draws: Floats
    """By chain and draw first."""

    def __sub__(self, other: Any) -> Self:
        return type(self)(self.draws - other.draws)

    def log(self) -> Self:
        return type(self)(LOG.apply(self.draws))

    def summary(self, level: float) -> Summary:
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        return Summary(self.draws.mean(axis=(0, 1)), self.draws.std(axis=(0, 1)), lower, upper)


@dataclass(frozen=True)
class Draws(Fitted):
    spec: Specification
    values: Arrays

    @property
    def variables(self) -> Arrays:
        return self.values

    @property
    def samples(self) -> tuple[int, ...]:
        return next(iter(self.values.values())).shape[:2]

    def for_new_rows(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        """Return the draws with what some rows need besides, such as effects of unseen levels."""
        values = dict(self.values)
        for term in self.spec.terms:
            assert x is not None
            values |= term.for_new_rows(values, x, rng)
        return replace(self, values=values)

    def chunks(self, n_rows: int) -> Iterator[slice]:
        """Yield runs of rows whose parameters fit in memory for all draws."""
        step = max(1, CHUNK // int(np.prod(self.samples) * self.spec.k))
        with progress("Predictions", n_rows) as advance:
            for start in range(0, n_rows, step):
                yield slice(start, min(start + step, n_rows))
                advance(step)

    def summary(self, level: float) -> Summary:
        by_label = np.empty((*self.samples, len(self.layout.labels) + 1))
        for name, variable in self.layout.variables.items():
            by_label[:, :, variable.positions] = self.values[name]
        return Sampled(by_label[..., :-1]).summary(level)

    def average_mean(self, x: Covariates, weights: Floats) -> Sampled:
        parts = [weights[rows] @ self.means(x.take(rows)) for rows in self.chunks(len(x))]
        return Sampled(np.sum(parts, axis=0))
