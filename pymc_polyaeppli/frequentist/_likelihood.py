"""A family's log-likelihood as a function of one vector, and its form without covariates."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.cells import merge_cells, sample_moments
from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.frequentist._newton import Objective, Rowwise

MAX_RHO = 1 - 1e-9  # Clusters of a billion events: far past the largest count.

DECISIVE = 5.0
"""Rival maxima arise where the data barely tell the parts of the model apart. A maximum this many
standard errors inside every bound has shown none in random searches; tests keep up that search."""


class Likelihood(Objective):
    """The vector theta holds what sets the rates, then rho, then the reciprocals of the extras.

    `transform` maps it to the values that users see, but for those reciprocals.
    """

    def __init__(
        self,
        family: Family,
        counts: Ints,
        frequencies: Ints,
        names: tuple[str, ...],
        rho_margins: bool,
        rate_labels: list[str],
    ) -> None:
        self.family, self.counts, self.names, self.rho_margins = family, counts, names, rho_margins
        self.frequencies = frequencies.astype(float)
        rho_labels = [f"rho[{name}]" for name in names] if rho_margins else ["rho"]
        self.labels = [*rate_labels, *rho_labels, *family.extras]
        self.n_rho = len(rho_labels)
        self.rho = slice(len(rate_labels), len(rate_labels) + self.n_rho)
        self.extras = slice(self.rho.stop, None)
        self.lower, self.upper = np.zeros(len(self.labels)), np.full(len(self.labels), np.inf)
        self.upper[self.rho] = MAX_RHO
        self.transform = np.eye(len(self.labels))
        # Only a row with two margins tells shared clusters from a margin's own.
        self.has_shared = bool(((counts != MISSING).sum(axis=1) > 1).any())

    @abstractmethod
    def rates(self, xp: Any, values: Any) -> tuple[Any, Any]:
        """Return lam and lam_shared from `transform @ theta`, in NumPy or PyTensor."""

    @abstractmethod
    def blocks(self, values: Any) -> dict[str, Any]:
        """Split the part of `transform @ theta` that sets the rates into the model's variables."""

    @abstractmethod
    def starts(self) -> Iterator[Floats]:
        """Yield points to climb from, the most promising first."""

    @abstractmethod
    def with_counts(self, counts: Ints, frequencies: Ints, rows: Ints) -> Self:
        """Return the likelihood of other counts, each seen with the covariates of one of `rows`."""

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        # Scaling all frequencies moves no maximum, so it must not change the answer.
        information = -hessian / self.frequencies.min()
        room = np.where(np.isfinite(self.lower), theta - self.lower, 1.0)  # Else it is a log.
        curvatures, axes = np.linalg.eigh(information * room * room[:, None])
        return bool(curvatures[0] > 1 and (axes**2 @ (1 / curvatures)).max() < DECISIVE**-2)

    def settle(self, theta: Floats) -> Floats:
        """Return a maximum in its standard form, if several points stand for it."""
        return theta

    def report(self, values: Floats) -> Floats:
        """Turn `transform @ theta` into the values that users see, or back."""
        values = values.copy()
        with np.errstate(divide="ignore"):
            values[..., self.extras] = 1 / values[..., self.extras]
        return values

    def parameters_with(self, lam: Floats, lam_shared: Floats, theta: Floats) -> Parameters:
        rho = np.broadcast_to(theta[self.rho], len(self.names))
        extras = self.report(theta)[self.extras]
        return Parameters(lam, np.asarray(lam_shared), rho, tuple(map(np.asarray, extras)))

    def parameters(self, theta: Floats) -> Parameters:
        return self.parameters_with(*self.rates(np, self.transform @ theta), theta)

    def run_kernel(
        self, counts: Ints, lam: Floats, lam_shared: Floats, rest: Floats
    ) -> tuple[Floats, Floats]:
        """Return logp, and scores in the k + 1 rates and in `rest`, the end of theta."""
        logp, d_lam, d_shared, d_rho, *d_extras = self.family.kernel(
            counts, lam, lam_shared, rest[None, : self.n_rho], *rest[self.n_rho :, None]
        )
        d_rho = d_rho if self.rho_margins else d_rho @ np.ones(counts.shape[1])
        return logp, np.column_stack([d_lam, d_shared, d_rho, *d_extras])

    def guesses(
        self, mean: Floats, variance: Floats, covariance: float
    ) -> Iterator[tuple[float, Floats]]:
        """Yield pairs: the share of the smallest margin's clusters that is shared, and theta's end.

        Small samples have several maxima, which put the dependence and the excess variance down to
        different parts of the model. There is a guess near each.
        """
        seen = mean > 0
        excess, base = np.where(seen, np.maximum(variance - mean, 0), 0), np.where(seen, mean, 1)
        each = excess / (excess + 2 * base)
        rho = each if self.rho_margins else np.array([excess.sum() / (excess + 2 * base).sum()])
        rho = np.minimum(rho, 0.999)
        some = seen if self.rho_margins else seen.any(keepdims=True)
        moderate = np.maximum(rho, 0.1 * some)
        share = float(np.clip(covariance * (1 - rho.mean()) / base.min(), 0.1, 0.8))
        plans = [
            (share, rho, 0.0),
            (0.0, moderate, 0.0),
            (0.98, moderate, 0.0),
            (0.5, 0 * rho, 0.0),
        ]
        if self.family.extras:
            spread = max(float(excess.sum() / (base * base).sum()), 0.1 / base.max()) * seen.any()
            plans = [
                (share / 2, rho / 2, spread / 2),
                (0.0, 0 * rho, spread),
                (0.9, rho / 4, spread),
                *plans,
            ]
        for share, rho, spread in plans:
            yield share * self.has_shared, np.append(rho, [spread] * len(self.family.extras))

    def split_means(self, mean: Floats, share: float, rest: Floats) -> Floats:
        """Return the k + 1 rates that give these means, under one of the `guesses`."""
        clusters = mean * (1 - rest[: self.n_rho])
        shared = share * clusters.min(axis=-1, keepdims=True)
        return self.family.law.rate_with_mean(np.concatenate([clusters - shared, shared], axis=-1))


def rough_moments(counts: Ints, frequencies: Any) -> tuple[Floats, Floats, float]:
    """Return means, variances and the mean covariance, with zero for what the data do not show."""
    mean, cov = map(np.nan_to_num, sample_moments(counts, frequencies))
    pairs = max(cov.size - len(cov), 1)
    return mean, cov.diagonal(), (cov.sum() - cov.trace()) / pairs


class TableLikelihood(Likelihood, Rowwise):
    """The same rates in every row. They are theta's first k + 1 entries."""

    def __init__(
        self,
        family: Family,
        counts: Ints,
        frequencies: Ints,
        names: tuple[str, ...],
        rho_margins: bool,
    ) -> None:
        labels = [*(f"lam[{name}]" for name in names), "lam_shared"]
        super().__init__(family, counts, frequencies, names, rho_margins, labels)
        self.upper[len(names)] = np.inf if self.has_shared else 0.0

    def rates(self, xp: Any, values: Any) -> tuple[Any, Any]:
        return values[: len(self.names)], values[len(self.names)]

    def blocks(self, values: Any) -> dict[str, Any]:
        return dict(zip(("lam", "lam_shared"), self.rates(np, values), strict=True))

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        k = len(self.names)
        return self.run_kernel(self.counts, theta[None, :k], theta[k : k + 1], theta[k + 1 :])

    def starts(self) -> Iterator[Floats]:
        mean, variance, covariance = rough_moments(self.counts, self.frequencies)
        for share, rest in self.guesses(mean, variance, covariance):
            yield np.append(self.split_means(mean, share, rest), rest)

    def with_counts(self, counts: Ints, frequencies: Ints, rows: Ints) -> Self:
        cells, merged, _ = merge_cells(counts, frequencies)
        return type(self)(self.family, cells, merged, self.names, self.rho_margins)
