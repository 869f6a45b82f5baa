"""The paper's method-of-moments estimators, and their covariance by the delta method."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.laws.clusters import WeightedPoisson
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood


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
    law, target = WeightedPoisson(), covariance.mean()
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


def moment_estimate(likelihood: Likelihood) -> Floats:
    theta = _ESTIMATORS[likelihood.spec.family.name](*_statistics(likelihood))
    for label, value in zip(likelihood.layout.labels, theta, strict=True):
        if not value >= 0:
            raise NoMomentEstimate(f"they give {label} = {value:.4g}")
    return theta


def moment_covariance(likelihood: Likelihood, theta: Floats) -> Floats:
    """Return the estimator's covariance, from each cell's influence on the sample moments."""
    counts, frequencies = likelihood.sample.counts, likelihood.row_weights
    statistics, recorded = _statistics(likelihood), (counts != MISSING).astype(float)
    centred = (counts - statistics[0]) * recorded
    pairs = recorded.T * frequencies @ recorded
    products = centred.T * frequencies @ centred / pairs
    influence = [centred / pairs.diagonal()]
    for weights in (np.eye(len(pairs)) / pairs, _others(len(pairs)) / pairs):
        influence.append(
            centred * (centred @ weights) - recorded * (recorded @ (weights * products))
        )
    estimator, jacobian = _ESTIMATORS[likelihood.spec.family.name], []
    for step in np.diag(1e-7 * np.tile(statistics[1] + 1e-3, 3)):
        try:
            jacobian.append((estimator(*statistics + step.reshape(3, -1)) - theta) / step.sum())
        except NoMomentEstimate:  # The estimate is on the edge of having no solution.
            jacobian.append(np.full(len(theta), np.nan))
    effects = np.hstack(influence) @ np.array(jacobian)
    return effects.T * frequencies @ effects
