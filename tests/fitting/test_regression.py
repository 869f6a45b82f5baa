import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pymc_polyaeppli as pa
from tests import real_data
from tests.models import people
from tests.support import every_family, fit_mpa, frozen, replications

DOCTOR = real_data.doctor_aus()
TERMS = "~ sex + age + income"
FORMULA = f"doctorco + prescrib {TERMS}"
TRUTH = np.array([-0.3, 0.5, 0.4, 0.2, -0.3, 0.0, -1.0, 0.4, 0.25, 2.0, 2.0])


def distribution(family, frame, p):
    x = np.column_stack([np.ones(len(frame)), frame["x"], frame["kind"] == "v"])
    exposure = frame["years"].to_numpy()
    lam = np.exp(x @ np.reshape(p[:6], (2, 3)).T) * exposure[:, None]
    alpha = tuple(p[9:11]) if family == "nb_mpa" else p[-1]
    return frozen(family, lam, np.exp(x[:, :2] @ p[6:8]) * exposure, p[8], alpha)


def simulated(family, n=1500, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "kind": rng.choice(["u", "v"], n),
            "years": rng.uniform(0.2, 3, n),
        }
    )
    frame[["a", "b"]] = distribution(family, frame, TRUTH).rvs(rng=rng)
    return frame.assign(b=frame["b"].mask(rng.random(n) < 0.1))


def fit_simulated(family, frame, **options):
    return pa.fit(
        frame, "a + b ~ x + kind", shared="~ x", exposure="years", family=family, **options
    )


@pytest.mark.parametrize(
    ("options", "n_params", "loglik"),
    [
        ({}, 10, -9302.9335),
        ({"shared": TERMS}, 13, -9252.2203),
        ({"shared": TERMS, "family": "wmpa"}, 13, -9252.4743),
        ({"shared": TERMS, "rho_margins": True}, 14, -9250.4815),
        ({"shared": TERMS, "family": "gamma_mpa"}, 14, -9238.4323),
        ({"shared": TERMS, "method": "map"}, 13, -9252.2203),
    ],
)
def test_doctor_visits_give_the_reference_fits(options, n_params, loglik):
    fit = fit_mpa(DOCTOR, FORMULA, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert fit.aic == pytest.approx(2 * n_params - 2 * loglik, abs=2e-3)


@every_family
def test_an_intercept_alone_is_the_table_fit(family):
    table = pa.datasets.australian_health()
    cells = pd.DataFrame(table.cells, columns=table.names).assign(people=table.frequencies)
    fit = fit_mpa(cells, "visits + medications ~ 1", frequencies="people", family=family)
    plain = pa.fit(table, family=family)
    assert (fit.loglik, fit.bic, fit.n) == pytest.approx(
        (plain.loglik, plain.bic, plain.n), abs=1e-8
    )
    for ours, theirs in [(fit.params, plain.params), (fit.conf_int(), plain.conf_int())]:
        assert_allclose(np.concatenate([np.exp(ours[:3]), ours[3:]]), theirs, rtol=1e-5)
    assert_allclose(fit.expected(), plain.expected(), rtol=1e-5)


@every_family
def test_estimates_and_every_kind_of_error_match_numerical_derivatives(family):
    frame = simulated(family).assign(site=np.arange(1500) % 40)
    fit = fit_simulated(family, frame, robust=False)
    p = fit.params.to_numpy()

    def logp(p):
        return distribution(family, frame, p).logpmf(frame[["a", "b"]])

    assert logp(p).sum() == pytest.approx(fit.loglik) == fit.dist.logpmf(frame).sum()
    scores, cov = (
        approx_fprime(p, logp, centered=True),
        np.linalg.inv(-approx_hess(p, lambda p: logp(p).sum(), 1e-3)),
    )
    assert np.abs(cov @ scores.sum(axis=0)).max() < 1e-6
    assert_allclose(fit.cov_params, cov, rtol=1e-3, atol=1e-7)
    assert_allclose(
        fit_simulated(family, frame, robust=True).cov_params,
        cov @ scores.T @ scores @ cov,
        rtol=1e-3,
        atol=1e-7,
    )
    sums = pd.DataFrame(scores).groupby(frame["site"]).sum().to_numpy()
    assert_allclose(
        fit_simulated(family, frame, cluster="site").cov_params,
        40 / 39 * cov @ sums.T @ sums @ cov,
        rtol=1e-3,
        atol=1e-7,
    )
    error = p - TRUTH[: len(p)]
    assert stats.chi2.sf(error @ np.linalg.solve(cov, error), len(p)) > 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
@every_family
def test_intervals_cover(family):
    ends = np.array(
        [
            fit_simulated(family, simulated(family, seed=seed)).summary()[["lower", "upper"]]
            for seed in range(replications(300))
        ]
    )
    truth = TRUTH[: ends.shape[1]]
    covered = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).sum(axis=0)
    assert min(stats.binomtest(n, len(ends), 0.95).pvalue for n in covered) > 1e-4


def test_one_underdispersed_margin_is_statsmodels_poisson_regression():
    frame = simulated("mpa").assign(site=np.arange(1500) % 40)
    frame["a"] = np.random.default_rng(1).binomial(4, 1 / (1 + np.exp(-frame["x"])))
    with pytest.warns(UserWarning, match="rho is 0"):
        fit = fit_mpa(frame, "a ~ kind + x", cluster="site")
    options = {"groups": frame["site"], "use_correction": False}
    theirs = smf.poisson("a ~ kind + x", frame).fit(disp=0, cov_type="cluster", cov_kwds=options)
    assert_allclose(fit.params[:3], theirs.params, rtol=1e-6)
    assert_allclose(fit.std_errors[:3], theirs.bse * np.sqrt(40 / 39), rtol=1e-4)
    effects = theirs.get_margeff(dummy=True)
    ours = fit.marginal_effects().loc["a"].loc[["kind: v vs u", "x"]]
    assert_allclose(ours["effect"], effects.margeff, rtol=1e-6)
    assert_allclose(ours["std_error"], effects.margeff_se * np.sqrt(40 / 39), rtol=1e-3)


@every_family
def test_marginal_effects_are_changes_in_the_mean(family):
    frame = simulated(family)
    fit = fit_simulated(family, frame)

    def effects(p):
        def mean(**change):
            return distribution(family, frame.assign(**change), p).mean().mean(axis=0)

        slope = (mean(x=frame["x"] + 1e-4) - mean(x=frame["x"] - 1e-4)) / 2e-4
        return np.column_stack([slope, mean(kind="v") - mean(kind="u")]).ravel()

    found, jacobian = (
        fit.marginal_effects(),
        approx_fprime(fit.params.to_numpy(), effects, 1e-4, centered=True),
    )
    assert found.loc["a"].index.tolist() == ["x", "kind: v vs u"]
    assert_allclose(found["effect"], effects(fit.params.to_numpy()), rtol=1e-6)
    assert_allclose(
        found["std_error"] ** 2,
        np.diag(jacobian @ fit.cov_params.to_numpy() @ jacobian.T),
        rtol=1e-5,
    )


def test_the_covariates_units_do_not_matter():
    tame = fit_mpa(DOCTOR, "doctorco + prescrib ~ income + age + I(age**2)", shared="~ age")
    wild = DOCTOR.assign(
        income=1e7 * DOCTOR["income"], age=(1950 + 100 * DOCTOR["age"]).round().astype("int16")
    )
    fit = fit_mpa(wild, "doctorco + prescrib ~ income + age + I(age**2)", shared="~ age")
    assert (fit.converged, fit.on_boundary) == (True, ())
    assert fit.loglik == pytest.approx(tame.loglik, abs=1e-6)
    label = "beta[prescrib, income]"
    assert_allclose(
        1e7 * fit.summary().loc[label][:4].astype(float),
        tame.summary().loc[label][:4].astype(float),
        rtol=1e-5,
    )


def test_a_profile_end_costs_what_it_should():
    frame = simulated("mpa", 300)
    fit = fit_simulated("mpa", frame)
    for end in fit.conf_int().loc["beta_shared[x]"]:
        priors = {"beta_shared": pm.Normal.dist([0, end], [1e6, 1e-4])}
        held = fit_simulated("mpa", frame, method="map", priors=priors)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)


@pytest.mark.parametrize("shared", ["~ 1", "~ x"])
def test_a_shared_rate_that_vanishes_is_a_boundary(shared):
    frame = simulated("mpa").assign(b=lambda f: f["b"] * (f["a"] == 0))
    with pytest.warns(UserWarning, match="lam_shared is 0 in every row"):
        fit = fit_mpa(frame, "a + b ~ x", shared=shared)
    assert fit.converged
    assert fit.on_boundary == tuple(label for label in fit.params.index if "shared" in label)
    assert fit.params["beta_shared[Intercept]"] == -np.inf
    assert fit.std_errors.drop(list(fit.on_boundary)).notna().all()
    assert fit.predict(pd.DataFrame({"x": [-50, 50]})).corr()[:, 0, 1].max() < 1e-12
    assert fit.summary().loc["beta_shared[Intercept]", ["lower", "upper"]].isna().all()
    lower, upper = fit.conf_int().loc["beta_shared[Intercept]"]
    assert lower == -np.inf
    if shared == "~ 1":
        held = fit_mpa(
            frame, "a + b ~ x", method="map", priors={"beta_shared": pm.Normal.dist(upper, 1e-4)}
        )
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)


def test_a_level_with_no_events_is_a_boundary():
    frame = simulated("mpa").assign(rare=lambda f: (f["a"] == 0) & (f.index < 60))
    with pytest.warns(UserWarning, match=r"beta\[a, rare\] cannot be finite"):
        fit = fit_mpa(frame, "a + b ~ x + rare")
    assert fit.on_boundary == ("beta[a, rare]",)
    lower, upper = fit.conf_int().loc["beta[a, rare]"]
    assert fit.params["beta[a, rare]"] == lower == -np.inf
    assert -5 < upper < 0


def test_the_formula_language_and_prediction_after_pickling():
    frame = simulated("mpa").rename(columns={"a": "visits + calls ~ $", "x": "âge <1>"})
    frame["band"] = pd.Categorical(
        np.array(["low", "mid", "high"])[frame.index % 3], ["mid", "low", "high", "none"]
    )
    frame["year"] = 2000 + frame.index % 2
    fit = fit_mpa(
        frame, "`visits + calls ~ $` + b ~ scale(`âge <1>`) * kind + band + C(year) + np.log(years)"
    )
    assert "beta[b, band[low]]" in fit.params
    assert "beta[visits + calls ~ $, C(year)[2001]]" in fit.params
    new = frame.iloc[[7, 3]].astype({"band": str})
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new).mean(), fit.dist.mean()[[7, 3]])


def test_frequencies_equal_repeated_rows():
    frame = simulated("mpa", 400).assign(times=np.arange(400) % 4)
    weighted = fit_simulated("mpa", frame, frequencies="times", robust=True)
    repeated = fit_simulated("mpa", frame.loc[frame.index.repeat(frame["times"])], robust=True)
    assert_allclose(weighted.summary().astype(float), repeated.summary().astype(float), rtol=1e-5)
    assert_allclose(weighted.marginal_effects(), repeated.marginal_effects(), rtol=1e-5)


def test_the_bootstrap_resamples_clusters():
    frame = pd.concat([simulated("mpa", 300).assign(site=range(300))] * 4)
    fit = fit_simulated("mpa", frame, cluster="site")
    ends = fit.conf_int(0.68, "bootstrap", replications=60, random_seed=1)
    assert ((ends["upper"] - ends["lower"]) / 2 / fit.std_errors).median() == pytest.approx(
        1, abs=0.25
    )


def test_prediction_refuses_what_it_cannot_know():
    frame = simulated("mpa", 200)
    with pytest.raises(ValueError, match="column 'kind' has 'w' in row 0"):
        fit_simulated("mpa", frame).predict(frame.assign(kind="w"))
    with pytest.raises(ValueError, match="exposure names 'years'"):
        fit_simulated("mpa", frame).predict(frame.drop(columns="years"))
    with pytest.raises(ValueError, match="depends on other rows"):
        fit_mpa(frame, "a + b ~ I(x - np.mean(x))").predict(frame[:5])
    with pytest.raises(ValueError, match="needs a fit with a formula"):
        pa.fit(frame[["a", "b"]]).predict(frame)


@pytest.mark.parametrize("term", ["I(age >= 65)", "age + np.floor(age / 10)", "I(age > 64.5)"])
def test_a_step_has_no_slope(term):
    frame = simulated("mpa", 400).assign(age=np.arange(400) % 40 + 45)
    with pytest.warns(UserWarning, match="step function of 'age'"):
        effects = fit_mpa(frame, f"a + b ~ x + {term}").marginal_effects()["effect"]
    assert effects.isna().tolist() == [False, True] * 2


def test_a_number_coded_in_one_term_stays_a_number_in_the_others():
    frame = simulated("mpa", 400).assign(year=np.arange(400) % 3 + 1985)
    by_hand = frame.assign(era=frame["year"].astype(str), trend=frame["year"] * frame["x"])
    fit, same = fit_mpa(frame, "a + b ~ C(year) + year:x"), fit_mpa(by_hand, "a + b ~ era + trend")
    assert_allclose(fit.params, same.params, rtol=1e-6)
    assert fit.params.index[1] == "beta[a, C(year)[1986]]"
    assert_allclose(fit.predict(frame[:2]).mean(), same.predict(by_hand[:2]).mean(), rtol=1e-6)
    with pytest.raises(ValueError, match="'year' has 1999 in row 0"):
        fit.predict(frame.assign(year=1999))


def test_only_a_coefficient_without_a_prior_can_run_away():
    frame = simulated("mpa", 300)
    frame.loc[frame["kind"] == "u", "a"] = 0
    with pytest.warns(UserWarning, match=r"kind\[v\]\] cannot be finite") as caught:
        fit = fit_mpa(frame, "a + b ~ kind", method="map", priors={"rho": pm.Uniform.dist(0, 1)})
    assert "lam[a] is 0 in every row" not in str(caught[0].message)
    assert fit.params["beta[a, kind[v]]"] == np.inf
    with pytest.warns(UserWarning, match="boundary. lam_shared is 0"):
        fit = fit_mpa(frame, "a + b ~ kind", method="map", priors={"beta": pm.Normal.dist(0, 1000)})
    assert 5 < fit.params["beta[a, kind[v]]"] < 50
    with pytest.raises(ValueError, match="must allow every real number"):
        fit_mpa(frame, "a + b ~ kind", method="map", priors={"beta": pm.HalfNormal.dist()})


def test_long_data_get_a_plain_fit_of_one_margin():
    long = people().melt("x", ["a", "b"], "outcome", "n").dropna()
    with warnings.catch_warnings(action="error"):
        fit = fit_mpa(long, "n ~ outcome * x", family="mpa", fixed={"rho": 0})
    theirs = smf.poisson("n ~ outcome * x", long).fit(disp=False)
    assert fit.n_params == 4
    assert fit.loglik == pytest.approx(theirs.llf)
