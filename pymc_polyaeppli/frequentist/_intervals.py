"""Wald, profile-likelihood and bootstrap intervals. Each is an array of lower and upper ends."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._likelihood import TableLikelihood
from pymc_polyaeppli.frequentist._moments import NoMomentEstimate
from pymc_polyaeppli.frequentist._newton import Objective, maximize
from pymc_polyaeppli.frequentist._replicate import replicate

FARTHEST = 150.0  # A profile that stays level over this change in log rates has no end.


def normal_quantile(level: Any, name: str = "level") -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))


def wald(estimate: Estimate, level: float) -> Floats:
    half = normal_quantile(level) * np.sqrt(estimate.cov.diagonal())
    ends = estimate.values + np.array([-half, half])
    likelihood = estimate.likelihood
    return np.clip(ends, likelihood.lower, np.ceil(likelihood.upper)).T


class _Slice(Objective):
    """An objective with `direction @ theta` held at a value.

    A reflection turns the direction into an axis. It is an axis already for a bounded parameter.
    """

    def __init__(self, whole: Objective, direction: Floats) -> None:
        self.whole, self.axis = whole, int(np.abs(direction).argmax())
        self.scale = np.linalg.norm(direction) * np.sign(direction[self.axis])
        normal = direction / self.scale - np.eye(len(direction))[self.axis]
        length = normal @ normal
        weight = 2 / length if length > 1e-24 else 0.0
        self.mirror = np.eye(len(normal)) - weight * np.outer(normal, normal)
        self.lower, self.upper = whole.lower.copy(), whole.upper.copy()
        self.longest_step = whole.longest_step

    def hold(self, position: float) -> None:
        self.lower[self.axis] = self.upper[self.axis] = position

    def value(self, theta: Floats) -> float:
        return self.whole.value(self.mirror @ theta)

    def derivatives(self, theta: Floats, spread: float = 1.0) -> tuple[Floats, Floats]:
        gradient, hessian = self.whole.derivatives(self.mirror @ theta, spread)
        return self.mirror @ gradient, self.mirror @ hessian @ self.mirror


def _profile_end(estimate: Estimate, j: int, side: int, quantile: float) -> float:
    """Return where entry j of `transform @ theta` has cost quantile² / 2 of log-likelihood."""
    whole, direction = estimate.objective, estimate.likelihood.transform[j]
    held = _Slice(whole, direction)
    top, axis = held.mirror @ estimate.theta, held.axis
    side *= int(np.sign(held.scale))
    bound = (whole.lower if side < 0 else whole.upper)[axis]
    cov = held.mirror @ estimate.theta_cov @ held.mirror
    regular = not estimate.on_boundary[j] and cov[axis, axis] > 0
    follow = cov[axis] / cov[axis, axis] if regular else np.zeros(len(top))
    solved, shortfalls = {top[axis]: top}, {top[axis]: -quantile}

    def shortfall(position: float) -> float:
        if position not in shortfalls:
            held.hold(position)
            nearest = min(solved, key=lambda other: abs(other - position))
            found = maximize(held, solved[nearest] + follow * (position - nearest))
            if not (regular and found.converged):
                # From the boundary the nearest solution may be impossible, or a lesser maximum.
                fresh = maximize(held, held.mirror @ next(estimate.likelihood.starts()))
                found = max(found, fresh, key=lambda optimum: optimum.value)
            if np.isfinite(found.value):
                solved[position] = found.theta
            loss = np.clip(estimate.optimum.value - found.value, 0, 1e4)
            shortfalls[position] = np.sqrt(2 * loss) - quantile
        return shortfalls[position]

    inside = top[axis]
    first, farthest = (0.01, 1e12) if np.isfinite(whole.lower[axis]) else (8.0, FARTHEST)
    step = quantile * np.sqrt(cov[axis, axis]) if regular else first
    while inside != bound and abs(inside - top[axis]) < farthest:
        outside = np.clip(inside + side * step, whole.lower[axis], whole.upper[axis])
        if shortfall(outside) > 0:
            root = brentq(shortfall, inside, outside, xtol=1e-7 * min(step, 1), rtol=1e-7)
            return held.scale * root
        inside, step = outside, min(2 * step, farthest / 16)
    return held.scale * bound


def profile(estimate: Estimate, level: float, which: np.ndarray | None = None) -> Floats:
    """Return the values whose likelihood-ratio test passes; NaN outside `which`."""
    likelihood, quantile = estimate.likelihood, normal_quantile(level)
    ends = np.full((2, len(estimate.theta)), np.nan)
    for j in range(len(estimate.theta)) if which is None else np.flatnonzero(which):
        value = estimate.values[j] if j < likelihood.rho.start else 0.0
        if likelihood.lower[j] < likelihood.upper[j]:
            for end, side in enumerate((-1, 1)):
                endless = np.isnan(value) or value == side * np.inf
                ends[end, j] = (
                    side * np.inf if endless else _profile_end(estimate, int(j), side, quantile)
                )
    return np.sort(likelihood.report(ends), axis=0).T


def wald_or_profile(estimate: Estimate, level: float) -> Floats:
    """Return Wald intervals, and profile ones where those do not exist and these are quick.

    A regression's coefficient that runs away can take minutes to profile.
    """
    ends = wald(estimate, level)
    lacking = np.isnan(ends).any(axis=1)
    if lacking.any() and estimate.has_profile and isinstance(estimate.likelihood, TableLikelihood):
        ends[lacking] = profile(estimate, level, lacking)[lacking]
    return ends


def _resampled_values(estimate: Estimate, rng: np.random.Generator) -> Floats | None:
    likelihood, clusters = estimate.likelihood, estimate.clusters
    seen = likelihood.frequencies
    if clusters is None:
        times = rng.multinomial(int(seen.sum()), seen / seen.sum())
    else:
        n = clusters.max() + 1
        drawn = np.bincount(rng.integers(n, size=n), minlength=n)
        times = seen.astype(np.int64) * drawn[clusters]
    rows = np.flatnonzero(times)
    refit = estimate.refit(likelihood.counts[rows], times[rows], rows)
    try:
        return refit.values if refit.optimum.converged else None
    except NoMomentEstimate:
        return None


def bootstrap(estimate: Estimate, level: float, replications: int, **options: Any) -> Floats:
    """Return percentile intervals from resampling the observations, or their clusters."""
    normal_quantile(level)
    results = replicate(
        [partial(_resampled_values, estimate)], replications, "Bootstrap", **options
    )[0]
    values = np.array([x for x in results if x is not None]).reshape(-1, len(estimate.theta))
    if len(values) < replications:
        failed = replications - len(values)
        warn(f"{failed} of {replications} bootstrap fits failed. The intervals leave them out.")
    if not len(values):
        return np.full((len(estimate.theta), 2), np.nan)
    # Order statistics, since values may be infinite. A moot value could be anything.
    moot, tail = np.isnan(values), (1 - level) / 2
    lower = np.quantile(np.where(moot, -np.inf, values), tail, 0, method="lower")
    upper = np.quantile(np.where(moot, np.inf, values), 1 - tail, 0, method="higher")
    return np.column_stack([lower, upper])
