"""MAP with the priors of `build_model`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pymc_polyaeppli as pa
from tests.bayes.test_posteriors import prior_as_posterior
from tests.models import arguments, people
from tests.support import build_mpa, evaluate, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")


@pytest.mark.parametrize("name", ["plain", "nb", "inflated", "terms", "by margin"])
def test_the_estimate_is_the_mode_of_the_model_that_build_model_makes(name):
    data, options = arguments(name)
    variables = fit_mpa(data, **options, method="map", priors="default")._fitted.variables
    model = pm.model.transform.conditioning.remove_value_transforms(build_mpa(data, **options))
    inputs = model.value_vars
    named = model.replace_rvs_by_values([model[x] for x in variables])
    shapes = [x.shape for x in model.initial_point().values()]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def point(flat):
        parts = np.split(flat, ends[:-1])
        return {
            x: part.reshape(shape) for x, part, shape in zip(inputs, parts, shapes, strict=True)
        }

    reported = pm.compile(inputs, named, mode="FAST_COMPILE", on_unused_input="ignore")
    target = np.hstack([np.ravel(x) for x in variables.values()])
    start = np.hstack(
        [np.ravel(variables.get(x.name, np.zeros(s))) for x, s in zip(inputs, shapes, strict=True)]
    )

    def gap(flat):
        return np.hstack([np.ravel(x) for x in reported(*point(flat).values())]) - target

    found = point(least_squares(gap, start, xtol=1e-14, ftol=1e-14, gtol=1e-14).x)
    assert_allclose(evaluate(model.dlogp(), found), 0, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"classes": 2},
        {"factors": 1},
        {"formula": "a + b ~ x + (1 | g)"},
        {"formula": "a + b ~ s(x) + ar1(z | g)"},
    ],
)
@pytest.mark.slow
def test_default_priors_keep_mixtures_and_correlations_inside_their_ranges(options):
    options = {"formula": "a + b ~ x", "shared": False} | options
    fit = fit_mpa(people(), **options, method="map", priors="default")
    assert fit.converged
    assert 0 < fit_mpa(people(), **options).loglik - fit.loglik < 3
    assert not (fit.params.filter(like="corr").abs() > 0.99).any()


def trends(origin):
    """The log rate of a rises by 0.1 a year in one level, and falls as fast in the other."""
    rng = np.random.default_rng(1)
    years, is_v = rng.integers(-5, 6, 300), rng.random(300) < 0.4
    frame = pd.DataFrame({"year": origin + years, "g": np.where(is_v, "v", "u")})
    frame["z"] = origin + rng.normal(size=300)
    frame["id"] = np.arange(300) % 10
    frame["a"] = rng.poisson(np.exp(1 + np.where(is_v, 0.1, -0.1) * years))
    frame["b"] = rng.poisson(2, 300)
    return frame


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("a ~ year * g * z", {}),
        ("a ~ s(year, by=g)", {}),
        ("a ~ te(year, z)", {}),
        ("a ~ 0 + g + g:year", {}),
        ("a ~ I(year**2) + year", {}),
        (["a ~ year * g + (1 | id)", "b ~ year + g + (1 | id)"], {}),
        ("a + b ~ year * g", {"fixed": {"beta[b, year]": 0.01}}),
        ("a + b ~ 1", {"terms": {"rho": "~ year * g"}}),
    ],
    ids=str,
)
def test_the_prior_of_the_means_does_not_depend_on_an_origin(formula, options):
    def log_means(frame):
        model = build_mpa(frame, formula, shared=False, **options)
        return np.log(pa.predict(prior_as_posterior(model, 3), frame[:20]).predictions["mean"])

    assert_allclose(log_means(trends(2015)), log_means(trends(0)), atol=1e-6)


@pytest.mark.parametrize("formula", ["a ~ year * g", ["b ~ year + g", "a ~ year * g"]], ids=str)
def test_the_default_prior_leaves_a_clear_interaction_with_the_year_alone(formula):
    options = {"shared": False, "fixed": {"rho": 0}}
    label = "beta[a, year:g[v]]"
    maximum = fit_mpa(trends(2015), formula, **options).params[label]
    mode = fit_mpa(trends(2015), formula, **options, method="map", priors="default").params[label]
    assert maximum == pytest.approx(0.2, abs=0.05)
    assert mode == pytest.approx(maximum, rel=0.01)


def test_a_slope_with_no_interaction_is_standard_normal_for_one_sd():
    frame = trends(2015)
    model = build_mpa(frame, "a ~ year + z", shared=False)
    at = {model["beta_scaled"]: [[0.0, 1.0, -2.0]], model["rho"]: 0.0}
    _, *slopes = evaluate(model["beta"], at)[0]
    assert_allclose(slopes, [1, -2] / frame[["year", "z"]].std(ddof=0))
