"""The distribution of some margins, given the counts in the others."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from pymc_polyaeppli._core.clusters import draw_events
from pymc_polyaeppli._core.family import Family, event_cov, event_mean
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, as_rows, draw_shape

MAX_WORK = 1e10  # Steps of the series behind moments and draws: about a minute.


def _join(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Concatenate on the last axis, broadcasting the others."""
    shape = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in (left, right)], -1)


class Conditional:
    """The distribution of the margins that were not given, in their original order.

    The given counts bear on the others only through the number of shared clusters and the
    family's multiplier, so moments and draws come from the posterior of those two.
    """

    def __init__(
        self,
        family: Family,
        parameters: Parameters,
        given: list[ArrayLike],
        names: tuple[str, ...] | None,
    ) -> None:
        points = np.stack(np.broadcast_arrays(*(as_floats(x, "given") for x in given)), axis=-1)
        counts = as_counts(points)
        if (counts < 0).any():
            raise ValueError(f"Given counts must be whole numbers; got {points[counts < 0][0]}.")
        family.check_size(counts)
        self._shape = np.broadcast_shapes(counts.shape[:-1], parameters.batch_shape)
        self._family, self._names = family, names
        self._joint = parameters.broadcast_to(self._shape)
        self._counts = np.broadcast_to(counts, (*self._shape, len(given)))
        self._given = self._joint.select(range(len(given)))
        self._others = self._joint.select(range(len(given), parameters.k))
        self._log_given = family.logpmf(self._counts, self._given)
        if np.isneginf(self._log_given).any():
            raise ValueError("The given counts have probability zero under these parameters.")

    def __repr__(self) -> str:
        detail = f"batch of shape {self._shape}" if self._shape else self._counts.tolist()
        return f"<{self._family.name}: {self._others.k} margins, given {detail}>"

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return the log-probability of x. If one margin is left, x may omit its last axis."""
        k = self._others.k
        if k == 1 and np.shape(x)[-1:] != (1,):
            x = as_floats(x)[..., None]
        counts = _join(self._counts, as_counts(as_rows(x, k, self._names)))
        self._family.check_size(counts)
        return (self._family.logpmf(counts, self._joint) - self._log_given)[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return the probability of x."""
        return np.exp(self.logpmf(x))

    @cached_property
    def _posterior(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A mixture on a last axis: weights, shared counts, the multiplier's mean and spread."""
        shared = np.arange(self._counts.min(axis=-1).max(initial=0) + 1)
        check_grid(
            float(self._counts.size * shared.size), "This conditional", "Use a smaller batch."
        )
        if float(self._counts.sum()) * shared.size > MAX_WORK:
            raise ValueError(
                "The given counts are too large for moments and draws: their sum times the least "
                f"of them is past the limit of {MAX_WORK:.0e}."
            )
        # A margin with no clusters of its own, and one event in each, counts the shared clusters.
        given, counts, zero = self._given.with_new_axis(), self._counts[..., None, :], np.zeros(1)
        probe = replace(given, lam=_join(given.lam, zero), rho=_join(given.rho, zero))
        chance = softmax(self._family.logpmf(_join(counts, shared[:, None]), probe), axis=-1)
        weights, mean, spread = self._family.multiplier_posterior(counts, shared, given)
        parts = np.broadcast_arrays(chance[..., None] * weights, shared[:, None], mean, spread)
        weights, clusters, mean, spread = (part.reshape((*self._shape, -1)) for part in parts)
        return weights, clusters, mean, spread

    def _cluster_moments(self) -> tuple[Floats, Floats]:
        weights, shared, mean, spread = self._posterior
        lam, law = self._others.lam, self._family.law
        multiplier = (weights * mean).sum(axis=-1, keepdims=True)
        clusters = (weights * shared).sum(axis=-1, keepdims=True)
        # Only Poisson clusters have a multiplier that varies, and their mean is linear in it.
        deviations = np.stack([mean - multiplier, shared - clusters], axis=-1)
        latent = np.einsum("...c,...ci,...cj->...ij", weights, deviations, deviations)
        latent[..., 0, 0] += (weights * mean**2 * spread).sum(axis=-1)
        loadings = np.stack([_join(lam, np.zeros(1)), _join(0 * lam, np.ones(1))], axis=-1)
        own_var = _join(law.var(lam * multiplier), np.zeros(1))
        cov = loadings @ latent @ np.swapaxes(loadings, -1, -2)
        cov += own_var[..., None] * np.eye(lam.shape[-1] + 1)
        return _join(law.mean(lam * multiplier), clusters), cov

    def mean(self) -> Floats:
        """Return the mean of each margin that is left."""
        return event_mean(self._cluster_moments()[0], self._others.rho)

    def cov(self) -> Floats:
        """Return their covariance matrix."""
        return event_cov(*self._cluster_moments(), self._others.rho)

    def var(self) -> Floats:
        """Return their variances."""
        return np.diagonal(self.cov(), axis1=-2, axis2=-1).copy()

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw the margins that are left, on a last axis. `rng` is a seed or a NumPy generator."""
        generator, shape = np.random.default_rng(rng), draw_shape(size, self._shape)
        weights, *parts = (part.reshape(-1, part.shape[-1]) for part in self._posterior)
        # One sorted array holds every batch entry's cdf, each shifted by its index.
        entry = np.arange(len(weights))
        steps = (np.minimum(weights.cumsum(axis=1), 1) + entry[:, None]).ravel()
        entry = np.broadcast_to(entry.reshape(self._shape), shape).ravel()
        picked = np.searchsorted(steps, entry + generator.random(entry.size), side="right")
        picked = np.minimum(picked, (entry + 1) * weights.shape[1] - 1)
        shared, mean, spread = (part.ravel()[picked] for part in parts)
        gamma_shape = 1 / np.where(spread > 0, spread, 1)
        multiplier = mean * np.where(spread > 0, generator.gamma(gamma_shape) * spread, 1)
        p = self._others.flatten(shape)
        own = self._family.law.draw(np, generator, p.lam * multiplier[:, None])
        return draw_events(np, generator, own + shared[:, None], p.rho).reshape((*shape, p.k))
