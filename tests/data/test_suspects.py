"""Columns that were probably meant otherwise get a warning that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.models import fitted, people
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit")


@pytest.mark.parametrize("stray", ["?", "#DIV/0!", "1,5", "12%", "$1,200", "-"])
def test_a_stray_cell_in_a_numeric_column_is_named(stray):
    data = people().assign(z=lambda x: x["z"].round().astype(str))
    data.loc[107, "z"] = stray
    with pytest.warns(UserWarning, match="'z' looks numeric") as caught:
        build_mpa(data, "a + b ~ z")
    assert f"the text {stray!r} in row 107" in str(caught[0].message)


def test_codes_and_declared_factors_get_no_warning():
    data = people().assign(code=lambda x: (x["id"] % 4).map("{:02}".format))
    data["kids"] = data["code"].replace({"03": "3 or more"})
    with warnings.catch_warnings(action="error"):
        build_mpa(data, "a + b ~ code", shared="C(kids)")
        build_mpa(data.astype({"kids": "category"}), "a + b ~ kids")


@pytest.mark.parametrize(
    "call",
    [
        lambda data: fit_mpa(data, "a + b ~ g"),
        lambda data: fit_mpa(data, "a + b ~ x", cluster="g"),
        lambda data: fit_mpa(data, "a + b ~ x", panel="g", classes=2),
        lambda data: build_mpa(data, "a + b ~ (1 | g)"),
    ],
)
def test_levels_that_differ_in_case_or_spacing_are_named(call):
    data = people().assign(g=np.resize(["North", " North ", "north", "South"], 400))
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(data)
    message = next(str(x.message) for x in caught if "case or spacing" in str(x.message))
    assert all(repr(level) in message for level in ("North", " North ", "north"))


def test_one_id_that_matches_does_not_hide_those_that_lost_their_history():
    new = people()[:120].assign(id=range(1, 121))
    history = new.assign(id=new["id"].map("{:03}".format))
    with pytest.warns(
        UserWarning, match=r"99 of the levels of 'id'.*'1' looks like the known '001'"
    ):
        fitted("panel classes").predict(new, history=history)


def test_an_error_names_every_unseen_level_and_counts_the_rows():
    new = pd.DataFrame({"x": 0.0, "g": ["u", "p", "q", "p"]})
    with pytest.raises(ValueError, match=r"There are 3 such rows. The new levels are \['p', 'q'\]"):
        fitted("plain").predict(new)
    with pytest.raises(ValueError, match=r"'x' has nan in row 1\. There are 2 such rows"):
        fitted("plain").predict(new.assign(g="u", x=[0, np.nan, 1, np.nan]))


@pytest.mark.parametrize("twin", ["Ce\u0301bu", "C\u00e9bu.", "\uff23\u00e9bu", "C\u00e9bu\x01"])
def test_levels_that_differ_in_their_encoding_or_a_full_stop_are_named(twin):
    data = people().assign(g=np.resize(["C\u00e9bu", twin, "A+", "A-"], 400))
    with pytest.warns(UserWarning, match=r"has the levels \['[^']*', '[^']*'\]\. They differ"):
        fit_mpa(data, "a ~ g", shared=False)
