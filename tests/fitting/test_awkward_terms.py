"""Smooths, series and groups on columns that are not as tidy as they look."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_smooth_ignores_rounding_error(dtype):
    rng = np.random.default_rng(1)
    low = rng.uniform(10, 30, 600).round(1)
    high = (low + rng.uniform(0, 3, 600)).round(1)
    frame = pd.DataFrame({"x": high.astype(dtype) - low.astype(dtype)})
    frame["a"] = rng.poisson(np.exp(1 + np.sin(3 * (high - low))))
    noisy, clean = (
        fit_mpa(x, "a ~ s(x)", **POISSON) for x in (frame, frame.astype(float).round(3))
    )
    assert noisy.loglik == pytest.approx(clean.loglik, abs=1e-3)


@pytest.mark.parametrize("far", [9999, 99999, -1e7])
def test_a_smooth_finds_its_wave_beside_an_outlier_and_names_the_row(far):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.random(600)})
    truth = 1 + np.sin(2 * np.pi * frame["x"].to_numpy())
    frame["a"] = rng.poisson(np.exp(truth))
    with pytest.warns(UserWarning, match=r"s\(x\) has the value .* in row 600"):
        fit = fit_mpa(
            pd.concat([frame, pd.DataFrame({"x": far, "a": 3}, [600])]), "a ~ s(x)", **POISSON
        )
    assert fit.converged
    assert np.std(np.log(fit.predict(frame).mean()[:, 0]) - truth) < 0.1


def series(t):
    rng = np.random.default_rng(2)
    path = np.cumsum(rng.normal(0, 0.3, len(t)))
    return pd.DataFrame({"t": t, "a": rng.poisson(20 * np.exp(path - path.mean()))})


def test_periods_that_differ_by_rounding_or_in_type_are_the_same():
    steps = np.arange(30)
    frame = pd.concat([series(steps / 10), series(steps / 10)], ignore_index=True)
    expected = fit_mpa(frame, "a ~ ar1(t)", **POISSON)
    for t in (
        np.append(steps * 0.1, steps / 10),
        frame["t"].astype("float32"),
        frame["t"].astype(object),
        [Decimal(str(x)) for x in frame["t"]],
    ):
        fit = fit_mpa(frame.assign(t=t), "a ~ ar1(t)", **POISSON)
        assert fit.effects("ar1_t").index.equals(expected.effects("ar1_t").index)
        assert fit.loglik == pytest.approx(expected.loglik)
        assert_allclose(expected.score(frame.assign(t=t)), expected.score())


@pytest.mark.parametrize("terms", ["s(t) + (1 | s_t)", "ar1(t) + (1 | ar1_t)"])
def test_terms_whose_variables_would_share_a_name_are_refused(terms):
    frame = series(np.arange(30)).assign(s_t=np.arange(30) % 5, ar1_t=np.arange(30) % 5)
    with pytest.raises(ValueError, match="Rename that column"):
        fit_mpa(frame, f"a ~ {terms}", **POISSON)


@pytest.mark.parametrize(("k", "term"), [(200, "(1 | g)"), (1, "(C(h) | g)"), (200, "s(h)")])
def test_too_many_effects_to_a_level_are_refused(k, term):
    frame = pd.DataFrame(np.random.default_rng(1).poisson(2, (1204, k))).add_prefix("y")
    formula = " + ".join(frame) + f" ~ {term}"
    with pytest.raises(ValueError, match="The limit is 50,000,000 numbers"):
        fit_mpa(frame.assign(g=frame.index % 10, h=frame.index % 301), formula, shared=False)


def test_an_alternating_series_is_told_that_phi_cannot_be_negative():
    rng, path = np.random.default_rng(1), [0.0]
    for shock in rng.normal(0, 0.4, 99):
        path.append(shock - 0.7 * path[-1])
    frame = pd.DataFrame({"t": np.arange(100), "a": rng.poisson(30 * np.exp(path))})
    with pytest.warns(UserWarning, match="it cannot be negative.*may alternate"):
        fit_mpa(frame, "a ~ ar1(t)", **POISSON)


@pytest.mark.parametrize("term", ["(1 | t)", "(1 + x | t)", "ar1(t)"])
def test_few_levels_get_a_warning_that_names_build_model(term):
    frame = series(np.arange(100) % 5).assign(x=np.sin(np.arange(100)))
    with pytest.warns(UserWarning, match=r"has only 5 levels.*pa\.build_model"):
        fit_mpa(frame, f"a ~ {term}", **POISSON)


@pytest.mark.parametrize("term", ["ar1({})", "(1 | {})"])
def test_the_effect_of_time_is_that_of_its_fixed_term(term):
    frame = series(np.arange(40.0)).assign(copy=lambda x: x["t"])
    same, apart = (fit_mpa(frame, "a ~ t + " + term.format(x), **POISSON) for x in ("t", "copy"))
    assert_allclose(same.marginal_effects(), apart.marginal_effects())
