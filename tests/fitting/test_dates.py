"""A series on dates or periods is the series on their numbers. Dates in code are refused."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}
STEPS = np.delete(np.arange(30), [4, 11, 12])
FITTED = 24  # The later rows are forecast.
MONTHS = pd.date_range("2022-01-01", periods=30, freq="MS")
COLUMNS = {
    "month starts": MONTHS,
    "month ends": pd.date_range("2022-01-31", periods=30, freq="ME"),
    "quarters": pd.date_range("2015-02-01", periods=30, freq="3MS"),
    "years": pd.date_range("1990-07-01", periods=30, freq="YS-JUL"),
    "weeks": pd.date_range("2023-11-01", periods=30, freq="W-WED"),
    "days as clocks change": pd.date_range("2023-10-15", periods=30, tz="Europe/Rome"),
    "hours as clocks change": pd.date_range("2023-10-28 20:00", None, 30, "h", "Europe/Rome"),
    "date objects": pd.Index(MONTHS.date),
    "categories": pd.CategoricalIndex(MONTHS, MONTHS[::-1]),
    "periods": MONTHS.to_period("M"),
    "period objects": pd.period_range("2020Q1", periods=30, freq="Q-MAR").astype(object),
}


def series(t):
    rng = np.random.default_rng(2)
    path = np.cumsum(rng.normal(0, 0.3, len(t)))
    return pd.DataFrame({"t": t, "a": rng.poisson(20 * np.exp(path - path.mean()))})


def fit_to(frame):
    return fit_mpa(frame, "a ~ ar1(t)", **POISSON)


@functools.cache
def numbered():
    return fit_to(series(STEPS)[:FITTED])


@pytest.mark.parametrize("name", COLUMNS)
def test_dates_and_periods_give_the_fit_and_forecasts_of_their_numbers(name, tmp_path):
    frame = series(COLUMNS[name][STEPS])
    fit = fit_to(frame[:FITTED])
    assert_allclose(fit.params, numbered().params, rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    expected = numbered().score(series(STEPS)[FITTED:])
    assert_allclose(pa.load(tmp_path / "fit.json").score(frame[FITTED:]), expected, rtol=1e-6)


def test_levels_are_labelled_by_their_periods_and_draws_forecast_them():
    frame = series(MONTHS[STEPS])
    fit = fit_to(frame[:FITTED])
    assert fit.effects("ar1_t").index.get_level_values(0)[:2].tolist() == ["2022-01", "2022-02"]
    as_periods = frame[FITTED:].assign(t=lambda x: x["t"].dt.to_period("M"))
    found, expected = (
        pa.Posterior(each.sample(50, random_seed=1)).score(new)
        for each, new in ((fit, as_periods), (numbered(), series(STEPS)[FITTED:]))
    )
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["month starts", "categories", "periods"])
def test_forecast_folds_take_dates_and_periods(name):
    found, expected = (
        pa.cross_validate({"one": fit_to(series(t))}, 2, time="t")
        for t in (COLUMNS[name][STEPS], STEPS)
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (MONTHS, [3], "was fitted to dates"),
        (STEPS, MONTHS, "needs numbers, as it was fitted to"),
        (MONTHS, MONTHS.to_period("Y"), "asfreq"),
        (COLUMNS["hours as clocks change"], MONTHS, "no time zone"),
    ],
)
def test_new_times_of_another_kind_are_refused(fitted, new, message):
    with pytest.raises(ValueError, match=message):
        fit_to(series(fitted)).predict(series(new))


@pytest.mark.parametrize(
    ("frequency", "code", "message"),
    [
        ("MS", "%Y%m", "year-month codes, so 202312 to 202401 would count as 89 periods"),
        ("6MS", "%Y%m", "year-month codes"),
        ("D", "%Y%m%d", "year-month-day codes, so 20231231 to 20240101"),
        ("W", "%G%V", "year-week codes"),
    ],
)
def test_dates_in_code_are_refused_with_a_remedy_that_works(frequency, code, message):
    dates = pd.date_range(end="2024-01-10", periods=12, freq=frequency)
    frame = series(dates.strftime(code).astype(int))
    with pytest.raises(ValueError, match=message) as caught:
        fit_to(frame)
    remedy = str(caught.value).partition("as with ")[2].partition(". If")[0]
    mended = frame.assign(t=eval(remedy, {"pd": pd, "t": frame["t"]}))
    assert fit_to(mended).loglik == pytest.approx(fit_to(series(np.arange(12))).loglik, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*has only 8 levels")
def test_codes_are_taken_until_they_pass_the_end_of_a_year():
    fit = fit_to(series(202301 + STEPS[:8]))
    assert fit.loglik == pytest.approx(fit_to(series(STEPS[:8])).loglik)
    fit.predict(series([202312]))
    with pytest.raises(ValueError, match="202309 to 202401"):
        fit.predict(series([202401]))
