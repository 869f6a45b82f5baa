"""What must hold for every option of `fit`."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli.estimation._estimation import refit as refit_on
from pymc_polyaeppli.estimation.search._sharing import with_share_free
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.report._delta import linearise
from tests.models import OPTIONS, arguments, fitted
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")
every_option = pytest.mark.parametrize("name", OPTIONS)


def summed_scores(fit, name):
    data, options = arguments(name)
    if "panel" not in options:
        return fit.score(data) @ (data["years"] if "weights" in options else np.ones(len(data)))
    # A unit's likelihood is the product of its one-step predictions.
    step = data.groupby("id").cumcount()
    return sum(fit.score(data[step == i], history=data[step < i]).sum() for i in range(4))


@every_option
def test_the_likelihood_is_the_sum_of_the_scores(name):
    fit = fitted(name)
    assert fit.converged
    assert fit.loglik == pytest.approx(summed_scores(fit, name), abs=1e-4)


@every_option
def test_the_derivatives_are_those_of_the_value(name):
    estimate, rng = fitted(name)._solution, np.random.default_rng(0)
    likelihood = estimate.likelihood.with_accuracy(2)
    free = likelihood.lower < likelihood.upper
    theta = np.clip(estimate.theta, -3, None) + 0.02 * rng.random(len(free))
    theta = np.where(free, np.minimum(theta, likelihood.upper - 0.02), likelihood.lower)
    point = likelihood.at(theta)
    gradient, information = point.derivatives.gradient, point.information
    for _ in range(3):
        step = 2e-4 * rng.normal(size=len(theta)) * free
        low, middle, high = (likelihood.value(theta + i * step) for i in (-1, 0, 1))
        assert gradient @ step == pytest.approx((high - low) / 2, rel=1e-4, abs=1e-7)
        assert step @ information @ step == pytest.approx(2 * middle - low - high, rel=1e-3)


@every_option
def test_a_saved_fit_gives_the_same_numbers(name, tmp_path):
    fit, (data, options) = fitted(name), arguments(name)
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text("utf-8"), parse_constant=pytest.fail)
    for again in (pa.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.summary().equals(fit.summary())
        assert again.cov_params.equals(fit.cov_params)
        assert repr(again) == repr(fit)
        history = {"history": data[:200]} if "panel" in options else {}
        assert again.score(data[-9:], **history).equals(fit.score(data[-9:], **history))
        if options["formula"]:
            assert again.predict_mean(data[-3:], **history).equals(
                fit.predict_mean(data[-3:], **history)
            )
            assert again.anova().equals(fit.anova())


@every_option
@pytest.mark.slow
def test_the_checks_find_nothing_wrong_with_the_totals(name):
    fit, data = fitted(name), arguments(name)[0]
    tables = pa.predictive_frequencies(fit, replications=20, random_seed=1)
    assert (tables.posterior_predictive["frequency"].sum("cell") == fit.n).all()
    assert fit.expected()["observed"].sum() == fit.n
    residuals = fit.residuals(random_seed=1)
    assert residuals.index.equals(data.index)
    if name != "fixed":  # That model is held far from the data.
        assert_allclose([residuals.mean(), residuals.std()], [[0, 0], [1, 1]], atol=0.25)


@every_option
@pytest.mark.slow
def test_the_bootstrap_refits_the_same_model(name):
    (data, options), estimate = arguments(name), fitted(name)._solution
    if name in ("table", "table factor"):  # Their rows are merged, so count each cell twice.
        sample = estimate.likelihood.sample
        refit = refit_on(estimate, replace(sample, frequencies=2 * sample.frequencies))
        assert refit.loglik == pytest.approx(2 * fitted(name).loglik, abs=1e-3)
        return
    data = data.assign(n=1 + (data["id"] % 3 == 0))
    fresh = fit_mpa(data, **options, frequencies="n")
    refit = refit_on(estimate, Sample.of(fresh._design))
    likelihood = with_share_free(refit.objective).likelihood
    theta = np.linalg.solve(likelihood.inputs.transform, fresh._fitted.working)
    assert likelihood.value(theta) / likelihood.scale == pytest.approx(fresh.loglik, abs=0.02)
    # "panel factor" has two maxima here, 0.03 apart, and the refit climbs to the higher.
    assert refit.loglik > fresh.loglik - 0.02


@pytest.mark.slow
@every_option
def test_a_fit_expects_the_rows_zeros(name):
    found = pa.goodness_of_fit(fitted(name), replications=2, random_seed=1)
    zeros = found.filter(like="zeros", axis=0)
    is_wrong = name in ("fixed", "wmpa")  # These models do not have the rows' zeros.
    assert_allclose(zeros["expected"], zeros["observed"], atol=0.3 if is_wrong else 0.08)


@pytest.mark.parametrize("name", [x for x in OPTIONS if "table" not in x])
def test_mean_intervals_follow_the_delta_method(name):
    fit, rows = fitted(name), arguments(name)[0][:4]
    x = fit._fitted.spec.covariates(rows)
    found = fit.predict_mean(rows)
    assert_allclose(found["mean"], fit.predict(rows).mean().ravel())
    errors = found["mean"] * np.log(found["upper"] / found["mean"]).fillna(0) / 1.959964
    differenced = linearise(fit._fitted, lambda moved: moved.means(x))
    assert_allclose(errors, differenced.error.ravel(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("nb", "beta[a, x]"),
        ("nb", "alpha[b]"),
        ("classes", "weight[1]"),
        ("classes", "multiplier[1, a]"),
        ("factors", "loading[1, a]"),
        ("panel gamma", "alpha"),
    ],
)
def test_fixing_a_parameter_at_its_profile_end_costs_the_quantile(name, label):
    fit, (data, options) = fitted(name), arguments(name)
    (ends,) = fit.conf_int(0.8, params=label).to_numpy()
    for end in ends[np.isfinite(ends)]:
        held = fit_mpa(data, **options, fixed={label: end})
        assert (held.n_params, held.params[label]) == (fit.n_params - 1, end)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(1.642374, abs=5e-3)


@pytest.mark.parametrize("name", ["nb", "classes", "inflated", "panel gamma"])
def test_map_with_flat_priors_is_the_mle(name):
    data, options = arguments(name)
    assert fit_mpa(data, **options, method="map").loglik == pytest.approx(
        fitted(name).loglik, abs=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"gamma": 1}}, "fixed names 'gamma'"),
        ({"fixed": {"rho": 1.5}}, "rho must be at least 0 and less than 1; got 1.5"),
        ({"fixed": {"weight": 0.2}, "classes": 2}, "must add up to 1"),
        ({"formula": ["a ~ x", "a + b ~ z"]}, "'a' is named twice"),
        ({"weights": "x"}, "Weights must be finite and at least 0; column 'x' has -"),
        ({"exposure": {"b": "cover"}}, "A count needs exposure; column 'b'"),
        ({"exposure": {"c": "cover"}}, "exposure names 'c'"),
        ({"factors": 3}, "2 margins cannot carry"),
        ({"classes": 2.5}, "classes must be a whole number"),
        ({"panel": "b", "factors": 1}, "Each row needs its unit"),
        ({"panel": "id", "factors": 1, "frequencies": "a"}, "same in all of a unit's rows"),
        ({"panel": "id", "factors": 1, "cluster": "g"}, "one cluster"),
        ({"zero_truncated": True}, "has no event"),
        ({"top_coded": {"a": 0}}, "limit in top_coded"),
    ],
)
def test_bad_options_are_named(options, message):
    data, plain = arguments("plain")
    with pytest.raises(ValueError, match=message):
        fit_mpa(data, **plain | options)


def test_a_margin_that_is_not_at_risk_has_no_events():
    fit, data = fitted("by margin"), arguments("by margin")[0]
    new = data[data["cover"] == 0][:5]
    d = fit.predict(new)
    assert (d.marginal("a").pmf(0) == 1).all()
    assert not d.rvs((50, 5), rng=1)[..., 1].any()
    assert_allclose(d.total().pmf([[0], [2], [7]]), d.marginal("b").pmf([[0], [2], [7]]))
    assert_allclose(d.conditional({"a": 0}).mean()[:, 0], d.mean()[:, 0])
    assert_allclose(d.cdf([2, 0]), d.marginal("b").cdf(2))
    assert [x for x in fit.params.index if x.startswith("beta[a")] == [
        "beta[a, Intercept]",
        "beta[a, x]",
    ]
    shared = np.exp(fit.params["beta_shared[Intercept]"]) * new["years"]
    assert_allclose(d._view.parameters["lam_shared"], shared)


def test_whole_weights_give_the_estimates_of_frequencies_whatever_their_unit():
    data = arguments("plain")[0].assign(n=np.arange(400) % 3, tiny=lambda x: x["n"] * 1e-9)
    repeated, weighted, tiny = (
        fit_mpa(data, "a + b ~ x", **x)
        for x in ({"frequencies": "n"}, {"weights": "n"}, {"weights": "tiny"})
    )
    assert_allclose(weighted.params, repeated.params, rtol=1e-7)
    assert weighted.loglik == pytest.approx(repeated.loglik)
    pd.testing.assert_frame_equal(tiny.summary(), weighted.summary(), rtol=1e-5)
    assert np.isnan([weighted.aic, weighted.bic]).all()
