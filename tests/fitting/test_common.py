"""Coefficients that are common to margins, and the test that they may be."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests import calibration as cases
from tests import real_data
from tests.calibration import quiet_fit
from tests.support import FALSE_ALARM, slow_if

POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}}
MARGINS = ["visits", "emergency", "hospital"]
LEFT = " + ".join(MARGINS)


@pytest.fixture(scope="module")
def people():
    frame = real_data.nmes()[::4].astype({"emergency": float}).eval("born = 1988 - 10 * age")
    frame.loc[frame.index[::7], "emergency"] = np.nan
    return frame.assign(person=frame.index)


def long_rows(people):
    rows = people.melt(people.columns.difference(MARGINS), MARGINS, "m", "y").dropna(subset="y")
    return rows.assign(**{f"is_{name}": 1.0 * (rows["m"] == name) for name in MARGINS})


@pytest.mark.parametrize(
    ("formula", "in_long_rows"),
    [
        (f"{LEFT} ~ chronic + common(born + health)", "m:chronic + born + health"),
        (
            ["visits ~ school + common(born)", "emergency ~ common(born)", "hospital ~ chronic"],
            "is_visits:school + is_hospital:chronic + I(born * (1 - is_hospital))",
        ),
    ],
)
def test_a_common_term_is_a_regression_on_the_long_rows(people, formula, in_long_rows):
    rows = long_rows(people)
    model = smf.poisson(f"y ~ 0 + m + {in_long_rows}", rows)
    oracle = model.fit(disp=0, maxiter=200)
    fit = quiet_fit(people, formula, **POISSON, robust=False)
    assert fit.loglik == pytest.approx(oracle.llf, abs=1e-6)
    assert_allclose(np.sort(fit.params.filter(like="beta")), np.sort(oracle.params), rtol=1e-5)
    assert_allclose(np.sort(fit.std_errors.filter(like="beta")), np.sort(oracle.bse), rtol=1e-5)

    by_person = {"groups": rows["person"].to_numpy(), "use_correction": False}
    oracle = model.fit(oracle.params, disp=0, cov_type="cluster", cov_kwds=by_person)
    errors = fit.refit(robust=True).std_errors.filter(like="beta")
    assert_allclose(np.sort(errors), np.sort(oracle.bse), rtol=1e-5)


def test_a_common_factor_of_many_levels_is_that_regression_too():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"g": np.arange(700) % 70, "x": rng.normal(5, 1, 700), "z": rng.random(700)}
    )
    frame[["a", "b"]] = rng.poisson(np.outer(rng.gamma(5, 1, 70)[frame["g"]], [1, 2]))
    rows = frame.melt(["g", "x", "z"], var_name="m", value_name="y")
    oracle = smf.poisson("y ~ m + I(z * (m == 'a')) + C(g) + x", rows).fit(disp=0)
    formula = ["a ~ z + common(C(g) + x)", "b ~ common(x + C(g))"]
    fit = quiet_fit(frame, formula, **POISSON, robust=False)
    assert fit.loglik == pytest.approx(oracle.llf, abs=1e-6)
    assert fit.std_errors["beta_common[x]"] == pytest.approx(oracle.bse["x"], rel=1e-5)


KINDS = {
    "default": ("", {}),
    "factor": ("", {"factors": 1}),
    "classes": ("", {"classes": 2, "shared": False}),
    "group": ("+ (1 | g)", {}),
    "sparse group": ("+ (1 | h)", {"shared": False}),
    "series": ("+ ar1(g)", {"shared": False}),
    "smooth": ("+ s(z)", {}),
    "prior": ("", {"method": "map", "priors": {"rho_margins": pm.Beta.dist(2, 5)}}),
}


@pytest.mark.parametrize("kind", slow_if(lambda x: x not in ("default", "group", "factor"), KINDS))
def test_a_common_slope_is_the_top_of_the_profile_of_equal_slopes(kind):
    """That profile needs no common(): both margins' own slopes are fixed at one value."""
    frame = cases.with_levels("alone", 15, 1).frame.assign(h=np.arange(300) // 3)
    frame["x"] += 40 + frame["z"]
    terms, options = KINDS[kind]
    fit = quiet_fit(frame, f"a + b ~ z + common(x) {terms}", robust=False, **options)
    slope, error = fit.summary().loc["beta_common[x]", ["estimate", "std_error"]]
    assert fit.converged

    def held_at(value):
        fixed = {"beta[a, x]": value, "beta[b, x]": value}
        return quiet_fit(frame, f"a + b ~ z + x {terms}", fixed=fixed, **options)

    low, middle, high = (held_at(slope + steps * error / 2) for steps in (-1, 0, 1))
    assert fit.loglik == pytest.approx(middle.loglik, abs=2e-3)
    assert_allclose(fit.predict(frame).mean(), middle.predict(frame).mean(), rtol=2e-3)
    if kind != "prior":
        assert_allclose([low.loglik - fit.loglik, high.loglik - fit.loglik], -1 / 8, atol=0.015)
    calibrated = fit.refit(robust=None).std_errors["beta_common[x]"]
    assert 0.999 * error < calibrated < 1.4 * error


def test_the_reports_take_a_common_term(people, tmp_path):
    fit = quiet_fit(people, f"{LEFT} ~ chronic + common(insurance)")
    ratio = np.exp(
        fit.summary()
        .loc["beta_common[insurance[yes]]", ["estimate", *["lower", "upper"]]]
        .astype(float)
    )
    fit.save(tmp_path / "fit.json")
    for each in (fit, pa.load(tmp_path / "fit.json")):
        tables = (
            each.rate_ratios().xs("insurance[yes]", level="term"),
            each.relativities().xs("yes", level="level"),
            each.contrasts("insurance", new=people).drop(columns="std_error"),
        )
        for table in tables:
            assert_allclose(table.iloc[:, :3], [ratio] * 3, rtol=1e-6)
        assert each.anova()["df"].to_dict() == {"chronic": 3, "insurance": 1}
        assert each.anova(equal=True)["df"].to_dict() == {"chronic": 2}
    between = fit.contrasts("insurance", between_margins=True)
    assert_allclose(between["estimate"], 1)
    assert between["p_value"].isna().all()


def test_a_level_with_no_events_in_one_margin_keeps_a_finite_common_coefficient():
    frame = pd.DataFrame({"g": np.repeat(list("uvw"), 10), "a": np.repeat([2, 0, 0], 10)})
    fit = quiet_fit(frame.assign(b=np.repeat([2, 1, 0], 10)), "a + b ~ common(g)", **POISSON)
    assert_allclose(fit.params.filter(like="common"), [np.log(1 / 4), -np.inf])
    limit = fit.relativities().loc[("a", "g", "w"), "upper"]
    assert limit == pytest.approx(stats.chi2.ppf(0.975, 2) / 2 / 40, rel=1e-5)


def test_select_and_folds_keep_the_common_term(people):
    formula = "emergency + hospital ~ common(chronic)"
    best = pa.select(people[:300], formula, progressbar=False)
    assert best.loglik >= quiet_fit(people[:300], formula).loglik - np.log(300) * 3
    assert best.params.filter(like="beta_common").index.tolist() == ["beta_common[chronic]"]
    rare = people.assign(g=np.where(people.index == people.index[0], "rare", people["gender"]))
    fit = quiet_fit(rare, "visits + hospital ~ common(g)")
    with pytest.warns(UserWarning, match="1 row"):
        assert np.isfinite(pa.cross_validate({"it": fit}, 3, random_seed=1)["score"].item())


def test_the_default_prior_does_not_depend_on_the_origin(people):
    options = {"method": "map", "priors": "default"}
    by_age = quiet_fit(people[:100], f"{LEFT} ~ chronic + common(age)", **options)
    by_year = quiet_fit(people[:100], f"{LEFT} ~ chronic + common(born)", **options)
    assert by_year.loglik == pytest.approx(by_age.loglik, abs=1e-5)


@pytest.mark.slow
def test_a_posterior_agrees_with_the_fit_on_plentiful_data():
    """The intercepts are left out. They move with each rho, whose true value is on its boundary."""
    frame, formula = cases.from_the_model(0, 2000), "a + b + c ~ v + common(w + x + y + z)"
    fit = quiet_fit(frame, formula, robust=False)
    with pa.build_model(frame, formula):
        posterior = pa.Posterior(pm.sample(1000, chains=2, random_seed=1, progressbar=False))
    assert posterior.summary()["r_hat"].filter(like="beta").max() < 1.05
    for report in (
        lambda x: x.summary().filter(regex=r"^beta.*[vwxyz]\]$", axis=0),
        lambda x: x.contrasts(["v", "w"], scale="difference", joint=True),
        lambda x: x.contrasts("v", between_margins=True),
    ):
        found, expected = report(posterior), report(fit)
        gaps = (found - expected)[["estimate", "std_error", "lower", "upper"]]
        assert gaps.div(expected["std_error"], axis=0).abs().max(axis=None) < 0.5


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + common(age)", "'age' is both inside and outside"),
        ("s(age) + common(age:school)", "'age' is both inside and outside"),
        ("age + common(born)", "'born' is collinear"),
        ("common(1 + age)", "own intercept"),
        ("common()", r"write common\(x\)"),
        ("common(s(age))", "takes plain terms"),
        ("common(age):school", "can be part of an interaction"),
    ],
)
def test_a_bad_formula_is_refused(people, right, message):
    with pytest.raises(ValueError, match=message):
        pa.fit(people, f"{LEFT} ~ {right}")


def test_formulas_must_have_the_same_common_terms(people):
    with pytest.raises(ValueError, match="the same terms in the common"):
        pa.fit(people, ["visits ~ common(age)", "hospital ~ common(school)"])


# The test of equal effects.


@pytest.mark.parametrize("term", ["health", "school"])
def test_the_test_of_equal_effects_agrees_with_the_likelihood_ratio(term):
    people, other = real_data.nmes(), {"health": "school", "school": "health"}[term]
    large = quiet_fit(people, f"{LEFT} ~ health + school", robust=False)
    small = large.refit(formula=f"{LEFT} ~ {other} + common({term})")
    expected = pa.likelihood_ratio(small, large)
    found = large.anova(equal=True).loc[term]
    assert found["df"] == expected.df
    assert found["statistic"] == pytest.approx(expected.statistic, rel=0.05)


def test_the_test_of_equal_effects_is_walds_on_the_long_rows(people):
    oracle = smf.poisson("y ~ m * (health + age)", long_rows(people)).fit(disp=0)
    expected = oracle.wald_test_terms(scalar=True).table.loc[["m:health", "m:age"]]
    found = quiet_fit(people, f"{LEFT} ~ health + age", **POISSON, robust=False).anova(equal=True)
    assert_allclose(found, expected[["statistic", "df_constraint", "pvalue"]].astype(float), 1e-4)


def test_own_slopes_are_no_special_case_of_a_common_one(people):
    own = quiet_fit(people, ["visits ~ age", "hospital ~ 1"])
    common = quiet_fit(people, "visits + hospital ~ school + common(age)")
    with pytest.raises(ValueError, match=r"only the first has \['age'\]"):
        pa.likelihood_ratio(own, common)
    assert (
        pa.likelihood_ratio(common.refit(formula="visits + hospital ~ common(age)"), common).df == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("p_value", [cases.equal_curves_p_value, cases.equal_pooled_p_value])
def test_penalised_terms_that_are_equal_are_seldom_rejected(p_value):
    rejected = sum(p_value(seed) < 0.05 for seed in range(40))
    assert rejected <= stats.binom.isf(FALSE_ALARM, 40, 0.05)
    assert p_value(0, 0.8) < 0.01
