"""Laws of the number of clusters, Z, given its rate.

Methods that take `xp` are written once for two array libraries: NumPy with a `Generator`, and
`pytensor.tensor` with an object that offers the generator's `poisson`, `gamma` and `uniform`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.gamma_density import MIN_VARIANCE
from pymc_polyaeppli._core.kernels.no_cluster import BERNOULLI, BERNOULLI_INTEGRAL
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.moments import diagonal, outer

MAX_ALPHA = 1 / MIN_VARIANCE


class ClusterLaw(ABC):
    weighted: int
    """1 if the series weighs z clusters by 1 / (z + 1)!, and 0 if by 1 / z!."""

    variance: Any = None
    """The variance of a gamma multiplier on each rate, if there is one."""

    def __getitem__(self, index: Any) -> "ClusterLaw":
        """Return the law of `rate[index]`."""
        return self

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def mean(self, rate: Floats) -> Floats: ...

    @abstractmethod
    def var(self, rate: Floats) -> Floats: ...

    @abstractmethod
    def rate_with_mean(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def log_none(self, xp: Any, rate: Any) -> Any:
        """Return log P(Z = 0)."""

    @abstractmethod
    def cdf(self, z: Any, rate: Floats) -> Floats: ...

    @abstractmethod
    def sf(self, z: Any, rate: Floats) -> Floats: ...

    @abstractmethod
    def pgf(self, s: Any, rate: Floats) -> Any: ...

    @abstractmethod
    def draw(self, xp: Any, rng: Any, rate: Any) -> Any: ...

    def pmf(self, most: int, rate: Floats) -> Floats:
        """Return P(Z = z) for z up to `most`, on the last axis, where `rate` has length one."""
        z = np.arange(most + 1)
        log_weight = special.xlogy(z, rate) - special.gammaln(z + 1 + self.weighted)
        return np.exp(self.log_none(np, rate) + log_weight)

    def draw_positive(self, rng: np.random.Generator, rate: Floats) -> Ints:
        """Draw Z given that it is positive, by inverting its upper tail."""
        target = (1 - rng.random(rate.shape)) * self.sf(0, rate)
        below, above = np.zeros(rate.shape, dtype=np.int64), np.ones(rate.shape, dtype=np.int64)
        while (short := self.sf(above, rate) > target).any():
            below, above = np.where(short, above, below), np.where(short, 2 * above, above)
        while (above - below > 1).any():
            middle = (below + above + 1) // 2
            short = self.sf(middle, rate) > target
            below, above = np.where(short, middle, below), np.where(short, above, middle)
        return above


class Poisson(ClusterLaw):
    """MPA's law."""

    weighted = 0

    def mean(self, rate: Floats) -> Floats:
        return rate

    def var(self, rate: Floats) -> Floats:
        return rate

    def rate_with_mean(self, mean: Floats) -> Floats:
        return mean

    def log_none(self, xp: Any, rate: Any) -> Any:
        return -rate

    def cdf(self, z: Any, rate: Floats) -> Floats:
        return special.gammaincc(z + 1, rate)

    def sf(self, z: Any, rate: Floats) -> Floats:
        return special.gammainc(z + 1, rate)

    def pgf(self, s: Any, rate: Floats) -> Any:
        return np.exp(rate * (s - 1))

    def draw(self, xp: Any, rng: Any, rate: Any) -> Any:
        return rng.poisson(rate)


class NegativeBinomial(Poisson):
    """A Poisson count whose rate has a gamma multiplier of mean 1. Variance 0 gives the Poisson."""

    def __init__(self, variance: Any) -> None:
        self.variance = variance

    def __getitem__(self, index: Any) -> "NegativeBinomial":
        return NegativeBinomial(self.variance[index])

    def var(self, rate: Floats) -> Floats:
        return rate + self.variance * rate**2

    def log_none(self, xp: Any, rate: Any) -> Any:
        x = self.variance * rate
        small, large = xp.where(x < 1e-3, x, 0.0), xp.where(x < 1e-3, 1.0, x)
        series = 1.0
        for power in range(6, 0, -1):  # log(1 + x) / x is 0 / 0 at zero.
            series = 1 / power - small * series
        return -rate * xp.where(x < 1e-3, series, xp.log1p(large) / large)

    def log_moments(self, most: int, rate: Floats) -> Floats:
        """Return log E[g^z e^(-g rate)] for the multiplier g, and z as in `pmf`."""
        steps = np.log1p(np.arange(most + 1) * self.variance) - np.log1p(rate * self.variance)
        return self.log_none(np, rate) + np.cumsum(steps, axis=-1) - steps

    def pmf(self, most: int, rate: Floats) -> Floats:
        z = np.arange(most + 1)
        poisson = special.xlogy(z, rate) - special.gammaln(z + 1)
        return np.exp(poisson + self.log_moments(most, rate))

    def _tail(self, z: Any, rate: Floats, upper: bool) -> Floats:
        alpha = 1 / np.maximum(self.variance, MIN_VARIANCE)
        beta = special.betainc if upper else special.betaincc
        poisson = super().sf if upper else super().cdf
        is_poisson = self.variance < MIN_VARIANCE
        return np.where(is_poisson, poisson(z, rate), beta(z + 1, alpha, rate / (alpha + rate)))

    def cdf(self, z: Any, rate: Floats) -> Floats:
        return self._tail(z, rate, upper=False)

    def sf(self, z: Any, rate: Floats) -> Floats:
        return self._tail(z, rate, upper=True)

    def pgf(self, s: Any, rate: Floats) -> Any:
        variance = np.maximum(self.variance, 1e-100)
        return np.exp(-special.log1p(variance * rate * (1 - s)) / variance)

    def draw(self, xp: Any, rng: Any, rate: Any) -> Any:
        alpha = 1 / xp.maximum(self.variance, MIN_VARIANCE)
        return rng.poisson(rate * draw_multiplier(xp, rng, alpha))


def draw_multiplier(xp: Any, rng: Any, alpha: Any) -> Any:
    """Draw gamma variables with mean 1 and shape `alpha`."""
    alpha = xp.minimum(alpha, MAX_ALPHA)
    return rng.gamma(alpha, 1.0) / alpha


def _even_series(coefficients: tuple[float, ...], x: Any) -> Any:
    """Return c1 x² + c2 x⁴ + ..., for coefficients listed highest first."""
    total = 0.0
    for coefficient in coefficients:
        total = (total + coefficient) * x * x
    return total


class WeightedPoisson(ClusterLaw):
    """WMPA's law: a Poisson count given that it is positive, less one.

    Its closed forms are 0 / 0 at rate 0 and lose digits nearby, so small rates use series.
    """

    weighted = 1

    def mean(self, rate: Floats) -> Floats:
        small = np.minimum(rate, 1.0)
        series = small / 2 + _even_series(BERNOULLI, small)
        return np.where(rate < 1, series, 1 / special.exprel(-rate) - 1)

    def var(self, rate: Floats) -> Floats:
        mean = self.mean(rate)
        return (1 + mean) * np.where(rate < 1, rate - mean, 1 - 1 / special.exprel(rate))

    def rate_with_mean(self, mean: Floats) -> Floats:
        # Lambert's W has its branch point at mean 0, where it loses digits.
        x, truncated = np.minimum(mean, 1.0), 1 + np.maximum(mean, 1e-3)
        series = x * (2 - x * (2 / 3 - x * (4 / 9 - x * (44 / 135 - x * 104 / 405))))
        closed = truncated + special.lambertw(-truncated * np.exp(-truncated)).real
        return np.where(mean < 1e-2, series, closed)

    def log_none(self, xp: Any, rate: Any) -> Any:
        small, large = xp.where(rate < 1, rate, 0.5), xp.where(rate < 1, 1.0, rate)
        series = -small / 2 - _even_series(BERNOULLI_INTEGRAL, small)
        return xp.where(rate < 1, series, xp.log(large) - large - xp.log1p(-xp.exp(-large)))

    def cdf(self, z: Any, rate: Floats) -> Floats:
        large = np.maximum(rate, 1.0)
        lower_tail = (special.gammaincc(z + 2, large) - np.exp(-large)) / -np.expm1(-large)
        return np.where(rate < 1, 1 - self.sf(z, rate), lower_tail)

    def sf(self, z: Any, rate: Floats) -> Floats:
        return special.gammainc(z + 2, rate) / np.where(rate > 0, -np.expm1(-rate), 1)

    def pgf(self, s: Any, rate: Floats) -> Any:
        # (e^(λs) - 1) / (s (e^λ - 1)), arranged so that nothing overflows.
        power = rate * s
        grows = power.real > 0
        decay = np.where(grows, -power, power)
        ratio = np.where(decay == 0, 1, special.expm1(decay) / np.where(decay == 0, 1, decay))
        return np.exp(np.where(grows, power, 0) - rate) * ratio / special.exprel(-rate)

    def draw(self, xp: Any, rng: Any, rate: Any) -> Any:
        # Draw when the first arrival came, given that one did, and count the arrivals after it.
        # Rejecting zeros instead would take 1 / rate tries.
        rest = rate + xp.log1p(rng.uniform(0.0, xp.ones_like(rate)) * xp.expm1(-rate))
        return rng.poisson(xp.maximum(rest, 0.0))


def draw_events(xp: Any, rng: Any, clusters: Any, rho: Any) -> Any:
    """Draw the number of events in so many geometric clusters."""
    # Events beyond one a cluster are negative binomial. As a gamma mixture of Poisson counts, that
    # holds with no clusters and at rho = 0, where some backends' own samplers fail.
    intensity = rng.gamma(xp.maximum(clusters, 1), 1.0) * (clusters > 0) * (rho / (1 - rho))
    return clusters + rng.poisson(intensity)


def event_mean(cluster_mean: Floats, rho: Floats) -> Floats:
    """Return the margins' means from those of the k + 1 cluster counts."""
    return (cluster_mean[..., :-1] + cluster_mean[..., -1:]) / (1 - rho)


def event_cov(cluster_mean: Floats, cluster_cov: Floats, rho: Floats) -> Floats:
    """Return the margins' covariance from the moments of the k + 1 cluster counts."""
    rows = cluster_cov[..., :-1, :] + cluster_cov[..., -1:, :]
    size = 1 / (1 - rho)
    between = (rows[..., :-1] + rows[..., -1:]) * outer(size)
    return between + diagonal(event_mean(cluster_mean, rho) * rho * size)


def binomial_weights(n: Ints, rho: Floats) -> Floats:
    """Return the chance that n events end 0, 1, ... clusters, on a new last axis.

    Line up events, and end a cluster after each with chance 1 - ρ. Then j clusters hold at most n
    events exactly when the first n events end at least j clusters, and that number is binomial.
    """
    from scipy.stats import binom  # This is slow to import, and fits do not need it.

    ends = np.arange(n.max(initial=0) + 1)
    advice = "Ask for fewer or smaller counts at a time."
    check_grid(float(np.broadcast(n, rho).size * ends.size), "This cumulative sum", advice)
    return binom.pmf(n[..., None] - ends, n[..., None], rho[..., None])
