"""What is predicted for one unit depends on its own history, and on no other unit."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests import models
from tests.bayes.test_posteriors import prior_as_posterior
from tests.fitting.test_series import POISSON, simulated
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

MODELS = {
    "group": ("(1 | id)", POISSON),
    "slopes": ("(1 + x | id)", POISSON),
    "series": ("ar1(t | id) + s(x)", POISSON),
    "two terms": ("(1 | id) + ar1(t | id) + (1 | g)", POISSON),
    "shared": ("(1 | id)", {"shared": "~ (1 | id)"}),
}
every_model = pytest.mark.parametrize("name", MODELS)


@functools.cache
def rows():
    frame = simulated(1, 60, 6, level=1.2, phi=0.4).assign(g=lambda x: x["id"] % 12)
    rng = np.random.default_rng(1)
    frame[["a", "b"]] += rng.poisson(rng.lognormal(0.7, 1, 60)[frame["id"]])[:, None]
    return frame


@functools.cache
def fitted(name):
    terms, options = MODELS[name]
    return fit_mpa(rows(), f"a + b ~ x + {terms}", **options)


def test_a_rating_is_that_of_quadrature_whoever_else_is_in_the_history():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(450) // 3})
    fit = fit_mpa(
        frame.assign(a=rng.poisson(rng.lognormal(0, 1.2, 150)[frame["id"]])),
        "a ~ (1 | id)",
        **POISSON,
    )
    level, sd = fit.params[["beta[a, Intercept]", "sd_id[a, Intercept]"]]
    means = np.exp(level + sd * (z := np.linspace(-8, 8, 2001)))
    exact = np.average(means, weights=stats.norm.pdf(z) * np.exp(-3 * means))
    own = pd.DataFrame({"id": -1, "a": [0, 0, 0]})
    strangers = pd.DataFrame({"id": 1000 + np.arange(60) // 3, "a": 8})
    alone, among = (
        fit.predict(own[:1], history=x).mean() for x in (own, pd.concat([own, strangers]))
    )
    assert_allclose(among, alone, rtol=1e-4)
    assert_allclose(alone, exact, rtol=0.025)  # The posterior is taken as normal.


@every_model
def test_a_history_acts_on_every_term_of_its_unit(name):
    fit, unit = fitted(name), rows().groupby("id")["a"].mean().idxmax()
    own = rows()[rows()["id"] == unit]
    new = own[:1].assign(t=6)
    rated = fit.predict_mean(new.assign(id=-1), history=own.assign(id=-1))
    assert_allclose(rated, fit.predict_mean(new), rtol=0.06)
    assert_allclose(fit.predict_mean(new, history=False), fit.predict_mean(new.assign(id=-1)))


@every_model
def test_the_population_needs_no_column_of_units(name):
    fit, new = fitted(name), rows()[:5]
    for report in (fit.predict_mean, fit.score, fit.evaluate):
        found = report(new.drop(columns=["id", "t"]), history=False)
        assert_allclose(found, report(new.assign(id=-1)))


@functools.cache
def reports(name):
    """Return a fit, its normal approximation, and draws from the priors of its PyMC model."""
    terms, options = MODELS[name]
    model = build_mpa(rows(), f"a + b ~ x + {terms}", **options)
    drawn = fitted(name).sample(40, random_seed=1), prior_as_posterior(model, 10)
    return [fitted(name), *map(pa.Posterior, drawn)]


@every_model
def test_draws_rate_a_history_as_the_fit_does(name):
    fit, history = fitted(name), rows()[:18].assign(id=lambda x: x["id"] + 100)
    new, idata = history.drop_duplicates("id").assign(t=7), fit.sample(600, random_seed=1)
    expected = fit.predict_mean(new, history=history)
    ratios = pa.Posterior(idata).predict_mean(new, history=history) / expected
    assert_allclose(ratios.median(), 1, atol=0.1)
    means = pa.predict(idata, new, history=history, random_seed=1).predictions["mean"][0]
    assert_allclose(means.mean("draw").data.ravel(), ratios["mean"] * expected["mean"], rtol=0.1)
    assert abs(np.corrcoef(np.log(means[:, :2, 0]).T)[0, 1]) < 0.3


@pytest.mark.parametrize("name", ["panel classes", "panel gamma", "panel factor"])
def test_draws_of_a_panel_rate_a_history_as_the_fit_does(name):
    fit, history = models.fitted(name), models.people().query("id < 4")
    new, idata = history.drop_duplicates("id"), fit.sample(400, random_seed=1)
    expected = fit.predict_mean(new, history=history)["mean"]
    found = pa.Posterior(idata).predict_mean(new, history=history)["mean"]
    assert_allclose(found, expected, rtol=0.1)
    means = pa.predict(idata, new, history=history, random_seed=1).predictions["mean"]
    assert_allclose(means.mean(["chain", "draw"]).data.ravel(), expected, rtol=0.1)


@every_model
def test_no_units_prediction_depends_on_the_other_units_in_the_call(name):
    rng = np.random.default_rng(2)
    history = rows().assign(id=lambda x: x["id"] + 30)  # Half of these units are new.
    history[["a", "b"]] *= rng.choice([0, 1, 4], (90, 1))[history["id"]]
    new = history.drop_duplicates("id").assign(t=lambda x: rng.uniform(4, 9, len(x)))
    for report in reports(name):
        for given in (None, history):
            together = report.predict_mean(new, history=given), report.score(new, history=given)
            for at in rng.choice(len(new), 2):
                one = new.iloc[[at]]
                own = None if given is None else given[given["id"] == one["id"].item()]
                alone = report.predict_mean(one, history=own)
                assert_allclose(alone, together[0].loc[one.index], rtol=1e-3)
                assert_allclose(report.score(one, history=own), together[1].iloc[at], rtol=1e-3)


@every_model
def test_a_history_with_no_recorded_count_gives_the_population(name):
    new = rows().tail(1)
    rated = fitted(name).predict(new, history=new.assign(a=np.nan, b=np.nan))
    assert_allclose(rated.mean(), fitted(name).predict(new, history=False).mean(), rtol=1e-6)


def test_a_history_of_no_weight_gives_the_population():
    fit, new = fit_mpa(rows().assign(w=1.0), "a + b ~ (1 | id)", weights="w", **POISSON), rows()[:1]
    rated = fit.predict(new, history=new.assign(w=0.0))
    assert_allclose(rated.mean(), fit.predict(new, history=False).mean(), rtol=1e-6)


def test_new_levels_on_which_a_history_has_no_say_get_a_warning():
    history = rows().query("id == 0").assign(id=-1, g=-1)
    with pytest.warns(UserWarning, match=r"new levels of \(1 \| g\) are predicted as if"):
        fitted("two terms").predict(history[-1:].assign(t=9), history=history)


@pytest.mark.parametrize("level", [0.0, 3.0, 5.0])
def test_a_new_unit_of_four_margins_is_scored_as_by_quadrature(level):
    """With independent effects, each margin's integral is one-dimensional."""
    rng, margins = np.random.default_rng(1), list("abcd")
    frame = pd.DataFrame(rng.poisson(rng.lognormal(level, 0.8, (40, 4))), columns=margins)
    frame["id"] = frame.index
    fixed = {"rho": 0, "sd_id": 0.8, "corr_id": 0, "beta": level}
    fit = fit_mpa(frame, "a + b + c + d ~ (1 | id)", shared=False, fixed=fixed)
    u = np.linspace(-8, 8, 8001)
    given = stats.poisson.pmf(frame[margins].to_numpy()[..., None], np.exp(level + 0.8 * u))
    exact = np.log(np.trapezoid(given * stats.norm.pdf(u), u)).sum(axis=1)
    assert_allclose(fit.score(frame, history=False), exact, atol=0.03)
