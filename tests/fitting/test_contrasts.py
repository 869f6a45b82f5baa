"""Contrasts, against marginaleffects on statsmodels' fits, SciPy's multivariate t, and draws."""

import marginaleffects
import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from polars.series.categorical import CatNameSpace
from scipy import stats

import pymc_polyaeppli as pa
from pymc_polyaeppli.report.intervals._largest_t import LargestT
from tests import calibration as cases
from tests import real_data
from tests.calibration import quiet_fit
from tests.support import FALSE_ALARM, replications

TERMS = "health * age + insurance * chronic + I(age ** 2)"
POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}, "robust": False}
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def people():
    columns = ["visits", "hospital", "health", "age", "insurance", "chronic", "gender", "school"]
    factors = dict.fromkeys(["health", "insurance", "gender"], "category")
    frame = real_data.nmes()[columns][:1500].astype(factors)
    # Under Polars 2, marginaleffects takes no column of floats.
    return frame.assign(age=(10 * frame["age"]).round().astype(int) - 70)


@pytest.fixture(scope="module")
def fit(people):
    return quiet_fit(people, f"visits + hospital ~ {TERMS}")


@pytest.fixture(scope="module")
def poisson(people):
    oracle = smf.poisson(f"hospital ~ {TERMS}", people).fit(disp=0)
    return quiet_fit(people, f"visits + hospital ~ {TERMS}", **POISSON), oracle


@pytest.fixture
def as_in_polars_1(monkeypatch):
    """marginaleffects 0.6 calls a method that Polars 2 has removed."""

    def get_categories(namespace):
        return polars.Series._from_pyseries(namespace._s).cast(polars.String).unique().sort()

    monkeypatch.setattr(CatNameSpace, "get_categories", get_categories, raising=False)


def estimates_of(found):
    """Its own intervals take Student's t with the residual degrees of freedom."""
    estimates, errors = found.to_pandas()[["estimate", "std_error"]].to_numpy().T
    return np.column_stack([estimates, errors, *stats.norm.interval(0.95, estimates, errors)])


def in_order(table):
    return table[np.argsort(table[:, 0])]


@pytest.mark.usefixtures("as_in_polars_1")
@pytest.mark.parametrize("scale", ["ratio", "difference"])
@pytest.mark.parametrize("by", [None, "gender"])
@pytest.mark.parametrize("at", [{}, {"chronic": 3}])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"columns": "health"}, {"health": "reference"}),
        ({"columns": "health", "pairs": True}, {"health": "pairwise"}),
        ({"columns": {"age": (0, 15)}}, {"age": [0, 15]}),
        ({"columns": "insurance"}, {"insurance": "reference"}),
    ],
)
def test_contrasts_are_those_of_marginaleffects(people, poisson, ours, theirs, at, by, scale):
    fit, oracle = poisson
    found = fit.contrasts(**ours, by=by, at=at, scale=scale).loc["hospital"]
    comparison = "lnratioavg" if scale == "ratio" else "differenceavg"
    expected = marginaleffects.avg_comparisons(
        oracle, theirs, people.assign(**at), comparison=comparison, by=by or True
    )
    table = found[["estimate", "std_error", *ENDS]].to_numpy()
    if scale == "ratio":
        table = np.log(table)
        table[:, 1] = found["std_error"] / found["estimate"]
    assert_allclose(in_order(table), in_order(estimates_of(expected)), rtol=2e-4, atol=2e-5)
    p_values = 2 * stats.norm.sf(np.abs(expected["statistic"].to_numpy()))
    assert_allclose(np.sort(found["p_value"]), np.sort(p_values), atol=1e-4)


@pytest.mark.parametrize(("asked", "step"), [("age", 1), ({"age": -0.5}, -0.5)])
def test_a_number_moves_from_each_rows_own_value(people, poisson, asked, step):
    fit, oracle = poisson
    ratio = oracle.predict(people.assign(age=people["age"] + step)).mean() / oracle.predict().mean()
    found = fit.contrasts(asked).loc["hospital", "estimate"]
    assert found.to_dict() == {f"age: {step:+}": pytest.approx(ratio, rel=1e-6)}


def test_margins_are_compared_with_their_covariance(people):
    fit = quiet_fit(people, "visits + hospital ~ insurance + age")
    names = ["beta[visits, insurance[yes]]", "beta[hospital, insurance[yes]]"]
    gap = fit.params[names] @ [1, -1]
    error = np.sqrt([1, -1] @ fit.cov_params.loc[names, names].to_numpy() @ [1, -1])
    found = fit.contrasts("insurance", between_margins=True)
    assert found.index.tolist() == [("visits vs hospital", "insurance: yes vs no")]
    ends = np.exp(stats.norm.interval(0.95, gap, error))
    assert_allclose(found[["estimate", *ENDS]].iloc[0], [np.exp(gap), *ends], rtol=1e-6)


def test_the_reference_is_the_formulas(people):
    fit = quiet_fit(people, "visits ~ C(health, Treatment('poor')) + age")
    found = fit.contrasts("health").loc["visits"]
    assert found.index.tolist() == ["health: average vs poor", "health: excellent vs poor"]
    ratios = fit.rate_ratios()[:2]
    assert_allclose(found[["estimate", *ENDS, "p_value"]], ratios, rtol=1e-6)


def test_frequencies_count_as_rows_and_a_loaded_fit_takes_rows(people, tmp_path):
    rows = people[:300].assign(n=lambda x: 1 + x.index % 3)
    formula = "visits + hospital ~ insurance * age"
    asked = {"columns": "insurance", "by": "gender", "scale": "difference"}
    counted = quiet_fit(rows, formula, frequencies="n")
    expected = quiet_fit(rows.loc[rows.index.repeat(rows["n"])], formula).contrasts(**asked)
    assert_allclose(counted.contrasts(**asked), expected, rtol=1e-3)
    counted.save(tmp_path / "fit.json")
    loaded = pa.load(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="Give it some rows"):
        loaded.contrasts(**asked)
    new = rows.drop(columns=["insurance", "visits", "hospital"])
    pd.testing.assert_frame_equal(loaded.contrasts(**asked, new=new), counted.contrasts(**asked))


def test_the_levels_of_a_group_term_can_be_compared_and_held():
    frame = cases.with_levels("alone", 8, 0).frame
    fit = quiet_fit(frame, "a + b ~ x + (1 + x | g)")
    means = [fit.predict(frame.assign(g=g)).mean().mean(axis=0) for g in (2, 5)]
    assert_allclose(fit.contrasts({"g": (2, 5)})["estimate"], means[1] / means[0], rtol=1e-9)
    assert len(fit.contrasts("g", pairs=True)) == 2 * 28
    slopes = fit.contrasts({"x": (0, 1)}, at={"g": [2, 5]})["estimate"]
    assert_allclose(
        slopes, fit.contrasts({"x": (0, 1)}, by="g")["estimate"].loc[:, :, [2, 5]].sort_index()
    )
    with pytest.raises(ValueError, match=r"level of \(.*g\) that the fit did not see"):
        fit.contrasts({"g": (2, 99)})


def test_the_exposure_can_be_held(people):
    rows = people.assign(years=1 + people.index % 3)
    fit = quiet_fit(rows, "visits ~ insurance", exposure="years")
    found = fit.contrasts("insurance", at={"years": 1}, scale="difference")["estimate"].item()
    rates = fit.predict(pd.DataFrame({"insurance": ["no", "yes"], "years": 1})).mean()
    assert found == pytest.approx(np.diff(rates.ravel()).item())


def test_a_level_with_no_events_has_the_ratio_zero_and_an_upper_limit():
    frame = pd.DataFrame({"g": np.repeat(list("uvw"), 20), "a": np.repeat([2, 0, 3], 20)})
    fit = quiet_fit(frame, "a ~ g", **POISSON)
    found = fit.contrasts("g").loc["a"].iloc[0]
    assert_allclose(found[["estimate", *ENDS]], [0, 0, stats.chi2.ppf(0.975, 2) / 2 / 40], 1e-6)
    assert fit.contrasts("g", scale="difference")["std_error"].isna().tolist() == [True, False]
    joint = fit.contrasts("g", joint=True)
    assert_allclose(joint.iloc[1], fit.contrasts("g").iloc[1])
    assert np.isnan(joint["upper"].iloc[0])


def test_a_value_outside_a_curves_range_gets_a_warning(people):
    with pytest.warns(UserWarning, match="extrapolat"):
        quiet_fit(people, "visits ~ s(age)").contrasts({"age": (7, 300)})


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("gender", {}, r"no term.*\['age', 'chronic', 'health', 'insurance'\]"),
        ([], {}, "needs a column"),
        ("age", {"at": {"school": 3}}, "at names 'school'"),
        (
            "age",
            {"at": {"health": "good"}},
            "'good'. Its levels are 'average', 'excellent', 'poor'",
        ),
        ("age", {"at": {"chronic": "3"}}, "must give it numbers"),
        ("age", {"at": {"chronic": np.nan}}, "must give it numbers"),
        ("age", {"at": {"chronic": []}}, "some values, each once"),
        ("age", {"at": ["chronic"]}, "at must map"),
        ({"health": "poor"}, {}, "two or more values"),
        ({"age": (7, 7)}, {}, "each once"),
        ("health", {"at": {"health": "poor"}}, "Name it once"),
        ("age", {"at": {"health": "poor"}, "by": "health"}, "Name it once"),
        ("age", {"by": "sex"}, "by names 'sex'"),
        ("age", {"scale": "log"}, "scale must be"),
        ("age", {"joint": "yes"}, "True or False"),
        ("age", {"at": {"chronic": range(10_001)}}, "the limit is 20,000"),
        ("age", {"at": {"chronic": range(1001)}, "joint": True}, "up to 2,000"),
    ],
)
def test_a_bad_request_is_refused(fit, columns, options, message):
    with pytest.raises(ValueError, match=message):
        fit.contrasts(columns, **options)


# Joint intervals.


@pytest.mark.parametrize("df", [4, np.inf])
def test_the_largest_t_has_scipys_law(df):
    root = np.random.default_rng(0).normal(size=(5, 7))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    largest = LargestT(root @ root.T, np.full(5, df))
    law = stats.multivariate_t(shape=root @ root.T, df=min(df, 1e7), seed=1)
    ends = largest.quantiles(0.9)
    assert law.cdf(ends, lower_limit=-ends, maxpts=10**5) == pytest.approx(0.9, abs=1e-3)
    assert_allclose(largest.p_values(ends), 0.1)


def test_all_pairs_have_tukeys_law():
    pairs = (np.eye(4)[:, None] - np.eye(4))[np.triu_indices(4, 1)] / np.sqrt(2)
    statistics = np.array([0.5, 1, 2, 3, 4, 6])
    found = LargestT(pairs @ pairs.T, np.full(6, 12.0)).p_values(statistics)
    assert_allclose(found, stats.studentized_range.sf(statistics * np.sqrt(2), 4, 12), rtol=5e-3)


def test_one_joint_interval_is_the_plain_one(fit):
    asked = {"columns": "insurance", "between_margins": True}
    assert_allclose(fit.contrasts(**asked, joint=True), fit.contrasts(**asked), rtol=1e-6)


@pytest.mark.slow
def test_joint_intervals_and_bands_cover():
    draws = replications(60)
    covered = [[*cases.curves_are_covered(x), cases.pairs_are_covered(x)] for x in range(draws)]
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(FALSE_ALARM, draws, 0.95)


@pytest.mark.parametrize("covariate", ["x", "ar1_g"])
def test_a_joint_band_holds_that_share_of_the_draws(covariate):
    """Both routes see one normal law. The bound is five Monte Carlo errors."""
    frame = cases.with_levels("series", 40, 0).frame
    fit = quiet_fit(frame, "a ~ bs(x, df=4) + ar1(g)", **POISSON)
    draws = pa.Posterior(fit.sample(4000, random_seed=1))
    plain, joint, of_draws = (
        np.log(cases.band_of(pa.plot_effects(result, covariate, frame, joint=is_joint)))
        for result, is_joint in ((fit, False), (fit, True), (draws, True))
    )
    widths = [np.ptp(x.to_numpy(), axis=1).mean() for x in (plain, joint, of_draws)]
    assert widths[1] > 1.2 * widths[0]
    assert widths[2] == pytest.approx(widths[1], rel=0.1)


# Posteriors.


@pytest.mark.parametrize("scale", ["ratio", "difference"])
@pytest.mark.parametrize("options", [{"by": "gender"}, {"between_margins": True, "joint": True}])
def test_draws_of_a_fit_have_its_contrasts(people, scale, options):
    fit = quiet_fit(people, "visits + hospital ~ insurance * chronic")
    draws = pa.Posterior(fit.sample(random_seed=1))
    asked = {"columns": ["insurance", "chronic"], "scale": scale, "new": people, **options}
    found, expected = draws.contrasts(**asked), fit.contrasts(**asked).drop(columns="p_value")
    assert found.index.equals(expected.index)
    gaps = (found - expected).div(expected["std_error"], axis=0)
    assert gaps.abs().max(axis=None) < 0.5


def test_a_posteriors_summary_has_the_fits_labels():
    frame = cases.with_levels("alone", 40, 0).frame
    fit = quiet_fit(frame, ["a ~ z + common(x) + (1 | g)", "b ~ common(x) + (1 | g)"])
    found, expected = pa.Posterior(fit.sample(random_seed=1)).summary(), fit.summary()
    assert found.index.equals(expected.index)
    chosen = expected.index.str.match("beta|sd_")
    gaps = (found - expected)[["estimate", *ENDS]].div(expected["std_error"], axis=0)
    assert gaps[chosen].abs().max(axis=None) < 0.6
    assert (found["ess_bulk"][chosen] > 500).all()
