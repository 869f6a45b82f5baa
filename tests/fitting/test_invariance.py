"""No result depends on a covariate's origin, its unit or its last bits."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.bayes.test_posteriors import prior_as_posterior
from tests.support import build_mpa, fit_mpa, slow_if

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

TERMS = ["x + (1 + x | g)", "s(x)", "x + ar1(x)", "x + ar1(x | g)"]
TERMS += ["center(x) * h + (1 + x * h | g)"]
UNITS = {"year": (2015, 1), "nanoseconds": (1.4e18, 3.15576e16), "hours in years": (0, 1 / 8766)}
every_term = pytest.mark.parametrize("terms", slow_if(lambda x: "h" in x, TERMS))


@functools.cache
def rows():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": np.arange(288) // 12, "x": np.arange(288) % 12 - 5.0})
    frame["h"] = rng.choice(["u", "v"], 288)
    by_level = rng.normal(0, [0.4, 0.08], (24, 2))[frame["g"]]
    logs = 2 + by_level[:, 0] + by_level[:, 1] * frame["x"] + 0.4 * np.sin(frame["x"] / 1.5)
    return frame.assign(a=rng.poisson(np.exp(logs)))


def new_rows():
    return pd.DataFrame({"g": [0, 1, 99, 99], "x": [-2.0, 7.0, 1.0, 8.0], "h": "u"})


def moved(frame, origin, unit):
    """Return rows whose x has another origin and unit, and errors in its last bits."""
    noise = 1 + 2e-16 * np.random.default_rng(2).integers(-2, 3, len(frame))
    return frame.assign(x=(origin + unit * frame["x"]) * noise)


def random_units():
    rng = np.random.default_rng(3)
    unit = 10 ** rng.uniform(-6, 6)
    return [*UNITS.values(), (unit * rng.uniform(-3000, 3000), unit)]


@every_term
@pytest.mark.filterwarnings("ignore:'x' is outside")
@pytest.mark.parametrize(
    "options", [{}, {"method": "map", "priors": "default"}], ids=["mle", "map"]
)
def test_a_fit_and_its_draws_ignore_origins_units_and_last_bits(terms, options):
    def results(frame, new):
        fit = fit_mpa(frame, f"a ~ {terms}", shared=False, fixed={"rho": 0}, **options)
        assert fit.converged
        drawn = pa.predict(fit.sample(20_000, random_seed=1), new, random_seed=1).predictions[
            "mean"
        ]
        quartiles = drawn.quantile([0.25, 0.5, 0.75], ["chain", "draw"])
        return fit.loglik, fit.predict_mean(new), quartiles

    loglik, means, quartiles = results(rows(), new_rows())
    for units in random_units():
        found = results(moved(rows(), *units), moved(new_rows(), *units))
        assert found[0] == pytest.approx(loglik, abs=1e-3)
        assert_allclose(found[1], means, rtol=2e-3)
        assert_allclose(found[2], quartiles, rtol=0.08)  # Rounding may turn the draws' axes.


@every_term
@pytest.mark.filterwarnings("ignore:'x' is outside")
def test_a_models_prior_ignores_origins_units_and_last_bits(terms):
    def means(frame, new):
        idata = prior_as_posterior(build_mpa(frame, f"a ~ {terms}", shared=False), 5)
        return np.log(pa.predict(idata, new, random_seed=1).predictions["mean"][..., :2, :])

    expected = means(rows(), new_rows())
    for units in random_units():
        found = means(moved(rows(), *units), moved(new_rows(), *units))
        assert_allclose(found, expected, atol=1e-4)


def test_a_slope_on_the_year_is_reported_in_years():
    centred, dated = (
        fit_mpa(moved(rows(), origin, 1), "a ~ x + (1 + x | g)", shared=False)
        for origin in (0, 2015)
    )
    level, slope, r = centred.params.filter(like="_g")
    cov = np.outer([level, slope], [level, slope]) * [[1, r], [r, 1]]
    at_zero = np.sqrt([1, -2015] @ cov @ [1, -2015])
    assert_allclose(dated.params.filter(like="sd_g"), [at_zero, slope], rtol=1e-3)
    assert dated.std_errors["sd_g[a, x]"] == pytest.approx(centred.std_errors["sd_g[a, x]"], 1e-2)
    effects = [x.effects("g")["estimate"].to_numpy().reshape(-1, 2) for x in (centred, dated)]
    assert_allclose(effects[1] @ [1, 2015], effects[0][:, 0], atol=1e-3)


@pytest.mark.parametrize("label", ["sd_g[a, Intercept]", "sd_g[a, x]"])
def test_a_standardised_terms_profile_is_in_the_users_units(label):
    fit = fit_mpa(moved(rows(), 6, 1), "a ~ x + (1 + x | g)", shared=False)
    for end in fit.conf_int(0.8, "profile", params=label).to_numpy()[0]:
        held = fit.refit(fixed={label: end})
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(1.642374, abs=0.03)
