"""GammaMPA: MPA with one gamma multiplier, of mean 1 and shape alpha, on all rates of a row."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.kernels.gamma import MAX_TOTAL, gamma_kernel
from pymc_polyaeppli._core.laws.clusters import MAX_ALPHA, NegativeBinomial, draw_multiplier
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.mixing.gamma_multiplier import ALPHA, GammaMultiplier
from pymc_polyaeppli._core.parameters import Parameters


def _all_clusters(values: Any) -> NegativeBinomial:
    """Return the law of a row's clusters of all kinds together, at the sum of their rates."""
    return NegativeBinomial(1 / values["alpha"])


class GammaFamily(Family):
    shape = ALPHA
    ties_margins = True
    max_total, cost = MAX_TOTAL, 30.0

    @property
    def kernel(self) -> partial[tuple[Floats, ...]]:
        return partial(gamma_kernel())

    def open_scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        return self.as_mixture.scores(counts, inputs)

    @property
    def as_mixture(self) -> GammaMultiplier:
        """The same law, with the multiplier integrated out by quadrature."""
        return GammaMultiplier(Family("mpa", "MPA", self.clusters))

    def log_all_zero(self, xp: Any, rates: Any, values: Any) -> Any:
        return _all_clusters(values).log_none(xp, rates.sum(axis=-1))

    def series_rule(self, xp: Any, total: Any, rates: Any, values: Any) -> tuple[Any, Any]:
        # Each term of F makes x = (α + Λ) g a gamma variable. Those are all about equally wide in
        # √x, and near zero in log x, so the trapezoid rule runs in τ, where √x = log(1 + e^τ). By
        # Chernoff's bounds the tails that it leaves out are under 1e-13.
        alpha = xp.minimum(values["alpha"], MAX_ALPHA)[..., None]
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

    def cluster_cov(self, parameters: Parameters, multiplier_cov: Floats | None) -> Floats:
        own = 1 / np.asarray(parameters["alpha"])[..., None, None]
        return super().cluster_cov(
            parameters, own if multiplier_cov is None else own + multiplier_cov * (1 + own)
        )

    def cluster_pgf(self, s: Any, parameters: Parameters) -> Any:
        rate = (parameters.rates * (1 - s)).sum(axis=-1)
        return _all_clusters(parameters).pgf(0.0, rate)

    def draw_rates(self, xp: Any, rng: Any, values: Any) -> tuple[Any, Any]:
        multiplier = draw_multiplier(xp, rng, values["alpha"])
        return values["lam"] * multiplier[..., None], values["lam_shared"] * multiplier

    def multiplier_given_some(self, rng: Any, rates: Floats, parameters: Parameters) -> Floats:
        alpha, total = np.minimum(parameters["alpha"], MAX_ALPHA), rates.sum(axis=-1)
        clusters = _all_clusters(parameters).draw_positive(rng, total)
        return rng.gamma(alpha + clusters, 1.0) / (alpha + total)

    def after_seeing(
        self, counts: Ints, shared: Ints, seen: Parameters, others: Parameters
    ) -> tuple[Floats, Parameters]:
        # Given J clusters in all, g is Gamma(α + J, α + Λ). The law of J is a convolution.
        shape = np.broadcast_shapes(counts.shape[:-1], shared.shape, seen.batch_shape)
        most = int(counts.max(axis=tuple(range(counts.ndim - 1)), initial=0).sum())
        check_grid(np.prod(shape) * (most + 1.0), "This conditional", "Use a smaller batch.")
        ways = np.where(np.arange(most + 1) == shared[..., None], 0.0, -np.inf)
        ways = np.broadcast_to(ways, (*shape, most + 1))
        for i in range(seen.k):
            n, lam, rho = counts[..., i], seen["lam"][..., i], seen["rho"][..., i]
            before, ways = ways, np.full(ways.shape, -np.inf)
            for z in range(n.max(initial=0) + 1):
                own = special.xlogy(z, lam) - special.gammaln(z + 1)
                own = own + _log_events(n, shared + z, rho)
                term = own[..., None] + before[..., : most + 1 - z]
                ways[..., z:] = np.logaddexp(ways[..., z:], term)
        total_rate = seen.rates.sum(axis=-1, keepdims=True)
        ways += _all_clusters(seen)[..., None].log_moments(most, total_rate)
        ways[np.isneginf(ways).all(axis=-1)] = 0.0  # That number of shared clusters has no weight.
        after = others.with_new_axis()
        before = np.minimum(after["alpha"], MAX_ALPHA)
        alpha = before + np.arange(most + 1)
        mean = alpha / (before + total_rate)
        rates = {"lam": after["lam"] * mean[..., None], "lam_shared": after["lam_shared"] * mean}
        return special.softmax(ways, axis=-1), after.replace(alpha=alpha, **rates)

    def total_stages(
        self, most: int, parameters: Parameters
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        # All clusters together are negative binomial, and fall into kinds as the rates do.
        rates, law = parameters.rates, _all_clusters(parameters)
        total = rates.sum(axis=-1, keepdims=True)
        kinds = rates / np.where(total > 0, total, 1)
        yield law[:, None].pmf(most, total), law.sf(most, total[:, 0]), kinds


def _log_events(n: Ints, clusters: Ints, rho: Floats) -> Floats:
    """Return log P(n events | so many clusters)."""
    possible = (clusters >= 1) & (clusters <= n)
    j, extra = np.maximum(clusters, 1), np.maximum(n - clusters, 0)
    ways = special.gammaln(j + extra) - special.gammaln(j) - special.gammaln(extra + 1)
    log = ways + j * np.log1p(-rho) + special.xlogy(extra, rho)
    return np.where(possible, log, np.where((n == 0) & (clusters == 0), 0.0, -np.inf))
