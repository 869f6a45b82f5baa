"""The distributions inside PyMC models."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.traversal import ancestors
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from pymc_polyaeppli.distributions._fused import LaguerreSeries
from tests.support import evaluate, every_family, extras, frozen, pymc_class, symbolic

HEALTH = pa.datasets.australian_health()
MLE, STD_ERROR = [0.092997, 0.414779, 0.125694, 0.347996], [0.005399, 0.01095, 0.005886, 0.008092]
QUICK = {"mode": "FAST_COMPILE"}


def health_model(observed=HEALTH, **kwargs):
    with pm.Model() as model:
        lam, lam_shared = pm.HalfFlat("lam", shape=2), pm.HalfFlat("lam_shared")
        observed = observed() if callable(observed) else observed
        pa.MPA("y", lam, lam_shared, pm.Uniform("rho"), observed=observed, **kwargs)
    return model


def errors_from_mle(values):
    return (np.hstack([values["lam"], values["lam_shared"], values["rho"]]) - MLE) / STD_ERROR


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"nuts_sampler": "nutpie"}, marks=pytest.mark.slow),
        pytest.param({"nuts_sampler": "numpyro"}, marks=pytest.mark.slow),
        pytest.param(
            {"nuts_sampler": "pymc", "mp_ctx": "spawn", "cores": 2}, marks=pytest.mark.slow
        ),
        {"nuts_sampler": "pymc", "cores": 1},
    ],
    ids=str,
)
def test_nuts_finds_the_health_posterior(options):
    model = cloudpickle.loads(cloudpickle.dumps(health_model()))
    idata = pm.sample(
        500, tune=500, chains=2, model=model, random_seed=1, progressbar=False, **options
    )
    assert not idata.sample_stats["diverging"].any()
    assert np.abs(errors_from_mle(idata.posterior.mean(["chain", "draw"]))).max() < 0.3
    assert float(idata.posterior["rho"].std()) == pytest.approx(STD_ERROR[3], rel=0.15)


def test_find_map_reaches_the_maximum():
    found = pm.find_MAP(
        model=health_model(),
        return_inferencedata=True,
        jitter=False,
        progressbar=False,
        compile_kwargs=QUICK,
    )
    assert np.abs(errors_from_mle(found.posterior.mean(["chain", "draw"]))).max() < 0.02


@pytest.mark.slow
def test_minibatch_advi_is_scaled_to_the_whole_data():
    rows = HEALTH.to_rows().to_numpy(dtype="int32")
    with health_model(lambda: pm.Minibatch(rows, batch_size=500), total_size=len(rows)):
        fit = pm.fit(
            8000, obj_optimizer=pm.adam(learning_rate=0.005), random_seed=1, progressbar=False
        )
        posterior = fit.sample(1000, random_seed=1).posterior
    assert np.abs(errors_from_mle(posterior.mean(["chain", "draw"]))).max() < 2
    assert float(posterior["rho"].std()) == pytest.approx(STD_ERROR[3], rel=0.5)


@every_family
@pytest.mark.parametrize("form", ["table", "frequencies", "rows"])
def test_the_motor_policies_cost_45_terms(family, form):
    motor = pa.datasets.spanish_motor()
    data = {
        "table": {"observed": motor},
        "frequencies": {"observed": motor.cells, "frequencies": motor.frequencies},
        "rows": {"observed": motor.to_rows()},
    }[form]
    with pm.Model() as model:
        y = pymc_class(family)("y", pm.Flat("lam", shape=2), 0.01, 0.2, **data, **extras(family))
    function = pytensor.function(
        model.value_vars, [model.logp(), *model.logp(y, sum=False)], **QUICK
    )
    (series,) = [n for n in function.maker.fgraph.toposort() if isinstance(n.op, LaguerreSeries)]
    assert series.inputs[1].type.shape == (45, 2)
    total, each = function([0.05, 0.06])
    by_cell = frozen(family, [0.05, 0.06], 0.01, 0.2).logpmf(motor.cells)
    assert total == pytest.approx(by_cell @ motor.frequencies, rel=1e-12)
    assert_allclose(each, np.repeat(by_cell, motor.frequencies) if form == "rows" else by_cell)


@every_family
def test_rows_that_look_up_equal_parameters_are_evaluated_once(family):
    rng = np.random.default_rng(1)
    group, other = rng.integers(-3, 3, (2, 500))
    counts, lam, shared = rng.poisson(0.3, (500, 2)), pt.matrix(), pt.vector()
    logp = pm.logp(symbolic(family, lam[group], shared[other]), counts)
    point = {lam: rng.random((3, 2)), shared: rng.random(3)}
    (series,) = {x.owner for x in ancestors([logp]) if isinstance(x.owner_op, LaguerreSeries)}
    assert series.inputs[1].type.shape[0] == len(np.unique(np.c_[counts, group, other], axis=0))
    expected = frozen(family, point[lam][group], point[shared][other]).logpmf(counts)
    assert_allclose(logp.eval(point, mode="FAST_COMPILE"), expected, rtol=1e-13)


def test_frequencies_go_with_parameters_that_vary_by_cell():
    cells, lam = [[0, 0], [0, 0], [2, 1]], [[1, 2], [3, 4], [5, 6]]
    with pm.Model() as model:
        pa.MPA("y", lam, 0.3, 0.1, observed=cells, frequencies=[4, 0, 1])
    assert evaluate(model.logp()) == pytest.approx(
        frozen("mpa", lam, 0.3, 0.1).logpmf(cells) @ [4, 0, 1]
    )


@every_family
def test_a_missing_margin_is_summed_out_with_no_latent_variable(family):
    with pm.Model() as model:
        rows = pd.DataFrame({"a": [3, None], "b": [None, None]}, dtype="Int64")
        pymc_class(family)("y", [1, 2], 0.3, 0.1, observed=rows, **extras(family))
    assert not model.free_RVs
    assert model.coords["y_margin"] == ("a", "b")
    assert evaluate(model.logp()) == pytest.approx(
        frozen(family, [1, 2], 0.3, 0.1).marginal(0).logpmf(3)
    )


def regression():
    with pm.Model(coords={"margin": ["a", "b"], "row": range(3)}) as model:
        x = pm.Data("x", [0.0, 1.0, 2.0], dims="row")
        counts = pm.Data("counts", np.array([[0, 0], [1, 2], [3, 0]]), dims=("row", "margin"))
        lam = pm.HalfNormal("lam", dims="margin") * pm.math.exp(x[:, None])
        pa.MPA("y", lam, 0.3, 0.1, observed=counts, dims=("row", "margin"))
    return model


@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing", "ignore:The RandomType")
@pytest.mark.slow
def test_set_data_changes_the_rows_and_their_size():
    model, new = regression(), np.array([[40, 50], [0, 1], [2, 2], [7, 0], [1, 1]])
    idata = pm.sample_prior_predictive(4, model=model, random_seed=1, compile_kwargs=QUICK)
    idata = xr.DataTree.from_dict({"posterior": idata.prior.to_dataset()})
    pm.set_data({"x": np.ones(5), "counts": new}, coords={"row": range(5)}, model=model)
    found = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood["y"]
    assert found.dims == ("chain", "draw", "row")
    lam = np.e * idata.posterior["lam"].values[:, :, None]
    assert_allclose(found, frozen("mpa", lam, 0.3, 0.1).logpmf(new))
    on_jax = {"model": model, "backend": "jax"}
    for options in [{"model": model, "compile_kwargs": QUICK}, on_jax]:
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, **options)
        assert drawn.posterior_predictive["y"].shape == (1, 4, 5, 2)
    assert pm.sample_prior_predictive(4, **on_jax).prior_predictive["y"].shape == (1, 4, 5, 2)


@pytest.mark.parametrize("batched", [False, True])
def test_mixtures(batched):
    lam, rows = (
        np.array([[0.5, 1.0], [4.0, 3.0], [0.1, 0.1]]),
        np.array([[0, 0], [5, 2], [0, 0], [1, 1]]),
    )
    parts = pa.MPA.dist(lam, 0.3, 0.1) if batched else [pa.MPA.dist(x, 0.3, 0.1) for x in lam]
    with pm.Model() as model:
        y = pm.Mixture("y", [0.2, 0.3, 0.5], parts, observed=rows)
    each = frozen("mpa", lam, 0.3, 0.1).logpmf(rows[:, None])
    assert evaluate(model.logp()) == pytest.approx(logsumexp(each, b=[0.2, 0.3, 0.5], axis=1).sum())
    assert evaluate(y).shape == (4, 2)


def test_large_counts_and_frequencies_survive_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pa.MPA("y", [30_000.0, 1.0], 0.25, 0.25, observed=[[40_000, 1]], frequencies=[70_000])
        found = evaluate(model.logp())
    assert found == pytest.approx(
        70_000 * frozen("mpa", [3e4, 1], 0.25, 0.25).logpmf([40_000, 1]), rel=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"observed": [[1], [2]]}, "each of the 2 margins"),
        (lambda: {"observed": pm.Data("d", np.ones((4, 1)))}, "each of the 2 margins"),
        (lambda: {"observed": pm.Data("d", np.array([[1.5, 1]]))}, "whole numbers"),
        (lambda: {"observed": pm.Data("d", np.ones((1, 2))) / 2}, "whole numbers"),
        (lambda: {"shape": (4, 3)}, "each of the 2 margins"),
        (lambda: {"dims": "three"}, "each of the 2 margins"),
        (lambda: {"lam": pm.HalfNormal("lam", dims="three"), "observed": [[1, 2]]}, "3 margins"),
        (lambda: {"lam": 1.0}, "lam must have one entry"),
        (lambda: {"rho_margins": [0.1, 0.1]}, "got both"),
        (lambda: {"rho": None, "rho_margins": [0.1]}, "each of the 2 margins"),
        (lambda: {"rho": [0.1, 0.2], "observed": np.ones((5, 2))}, "use rho_margins"),
        (lambda: {"observed": HEALTH, "frequencies": [1]}, "its own frequencies"),
        (lambda: {"observed": [[1, 2]], "frequencies": [1, 1]}, "each of the 1 rows"),
        (lambda: {"frequencies": [1]}, "needs observed"),
        (lambda: {"observed": HEALTH, "dims": ("cell", "swapped")}, "lists them as"),
    ],
)
def test_shapes_and_arguments_that_do_not_fit_are_refused(arguments, message):
    coords = {"three": range(3), "cell": range(64), "swapped": HEALTH.names[::-1]}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=message):
        pa.MPA("y", **{"lam": [1.0, 2.0], "lam_shared": 0.3, "rho": 0.1} | arguments())


def test_frequencies_follow_data_that_pm_observe_puts_in():
    with pm.Model() as model:
        pa.MPA("y", [1.0, 2.0], 0.75, 0.25, observed=[[0, 0], [2, 1]], frequencies=[40, 7])
    other = pm.observe(model, {"y": [[5, 5], [4, 1]]})
    expected = frozen("mpa", [1, 2]).logpmf([[5, 5], [4, 1]]) @ [40, 7]
    assert_allclose(evaluate(other.logp()), expected)


def test_a_table_refuses_parameters_that_vary_by_row():
    table = pa.FrequencyTable.from_rows([[90, 80], [3, 2], [30, 35]])
    with pm.Model(), pytest.raises(ValueError, match="cannot vary by row"):
        pa.MPA("y", np.outer([90, 3, 30], [1, 1]), lam_shared=0.5, rho=0.2, observed=table)


def test_floats_in_changed_data_are_never_cut_to_integers():
    with pm.Model() as model:
        counts = pm.Data("counts", np.ones((1, 2)))
        pa.MPA("y", [1.0, 2.0], 0.75, 0.25, observed=counts)
    for row, expected in [([3, np.nan], frozen("mpa", [1]).logpmf([3])), ([3, 1.5], -np.inf)]:
        counts.set_value(np.array([row]))
        for same in (model, model.copy(), freeze_dims_and_data(model)):
            assert_allclose(evaluate(same.logp()), expected)


@pytest.mark.parametrize(
    "to_counts",
    [
        pm.math.round,
        lambda x: pm.math.maximum(2 * x - 2, 0),
        lambda x: x * 2,
        lambda x: x.astype("int64"),
        lambda x: x.astype("int32"),
    ],
    ids=["round", "maximum", "double", "int64", "int32"],
)
def test_counts_computed_from_data_are_those_that_poisson_sees(to_counts):
    lam = np.array([1.0, 2.0])
    with pm.Model() as model:
        counts = to_counts(pm.Data("data", np.array([[0.5, 1.5], [2.5, 3.0]])))
        ours = pa.MPA("ours", lam, 0.0, 0.0, observed=counts)
        theirs = pm.Poisson("theirs", lam, observed=counts)
    expected = evaluate(model.logp(theirs))
    assert np.isfinite(expected)
    assert_allclose(evaluate(model.logp(ours)), expected)
    assert_allclose(evaluate(pm.logp(pa.MPA.dist(lam, 0.0, 0.0), counts).sum()), expected)
