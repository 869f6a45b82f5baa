"""A level is the same, whatever the type in which its id or its date arrives."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}


def days():
    rng = np.random.default_rng(1)
    code = np.arange(120) % 12
    frame = pd.DataFrame({"day": pd.Timestamp("2024-03-25") + pd.to_timedelta(code, "D")})
    frame = frame.assign(id=0.1 * code + 0.1, shop=np.arange(120) // 60, t=np.arange(120) // 12)
    return frame.assign(a=rng.poisson(rng.lognormal(1, 0.8, 12)[code]))


def zoned(frame, zone="Europe/Berlin"):
    return frame.assign(day=frame["day"].dt.tz_localize(zone))


ARRIVALS = {
    "csv": lambda x: pd.read_csv(io.StringIO(x.to_csv())),
    "dates": lambda x: x.assign(day=x["day"].dt.date),
    "polars": pl.from_pandas,
    "zone": zoned,
    "zone through polars": lambda x: pl.from_pandas(zoned(x)),
    "float32": lambda x: x.astype({"id": "float32"}),
}


@pytest.mark.parametrize(
    "term", ["(1 | day)", "(1 | shop:day)", "(1 | id)", "ar1(t | day)", "C(day)"]
)
def test_the_type_of_an_id_or_a_date_changes_no_prediction(term):
    frame = days()
    expected = fit_mpa(frame, f"a ~ {term}", **POISSON).predict(frame).mean()
    for trained in ARRIVALS.values():
        fit = fit_mpa(trained(frame), f"a ~ {term}", **POISSON)
        for name, given in ARRIVALS.items():
            with warnings.catch_warnings(action="error"):
                assert_allclose(fit.predict(given(frame)).mean(), expected, 1e-4, err_msg=name)


def test_one_instant_in_two_zones_is_one_level():
    frame = zoned(days())
    fit = fit_mpa(frame, "a ~ (1 | day)", **POISSON)
    moved = frame.assign(day=frame["day"].dt.tz_convert("Asia/Tokyo"))
    assert_allclose(fit.predict(moved).mean(), fit.predict(frame).mean())


@pytest.mark.parametrize("day", ["25 March 2024", datetime.datetime(2024, 3, 25, 12)])
def test_a_known_day_in_another_form_gets_a_warning(day):
    fit = fit_mpa(days(), "a ~ (1 | day)", **POISSON)
    with pytest.warns(UserWarning, match="looks like the known '2024-03-25 00:00:00'"):
        fit.predict(pd.DataFrame({"day": [day]}))


def test_close_ids_that_are_no_rounding_of_each_other_stay_apart():
    fit = fit_mpa(frame := days(), "a ~ (1 | id)", **POISSON)
    close, far = (fit.predict(frame[:1].assign(id=x)).mean() for x in (0.1 + 1e-9, 99.0))
    assert_allclose(close, far)


def test_ids_that_32_bits_cannot_hold_get_a_warning():
    frame = days().assign(id=lambda x: (1e8 + 1000 * x["id"]).astype("float32"))
    with pytest.warns(UserWarning, match="32-bit floats, which round ids"):
        fit_mpa(frame, "a ~ (1 | id)", **POISSON)
