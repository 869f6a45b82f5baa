"""A fitted model that is a sample of draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import Levelled, RandomTerm
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary

CHUNK = 2**20  # Counts drawn or scored at one time.
MOST_POINTS = 200  # Draws that are taken one by one, for residuals and latent states.
MOST_AVERAGED = 1000  # Draws for means over all rows, of which one report needs many.


@dataclass(frozen=True)
class Sampled(Quantity):
    draws: Floats
    """By chain and draw first."""
    is_log: bool = False
    """Whether its value is the log of the posterior mean, and not the mean of the log."""

    def __sub__(self, other: Any) -> Self:
        return replace(self, draws=self.draws - other.draws)

    def log(self) -> Self:
        return type(self)(LOG.apply(self.draws), True)

    def summary(self, level: float) -> Summary:
        draws = self.draws.reshape(-1, *self.draws.shape[2:])
        with np.errstate(invalid="ignore"):  # The log of a mean is -inf where none is at risk.
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            value = logsumexp(draws, axis=0) - np.log(len(draws)) if self.is_log else draws.mean(0)
            return Summary(value, draws.std(axis=0), lower, upper)


@dataclass(frozen=True)
class Draws(Fitted):
    spec: Specification
    values: Arrays
    samples: tuple[int, ...] = ()
    counted_by: dict[str, str] = field(default_factory=dict)

    @property
    def variables(self) -> Arrays:
        return self.values

    def _thinned(self, most: int) -> Self:
        """Return evenly spaced draws, as one chain."""
        total = int(np.prod(self.samples))
        kept = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        at = np.unravel_index(kept[None], self.samples)
        values = {name: x[at] for name, x in self.values.items()}
        return replace(self, values=values, samples=(1, len(kept)))

    def points(self) -> Iterator[Self]:
        thinned = self._thinned(MOST_POINTS)
        with progress("Draws", thinned.samples[1]) as advance:
            for at in np.ndindex(thinned.samples):
                values = {name: np.asarray(x[at]) for name, x in thinned.values.items()}
                yield replace(self, values=values, samples=())
                advance(1)

    def for_new_rows(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        values = dict(self.values)
        for term in self.spec.terms:
            assert x is not None
            values |= term.for_new_rows(values, x, rng)
        return replace(self, values=values)

    def chunks(self, n_rows: int) -> Iterator[slice]:
        step = max(1, CHUNK // int(np.prod(self.samples) * self.spec.k))
        with progress("Predictions", n_rows) as advance:
            for start in range(0, n_rows, step):
                yield slice(start, min(start + step, n_rows))
                advance(step)

    def log_ratios(self, level: float) -> Summary:
        by_label = np.zeros((*self.samples, len(self.layout.labels) + 1))
        for name, variable in self.layout.variables.items():
            if variable.is_coefficient:
                by_label[:, :, variable.positions] = self.values[name]
        return Sampled(by_label[..., :-1], is_log=True).summary(level)

    def effects_of(self, term: RandomTerm) -> tuple[Floats, Floats]:
        draws = self.values[term.name].reshape(np.prod(self.samples), -1)
        return draws.mean(axis=0), draws.std(axis=0)

    def _population_means(self, x: Covariates) -> Floats:
        """Return the means, with any new level's drawn effects replaced by their average."""
        law, parameters = self.law(x)
        for term in (term for term in self.spec.terms if isinstance(term, Levelled)):
            if (is_new := term.is_new(x)).any() and not self.spec.family.clusters.weighted:
                logs = term.population_variance(self.values, x) / 2
                logs = logs - term.contribution(self.values, x)
                factor = np.exp(logs * (is_new[:, None] if term.margins else is_new))
                name = term.parameter.name
                parameters = parameters.replace(**{name: parameters[name] * factor})
        return law.mean(parameters)

    def average_mean(self, x: Covariates, weights: Floats) -> Sampled:
        first, kind = number_rows(x.keys)
        x, weights = x.take(first), np.bincount(kind, weights)
        draws = self._thinned(MOST_AVERAGED).for_new_rows(x, np.random.default_rng(0))
        parts = (weights[at] @ draws._population_means(x.take(at)) for at in draws.chunks(len(x)))
        return Sampled(np.sum(list(parts), axis=0))

    def each_mean(self, x: Covariates) -> Iterator[Sampled]:
        draws = self._thinned(MOST_AVERAGED).for_new_rows(x, np.random.default_rng(0))
        return map(Sampled, np.moveaxis(draws._population_means(x), -2, 0))
