"""The fit never raises on valid data, and nothing beats its log-likelihood."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

import pymc_polyaeppli as pa
from pymc_polyaeppli.frequentist._newton import maximize
from tests.support import FAMILIES, frozen


def random_problem(seed):
    """Data from any family, at extreme parameters, and a family to fit that may be another."""
    rng = np.random.default_rng(seed)
    k, n = rng.integers(2, 7), rng.choice([10, 10, 15, 30, 100, 1000])
    scale = 10 ** rng.uniform(-2, 1.5)
    rates = scale * 10 ** rng.uniform(-1, 0.3, k + 1) * (rng.random(k + 1) > 0.15)
    levels = [0, 1e-3, 0.1, 0.3, 0.6, 0.9]
    rho = tuple(rng.choice(levels, k)) if rng.random() < 0.3 else rng.choice(levels)
    source = frozen(rng.choice(FAMILIES), rates[:k], rates[k], rho, 10 ** rng.uniform(-0.7, 2))
    rows = np.minimum(source.rvs(n, rng=rng), 400).astype(float)
    if rng.random() < 0.25:
        rows[1:][rng.random((n - 1, k)) < 0.2] = np.nan
    return rows, {"family": FAMILIES[seed % 3], "rho_margins": bool(rng.random() < 0.35)}, rng


def large_mixture(seed):
    """Many rows that no family fits. Here a fit often trusts its first maximum."""
    rng = np.random.default_rng(seed)
    k, n, parts = rng.integers(2, 4), rng.choice([300, 3000, 30_000]), []
    for weight in rng.dirichlet(np.ones(rng.integers(2, 4))):
        rates = 10 ** rng.uniform(-1.5, 0.7) * 10 ** rng.uniform(-1, 0.3, k + 1)
        source = frozen(rng.choice(FAMILIES), rates[:k], rates[k], rng.choice([0, 0.1, 0.3, 0.6]))
        parts.append(source.rvs(int(weight * n) + 1, rng=rng))
    options = {"family": FAMILIES[seed % 3], "rho_margins": bool(rng.random() < 0.35)}
    return np.minimum(np.vstack(parts), 15), options, rng


def best_of_others(likelihood, rng, starts):
    """The highest value that L-BFGS-B, and Newton's method, reach from random starts."""

    def loss(theta):
        logp, score = likelihood.rows(theta)
        value = likelihood.frequencies @ logp
        return (
            (-value, -likelihood.frequencies @ score) if np.isfinite(value) else (1e300, 0 * theta)
        )

    mean, best = np.maximum(likelihood.counts, 0).mean(axis=0) + 0.01, -np.inf
    for i in range(starts):
        rho = rng.random(likelihood.n_rho) ** 2 * 0.95
        share, clusters = rng.beta(0.5, 0.5), mean * (1 - rho)
        rates = np.append(clusters - share * clusters.min(), share * clusters.min())
        start = np.hstack(
            [rates + 1e-4, rho, 10 ** rng.uniform(-2, 1, len(likelihood.family.extras))]
        )
        if i % 2:
            best = max(best, maximize(likelihood, start).value)
        else:
            bounds = np.column_stack([likelihood.lower, likelihood.upper])
            best = max(best, -minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).fun)
    return best


@pytest.mark.parametrize("problem", [random_problem, large_mixture])
@pytest.mark.parametrize(
    "seeds",
    [[*range(18), 374], pytest.param(range(18, 400), marks=pytest.mark.slow)],
    ids=["quick", "slow"],
)
def test_no_other_start_or_optimiser_does_better(problem, seeds):
    for seed in seeds:
        rows, options, rng = problem(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            fit = pa.fit(rows, **options)
        assert fit.converged, seed
        assert fit.loglik == pytest.approx(fit.dist.logpmf(rows).sum(), abs=1e-8), seed
        assert best_of_others(fit._estimate.likelihood, rng, 8) < fit.loglik + 1e-6, seed
