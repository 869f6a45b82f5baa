"""Questions to a fit that have no sound answer, or whose plain answer would mislead."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._options import Options
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._likelihood import Likelihood
from tests.models import FORMULA, fitted, people
from tests.support import fit_mpa


def reloaded(fit, folder):
    fit.save(folder / "fit.json")
    return pa.load(folder / "fit.json")


@pytest.mark.parametrize(
    ("formula", "shared"), [("a + b ~ 0 + g + x", False), ("a + b ~ g + x", "~ 0 + g")]
)
def test_a_term_with_no_reference_level_gets_no_ratio_and_no_test(formula, shared):
    fit = fit_mpa(people(), formula, shared=shared)
    same = fit_mpa(people(), "a + b ~ g + x", shared=shared and "~ g")
    for method in (pa.Fit.anova, lambda x: x.rate_ratios().droplevel("margin")):
        with pytest.warns(UserWarning, match="'g' has no reference level"):
            table = method(fit)
        assert table.drop("x")["p_value"].isna().all()
        assert_allclose(table.loc["x"], method(same).loc["x"], rtol=1e-3)


@pytest.mark.parametrize("level", ["u", "w"], ids=["the reference", "another"])
def test_the_mean_of_a_level_with_no_events_has_no_interval(level, tmp_path):
    data = people().assign(a=lambda x: x["a"].where(x["g"] != level, 0))
    options = {"family": "nb_mpa", "shared": False, "fixed": {"rho": 0}}
    with pytest.warns(UserWarning, match="cannot be finite"):
        fit = reloaded(fit_mpa(data, FORMULA, **options), tmp_path)
    means, rest = fit.predict_mean(data), data[data["g"] != level]
    assert means["upper"].isna().unstack().to_numpy().tolist() == [
        [x == level, False] for x in data["g"]
    ]
    expected = fit_mpa(rest, "a ~ x + g", **options).predict_mean(rest)
    assert_allclose(means.loc[expected.index], expected, rtol=1e-4)


def test_new_rows_keep_the_frequencies_of_the_fit(tmp_path):
    cells = people().dropna().groupby(["a", "b", "g"]).size().reset_index(name="n")
    fit = fit_mpa(cells, "a + b ~ g", frequencies="n")
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(
        loaded.residuals(cells, random_seed=1), fit.residuals(random_seed=1)
    )
    pd.testing.assert_frame_equal(loaded.rate_ratios(new=cells[["g", "n"]]), fit.rate_ratios())
    assert len(loaded.residuals(cells.drop(columns="n"))) == len(cells)


def test_new_rows_keep_the_weights_of_the_fit():
    fit = fitted("weights")
    pd.testing.assert_frame_equal(fit.rate_ratios(new=people()), fit.rate_ratios())


def test_nesting_that_cannot_be_checked_gets_a_warning(tmp_path):
    small, large = (fit_mpa(people(), f"a + b ~ {terms}") for terms in ("np.log(z)", "x + z"))
    with pytest.raises(ValueError, match="not nested"):
        pa.likelihood_ratio(small, large)
    with pytest.warns(UserWarning, match="cannot check"):
        pa.likelihood_ratio(reloaded(small, tmp_path), large)


@pytest.mark.parametrize("more", [{"shared": "~ x"}, {"zero_inflated": "~ x"}], ids=str)
def test_slopes_that_mean_nothing_under_the_null_give_no_p_value(more):
    small, large = (fit_mpa(people(), FORMULA, **{"shared": False} | x) for x in ({}, more))
    with pytest.warns(UserWarning, match="is not chi-square"):
        assert np.isnan(pa.likelihood_ratio(small, large).p_value)


def test_a_study_refuses_wrappers_in_an_order_that_no_fit_has():
    d = pa.stats.zero_truncated(pa.stats.mpa([1, 1], 0, 0.2))
    with pytest.raises(ValueError, match="zero_truncated outside"):
        pa.simulation_study(pa.stats.latent_classes(d, [0.5, 0.5], [[0.2, 0.2], [2, 2]]))


def test_a_ranking_with_no_shared_rate_has_no_common_shock():
    names = set(pa.compare(people()[["a", "b"]], shared=False).index)
    assert {"mip", "mpa"} <= names
    assert not {"mp", "mzip_ii"} & names


def test_a_history_that_holds_the_scored_rows_gets_a_warning(recwarn):
    fit, data = fitted("panel classes"), people()
    fit.score(data[:9].reset_index(drop=True), history=data[9:].reset_index(drop=True))
    assert not recwarn
    with pytest.warns(UserWarning, match="includes the very rows"):
        fit.score(data[:9], history=data)


def test_a_fit_says_when_a_margins_mean_is_far_off():
    rows = pa.stats.mpa([1, 0.1], 0, rho_margins=[0.7, 0.05]).rvs(3000, rng=1)
    fit = pa.fit(rows, shared=False)
    excess = fit.dist.mean()[1] / rows[:, 1].mean() - 1
    assert f"mean of y1 is {excess:.0%} above the observed one. Try rho_margins" in repr(fit)
    assert "observed one" not in repr(pa.fit(rows, shared=False, rho_margins=True))


def test_a_mean_that_is_far_off_is_warned_of_whatever_its_error_and_saved(tmp_path):
    # One huge count makes the observed mean uncertain, and the factor's tail cannot reach it.
    counts = pa.stats.nb_mpa([1, 2], 0, 0, alpha_margins=[1, 1]).rvs(300, rng=1)
    counts[0, 0] = 900
    with pytest.warns(UserWarning, match=r"mean of y0 is \d+% below the observed one") as caught:
        fit = pa.fit(counts, family="nb_mpa", factors=1, shared=False, rho_margins=True)
    assert not any("family='nb_mpa'" in str(x.message) for x in caught)
    fit.save(tmp_path / "fit.json")
    assert "below the observed one" in repr(pa.load(tmp_path / "fit.json"))


@pytest.mark.parametrize(("name", "family"), [("poisson", "mpa"), ("negbin", "nb_mpa")])
def test_a_familiar_family_gets_the_options_that_give_it(name, family):
    with pytest.raises(ValueError, match=f"family='{family}', shared=False, fixed={{'rho': 0}}"):
        pa.fit([[0, 1], [2, 3]], family=name)


def test_nesting_goes_by_the_values_of_columns_and_not_by_their_names(tmp_path):
    def ratio(data, loaded=False, **options):
        small = fit_mpa(people(), "a + b ~ x", **{"exposure": "years"} | options.pop("both", {}))
        large = fit_mpa(data, "a + b ~ x + g", **{"exposure": "years"} | options)
        return pa.likelihood_ratio(small, reloaded(large, tmp_path) if loaded else large).statistic

    data, expected = people(), pytest.approx(ratio(people()))
    for loaded in (False, True):
        assert ratio(data.sort_values("z", ignore_index=True), loaded) == expected
        assert ratio(data.assign(days=365 * data["years"]), loaded, exposure="days") == expected
        with pytest.raises(ValueError, match="they differ in exposure"):
            ratio(data.assign(years=data["years"].clip(upper=1.9)), loaded)
    capped, panel = data.assign(x=data["x"].clip(upper=2)), {"panel": "id", "family": "gamma_mpa"}
    with pytest.raises(ValueError, match=r"only the first has \['x'\]"):
        ratio(capped)
    with pytest.warns(UserWarning, match="has other values"):
        ratio(capped, loaded=True)
    with pytest.raises(ValueError, match="they differ in panel"):
        ratio(data.assign(id=data["id"] // 2), both=panel, **panel)


def test_predicting_known_units_with_no_history_gets_a_warning(tmp_path, recwarn):
    fit, new = fitted("panel classes"), people()[:30]
    population = fit.predict(new.drop(columns="id")).mean()
    assert_allclose(fit.predict(new, history=False).mean(), population)
    fit.score(new.assign(id=-1))
    assert not recwarn
    for call in (pa.Fit.predict, pa.Fit.predict_mean, pa.Fit.score, pa.plot_calibration):
        for either in (fit, reloaded(fit, tmp_path)):
            with pytest.warns(UserWarning, match="pass those rows as history="):
                call(either, new)


def test_an_id_as_a_term_and_too_many_margins_are_refused():
    frame = pd.DataFrame({"a": np.arange(6000) % 4, "id": np.arange(6000)})
    with pytest.raises(ValueError, match=r"6,000 columns for 6,000 rows.*\(1 \| id\)"):
        fit_mpa(frame, "a ~ C(id)")
    with pytest.raises(ValueError, match="1,001 margins; the limit for a fit is 1,000"):
        pa.fit(np.ones((3, 1001), dtype=int))


def test_the_memory_of_many_margins_does_not_grow_with_the_rows(monkeypatch):
    """A fixed number of chunks may be kept besides."""
    monkeypatch.setattr("pymc_polyaeppli.objectives._likelihood.MOST_KEPT_CHUNKS", 0)

    def peak(n):
        counts = np.random.default_rng(1).poisson(1.0, (n, 40))
        spec = Options(family="nb_mpa", rho_margins=True, shared="~ 1").specify(
            tuple(map(str, range(40)))
        )
        likelihood = Likelihood(spec, Sample(counts, np.ones(n, dtype=int)))
        tracemalloc.start()
        assert likelihood.at(np.full(len(likelihood.lower), 0.3)).derivatives.hessian.size
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with threadpool_limits(1):
        assert peak(3000) < 1.5 * peak(750)


def test_a_simpler_special_case_is_a_line_in_the_fit_and_no_warning(recwarn):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"a": rng.negative_binomial(2, 0.5, 500), "b": rng.poisson(1, 500)})
    fit = pa.fit(frame, "a + b ~ 1", family="nb_mpa", shared=False, rho_margins=True)
    assert "On the boundary: " in repr(fit)
    assert not recwarn
