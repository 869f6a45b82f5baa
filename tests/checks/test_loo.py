import tracemalloc
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli.report.checks import _loo
from tests.support import FAMILIES, as_posterior, extras, frozen, normal_posterior, pymc_class

QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    assert (ours.n_data_points, ours.n_samples) == (theirs.n_data_points, theirs.n_samples)
    assert_allclose([ours.elpd, ours.se, ours.p], [theirs.elpd, theirs.se, theirs.p], rtol=1e-9)
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_of_a_table_is_loo_of_its_rows():
    table = pa.FrequencyTable.from_rows(
        frozen("gamma_mpa", [0.6, 0.9], 0.5, 0.3, 2).rvs(600, rng=1)
    )
    ours, theirs = {}, {}
    for family in FAMILIES:
        model = pa.build_model(table, family=family)
        idata = normal_posterior(table, model, family, draws=150)
        with pm.Model() as by_row:
            shapes = {"lam_shared": 0, "rho": 0} | extras(family)
            parameters = {name: pm.Flat(name, shape=np.shape(x)) for name, x in shapes.items()}
            pymc_class(family)("y", pm.Flat("lam", shape=2), **parameters, observed=table.to_rows())
        ours[family] = pa.loo(idata, model=model)
        assert_same(pa.loo(idata, model=by_row), ours[family])
        theirs[family] = az.loo(
            pm.compute_log_likelihood(idata, model=by_row, **QUICK), pointwise=True
        )
        assert_same(ours[family], theirs[family])
    pd.testing.assert_frame_equal(
        az.compare(ours, round_to="none"), az.compare(theirs, round_to="none"), atol=1e-6
    )


def test_rows_that_vary_are_taken_in_chunks(monkeypatch):
    monkeypatch.setattr(_loo, "CHUNK", 400 * 7)
    rng = np.random.default_rng(1)
    x, rows = rng.normal(size=30), rng.poisson(1, (30, 2)).astype(float)
    rows[3, 0] = np.nan
    with pm.Model() as model:
        pa.MPA("y", pm.math.exp(pm.Normal("b") * x[:, None] * [1, 0.5]), 0.2, 0.1, observed=rows)
    idata = as_posterior(model, b=rng.normal(0, 0.05, (2, 200)))
    assert_same(
        pa.loo(idata, model=model),
        az.loo(pm.compute_log_likelihood(idata, model=model, **QUICK), pointwise=True),
    )


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.slow
def test_the_motor_table_builds_no_array_of_draws_by_rows(as_rows):
    motor = pa.datasets.spanish_motor()
    with pm.Model() as model:
        parameters = pm.Flat("lam", shape=2), pm.Flat("lam_shared"), pm.Flat("rho")
        pa.MPA("y", *parameters, observed=motor.to_rows() if as_rows else motor)
    idata = normal_posterior(motor, model, draws=250)
    tracemalloc.start()
    result = pa.loo(idata, model=model)
    pa.predictive_frequencies(idata, model=model)
    pa.goodness_of_fit(idata, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * motor.n * 8 / 5
    assert result.elpd == pytest.approx(-48087.38 - 4, abs=1)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_a_model_of_rows_keeps_their_order():
    rows = frozen("mpa", [0.6, 0.9]).rvs(200, rng=1)
    model = pa.build_model(rows)
    idata = normal_posterior(pa.FrequencyTable.from_rows(rows), model)
    plain = az.loo(pm.compute_log_likelihood(idata, model=model, **QUICK), pointwise=True)
    assert_allclose(pa.loo(idata, model=model).elpd_i, plain.elpd_i, rtol=1e-9)
    assert np.corrcoef(plain.elpd_i, pa.fit(rows).dist.logpmf(rows))[0, 1] > 0.999


@pytest.mark.parametrize("name", ["counts", "size"])
def test_data_that_changed_after_sampling_are_noticed(name):
    rows = frozen("mpa", [0.6, 0.9]).rvs(50, rng=1)
    with pm.Model() as model:
        lam = pm.Data("size", np.ones(50))[:, None] * pm.HalfNormal("lam", shape=2)
        pa.MPA("y", lam, 0.75, 0.25, observed=pm.Data("counts", rows))
        idata = pm.sample_prior_predictive(
            100, random_seed=1, compile_kwargs=QUICK["compile_kwargs"]
        )
        idata["posterior"] = idata["prior"].to_dataset()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The model's data")
            pa.predictive_frequencies(idata)
        pm.set_data({name: 2 * model[name].get_value()})
        with pytest.raises(ValueError, match="not those that the posterior saw"):
            pa.loo(idata)
        with pytest.warns(UserWarning, match="not those that the posterior saw"):
            pa.predictive_frequencies(idata)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_the_same_observations_in_another_order_are_noticed():
    rows = frozen("mpa", [0.6, 0.9]).rvs(120, rng=5)
    table = pa.FrequencyTable.from_rows(rows)
    idata = normal_posterior(table, pa.build_model(table))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "An earlier pa.loo")
        pa.loo(idata, model=pa.build_model(rows))  # This result is dropped, and forgotten.
        held = [pa.loo(idata, model=pa.build_model(data)) for data in (table, table.to_rows())]
    assert held[0].elpd == held[1].elpd
    with pytest.warns(UserWarning, match="in another order"):
        pa.loo(idata, model=pa.build_model(rows))


def test_a_row_that_sways_the_posterior_gets_a_warning():
    with pm.Model() as model:
        pa.MPA("y", pm.Flat("lam", shape=2), 0.1, 0.1, observed=[[1, 1], [0, 2], [60, 1]])
    idata = as_posterior(model, lam=np.random.default_rng(1).gamma(20, 0.1, (2, 200, 2)))
    with pytest.warns(UserWarning, match="Pareto k is above"):
        assert (pa.loo(idata, model=model).pareto_k > 0.7).to_numpy().tolist() == [0, 0, 1]
