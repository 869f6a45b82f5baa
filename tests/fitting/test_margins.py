"""Pooling across margins."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from pymc_polyaeppli.objectives.rows import _compiled
from tests.real_data import REGRESSIONS
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POOLED = {"family": "nb_mpa", "shared": False, "pool": True}


def species(n, k, factors=2, seed=1):
    """Return a frame and its formula. Slopes have an sd of 0.3, and loadings one of 0.5."""
    rng = np.random.default_rng(seed)
    x, loadings = rng.normal(size=(n, 3)), rng.normal(0, 0.5, (factors, k))
    logs = rng.normal(0.5, 1, k) + x @ rng.normal(0.1, 0.3, (3, k))
    logs += rng.normal(size=(n, factors)) @ loadings - (loadings**2).sum(axis=0) / 2
    alpha = np.exp(rng.normal(1, 0.5, k))
    counts = rng.poisson(np.exp(logs) * rng.gamma(alpha, 1 / alpha, (n, k)))
    frame = pd.DataFrame(counts, columns=[f"y{i}" for i in range(k)])
    formula = " + ".join(frame) + " ~ x1 + x2 + x3"
    return frame.assign(x1=x[:, 0], x2=x[:, 1], x3=x[:, 2], g=rng.choice(list("uvw"), n)), formula


@functools.cache
def wide():
    frame, formula = species(240, 12)
    return fit_mpa(frame[:40], formula, factors=2, **POOLED), frame, formula


def test_the_rates_are_the_mode_of_the_posterior_written_from_its_definition():
    frame, formula = species(40, 5)
    fit = fit_mpa(frame, formula.replace(" + x2 + x3", ""), fixed={"rho": 0}, **POOLED)
    counts, x = frame.filter(like="y").to_numpy(), stats.zscore(frame["x1"].to_numpy())
    sds = list(fit._fitted.sds_across_margins.values())
    priors = [(np.log((counts.sum(0) + 0.5) / 40).mean(), 1.5), (0, 1), (1, 2)]

    log_alpha = np.log(fit.params.filter(like="alpha").to_numpy())

    def minus_log_posterior(values):
        level, slope, _ = values = [*values.reshape(2, 5), log_alpha]
        mean, alpha = np.exp(level + np.outer(x, slope)), np.exp(log_alpha)
        total = stats.nbinom.logpmf(counts, alpha, alpha / (alpha + mean)).sum()
        for each, sd_across, (centre, sd) in zip(values, sds, priors, strict=True):
            total += stats.multivariate_normal.logpdf(
                each - centre, cov=sd_across**2 * np.eye(5) + sd**2
            )
        return -total

    found = minimize(minus_log_posterior, np.zeros(10), tol=1e-7).x.reshape(2, 5)
    assert_allclose(fit.params.filter(like="x1"), found[1] / frame["x1"].std(ddof=0), atol=1e-3)
    assert fit.n_params == 6


def test_the_log_likelihood_has_the_margins_values_integrated_out():
    counts = np.random.default_rng(2).poisson(np.exp(np.linspace(-0.5, 1.5, 8)), (30, 8))
    fit = pa.fit(counts, shared=False, fixed={"rho": 0}, pool=True)
    (sd_across,), logs = fit._fitted.sds_across_margins.values(), np.linspace(-5, 5, 2001)
    of_rows = stats.poisson.logpmf(counts[:, :, None], np.exp(logs)).sum(axis=0)
    mean = np.log(fit.params.filter(like="lam")).mean()

    def exact(sd):
        return logsumexp(of_rows + stats.norm.logpdf(logs, mean, sd), axis=1, b=0.005).sum()

    assert fit.loglik == pytest.approx(exact(sd_across), abs=0.02)
    # Integrating the mean out gives back a degree of freedom, which the prior takes again.
    sizes = np.linspace(0.3, 1.2, 901)
    best = sizes[np.argmax([exact(sd) - 0.3**2 / (2 * sd**2) for sd in sizes])]
    assert sd_across == pytest.approx(best, rel=0.02)


def test_few_rows_give_dispersions_and_loadings_of_the_true_size():
    """A joint mode has too small a variance, and makes up for small loadings with large scores."""
    variances, sizes = [], []
    for seed in range(4):
        fit = fit_mpa(*species(16, 40, 1, seed), factors=1, fixed={"rho": 0}, **POOLED)
        variances.append(1 / fit.params.filter(like="alpha").median())
        sizes.append((fit.latent()["factor[1]"] ** 2).mean())
    assert np.mean(variances) == pytest.approx(np.exp(-1), rel=0.15)
    assert np.mean(sizes) < 1.5


def test_predictions_have_the_law_that_is_reported():
    fit, frame, _ = wide()
    alpha = fit.predict(frame[:1])._view.parameters["alpha_margins"]
    assert_allclose(alpha[0], fit.params.filter(like="alpha"))


def test_precise_margins_get_no_advice_to_pool(recwarn):
    frame, formula = species(40, 3, factors=0)
    frame[["y0", "y1", "y2"]] = np.random.default_rng(1).poisson(3000, (40, 3))
    pa.fit(frame, formula, family="nb_mpa", shared=False, rho_margins=True)
    assert not [x for x in recwarn if "rows are few" in str(x.message)]


def test_pooling_predicts_better_from_few_rows():
    fit, frame, formula = wide()
    with pytest.warns(UserWarning, match="40 rows are few .* pool=True"):
        plain = pa.fit(frame[:40], formula, family="nb_mpa", shared=False)
    assert fit.score(frame[40:]).sum() > plain.score(frame[40:]).sum() + 100


def test_the_seizure_counts_reach_their_reference_score():
    data, formula, _ = REGRESSIONS["seizure"]
    held_out = data()[4::5]
    fit = fit_mpa(data().drop(held_out.index), formula, factors=2, **POOLED)
    assert fit.score(held_out).sum() > -146


def test_order_units_and_contrasts_do_not_matter():
    frame, formula = species(40, 7)
    margins = formula.partition(" ~ ")[0].split(" + ")
    other = frame.assign(x1=32 + 1.8 * frame["x1"], x2=frame["x2"] / 1e4, size=365.0)
    other["g"] = other["g"].replace("u", "z")
    options = {"factors": 2, "rho_margins": True, **POOLED}
    first = fit_mpa(frame, " + ".join(margins) + " ~ x1 * x2 + g", **options)
    second = fit_mpa(
        other, " + ".join(margins[::-1]) + " ~ g + x2 * x1", exposure="size", **options
    )
    assert_allclose(first.score(), second.score(), atol=2e-3)
    assert first.loglik == pytest.approx(second.loglik, abs=1e-2)
    same = first.params.filter(regex="loading|alpha|rho").index
    assert_allclose(first.params[same], second.params[same], atol=2e-3)
    assert_allclose(first.std_errors[same], second.std_errors[same], rtol=1e-2)


def test_a_margin_with_no_events_is_finite():
    frame, formula = species(40, 6)
    frame = frame.assign(y0=0, y1=frame["y1"] * (frame["g"] != "w"))
    fit = fit_mpa(frame, formula + " + g", factors=1, fixed={"rho": 0}, **POOLED)
    assert fit.converged
    assert np.isfinite(fit.summary().drop("rho")[["estimate", "std_error"]]).all(axis=None)
    assert np.isfinite(fit.score(frame.assign(y0=1, y1=1))).all()
    assert fit.predict(frame).mean()[:, 0].sum() < 3


@pytest.mark.parametrize(
    "options",
    [
        {"formula": None, "factors": 1},
        {"family": "wmpa", "shared": True, "rho_margins": True},
        {"family": "gamma_mpa", "zero_inflated": True, "top_coded": 9},
        {"terms": {"alpha": "~ x1"}},
        {"shared": True, "factors": 1, "panel": "unit"},
        {"formula": "y0 + y1 + y2 ~ x1 + x2 + x3 + (1 | unit)"},
    ],
    ids=str,
)
def test_with_many_rows_pooling_changes_little(options, tmp_path):
    frame, formula = species(600, 3, factors=1)
    options = {"formula": formula, **POOLED} | options
    frame = frame.assign(unit=np.arange(600) % 20) if options["formula"] else frame.iloc[:, :3]
    pooled, plain = fit_mpa(frame, **options), fit_mpa(frame, **options | {"pool": False})
    assert pooled.converged
    assert pooled.score().sum() == pytest.approx(plain.score().sum(), abs=4)
    # An intercept's error depends on whether rho is on its boundary.
    rates = plain.params.filter(regex=r"^(beta\[.*x|lam\[)").index
    assert_allclose(pooled.std_errors[rates], plain.std_errors[rates], rtol=0.3)
    pooled.save(tmp_path / "fit.json")
    loaded = pa.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(pooled)
    assert_allclose(loaded.score(frame, history=False), pooled.score(frame, history=False))


def test_the_low_rank_hessian_gives_the_same_errors(monkeypatch):
    fit, frame, formula = wide()
    monkeypatch.setattr(_compiled, "MANY_SCORES", 1)
    other = fit_mpa(frame[:40], formula, factors=2, **POOLED)
    assert_allclose(other.params, fit.params, atol=2e-3)
    assert_allclose(other.std_errors, fit.std_errors, rtol=5e-3)


def test_select_holds_pool_and_shared():
    frame, formula = species(40, 8, factors=1)
    best = pa.select(frame, formula, shared=False, pool=True, max_factors=1)
    assert "pooled margins" in repr(best)
    assert set(best.search["shared"]) == {"none"}
    assert set(best.search["classes"]) == {1}
    assert best.search.loc[0, ["factors", "n_params"]].tolist() == [1, best.n_params]
    assert best.bic == pytest.approx(best.search.loc[0, "bic"])
    held = pa.select(frame, "y0 + y1 ~ 1", shared="~ x1", max_factors=0, max_classes=1)
    assert set(held.search["shared"]) == {"terms"}


def test_a_wide_fit_prints_on_one_screen():
    fit = wide()[0]
    lines = repr(fit).splitlines()
    assert len(lines) < 16
    assert max(map(len, lines)) <= 100
    slopes = fit.params.filter(like="x1")
    line = next(x for x in lines if x.startswith("beta[x1]"))
    assert_allclose(np.array(line.split()[1:4:2], float), [slopes.min(), slopes.max()], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y0 ~ x1"}, "pool=True and one margin only"),
        ({"formula": ["y0 ~ x1", "y1 ~ x2"]}, "terms that differ by margin"),
        ({"fixed": {"beta[y0, x1]": 0}}, "fixed= for some values of beta"),
        ({"pool": "yes"}, "pool must be"),
    ],
)
def test_what_pooling_refuses(options, message):
    frame, formula = species(20, 3)
    with pytest.raises(ValueError, match=message):
        fit_mpa(frame, **{"formula": formula, **POOLED} | options)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="limit with pool=True is 4,000"):
        fit_mpa(*species(20, 700), factors=2, **POOLED)


@pytest.mark.parametrize("options", [{"factors": 2, "shared": True}, {"rho_margins": True}])
def test_a_pooled_models_density_ignores_order_and_units(options):
    frame, formula = species(30, 4)
    other = frame.assign(x1=5 + 100 * frame["x1"])
    models = [
        build_mpa(frame, formula, **POOLED | options),
        build_mpa(other, "y3 + y2 + y1 + y0 ~ x1 + x2 + x3", **POOLED | options),
    ]
    first, second = (x.compile_logp(mode="FAST_COMPILE")(x.initial_point()) for x in models)
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.slow
def test_pooled_priors_can_be_checked_and_replaced():
    frame, formula = species(20, 12)
    with pytest.raises(ValueError, match=r"names 'beta'.*'pool_sd_beta'"):
        build_mpa(frame, formula, priors={"beta": pm.Normal.dist()}, **POOLED)
    priors = {"pool_sd_alpha": pm.Uniform.dist(0.1, 0.2)}
    with build_mpa(frame, formula, factors=1, priors=priors, **POOLED):
        idata = pm.sample_prior_predictive(500, random_seed=1)
    assert idata.prior["pool_sd_alpha"].max() < 0.2
    assert idata.prior_predictive["y"].median() < 20


def test_a_pooled_mean_that_is_far_off_gets_a_warning():
    frame, formula = species(60, 4)
    frame["y0"] = np.exp(4 - 2 * frame["x1"].abs()).round() * (frame["x2"] > -1)
    frame["size"] = np.exp(1.5 * frame["x3"] ** 2).clip(upper=300)
    with pytest.warns(UserWarning, match=r"fitted mean of y0 is \d+% above"):
        fit_mpa(frame, formula, exposure={"y0": "size"}, **POOLED)


@pytest.mark.slow
def test_nuts_has_no_divergences_and_agrees_with_the_fit():
    frame, formula = species(60, 30, factors=1)
    with build_mpa(frame, formula, factors=1, **POOLED):
        idata = pm.sample(500, tune=600, chains=2, random_seed=1, progressbar=False)
    assert not idata.sample_stats["diverging"].any()
    assert az.rhat(idata).to_dataset().max().to_array().max() < 1.05
    fit = fit_mpa(frame, formula, factors=1, **POOLED)
    for name in ("beta", "loading"):
        draws = idata.posterior[name].to_numpy().reshape(1000, -1)
        gaps = (draws.mean(axis=0) - fit.params.filter(like=name)) / draws.std(axis=0)
        assert gaps.abs().max() < 0.5
    assert pa.score(idata, frame).sum() == pytest.approx(fit.score().sum(), rel=0.01)
