"""Weights and sandwich errors beside random terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}


def rows(seed=1, level=1.5, n_groups=30, size=12, noise=0.0):
    """`noise` is the sd of a further effect that the rows of a cluster share, along with x."""
    rng, n = np.random.RandomState(seed), n_groups * size
    frame = pd.DataFrame({"g": np.arange(n) // size, "x": rng.normal(size=n), "z": rng.rand(n)})
    frame = frame.assign(w=0.8 ** (np.arange(n) % 6), cluster=frame["g"] // 2)
    slopes = 0.3 + rng.normal(0, noise, n_groups)[frame["cluster"]]
    effects = rng.normal(0, 0.5, n_groups)[frame["g"]]
    logs = level + slopes * frame["x"] + 0.5 * np.sin(6 * frame["z"]) + effects
    return frame.assign(a=rng.poisson(np.exp(logs)))


def test_weighted_groups_match_glmmtmb():
    """Its figures are from glmmTMB(a ~ x + (1 | g), family = poisson, weights = w)."""
    fit = fit_mpa(rows(), "a ~ x + (1 | g)", weights="w", **POISSON)
    assert_allclose(fit.params.drop("rho"), [1.60141, 0.34774, 0.50813], atol=1e-4)
    assert_allclose(fit.std_errors[:2], [0.09841, 0.03046], rtol=1e-3)
    assert fit.loglik == pytest.approx(-588.4614, abs=1e-3)


def test_a_weighted_curve_matches_mgcv():
    """Its figures are from gam(a ~ x + s(z), family = poisson, weights = w, method = "ML")."""
    fit = fit_mpa(rows(), "a ~ x + s(z)", weights="w", **POISSON)
    found = fit.predict(pd.DataFrame({"x": 0.0, "z": [0.1, 0.3, 0.5, 0.7, 0.9]})).mean()
    assert_allclose(
        found.ravel(), [7.7284, 8.46195, 5.52567, 3.65977, 3.31558], rtol=0.01
    )  # Its basis is another, of thin plates.


def test_weighted_thin_levels_have_the_likelihood_of_quadrature():
    frame = rows(level=-0.5, n_groups=150, size=3)
    fit = fit_mpa(frame, "a ~ x + (1 | g)", weights="w", **POISSON)
    assert "expectation propagation" in repr(fit)
    level, slope, _, sd = fit.params
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    means = np.exp(np.add.outer(level + slope * frame["x"].to_numpy(), sd * z))
    logs = frame[["w"]].to_numpy() * stats.poisson.logpmf(frame[["a"]], means)
    by_unit = logsumexp(logs.reshape(150, 3, -1).sum(axis=1), axis=1, b=weights / weights.sum())
    assert fit.loglik == pytest.approx(by_unit.sum(), abs=0.05)


@pytest.mark.parametrize("term", ["s(z)", "(1 | g)", "ar1(t | g)"])
@pytest.mark.parametrize("balance", [False, True])
def test_whole_weights_give_the_estimates_of_frequencies(term, balance):
    frame = rows(level=3).assign(t=np.arange(360) % 12 // 2, n=1 + np.arange(360) % 2)
    weighted, repeated = (
        fit_mpa(frame, f"a ~ x + {term}", shared=False, balance=balance, **{role: "n"})
        for role in ("weights", "frequencies")
    )
    assert_allclose(weighted.predict(frame).mean(), repeated.predict(frame).mean(), rtol=1e-3)


@pytest.mark.parametrize("terms", ["s(z)", "(1 | g)", "s(z) + (1 | g)"])
@pytest.mark.slow
def test_clustered_errors_hold_where_the_models_do_not(terms):
    fits = [
        fit_mpa(rows(seed, 2.5, 60, 6, 0.2), f"a ~ x + {terms}", cluster="cluster", **POISSON)
        for seed in range(40)
    ]
    actual = np.std([fit.params["beta[a, x]"] for fit in fits])
    assert np.mean([x.std_errors["beta[a, x]"] for x in fits]) == pytest.approx(actual, rel=0.25)
    assert fits[0].refit(cluster=None).std_errors["beta[a, x]"] < 0.5 * actual


def test_a_robust_curves_band_covers_under_overdispersion():
    covered = {True: [], False: []}
    for seed in range(20):
        frame = rows(seed)
        truth = np.exp(2 + 0.5 * np.sin(6 * frame["z"]))
        frame["a"] = pa.stats.polya_aeppli(0.4 * truth.to_numpy(), 0.6).rvs(rng=seed)
        for robust, shares in covered.items():
            band = fit_mpa(frame, "a ~ s(z)", robust=robust, **POISSON).predict_mean(frame)
            shares.append(truth.between(band["lower"].to_numpy(), band["upper"].to_numpy()).mean())
    assert np.mean(covered[True]) > 0.92
    assert np.mean(covered[False]) < 0.8


def test_a_unit_in_two_clusters_is_refused():
    with pytest.raises(ValueError, match=r"Each unit of \(1 \| cluster\) must lie in one cluster"):
        fit_mpa(rows(), "a ~ (1 | cluster)", cluster="g")
