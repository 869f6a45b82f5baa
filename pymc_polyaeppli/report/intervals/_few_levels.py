"""What a fit keeps of a term with few levels, so that its intervals can allow for that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_polyaeppli._core.arrays import Floats

LEAST_DF = 1.0  # Two levels give so many.
LARGEST_SHARE = 4.0  # Of a variance that can rest on one term, with its noise.


class FewLevels(NamedTuple):
    """A level's own estimate has the variance `cov + noise`. That sum is a scaled chi-square."""

    name: str
    """That of the term."""
    cov: Floats
    """That of a level's effects, by restricted maximum likelihood."""
    noise: Floats
    of_precision: Floats
    """The working values of its levels' precision, such as a series' persistence."""
    dfs: Floats
    """The degrees of freedom of each variance. They are infinite for one that is not estimated."""
    directions: Floats
    """As columns: a root of that part of the estimates' covariance which rests on this term."""

    @property
    def df(self) -> float:
        """The harmonic mean of the finite `dfs`."""
        return max(1 / (1 / self.dfs[self.dfs < np.inf]).mean(), LEAST_DF)

    def moved_by(self, jacobian: Any) -> "FewLevels":
        """Return it for estimates that are a linear function of its own."""
        return self._replace(directions=jacobian @ self.directions)

    def sds_at(self, ratios: Floats) -> Floats:
        """Return the sds if the true variances of a level's estimate were so many times ours."""
        noise = self.noise.diagonal()
        return np.sqrt(np.maximum((self.cov.diagonal() + noise) * ratios - noise, 0))

    def ratios_at(self, chances: Any) -> Floats:
        """Return quantiles of those ratios, with each sd on the last axis."""
        is_estimated = self.dfs < np.inf
        dfs = np.where(is_estimated, np.maximum(self.dfs, LEAST_DF), 1.0)
        return np.where(is_estimated, dfs / chdtri(dfs, chances), np.nan)

    def sd_intervals(self, level: float) -> Floats:
        """Return each sd's two ends; NaN for one that is not estimated."""
        return self.sds_at(self.ratios_at(np.array([[1 - level], [1 + level]]) / 2)).T


def satterthwaite(terms: Sequence[FewLevels], variance: Floats, parts: Sequence[Floats]) -> Floats:
    """Return the degrees of freedom of a variance, some `parts` of which rest on each term.

    A new level's part is larger than its variance, by the noise. Satterthwaite's square would then
    give hardly any freedom. The root comes close to an average over the variance's own law.
    """
    total = np.zeros(np.shape(variance))
    largest = np.zeros(total.shape)
    for term, part in zip(terms, parts, strict=True):
        share = np.divide(part, variance, out=np.zeros(total.shape), where=variance > 0)
        total += np.minimum(share, 1) ** 2 / term.df
        largest = np.maximum(largest, share)
    with np.errstate(divide="ignore", over="ignore"):
        df = np.maximum(1 / total, min(term.df for term in terms))
    return np.maximum(df / np.sqrt(np.clip(largest, 1, LARGEST_SHARE)), LEAST_DF)
