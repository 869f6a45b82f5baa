"""Effects whose correlations come from a few factors, or are all zero."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.correlations import angles_of_loadings, correlation_matrix, loadings_of
from tests.support import build_mpa, fit_mpa

POISSON = {"shared": False, "fixed": {"rho": 0}}
MARGINS, LOADINGS = list("abcde"), np.array([0.5, 0.4, -0.4, 0.3, 0.0])
ALL = " + ".join(MARGINS)


@functools.cache
def simulated():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"g": np.arange(900) // 6, "x": rng.normal(size=900)})
    effects = rng.normal(size=(150, 1)) * LOADINGS + rng.normal(0, 0.25, (150, 5))
    frame[MARGINS] = rng.poisson(np.exp(1.5 + effects[frame["g"]] + 0.2 * frame[["x"]].values))
    return frame


@functools.cache
def fitted(rank):
    return fit_mpa(simulated(), f"{ALL} ~ x + (1 | g, rank={rank})", **POISSON)


def test_rank_zero_is_the_margins_one_by_one():
    each = [fit_mpa(simulated(), f"{name} ~ x + (1 | g)", **POISSON) for name in MARGINS]
    assert fitted(0).n_params == sum(x.n_params for x in each)
    assert fitted(0).loglik == pytest.approx(sum(x.loglik for x in each), abs=0.02)
    theirs = pd.concat([x.params.drop("rho") for x in each])
    assert_allclose(fitted(0).params[theirs.index], theirs, atol=1e-4)
    assert fit_mpa(simulated(), f"{ALL} ~ x + (1 || g)", **POISSON).loglik == fitted(0).loglik


@pytest.mark.slow
def test_one_factor_reports_the_whole_correlations_with_their_errors(tmp_path):
    fit, sd = fitted(1), np.hypot(LOADINGS, 0.25)
    found, errors = (x.filter(like="corr_g") for x in (fit.params, fit.std_errors))
    truth = np.outer(LOADINGS / sd, LOADINGS / sd)[np.tril_indices(5, -1)]
    assert (np.abs(found - truth) < 3 * errors).all()
    assert (errors < 0.15).all()
    r = correlation_matrix(found.to_numpy())
    assert r[0, 1] * r[2, 3] == pytest.approx(r[0, 2] * r[1, 3], abs=1e-7)
    assert fit.n_params == fitted(0).n_params + 5
    assert fitted(0).loglik + 30 < fit.loglik < fitted(2).loglik <= fitted(9).loglik + 1e-3
    with pytest.raises(ValueError, match="higher rank"):
        pa.likelihood_ratio(
            fitted(2),
            fit_mpa(simulated(), f"{ALL} ~ x + I(x**2) + I(x**3) + (1 | g, rank=1)", **POISSON),
        )

    fit.save(tmp_path / "fit.json")
    new = simulated()[:6].assign(g=-1)
    assert_allclose(pa.load(tmp_path / "fit.json").score(new), fit.score(new))
    rated = (
        x.predict_mean(new, history=new)
        for x in (fit, pa.Posterior(fit.sample(400, random_seed=1)))
    )
    assert_allclose(*(x["mean"] for x in rated), rtol=0.05)


def without_a_factor(seed, margins):
    """Return few levels with independent effects, on which a factor has several maxima."""
    rng, k = np.random.default_rng(seed), len(margins)
    frame = pd.DataFrame({"g": np.arange(200) // 8, "z": rng.normal(size=200)})
    levels = rng.normal(0, 0.3, (25, k))[frame["g"]]
    slopes = rng.normal(0, 0.2, (25, k))[frame["g"]]
    frame[list(margins)] = rng.poisson(np.exp(1.5 + levels + slopes * frame[["z"]].values))
    return frame


def assert_same_fit(first, second):
    assert first.loglik == pytest.approx(second.loglik, abs=1e-3)
    limits = first.conf_int().filter(like="sd_g", axis=0)
    assert_allclose(second.conf_int().loc[limits.index], limits, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
@pytest.mark.parametrize(("margins", "rank", "seed"), [("abc", 1, 13), ("abcde", 2, 10)])
def test_a_weak_factor_ignores_the_order_of_the_margins(margins, rank, seed):
    frame, terms = without_a_factor(seed, margins), f" ~ z + (1 | g, rank={rank})"
    orders = margins, margins[::-1]
    assert_same_fit(*(fit_mpa(frame, " + ".join(x) + terms, **POISSON) for x in orders))


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_a_weak_factor_ignores_the_sign_of_a_covariate():
    frame = without_a_factor(1, "ab")
    frames = frame, frame.assign(z=-frame["z"])
    assert_same_fit(*(fit_mpa(x, "a + b ~ z + (1 + z | g, rank=1)", **POISSON) for x in frames))


def test_the_angles_of_any_loadings_give_their_correlations():
    loadings = np.random.default_rng(1).uniform(-0.55, 0.55, (7, 3))
    found = loadings_of(angles_of_loadings(loadings), 7, 3)
    assert_allclose(found @ found.T, loadings @ loadings.T, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_nuts_agrees(rank):
    model = build_mpa(simulated(), f"{ALL} ~ x + (1 | g, rank={rank})", **POISSON)
    posterior = pm.sample(300, tune=400, chains=2, model=model, random_seed=1).posterior
    for name in ("sd_g", "corr_g"):
        means = posterior[name].mean(["chain", "draw"]).to_numpy().ravel()
        assert_allclose(means, fitted(rank).params.filter(like=name), atol=0.08)
