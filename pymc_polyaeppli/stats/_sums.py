"""The distribution of a sum: over a row's margins, or over all rows of a batch as well."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MAX_DRAW
from pymc_polyaeppli._core.matrices import row_blocks
from pymc_polyaeppli.stats._fourier import ACCURACY, distinct_entries, invert
from pymc_polyaeppli.stats._points import Seed, Size, as_floats, draw_shape
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._view import View

MAX_SUM = 50_000
"""The largest value at which a sum over margins is evaluated. The cost is quadratic in it."""

LARGE_MEAN = 1000.0  # Past this, Fourier inversion finds a quantile sooner than the exact sums.
DRAWS = 2**18  # Rows that are drawn at one time.


class Total(Univariate):
    """The sum over all margins. Every term of its law is positive, so the far tail is accurate."""

    _limit = MAX_SUM

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._law = np.empty((0, 0))

    def _table(self, n: Ints) -> Floats:
        """Return the law up to at least the largest of `n`, and then the mass beyond."""
        if self._law.shape[1] < (most := int(n.max(initial=0))) + 2:
            self._law = self._view.total(most)
        return self._law

    def _look_up(self, table: Floats, n: Ints) -> Floats:
        return table[np.arange(len(table)).reshape(self._batch_shape), n]

    def _logpmf(self, n: Ints) -> Floats:
        if self._view.k == 1:
            return self._view.logpmf(n[..., None])
        with np.errstate(divide="ignore"):
            return np.log(self._look_up(self._table(n), n))

    def _tail(self, n: Ints, upper: bool) -> Floats:
        law = self._table(n)
        return self._look_up(law[:, :0:-1].cumsum(axis=1)[:, ::-1] if upper else law.cumsum(1), n)

    def ppf(self, q: ArrayLike) -> Floats:
        q = as_floats(q, "q") + np.zeros(self._batch_shape)
        central, largest = (np.minimum(q, 1 - q) > 1e-6).all(), np.max(self.mean(), initial=0.0)
        self._refuse_far_quantiles(q)
        if not (central and LARGE_MEAN < largest < 4 * MAX_SUM):
            return super().ppf(q)
        n = math.prod(self._batch_shape)
        entry, result = np.arange(n).reshape(self._batch_shape), np.empty(q.shape)
        for i in range(n):
            its = np.broadcast_to(entry == i, q.shape)
            result[its] = Portfolio(self._view.flat([i])).ppf(q[its])
        self._refuse_past_limit(result)
        return result[()]


class TotalMoments(NamedTuple):
    """Those of a total over independent rows."""

    mean: Floats
    variance: Floats
    squared_means: Floats
    """The sum of the rows' own."""
    largest_mean: float
    """That of any one row."""
    events: float
    """The expected number of events."""
    of_rounding: float
    """The variance that comes of rounding each event's size to a whole number, at random."""


def moments_of_total(view: View, sizes: Floats, entries: Any = None) -> TotalMoments:
    """An event adds its margin's size to the total. `entries` are the `distinct_entries`."""
    rows, times = entries or distinct_entries(view)
    sums, events, largest = np.zeros(3), np.zeros(view.k), 0.0
    for part in row_blocks(len(rows)):
        some = view.flat(rows[part])
        means = some.mean()
        mean = means @ sizes
        sums += [mean, some.cov() @ sizes @ sizes, mean**2] @ times[part]
        events += times[part] @ means
        largest = max(largest, mean.max())
    of_rounding = float(events @ (sizes % 1 * (1 - sizes % 1)))
    return TotalMoments(sums[0], sums[1], sums[2], largest, events.sum(), of_rounding)


class Portfolio(Univariate):
    """The sum over all margins and all entries of a batch, which are taken as independent.

    An event adds its margin's size, which is 1 by default. One that is not whole is rounded up or
    down at random.
    """

    _limit = int(MAX_DRAW)

    def __init__(self, view: View, sizes: Floats | None = None) -> None:
        super().__init__(view)
        self._batch_shape, self._rows = (), distinct_entries(view)
        self._sizes = np.ones(view.k) if sizes is None else sizes
        self._pmf = np.empty(0)

    @cached_property
    def _moments(self) -> TotalMoments:
        return moments_of_total(self._view, self._sizes, self._rows)

    @property
    def _slack(self) -> float:  # type: ignore[override]
        """Rounding turns the generating function's phase by about 1e-16 for each event."""
        return float(np.clip(1e-16 * self.mean(), ACCURACY / 10, 1e-7))

    @cached_property
    def _least(self) -> int:
        """Under e^-45 of the mass lies below this, by Maurer's (2003) bound for positive terms."""
        mean, variance, squares = self.mean(), self.var(), self._moments.squared_means
        # Where each row is itself a sum of independent clusters, the bound needs no squared means.
        spread = variance if self._view.law is self._view.law.family else variance + squares
        return max(int(mean - 9.5 * math.sqrt(spread)), 0)

    def _table(self, n: Ints) -> Floats:
        """Return the law from `_least` up to the largest of `n`, or to where its mass ends."""
        wanted = int(n.max(initial=0))
        while not len(self._pmf) or (
            self._least + len(self._pmf) <= wanted and 1 - self._pmf.sum() > self._slack
        ):
            most = max(
                float(self._first_guess()) + 8 * self._sizes.max(), self._least + 3 * len(self._pmf)
            )
            window = self._least, int(most)
            self._pmf = invert(
                self._view, self._sizes, *self._rows, window, self._moments.largest_mean
            )
        return self._pmf

    def _logpmf(self, n: Ints) -> Floats:
        pmf = np.pad(np.maximum(self._table(n), 0), 1)
        with np.errstate(divide="ignore"):
            return np.log(pmf[np.clip(n - self._least + 1, 0, len(pmf) - 1)])

    def _tail(self, n: Ints, upper: bool) -> Floats:
        below = np.maximum.accumulate(np.clip(np.append(0, self._table(n).cumsum()), 0, 1))
        cdf = below[np.clip(n - self._least + 1, 0, len(below) - 1)]
        return 1 - cdf if upper else cdf

    def _first_guess(self) -> Floats:
        return self.mean() + 8 * self.std()

    def _shortfall(self, value: Floats) -> Floats:
        pmf = self._table(value.astype(np.int64))
        totals = self._least + np.arange(len(pmf))
        return np.maximum(value[..., None] - totals, 0) @ pmf

    def ppf(self, q: ArrayLike) -> Floats:
        q = as_floats(q, "q")
        if ((q > 0) & (q < 1) & (np.minimum(q, 1 - q) < 100 * self._slack)).any():
            raise ValueError(
                f"A portfolio's quantiles need a tail of at least {100 * self._slack:g}."
            )
        return super().ppf(q)

    def mean(self) -> Floats:
        return self._moments.mean

    def var(self) -> Floats:
        return self._moments.variance + self._moments.of_rounding

    def draw_margins(self, shape: tuple[int, ...], rng: Seed) -> Ints:
        """Draw each margin's number of events, on a last axis."""
        generator = np.random.default_rng(rng)
        n = math.prod(self._view.batch_shape)
        result = np.zeros((*shape, self._view.k), dtype=np.int64)
        step = max(1, DRAWS // max(math.prod(shape), 1))
        for start in range(0, n, step):
            some = self._view.flat(np.arange(start, min(start + step, n)))
            result += some.draws((*shape, *some.batch_shape), generator).sum(axis=-2)
        return result

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        return self.draw_margins(draw_shape(size, ()), rng).sum(axis=-1)
