"""Coverage and ranked scores, in `evaluate` and by horizon in `cross_validate`; the fan chart."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests.calibration import quiet_fit, weekly_series, with_counts, with_known_estimates

NEGATIVE_BINOMIAL = {"shared": False, "fixed": {"rho": 0}}


def rows_with_mean(mean, n=300):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=n), "week": np.arange(n) // 10})
    return with_counts(frame, np.log(mean) + 0.3 * frame[["x", "x"]].to_numpy(), rng)


def scipy_scores(fit, rows, margin, level):
    """Return each row's coverage and ranked probability score, from SciPy's negative binomial."""
    p = fit.params
    alpha = p[f"alpha[{margin}]"]
    mean = np.exp(p[f"beta[{margin}, Intercept]"] + p[f"beta[{margin}, x]"] * rows["x"])
    law, counts = stats.nbinom(alpha, alpha / (alpha + mean.to_numpy())), rows[margin].to_numpy()
    lower, upper = law.interval(level)
    values = np.arange(law.ppf(1 - 1e-9).max())[:, None]
    return (lower <= counts) & (counts <= upper), ((law.cdf(values) - (counts <= values)) ** 2).sum(
        0
    )


@pytest.mark.parametrize(("mean", "error"), [(0.3, 1e-5), (6, 1e-5), (400, 0.01)])
def test_coverage_and_the_ranked_score_are_scipys(mean, error):
    """Large counts are simulated."""
    frame = rows_with_mean(mean)
    fit, new = quiet_fit(frame[:200], "a + b ~ x", **NEGATIVE_BINOMIAL), frame[200:]
    found = fit.evaluate(new, level=0.8)
    for margin in "ab":
        is_covered, scores = scipy_scores(fit, new, margin, 0.8)
        assert found.loc[margin, "coverage"] == pytest.approx(is_covered.mean(), abs=2.1 * error)
        assert found.loc[margin, "rps"] == pytest.approx(scores.mean(), rel=error)
    pd.testing.assert_frame_equal(found.iloc[:, :5], fit.evaluate(new))


def test_scores_go_by_any_column_and_leave_out_missing_counts():
    frame = rows_with_mean(3)
    fit = quiet_fit(frame, "a + b ~ x", **NEGATIVE_BINOMIAL)
    gappy = frame.assign(a=frame["a"].where(frame.index % 3 > 0), late=frame["week"] > 9)
    found = fit.evaluate(gappy, by="late", level=0.9)
    expected = scipy_scores(fit, gappy.dropna().query("late"), "a", 0.9)
    assert_allclose(found.loc[("a", True), ["coverage", "rps"]], np.mean(expected, 1), rtol=1e-5)


def test_a_posterior_of_plentiful_data_scores_as_the_fit_does():
    frame = rows_with_mean(3, 2000)
    fit = quiet_fit(frame, "a + b ~ x", **NEGATIVE_BINOMIAL)
    drawn = pa.Posterior(fit.sample(200, random_seed=1)).evaluate(frame[:400], level=0.9)
    assert_allclose(drawn, fit.evaluate(frame[:400], level=0.9), rtol=0.02)


@functools.cache
def series():
    frame = weekly_series(3, 60)
    return frame, quiet_fit(frame, "a + b ~ ar1(week)", shared=False)


def backtest(fit, **options):
    options = {"time": "week", "folds": 3, "horizon": 4, "progressbar": False} | options
    return pa.cross_validate({"fit": fit}, **options)


def test_each_horizon_is_that_of_a_plain_loop():
    frame, fit = series()
    found = backtest(fit, by="horizon").loc["fit"]
    tables, score = [], 0
    for origin in (53, 54, 55):
        past, new = frame[: origin + 1], frame[origin + 1 : origin + 5].assign(horizon=[1, 2, 3, 4])
        fold = quiet_fit(past, "a + b ~ ar1(week)", shared=False)
        tables.append(fold.evaluate(new, by="horizon", level=0.9))
        score += fold.score(new).sum()
    assert found.index.equals(tables[0].index)
    summed = ["actual", "expected", "deviance"]
    assert_allclose(found[summed], sum(tables)[summed], rtol=2e-3)
    assert_allclose(found[["coverage", "rps"]], sum(tables)[["coverage", "rps"]] / 3, rtol=0.01)

    ranking = backtest(fit).loc["fit"]
    assert ranking["score"] == pytest.approx(score, abs=0.02)
    assert_allclose(ranking[["coverage", "rps"]], found[["coverage", "rps"]].mean())


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_period_with_no_rows_counts_towards_the_horizon(is_dated):
    frame = series()[0].drop([57, 58]).assign(number=lambda x: x["week"])
    if is_dated:
        frame["week"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * frame["week"], "D")
    table = backtest(quiet_fit(frame, "a + b ~ 1"), folds=1, by=["horizon", "number"])
    assert table.loc["fit", "a"].index.tolist() == [(1, 56), (4, 59)]


def test_a_history_is_shown_as_the_past_of_draws():
    frame = rows_with_mean(5)
    drawn = pa.Posterior(quiet_fit(frame[:260], "a + b ~ x").sample(50, random_seed=1))
    plot = pa.plot_forecast(drawn, frame[260:], time="week", history=frame[:260])
    assert len(panels_of(plot)[0].lines[0].get_xdata()) == 26


@pytest.mark.parametrize("terms", ["ar1(week)", "s(week)", "scale(week) + (1 | week)"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_after_an_origin_reaches_its_forecast(terms):
    frame = series()[0]
    changed = frame.assign(a=frame["a"].where(frame["week"] < 56, 900))
    tables = [
        backtest(quiet_fit(rows, f"a + b ~ {terms}", shared=False), folds=1, by="horizon")
        for rows in (frame, changed)
    ]
    assert_allclose(tables[0]["expected"], tables[1]["expected"], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 58}, "the horizon can be at most 57"),
        ({"horizon": 0}, "horizon"),
        ({"time": None}, "needs their column"),
        ({"time": None, "horizon": None, "by": "horizon"}, "needs time="),
        ({"level": 90}, "level"),
    ],
)
@pytest.mark.filterwarnings("ignore:Random folds")
def test_a_backtest_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        backtest(series()[1], **options)


def panels_of(collection):
    return collection.viz["plot"].to_numpy().ravel()


def band(axes, label):
    """Return its lower and upper ends, by period."""
    (area,) = (x for x in axes.collections if x.get_label() == label)
    corners = pd.DataFrame(area.get_paths()[0].vertices)
    return corners.groupby(0)[1].agg(["min", "max"]).to_numpy()


def test_the_fan_has_the_quantiles_of_each_periods_total():
    frame = rows_with_mean(5)
    past, new = frame.query("week < 26"), frame.query("week >= 26")
    fit = quiet_fit(past, "a + b ~ x")
    axes = panels_of(pa.plot_forecast(fit, new.sample(frac=1, random_state=1), time="week"))[1]
    ends = [fit.predict(x).portfolio("b").ppf([0.1, 0.9]) for _, x in new.groupby("week")]
    assert_allclose(band(axes, "80%"), ends, atol=1)
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert_allclose(lines["past"], past.groupby("week")["b"].sum())
    assert_allclose(lines["observed"], new.groupby("week")["b"].sum())


@pytest.mark.parametrize("kind", ["numbers", "dates", "periods"])
def test_a_fan_needs_no_future_counts_and_is_alike_for_draws(kind):
    frame = series()[0]
    dates = pd.date_range("2020-01-06", periods=len(frame), freq="W-MON")
    frame = frame.assign(
        week={"dates": dates, "periods": dates.to_period("W")}.get(kind, frame.week)
    )
    fit, new = quiet_fit(frame[:54], "a + b ~ ar1(week)", shared=False), frame[54:][["week"]]
    of_known, of_fit, of_draws = (
        band(panels_of(pa.plot_forecast(x, new, time="week", levels=0.5))[0], "50%")
        for x in (with_known_estimates(fit), fit, pa.Posterior(fit.sample(4000, random_seed=1)))
    )
    assert_allclose(of_known, fit.predict(new).marginal("a").ppf([[0.25], [0.75]]).T, atol=1)
    assert_allclose(of_draws, of_fit, rtol=0.05)
