"""pandas, Polars and Arrow frames are read alike."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.models import people
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 90
KINDS = ["float", "integer", "boolean", "text", "ordered text", "ordered numbers", "date"]


def random_column(kind, rng):
    """Return the same column for pandas, Polars and Arrow. Polars has no numeric categories."""
    levels = {
        "float": rng.normal(size=20).tolist(),
        "integer": [3, 1, 8],
        "boolean": [True, False],
        "ordered numbers": rng.permutation([10, 20, 70]).tolist(),
        "date": list(pd.date_range("2020-01-01", periods=3).date),
    }.get(kind, rng.permutation(["low", "mid", "high"]).tolist())
    values = [levels[i] for i in rng.permutation(N) % len(levels)]
    if rng.random() < 0.25:
        values[rng.integers(N)] = None
    if kind == "date":
        return pd.to_datetime(values), pl.Series(values), pyarrow.array(values)
    if not kind.startswith("ordered"):
        return pd.Series(values), pl.Series(values), pyarrow.array(values)
    ours = pd.Series(pd.Categorical(values, levels))
    enum = pl.Series(values, dtype=pl.Enum(levels)) if kind == "ordered text" else None
    return ours, enum, pyarrow.array(ours)


def outcome(frame, formula):
    try:
        return fit_mpa(frame, formula).params.round(6).to_dict()
    except ValueError as error:
        return str(error).replace("None", "nan").replace("<NA>", "nan").replace("NaT", "nan")


@pytest.mark.parametrize("kind", KINDS)
def test_every_library_gives_the_same_fit_or_the_same_refusal(kind):
    rng, outcomes = np.random.default_rng(KINDS.index(kind)), set()
    for _ in range(12):
        a, b = pa.stats.mpa([2, 2], 1, 0.3).rvs(N, rng=rng).T.tolist()
        b[rng.integers(N)] = None
        ours, polars, arrow = random_column(kind, rng)
        terms = ["g", "C(g)", "I(g >= 'mid')" if "text" in kind else "g"]
        formula, table = f"a + b ~ {rng.choice(terms)}", pyarrow.table({"a": a, "b": b, "g": arrow})
        expected = outcome(pd.DataFrame({"a": a, "b": b, "g": ours}), formula)
        others = [table, table.to_batches()[0]]
        others += [] if polars is None else [pl.DataFrame({"a": a, "b": b, "g": polars})]
        others += [] if kind == "date" else [table.to_pandas(types_mapper=pd.ArrowDtype)]
        for frame in others:
            assert outcome(frame, formula) == expected
        outcomes.add(type(expected))
    assert outcomes == {dict, str}


def test_a_column_that_is_not_used_may_hold_anything():
    data = people().dropna()
    frame = pl.DataFrame({name: data[name].to_numpy() for name in ("a", "b", "x")})
    frame = frame.with_columns(record=pl.struct("a", "x"), listed=pl.concat_list("a", "b"))
    assert_allclose(fit_mpa(frame, "a + b ~ x").params, fit_mpa(data, "a + b ~ x").params)
    with pytest.raises(ValueError, match="'record' holds lists or records"):
        fit_mpa(frame, "a + b ~ record")


def test_a_lazy_frame_is_refused():
    lazy = pl.LazyFrame({"a": [1, 2], "b": [0, 1]})
    with warnings.catch_warnings(action="error"):
        for call in (pa.fit, pa.FrequencyTable.from_rows, lambda x: build_mpa(x, "a ~ b")):
            with pytest.raises(ValueError, match="LazyFrame holds no rows yet"):
                call(lazy)


def test_ids_that_read_the_same_are_named():
    data = people().astype({"id": object})
    data.loc[data.index[data["id"] == 7][0], "id"] = "7"
    for call in (
        lambda: fit_mpa(data, "a + b ~ x", panel="id", classes=2),
        lambda: build_mpa(data, "a + b ~ (1 | id)"),
    ):
        with pytest.raises(ValueError, match="the levels 7 and '7', which read the same"):
            call()


def test_columns_may_be_named_by_numbers():
    data = people().rename(columns={"a": 2019, "x": 2020, "years": 2021})
    fit = fit_mpa(data, "`2019` + b ~ `2020`", exposure="2021", weights="2021")
    expected = fit_mpa(people(), "a + b ~ x", exposure="years", weights="years")
    assert_allclose(fit.score(data), expected.score(people()))
    assert_allclose(fit.marginal_effects(), expected.marginal_effects())
    with pytest.raises(ValueError, match="Write it as text: '2021'"):
        fit_mpa(data, "b ~ 1", exposure=2021)
