"""The law of the largest of some correlated t statistics, for intervals that hold jointly.

The statistics are a random radius times a random direction. Given the direction, their largest
has an F law. So only the directions are simulated, and small p-values keep their digits.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, stdtrit

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli.report.intervals._wald import two_sided, wald_quantile

MOST_STATISTICS = 2000
DIRECTIONS = 2**16  # A 95% level is then right to about 0.001.
CHUNK = 2**12  # Directions that are held at one time.
BINS = 256  # Directions that reach equally far are taken together.
NO_VARIANCE = 1e-10  # A smaller eigenvalue of the correlations is rounding error.


def require_few_enough(n_statistics: int) -> None:
    if n_statistics > MOST_STATISTICS:
        raise Unsupported(
            f"joint=True is for up to {MOST_STATISTICS:,} estimates, and these are "
            f"{n_statistics:,}. Ask for fewer, or leave joint= out."
        )


class LargestT:
    """`dfs` are the statistics' degrees of freedom. Where they differ, each statistic is taken to
    the one with the same p-value under their median."""

    def __init__(self, correlations: Floats, dfs: Floats) -> None:
        self.dfs = dfs
        self.df = float(np.quantile(dfs, 0.5, method="lower"))
        variances, axes = np.linalg.eigh(correlations)
        is_kept = variances > NO_VARIANCE
        self.rank = int(is_kept.sum())
        # Unlike its axes, the symmetric root does not jump with rounding error.
        root = axes[:, is_kept] * np.sqrt(variances[is_kept])
        rng = np.random.default_rng(0)
        reaches = []
        for _ in range(DIRECTIONS // CHUNK):
            directions = axes[:, is_kept].T @ rng.normal(size=(len(axes), CHUNK))
            reaches.append(
                np.abs(root @ directions).max(axis=0) / np.linalg.norm(directions, axis=0)
            )
        reach = np.concatenate(reaches)
        bins = (reach / reach.max() * BINS).astype(int)
        counts = np.bincount(bins)
        self._reaches = np.bincount(bins, reach)[counts > 0] / counts[counts > 0]
        self._weights = counts[counts > 0] / DIRECTIONS

    def _any_below(self, p_values: Floats) -> Floats:
        """Return the chance that any statistic has a smaller p-value of its own."""
        squares = (stdtrit(self.df, p_values / 2)[..., None] / self._reaches) ** 2
        if self.df == np.inf:
            tails = chdtrc(self.rank, squares)
        else:
            tails = fdtrc(self.rank, self.df, squares / self.rank)
        # The sum of the statistics' own chances is Bonferroni's bound.
        return np.clip(tails @ self._weights, p_values, np.minimum(len(self.dfs) * p_values, 1))

    def p_values(self, statistics: Floats) -> Floats:
        return self._any_below(two_sided(statistics, self.dfs))

    def quantiles(self, level: float) -> Floats:
        """Return how many standard errors each interval reaches to each side."""

        def excess(log_p: float) -> float:
            return float(self._any_below(np.exp(log_p))) - (1 - level)

        least, most = np.log(1 - level) - np.log([2 * len(self.dfs), 1 / (1 + 1e-9)])
        return wald_quantile(1 - np.exp(brentq(excess, least, most)), self.dfs)
