"""Cross-validation gives what plain loops over the folds give."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.messages import silenced, warn
from tests.bayes.test_reports import policies
from tests.models import people
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")


def folds_of(n, folds, seed):
    return np.random.default_rng(seed).permutation(n) % folds


def test_folds_of_rows_agree_with_a_plain_loop():
    frame = policies(1000)[:400]
    plain = fit_mpa(frame, "a + b ~ x + g", exposure="years")
    fits = {
        "plain": plain,
        "factor": plain.refit(factors=1, shared=False),
        "towns": plain.refit(formula="b + a ~ x + (1 | town)", shared=False),
        "balanced": plain.refit(balance=True, shared=True),
    }
    table = pa.cross_validate(fits, 3, random_seed=4)
    scores, deviance = pd.DataFrame(0.0, frame.index, list(fits)), dict.fromkeys(fits, 0.0)
    for name, fit in fits.items():
        for fold in range(3):
            test = frame[folds_of(400, 3, 4) == fold]
            refit = pa.fit(frame.drop(test.index), fit.formula, **fit.options)
            scores.loc[test.index, name] = refit.score(test)
            deviance[name] += refit.evaluate(test)["deviance"].sum()
    totals = scores.sum().sort_values(ascending=False)
    dse = scores.sub(scores[totals.index[0]], axis=0).std() * 20
    expected = pd.concat([totals, totals - totals.max(), dse, pd.Series(deviance)], axis=1)
    assert table.index.tolist() == totals.index.tolist()
    assert_allclose(table, expected, atol=0.02)


def test_a_panels_units_stay_whole_and_are_scored_jointly():
    frame = people().assign(period=lambda x: x.groupby("id").cumcount())
    fit = fit_mpa(frame, "a + b ~ x", factors=1, panel="id", shared=False)
    table = pa.cross_validate({"panel": fit}, 2, random_seed=1)
    total = 0.0
    for fold in range(2):
        test = frame[folds_of(100, 2, 1)[pd.factorize(frame["id"])[0]] == fold]
        refit = fit.refit(frame.drop(test.index))
        for period, rows in test.groupby("period"):
            total += refit.score(rows, history=test[test["period"] < period]).sum()
    assert table.loc["panel", "score"] == pytest.approx(total, abs=0.01)
    with pytest.raises(ValueError, match="units stay whole"):
        pa.cross_validate({"panel": fit}, 2, group="g")


def test_a_left_out_groups_effect_is_integrated_out():
    frame = policies(1000).query("town < 8")
    fit = fit_mpa(frame, "a ~ x + (1 | town)", shared=False, fixed={"rho": 0})
    table, total = pa.cross_validate({"towns": fit}, None, "town"), 0.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    for _, test in frame.groupby("town"):
        level, slope, _, sd = fit.refit(frame.drop(test.index)).params
        means = np.exp(level + slope * test["x"].to_numpy() + sd * nodes[:, None])
        total += logsumexp(
            stats.poisson.logpmf(test["a"], means).sum(axis=1), b=weights / weights.sum()
        )
    assert table.loc["towns", "score"] == pytest.approx(total, abs=0.02)


@pytest.mark.slow
def test_a_table_is_split_by_observation_whatever_the_workers():
    table = pa.FrequencyTable.from_rows(people()[["a", "b"]].dropna().clip(upper=5))
    of_table, of_rows = (pa.fit(x, top_coded=5) for x in (table, table.to_rows()))
    expected = pa.cross_validate({"one": of_rows}, 3, random_seed=1)
    assert_allclose(pa.cross_validate({"one": of_table}, 3, random_seed=1, n_jobs=2), expected)


def test_folds_on_threads_leave_the_warning_filters_alone():
    fit = fit_mpa(people(), "a + b ~ x", shared=False)
    before = list(warnings.filters)
    with joblib.parallel_config("threading"):
        pa.cross_validate({"one": fit}, 8, random_seed=1, n_jobs=4)
    assert warnings.filters == before


def test_silence_holds_in_one_thread_and_ends_with_its_block():
    with pytest.warns(UserWarning, match="heard") as caught:  # noqa: PT031
        with silenced(), ThreadPoolExecutor(1) as pool:
            warn("hushed")
            pool.submit(warn, "heard from another thread").result()
        warn("heard afterwards")
    assert [str(x.message) for x in caught] == ["heard from another thread", "heard afterwards"]


def test_weights_count_in_the_score():
    fit = fit_mpa(people(), "a + b ~ x", weights="z")
    twice = fit.refit(weights=2 * people()["z"])
    first, second = (pa.cross_validate({"one": x}, 2, random_seed=1) for x in (fit, twice))
    assert_allclose(2 * first, second)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_a_level_that_a_fold_lacks_is_left_out_for_every_model(dtype):
    frame = people().assign(
        g=lambda x: x["g"].mask(x.index == 101, "rare").astype(dtype), f=np.arange(400) % 2
    )
    fits = {terms: fit_mpa(frame, f"a + b ~ {terms}") for terms in "gx"}
    with pytest.warns(UserWarning, match=r"1 rows have a level of \['g'\]"):
        table = pa.cross_validate(fits, "f")
    halves = [frame[frame["f"] == i] for i in (0, 1)]
    scores = pd.concat(fits["x"].refit(x).score(y) for x, y in (halves, halves[::-1]))
    assert table["score"]["x"] == pytest.approx(scores.drop(101).sum(), abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"formula": "a + b ~ x + ar1(t | id)"}, {"formula": "a + b ~ x", "panel": "id", "factors": 1}],
)
def test_forecasts_agree_with_a_plain_loop_that_sees_no_later_period(options):
    frame = people().assign(t=lambda x: x.groupby("id").cumcount())
    frame = pd.concat(
        [frame, frame.assign(t=frame["t"] + 4, a=frame["a"][::-1].to_numpy())], ignore_index=True
    )
    frame = frame.assign(w=0.8 ** (7 - frame["t"]))[frame["id"] < 30]
    fits = {"flat": fit_mpa(frame, shared=False, **options)}
    if "panel" not in options:
        fits["decay"] = fits["flat"].refit(weights="w")
    table = pa.cross_validate(fits, 2, time="t")
    by_period = pa.cross_validate(fits, 2, time="t", by=["margin", "t"])
    for name, fit in fits.items():
        total = 0
        for t in (6, 7):
            past, new = frame[frame["t"] < t], frame[frame["t"] == t].drop(columns="w")
            earlier, history = fit.refit(past), past if "panel" in options else None
            total += earlier.score(new, history=history).sum()
            expected = earlier.evaluate(new, history=history)
            assert_allclose(by_period.loc[name].xs(t, level="t"), expected, rtol=1e-6)
        assert table["score"][name] == pytest.approx(total, abs=1e-6)


def test_random_folds_on_a_series_name_time():
    frame = people().assign(t=np.arange(400) // 20)
    with pytest.warns(UserWarning, match="interpolation.*time='t'"):
        pa.cross_validate({"one": fit_mpa(frame, "a ~ ar1(t)", shared=False)}, 2, random_seed=1)


def test_the_fits_must_share_their_rows():
    fit = fit_mpa(people(), "a + b ~ x")
    with pytest.raises(ValueError, match="by name"):
        pa.cross_validate([fit])
    with pytest.raises(ValueError, match="different data"):
        pa.cross_validate({"all": fit, "some": fit.refit(people()[:300])})
    with pytest.raises(ValueError, match="same order"):
        pa.cross_validate({"one": fit, "two": fit.refit(people()[::-1])})
    with pytest.raises(ValueError, match="folds must"):
        pa.cross_validate({"one": fit}, 1)


def test_nothing_held_out_reaches_a_fold_of_classes():
    frame = people().assign(f=np.arange(400) % 2)
    fit = fit_mpa(frame, "a + b ~ x", classes=2, terms={"weight": "~ z"}, shared=False)
    halves = [frame[frame["f"] == i] for i in (0, 1)]
    fresh = sum(fit.refit(x).score(y).sum() for x, y in (halves, halves[::-1]))
    assert pa.cross_validate({"one": fit}, "f")["score"].item() == pytest.approx(fresh, abs=1e-6)


@pytest.mark.parametrize("usual", [0, 1])
@pytest.mark.parametrize("dtype", [bool, int, float])
def test_a_column_that_is_constant_in_a_fold_costs_only_the_rows_that_differ(dtype, usual):
    frame = people().assign(f=np.arange(400) % 2)
    rare = [101, 103, 105]
    frame["flag"] = (frame.index.isin(rare) != usual).astype(dtype)
    fit = fit_mpa(frame, "a + b ~ x + flag", shared=False)
    with pytest.warns(UserWarning, match="^3 rows .* left out for every model"):
        table = pa.cross_validate({"one": fit}, "f")
    even, odd = (frame[frame["f"] == i] for i in (0, 1))
    expected = fit.refit(even, formula="a + b ~ x").score(odd.drop(rare)).sum()
    expected += fit.refit(odd).score(even).sum()
    assert table["score"].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("terms", "first"), [("t + I(t**2)", 3), ("t + ar1(t)", 3)])
def test_forecasts_begin_once_the_past_identifies_every_model(terms, first):
    frame = people().assign(t=np.arange(400) // 80)
    fits = {x: fit_mpa(frame, f"a ~ {x}", shared=False) for x in (terms, "x")}
    with pytest.warns(UserWarning, match="160 rows cannot be predicted"):
        table = pa.cross_validate(fits, None, time="t")
    assert_allclose(table, pa.cross_validate(fits, 5 - first, time="t"))
