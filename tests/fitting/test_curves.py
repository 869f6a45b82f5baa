"""Curves by group, cycles, surfaces and offsets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import fit_mpa

POISSON = {"shared": False, "fixed": {"rho": 0}}
TRUTHS = {
    "g + s(x, by=g)": lambda d: np.where(d["g"] == "u", np.sin(2 * d["x"]), 0.2 * d["x"]),
    "s(x, by=z)": lambda d: d["z"] * np.cos(2 * d["x"]),
    "s(x, period=3)": lambda d: np.sin(2 * np.pi * d["x"] / 3),
    "te(x, z)": lambda d: np.sin(1.5 * d["x"]) * (d["z"] - 0.3) + 0.5 * d["z"] ** 2,
}


def simulated(terms, seed=0, n=600):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(0, 3, n), "z": rng.uniform(-1, 1, n)})
    frame["g"] = rng.choice(["u", "v"], n)
    frame["mean"] = np.exp(1 + TRUTHS[terms](frame))
    return frame.assign(a=rng.poisson(frame["mean"]))


@pytest.mark.parametrize("terms", TRUTHS)
def test_no_result_depends_on_the_units(terms):
    frame = simulated(terms)
    fit = fit_mpa(frame, f"a ~ {terms}", **POISSON)
    other = frame.assign(x=1000 * frame["x"] + 30_000, z=frame["z"] / 500)
    rescaled = fit_mpa(other, f"a ~ {terms.replace('=3', '=3000')}", **POISSON)
    assert rescaled.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert_allclose(rescaled.predict_mean(other), fit.predict_mean(frame), rtol=2e-3)
    assert np.abs(np.log(fit.predict(frame).mean()[:, 0] / frame["mean"])).mean() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("terms", TRUTHS)
def test_the_bands_cover(terms):
    shares = []
    for frame in (simulated(terms, seed) for seed in range(40)):
        ends = fit_mpa(frame, f"a ~ {terms}", **POISSON).predict_mean(frame)
        shares.append(frame["mean"].between(ends["lower"].values, ends["upper"].values).mean())
    assert 0.92 < np.mean(shares) < 0.99


def test_a_cycle_wraps_round_and_has_a_tariff():
    fit = fit_mpa(simulated("s(x, period=3)"), "a ~ s(x, period=3)", **POISSON)
    means = fit.predict(pd.DataFrame({"x": [0.4, 3.4, -5.6, 1e-9, -1e-9]})).mean()[:, 0]
    assert_allclose(means, means[[0, 0, 0, 3, 3]], rtol=1e-7)
    table = fit.relativities(new=pd.DataFrame({"x": [0.4]}))["relativity"]["a"]
    assert table["base", "rate"] * table["x", 0.4] == pytest.approx(means[0])


def test_a_level_with_few_values_gets_a_line_or_a_constant():
    frame = simulated("g + s(x, by=g)")
    frame.loc[:19, "g"], frame.loc[:19, "x"] = "one", 1.0
    frame.loc[20:59, "g"], frame.loc[20:59, "x"] = "two", np.tile([1.0, 2.0], 20)
    fit = fit_mpa(frame, "a ~ s(x, by=g)", **POISSON)
    assert list(fit.params.filter(like="sd_").index) == ["sd_s_x_by_g[a, u]", "sd_s_x_by_g[a, v]"]
    cells = frame[:60].groupby(["g", "x"], as_index=False)["a"].mean()
    assert_allclose(fit.predict(cells).mean()[:, 0], cells["a"], rtol=1e-4)


def test_a_coded_number_may_be_a_plain_term_too():
    frame = simulated("g + s(x, by=g)").eval("n = (g == 'u') * 1")
    fits = (fit_mpa(frame, f"a ~ {x}", **POISSON) for x in ("n + s(x, by=C(n))", "s(x, by=g)"))
    assert next(fits).loglik == pytest.approx(next(fits).loglik, abs=1e-5)


def test_an_offset_gives_statsmodels_means_and_is_no_exposure():
    frame = simulated("s(x, by=z)").eval("bm = exp(z)").eval("b = a + (x > 1)")
    formulas = ["a ~ x + offset(log(bm))", "b ~ x"]
    fit = fit_mpa(frame, formulas, family="nb_mpa", balance=True)
    theirs = [smf.poisson("a ~ x", frame, offset=frame["z"]), smf.poisson("b ~ x", frame)]
    means = np.column_stack([x.fit(disp=0).predict() for x in theirs])
    assert_allclose(fit.predict(frame).mean(), means, rtol=1e-7)
    alone = fit_mpa(frame.eval("a = (3 * bm) // 1"), "a ~ offset(log(bm))", **POISSON)
    assert alone.evaluate()["gini"]["a"] > 0.3


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("s(x, bs='cc')", "period=24"),
        ("s(x, k=5)", "df="),
        ("s(x, z)", r"te\(x, z\)"),
        ("s(x):g", "by=g"),
        ("(1 | p | g)", r"write \(1 \| g\)"),
        ("rr(1 | g, d=2)", "rank=2"),
        ("diag(x | g)", r"\|\| g"),
        ("s(x, period=0)", "above 0"),
        ("s(x, period=1 / 0)", "above 0"),
        ("s(x, period=z)", "above 0"),
        ("s(x, period=3) + s(x, period=3, df=5)", "one df"),
        ("te(x)", r"te\(x, z\)"),
        ("offset(g)", "one number"),
    ],
)
def test_other_spellings_are_refused_with_ours(theirs, ours):
    with pytest.raises(ValueError, match=ours):
        fit_mpa(simulated("te(x, z)"), f"a ~ {theirs}")


@pytest.mark.slow
def test_plots_show_a_surface_curves_by_level_and_the_effects_of_levels():
    def first_panel(fit, covariate):
        return pa.plot_effects(fit, covariate).viz["figure"].item().axes[0]

    frame = simulated("g + s(x, by=g)").assign(t=np.arange(600) // 20)
    fit = fit_mpa(frame, "a ~ s(x, by=g) + z + ar1(t) + (1 | t)", **POISSON)
    for line, g in zip(first_panel(fit, ["g", "x"]).lines, "uv", strict=True):
        x, mean = line.get_xydata()[7]
        assert mean == pytest.approx(fit.predict(frame.assign(x=x, g=g)).mean().mean())
    series, levels = (np.exp(fit.effects(name)["estimate"]) for name in ("ar1_t", "t"))
    assert_allclose(first_panel(fit, "ar1_t").lines[-1].get_ydata(), series)
    assert_allclose(first_panel(fit, "t").lines[-1].get_ydata(), np.sort(levels))

    frame = simulated("te(x, z)")
    surface = first_panel(fit_mpa(frame, "a ~ te(x, z)", **POISSON), ["x", "z"]).collections[0]
    assert surface.zmax == pytest.approx(frame["mean"].max(), rel=0.3)


@pytest.mark.parametrize("terms", ["s(x)", "bs(x, df=5)"])
def test_weightless_rows_hide_no_extrapolation(terms):
    frame = simulated("te(x, z)").eval("w = 1.0 * (x < 2)")
    fit = fit_mpa(frame, f"a ~ {terms}", weights="w", **POISSON)
    with pytest.warns(UserWarning, match="outside its spline's range"):
        fit.predict(pd.DataFrame({"x": [2.5]}))
    assert fit.relativities().loc["a", "x"].index.max() < 2


@pytest.mark.parametrize(
    ("by", "names"),
    [
        ("C(kids > 0)", None),
        ("C(np.minimum(kids, 2), Sum)", None),
        ("C(log(kids > 0))", None),
        ("np.where(kids > 0, 'some', 'none')", None),
        ("g", ["", "A\\B", "5'11\""]),
        ("g", ["none", "two\nlines", ""]),
    ],
)
def test_each_level_keeps_its_slope_beside_one_that_has_a_single_value(by, names, tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"kids": np.arange(400) % 4, "age": rng.integers(1, 7, 400)})
    frame["age"] *= frame["kids"] > 0
    frame["g"] = np.take(names or ["u", "v", "w"], frame["kids"], mode="clip")
    truth = np.exp(np.where(frame["kids"] > 0, 4.5 - 0.4 * frame["age"], 3))
    fit = fit_mpa(frame.assign(a=truth.round()), f"a ~ s(age, by={by})", **POISSON)
    fit.save(tmp_path / "fit.json")
    means = pa.load(tmp_path / "fit.json").predict(frame).mean()[:, 0]
    assert_allclose(means, truth, atol=0.5)  # The counts are the true means, rounded.


def in_time(log_mean):
    """Return 20 years of months, whose counts are their means, rounded."""
    frame = pd.DataFrame({"t": np.arange(240), "z": np.random.default_rng(2).normal(size=240)})
    frame["mean"] = np.exp(4 + log_mean(frame["t"]))
    return frame.assign(a=frame["mean"].round())


def wave(t, period):
    return 0.5 * np.sin(2 * np.pi * t / period)


@pytest.mark.parametrize(
    ("terms", "other_period", "names"),
    [
        ("s(t) + s(t, period=12)", 240, ["s_t", "s_t_period_12"]),
        (
            "s(t, period=2 * np.pi) + s(t, period=12)",
            2 * np.pi,
            ["s_t_period_6.28319", "s_t_period_12"],
        ),
    ],
)
def test_a_season_goes_beside_a_trend_or_another_cycle(terms, other_period, names, tmp_path):
    frame = in_time(lambda t: wave(t, 12) + wave(t, other_period))
    fit_mpa(frame, f"a ~ {terms}", **POISSON).save(tmp_path / "fit.json")
    fit = pa.load(tmp_path / "fit.json")
    assert list(fit.params.filter(like="sd_").index) == [f"sd_{name}[a]" for name in names]
    assert_allclose(fit.predict(frame).mean()[:, 0], frame["mean"], rtol=0.05)


@pytest.mark.filterwarnings("error:.*outside its spline")
@pytest.mark.parametrize(
    ("months", "unseen", "gap"),
    [
        ([5, 6, 7, 8, 9], 1, "after 9 and before 5"),
        ([11, 12, 1, 2, 3], 19, "after 3 and before 11"),
    ],
)
def test_a_cycle_warns_in_the_season_that_it_never_saw(months, unseen, gap, tmp_path):
    frame = in_time(lambda t: wave(t, 12)).eval("month = t % 12 + 1")
    fit = fit_mpa(frame[frame["month"].isin(months)], "a ~ s(month, period=12)", **POISSON)
    fit.save(tmp_path / "fit.json")
    fit = pa.load(tmp_path / "fit.json")
    fit.predict(pd.DataFrame({"month": [*months, months[0] - 12, months[1] + 0.5]}))
    with pytest.warns(UserWarning, match=f"outside its spline's range in 1 of 2 rows.*{gap}"):
        fit.predict(pd.DataFrame({"month": [unseen, months[0]]}))


@pytest.mark.filterwarnings("error:.*outside its spline")
@pytest.mark.parametrize("rows", ["t % 12 != 0", "t % 3 == 1"])
def test_a_cycle_bridges_one_missing_month_and_regular_steps(rows):
    frame = in_time(lambda t: wave(t, 12))
    fit = fit_mpa(frame.query(rows), "a ~ s(t, period=12)", **POISSON)
    assert_allclose(fit.predict(frame).mean()[:, 0], frame["mean"], rtol=0.05)


def test_a_trend_beside_a_cycle_has_its_ratio_and_its_test():
    frame = in_time(lambda t: wave(t, 12) + 0.004 * t)
    fit = fit_mpa(frame, "a ~ t + s(t, period=12)", **POISSON)
    assert np.log(fit.rate_ratios()["ratio"]["a", "t"]) == pytest.approx(0.004, rel=0.01)
    assert fit.anova()["p_value"]["t"] < 1e-10


@pytest.mark.parametrize(
    ("terms", "listed"),
    [
        ("z + s(x, by=g)", ["z"]),
        ("z + s(I(x * (g == 'u')), by=g)", ["z"]),
        ("x + s(x, by=z)", ["x"]),
        ("s(x, by=g, period=3)", ["g"]),
        ("g + te(x, z, df=3)", ["g"]),
    ],
)
def test_a_smooths_straight_part_has_no_test_of_its_own(terms, listed):
    fit = fit_mpa(simulated("g + s(x, by=g)", n=200), f"a ~ {terms}", **POISSON)
    *plain, smooth = fit.anova().dropna().index
    assert plain == listed
    assert smooth.startswith(("s(", "te("))


def monthly():
    frame = in_time(lambda t: wave(t, 12) + wave(t, 240) / 4)
    rng = np.random.default_rng(3)
    frame["a"] = rng.poisson(frame["mean"])
    return frame.assign(g=np.tile(["u", "v", "w", "x", "y"], 48), later=rng.permutation(240))


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("s(t, period=84)", "z + s(t, period=12)"),
        ("s(t, period=12, df=3)", "z + s(t, period=12)"),
        ("s(t, df=3)", "z + s(t, df=60)"),
        ("s(t)", "t + z + s(t, period=12)"),
        ("s(t, period=84)", "s(t) + s(t, period=12)"),
        ("ar1(later | g)", "z + ar1(t | g)"),
    ],
)
def test_random_terms_that_only_share_a_name_are_not_nested(small, large):
    fits = [fit_mpa(monthly(), f"a ~ {terms}", **POISSON) for terms in (small, large)]
    with pytest.raises(ValueError, match=r"not nested: the second's sd_.* is of another term"):
        pa.likelihood_ratio(*fits)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("s(t, period=12)", "z + s(t, period=12)", 1),
        ("s(t, period=12)", "s(t) + s(t, period=12)", 2),
        ("s(t)", "s(t) + s(t, period=12)", 1),
        ("s(t, by=g, df=4)", "z + s(t, by=S(g), df=4)", 1),
    ],
)
def test_a_smooth_is_nested_under_any_name_and_order_of_rows(small, large, df):
    first = fit_mpa(monthly(), f"a ~ {small}", **POISSON)
    second = fit_mpa(monthly().sample(frac=1, random_state=0), f"a ~ {large}", **POISSON)
    assert pa.likelihood_ratio(first, second).df == df
