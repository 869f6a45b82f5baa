"""Every option of `build_model`, and posteriors that carry their own specification."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._ranges import ranges_of
from pymc_polyaeppli.report._draws import Draws
from pymc_polyaeppli.report.contrasts._averaged_ratios import AveragedRatios
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._marginal_effects import marginal_effects
from pymc_polyaeppli.report.contrasts._ratios import rate_ratios, why_not_multiplicative
from tests import real_data
from tests.models import BAYESIAN, arguments, fitted, people
from tests.support import build_mpa, evaluate, fit_mpa

pytestmark = pytest.mark.filterwarnings(
    "ignore:Pareto k",
    "ignore:The effect of Potentials",
    "ignore::RuntimeWarning:arviz_stats",
    "ignore::zarr.errors.ZarrUserWarning",
)


def prior_as_posterior(model, draws=30):
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    idata = pm.sample_prior_predictive(
        draws, model, names, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    idata["posterior"] = idata["prior"]
    del idata["prior"]
    return idata


@pytest.mark.parametrize("name", BAYESIAN)
def test_a_model_has_the_likelihood_of_the_fit_and_its_posterior_predicts_alike(name, tmp_path):
    (data, options), fit = arguments(name), fitted(name)
    model, values = build_mpa(data, **options), fit._fitted.variables
    at_estimates = pm.do(model, values)
    assert evaluate(at_estimates.observedlogp) == pytest.approx(fit.loglik, abs=1e-6)
    prior_as_posterior(model, 2).to_netcdf(tmp_path / "stored.nc")
    stored = az.from_netcdf(tmp_path / "stored.nc")
    for variable, value in values.items():
        stored["posterior"][variable] = stored["posterior"][variable].copy(
            data=np.broadcast_to(value, (1, 2, *value.shape))
        )
    assert_allclose(pa.score(stored, data[:9]), fit.score(data[:9]), atol=1e-9)
    expected = (
        fit.predict(data[:9]).mean() if options["formula"] else np.tile(fit.dist.mean(), (9, 1))
    )
    assert_allclose(pa.predict(stored, data[:9]).predictions["mean"][0, 0], expected)
    tables = pa.predictive_frequencies(stored, model=model, random_seed=1)
    assert (tables.posterior_predictive["frequency"].sum("cell") == fit.n).all()


FORMULA = "a + b ~ scale(z) + (1 | id)"


@pytest.fixture(scope="module")
def sampled():
    model = build_mpa(people().assign(n=2), FORMULA, frequencies="n", family="wmpa")
    return model, prior_as_posterior(model)


def means(idata, new, **options):
    return pa.predict(idata, new, random_seed=1, **options).predictions["mean"]


def test_a_posterior_uses_its_own_transforms_wherever_it_is_stored(sampled, tmp_path):
    (model, idata), new = sampled, people()[:5]
    expected = means(idata, new, model=model)
    idata.to_zarr(tmp_path / "stored.zarr")
    assert means(az.from_zarr(tmp_path / "stored.zarr"), new).equals(expected)
    rebuilt = build_mpa(people().query("z > 3"), FORMULA, family="wmpa")
    assert means(idata, new, model=rebuilt).equals(expected)
    with pytest.raises(ValueError, match="built on other rows"):
        pa.loo(idata, model=rebuilt)


def test_loo_refuses_other_covariates_and_another_family(sampled):
    data, idata = people().assign(n=2), sampled[1]
    shuffled = build_mpa(
        data.assign(z=data["z"].to_numpy()[::-1]), FORMULA, frequencies="n", family="wmpa"
    )
    with pytest.raises(ValueError, match=r"\['covariates'\] are not those"):
        pa.loo(idata, model=shuffled)
    with pytest.raises(ValueError, match="The posterior is of a model with"):
        pa.loo(idata, model=build_mpa(data, FORMULA, frequencies="n").copy())


def test_copied_frozen_and_changed_models_work(sampled):
    (model, idata), new = sampled, people()[:5]
    for other in (model.copy(), freeze_dims_and_data(model)):
        assert means(idata, new, model=other).equals(means(idata, new))
        assert pa.loo(idata, model=other).elpd == pytest.approx(pa.loo(idata, model=model).elpd)
        assert means(prior_as_posterior(other, 2), new).shape == (1, 2, 5, 2)
    no_clusters = pm.do(model, {"rho": 0.0})
    assert_allclose(
        means(idata, new, model=no_clusters), means(idata, new) * (1 - idata.posterior["rho"])
    )
    assert np.isfinite(means(prior_as_posterior(no_clusters, 2), new)).all()


def test_group_effects_can_be_left_out_and_mistyped_ids_are_noticed(sampled):
    idata, new = sampled[1].copy(), people()[:5]
    without = means(idata, new.drop(columns="id"), group_effects=False)
    idata["posterior"]["effect_id"] = 0 * idata["posterior"]["effect_id"]
    assert_allclose(without, means(idata, new))
    with pytest.warns(UserWarning, match="looks like the known"):
        means(idata, new.assign(id=new["id"].map("{:05}".format)))


def test_a_posterior_of_release_one_opens_with_its_old_labels():
    """Release 0.1 wrote this file from four prior draws, and predicted the numbers below."""
    rows = np.arange(24)
    data = pd.DataFrame({"x": np.linspace(-1, 1, 24), "z": rows % 5 / 4, "g": list("uvw") * 8})
    model = build_mpa(
        data.assign(a=rows % 4, b=rows % 3), "a + b ~ I((x + z) ** 2) + scale(z) + (1 | g)"
    )
    idata = az.from_netcdf(Path(__file__).parent.parent / "released" / "posterior.nc")
    assert "I(x + z ** 2)" in idata.posterior["term"]
    expected = [[4.148828552895298, 18.469409097338843], [3.3350118066896473, 5.349202094001412]]
    assert_allclose(means(idata, data[:2], model=model).mean(["chain", "draw"]), expected)
    with pytest.raises(ValueError, match="pass model="):
        means(idata, data)


def test_arguments_of_fit_alone_say_what_to_write():
    with pytest.raises(ValueError, match="write a group term"):
        build_mpa(people(), "a + b ~ x", panel="id")
    with pytest.raises(ValueError, match="frequencies="):
        build_mpa(people(), "a + b ~ x", weights="z")


@pytest.mark.slow
def test_a_new_process_scores_from_a_posterior_without_the_training_rows(tmp_path):
    frame, formula = (
        real_data.rwm5yr(),
        "docvis + hospvis ~ bs(age, df=4) + C(edlevel) + female * scale(hhninc)",
    )
    idata = pm.sample(
        100, tune=200, chains=2, model=build_mpa(frame[:2000], formula), random_seed=1
    )
    idata.to_netcdf(tmp_path / "stored.nc")
    frame[2000:2200].to_csv(tmp_path / "new.csv")
    code = "import arviz, pandas, pymc_polyaeppli as pa;"
    code += "print(pa.score(arviz.from_netcdf('stored.nc'), pandas.read_csv('new.csv')).sum())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert float(printed) == pytest.approx(
        fit_mpa(frame[:2000], formula).score(frame[2000:2200]).sum(), rel=0.02
    )


def test_predictions_do_not_depend_on_the_size_of_the_chunks(sampled, monkeypatch):
    idata, new = sampled[1], people()[:20]
    expected = means(idata, new), pa.score(idata, new)
    monkeypatch.setattr("pymc_polyaeppli.report._draws.CHUNK", 30 * 2 * 7)
    assert_allclose(means(idata, new), expected[0], rtol=1e-12)
    assert_allclose(pa.score(idata, new), expected[1], rtol=1e-12)


@pytest.mark.parametrize("name", ["plain", "inflated", "by margin"])
def test_draws_close_to_a_fit_get_its_reports(name):
    fit = fitted(name)
    point, design, layout = fit._fitted, fit._design, fit._fitted.layout
    # At a hundredth of the errors the model is linear, and these draws have their covariance.
    variances, axes = np.linalg.eigh(point.working_cov)
    steps = 0.01 * (axes * np.sqrt(np.abs(variances) * len(axes))).T
    values = layout.from_working(point.working + np.stack([steps, -steps]))
    padded = np.pad(values, [(0, 0), (0, 0), (0, 1)])
    draws = Draws.of(
        point.spec,
        {x: padded[..., v.positions] for x, v in layout.variables.items()},
        (2, len(steps)),
    )
    found, expected = (
        marginal_effects(Averages.over(draws, design), ranges_of(design), 0.95),
        fit.marginal_effects(),
    )
    assert_allclose(found["effect"], expected["effect"], atol=1e-3)
    assert_allclose(100 * found["std_error"], expected["std_error"], rtol=0.01, atol=1e-6)
    averaged = AveragedRatios(Averages.over(draws, design), ranges_of(design))
    ratios = rate_ratios(draws, averaged if why_not_multiplicative(point) else None, 0.95)
    assert_allclose(ratios["ratio"], fit.rate_ratios()["ratio"], 1e-3)
