"""The distribution of a total over rows that are dependent, from joint draws of those rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.stats._points import Seed, Size, as_floats, draw_shape
from pymc_polyaeppli.stats._univariate import Univariate, check_tail
from pymc_polyaeppli.stats._view import View

COUNTS = 12_000_000  # So many counts are drawn in all, within the two limits below.
LEAST_DRAWS, MOST_DRAWS = 4000, 50_000
LEAST_BEYOND = 10  # Draws past a quantile. With fewer it is refused.


class JointRows(Protocol):
    """Rows that may share something unseen, which their own distributions do not show."""

    @property
    def are_independent(self) -> bool: ...

    @property
    def n_costly(self) -> int:
        """How many rows have a distribution that is a long sum over random effects."""

    def draws(self, n: int, rng: np.random.Generator) -> Iterator[Ints]:
        """Yield n draws of all rows, some at a time, by draw, row and margin."""

    def forecasts(self, n: int, rng: np.random.Generator) -> Iterator[Ints]:
        """The same, but with groups or a series the draws also hold the estimates' errors."""


def number_of_draws(n_counts: int) -> int:
    return int(np.clip(COUNTS // n_counts, LEAST_DRAWS, MOST_DRAWS))


class SimulatedTotal(Univariate):
    """Its seed is fixed, so the same call gives the same numbers. Its mean is the rows' own."""

    def __init__(self, view: View, joint: JointRows, costs: Floats) -> None:
        super().__init__(view)
        self._batch_shape = ()
        self._joint = joint
        self._costs = costs
        self._n_draws = number_of_draws(view.batch_shape[0] * view.parameters.k)

    def __repr__(self) -> str:
        return f"<total over the rows, from {self._n_draws:,} draws: mean {self.mean():.4g}>"

    def _draw(self, n: int, rng: np.random.Generator) -> Floats:
        totals = [np.empty(0)]
        with progress("Portfolio", n) as advance:
            for counts in self._joint.forecasts(n, rng):
                totals.append(counts.sum(axis=1)[:, self._view.shown] @ self._costs)
                advance(len(counts))
        return np.concatenate(totals)

    @cached_property
    def _totals(self) -> Floats:
        return np.sort(self._draw(self._n_draws, np.random.default_rng(0)))

    def _share_below(self, x: ArrayLike, with_equal: bool) -> Floats:
        points = as_floats(x)
        rounding = 1e-12 * np.abs(np.where(np.isfinite(points), points, 0))
        if with_equal:
            places = np.searchsorted(self._totals, points + rounding, "right")
        else:
            places = np.searchsorted(self._totals, points - rounding, "left")
        return np.where(np.isnan(points), np.nan, places / self._n_draws)[()]

    def _tail_at(self, x: ArrayLike, upper: bool) -> Floats:
        below = self._share_below(x, with_equal=True)
        return 1 - below if upper else below

    def logpmf(self, x: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self._share_below(x, True) - self._share_below(x, False))

    def _require_enough_beyond(self, q: Floats) -> None:
        least = LEAST_BEYOND / self._n_draws
        if ((q > 0) & (q < 1) & (np.minimum(q, 1 - q) < least * (1 - 1e-9))).any():
            raise ValueError(
                f"This total rests on {self._n_draws:,} draws, so its quantiles need a tail of at "
                f"least {least:.2g}. For a farther one, take the quantile of more draws from rvs."
            )

    def ppf(self, q: ArrayLike) -> Floats:
        q = as_floats(q, "q")
        self._require_enough_beyond(q)
        is_inside = (q > 0) & (q < 1)
        places = np.ceil(np.where(is_inside, q, 0.5) * self._n_draws - 1e-9).astype(int) - 1
        return np.select([q == 0, q == 1, is_inside], [-1.0, np.inf, self._totals[places]], np.nan)[
            ()
        ]

    def tail_mean(self, q: ArrayLike) -> Floats:
        q = check_tail(q)
        value = np.maximum(self.ppf(q), 0)
        excess = np.maximum(self._totals - value[..., None], 0).mean(axis=-1)
        return np.where(q > 0, value + excess / (1 - q), self.mean())[()]

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Any:
        shape = draw_shape(size, ())
        totals = self._draw(int(np.prod(shape)), np.random.default_rng(rng)).reshape(shape)
        return (totals.astype(np.int64) if (self._costs == 1).all() else totals)[()]

    def mean(self) -> Floats:
        return self._view.mean().sum(axis=0) @ self._costs

    def var(self) -> Floats:
        return np.asarray(self._totals.var(ddof=1))[()]
