"""Ratios, tests, intervals and residuals, against statsmodels and by simulation."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, ndtri_exp
from threadpoolctl import threadpool_limits

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.threads import one_blas_thread
from pymc_polyaeppli.estimation.intervals import _intervals
from pymc_polyaeppli.estimation.search import _maximum, _starts
from pymc_polyaeppli.objectives.rows import _chunks
from tests.models import fitted, people
from tests.support import FALSE_ALARM, fit_mpa, frozen

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

NEGATIVE_BINOMIAL = {"family": "nb_mpa", "shared": False, "fixed": {"rho": 0}}


def test_the_negative_binomial_regression_is_that_of_statsmodels():
    data = people()
    theirs = smf.negativebinomial("a ~ g + x", data).fit(disp=0).params
    theirs = smf.negativebinomial("a ~ g + x", data).fit(theirs, "newton", disp=0)
    ours = fit_mpa(data, "a + b ~ g + x", **NEGATIVE_BINOMIAL)
    assert_allclose(ours.params[:4], theirs.params[:4], rtol=1e-6)
    assert_allclose(ours.std_errors[:4], theirs.bse[:4], rtol=1e-5)
    assert 1 / ours.params["alpha[a]"] == pytest.approx(theirs.params["alpha"])
    ratios = np.c_[np.exp(np.c_[theirs.params, theirs.conf_int()]), theirs.pvalues][1:4]
    assert_allclose(ours.rate_ratios().loc["a"], ratios, rtol=1e-4)
    frame = theirs.get_prediction(data[:5]).summary_frame()
    found = ours.predict_mean(data[:5]).xs("a", level="margin")
    assert_allclose(found, frame[["predicted", "ci_lower", "ci_upper"]], rtol=1e-5)

    alone, small = (fit_mpa(data, x, **NEGATIVE_BINOMIAL) for x in ("a ~ g + x", "a ~ x"))
    wald = theirs.wald_test(np.eye(5)[1:3], scalar=True)
    assert_allclose(alone.anova().loc["g"], [wald.statistic, 2, wald.pvalue], rtol=1e-4)
    gain = 2 * (theirs.llf - smf.negativebinomial("a ~ x", data).fit(disp=0).llf)
    test = pa.likelihood_ratio(small, alone)
    assert_allclose(
        [test.statistic, test.df, test.p_value], [gain, 2, stats.chi2.sf(gain, 2)], rtol=1e-4
    )


def test_weights_give_the_sandwich_of_a_weighted_poisson_regression():
    data = people()
    theirs = smf.glm("a ~ x", data, family=sm.families.Poisson(), var_weights=data["z"]).fit(
        cov_type="HC0"
    )
    ours = fit_mpa(data, "a ~ x", shared=False, fixed={"rho": 0}, weights="z")
    assert_allclose([ours.params[:2], ours.std_errors[:2]], [theirs.params, theirs.bse], rtol=1e-6)


def test_zero_inflation_and_truncation_of_one_margin_are_those_of_statsmodels():
    data, poisson = people(), {"shared": False, "fixed": {"rho": 0}}
    x = sm.add_constant(data[["x"]])
    theirs = sm.ZeroInflatedPoisson(data["a"], x, x).fit(disp=0, gtol=1e-9, maxiter=200)
    ours = fit_mpa(data, "a ~ x", zero_inflated="~ x", **poisson)
    assert_allclose(
        ours.params.drop("rho"), theirs.params.to_numpy()[[2, 3, 0, 1]] * [1, 1, -1, -1], atol=1e-5
    )
    assert ours.loglik == pytest.approx(theirs.llf)
    some = data["a"] > 0
    theirs = sm.TruncatedLFPoisson(data["a"][some], x[some]).fit(disp=0, gtol=1e-9)
    ours = fit_mpa(data[some], "a ~ x", zero_truncated=True, **poisson)
    assert_allclose([ours.params[:2], ours.std_errors[:2]], [theirs.params, theirs.bse], rtol=1e-4)


def test_capped_or_truncated_rows_give_back_the_true_parameters():
    truth = frozen("mpa", [0.5, 1.0], 0.3, 0.3)
    rows = truth.rvs(20_000, rng=1)
    for fit in (pa.fit(rows, top_coded=2), pa.fit(rows[rows.any(axis=1)], zero_truncated=True)):
        assert ((fit.params - [0.5, 1.0, 0.3, 0.3]).abs() < 4 * fit.std_errors).all()
        assert_allclose(fit.dist.mean(), truth.mean(), rtol=0.04)


@pytest.mark.parametrize("label", ["2+", ">=2", "≥ 2", ">1", "2 or more"])
def test_a_table_keeps_its_open_class(label):
    text = f"a,0,1,{label}\n0,50,12,6\n1,9,7,5\n4,1,0,3\n"
    table = pa.FrequencyTable.from_crosstab(pd.read_csv(io.StringIO(text), index_col=0))
    assert (table.top_coded, "y1 (to 2+)" in repr(table)) == ({"y1": 2}, True)
    assert pa.FrequencyTable.from_crosstab(table.to_crosstab()) == table
    assert pa.FrequencyTable.from_rows(table.to_rows()) == table
    pooled = table + pa.FrequencyTable.from_rows(pd.DataFrame({"a": ["3+"], "y1": [9]}))
    assert (pooled.top_coded, pooled.cells[-1].tolist(), pooled.frequencies[-1]) == (
        {"a": 3, "y1": 2},
        [3, 2],
        4,
    )
    same = pa.fit(table.cells, frequencies=table.frequencies, top_coded={"y1": 2})
    assert pa.fit(table).loglik == pytest.approx(same.loglik)
    with pytest.raises(ValueError, match="Moments need exact counts"):
        table.mean()
    with pytest.raises(ValueError, match="do not go together: method='moments'"):
        pa.fit(table, method="moments")


def test_a_ratio_of_averaged_means_says_so():
    fit, data = fitted("wmpa"), people()
    ratios = fit.rate_ratios()
    assert "averaged means" in repr(ratios)

    def mean(**change):
        return fit.predict(data.assign(**change)).mean().mean(axis=0)

    assert_allclose(ratios["ratio"][:, "g[w]"], mean(g="w") / mean(g="u"))
    assert_allclose(ratios["ratio"][:, "x"], mean(x=data["x"] + 1) / mean())


@pytest.mark.slow
def test_tests_hold_their_size_and_detect_a_wrong_model():
    rng, p_values = np.random.default_rng(1), []
    frame = pd.DataFrame({"x": rng.normal(size=300)})
    for _ in range(200):
        frame[["a", "b"]] = pa.stats.mpa([1, 2], 0, 0.3).rvs(300, rng=rng)
        small, large = (fit_mpa(frame, "a + b ~ x", shared=x) for x in (False, True))
        p_values.append(
            [small.anova().loc["x", "p_value"], pa.likelihood_ratio(small, large).p_value]
        )
    for rejected in (np.array(p_values) < 0.2).sum(axis=0):
        assert stats.binomtest(rejected, 200, 0.2).pvalue > 10 * FALSE_ALARM
    assert fitted("nb").anova().loc["x", "p_value"] < 1e-3
    assert (
        pa.likelihood_ratio(
            fitted("plain"), fit_mpa(people(), "a + b ~ x + g", family="nb_mpa")
        ).p_value
        < 1e-3
    )


def test_the_likelihood_ratio_refuses_what_it_cannot_test():
    other = fit_mpa(people(), "a + b ~ z + g", family="nb_mpa")
    for small, large, message in [
        (fitted("plain"), fitted("top-coded"), "different data"),
        (fitted("plain"), fitted("wmpa"), "WMPA does not contain MPA"),
        (fitted("plain"), other, r"only the first has \['x'\]"),
        (fitted("gamma"), fitted("plain"), "more parameters"),
        (fitted("weights"), fitted("weights"), "test and weights="),
    ]:
        with pytest.raises(ValueError, match=message):
            pa.likelihood_ratio(small, large)
    with pytest.warns(UserWarning, match="is not chi-square"):
        assert np.isnan(pa.likelihood_ratio(fitted("plain"), fitted("classes")).p_value)


def test_residuals_are_normal_under_the_true_model_only():
    truth = pa.stats.latent_factors(frozen("nb_mpa", [1, 3]), [[0.8, 0.5]])
    rows = np.minimum(truth.rvs(4000, rng=1), 12)
    right, wrong = (
        pa.fit(rows, family="nb_mpa", factors=1, top_coded=12),
        pa.fit(rows, fixed={"rho": 0}),
    )
    assert (stats.kstest(right.residuals(random_seed=1), "norm").pvalue > 0.05).all()
    assert (stats.kstest(wrong.residuals(random_seed=1), "norm").pvalue < 1e-6).all()


def test_a_fit_shows_its_tests():
    fit = fitted("fixed")
    assert repr(fit).splitlines()[2].split() == ["estimate", "std_error", "z", "p_value"]
    assert ["rho", "0.1000", "fixed"] in [line.split() for line in repr(fit).splitlines()]
    assert "<th>beta[a, x]</th>" in fit._repr_html_()


@pytest.mark.parametrize("blas", [nullcontext, one_blas_thread])
def test_chunks_threads_and_a_single_start_change_nothing(monkeypatch, blas):
    expected = fit_mpa(people(), "a + b ~ x + g", cluster="id").summary()
    monkeypatch.setattr(_chunks, "MOST_ROWS", 16)
    monkeypatch.setattr(_starts, "ROWS_FOR_ONE_START", 100)
    found = []
    for threads in (1, 3):
        with threadpool_limits(threads), blas():
            found.append(fit_mpa(people(), "a + b ~ x + g", cluster="id").summary())
    pd.testing.assert_frame_equal(found[0], expected, rtol=1e-5)
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_starts_on_trial_lead_to_the_same_maximum(monkeypatch):
    data, formula = people(), "a + b ~ C(id // 10) + x"
    expected = fit_mpa(data, formula).loglik
    monkeypatch.setattr(_maximum, "MANY_PARAMETERS", 10)
    assert fit_mpa(data, formula).loglik == pytest.approx(expected, abs=1e-8)


def test_a_sparse_design_gives_the_fit_of_the_dense_one(monkeypatch):
    data, formula = people().assign(site=lambda x: x["id"] // 5), "a + b ~ C(site) + x + z:g"

    def results():
        fit = fit_mpa(data, formula, robust=True)
        return [
            fit.params,
            fit.std_errors,
            fit.predict_mean(data[:3])["upper"],
            fit.rate_ratios()["upper"],
        ]

    expected = results()
    monkeypatch.setattr("pymc_polyaeppli.data.formula._factors.WIDE", 10)
    for found, dense in zip(results(), expected, strict=True):
        assert_allclose(found, dense, rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="'site' is collinear"):
        fit_mpa(data, "a + b ~ C(site) + site")


def test_failed_bootstrap_fits_and_unidentified_parameters_are_reported(monkeypatch):
    with pytest.warns(UserWarning, match="do not identify every parameter"):
        pa.fit([[0], [1]] * 20, top_coded=1, shared=False, fixed={"rho": 0}, zero_inflated=True)
    monkeypatch.setattr(_intervals, "_resampled_values", lambda estimate, rng: None)
    with pytest.warns(UserWarning, match="5 of 5 bootstrap fits failed"):
        assert fitted("plain").conf_int(method="bootstrap", replications=5).isna().all(axis=None)


def test_residuals_keep_their_digits_far_into_both_tails():
    fit = pa.fit([[400]] * 9, shared=False, fixed={"rho": 0})
    counts = np.array([0, 100, 230, 300, 700, 1500])
    found = fit.residuals(counts[:, None], random_seed=1)["y0"]
    logs, share = stats.poisson(400).logpmf(np.arange(3000)), np.random.default_rng(1).random(6)
    for count, u, residual in zip(counts, share, found, strict=True):
        tail, part = (logs[:count], u) if count < 400 else (logs[count + 1 :], 1 - u)
        expected = ndtri_exp(logsumexp([*tail, logs[count] + np.log(part)]))
        assert residual == pytest.approx(np.sign(400 - count) * expected, abs=1e-4)


@pytest.mark.parametrize(
    ("terms", "shared"),
    [
        ("g * x", True),
        ("g * x", False),
        ("C(g) * x + I(x**2)", True),
        ("g + g:x", True),
        ("g * center(x)", True),
        ("g * x + (0 + x | id)", False),
    ],
)
def test_a_ratio_moves_its_covariate_in_every_term(terms, shared):
    fit = fit_mpa(people(), f"a + b ~ {terms}", shared=shared)
    new = people()[:30].assign(x=lambda rows: rows["x"] + 1)
    ratios = fit.rate_ratios(new=new)["ratio"].unstack("margin")
    ratios.index = ratios.index.str.replace("C(g)", "g").str.replace("center(x)", "x")

    def mean(**change):
        return fit.predict(new.assign(**change)).mean().mean(axis=0)

    def slope(**change):
        return mean(x=new["x"] + 1, **change) / mean(**change)

    assert_allclose(ratios.loc["g[w]"], mean(g="w") / mean(g="u"))
    if "x" in ratios.index:
        assert_allclose(ratios.loc["x"], slope())
        assert_allclose(ratios.loc["g[w]:x"], slope(g="w") / slope(g="u"))
    else:
        assert_allclose(ratios.loc["g[w]:x"], slope(g="w"))


def test_a_ratio_of_a_condition_or_a_sum_contrast_follows_its_interactions():
    data = people().assign(high=lambda rows: 1 * (rows["z"] > 3))
    expected = fit_mpa(data, "a + b ~ high * x").rate_ratios()
    for term in ("I(z > 3)", "C(z > 3)"):
        assert_allclose(fit_mpa(data, f"a + b ~ {term} * x").rate_ratios(), expected, rtol=1e-4)
    fit, row = fit_mpa(data, "a ~ C(g, Sum) * x", shared=False), data[:1]
    means = fit.predict(pd.concat([row.assign(g=g) for g in "uvw"])).mean().ravel()
    assert_allclose(fit.rate_ratios(new=row)["ratio"][:2], means[:2] / stats.gmean(means))


@pytest.mark.parametrize("x", [0.0, 1.0, -2.5])
def test_a_marginal_effect_at_one_value_is_the_slope_there(x, tmp_path, recwarn):
    data = people().assign(high=lambda rows: 1 * (rows["z"] > 3))
    fit_mpa(data, "a ~ I(x**2) + high", shared=False).save(tmp_path / "fit.json")
    fit, new = pa.load(tmp_path / "fit.json"), pd.DataFrame({"x": [x], "high": [1]})
    effects, mean = fit.marginal_effects(new=new).loc["a", "effect"], fit.predict(new).mean().item()
    _, square, high = fit.params[:3]
    assert effects["x"] == pytest.approx(2 * square * x * mean, rel=1e-6, abs=1e-9)
    assert effects["high: 1 vs 0"] == pytest.approx(mean * (1 - np.exp(-high)))
    assert not recwarn


def test_a_truncated_fit_says_what_its_zeros_rest_on():
    claimants = people().query("a > 0")[["a"]]
    truncated, plain = (pa.fit(claimants, zero_truncated=x, shared=False) for x in (True, False))
    assert "rests on the family alone" in repr(truncated)
    assert "rests on the family alone" in truncated._repr_html_()
    assert "family alone" not in repr(plain)
