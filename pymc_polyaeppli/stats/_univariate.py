"""Distributions of one count, with the methods of `scipy.stats`."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MAX_COUNT, check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli._core.total import total_law
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, draw_shape
from pymc_polyaeppli.stats._tails import binomial_weights

MAX_SUM = 50_000
"""The largest value at which a sum over margins is evaluated. The cost is quadratic in it."""


class Univariate(ABC):
    """A distribution of one count. Arguments broadcast against the batch of parameters."""

    _limit: int

    def __init__(self, family: Family, parameters: Parameters) -> None:
        self._family, self._parameters = family, parameters

    def __repr__(self) -> str:
        batch = self._parameters.batch_shape
        detail = f"batch of shape {batch}" if batch else f"mean {self.mean():.4g}"
        return f"<count distribution from {self._family.label}: {detail}>"

    @abstractmethod
    def _logpmf(self, n: Ints) -> Floats: ...

    @abstractmethod
    def _tail(self, n: Ints, upper: bool) -> Floats:
        """Return P(N > n) or P(N <= n), each from its own positive sum."""

    def _counts(self, points: Floats) -> Ints:
        counts = as_counts(points)
        if (largest := counts.max(initial=0)) > self._limit:
            raise ValueError(f"The value {largest:,} is past the limit of {self._limit:,}.")
        return counts

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return log P(N = x)."""
        points = as_floats(x)
        counts = self._counts(points)
        logp = np.where(counts < 0, -np.inf, self._logpmf(np.maximum(counts, 0)))
        return np.where(np.isnan(points), np.nan, logp)[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return P(N = x)."""
        return np.exp(self.logpmf(x))

    def _tail_at(self, x: ArrayLike, upper: bool) -> Floats:
        points = np.floor(as_floats(x))
        n = np.maximum(self._counts(points), 0)
        tail = self._tail(n, upper)
        tail = np.where(tail > 0.5, 1 - self._tail(n, not upper), tail)
        ends = [points < 0, np.isposinf(points), np.isnan(points)]
        return np.select(ends, [float(upper), float(not upper), np.nan], tail)[()]

    def cdf(self, x: ArrayLike) -> Floats:
        """Return P(N <= x)."""
        return self._tail_at(x, upper=False)

    def sf(self, x: ArrayLike) -> Floats:
        """Return P(N > x), accurate in the far tail."""
        return self._tail_at(x, upper=True)

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the least count whose `cdf` is at least q. As in SciPy, 0 gives -1."""
        q = as_floats(q, "q") + np.zeros(self._parameters.batch_shape)
        target = np.where((q > 0) & (q < 1), q, 0.5)

        def reached(n: Ints) -> np.ndarray:
            # The slack is for rounding, so that ppf(cdf(n)) is n.
            slack = 1e-13 * np.minimum(target, 1 - target) + np.spacing(target)
            return self.cdf(n) >= target - slack

        below = np.full(q.shape, -1)
        above = np.broadcast_to(np.minimum(self.mean() + 1, self._limit), q.shape).astype(np.int64)
        while not (done := reached(above)).all():
            if (above[~done] == self._limit).any():
                raise ValueError(f"That quantile is past the limit of {self._limit:,}.")
            below = np.where(done, below, above)
            above = np.where(done, above, np.minimum(2 * above, self._limit))
        while (above - below > 1).any():
            middle = (below + above + 1) // 2
            done = reached(middle)
            below, above = np.where(done, below, middle), np.where(done, middle, above)
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [-1.0, np.inf, above], np.nan)[()]

    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]:
        """Return the quantiles that leave equal tails outside a share `confidence` of the mass."""
        share = as_floats(confidence, "confidence")
        if ((share < 0) | (share > 1)).any():
            raise ValueError(f"confidence must lie between 0 and 1; got {confidence!r}.")
        return self.ppf((1 - share) / 2), self.ppf((1 + share) / 2)

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw counts. `rng` is a seed or a NumPy generator."""
        shape = draw_shape(size, self._parameters.batch_shape)
        return self._family.sample(self._parameters, shape, np.random.default_rng(rng)).sum(axis=-1)

    def mean(self) -> Floats:
        """Return the mean."""
        return self._family.mean(self._parameters).sum(axis=-1)

    def var(self) -> Floats:
        """Return the variance."""
        return self._family.cov(self._parameters).sum(axis=(-2, -1))

    def std(self) -> Floats:
        """Return the standard deviation."""
        return np.sqrt(self.var())


class SingleMargin(Univariate):
    """One margin with no shared clusters, at a cost linear in the count."""

    _limit = MAX_COUNT

    def _logpmf(self, n: Ints) -> Floats:
        return self._family.logpmf(n[..., None], self._parameters)

    def _tail(self, n: Ints, upper: bool) -> Floats:
        law = self._family.law
        ends, weights = binomial_weights(n, self._parameters.rho[..., 0])
        return (weights * (law.sf if upper else law.cdf)(ends, self._parameters.lam)).sum(axis=-1)


class Total(Univariate):
    """The sum over all margins."""

    _limit = MAX_SUM

    def __init__(self, family: Family, parameters: Parameters) -> None:
        super().__init__(family, parameters)
        self._law = np.empty((0, 0))

    def _table(self, n: Ints) -> Floats:
        """Return the law up to at least the largest of `n`, and then the mass beyond."""
        if self._law.shape[1] < (most := int(n.max(initial=0))) + 2:
            size = np.prod(self._parameters.batch_shape) * (most + 2.0)
            check_grid(size, "The law of the total", "Use a smaller batch of parameters.")
            self._law = total_law(self._family, self._parameters, most)
        return self._law

    def _look_up(self, table: Floats, n: Ints) -> Floats:
        return table[np.arange(len(table)).reshape(self._parameters.batch_shape), n]

    def _logpmf(self, n: Ints) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._look_up(self._table(n), n))

    def _tail(self, n: Ints, upper: bool) -> Floats:
        law = self._table(n)
        return self._look_up(law[:, :0:-1].cumsum(axis=1)[:, ::-1] if upper else law.cumsum(1), n)
