"""Laws of the number of clusters, Z, given its rate.

Methods that take `xp` are written once for two array libraries: NumPy with a `Generator`, and
`pytensor.tensor` with an object that offers the generator's `poisson`, `gamma` and `uniform`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from pymc_polyaeppli._core.series import BERNOULLI, BERNOULLI_INTEGRAL, Floats


class ClusterLaw(ABC):
    weighted: int
    """1 if the series weighs z clusters by 1 / (z + 1)!, and 0 if by 1 / z!."""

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
    def pgf(self, s: Floats, rate: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, xp: Any, rng: Any, rate: Any) -> Any: ...

    def pmf(self, z: Any, rate: Floats) -> Floats:
        log_weight = special.xlogy(z, rate) - special.gammaln(z + 1 + self.weighted)
        return np.exp(self.log_none(np, rate) + log_weight)


class Poisson(ClusterLaw):
    """MPA's law."""

    weighted = 0

    def mean(self, rate: Floats) -> Floats:
        return rate

    var = mean

    def rate_with_mean(self, mean: Floats) -> Floats:
        return mean

    def log_none(self, xp: Any, rate: Any) -> Any:
        return -rate

    def cdf(self, z: Any, rate: Floats) -> Floats:
        return special.gammaincc(z + 1, rate)

    def sf(self, z: Any, rate: Floats) -> Floats:
        return special.gammainc(z + 1, rate)

    def pgf(self, s: Floats, rate: Floats) -> Floats:
        return np.exp(rate * (s - 1))

    def draw(self, xp: Any, rng: Any, rate: Any) -> Any:
        return rng.poisson(rate)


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

    def pgf(self, s: Floats, rate: Floats) -> Floats:
        # (e^(λs) - 1) / (s (e^λ - 1)), arranged so that nothing overflows.
        ratio = special.exprel(-rate * np.abs(s)) / special.exprel(-rate)
        return np.exp(rate * (np.maximum(s, 0) - 1)) * ratio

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
