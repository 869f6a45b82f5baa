"""A regression's default errors, against closed forms and statsmodels, and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal, stats

import pymc_polyaeppli as pa
from pymc_polyaeppli.report._point import ChiSquare
from tests import calibration as cases
from tests import real_data
from tests.calibration import quiet_fit
from tests.support import FALSE_ALARM

POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}}
ENDS = ["lower", "upper"]


def hc3(poisson):
    x = poisson.model.exog
    means = np.asarray(poisson.predict())
    bread = np.linalg.inv(x.T * means @ x)
    leverages = means * np.einsum("np,pq,nq->n", x, bread, x)
    scores = x * ((poisson.model.endog - means) / (1 - leverages))[:, None]
    return bread @ scores.T @ scores @ bread


# A model that is somewhat wrong.


def test_a_poisson_model_of_overdispersed_counts_gets_hc3():
    frame, formula = real_data.nmes()[::20], "visits ~ chronic + age + insurance"
    oracle = smf.poisson(formula, frame).fit(disp=0)
    found = quiet_fit(frame, formula, **POISSON).std_errors.filter(like="beta")
    assert_allclose(np.sort(found), np.sort(np.sqrt(hc3(oracle).diagonal())), rtol=1e-5)


def test_counts_that_vary_too_little_keep_the_models_errors():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=200), "a": rng.binomial(6, 0.8, 200)})
    found = quiet_fit(frame, "a ~ x", **POISSON).std_errors.filter(like="beta")
    assert_allclose(found, smf.poisson("a ~ x", frame).fit(disp=0).bse, rtol=1e-5)


def test_a_level_of_one_row_has_a_finite_error():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"g": ["u"] * 59 + ["v"], "a": [*rng.poisson(3, 59), 4]})
    error = quiet_fit(frame, "a ~ g", **POISSON).std_errors["beta[a, g[v]]"]
    assert error == pytest.approx(np.sqrt(1 / 4 + 1 / frame["a"][:59].sum()), rel=0.02)


def test_a_missing_random_slope_gets_the_error_between_units():
    """Each unit's own slope is all but known, so the mean slope's error is that of their mean."""
    rng = np.random.default_rng(3)
    g, x = np.repeat(np.arange(60), 20), np.tile(np.linspace(-1, 1, 20), 60)
    slopes = rng.normal(0, 0.3, 60)
    means = np.exp(4 + rng.normal(0, 0.05, 60)[g] + slopes[g] * x)
    frame = pd.DataFrame({"g": g, "x": x, "a": rng.poisson(means)})
    ours, of_model = (
        quiet_fit(frame, "a ~ x + (1 | g)", robust=robust, **POISSON).std_errors["beta[a, x]"]
        for robust in (None, False)
    )
    assert ours == pytest.approx(stats.sem(slopes), rel=0.1)
    assert of_model < ours / 4


@pytest.mark.parametrize("terms", ["z + x", "z + x + (1 | g)", "z + s(x)", "z + x + ar1(g)"])
def test_the_errors_do_not_depend_on_how_the_rows_are_written(terms):
    frame = cases.with_levels("alone", 8, 4).frame.assign(n=np.tile([1, 2], 80))
    fit = quiet_fit(frame, f"a + b ~ {terms}", frequencies="n")
    repeated = frame.loc[frame.index.repeat(frame["n"])][::-1].eval("z = 100 * z + 2000")
    other = quiet_fit(repeated, f"b + a ~ {terms}")
    labels = ["beta[a, z]", "beta[b, z]"]
    assert_allclose(100 * other.std_errors[labels], fit.std_errors[labels], rtol=5e-3)
    assert_allclose(other.anova(), fit.anova(), rtol=2e-2, atol=1e-6)


def test_the_errors_change_nothing_else_and_widen_the_profile():
    frame, formula = real_data.nmes()[::20], "visits + ovisits ~ chronic"
    ours, of_model = (quiet_fit(frame, formula, robust=x, **POISSON) for x in (None, False))
    assert ours.params.equals(of_model.params)
    assert (ours.loglik, ours.aic, ours.bic) == (of_model.loglik, of_model.aic, of_model.bic)
    label = "beta[visits, chronic]"
    assert ours.std_errors[label] > 2 * of_model.std_errors[label]
    profile = ours.conf_int(params=label).loc[label]
    assert_allclose(profile, ours.summary().loc[label, ENDS], atol=0.1 * ours.std_errors[label])
    smaller = quiet_fit(frame, "visits + ovisits ~ 1", **POISSON)
    assert pa.likelihood_ratio(smaller, ours).statistic == 2 * (ours.loglik - smaller.loglik)


def test_a_panel_of_few_units_has_students_t_and_at_least_the_models_errors():
    deaths = real_data.fatalities().query("state in ['al', 'ga', 'tx']")
    options = {"panel": "state", "family": "gamma_mpa", "exposure": "pop"}
    ours, of_model = (
        quiet_fit(deaths, "nfatal1820 + nfatal2124 ~ unemp", robust=robust, **options).summary()
        for robust in (None, False)
    )
    assert not (ours["std_error"] < of_model["std_error"] * (1 - 1e-9)).any()
    row = ours.loc["beta[nfatal1820, unemp]"]
    reach = (row["upper"] - row["estimate"]) / row["std_error"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 2))


def test_the_marginal_effect_of_a_level_with_no_events_has_no_interval():
    frame = pd.DataFrame({"g": ["u"] * 30 + ["v"] * 30 + ["w"], "a": [*[1, 2, 4] * 20, 0]})
    found = quiet_fit(frame, "a ~ g", **POISSON).marginal_effects()
    assert found["std_error"].isna().tolist() == [False, True]


# Few levels.


@pytest.fixture(scope="module")
def sharp():
    """Seven levels whose own means are all but known, and least squares on their logs."""
    rng = np.random.default_rng(5)
    levels = pd.DataFrame({"g": range(7), "z": rng.normal(size=7), "u": rng.normal(0, 0.4, 7)})
    frame = levels.loc[levels.index.repeat(50)].reset_index(drop=True)
    frame["a"] = rng.poisson(np.exp(6 + 0.3 * frame["z"] + frame["u"]))
    levels["log_mean"] = np.log(frame.groupby("g")["a"].mean())
    fit = pa.fit(frame, "a ~ z + (1 | g)", **POISSON)
    return fit, smf.ols("log_mean ~ z", levels).fit()


def test_a_slope_between_levels_has_the_interval_and_test_of_least_squares(sharp):
    fit, oracle = sharp
    ends = oracle.conf_int().loc["z"]
    assert_allclose(fit.summary().loc["beta[a, z]", ENDS], ends, atol=1e-3)
    assert_allclose(fit.conf_int().loc["beta[a, z]"], ends, atol=1e-3)
    assert_allclose(np.log(fit.rate_ratios().loc[("a", "z"), ENDS]), ends, atol=1e-3)
    for table in (fit.rate_ratios(), fit.anova()):
        assert table["p_value"].item() == pytest.approx(oracle.pvalues["z"], rel=0.01)
    assert f"5.0   {oracle.pvalues['z']:.3f}" in repr(fit)


def test_an_sd_has_the_chi_square_interval(sharp):
    fit, oracle = sharp
    expected = np.sqrt(oracle.ssr / stats.chi2.ppf([0.95, 0.05], 5))
    label = "sd_g[a, Intercept]"
    assert_allclose(fit.summary(0.9).loc[label, ENDS], expected, rtol=2e-3)
    assert_allclose(fit.conf_int(0.9, "profile", params=label).loc[label], expected, rtol=2e-3)


def test_a_new_level_has_the_prediction_interval_of_least_squares(sharp):
    fit, oracle = sharp
    new = pd.DataFrame({"g": [99], "z": [1.5]})
    expected = oracle.get_prediction(new).conf_int(obs=True)
    assert_allclose(np.log(fit.predict_mean(new)[ENDS]), expected, atol=3e-3)


def test_draws_have_those_intervals(sharp):
    fit, _ = sharp
    draws = fit.sample(20_000, random_seed=1).posterior
    labels = {"beta[a, z]": draws["beta"].sel(term="z"), "sd_g[a, Intercept]": draws["sd_g"]}
    for label, drawn in labels.items():
        lower, upper = fit.summary().loc[label, ENDS]
        assert_allclose([(drawn < lower).mean(), (drawn > upper).mean()], 0.025, atol=0.005)


def test_an_sd_of_zero_has_an_upper_limit():
    """Six equal levels of 90 events each: a log mean has the noise 1 / 90."""
    frame = pd.DataFrame({"g": np.repeat(range(6), 30), "a": np.tile([1, 3, 5], 60)})
    row = quiet_fit(frame, "a ~ (1 | g)", **POISSON).summary().loc["sd_g[a, Intercept]"]
    assert row["estimate"] == row["lower"] == 0
    assert row["upper"] == pytest.approx(np.sqrt((5 / stats.chi2.ppf(0.025, 5) - 1) / 90), rel=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_only_the_models_own_errors_warn_of_few_levels():
    case = cases.with_levels("alone", 5, 0)
    with pytest.warns(UserWarning, match="has only 5 levels"):
        of_model = pa.fit(case.frame, case.formula, robust=False)
    assert pa.fit(case.frame, case.formula).loglik == of_model.loglik


def test_levels_whose_restricted_likelihood_fails_get_the_warning(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("pymc_polyaeppli.estimation.errors._of_maximum.restricted", fail)
    with pytest.warns(UserWarning, match="has only 5 levels"):
        fit = pa.fit(cases.with_levels("alone", 5, 0).frame, "a + b ~ s(x) + (1 | g)")
    assert 0 < fit.anova().loc["s(x)", "p_value"] < 1


def test_a_saved_fit_has_the_same_intervals_and_tests(tmp_path):
    case = cases.with_levels("crossed", 5, 2)
    fit = quiet_fit(case.frame, "a + b ~ z + s(x) + ar1(g) + (1 | h)")
    fit.save(tmp_path / "fit.json")
    loaded = pa.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    for report in (pa.Fit.summary, pa.Fit.anova, lambda x: x.predict_mean(case.new)):
        assert_allclose(report(loaded).astype(float), report(fit).astype(float), rtol=1e-9)


# Penalised terms.


@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 0.9, 0.5, 0.2, 0.05], [1] + [0.1] * 23])
def test_a_weighted_sum_of_chi_squares_has_its_level(weights):
    weights = np.array(weights, float)
    sums = np.random.default_rng(1).chisquare(1, (100_000, len(weights))) @ weights
    test = ChiSquare.of_weighted_sum(np.quantile(sums, 0.95), weights)
    assert stats.chi2.sf(*test) == pytest.approx(0.05, abs=0.01)


def test_a_smooth_is_tested_whole_and_its_line_is_not():
    fit = quiet_fit(cases.with_a_wave(1, 0.5), "a + b ~ z + s(x)")
    assert list(fit.anova().index) == ["z", "s(x)"]
    assert fit.anova().loc["s(x)", "p_value"] < 1e-4
    lines = {line.partition("]")[0]: line for line in repr(fit).splitlines()}
    assert len(lines["beta[a, x"].split()) == len(lines["beta[a, z"].split()) - 2


def test_a_smooth_that_is_a_line_is_found():
    fit = quiet_fit(cases.with_a_wave(1, 0, n=600), "a + b ~ s(z)")
    assert fit.anova()["p_value"].item() < 1e-4


def test_the_test_of_curves_ignores_the_reference_level():
    frame = cases.with_a_wave(2, 0.2)
    tests = []
    for levels in (["u", "v"], ["v", "u"]):
        g = pd.Categorical(np.where(frame["z"] > 1, "u", "v"), levels)
        tests.append(quiet_fit(frame.assign(g=g), "a ~ s(x, by=g)", **POISSON).anova())
    assert_allclose(*tests, rtol=1e-3)


@pytest.mark.slow
def test_the_pooled_test_allows_for_margins_that_go_together():
    p_values = [cases.pooled_p_value(seed, row_sd=0.7) for seed in range(40)]
    assert_rate_within(np.less(p_values, 0.05), 0.02, 0.07)


# Simulations. The benchmark runs them at length.


def assert_rate_within(events, lowest, highest):
    n, count = np.size(events), np.sum(events)
    assert stats.binom.cdf(count, n, lowest) > FALSE_ALARM
    assert stats.binom.sf(count - 1, n, highest) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.RANDOM_TERMS)
def test_intervals_cover_with_five_levels(kind):
    """The model's own cover about 75 in 100 of all but the slope within levels."""
    covered = [cases.covered(cases.with_levels(kind, 5, seed)) for seed in range(50)]
    assert_rate_within(covered, 0.92, 0.98)


@pytest.mark.slow
def test_noise_beside_real_counts_is_seldom_significant():
    frame = real_data.nmes()[::8]
    frames = [cases.with_noise(frame, kind, seed) for kind in cases.NOISES for seed in range(100)]
    p_values = [cases.noise_p_values(x, "visits + ovisits ~ age", **POISSON) for x in frames]
    assert_rate_within(np.less(p_values, 0.05), 0.035, 0.085)


@pytest.mark.slow
@pytest.mark.parametrize("p_value", [cases.pooled_p_value, cases.smooth_p_value])
def test_a_penalised_term_of_no_effect_has_a_uniform_p_value(p_value):
    assert stats.kstest(list(map(p_value, range(40))), "uniform").pvalue > FALSE_ALARM


def test_pooled_slopes_that_average_zero_are_found():
    assert np.median([cases.pooled_p_value(seed, slope_sd=0.12) for seed in range(9)]) < 0.05


def test_the_models_own_rows_get_intervals_of_much_the_same_width():
    assert 1 <= np.mean([cases.width_over_the_models(seed) for seed in range(4)]) < 1.07


@pytest.mark.parametrize(("term", "cycles"), [("s(x)", 3), ("s(x, df=20)", 5)])
def test_a_smooth_with_several_waves_is_found(term, cycles):
    frame = cases.with_a_wave(1, 0.7, cycles=cycles)
    assert cases.quiet_fit(frame, f"a + b ~ z + {term}").anova().loc["s(x)", "p_value"] < 1e-4


@pytest.mark.parametrize("options", [{}, {"rho_margins": True}, {"terms": {"rho": "~ odd"}}])
def test_large_counts_with_an_effect_for_each_row_keep_the_errors_of_a_right_model(options):
    """Such rows have high leverages, and rho trades off against the intercept."""
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"t": np.arange(200), "odd": np.arange(200) % 2})
    effects = signal.lfilter([0.02], [1, -0.7], rng.normal(size=(200, 2)), axis=0)
    frame[["a", "b"]] = pa.stats.mpa(np.exp(8 + effects), 0, 0.7).rvs(rng=rng)
    fit = quiet_fit(frame, "a + b ~ ar1(t)", family="mpa", shared=False, **options)
    default, own = (
        x.predict_mean(frame).eval("upper - lower") for x in (fit, fit.refit(robust=False))
    )
    assert (default / own).between(0.95, 1.3).all()


@pytest.mark.parametrize(("log_mean", "is_advised"), [(1.0, False), (9.0, True)])
def test_large_counts_with_no_errors_are_told_to_fix_rho(log_mean, is_advised, monkeypatch):
    monkeypatch.setattr("pymc_polyaeppli.estimation.errors._covariance.SINGULAR", 2.0)
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"g": np.arange(120) // 3})
    logs = log_mean + rng.normal(0, 0.3, (40, 1))[frame["g"]]
    frame["a"] = pa.stats.mpa(np.exp(logs) * [1, 1], 0, 0.5).rvs(rng=rng)[:, 0]
    with pytest.warns(UserWarning, match="no standard errors") as warned:
        pa.fit(frame, "a ~ (1 | g)", family="mpa")
    assert any('fixed={"rho": 0}' in str(each.message) for each in warned) == is_advised
