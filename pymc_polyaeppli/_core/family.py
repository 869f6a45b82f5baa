"""What the library needs to know about a family. MPA and WMPA differ in their cluster law only."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from pymc_polyaeppli._core.clusters import ClusterLaw, draw_events
from pymc_polyaeppli._core.limits import MAX_COUNT, MAX_DRAW
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints, series_kernel

CHUNK = 2**20  # Counts in one call of a kernel, which also fills arrays of gradients.


def _diagonal(values: Floats) -> Floats:
    return values[..., None] * np.eye(values.shape[-1])


@dataclass(frozen=True)
class Family:
    """A family whose k + 1 cluster counts are independent draws from `law`.

    A subclass may tie the rates together, and name further parameters in `extras`. Each of those
    is positive, and gives back the plain family as it grows; so kernels and fitters work with its
    reciprocal, whose boundary is zero.
    """

    name: str
    label: str
    law: ClusterLaw

    extras: ClassVar[tuple[str, ...]] = ()
    max_total: ClassVar[float] = np.inf
    """The largest sum of one row's counts."""

    @property
    def kernel(self) -> partial[tuple[Floats, ...]]:
        """Maps rows of counts, lam, lam_shared, rho and 1 / extras to logp and its gradients."""
        return partial(series_kernel(), bool(self.law.weighted))

    def log_all_zero(self, xp: Any, rates: Any, *extras: Any) -> Any:
        """Return the log chance of no cluster at all."""
        return self.law.log_none(xp, rates).sum(axis=-1)

    def series_rule(self, xp: Any, total: Any, rates: Any, *extras: Any) -> tuple[Any, Any]:
        """Return multipliers g and log weights w, on a new last axis, that normalise the series.

        A row whose counts add up to 1, ..., `total` has probability Π (1 - ρ)^n Σ e^w F(gλ).
        """
        log_weight = self.log_all_zero(xp, rates)[..., None]
        return xp.ones_like(log_weight), log_weight

    def cluster_cov(self, rates: Floats, *extras: Floats) -> Floats:
        """Return the covariance of the cluster counts. Their mean is the law's."""
        return _diagonal(self.law.var(rates))

    def cluster_pgf(self, s: Floats, rates: Floats, *extras: Floats) -> Floats:
        return self.law.pgf(s, rates).prod(axis=-1)

    def draw_multiplier(self, xp: Any, rng: Any, *extras: Any) -> Any:
        """Draw the factor on all rates of a row, given which the cluster counts are independent."""
        return xp.ones(())

    def multiplier_posterior(
        self, counts: Ints, shared: Ints, parameters: Parameters
    ) -> tuple[Floats, Floats, Floats]:
        """Return the multiplier's law given `counts` and the number of `shared` clusters.

        It is a mixture of gamma laws: their weights, means and relative variances, on a last axis.
        """
        return np.ones(1), np.ones(1), np.zeros(1)

    def total_stages(
        self, most: int, rates: Floats, *extras: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Split a row's clusters into independent groups, for rates of shape (rows, k + 1).

        For each, yield P(z clusters) for z up to `most`, the chance of more, and the chance that a
        cluster is of each of the k + 1 kinds.
        """
        for kind, rate in zip(np.eye(rates.shape[-1]), rates.T, strict=True):
            pmf = self.law.pmf(np.arange(most + 1), rate[:, None])
            yield pmf, self.law.sf(most, rate), np.broadcast_to(kind, rates.shape)

    # Everything below follows from the description above.

    def logpmf(self, counts: Ints, parameters: Parameters) -> Floats:
        """Return log P(counts), broadcasting the leading axes."""
        shape = np.broadcast_shapes(counts.shape[:-1], parameters.batch_shape)
        rows = shape or (1,)
        counts = np.broadcast_to(counts, (*rows, parameters.k))
        full = parameters.broadcast_to(rows)
        result = np.empty(rows)
        step = max(1, CHUNK // max(1, counts[:1].size))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            p = full.take(part).flatten(result[part].shape)
            reciprocals = (1 / extra for extra in p.extras)
            flat = counts[part].reshape(-1, p.k)
            logp = self.kernel(flat, p.lam, p.lam_shared, p.rho, *reciprocals)[0]
            result[part] = logp.reshape(result[part].shape)
        return result.reshape(shape)

    def check_size(self, counts: Ints) -> None:
        """Refuse counts past the family's limits."""
        if (largest := counts.max(initial=0)) > MAX_COUNT:
            raise ValueError(f"The count {largest:,} is past the limit of {MAX_COUNT:,}.")
        if (largest := np.maximum(counts, 0).sum(axis=-1).max(initial=0)) > self.max_total:
            raise ValueError(
                f"The counts of a row add up to {largest:,}, past {self.label}'s limit of "
                f"{self.max_total:,}. MPA and WMPA take counts up to {MAX_COUNT:,}."
            )

    def mean(self, parameters: Parameters) -> Floats:
        return event_mean(self.law.mean(parameters.rates), parameters.rho)

    def cov(self, parameters: Parameters) -> Floats:
        rates = parameters.rates
        cluster_cov = self.cluster_cov(rates, *parameters.extras)
        return event_cov(self.law.mean(rates), cluster_cov, parameters.rho)

    def draw(self, xp: Any, rng: Any, lam: Any, lam_shared: Any, rho: Any, *extras: Any) -> Any:
        """Draw one row for each row of parameters, which share their full batch shape."""
        multiplier = self.draw_multiplier(xp, rng, *extras)
        own = self.law.draw(xp, rng, lam * multiplier[..., None])
        shared = self.law.draw(xp, rng, lam_shared * multiplier)
        return draw_events(xp, rng, own + xp.expand_dims(shared, -1), rho)

    def sample(self, parameters: Parameters, shape: tuple[int, ...], rng: Any) -> Ints:
        """Draw rows with NumPy, in a batch of the given shape."""
        if not can_draw(parameters.lam, parameters.lam_shared, parameters.rho):
            raise ValueError(CANNOT_DRAW)
        p = parameters.flatten(shape)
        return self.draw(np, rng, p.lam, p.lam_shared, p.rho, *p.extras).reshape((*shape, p.k))


CANNOT_DRAW = (
    "Cannot draw: rates must be at least 0, rho in [0, 1), alpha above 0, and the expected counts "
    f"under {MAX_DRAW:.0e}. If these are prior draws, use narrower priors."
)


def can_draw(lam: Any, lam_shared: Any, rho: Any) -> Any:
    shared = lam_shared[..., None]
    return ((lam >= 0) & (shared >= 0) & (rho >= 0) & (lam + shared < MAX_DRAW * (1 - rho))).all()


def event_mean(cluster_mean: Floats, rho: Floats) -> Floats:
    """Return the margins' means from those of the k + 1 cluster counts."""
    return (cluster_mean[..., :-1] + cluster_mean[..., -1:]) / (1 - rho)


def event_cov(cluster_mean: Floats, cluster_cov: Floats, rho: Floats) -> Floats:
    """Return the margins' covariance from the moments of the k + 1 cluster counts."""
    rows = cluster_cov[..., :-1, :] + cluster_cov[..., -1:, :]
    size = 1 / (1 - rho)
    between = (rows[..., :-1] + rows[..., -1:]) * size[..., None] * size[..., None, :]
    return between + _diagonal(event_mean(cluster_mean, rho) * rho * size)


def correlation(cov: Floats) -> Floats:
    """Return correlations; NaN for a margin that does not vary."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return cov / (sd[..., None] * sd[..., None, :])


def dispersion_index(mean: Floats, cov: Floats) -> Floats:
    """Return the generalized dispersion index of Kokonendji and Puig (2018)."""
    root = np.sqrt(mean)
    with np.errstate(invalid="ignore"):
        return np.einsum("...i,...ij,...j->...", root, cov, root) / (mean * mean).sum(axis=-1)
