"""A posterior's counts, draws and log-likelihoods by margin, in ArviZ's own plots and LOO."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_polyaeppli as pa
from tests.calibration import quiet_fit, with_counts
from tests.support import frozen, normal_posterior, slow_if

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto", "ignore:Estimated shape parameter")

# The rest are for binary, categorical or censored data.
PLOTS = [f"plot_ppc_{x}" for x in ("dist", "dist_pit", "interval", "pit", "rootogram", "tstat")]
PLOTS += ["plot_loo_pit", "plot_loo_interval"]
NOT_FOR_COUNTS = ["plot_ppc_censored", "plot_ppc_pava", "plot_ppc_pava_residuals"]


def rows(with_gaps=False):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"site": np.arange(150) // 10, "x": rng.normal(size=150)})
    logs = 0.8 + 0.3 * frame[["x"]].to_numpy() + rng.normal(0, 0.4, (15, 2))[frame["site"]]
    frame = with_counts(frame, logs, rng)
    return frame.assign(a=frame["a"].mask(frame.index % 7 == 0)) if with_gaps else frame


@functools.cache
def table_and_draws():
    table = pa.FrequencyTable.from_rows(frozen("mpa", [0.6, 0.9], 0.5, 0.3).rvs(200, rng=1))
    model = pa.build_model(table)
    return table, model, normal_posterior(table, model, draws=100)


@functools.cache
def tree(case):
    if case == "a table":
        _, model, idata = table_and_draws()
        return pa.Posterior(idata, model).by_margin(random_seed=1)
    frame = rows(with_gaps=case == "missing counts")
    terms = "x + (1 | site)" if case == "groups" else "x"
    fit = quiet_fit(frame, f"a + b ~ {terms}", shared=False, fixed={"rho": 0})
    return pa.Posterior(fit.sample(200, random_seed=1)).by_margin(frame, random_seed=1)


def test_the_list_has_every_plot():
    assert {x for x in dir(az) if x.startswith("plot_ppc_")} <= {*PLOTS, *NOT_FOR_COUNTS}


@pytest.mark.parametrize(
    "case", slow_if(lambda x: x == "groups", ["a table", "groups", "missing counts"])
)
@pytest.mark.parametrize("plot", PLOTS)
def test_arviz_plots_each_margin(plot, case):
    figure = getattr(az, plot)(tree(case)).viz["figure"].item()
    drawn = [axes for axes in figure.axes if axes.has_data()]
    assert len(drawn) == (4 if plot == "plot_ppc_dist_pit" else 2)


def test_a_missing_count_is_left_out_of_its_margin_alone():
    found, frame = tree("missing counts"), rows(with_gaps=True)
    for margin in "ab":
        recorded = frame[margin].dropna()
        observed = found["observed_data"][margin]
        assert_array_equal(observed, recorded)
        assert_array_equal(observed[f"{margin}_observation"], recorded.index)
        assert found["posterior_predictive"][margin].min() >= 0


def test_a_margins_log_likelihood_and_draws_are_those_of_its_own_law():
    found, frame = tree("missing counts"), rows(with_gaps=True).dropna()
    drawn = found["posterior"].to_dataset().sel(margin="a", chain=0)
    alpha = drawn["alpha_margins"].to_numpy()[:, None]
    mean = np.exp(drawn["beta"].to_numpy() @ [np.ones(len(frame)), frame["x"]])
    law = stats.nbinom(alpha, alpha / (alpha + mean))
    assert_allclose(found["log_likelihood"]["a"][0], law.logpmf(frame["a"]), rtol=1e-9)
    standard = (found["posterior_predictive"]["a"][0].to_numpy() - mean) / law.std()
    assert_allclose([standard.mean(), standard.std()], [0, 1], atol=0.03)


def test_a_table_is_written_out_and_its_margins_include_the_shared_clusters():
    (table, _, idata), found = table_and_draws(), tree("a table")
    first = found["observed_data"][table.names[0]].to_numpy()
    assert_array_equal(np.sort(first), np.sort(np.asarray(table.to_rows())[:, 0]))
    point = idata["posterior"].to_dataset().isel(chain=1, draw=3)
    law = pa.stats.polya_aeppli(float(point["lam"][0] + point["lam_shared"]), float(point["rho"]))
    assert_allclose(found["log_likelihood"][table.names[0]][1, 3], law.logpmf(first))


def test_fewer_draws_keep_the_posterior_in_step():
    _, model, idata = table_and_draws()
    found = pa.Posterior(idata, model).by_margin(draws=20)
    assert {found[x].sizes["draw"] for x in ("posterior", "log_likelihood")} == {20}
    point, name = (
        found["posterior"].to_dataset().isel(chain=0, draw=15),
        next(iter(found["observed_data"])),
    )
    law = pa.stats.polya_aeppli(float(point["lam"][0] + point["lam_shared"]), float(point["rho"]))
    assert_allclose(found["log_likelihood"][name][0, 15], law.logpmf(found["observed_data"][name]))


@pytest.mark.slow
@pytest.mark.parametrize("formula", [None, "a + b ~ x"])
def test_loo_needs_no_model_where_the_posterior_holds_enough(formula, tmp_path):
    frame = rows(with_gaps=True).assign(n=lambda x: 1 + x.index % 3)
    data = frame if formula else frame[["a", "b", "n"]]
    model = pa.build_model(data, formula, frequencies="n", family="mpa")
    idata = pm.sample(200, tune=200, chains=2, model=model, random_seed=1, progressbar=False)
    expected = pa.loo(idata, model=model)
    if formula:
        with pytest.raises(ValueError, match="needs its PyMC model"):
            pa.loo(idata)
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    idata.to_netcdf(tmp_path / "posterior.nc")
    stored = az.from_netcdf(tmp_path / "posterior.nc")
    assert_allclose(pa.loo(stored).elpd_i, expected.elpd_i, rtol=1e-8)
    by_margin = pa.Posterior(stored, model if formula else None).by_margin()
    assert by_margin["observed_data"]["b"].size == frame["n"].sum()
