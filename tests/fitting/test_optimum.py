"""The fit never raises on valid data, and nothing beats its log-likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pymc_polyaeppli as pa
from pymc_polyaeppli.optimize._newton import Newton
from tests.support import FAMILIES, fit_mpa, frozen, replications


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
    return rows, {"family": FAMILIES[seed % 4], "rho_margins": bool(rng.random() < 0.35)}, rng


def large_mixture(seed):
    """Many rows that no family fits. Here a fit often trusts its first maximum."""
    rng = np.random.default_rng(seed)
    k, n, parts = rng.integers(2, 4), rng.choice([300, 3000, 30_000]), []
    for weight in rng.dirichlet(np.ones(rng.integers(2, 4))):
        rates = 10 ** rng.uniform(-1.5, 0.7) * 10 ** rng.uniform(-1, 0.3, k + 1)
        source = frozen(rng.choice(FAMILIES), rates[:k], rates[k], rng.choice([0, 0.1, 0.3, 0.6]))
        parts.append(source.rvs(int(weight * n) + 1, rng=rng))
    options = {"family": FAMILIES[seed % 4], "rho_margins": bool(rng.random() < 0.35)}
    return np.minimum(np.vstack(parts), 15), options, rng


def regression(seed):
    """Rows with a covariate and extra zeros, which the family that is fitted does not have."""
    rng = np.random.default_rng(seed)
    k, n = rng.integers(2, 4), rng.choice([40, 150, 600])
    x, rates = rng.normal(size=n), 10 ** rng.uniform(-0.7, 0.8) * rng.uniform(0.3, 1.5, k + 1)
    lam = rates[:k] * np.exp(np.outer(x, rng.normal(0, 0.4, k)))
    source = frozen(
        rng.choice(FAMILIES), lam, rates[k] * rng.random() ** 2, rng.choice([0, 0.3, 0.6])
    )
    counts = source.rvs(rng=rng) * (rng.random((n, 1)) < rng.choice([1, 0.8, 0.5]))
    frame = pd.DataFrame(counts, columns=list("abc")[:k]).assign(x=x)
    options = {"family": FAMILIES[seed % 4], "rho_margins": bool(rng.random() < 0.35)}
    shared = rng.choice(["1", "x"], p=[0.7, 0.3])
    return frame, options | {"formula": f"{' + '.join('abc'[:k])} ~ x", "shared": str(shared)}, rng


def best_of_others(fit, rng, starts):
    """The best that Newton's method and SciPy's L-BFGS-B reach from random starts."""
    likelihood = fit._solution.likelihood
    variables, counts = likelihood.layout.variables, likelihood.sample.counts

    def loss(theta):
        point = likelihood.at(theta)
        if not np.isfinite(value := point.value):
            return 1e300, 0 * theta
        gradient = np.zeros(len(theta))
        for x in point.of_each_chunk(lambda evaluation: evaluation):
            scores, places = x.unit_scores()
            gradient[places] += x.chunk.weights @ scores
        return -value, -gradient

    mean, best = np.maximum(counts, 0).mean(axis=0) + 0.01, -np.inf
    for i in range(starts):
        start = np.zeros(len(likelihood.lower))
        for x in variables.values():
            draws = rng.random(x.present.shape)
            start[x.present] = {"rho": 0.95 * draws**2, "alpha": 10 ** (3 * draws - 2)}.get(
                x.stem, 0
            )
        rho = start[variables.get("rho", variables.get("rho_margins")).present]
        share, clusters = rng.beta(0.5, 0.5), mean * (1 - rho)
        rates = np.append(clusters - share * clusters.min(), share * clusters.min()) + 1e-4
        if "beta" in variables:
            start[[*variables["beta"].positions[:, 0], variables["beta_shared"].positions[0]]] = (
                np.log(rates)
            )
        else:
            start[: len(rates)] = rates
        start = likelihood.inputs.to_theta(start)
        if i % 2:
            best = max(best, Newton(likelihood).maximize(start).value)
        else:
            bounds = np.column_stack([likelihood.lower, likelihood.upper])
            found = minimize(loss, start, jac=True, bounds=bounds, options={"maxfun": 200})
            best = max(best, -found.fun)
    return best


ON_EXTREME_ROWS = (186, 250, 291)
"""Regressions that gain a little by an infinite slope, which spends a rate on a few extreme rows.
Such points predict far worse, so the fit does not look for them."""


def nested_models(options):
    yield {"shared": False}
    yield {"fixed": {"rho": 0}}
    yield {"shared": False, "fixed": {"rho": 0}}
    if options["rho_margins"]:
        yield {"rho_margins": False}
    if options["family"] in ("gamma_mpa", "nb_mpa"):
        yield {"family": "mpa"}
    if options.get("shared") == "x":
        yield {"shared": "1"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("problem", [random_problem, large_mixture, regression])
@pytest.mark.parametrize(
    "seeds",
    [range(16), pytest.param(range(16, replications(320)), marks=pytest.mark.slow)],
    ids=["quick", "slow"],
)
def test_no_other_start_and_no_nested_model_does_better(problem, seeds):
    for seed in seeds:
        rows, options, rng = problem(seed)
        fit = fit_mpa(rows, **options)
        assert fit.converged, seed
        assert fit.loglik == pytest.approx(fit.dist.logpmf(rows).sum(), abs=1e-8), seed
        slack = 1.0 if problem is regression and seed in ON_EXTREME_ROWS else 1e-6
        assert best_of_others(fit, rng, 8) < fit.loglik + slack, seed
        for change in nested_models(options):
            assert fit_mpa(rows, **options | change).loglik < fit.loglik + slack, (seed, change)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("problem", "seed", "floor"),
    [
        (random_problem, 171, -154.683743),  # Mostly shared, with a gamma shape.
        (random_problem, 47, -499.333452),  # One margin in rare bursts.
        (regression, 155, -201.429525),  # Nearly all shared.
        (regression, 60, -126.478342),  # Tilted.
        (regression, 70, -828.677708),  # Tilted.
    ],
)
def test_a_maximum_that_only_one_kind_of_start_finds_is_kept(problem, seed, floor):
    """Each floor is the best of all starts. `python -m pytest -m slow` looks for better ones."""
    rows, options, _ = problem(seed)
    assert fit_mpa(rows, **options).loglik > floor - 1e-5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [185, 186, 267])
def test_a_vanished_rate_is_not_spent_on_the_last_few_rows_of_a_covariate(seed):
    """That gains under 1 of log-likelihood, and the means explode just past those rows."""
    rows, options, _ = regression(seed)
    fit = fit_mpa(rows, **options)
    beyond = pd.DataFrame({"x": [rows["x"].min() - 0.5, rows["x"].max() + 0.5]})
    assert fit.predict(beyond).mean().max() < 100 * rows.drop(columns="x").max(axis=None)


def test_a_search_on_a_sample_of_the_rows_ends_at_the_maximum_of_all(monkeypatch):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=8000), "rare": np.arange(8000) % 400 == 1})
    lam = np.exp(np.outer(frame["x"], [0.4, -0.2]))
    frame[["a", "b"]] = pa.stats.mpa(lam, 0.2, 0.3).rvs(rng=rng)
    whole = fit_mpa(frame, "a + b ~ x + rare")
    monkeypatch.setattr("pymc_polyaeppli.objectives._likelihood.ROWS_TO_SUBSAMPLE", 1000)
    monkeypatch.setattr("pymc_polyaeppli.objectives._likelihood.ROWS_FOR_A_PARAMETER", 100)
    monkeypatch.setattr("pymc_polyaeppli.estimation.search._maximum.SEARCH_ROWS", 500)
    sampled = fit_mpa(frame, "a + b ~ x + rare")
    assert sampled._solution.likelihood.has_many_rows
    assert sampled.loglik == pytest.approx(whole.loglik, abs=1e-7)
    np.testing.assert_allclose(sampled.std_errors, whole.std_errors, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_an_old_hessian_does_not_keep_the_optimiser_from_the_maximum(monkeypatch):
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"x": rng.normal(size=4000)})
    lam = np.exp(np.outer(frame["x"], [0.4, -0.2]))
    frame[["a", "b"]] = pa.stats.nb_mpa(lam, 0, 0.1, alpha_margins=[2, 2]).rvs(rng=rng)
    options = {"family": "nb_mpa", "shared": False, "rho_margins": True}
    whole = fit_mpa(frame, "a + b ~ x", **options)
    for name, value in {"ROWS_TO_SUBSAMPLE": 1000, "ROWS_FOR_A_PARAMETER": 100}.items():
        monkeypatch.setattr(f"pymc_polyaeppli.objectives._likelihood.{name}", value)
    monkeypatch.setattr("pymc_polyaeppli.optimize._curvature.REUSE_DISTANCE", np.inf)
    monkeypatch.setattr("pymc_polyaeppli.estimation.search._maximum.SEARCH_ROWS", 100)
    fit = fit_mpa(frame, "a + b ~ x", **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(whole.loglik, abs=1e-7)
