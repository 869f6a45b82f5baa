from functools import partial

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from pymc_polyaeppli.bayes._priors import Priors
from tests.support import FALSE_ALARM, as_posterior, build_mpa, evaluate, every_family, frozen

FORMULA = "a + b ~ x + (1 + x | region) + (1 | region:clinic) + (1 | year)"
OPTIONS = {"shared": "~ x + (1 | year)", "exposure": "size"}


def grouped(n=120, regions=4, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(3, 1, n),
            "size": rng.uniform(1, 3, n),
            "region": [f"r{i:02}" for i in rng.integers(regions, size=n)],
            "clinic": rng.integers(2, size=n),
            "year": 2000 + rng.integers(3, size=n),
        }
    )
    return frame.assign(a=rng.poisson(2, n), b=rng.poisson(3, n))


def prior_draws(model, draws):
    variables = [*model.free_RVs, *model.deterministics]
    values = pm.draw(variables, draws, random_seed=1, mode="FAST_COMPILE")
    return as_posterior(model, **{v.name: x[None] for v, x in zip(variables, values, strict=True)})


@pytest.mark.parametrize("scale", [0.003, 1, 400])
def test_default_priors_suit_rare_claims_and_large_counts(scale):
    truth = {"lam": [scale, 2 * scale], "lam_shared": 0.3 * scale, "rho": 0.3}
    model = pa.build_model(pa.stats.mpa(**truth).rvs(5000, rng=1))
    prior = prior_draws(model, 500).posterior
    for name, value in truth.items():
        rank = (prior[name] < value).mean(["chain", "draw"])
        assert ((rank > 0.05) & (rank < 0.8)).all()


@every_family
def test_the_hierarchical_likelihood_is_that_of_its_named_variables(family):
    frame = grouped().assign(times=np.arange(120) % 3, b=lambda f: f["b"].mask(f.index < 5))
    priors = {"sd_region": pm.HalfNormal.dist(0.1)}
    model = build_mpa(
        frame,
        FORMULA,
        family=family,
        frequencies="times",
        rho_margins=True,
        priors=priors,
        **OPTIONS,
    )
    assert type(model) is pm.Model
    idata = prior_draws(model, 2)
    p = idata.posterior.to_dataset().isel(chain=0, draw=0)
    x, years = np.column_stack([np.ones(120), frame["x"]]), frame["year"].astype(str).tolist()
    log_lam = x @ p["beta"].values.T + p["effect_year"].sel(level_year=years).values[..., 0]
    log_lam += np.einsum(
        "imt,it->im", p["effect_region"].sel(level_region=frame["region"].tolist()), x
    )
    nested = (frame["region"] + ":" + frame["clinic"].astype(str)).tolist()
    log_lam += p["effect_region:clinic"].sel({"level_region:clinic": nested}).values[..., 0]
    log_shared = (
        x @ p["beta_shared"].values
        + p["effect_shared_year"].sel(level_shared_year=years).values[:, 0]
    )
    size = frame["size"].to_numpy()
    d = frozen(
        family,
        size[:, None] * np.exp(log_lam),
        size * np.exp(log_shared),
        tuple(p["rho_margins"].values),
        tuple(p["alpha_margins"]) if family == "nb_mpa" else p.get("alpha"),
    )
    fixed = pm.do(model, {rv: p[rv.name].values for rv in model.free_RVs})
    assert evaluate(fixed.logp()) == pytest.approx(
        d.logpmf(frame[["a", "b"]]) @ frame["times"], rel=1e-10
    )
    predicted = pa.predict(idata, frame, model=cloudpickle.loads(cloudpickle.dumps(model)))
    assert_allclose(predicted.predictions["mean"][0, 0], d.mean())
    assert pa.predictive_frequencies(idata, model=model).observed_data["frequency"].sum() == 120


def test_a_slash_nests_groups():
    model = build_mpa(grouped(), "a + b ~ 1 + (1 | region/clinic)")
    assert (len(model.coords["level_region"]), len(model.coords["level_region:clinic"])) == (4, 8)


def test_correlations_follow_the_lkj_law():
    with pm.Model():
        root = Priors(
            None, {}, pa.fit(pa.datasets.australian_health())._fitted.layout
        ).correlation_root("partial", 4, rank=None)
    corr = pm.draw(root @ root.T, 3000, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(np.diagonal(corr, axis1=1, axis2=2), 1)
    for i, j in np.transpose(np.tril_indices(4, -1)):
        assert stats.kstest(corr[:, i, j], stats.beta(3, 3, -1, 2).cdf).pvalue > FALSE_ALARM


def test_default_priors_do_not_depend_on_the_covariates_units():
    frame = grouped()
    wild = frame.assign(x=1e5 * frame["x"] + 2e7, size=1e6 * frame["size"])
    means = []
    for data in (frame, wild):
        model = build_mpa(data, "a + b ~ x", shared="~ x", exposure="size")
        means.append(pa.predict(prior_draws(model, 5), data, model=model).predictions["mean"])
    assert_allclose(*means, rtol=1e-8)


def test_unseen_groups_come_from_the_population_and_nothing_changes():
    frame = grouped()
    model = build_mpa(
        frame, "a + b ~ 1 + (1 | year)", priors={"beta_shared": pm.Normal.dist(-50, 1)}
    )
    one = prior_draws(model, 2).posterior.to_dataset().isel(draw=[0] * 6000)
    idata = as_posterior(model, **{name: x.values for name, x in one.items()})
    before, logp = (
        idata.copy(deep=True),
        evaluate(pm.do(model, {v: one[v.name].values[0, 0] for v in model.free_RVs}).logp()),
    )
    with model:
        found = pa.predict(
            idata, pd.DataFrame({"year": [2001.0, 2050, 2050, 2051]}, list("pqrs")), random_seed=1
        ).predictions
    assert found["y"].dims == ("chain", "draw", "row", "margin")
    p = one.isel(chain=0, draw=0)
    effects = np.log(found["mean"][0] * (1 - p["rho"].values)) - p["beta"].values[:, 0]
    assert_allclose(effects.sel(row="p")[0], p["effect_year"].sel(level_year="2001")[:, 0])
    assert_allclose(effects.sel(row="q"), effects.sel(row="r"))
    assert_allclose(effects.sel(row="q").std("draw"), p["sd_year"][:, 0], rtol=0.04)
    corr = np.corrcoef(np.hstack([effects.sel(row="q"), effects.sel(row="s")]).T)
    assert_allclose(corr[0, 1:], [p["corr_year"].item(), 0, 0], atol=0.05)
    residuals = (found["y"] - found["mean"]).sel(row="p")
    assert (abs(residuals.mean("draw")) < 4 * residuals.std("draw") / np.sqrt(6000)).all()
    assert idata.equals(before)
    assert evaluate(pm.do(model, {v: p[v.name].values for v in model.free_RVs}).logp()) == logp


def test_prediction_from_a_table_and_from_a_foreign_model():
    model = pa.build_model(pa.datasets.spanish_motor())
    idata = prior_draws(model, 3)
    assert pa.predict(idata, pd.DataFrame(index=range(7)), model=model).predictions["y"].shape == (
        1,
        3,
        7,
        2,
    )
    with pytest.raises(ValueError, match="set_data"):
        pa.predict(idata, grouped(), model=pm.Model())


@pytest.mark.slow
@pytest.mark.parametrize("family", ["mpa", "gamma_mpa"])
def test_a_hierarchical_model_recovers_its_parameters(family):
    frame, rng = grouped(1200, regions=30), np.random.default_rng(1)
    cov = np.outer([0.5, 0.3], [0.5, 0.3]) * [[1, 0.6], [0.6, 1]]
    effects = rng.multivariate_normal([0, 0], cov, 30)
    log_lam = (
        [-1, 0.5]
        + frame[["x"]].to_numpy() * [0.3, -0.2]
        + effects[frame["region"].str[1:].astype(int)]
    )
    size = frame["size"].to_numpy()
    frame[["a", "b"]] = frozen(family, size[:, None] * np.exp(log_lam), 0.4 * size, 0.25, 4).rvs(
        rng=rng
    )
    model = build_mpa(frame, "a + b ~ x + (1 | region)", exposure="size", family=family)
    idata = pm.sample(600, chains=2, model=model, random_seed=1, progressbar=False)
    truth = {
        "beta": [[-1, 0.3], [0.5, -0.2]],
        "beta_shared": [np.log(0.4)],
        "rho": 0.25,
        "sd_region": [[0.5], [0.3]],
        "corr_region": [0.6],
    }
    ranks = {name: (idata.posterior[name] < x).mean(["chain", "draw"]) for name, x in truth.items()}
    assert all((abs(rank - 0.5) < 0.4985).all() for rank in ranks.values()), ranks
    lower, upper = idata.posterior["effect_region"].quantile([0.05, 0.95], ["chain", "draw"])[
        ..., 0
    ]
    assert ((lower < effects) & (effects < upper)).mean() > 0.75
    assert pa.goodness_of_fit(idata, model=model, random_seed=1)["p_value"].min() > 0.005
    assert 20 < pa.loo(idata, model=model).p < 70


@pytest.mark.parametrize(
    "terms", ["(1 | region) + (0 + x | region)", "(1 | region/clinic) + (x | region)"]
)
def test_a_factor_written_twice_is_not_taken_for_a_correlated_one(terms):
    with pytest.raises(ValueError, match="each grouping factor once"):
        build_mpa(grouped(), f"a + b ~ x + {terms}")


def test_frequencies_give_the_priors_of_repeated_rows():
    frame = grouped(40)
    frame["n"] = np.where(frame["x"] > 3, 9, 1)
    formula = "a + b ~ x + (1 + x | region)"
    weighted = build_mpa(frame, formula, frequencies="n")
    repeated = build_mpa(frame.loc[frame.index.repeat(frame["n"])], formula)
    draws = [
        pm.draw(x["beta"], 3, random_seed=1, mode="FAST_COMPILE") for x in (weighted, repeated)
    ]
    assert_allclose(*draws, rtol=1e-9)


@pytest.mark.parametrize(
    "change", [{"family": "wmpa"}, {"exposure": None}, {"formula": "a + b ~ x"}], ids=str
)
def test_a_stored_posterior_goes_with_its_own_model_only(change, tmp_path):
    frame, arguments = grouped(), {"formula": "a + b ~ x + (1 | region)", "exposure": "size"}
    with build_mpa(frame, **arguments) as model:
        idata = pm.sample_prior_predictive(
            20, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    sampler_own = ["beta_scaled", "beta_shared_scaled", "z_region", "partial_corr_region"]
    idata["posterior"] = idata["prior"].to_dataset().drop_vars(sampler_own)
    idata.to_netcdf(tmp_path / "stored.nc")
    stored = az.from_netcdf(tmp_path / "stored.nc")
    for use in (partial(pa.predict, new_frame=frame), pa.predictive_frequencies):
        again = use(stored, model=build_mpa(frame, **arguments), random_seed=1)
        assert again.equals(use(idata, model=model, random_seed=1))
        with pytest.raises(ValueError, match="The posterior is of a model with"):
            use(stored, model=build_mpa(frame, **arguments | change))
