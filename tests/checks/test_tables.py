"""Replicated tables, their plots, and the p-values."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_polyaeppli as pa
from pymc_polyaeppli._core import simulate
from pymc_polyaeppli._core.laws.registry import FAMILIES
from tests.support import (
    FALSE_ALARM,
    as_posterior,
    assert_draws_follow,
    every_family,
    fit_mpa,
    frozen,
    mpa_then_every_family,
    normal_posterior,
    replications,
)

HEALTH, MOTOR = pa.datasets.australian_health(), pa.datasets.spanish_motor()


@pytest.fixture(scope="module")
def health_tables():
    return pa.predictive_frequencies(pa.fit(HEALTH), random_seed=1)


@every_family
def test_tables_drawn_by_cell_follow_the_pmf_beyond_the_first_box(family):
    d = frozen(family, [0.02, 0.03], 0.01, 0.7)
    cells, times = simulate._fill_boxes(
        FAMILIES[family], d._view.parameters, 10**6, np.random.default_rng(1)
    )
    assert times.sum() == 10**6
    assert cells.max() > 25
    assert_draws_follow(np.repeat(cells, times, axis=0), d.pmf)


def test_replicates_have_the_fits_expected_frequencies(health_tables):
    replicated = health_tables.posterior_predictive["frequency"]
    assert replicated.dims == ("chain", "draw", "cell")
    assert (replicated.sum("cell") == HEALTH.n).all()
    expected = pa.fit(HEALTH).expected()
    cells = [f"visits={a}, medications={b}" for a, b in expected.index]
    assert_array_equal(
        health_tables.observed_data["frequency"].sel(cell=cells), expected["observed"]
    )
    error = replicated.sel(cell=cells).mean(["chain", "draw"]) - expected["expected"].to_numpy()
    assert (np.abs(error) < 4.5 * np.sqrt(expected["expected"].to_numpy() / 1000)).all()
    assert replicated.sel(cell="visits=0, medications=9+").mean() > 1


def test_arviz_accepts_and_stores_the_tables(health_tables, tmp_path):
    health_tables.to_netcdf(tmp_path / "tables.nc")
    stored = xr.load_datatree(tmp_path / "tables.nc")
    assert stored.equals(health_tables)
    assert az.plot_ppc_tstat(stored, t_stat="max").viz["figure"].item().axes
    assert pa.plot_rootogram(stored).viz["figure"].item().axes


def test_the_plot_shows_why_mpa_misses_the_health_table(health_tables):
    axes = pa.plot_frequencies(health_tables).get_target(
        "frequency", {"pair": "visits, medications"}
    )
    assert (axes.get_ylabel(), axes.get_xlabel()) == HEALTH.names
    in_cell = [t.get_text() for t in axes.texts if tuple(np.round(t.get_position())) == (0, 1)]
    assert in_cell[0] == "224"
    assert int(in_cell[1]) == pytest.approx(167, abs=1)
    framed = {tuple(np.round(patch.get_center())) for patch in axes.patches}
    assert (0, 1) in framed
    assert (0, 0) not in framed


def test_the_rootogram_draws_the_margins_totals(health_tables):
    axes = pa.plot_rootogram(health_tables).get_target("frequency", {"margin": "medications"})
    points = dict(sorted(tuple(xy) for line in axes.lines for xy in line.get_xydata()))
    assert list(points.values()) == [*HEALTH.to_crosstab().sum(), 0]


@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.parametrize("style", ["default", "arviz-darkgrid"])
def test_pairs_with_large_counts_missing_margins_and_odd_names(style, tmp_path):
    names = ["cost $ in $", "a < b", "médecin généraliste"]
    rows = pd.DataFrame(frozen("mpa", [0.5, 3, 300]).rvs(300, rng=1), columns=names, dtype=float)
    rows.iloc[:60, 0] = np.nan
    tables = pa.predictive_frequencies(pa.fit(rows), replications=50, random_seed=1)
    for group in ("observed_data", "posterior_predictive"):
        frequency = tables[group]["frequency"]
        assert (frequency.sum("cell") == 3 * 300).all()
        assert (frequency.where(frequency["class_a"] == "missing").sum("cell") == 2 * 60).all()
    assert frequency.sizes["cell"] <= 3 * 17 * 18
    with plt.style.context(style):
        for plot in (pa.plot_frequencies, pa.plot_rootogram):
            collection = plot(tables)
            assert isinstance(collection, az.PlotCollection)
            collection.savefig(tmp_path / "plot.png")
            axes = collection.viz["figure"].item().axes
            labels = [
                axis.label
                for a in axes
                for axis in (a.xaxis, a.yaxis)
                if axis.label.get_text() in names
            ]
            assert {label.get_text() for label in labels} == set(names)
            assert not any(label.get_parse_math() for label in labels)


def test_a_model_of_the_users_own_with_parameters_that_vary_by_row():
    x, times = np.array([0.0, 1.0, 2.0]), np.array([3000, 0, 1000])
    with pm.Model(coords={"kind": ["a", "b"], "row": range(3)}) as model:
        lam = pm.HalfNormal("lam", dims="kind") * pm.math.exp(pm.Data("x", x)[:, None])
        pa.WMPA(
            "y",
            lam,
            0.3,
            0.1,
            observed=[[0, 0], [50, 50], [5, 7]],
            frequencies=times,
            dims=("row", "kind"),
        )
        pa.PolyaAeppli("n", lam[0, 0], 0.2, observed=[0, 1, 4])
        idata = as_posterior(model, lam=np.tile([0.4, 0.8], (2, 100, 1)))
        with pytest.raises(ValueError, match=r"var_name must be one of \['y', 'n'\]"):
            pa.predictive_frequencies(idata)
        tables = pa.predictive_frequencies(idata, var_name="y", random_seed=1)
        single = pa.predictive_frequencies(idata, var_name="n", random_seed=1)
    mean = tables.posterior_predictive["frequency"].mean(["chain", "draw"])
    for cell in ([0, 0], [2, 5]):
        expected = frozen("wmpa", np.exp(x)[:, None] * [0.4, 0.8], 0.3, 0.1).pmf(cell) @ times
        assert mean.sel(cell="a={}, b={}".format(*cell)) == pytest.approx(
            expected, abs=4 * np.sqrt(expected / 200)
        )
    assert single.observed_data["frequency"].values.tolist() == [1, 1, 0, 0, 1, 0]
    assert pa.plot_rootogram(single).viz["figure"].item().axes[-1].get_xlabel() == "n"


@pytest.mark.parametrize("bayesian", [False, True])
def test_mpa_is_rejected_on_the_health_table(bayesian):
    model = pa.build_model(HEALTH)
    if bayesian:
        result = pa.goodness_of_fit(normal_posterior(HEALTH, model), model=model, random_seed=1)
    else:
        result = pa.goodness_of_fit(pa.fit(HEALTH), replications=200, random_seed=1)
    assert (result.loc[["table", "ones[visits]"], "p_value"] < 0.01).all()
    assert result.loc["dispersion[visits]", "p_value"] > 0.1
    rows = HEALTH.to_rows()
    observed = [
        (rows == 0).all(axis=1).mean(),
        *(rows == 0).mean(),
        *(rows == 1).mean(),
        *rows.var() / rows.mean(),
        *rows.max(),
    ]
    assert_allclose(result["observed"][1:], [*observed, rows.corr().iloc[0, 1], HEALTH.gdi()])


@mpa_then_every_family
@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_a_true_model_passes(family):
    frame = pd.DataFrame({"x": np.linspace(-1, 1, 400)})
    frame[["a", "b"]] = frozen(family, np.exp(frame[["x"]].to_numpy() * [1, -1])).rvs(rng=1)
    frame.loc[::7, "a"] = np.nan
    fit = fit_mpa(frame, "a + b ~ x", family=family)
    assert pa.goodness_of_fit(fit, replications=40, random_seed=1)["p_value"].median() > 0.2
    # Each margin's mean rises where the other's falls, which no model without x can give.
    frame[["a", "b"]] = frozen(family, np.exp(frame[["x"]].to_numpy() * [2, -2]), 0).rvs(rng=1)
    without = fit_mpa(frame, "a + b ~ 1", family=family)
    p_values = pa.goodness_of_fit(without, replications=60, random_seed=1)["p_value"]
    assert p_values["correlation[a, b]"] < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_bootstrap_p_values_are_uniform_under_the_model():
    d, rng = pa.stats.mpa([0.6, 0.9], 0.4, 0.3), np.random.default_rng(1)
    p = pd.DataFrame(
        pa.goodness_of_fit(pa.fit(d.rvs(400, rng=rng)), replications=59, random_seed=rng)["p_value"]
        for _ in range(replications(200))
    )
    # With 59 replicates the p-values step by 1/30 at most, and so fill five bins evenly.
    for name, values in p.items():
        counts = np.bincount(np.ceil(5 * values - 1e-9).astype(int) - 1, minlength=5)
        assert stats.chisquare(counts).pvalue > FALSE_ALARM, name
    assert 0.03 < (p <= 0.067).mean(axis=None) < 0.1


def test_what_cannot_be_checked_is_refused():
    model = pa.build_model(HEALTH)
    idata = normal_posterior(HEALTH, model, draws=4)
    with pm.Model() as other:
        pm.Poisson("y", pm.HalfNormal("lam"), observed=[1])
    for call, message in [
        (lambda: pa.predictive_frequencies(idata), "pass model="),
        (lambda: pa.predictive_frequencies(HEALTH), "result of pa.fit or of pm.sample"),
        (lambda: pa.goodness_of_fit(idata, model=other), "none of this library's"),
        (lambda: pa.goodness_of_fit(idata, model=model, replications=5), "thin it"),
        (
            lambda: pa.loo(idata, model=pa.build_model(HEALTH, family="gamma_mpa")),
            r"no \['alpha'\]",
        ),
        (lambda: pa.loo(idata, model=pa.build_model(MOTOR)), "label 'margin' differently"),
        (lambda: pa.loo(pa.fit(HEALTH), model=model), "result of pm.sample"),
        (lambda: pa.plot_rootogram(idata), "result of pa.predictive_frequencies"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
