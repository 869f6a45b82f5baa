"""A fitted model that is a sample of draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LARGEST_LOG, LOG
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._rows import number_rows
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.prediction._choice import of_draws
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary

CHUNK = 2**20  # Counts drawn or scored at one time.
MOST_POINTS = 200  # Draws that are taken one by one, for residuals and latent states.
MOST_AVERAGED = 1000  # Draws for means over all rows, of which one report needs many.
TOP = 0.01  # The share of the draws that counts as a few.
MOST_CARRIED = 0.25  # If a few draws carry more of a mean, it moves widely from run to run.


def evenly_spaced(samples: tuple[int, ...], most: int) -> tuple[Any, ...]:
    """Return the chain and the draw of each of so many, in arrays that are shaped as one chain."""
    total = int(np.prod(samples))
    kept = np.linspace(0, total - 1, min(most, total)).round().astype(int)
    return np.unravel_index(kept[None], samples)


def _few_carry(draws: Floats) -> Flags:
    """Return where a mean rests on a few of the draws, which lie on the first axis."""
    if (n_top := int(TOP * len(draws))) == 0:
        return np.zeros(draws.shape[1:], dtype=bool)
    sizes = np.abs(draws)
    carried = np.partition(sizes, -n_top, axis=0)[-n_top:].sum(axis=0)
    return np.isinf(carried) | (carried > MOST_CARRIED * sizes.sum(axis=0))


def _summed_up(draws: Floats, point: str | None, is_log: bool = False) -> tuple[Floats, Flags]:
    """Return the `point` of the draws on the first axis, and `Summary.is_median`."""
    is_median = np.zeros(draws.shape[1:], dtype=bool)
    if point == "median":
        return np.median(draws, axis=0), is_median
    mean = logsumexp(draws, axis=0) - np.log(len(draws)) if is_log else draws.mean(axis=0)
    if point is None:
        is_median = _few_carry(LOG.invert(draws) if is_log else draws)
    if not is_median.any():
        return mean, is_median
    return np.where(is_median, np.median(draws, axis=0), mean), is_median


@dataclass(frozen=True)
class Sampled(Quantity):
    draws: Floats
    """By chain and draw first."""
    is_log: bool = False
    """Whether its value is the log of the posterior mean, and not the mean of the log."""
    point: str | None = None

    def __sub__(self, other: Any) -> Self:
        return replace(self, draws=self.draws - other.draws)

    def log(self) -> Self:
        return replace(self, draws=LOG.apply(self.draws), is_log=True)

    def take(self, at: Any) -> Self:
        return replace(self, draws=self.draws[..., at])

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        return replace(parts[0], draws=np.concatenate([x.draws for x in parts], axis=-1))

    @property
    def error_of_exponential(self) -> Floats:
        return LOG.invert(self.draws).std(axis=(0, 1))

    def ends(self, level: float) -> Floats:
        with np.errstate(invalid="ignore"):  # The log of a mean is -inf where none is at risk.
            return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))

    def summary(self, level: float) -> Summary:
        draws = self.draws.reshape(-1, *self.draws.shape[2:])
        with np.errstate(invalid="ignore"):
            value, is_median = _summed_up(draws, self.point, self.is_log)
            lower, upper = self.ends(level)
            df = np.full(value.shape, np.inf)
            p_value = np.full(value.shape, np.nan)
            return Summary(value, draws.std(axis=0), lower, upper, df, is_median, p_value)

    def joint_summary(self, level: float) -> Summary:
        """Each side of each interval is stretched from the median by one factor, until a share
        `level` of the draws lies within all of them."""
        found = self.summary(level)
        varies = (found.lower < found.upper) & np.isfinite(found.error)
        draws = self.draws.reshape(-1, len(varies))[:, varies]
        middle = np.median(draws, axis=0)
        below, above = middle - found.lower[varies], found.upper[varies] - middle
        reach = np.maximum(np.where(draws > middle, above, below), np.finfo(float).tiny)
        factor = max(np.quantile((np.abs(draws - middle) / reach).max(axis=1, initial=0), level), 1)
        found.lower[varies], found.upper[varies] = middle - factor * below, middle + factor * above
        return found


@dataclass(frozen=True)
class Draws(Fitted):
    conditional: Conditional
    samples: tuple[int, ...] = ()
    counted_by: dict[str, str] = field(default_factory=dict)
    ranges: Ranges | None = None
    point: str | None = None
    """Either "mean", "median", or None for a mean unless a few draws carry it."""

    @classmethod
    def of(
        cls, spec: Specification, values: Arrays, samples: tuple[int, ...], *others: Any
    ) -> Self:
        """The values are by chain and draw first."""
        return cls(of_draws(spec, values, samples), samples, *others)

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        return Layout(self.spec)

    def thinned(self, most: int) -> Self:
        """Return evenly spaced draws, as one chain."""
        kept = evenly_spaced(self.samples, most)
        return replace(self, conditional=self.conditional.take(kept), samples=kept[0].shape)

    def by_medians(self) -> Self:
        return replace(self, point="median")

    def summed_up(self, draws: Floats) -> tuple[Floats, Flags]:
        return _summed_up(draws, self.point)

    def at(self, draw: tuple[int, ...]) -> Self:
        return replace(self, conditional=self.conditional.take(draw), samples=())

    def points(self) -> Iterator[Self]:
        thinned = self.thinned(MOST_POINTS)
        with progress("Draws", thinned.samples[1]) as advance:
            for at in np.ndindex(thinned.samples):
                yield thinned.at(at)
                advance(1)

    def chunks(self, n_rows: int, with_errors: bool = False) -> Iterator[slice]:
        step = max(1, CHUNK // int(np.prod(self.samples) * self.spec.k))
        if not self.conditional.samples:  # One point takes all rows at once, as a fit does.
            step = n_rows
        with progress("Predictions", n_rows) as advance:
            for start in range(0, n_rows, step):
                yield slice(start, min(start + step, n_rows))
                advance(step)

    def log_ratios(self, level: float) -> Summary:
        by_label = np.zeros((*self.samples, len(self.layout.labels) + 1))
        for term in self.spec.mean_terms:
            is_slope = np.array(term.labels) != INTERCEPT  # An intercept is no ratio.
            at = self.layout.variables[term.name].positions
            by_label[:, :, at] = self.variables[term.name] * is_slope
        return Sampled(by_label[..., :-1], True, self.point).summary(level)

    def effects_of(self, term: RandomTerm) -> tuple[Floats, Floats]:
        draws = self.variables[term.name].reshape(np.prod(self.samples), -1)
        average = np.median if self.point == "median" else np.mean
        return average(draws, axis=0), draws.std(axis=0)

    def first_effects(self, term: RandomTerm, level: float, joint: bool) -> Iterator[Summary]:
        draws = self.variables[term.name].reshape(*self.samples, term.n_levels, len(term.rates), -1)
        for of_margin in np.moveaxis(draws[..., 0], -1, 0):
            found = Sampled(of_margin, point=self.point or "mean")
            yield found.joint_summary(level) if joint else found.summary(level)

    def average_mean(self, x: Covariates, weights: Floats) -> Sampled:
        first, kind = number_rows(x.keys)
        x, weights = x.take(first), np.bincount(kind, weights)
        draws = self.thinned(MOST_AVERAGED).for_new_rows(x, np.random.default_rng(0))
        parts = (weights[at] @ draws.means(x.take(at)) for at in draws.chunks(len(x)))
        return Sampled(np.sum(list(parts), axis=0), point=self.point)

    def each_mean(self, x: Covariates) -> Iterator[Sampled]:
        draws = self.thinned(MOST_AVERAGED).for_new_rows(x, np.random.default_rng(0))
        return (Sampled(each, point=self.point) for each in np.moveaxis(draws.means(x), -1, 0))

    def mean_with_interval(self, x: Covariates | None, n_rows: int, level: float) -> Floats:
        """For a level that is not known, the interval is for that level's own mean."""
        assert x is not None
        draws = self.for_new_rows(x, np.random.default_rng(0))
        found = []
        for some in map(x.take, draws.chunks(n_rows)):
            law, parameters = draws.law(some)
            own_means = law.mean(parameters).reshape(*self.samples, len(some), -1)
            ends = Sampled(own_means).ends(level)
            mean = Sampled(draws.means(some), point=self.point).summary(level)
            found.append((mean.value, *ends, mean.is_median))
        return np.concatenate(found, axis=1)

    def left_out(self, training: Design) -> Iterator[tuple[Law, Parameters, Floats]]:
        """Weighting each draw by one over a row's probability leaves that row out."""
        for point in self.points():
            law, parameters = point.law(training.covariates)
            logp = self.spec.as_recorded(law).logpmf(training.rows.counts, parameters)
            yield law, parameters, np.minimum(-logp, LARGEST_LOG)
