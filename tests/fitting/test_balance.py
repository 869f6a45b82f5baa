"""Fits whose means are held at a Poisson regression's."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import pymc_polyaeppli as pa
from tests import oracle
from tests.bayes.test_reports import policies
from tests.models import people
from tests.real_data import REGRESSIONS
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

FORMULA = "a + b ~ x + g"


def poisson(margin, frame, **options):
    rows = frame.dropna(subset=margin)
    options |= {"cov_kwds": {"groups": rows["id"]}} if options.get("cov_type") == "cluster" else {}
    return smf.poisson(f"{margin} ~ x + g", rows, exposure=rows["years"]).fit(disp=False, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "nb_mpa", "rho_margins": True, "terms": {"alpha": "~ x"}},
        {"family": "gamma_mpa", "zero_inflated": True},
        {"family": "nb_mpa", "terms": {"rho": "~ x"}, "zero_inflated": "~ z"},
        {"factors": 1, "terms": {"rho": "~ x"}},
        {"method": "map", "priors": {"rho": pm.Beta.dist(2, 2)}},
        {"classes": 2, "rho_margins": True},
        {"factors": 1, "panel": "id"},
    ],
    ids=str,
)
def test_the_means_and_their_errors_are_a_poisson_regressions(options):
    frame = people()
    fit = fit_mpa(frame, FORMULA, exposure="years", balance=True, **options)
    assert fit.converged
    assert np.isnan([fit.aic, fit.bic]).all()
    means = fit.predict_mean(frame)
    for margin in "ab":
        theirs = poisson(margin, frame, cov_type="cluster" if "panel" in options else "HC0")
        expected = theirs.get_prediction(frame, exposure=frame["years"], which="linear")
        ours = np.log(means.xs(margin, level="margin"))
        assert_allclose(ours["mean"], expected.predicted, atol=1e-6)
        # For clusters, statsmodels has a further factor of (n - 1) / (n - p).
        errors = (ours["upper"] - ours["mean"]) / 1.959964
        assert_allclose(errors, expected.se, rtol=1e-2 if "panel" in options else 1e-4)
    assert_allclose(fit.evaluate()["ratio"], 1)


def test_the_rest_is_the_maximum_given_the_means():
    frame = people().dropna()
    fit = fit_mpa(
        frame, FORMULA, exposure="years", balance=True, family="nb_mpa", zero_inflated=True
    )
    means = np.transpose([poisson(margin, frame).predict() for margin in "ab"])

    def minus_loglik(x):
        rho, psi, *alpha = x
        law = pa.stats.nb_mpa(means * (1 - rho) / psi, 0, rho, alpha_margins=alpha)
        return -pa.stats.zero_inflated(law, psi).logpmf(frame[["a", "b"]]).sum()

    bounds = [(0, 0.9), (0.1, 1), (0.1, 50), (0.1, 50)]
    found = minimize(minus_loglik, [0.3, 0.9, 2, 2], bounds=bounds, tol=1e-12)
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-5)
    assert_allclose(fit.params[["rho", "psi", "alpha[a]", "alpha[b]"]], found.x, rtol=2e-3)


@pytest.mark.slow
def test_the_standard_errors_hold_in_simulation():
    rng, estimates, errors = np.random.default_rng(1), [], []
    frame = pd.DataFrame({"x": rng.normal(size=500)})
    law = pa.stats.nb_mpa(
        np.exp(np.outer(frame["x"], [0.6, -0.4]) + 1), 0, 0.4, alpha_margins=[3, 2]
    )
    for _ in range(150):
        frame[["a", "b"]] = law.rvs(rng=rng)
        fit = fit_mpa(frame, "a + b ~ x", family="nb_mpa", balance=True)
        estimates.append(fit.params.filter(regex="beta|rho"))
        errors.append(fit.std_errors.filter(regex="beta|rho"))
    assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.15)


def test_with_groups_totals_agree_and_errors_allow_for_overdispersion(tmp_path):
    frame, formula = policies(1000), "a + b ~ x + g + (1 | town)"
    fit = fit_mpa(frame, formula, family="nb_mpa", balance=True)
    plain = fit_mpa(frame, formula, shared=False, fixed={"rho": 0})
    assert_allclose(fit.evaluate(by="g")["ratio"], 1, rtol=1e-6)
    assert_allclose(fit.evaluate(history=False)["ratio"], 1)
    assert fit.score().sum() > plain.score().sum() + 50
    # The model that has the dispersion in its likelihood shows how wide the errors should be.
    full = pa.fit(frame, formula, shared=False, family="nb_mpa")
    widths = [
        np.log(x["upper"] / x["lower"]) for x in (y.predict_mean(frame) for y in (fit, full, plain))
    ]
    assert (widths[0] / widths[1]).mean() == pytest.approx(1, abs=0.15)
    assert (widths[0] / widths[2]).mean() > 1.2
    ratios = [x.std_errors.filter(like="g[") for x in (fit, full)]
    assert_allclose(*ratios, rtol=0.15)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        pa.load(tmp_path / "fit.json").effects("town"), fit.effects("town")
    )
    assert len(fit.summary()) == len(fit.params)
    assert np.isfinite(fit.residuals()).all(axis=None)


def test_credibility_allows_for_overdispersion():
    frame = pd.DataFrame({"g": np.arange(1200) // 4})
    frame["a"] = pa.stats.polya_aeppli(1.5, 0.5).rvs(1200, rng=1)
    fit = fit_mpa(frame, "a ~ (1 | g)", balance=True)
    assert fit.params["sd_g[a, Intercept]"] < 0.15
    assert_allclose(fit.predict(frame).mean(), 3, rtol=0.15)
    assert fit.evaluate()["ratio"].item() == pytest.approx(1)


def test_totals_agree_for_known_units_new_ones_and_a_history():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(900) // 3, "t": np.arange(900) % 3})
    frame["a"] = rng.poisson(rng.gamma(0.2, 5, 300)[frame["id"]])  # No lognormal law fits these.
    fit = fit_mpa(frame, "a ~ ar1(t | id)", balance=True)
    assert (
        abs(fit.refit(balance=False, shared=False).evaluate(history=False)["ratio"].item() - 1)
        > 0.2
    )
    for history in (None, False, frame):
        total = fit.predict(frame, history=history).mean().sum()
        assert total == pytest.approx(frame["a"].sum(), rel=1e-3)


def test_pooled_slopes_are_kept_and_the_totals_agree():
    frame, options = people()[:60], {"family": "nb_mpa", "rho_margins": True, "shared": False}
    fit, unbalanced = (
        fit_mpa(frame, FORMULA, balance=x, pool=True, **options) for x in (True, False)
    )
    assert fit.converged
    assert_allclose(fit.evaluate()["ratio"], 1)
    slopes = fit.params.filter(regex=r"x\]|g\[").index
    assert_allclose(fit.params[slopes], unbalanced.params[slopes], atol=0.02)
    assert_allclose(fit.std_errors[slopes], unbalanced.std_errors[slopes], rtol=0.1)


@pytest.mark.parametrize(("sd", "share"), [(1e3, 1), (1e-3, 0)])
def test_a_prior_shrinks_the_poisson_slopes_and_the_totals_agree(sd, share):
    plain = fit_mpa(people(), FORMULA, balance=True)
    fit = plain.refit(method="map", priors={"beta": pm.Normal.dist(0, sd)})
    assert_allclose(fit.evaluate()["ratio"], 1)
    slopes = fit.params.filter(regex=r"x\]|g\[").index
    assert_allclose(fit.params[slopes], share * plain.params[slopes], atol=1e-3)


@pytest.mark.parametrize("term", ["(1 | town)", "s(x)"])
def test_expected_frequencies_count_the_effects_once(term):
    frame = policies(1000)[:200]
    fit = fit_mpa(frame, f"a ~ x + {term}", balance=True)
    expected = fit.predict(frame).marginal("a").pmf(np.arange(4)[:, None]).sum(axis=1)
    assert_allclose(fit.expected()["expected"][:4], expected)


@pytest.mark.parametrize("mixing", [{"factors": 1}, {"classes": 2}], ids=str)
def test_a_mixture_with_groups_has_the_same_balanced_means_and_can_be_checked(mixing):
    frame, formula = policies(1000)[:300], "a + b ~ x + (1 | town)"
    plain, mixed = (fit_mpa(frame, formula, shared=False, balance=True, **x) for x in ({}, mixing))
    assert_allclose(mixed.predict(frame).mean(), plain.predict(frame).mean(), rtol=1e-6)
    drawn = pa.predictive_frequencies(mixed, replications=20, random_seed=1).posterior_predictive
    assert drawn["frequency"].std("draw").max() > 0


def test_replicates_vary_as_much_as_the_effects_are_uncertain():
    frame = policies(1000)[:300].assign(id=np.arange(300) // 2)
    fit = fit_mpa(frame, "a ~ x + (1 | id)", balance=True)
    drawn = pa.predictive_frequencies(fit, replications=400, random_seed=1).posterior_predictive
    found = drawn["frequency"].mean(["chain", "draw"])[:3]
    assert_allclose(found, fit.expected()["expected"][:3], rtol=0.025)


def test_a_balanced_curve_does_not_follow_overdispersion():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.uniform(0, 3, 1500)})
    truth = np.exp(1.5 + 0.4 * np.sin(2 * frame["x"]))
    frame["a"] = pa.stats.polya_aeppli(0.2 * truth.to_numpy(), 0.8).rvs(rng=rng)
    fit = fit_mpa(frame, "a ~ s(x, df=25)", balance=True)
    plain = fit.refit(balance=False, shared=False, fixed={"rho": 0})
    ours, theirs = (x.predict_mean(frame).xs("a", level="margin") for x in (fit, plain))
    assert np.log(ours["mean"] / truth).std() < 0.7 * np.log(theirs["mean"] / truth).std()
    assert truth.between(ours["lower"], ours["upper"]).mean() > 0.9
    assert fit.evaluate()["ratio"].item() == pytest.approx(1)
    assert (fit.std_errors > 0).all()


def test_a_level_with_no_events_runs_away():
    frame = people().assign(a=lambda x: x["a"] * (x["g"] != "w"))
    fit = fit_mpa(frame, FORMULA, balance=True)
    assert fit.on_boundary == ("beta[a, g[w]]",)
    assert fit.params["beta[a, g[w]]"] == -np.inf
    assert fit.std_errors.isna().sum() == 1


def test_the_bootstrap_balances_each_resample():
    fit = fit_mpa(people(), "a + b ~ x", balance=True)
    found = fit.conf_int(0.8, "bootstrap", replications=100, random_seed=1)
    assert_allclose(found, fit.conf_int(0.8), atol=0.05)


@pytest.mark.slow
def test_balance_keeps_most_of_a_factors_held_out_gain():
    data, formula, _ = REGRESSIONS["NMES1988"]
    test, options = data()[4::5], {"family": "nb_mpa", "shared": False, "fixed": {"rho": 0}}
    baseline, plain, balanced = (
        fit_mpa(data().drop(test.index), formula, **options, **more).score(test).sum()
        for more in ({}, {"factors": 1}, {"factors": 1, "balance": True})
    )
    assert balanced - baseline > 0.9 * (plain - baseline) > 100


def test_balance_needs_an_intercept():
    with pytest.raises(ValueError, match="balance=True and no free intercept in"):
        fit_mpa(people(), "a + b ~ 0 + x", balance=True)


@pytest.mark.parametrize(
    ("formula", "label"),
    [(FORMULA, "beta[a, x]"), ("a + b ~ x + (1 | g)", "sd_g[a, Intercept]")],
)
def test_a_prior_by_label_holds_its_parameter(formula, label):
    prior = (pm.Normal if "beta" in label else pm.Gamma).dist(mu=0.7, sigma=0.001)
    fit = fit_mpa(people(), formula, balance=True, method="map", priors={label: prior})
    assert fit.params[label] == pytest.approx(0.7, abs=0.002)


def test_terms_on_rho_beside_a_group_are_scored_by_the_integral_over_its_effect():
    frame = people()
    fit = fit_mpa(frame, "a ~ x + (1 | g)", balance=True, terms={"rho": "~ x"})
    new = frame[:6].assign(g="unseen")
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    p = fit.params
    for (_, row), score in zip(new.iterrows(), fit.score(new), strict=True):
        rho = expit(p["beta_rho[Intercept]"] + p["beta_rho[x]"] * row["x"])
        linear = p["beta[a, Intercept]"] + p["beta[a, x]"] * row["x"]
        rates = (1 - rho) * np.exp(linear + p["sd_g[a, Intercept]"] * points)
        chances = np.exp([oracle.logpmf("mpa", [row["a"]], [x], 0.0, rho) for x in rates])
        assert score == pytest.approx(np.log(weights @ chances / weights.sum()), abs=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_level_with_no_events_beside_a_curve_leaves_the_totals_right():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=1500), "g": rng.choice(list("uvw"), 1500)})
    frame[["a", "b"]] = rng.poisson(np.exp(np.outer(frame["x"], [0.3, -0.2]) + 3))
    frame.loc[frame["g"] == "u", "a"] = 0
    fit = fit_mpa(frame, "a + b ~ s(x) + g", family="mpa", balance=True)
    fitted = pd.DataFrame(fit.dist.mean()).groupby(frame["g"]).sum()
    assert_allclose(fitted, frame.groupby("g")[["a", "b"]].sum(), rtol=1e-5, atol=1e-3)
    assert np.isfinite(fit.std_errors["beta[b, x]"])
