"""A posterior gives the reports that a fit does."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

MODELS = {
    "shared": ("a + b ~ x + g", {"exposure": "years"}),
    "factor": ("a + b ~ x + g", {"factors": 1, "shared": False}),
    "groups": ("a + b ~ s(x) + g + (1 | town)", {"shared": False, "family": "nb_mpa"}),
}


@functools.cache
def policies(n):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.integers(8, size=n) / 4, "g": rng.choice(list("uvw"), n)})
    frame = frame.assign(town=rng.integers(30, size=n), years=rng.choice([0.5, 1], n))
    logs = np.outer(np.sin(2 * frame["x"]), [0.4, -0.3]) + np.outer(frame["g"] == "v", [0.3, 0.1])
    logs += rng.normal(0, 0.3, (30, 2))[frame["town"]] + np.outer(rng.normal(size=n), [0.5, 0.4])
    frame[["a", "b"]] = pa.stats.mpa(np.exp(logs), 0.3, 0.2).rvs(rng=rng)
    return frame


def assert_agree(posterior, fit, new, slack):
    """Estimates and ends may differ by `slack` times the width of the fit's interval."""
    for method, arguments in [
        ("rate_ratios", ()),
        ("marginal_effects", ()),
        ("predict_mean", [new]),
    ]:
        theirs, ours = (getattr(x, method)(*arguments) for x in (posterior, fit))
        assert theirs.index.equals(ours.index)
        assert theirs.columns.tolist() == [x for x in ours if x != "p_value"]
        gaps = (theirs - ours[theirs.columns]).div(ours["upper"] - ours["lower"], axis=0)
        assert (gaps.abs() < slack).all(axis=None), method
    assert_allclose(posterior.score(new), fit.score(new), atol=0.08)
    theirs, ours = (x.residuals(random_seed=1) for x in (posterior, fit))
    assert (theirs - ours).abs().mean().max() < 0.015
    if "factor" in repr(fit):
        assert_allclose(posterior.latent(new), fit.latent(new), rtol=0.05, atol=0.05)
    if "town" in repr(fit):
        theirs, ours = posterior.effects("town"), fit.effects("town")
        assert theirs.index.equals(ours.index)
        assert_allclose(theirs, ours, atol=0.04)


@pytest.mark.parametrize("name", MODELS)
def test_the_normal_approximations_draws_report_as_their_fit(name):
    (formula, options), frame = MODELS[name], policies(1000)
    fit, model = (make(frame, formula, **options) for make in (fit_mpa, build_mpa))
    assert_agree(pa.Posterior(fit.sample(random_seed=1), model), fit, frame[:20], 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_on_a_large_sample_nuts_reports_as_the_fit(name):
    (formula, options), frame = MODELS[name], policies(3000)
    with build_mpa(frame, formula, **options):
        idata = pm.sample(600, tune=600, chains=2, random_seed=1, progressbar=False)
        posterior = pa.Posterior(idata)
    assert_agree(posterior, fit_mpa(frame, formula, **options), frame[:20], 0.2)


def test_a_ratio_is_the_posterior_mean_of_the_ratio_of_means():
    fit = fit_mpa(frame := policies(1000)[:200], "a + b ~ x")
    idata = fit.sample(400, random_seed=1)
    before, after = (
        pa.predict(idata, frame.assign(x=frame["x"] + step)).predictions["mean"].mean("row")
        for step in (0, 1)
    )
    ratios = (after / before).to_numpy()[0]
    table = pa.Posterior(idata).rate_ratios(0.8, new=frame)
    ends = np.exp(np.quantile(np.log(ratios), [0.1, 0.9], axis=0))
    assert_allclose(table.T, [ratios.mean(axis=0), *ends])


@pytest.mark.parametrize("option", ["frequencies", "weights"])
def test_draws_without_their_model_know_the_column_that_counts_rows(option, tmp_path):
    frame = policies(1000)[:200].assign(n=1 + np.arange(200) % 3)
    fit = fit_mpa(frame, "a + b ~ x", shared=False, **{option: "n"})
    fit.save(tmp_path / "fit.json")
    for source in (fit, pa.load(tmp_path / "fit.json")):
        found = pa.Posterior(source.sample(20, random_seed=1)).evaluate(frame)
        assert_allclose(found["actual"], frame["n"] @ frame[["a", "b"]])


def rarely_shared(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("uvw"), 300)})
    rates = np.exp(np.outer(frame["x"], [0.3, -0.2]))
    frame[["a", "b"]] = pa.stats.mpa(rates, 0.02, 0.2).rvs(rng=rng)
    return frame


def test_draws_of_a_vague_shared_rate_keep_the_means():
    frame = rarely_shared(8)
    fit = fit_mpa(frame, "a + b ~ x")
    assert fit.summary().loc["beta_shared[Intercept]", "std_error"] > 1.5
    found = pa.Posterior(fit.sample(2000, random_seed=1)).predict_mean(frame)
    assert_allclose(found.iloc[:, 0].mean(), fit.predict_mean(frame).iloc[:, 0].mean(), rtol=0.02)


def test_draws_whose_means_are_far_from_the_fits_get_a_warning():
    fit = fit_mpa(rarely_shared(8), "a + b ~ x", shared="~ x + g")
    with pytest.warns(UserWarning, match="times the fit's mean"):
        fit.sample(random_seed=1)


def test_residuals_come_from_the_posterior_predictive_distribution():
    frame = policies(1000)[:30]
    idata = fit_mpa(frame, "a ~ x", fixed={"rho": 0}, shared=False).sample(50, random_seed=1)
    means = pa.predict(idata, frame).predictions["mean"].to_numpy()[0, :, :, 0]
    below, upto = (stats.poisson.cdf(frame["a"] - x, means).mean(axis=0) for x in (1, 0))
    expected = stats.norm.ppf(below + np.random.default_rng(2).random(30) * (upto - below))
    assert_allclose(pa.Posterior(idata).residuals(frame, random_seed=2)["a"], expected)


def test_plots_and_checks_take_a_posterior():
    (formula, options), frame = MODELS["factor"], policies(1000)[:150]
    fit, model = (make(frame, formula, **options) for make in (fit_mpa, build_mpa))
    posterior = pa.Posterior(fit.sample(40, random_seed=1), model)
    for plot, arguments in [(pa.plot_effects, ["g"]), (pa.plot_calibration, [])]:
        theirs, ours = (plot(x, *arguments).viz["figure"].item().axes[0] for x in (posterior, fit))
        assert_allclose(theirs.get_ylim(), ours.get_ylim(), rtol=0.25)
    assert len(pa.plot_residuals(posterior).data["panel"]) == 4
    assert pa.score(posterior, frame).equals(posterior.score(frame))
    assert pa.predict(posterior, frame).predictions.sizes["draw"] == 40
    assert pa.loo(posterior).elpd < posterior.score().sum()
    assert len(pa.plot_dependence(posterior).data["panel"]) == 2
    assert pa.predictive_frequencies(posterior).posterior_predictive.sizes["draw"] == 40


@pytest.mark.slow
def test_the_checks_take_prior_draws():
    with build_mpa(policies(1000)[:50], "a + b ~ x"):
        idata = pm.sample_prior_predictive(30, random_seed=1)
        with pytest.raises(ValueError, match="group='prior'"):
            pa.goodness_of_fit(idata)
        found = pa.goodness_of_fit(idata, group="prior", random_seed=1)
        assert (pa.Posterior(idata, group="prior").rate_ratios()["upper"] > 2).all()
        assert "posterior" not in idata
        idata["posterior"] = idata["prior"].to_dataset()
        pd.testing.assert_frame_equal(found, pa.goodness_of_fit(idata, random_seed=1))


def test_what_a_posterior_refuses():
    frame = policies(1000)[:200]
    idata = fit_mpa(frame, "a + b ~ x + (1 | town)", shared=False).sample(10, random_seed=1)
    with pytest.raises(ValueError, match="training rows, which come with model="):
        pa.Posterior(idata).residuals()
    with pytest.raises(ValueError, match="Wrap a posterior"):
        pa.plot_residuals(idata)
    other = build_mpa(frame.assign(x=frame["x"] + 1), "a + b ~ x + (1 | town)", shared=False)
    with pytest.raises(ValueError, match="other rows"):
        pa.Posterior(idata, other)


@pytest.mark.parametrize("term", ["(1 + x | town)", "ar1(x | town)"])
def test_equal_rows_of_unseen_levels_get_one_mean_that_is_averaged_over_their_effects(term):
    fit = fit_mpa(frame := policies(1000), f"a + b ~ x + {term}", shared=False)
    posterior, new = pa.Posterior(fit.sample(200, random_seed=1)), frame[:1]
    eight = posterior.predict_mean(pd.concat([new.assign(town=-i) for i in range(1, 9)]))
    alone = posterior.predict_mean(new.assign(town=-5))
    assert_allclose(eight, np.tile(alone, (8, 1)))
    assert_allclose(alone["mean"], fit.predict_mean(new.assign(town=-5))["mean"], rtol=0.03)


@pytest.mark.parametrize(
    "report", ["evaluate", "predict_mean", "relativities", "rate_ratios", "marginal_effects"]
)
def test_a_mean_that_a_few_draws_carry_gives_way_to_the_median(report):
    frame = policies(1000)[:200]
    idata = fit_mpa(frame, "a + b ~ g", shared=False).sample(400, random_seed=1)
    assert "medians" not in repr(getattr(pa.Posterior(idata), report)(new=frame))
    idata.posterior["beta"][0, 7, 0] += 8
    table, means, medians = (
        getattr(pa.Posterior(idata, point=x), report)(new=frame) for x in (None, "mean", "median")
    )
    lines = table.attrs["medians"]
    assert f"medians in {len(lines)} of {len(table)} lines" in repr(table)
    assert set(table.loc[lines].index.get_level_values("margin")) == {"a"}
    assert_allclose(table.loc[lines], medians.loc[lines])
    assert_allclose(table.drop(lines), means.drop(lines))
    column = "expected" if report == "evaluate" else table.columns[0]
    assert (means.loc[lines, column].abs() > 3 * table.loc[lines, column].abs()).all()
