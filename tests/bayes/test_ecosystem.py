"""Named dimensions, Bambi, and the sampling of mixtures."""

import subprocess
import sys

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.real_data import REGRESSIONS
from tests.support import build_mpa, every_family, extras, fit_mpa, frozen, pymc_class


@every_family
@pytest.mark.parametrize("as_data", [False, True])
def test_named_dimensions_may_come_in_any_order(family, as_data):
    lam, counts = (
        np.array([[0.5, 1, 2], [1.5, 0.2, 1]]),
        np.array([[0, 2, 1], [3, np.nan if not as_data else 0, 1]]),
    )
    with pm.Model(coords={"cover": ["a", "b"], "row": range(3)}) as model:
        shapes = {
            name: pmd.as_xtensor(np.array(x), dims=("cover",)[: np.ndim(x)])
            for name, x in extras(family).items()
        }
        observed = (
            pmd.Data("n", counts, dims=("cover", "row"))
            if as_data
            else xr.DataArray(counts, dims=("cover", "row"))
        )
        rates, rho = (
            pmd.as_xtensor(lam, dims=("cover", "row")),
            pmd.as_xtensor(np.array([0.1, 0.3]), dims=("cover",)),
        )
        cls = getattr(pa.dims, pymc_class(family).__name__)
        y = cls("y", rates, 0.3, rho, core_dims="cover", observed=observed, **shapes)
    assert y.dims == ("row", "cover")
    expected = frozen(family, lam.T, 0.3, (0.1, 0.3)).logpmf(counts.T).sum()
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("shared", ["1", "x + offset(np.log(t))"])
def test_bambi_fits_offsets_and_shared_terms_and_its_loo_is_right(shared):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 600), "t": np.arange(600) % 3 + 1.0})
    exposure = frame["t"].to_numpy() if shared != "1" else np.ones(600)
    lam = exposure[:, None] * np.exp(np.outer(frame["x"], [1, -0.5]))
    frame[["a", "b"]] = pa.stats.mpa(lam, 0.5 * exposure * np.exp(frame["x"]), 0.3).rvs(rng=1)
    formula = (
        bmb.Formula("c(a, b) ~ x")
        if shared == "1"
        else bmb.Formula(f"c(a, b) ~ {shared}", f"lam_shared ~ {shared}")
    )
    model = bmb.Model(formula, frame, family=pa.bambi_family("mpa", shared="rate"))
    idata = model.fit(300, 400, chains=2, random_seed=1, progressbar=False)
    options = {} if shared == "1" else {"shared": "x", "exposure": "t"}
    newton = fit_mpa(frame, "a + b ~ x", **options).params
    means = idata.posterior.mean(["chain", "draw"])
    assert_allclose(means["x"], newton[["beta[a, x]", "beta[b, x]"]], atol=0.15)
    if shared != "1":
        assert_allclose(means["lam_shared_x"], newton["beta_shared[x]"], atol=0.15)
    ours = pa.loo(idata, model=model.backend.model).elpd
    without_copy = idata.copy()
    del without_copy["posterior"]["Intercept_as_sampled"]
    if shared == "1":
        with pytest.raises(ValueError, match="does not fit this model"):
            pa.loo(without_copy, model=model.backend.model)
    model.compute_log_likelihood(idata)
    assert ours == pytest.approx(az.loo(idata).elpd, abs=0.05)
    model.predict(idata, kind="response", data=frame[:7], random_seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "name", "label"),
    [({"classes": 2}, "weight", "weight[1]"), ({"factors": 1}, "loading", "loading[1, doctorco]")],
)
def test_nuts_finds_the_maximum_of_a_mixture(options, name, label):
    data = REGRESSIONS["DoctorAUS (2)"][0]
    rows, options = data()[["doctorco", "prescrib"]], options | {"shared": False}
    idata = pm.sample(300, tune=300, chains=2, model=build_mpa(rows, **options), random_seed=1)
    assert not idata.sample_stats["diverging"].any()
    fit = fit_mpa(rows, **options)
    found = idata.posterior[name].mean(["chain", "draw"]).to_numpy().ravel()[0]
    assert found == pytest.approx(fit.params[label], abs=fit.std_errors[label])


def test_labelled_rows_and_margins_are_matched_to_the_models():
    lam, counts = np.array([[0.5, 1], [2, 0.2], [4, 1]]), np.array([[0, 2], [3, 0], [6, 1]])
    coords = {"row": ["x", "y", "z"], "cover": ["a", "b"]}
    with pm.Model(coords=coords) as model:
        rates, observed = pmd.as_xtensor(lam, dims=tuple(coords)), xr.DataArray(counts, coords)
        pa.dims.MPA("y", rates, 0.3, 0.1, core_dims="cover", observed=observed[::-1, ::-1])
    expected = pa.stats.mpa(lam, 0.3, 0.1).logpmf(counts).sum()
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


def test_the_loadings_start_with_the_signs_that_the_exposure_hides():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"t": np.exp(rng.normal(size=300))})
    base = pa.stats.mpa(np.outer(frame["t"], [3, 5, 4]), 0, 0.1)
    frame[["a", "b", "c"]] = pa.stats.latent_factors(base, [[0.4, -0.4, 0.3]]).rvs(rng=rng)
    assert (frame.cov() > 0).all(axis=None)
    model = build_mpa(frame, "a + b + c ~ 1", exposure="t", factors=1, shared=False)
    assert np.sign(model.initial_point()["loading_scaled"]).tolist() == [-1, 1]


def test_likely_slips_say_what_to_write():
    with pm.Model(), pytest.raises(ValueError, match=r"shape \(n,\), not \(n, 1\)"):
        pa.MPA("y", np.ones((5, 3)), np.ones((5, 1)), 0.2, observed=np.ones((5, 3)))
    model = pa.build_model(pa.datasets.australian_health())
    idata = pm.sample_prior_predictive(
        2, model, ["lam", "lam_shared", "rho"], 1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    with pytest.raises(ValueError, match="pass group='prior'"):
        pa.predictive_frequencies(idata, model=model)
    idata["posterior"] = idata["prior"]
    assert pa.predictive_frequencies(idata, model=model).posterior_predictive.sizes["draw"] == 2
    with pytest.raises(ValueError, match="For posteriors"):
        pa.compare({"a": idata, "b": idata})


@pytest.mark.parametrize("kind", [np.asarray, lambda x: x.sortby("row"), xr.DataArray.to_series])
def test_frequencies_and_parameters_follow_the_labels_of_the_rows(kind):
    labels = {"row": ["z", "m", "a"], "cover": ["v", "u"]}
    counts = xr.DataArray([[0, 0], [2, 1], [9, 7]], labels)
    lam = xr.DataArray([[0.1, 0.2], [1, 2], [5, 4]], labels)
    times = xr.DataArray([50, 5, 1], {"row": labels["row"]})
    with pm.Model(coords={"row": ["a", "m", "z"], "cover": ["u", "v"]}) as model:
        pa.dims.MPA("y", lam, 0.3, 0.2, core_dims="cover", observed=counts, frequencies=kind(times))
    expected = times.to_numpy() @ pa.stats.mpa(lam, 0.3, 0.2).logpmf(counts)
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


@pytest.mark.slow
def test_bambi_has_a_rho_for_each_margin_and_predicts_with_two_offsets():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.uniform(0, 1, (900, 3)), columns=["x", "s", "t"])
    lam = np.exp(frame.sum(axis=1)).to_numpy()[:, None] * [0.5, 0.5]
    frame[["a", "b"]] = pa.stats.mpa(lam, 0.2, rho_margins=[0.1, 0.6]).rvs(rng=rng)
    frame["g"] = np.resize(list("uvw"), 900)
    family = pa.bambi_family("mpa", rho_margins=True, shared="rate")
    model = bmb.Model("c(a, b) ~ offset(s) + offset(t) + x + (1 | g)", frame, family=family)
    idata = model.fit(200, 300, chains=1, random_seed=1, progressbar=False)
    assert_allclose(idata.posterior["rho_margins"].mean(["chain", "draw"]), [0.1, 0.6], atol=0.07)
    with pytest.raises(ValueError, match="pass omit_offsets=False"):
        pa.loo(idata, model=model.backend.model)
    model.predict(idata, kind="response", random_seed=1)
    assert_allclose(idata.posterior["lam"].mean(["chain", "draw"]), lam, rtol=0.25)
    replicated = idata.posterior_predictive["c(a, b)"].mean(["chain", "draw", "__obs__"])
    assert_allclose(replicated, frame[["a", "b"]].mean(), rtol=0.05)
    shown = bmb.interpret.predictions(model, idata, {"x": [0.5]}, target="c(a, b)")
    assert shown.summary["estimate"].max() == pytest.approx(
        (0.5 * np.exp(1.5) + 0.2) / 0.4, rel=0.2
    )


STORE_A_BAMBI_MODEL = """
import pathlib, bambi, cloudpickle, pandas, pymc_polyaeppli as pa
frame = pandas.DataFrame({"x": [0, 1, 2.0], "t": [0.3, 0.1, 0.7], "a": [0, 1, 4], "b": [2, 0, 1]})
model = bambi.Model("c(a, b) ~ x + offset(t)", frame, family=pa.bambi_family())
model.build()
pathlib.Path(path).write_bytes(cloudpickle.dumps(model))
"""
PREDICT_WITH_IT = """
import pathlib, pickle, arviz, numpy
model = pickle.loads(pathlib.Path(path).read_bytes())
values = {"Intercept": [0.1, -0.2], "x": [0.5, 0.3], "share": 0.2, "rho": 0.1}
idata = arviz.from_dict(
    {"posterior": {name: numpy.array([[x]]) for name, x in values.items()}},
    dims={"Intercept": ["c(a, b)_dim"], "x": ["c(a, b)_dim"]},
    coords={"c(a, b)_dim": ["a", "b"]},
)
model.predict(idata, data=model.data)
numpy.save(path + ".npy", idata.posterior["mu"][0, 0])
"""


@pytest.mark.slow
def test_a_pickled_bambi_model_predicts_with_its_offset_in_a_new_process(tmp_path):
    path = str(tmp_path / "model")
    # Bambi keeps its caller's variables, and those of a test cannot be pickled.
    for program in (STORE_A_BAMBI_MODEL, PREDICT_WITH_IT):
        subprocess.run([sys.executable, "-c", f"path = {path!r}{program}"], check=True)
    logs = np.outer([0, 1, 2], [0.5, 0.3]) + np.add.outer([0.3, 0.1, 0.7], [0.1, -0.2])
    assert_allclose(np.load(path + ".npy"), np.exp(logs))


def test_a_bambi_with_other_internals_is_refused_and_left_alone(monkeypatch):
    from bambi import model_components
    from bambi.backend.model_components import DistributionalComponent

    from pymc_polyaeppli.bayes._bambi import _adapt_bambi

    monkeypatch.delattr(model_components.DistributionalComponent, "predict_common")
    build = DistributionalComponent.build
    with pytest.raises(ImportError, match=r"works with Bambi 0\.21.*bambi==0\.21"):
        _adapt_bambi.__wrapped__()
    assert DistributionalComponent.build is build
