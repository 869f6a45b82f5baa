"""Reports of hand-written models, priors by label, medians, and leaving out whole groups."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from pymc_polyaeppli.report.checks._groups import group_likelihoods
from tests import real_data
from tests.bayes.test_reports import policies
from tests.support import FALSE_ALARM, as_posterior, build_mpa, fit_mpa, grid, wrapped


def test_a_hand_written_model_scores_the_rows_that_it_holds():
    rng = np.random.default_rng(1)
    teams, strength = rng.integers(6, size=(300, 2)), rng.normal(0, 0.4, 6)
    goals = pa.stats.mpa(np.exp(strength[teams]), 0.2, 0.1).rvs(rng=rng).astype(float)
    with pm.Model() as model:
        sides, seen = pm.Data("sides", teams[:200]), pm.Data("goals", goals[:200])
        lam = pm.math.exp(pm.Normal("strength", shape=6)[sides])
        pa.MPA("y", lam, 0.2, 0.1, observed=seen, shape=seen.shape)
    draws = rng.normal(strength, 0.1, (1, 50, 6))
    posterior = xr.Dataset(
        {"strength": (("chain", "draw", "team"), draws)}, {"chain": [0], "draw": range(50)}
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    pm.set_data({"sides": teams[200:], "goals": goals[200:]}, model)

    report, law = (
        pa.Posterior(idata, model),
        pa.stats.mpa(np.exp(draws[0][:, teams[200:]]), 0.2, 0.1),
    )
    assert_allclose(report.score(), logsumexp(law.logpmf(goals[200:]), axis=0, b=1 / 50))
    assert_allclose(report.evaluate()["expected"], law.mean().mean(axis=0).sum(axis=0))
    medians = pa.Posterior(idata, model, point="median").evaluate()["expected"]
    assert_allclose(medians, np.median(law.mean(), axis=0).sum(axis=0))
    assert stats.kstest(report.residuals(random_seed=1).iloc[:, 0], "norm").pvalue > 0.01
    for plot in (pa.plot_residuals, pa.plot_calibration):
        assert plot(report).viz["figure"].item().axes
    with pytest.raises(ValueError, match=r"call pm\.set_data"):
        report.score(pd.DataFrame({"y0": [1]}))


@pytest.mark.parametrize("name", ["top-coded", "nested", "hurdle"])
def test_a_hand_written_model_is_reported_as_its_counts_were_recorded(name):
    lam = np.array([2.0, 3.0])
    law = wrapped(pa.stats, pa.stats.mpa(lam, 0.2, 0.3), name)
    counts = law.rvs(400, rng=2)
    with pm.Model() as model:
        base = pa.MPA.dist(pm.HalfNormal("lam", shape=2), 0.2, 0.3, size=len(counts))
        model.register_rv(wrapped(pa, base, name), "y", observed=counts)
    report = pa.Posterior(as_posterior(model, lam=np.tile(lam, (1, 2, 1))), model)

    cells = grid(90, 90).reshape(-1, 2)
    assert_allclose(report.evaluate()["expected"], len(counts) * law.pmf(cells) @ cells)
    assert_allclose(report.score(), law.logpmf(counts))
    assert stats.kstest(report.residuals(random_seed=1).iloc[:, 0], "norm").pvalue > FALSE_ALARM
    for plot in (pa.plot_residuals, pa.plot_calibration):
        assert plot(report).viz["figure"].item().axes


def test_medians_and_effects_on_other_rows():
    frame = policies(1000)[:300]
    fit = fit_mpa(frame, "a + b ~ x", shared=False)
    idata = fit.sample(201, random_seed=1)
    slopes = idata.posterior["beta"].sel(term="x").median(["chain", "draw"])
    assert_allclose(pa.Posterior(idata, point="median").rate_ratios()["ratio"], np.exp(slopes))
    new = frame[:3].drop(columns=["a", "b"])
    expected = fit.predict(new).mean().mean(axis=0) * fit.params.filter(like=", x]")
    assert_allclose(fit.marginal_effects(new=new)["effect"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_label_or_a_correlation_gets_its_own_prior():
    frame, narrow = policies(1000)[:300], pm.Normal.dist(0.7, 0.01)
    priors = {"beta[a, x]": narrow, "corr_town": 12}
    model = build_mpa(frame, "a + b ~ x + (1 | town)", shared=False, priors=priors)
    beta, corr = pm.draw([model["beta"], model["corr_town"]], 4000, random_seed=1)
    assert_allclose([beta[:, 0, 1].mean(), beta[:, 0, 1].std()], [0.7, 0.01], rtol=0.05)
    assert beta[:, 1, 1].std() > 1
    assert corr.var() == pytest.approx(1 / (2 * 12 + 1), rel=0.1)
    priors = {"beta[a, x]": narrow, "beta": pm.Normal.dist(0, 5)}
    found = fit_mpa(frame, "a + b ~ x", method="map", priors=priors).params
    assert found["beta[a, x]"] == pytest.approx(0.7, abs=0.03)
    with pytest.raises(ValueError, match="one number above 0"):
        build_mpa(frame, "a + b ~ (1 | town)", priors={"corr_town": narrow})


@pytest.mark.parametrize("term", ["(1 | town)", "ar1(t | town)", "(1 | town) + (1 | town:g)"])
def test_a_groups_likelihood_is_its_marginal_one(term):
    frame = policies(1000)[:400].assign(t=lambda x: x.index % 3)
    fit = fit_mpa(frame, f"a + b ~ x + {term}", shared=False)
    design, draws = fit._design, pa.Posterior(fit.sample(20, random_seed=1))._fitted
    at_fit = fit._fitted.layout.unpack(np.nan_to_num(fit.params.to_numpy()))
    values = {
        name: np.broadcast_to(at_fit.get(name, x), x.shape) for name, x in draws.variables.items()
    }
    draws = draws.of(draws.spec, values, (1, 20))
    logs = group_likelihoods(draws, design, pd.factorize(frame["town"])[0])
    assert logsumexp(logs[0], axis=0, b=1 / 20).sum() == pytest.approx(fit.loglik, abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_leaving_out_states_agrees_with_refitting_without_each():
    data, formula, options = real_data.REGRESSIONS["Fatalities"]
    arguments = {"formula": formula + " + (1 | state)", **real_data.FLEXIBLE, **options}
    model = build_mpa(data(), **arguments)
    idata = pm.sample(400, tune=500, chains=2, model=model, random_seed=1)
    found = pa.loo(idata, model=model, group="state")
    refits = pa.cross_validate({"it": fit_mpa(data(), **arguments)}, None, "state")
    assert found.n_data_points == 48
    assert found.elpd == pytest.approx(refits["score"].item(), abs=10)
