"""Distributions of one count, with the methods of `scipy.stats`."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.clusters import binomial_weights
from pymc_polyaeppli._core.limits import MAX_COUNT, check_grid
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, draw_shape
from pymc_polyaeppli.stats._view import View


def check_tail(q: ArrayLike) -> Floats:
    q = as_floats(q, "q")
    if not (valid := (q >= 0) & (q <= 1 - 1e-7)).all():
        raise ValueError(f"q must lie between 0 and 1 - 1e-7; got {q[~valid][0]}.")
    return q


class Univariate:
    """A distribution of one count, in the manner of `scipy.stats`.

    `polya_aeppli` returns one, and so do a `Multivariate`'s `marginal`, `total` and `portfolio`.

    Examples
    --------
    >>> total = pa.stats.mpa([0.6, 0.6], 0.3, 0.1).total()
    >>> float(total.ppf(0.99)), round(float(total.tail_mean(0.99)), 2)
    (7.0, 8.56)
    """

    _limit: int
    _slack = 0.0  # The absolute error of a cumulative probability.

    def __init__(self, view: View) -> None:
        self._view, self._batch_shape = view, view.batch_shape

    def __repr__(self) -> str:
        batch = self._batch_shape
        detail = f"batch of shape {batch}" if batch else f"mean {self.mean():.4g}"
        return f"<count distribution from {self._view.law.family.label}: {detail}>"

    def _logpmf(self, n: Ints) -> Floats:
        """A subclass gives this and `_tail`, or else replaces the methods that call them."""
        raise NotImplementedError

    def _tail(self, n: Ints, upper: bool) -> Floats:
        """Return P(N > n) or P(N <= n), each from its own positive sum."""
        raise NotImplementedError

    def _counts(self, points: Floats) -> Ints:
        counts = as_counts(points, max(self._limit, MAX_COUNT))
        if (largest := counts.max(initial=0)) > self._limit:
            raise ValueError(f"The value {largest:,} is past the limit of {self._limit:,}.")
        return counts

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return log P(N = x).

        Parameters
        ----------
        x : array_like
            Values, which broadcast against the batch of parameters.

        Returns
        -------
        ndarray
            One result for each value.
        """
        points = as_floats(x)
        counts = self._counts(points)
        logp = np.where(counts < 0, -np.inf, self._logpmf(np.maximum(counts, 0)))
        return np.where(np.isnan(points), np.nan, logp)[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return P(N = x).

        Parameters
        ----------
        x : array_like
            Values, which broadcast against the batch of parameters.

        Returns
        -------
        ndarray
            One result for each value.
        """
        return np.exp(self.logpmf(x))

    def _tail_at(self, x: ArrayLike, upper: bool) -> Floats:
        points = np.floor(as_floats(x))
        n = np.maximum(self._counts(points), 0)
        tail = self._tail(n, upper)
        tail = np.where(tail > 0.5, 1 - self._tail(n, not upper), tail)
        ends = [points < 0, np.isposinf(points), np.isnan(points)]
        return np.select(ends, [float(upper), float(not upper), np.nan], tail)[()]

    def cdf(self, x: ArrayLike) -> Floats:
        """Return P(N <= x).

        Parameters
        ----------
        x : array_like
            Values, which broadcast against the batch of parameters.

        Returns
        -------
        ndarray
            One result for each value.
        """
        return self._tail_at(x, upper=False)

    def sf(self, x: ArrayLike) -> Floats:
        """Return P(N > x). Except for a portfolio, it keeps its digits in the far tail.

        Parameters
        ----------
        x : array_like
            Values, which broadcast against the batch of parameters.

        Returns
        -------
        ndarray
            One result for each value.
        """
        return self._tail_at(x, upper=True)

    def _first_guess(self) -> Floats:
        """Return where the search for a quantile begins."""
        return self.mean() + 1

    def _shortfall(self, value: Floats) -> Floats:
        """Return the mean of max(value - N, 0), for whole values."""
        counts = np.arange(value.max(initial=0)).reshape(-1, *[1] * value.ndim)
        check_grid(float(counts.size * value.size), "This tail mean", "Use a smaller batch.")
        return (np.maximum(value - counts, 0) * self.pmf(counts)).sum(axis=0)

    def _refuse_past_limit(self, least: Floats) -> None:
        """Refuse quantiles that are known to be `least` or more, if that is too much."""
        if (least > self._limit).any():
            raise ValueError(f"That quantile is past the limit of {self._limit:,}.")

    def _refuse_far_quantiles(self, q: Floats) -> None:
        """Refuse at once what the moments put past the limit, by Cantelli's inequality."""
        if (self.mean() > self._limit).any():
            inside = (q > 0) & (q < 1)
            odds = 1 / np.where(inside, q, 1.0) - 1
            self._refuse_past_limit(inside * (self.mean() - self.std() * np.sqrt(odds)))

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the least count whose `cdf` is at least q. As in SciPy, 0 gives -1.

        Parameters
        ----------
        q : array_like
            Probabilities.

        Returns
        -------
        ndarray
            One result for each value.
        """
        q = as_floats(q, "q") + np.zeros(self._batch_shape)
        target = np.where((q > 0) & (q < 1), q, 0.5)
        self._refuse_far_quantiles(q)

        def reached(n: Ints) -> np.ndarray:
            # The slack is for rounding, so that ppf(cdf(n)) is n.
            slack = 1e-13 * np.minimum(target, 1 - target) + np.spacing(target) + self._slack
            return self.cdf(n) >= target - slack

        below = np.full(q.shape, -1)
        above = np.broadcast_to(np.minimum(self._first_guess(), self._limit), q.shape).astype(
            np.int64
        )
        while not (done := reached(above)).all():
            self._refuse_past_limit(above[~done] + 1.0)
            below = np.where(done, below, above)
            above = np.where(done, above, np.minimum(2 * above + 1, self._limit))
        while (above - below > 1).any():
            middle = (below + above + 1) // 2
            done = reached(middle)
            below, above = np.where(done, below, middle), np.where(done, middle, above)
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [-1.0, np.inf, above], np.nan)[()]

    def tail_mean(self, q: ArrayLike) -> Floats:
        """Return the mean of the worst share ``1 - q`` of outcomes: the tail value at risk.

        This is the average of `ppf` from `q` to 1, also known as the expected shortfall. It counts
        the part of the quantile's own probability that lies past `q`.

        Parameters
        ----------
        q : array_like
            Probabilities from 0 to 1 - 1e-7.

        Returns
        -------
        ndarray
            One result for each value.
        """
        q = check_tail(q)
        value = np.asarray(np.maximum(self.ppf(q), 0))
        excess = self.mean() - value + self._shortfall(value)
        return (value + np.maximum(excess, 0) / (1 - q))[()]

    def interval(self, confidence: ArrayLike) -> tuple[Floats, Floats]:
        """Return the quantiles that leave equal tails outside a share of the mass.

        Parameters
        ----------
        confidence : array_like
            The share, from 0 to 1.

        Returns
        -------
        tuple of ndarray
            The lower and the upper quantile.
        """
        share = as_floats(confidence, "confidence")
        if ((share < 0) | (share > 1)).any():
            raise ValueError(f"confidence must lie between 0 and 1; got {confidence!r}.")
        return self.ppf((1 - share) / 2), self.ppf((1 + share) / 2)

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw counts.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the batch of draws. It must end in the parameters' batch shape.
        rng : int or Generator, optional
            A seed or a NumPy generator.

        Returns
        -------
        ndarray
            The counts.
        """
        shape = draw_shape(size, self._batch_shape)
        return self._view.draws(shape, np.random.default_rng(rng)).sum(axis=-1)

    def mean(self) -> Floats:
        """Return the mean."""
        return self._view.mean().sum(axis=-1)

    def var(self) -> Floats:
        """Return the variance."""
        return self._view.cov().sum(axis=(-2, -1))

    def std(self) -> Floats:
        """Return the standard deviation."""
        return np.sqrt(self.var())


class SingleMargin(Univariate):
    """One margin with no shared clusters, at a cost linear in the count."""

    _limit = MAX_COUNT

    def _logpmf(self, n: Ints) -> Floats:
        return self._view.logpmf(n[..., None])

    def _tail(self, n: Ints, upper: bool) -> Floats:
        law, parameters = self._view.law.family.clusters, self._view.parameters
        weights = binomial_weights(n, parameters["rho"][..., 0])
        ends = np.arange(weights.shape[-1])
        return (weights * (law.sf if upper else law.cdf)(ends, parameters["lam"])).sum(axis=-1)
