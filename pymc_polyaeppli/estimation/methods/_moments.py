"""The paper's method-of-moments estimators, and their covariance by the delta method."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.laws.clusters import WeightedPoisson
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.estimation._estimate import Errors, Estimate, Method
from pymc_polyaeppli.estimation.errors._boundary import find_boundary, on_boundary
from pymc_polyaeppli.objectives._likelihood import Likelihood


class NoMomentEstimate(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The moment equations have no admissible solution: {reason}. "
            "method='mle' finds the best fit all the same."
        )


def _mpa(mean: Floats, variance: Floats, covariance: Floats) -> Floats:
    """Each argument has an entry for each margin; `covariance` averages over the other margins."""
    rho = (variance.sum() - mean.sum()) / (variance.sum() + mean.sum())
    shared = (1 - rho) ** 2 * covariance.mean()
    return np.append((1 - rho) * mean - shared, [shared, rho])


def _wmpa(mean: Floats, variance: Floats, covariance: Floats) -> Floats:
    """Match the mean covariance and the first margin's mean and variance; the rest is explicit."""
    law = WeightedPoisson()
    target = covariance.mean()
    if target < 0:
        raise NoMomentEstimate("the margins' mean covariance is negative")

    def along(t: float) -> tuple[float, float, float]:
        """Return 1 - rho and the shared clusters' rate and mean, where the covariance matches."""
        if target == 0:
            return t, 0.0, 0.0
        rate = np.asarray(2 * target * t * t)  # The variance is at least half the rate.
        return float(np.sqrt(law.var(rate) / target)), float(rate), float(law.mean(rate))

    def excess(t: float) -> float:
        end, _, shared = along(t)
        own = np.maximum(mean[0] * end - shared, 0)
        implied = law.var(law.rate_with_mean(own)) / end**2 + target + mean[0] * (1 - end) / end
        return float(implied - variance[0])

    if not excess(1e-9) > 0 >= excess(1.0):
        raise NoMomentEstimate("the first margin varies too little for any rho of 0 or more")
    end, shared_rate, shared = along(brentq(excess, 1e-9, 1.0, xtol=1e-14))
    truncated_mean = mean * end - shared + 1
    own_variance = end * (end * (variance - covariance) - (1 - end) * mean)
    lam = truncated_mean + own_variance / truncated_mean - 1
    first = truncated_mean[0] - 1
    lam[0] = law.rate_with_mean(first) if first >= 0 else 2 * first
    return np.append(lam, [shared_rate, 1 - end])


_ESTIMATORS: dict[str, Callable[[Floats, Floats, Floats], Floats]] = {"mpa": _mpa, "wmpa": _wmpa}


def _others(k: int) -> Floats:
    """Weights that average a row of a covariance matrix off its diagonal."""
    return (1 - np.eye(k)) / max(k - 1, 1)


def _statistics(likelihood: Likelihood) -> Floats:
    mean, cov = sample_moments(likelihood.sample.counts, likelihood.row_weights)
    if np.isnan(cov).any() or not mean.any():
        raise NoMomentEstimate("they need a positive count, and two rows for each pair of margins")
    return np.stack([mean, cov.diagonal(), (cov * _others(len(cov))).sum(axis=1)])


def _influence(likelihood: Likelihood, mean: Floats) -> Floats:
    """Return each cell's influence on the flattened `_statistics`."""
    counts = likelihood.sample.counts
    frequencies = likelihood.row_weights
    recorded = (counts != MISSING).astype(float)
    centred = (counts - mean) * recorded
    n_pairs = recorded.T * frequencies @ recorded
    cov = centred.T * frequencies @ centred / n_pairs
    influence = [centred / n_pairs.diagonal()]
    for chosen in (np.eye(len(cov)), _others(len(cov))):  # The variances, then the covariances.
        weights = chosen / n_pairs
        influence.append(centred * (centred @ weights) - recorded * (recorded @ (weights * cov)))
    return np.hstack(influence)


def _errors_of_moments(estimate: Estimate) -> Errors:
    likelihood = estimate.likelihood
    theta = estimate.theta
    statistics = _statistics(likelihood)
    estimator = _ESTIMATORS[likelihood.spec.family.name]
    jacobian = np.full((statistics.size, len(theta)), np.nan)
    for i, step in enumerate(np.diag(1e-7 * np.tile(statistics[1] + 1e-3, 3))):
        with contextlib.suppress(NoMomentEstimate):  # It is on the edge of having no solution.
            jacobian[i] = (estimator(*statistics + step.reshape(3, -1)) - theta) / step.sum()
    influence = _influence(likelihood, statistics[0]) @ jacobian
    no_directions = np.empty((len(theta), 0))
    return Errors(
        cov=influence.T * likelihood.row_weights @ influence,
        kind="model",
        on_boundary=on_boundary(likelihood, find_boundary(estimate)),
        separation=no_directions,
        unmeasured=no_directions,
    )


def by_moments(likelihood: Likelihood, method: Method) -> Estimate:
    theta = _ESTIMATORS[likelihood.spec.family.name](*_statistics(likelihood))
    for label, value in zip(likelihood.layout.labels, theta, strict=True):
        if not value >= 0:
            raise NoMomentEstimate(f"they give {label} = {value:.4g}")
    return Estimate(
        point=likelihood.at(theta),
        method=method,
        converged=True,
        n_params=likelihood.n_params,
        has_prior=likelihood.has_prior,
        effects=None,
        find_errors=_errors_of_moments,
        has_profile=False,
    )
