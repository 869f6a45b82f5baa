"""GammaMPA: MPA with one gamma multiplier, of mean 1 and shape alpha, on all rates of a row."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.gamma_series import MAX_TOTAL, MIN_VARIANCE, gamma_kernel
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints

MAX_ALPHA = 1 / MIN_VARIANCE


def _log_no_clusters(xp: Any, alpha: Any, total_rate: Any) -> Any:
    """Return log E[e^(-gΛ)]."""
    alpha = xp.minimum(alpha, MAX_ALPHA)
    return -alpha * xp.log1p(total_rate / alpha)


def _log_moments(most: int, alpha: Floats, total_rate: Floats) -> Floats:
    """Return log E[g^J e^(-gΛ)] for J up to `most`, on a new last axis."""
    alpha, total_rate = alpha[..., None], total_rate[..., None]
    steps = np.log1p(np.arange(most + 1) / alpha) - np.log1p(total_rate / alpha)
    return _log_no_clusters(np, alpha, total_rate) + np.cumsum(steps, axis=-1) - steps


class GammaFamily(Family):
    extras = ("alpha",)
    max_total = MAX_TOTAL

    @property
    def kernel(self) -> partial[tuple[Floats, ...]]:
        return partial(gamma_kernel())

    def log_all_zero(self, xp: Any, rates: Any, *extras: Any) -> Any:
        return _log_no_clusters(xp, extras[0], rates.sum(axis=-1))

    def series_rule(self, xp: Any, total: Any, rates: Any, *extras: Any) -> tuple[Any, Any]:
        # Each term of F makes x = (α + Λ) g a gamma variable. Those are all about equally wide in
        # √x, and near zero in log x, so the trapezoid rule runs in τ, where √x = log(1 + e^τ). By
        # Chernoff's bounds the tails that it leaves out are under 1e-13.
        alpha = xp.minimum(extras[0], MAX_ALPHA)[..., None]
        total_rate, centre = rates.sum(axis=-1)[..., None], xp.sqrt(alpha + 1)
        lowest = xp.maximum(centre * xp.exp(-15 / (alpha + 1) - 0.5), centre - 4)
        start, stop = lowest + xp.log(-xp.expm1(-lowest)), xp.sqrt(alpha + total) + 5
        count = xp.ceil(3 * (22 + xp.sqrt(1.0 * total)))
        tau = start + (stop - start) * xp.arange(count) / (count - 1)
        root = xp.logaddexp(0.0, tau)
        # The log density of τ when x has shape α + 1, in a form that holds at large α.
        offset = (root - centre) / centre
        log_ratio = xp.where(offset > -0.5, xp.log1p(offset), xp.log(root / centre))
        density = 2 * (alpha + 1) * (log_ratio - offset - offset**2 / 2) - log_ratio + (tau - root)
        density -= xp.log(xp.exp(density).sum(axis=-1, keepdims=True))
        g = root**2 / (alpha + total_rate)
        return g, density - (alpha + 1) * xp.log1p(total_rate / alpha) - xp.log(g)

    def cluster_cov(self, rates: Floats, *extras: Floats) -> Floats:
        (alpha,) = extras
        outer = rates[..., None] * rates[..., None, :]
        return super().cluster_cov(rates) + outer / np.asarray(alpha)[..., None, None]

    def cluster_pgf(self, s: Floats, rates: Floats, *extras: Floats) -> Floats:
        return np.exp(_log_no_clusters(np, extras[0], (rates * (1 - s)).sum(axis=-1)))

    def draw_multiplier(self, xp: Any, rng: Any, *extras: Any) -> Any:
        alpha = xp.minimum(extras[0], MAX_ALPHA)
        return rng.gamma(alpha, 1.0) / alpha

    def multiplier_posterior(
        self, counts: Ints, shared: Ints, parameters: Parameters
    ) -> tuple[Floats, Floats, Floats]:
        # Given J clusters in all, g is Gamma(α + J, α + Λ). The law of J is a convolution.
        (alpha,) = parameters.extras
        shape = np.broadcast_shapes(counts.shape[:-1], shared.shape, parameters.batch_shape)
        most = int(counts.max(axis=tuple(range(counts.ndim - 1)), initial=0).sum())
        check_grid(np.prod(shape) * (most + 1.0), "This conditional", "Use a smaller batch.")
        ways = np.where(np.arange(most + 1) == shared[..., None], 0.0, -np.inf)
        ways = np.broadcast_to(ways, (*shape, most + 1))
        for i in range(parameters.k):
            n, lam, rho = counts[..., i], parameters.lam[..., i], parameters.rho[..., i]
            before, ways = ways, np.full(ways.shape, -np.inf)
            for z in range(n.max(initial=0) + 1):
                own = special.xlogy(z, lam) - special.gammaln(z + 1)
                own = own + _log_events(n, shared + z, rho)
                term = own[..., None] + before[..., : most + 1 - z]
                ways[..., z:] = np.logaddexp(ways[..., z:], term)
        total_rate = parameters.rates.sum(axis=-1)
        ways += _log_moments(most, alpha, total_rate)
        ways[np.isneginf(ways).all(axis=-1)] = 0.0  # That number of shared clusters has no weight.
        shape_after = np.minimum(alpha, MAX_ALPHA)[..., None] + np.arange(most + 1)
        mean = shape_after / (np.minimum(alpha, MAX_ALPHA) + total_rate)[..., None]
        return special.softmax(ways, axis=-1), mean, 1 / shape_after

    def total_stages(
        self, most: int, rates: Floats, *extras: Floats
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        # All clusters together are negative binomial, and fall into kinds as the rates do.
        alpha, total_rate = np.minimum(extras[0], MAX_ALPHA), rates.sum(axis=-1)
        z = np.arange(most + 1)
        poisson = special.xlogy(z, total_rate[:, None]) - special.gammaln(z + 1)
        yield (
            np.exp(poisson + _log_moments(most, alpha, total_rate)),
            special.betainc(most + 1, alpha, total_rate / (alpha + total_rate)),
            rates / np.where(total_rate > 0, total_rate, 1)[:, None],
        )


def _log_events(n: Ints, clusters: Ints, rho: Floats) -> Floats:
    """Return log P(n events | so many clusters)."""
    possible = (clusters >= 1) & (clusters <= n)
    j, extra = np.maximum(clusters, 1), np.maximum(n - clusters, 0)
    ways = special.gammaln(j + extra) - special.gammaln(j) - special.gammaln(extra + 1)
    log = ways + j * np.log1p(-rho) + special.xlogy(extra, rho)
    return np.where(possible, log, np.where((n == 0) & (clusters == 0), 0.0, -np.inf))
