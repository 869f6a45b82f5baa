"""Group terms and smooths in `fit`."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._ranges import ranges_of
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._differences import differenced_hessian
from pymc_polyaeppli.report._posterior import read_draws
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._marginal_effects import marginal_effects
from tests.models import people
from tests.real_data import FLEXIBLE, REGRESSIONS
from tests.support import build_mpa, evaluate, fit_mpa, replications, slow_if

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}
THIN = {"frequencies": "n", "exposure": {"a": "cover"}, "terms": {"alpha": "~ x"}, **FLEXIBLE}
GROUPS = "a + b ~ x + (1 | site)"
OPTIONS = {
    "slopes": {"formula": "a + b ~ x + (1 + x | site)", "shared": False},
    "crossed": {"formula": GROUPS + " + (1 | year) + s(z)", **FLEXIBLE},
    "nested": {"formula": "a + b ~ x + (1 | region/site)", "family": "wmpa"},
    "shared": {"shared": "~ 1 + (1 | year)", "exposure": "years"},
    "by margin": {"formula": ["b ~ s(z)", "a ~ x + (1 | site)"], "exposure": {"a": "cover"}},
    "gamma": {"family": "gamma_mpa", "shared": False, "terms": {"rho": "~ x"}},
    "classes": {"classes": 2, "shared": False},
    "factor": {"factors": 1, "shared": False},
    "inflated": {"zero_inflated": True, "top_coded": {"a": 9}, "frequencies": "n"},
    "series": {"formula": "a + b ~ x + ar1(year | site) + (1 | region)", "shared": "~ ar1(z_year)"},
    "thin": {"formula": "a + b ~ x + ar1(z | site) + ar1(year)", "top_coded": 9, **THIN},
    "truncated": {"zero_truncated": True, "shared": False},
}
every_option = pytest.mark.parametrize("name", OPTIONS)


def curve(z):
    return 0.5 * np.sin(1.5 * z)


def simulated(seed, n_sites=30, n=600):
    """Return rows, with each one's true means."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0, 5, n)})
    frame["site"] = np.arange(n) % n_sites
    effects = rng.multivariate_normal([0, 0], [[0.25, 0.1], [0.1, 0.16]], n_sites)
    logs = 0.7 + effects[frame["site"]] + np.outer(frame["x"], [0.3, -0.2])
    lam = np.exp(logs + np.outer(curve(frame["z"]), [1, 0.5]))
    frame[["a", "b"]] = pa.stats.mpa(lam, 0, 0.2).rvs(rng=rng)
    return frame, lam / 0.8


@functools.cache
def sites():
    rng, frame = np.random.default_rng(2), simulated(1, 20, 400)[0]
    frame = frame.assign(year=rng.integers(6, size=400), region=frame["site"] // 4)
    frame[["a", "b"]] += rng.poisson(0.5 * np.exp(0.6 * np.sin(frame[["year"]] * 2)))
    frame = frame.assign(years=rng.uniform(0.8, 1.2, 400), n=rng.integers(1, 3, 400))
    frame["z_year"] = 1.5 * frame["year"]
    frame["cover"] = 1.0 * (rng.random(400) < 0.9)
    frame["a"] *= frame["cover"]
    frame.loc[::17, "b"] = np.nan
    return frame[(frame["a"] != 0) | (frame["b"] != 0) | (frame["x"] > 0)]


def arguments(name):
    frame, options = sites(), {"formula": GROUPS} | OPTIONS[name]
    return frame[(frame["a"] > 0) | (frame["b"] > 0)] if name == "truncated" else frame, options


@functools.cache
def fitted(name):
    data, options = arguments(name)
    return fit_mpa(data, **options)


@every_option
def test_the_gradient_is_that_of_the_value(name):
    estimate, rng = fitted(name)._solution, np.random.default_rng(0)
    assert fitted(name).converged
    likelihood = layer_of(estimate.objective, Marginal)
    free = likelihood.lower < likelihood.upper
    theta = np.clip(estimate.theta, -3, None) + 0.05 * (1 + rng.random(len(free)))
    theta = np.where(free, np.minimum(theta, likelihood.upper - 0.02), likelihood.lower)
    for step in 3e-4 * rng.normal(size=(3, len(theta))) * free:
        low, high = (likelihood.value(theta + i * step) for i in (-1, 1))
        assert likelihood.at(theta).gradient @ step == pytest.approx((high - low) / 2, 1e-3, 1e-5)


def test_the_likelihood_is_laplaces_approximation_of_crossed_correlated_effects():
    frame = sites().dropna()[:150]
    fit = fit_mpa(frame, GROUPS + " + (1 | year)", **POISSON)
    p, blocks = fit.params.fillna(0), []
    for g in ("site", "year"):
        sd, r = p.filter(like=f"sd_{g}").to_numpy(), p[f"corr_{g}[a, b]"]
        root = sd[:, None] * [[1, 0], [r, np.sqrt(max(1 - r * r, 0))]]
        blocks.append(np.kron(pd.get_dummies(frame[g]).to_numpy(float), root))
    z, counts = np.hstack(blocks), frame[["a", "b"]].to_numpy().ravel()
    fixed = (
        np.c_[np.ones(150), frame["x"]] @ p.filter(like="beta").to_numpy().reshape(2, 2).T
    ).ravel()

    def hessian(u):
        return z.T * np.exp(fixed + z @ u) @ z + np.eye(len(u))

    u = optimize.root(
        lambda u: z.T @ (np.exp(fixed + z @ u) - counts) + u, np.zeros(z.shape[1]), jac=hessian
    ).x
    joint = stats.poisson.logpmf(counts, np.exp(fixed + z @ u)).sum() - u @ u / 2
    assert fit.loglik == pytest.approx(joint - np.linalg.slogdet(hessian(u))[1] / 2, abs=1e-4)
    assert fit.n_params == 4 + 3 + 3
    found = fit.effects("site")["estimate"].to_numpy().reshape(-1, 2)
    assert_allclose(found[frame["site"]].ravel(), blocks[0] @ u[:40], atol=1e-5)
    # A seen level's mean is lognormal, with its effects' posterior variance.
    variances = np.einsum("ij,jk,ik->i", z, np.linalg.inv(hessian(u)), z)
    assert_allclose(fit.predict(frame).mean().ravel(), np.exp(fixed + z @ u + variances / 2), 1e-4)


def test_one_margin_agrees_with_the_exact_panel():
    frame, options = simulated(3)[0], {"family": "nb_mpa", "shared": False}
    laplace = fit_mpa(frame, "a ~ x + (1 | site)", **options)
    exact = fit_mpa(frame, "a ~ x", factors=1, panel="site", **options)
    assert laplace.loglik == pytest.approx(exact.loglik, abs=0.1)
    for ours, theirs in (("sd_site[a, Intercept]", "loading[1, a]"), ("beta[a, x]",) * 2):
        assert_allclose(
            laplace.summary().loc[ours][:2].astype(float),
            exact.summary().loc[theirs][:2].astype(float),
            0.01,
        )
    new = frame[:50].assign(site=np.arange(50) + 5, x=0.3)  # Half of these sites are unseen.
    assert_allclose(laplace.score(new), exact.score(new, history=frame), atol=0.06)


@pytest.mark.parametrize(
    ("name", "groups", "loglik", "sds", "gain"),
    [
        ("Fatalities", "(1 | state)", -2496.05, [0.266, 0.201, 0.183], 40),
        ("Bundesliga", "(1 | HomeTeam) + (1 | AwayTeam)", -34867.21, None, 122),
    ],
)
def test_real_groups_match_glmmtmb_and_predict_better(name, groups, loglik, sds, gain):
    """The references are those of glmmTMB 1.1, with us(0 + margin | g), on the same rows."""
    data, formula, options = REGRESSIONS[name]
    new = data()[4::5]
    fit = functools.partial(fit_mpa, data().drop(new.index), **FLEXIBLE, **options)
    negbin = fit(f"{formula} + {groups}", fixed={"rho": 0})
    assert negbin.loglik == pytest.approx(loglik, abs=0.05)
    if sds:
        assert_allclose(negbin.params.filter(like="sd_"), sds, rtol=0.01)
    baseline = fit(formula, fixed={"rho": 0}).score(new).sum()
    assert fit(f"{formula} + {groups}").score(new).sum() - baseline > gain


@pytest.mark.filterwarnings("ignore:'hhninc' is outside")
@pytest.mark.parametrize(
    ("name", "smooths", "gain"),
    [("rwm5yr", "s(age) + s(hhninc)", 6.78), ("Bundesliga", "s(Year)", 13.8)],
)
def test_real_smooths_gain_what_mgcvs_do(name, smooths, gain):
    """The references are mgcv's, with nb() and REML. The climb for s(hhninc) first lands on 0."""
    data, formula, _ = REGRESSIONS[name]
    new = data()[4::5]
    fit = functools.partial(fit_mpa, data().drop(new.index), **FLEXIBLE, fixed={"rho": 0})
    found = fit(f"{formula} + {smooths}").score(new) - fit(formula).score(new)
    assert found.sum() == pytest.approx(gain, abs=0.3)


def test_a_smooth_finds_a_curve_and_goes_on_as_a_line():
    frame = simulated(4, n=3000)[0]
    fit = fit_mpa(frame, GROUPS + " + s(z, df=15)", shared=False)
    new = pd.DataFrame({"z": np.linspace(0.1, 4.9, 30), "x": 0, "site": 0})
    logs = np.log(fit.predict(new).mean()) - np.outer(curve(new["z"]), [1, 0.5])
    assert (logs.std(axis=0) < 0.05).all()
    with pytest.warns(UserWarning, match="'z' is outside its spline's range"):
        beyond = np.log(fit.predict_mean(new[:3].assign(z=[6, 7, 8]))[["lower", "upper"]]).sum(
            axis=1
        )
    assert_allclose(np.diff(beyond.to_numpy().reshape(3, 2), 2, axis=0), 0, atol=1e-9)
    assert "z" not in {*fit.anova().index, *fit.rate_ratios().index.get_level_values("term")}
    rescaled = fit_mpa(
        frame.assign(z=1e3 * frame["z"] + 2e6), GROUPS + " + s(z, df=15)", shared=False
    )
    assert rescaled.loglik == pytest.approx(fit.loglik, abs=1e-3)


@every_option
def test_a_loaded_fit_and_its_draws_predict_alike(name, tmp_path):
    fit, data = fitted(name), arguments(name)[0]
    new = data[:6].assign(site=[0, 1, 2, 3, 98, 99])
    # Far in the tail, draws differ by the uncertainty of the spreads, which a fit leaves out.
    new[["a", "b"]] = new[["a", "b"]].clip(upper=5)
    fit.save(tmp_path / "fit.json")
    loaded = pa.load(tmp_path / "fit.json")
    assert loaded.predict_mean(new).equals(fit.predict_mean(new))
    assert loaded.score(new).equals(fit.score(new))
    idata = loaded.sample(4000, random_seed=1)
    means = pa.predict(idata, new, random_seed=1).predictions["mean"]
    assert_allclose(means.mean(["chain", "draw"]), fit.predict(new).mean(), rtol=0.12)
    assert_allclose(pa.score(idata, new, random_seed=1), fit.score(new), atol=0.25)
    expected = fit.predict_mean(new).assign(
        drawn=np.ravel(np.log(means + 1e-300).std(["chain", "draw"]))
    )
    expected = expected[expected["mean"] > 0]
    ratio = expected["drawn"] / (np.log(expected["upper"] / expected["lower"]) / 3.92)
    is_new = ratio.index.get_level_values("row").isin(new.index[4:])
    assert_allclose(1 / ratio[~is_new], 1, atol=0.2)
    assert ratio[is_new].between(0.9, 1.4).all()  # Only the draws allow for the spreads' error.


@pytest.mark.parametrize("name", ["crossed", "nested", "shared", "by margin", "series"])
def test_draws_are_named_as_the_posterior_and_have_its_likelihood(name):
    (data, options), idata = arguments(name), fitted(name).sample(3, random_seed=1)
    model = build_mpa(data, **options)
    for variable, draws in idata.posterior.items():
        assert draws.dims[2:] == tuple(model.named_vars_to_dims.get(variable, ()))
    one = idata.isel(draw=[0])
    at_draw = pm.do(model, {x: draws.to_numpy()[0, 0] for x, draws in one.posterior.items()})
    assert evaluate(at_draw.observedlogp) == pytest.approx(pa.score(one, data).sum())
    assert len(az.summary(idata, kind="stats")) > fitted(name).n_params


@pytest.mark.slow
def test_select_climbs_as_high_as_a_new_fit_of_classes_with_groups():
    rng, (frame, means) = np.random.default_rng(4), simulated(4, 10, 400)
    frame[["a", "b"]] = rng.poisson(means * rng.choice([[0.4, 3], [3, 0.4]], 400))
    best = pa.select(frame, GROUPS + " + z", shared=False, max_classes=2, max_factors=0)
    assert best.search.loc[0, "classes"] == 2
    assert best.loglik == pytest.approx(best.refit(frame).loglik, abs=1e-3)


def test_expected_refuses_a_table_whose_averages_over_effects_would_take_hours():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=2000), "site": np.arange(2000) % 10})
    frame[list("abcd")] = rng.poisson(20 * rng.lognormal(0, 0.3, (10, 4))[frame["site"]])
    fit = fit_mpa(frame, "a + b + c + d ~ x + (1 | site)", **POISSON)
    with pytest.raises(ValueError, match="predictive_frequencies simulates"):
        fit.expected()


@pytest.mark.parametrize("name", slow_if(lambda x: x != "crossed", OPTIONS))
def test_residuals_checks_and_effects_take_a_pooled_fit(name):
    fit = fitted(name)
    residuals = fit.residuals(random_seed=1)
    if name == "thin":  # There a level's only other row is its row's copy.
        residuals = residuals.loc[sites().query("n == 1").index]
    assert_allclose([residuals.mean(), residuals.std()], [[0, 0], [1, 1]], atol=0.25)
    tables = pa.predictive_frequencies(fit, replications=5, random_seed=1)
    assert (tables.posterior_predictive["frequency"].sum("cell") == fit.n).all()
    zeros = pa.goodness_of_fit(fit, replications=2, random_seed=1).filter(like="zeros", axis=0)
    assert_allclose(zeros["expected"], zeros["observed"], atol=0.08)
    drawn = read_draws(fit.sample(2000, random_seed=1), None, True, "")
    ours = fit.marginal_effects()
    theirs = marginal_effects(Averages.over(drawn, fit._design), ranges_of(fit._design), 0.95)
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.2, atol=1e-3)


def test_a_prediction_without_group_effects_keeps_its_smooths():
    idata, new = fitted("crossed").sample(5, random_seed=1), sites()[["x", "z"]][:4]
    for name in ("effect_site", "effect_year"):
        idata.posterior[name] = 0 * idata.posterior[name]
    without = pa.predict(idata, new, group_effects=False).predictions["mean"]
    assert_allclose(without, pa.predict(idata, new.assign(site=0, year=0)).predictions["mean"])


def test_the_quasi_random_rule_agrees_with_the_lattice(monkeypatch):
    fit, new = fitted("slopes"), sites()[:40].assign(site=range(40))
    exact = fit.score(new)
    monkeypatch.setattr("pymc_polyaeppli._core.mixing.lognormal.MAX_FACTORS", 0)
    assert_allclose(fit.score(new)[:20], exact[:20], atol=0.01)
    assert_allclose(fit.score(new)[20:], exact[20:], atol=0.1)


def test_an_sd_of_zero_and_a_perfect_correlation_are_boundaries():
    frame = simulated(5)[0].assign(b=lambda x: x["a"], c=np.arange(600) // 30 % 3)
    fit = fit_mpa(frame, GROUPS, **POISSON)
    assert (fit.converged, fit.params["corr_site[a, b]"]) == (True, 1)
    fit = fit_mpa(frame, "a + c ~ 1 + (1 | site)", **POISSON)
    assert fit.on_boundary == ("sd_site[c, Intercept]", "corr_site[a, c]")
    assert np.isfinite(fit.std_errors["sd_site[a, Intercept]"])
    assert fit.std_errors["beta[c, Intercept]"] == pytest.approx(frame["c"].sum() ** -0.5, 1e-2)


def test_variances_can_be_fixed_profiled_and_tested():
    data, options = sites(), {"formula": GROUPS, "shared": False}
    fit, label = fit_mpa(data, **options), "sd_site[a, Intercept]"
    for end in fit.conf_int(0.8, "profile", params=label).to_numpy()[0]:
        held = fit_mpa(data, **options, fixed={label: end})
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(1.642374, abs=0.02)
    apart = fit_mpa(data, **options, fixed={"corr_site": 0})
    assert pa.likelihood_ratio(apart, fit).df == 1
    assert pa.likelihood_ratio(fit_mpa(data, "a + b ~ x", shared=False), fit).p_value < 1e-6
    with pytest.raises(ValueError, match="only the first has all of sd_site"):
        pa.likelihood_ratio(fit, fit_mpa(data, "a + b ~ x + C(year) + (1 | region)", shared=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "a ~ (1 | one)"}, r"\(1 \| one\) has one level"),
        ({"formula": "a ~ s(g)"}, r"s\(g\) needs one number"),
        ({"formula": "a ~ s(x > 0)"}, r"s\(x > 0\) needs at least 4 distinct values"),
        ({"formula": "a ~ s(x, 5)"}, r"write s\(x\), .*or s\(x, df=20\)"),
        ({"formula": "a ~ s(x):g"}, r"nor common\(\) can be part of an interaction"),
        ({"formula": "a ~ s(x) + s(x, df=5)"}, r"Write s\(x\) once"),
        ({"fixed": {"corr_g[a, b]": 2}}, "between -1 and 1"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_mpa(people().assign(one=1), **{"formula": "a + b ~ x + (1 | g)"} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_classes_that_may_stand_in_for_the_effects_converge():
    data, formula, options = REGRESSIONS["Fatalities"]
    rows = data().drop(data().index[4::5])
    plain = fit_mpa(rows, f"{formula} + (1 | state)", **FLEXIBLE, **options)
    fit = plain.refit(classes=2)
    assert fit.converged
    assert plain.loglik - 0.1 < fit.loglik < plain.loglik + 100


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_flat_posterior_of_the_effects_gets_a_warning(monkeypatch):
    monkeypatch.setattr("pymc_polyaeppli.integration._laplace.Laplace.is_sound", False)
    data, formula, options = REGRESSIONS["Fatalities"]
    with pytest.warns(UserWarning, match="more than one mode"):
        fit_mpa(data()[:140], f"{formula} + (1 | state)", **options)


@pytest.mark.slow
def test_select_keeps_the_groups_and_finds_the_law():
    best = pa.select(simulated(6)[0], GROUPS + " + s(z)", max_classes=2, max_factors=1)
    assert best.search.loc[0, ["family", "rho", "shared"]].tolist() == ["mpa", "common", "none"]
    assert best.converged


@pytest.mark.slow
def test_intervals_for_coefficients_group_means_and_curves_cover():
    """With 150 samples, a coverage over two coefficients has a standard error of 1.3%."""
    held, grid = {"coefficients": [], "means": [], "curves": []}, np.linspace(0.2, 4.8, 12)
    for seed in range(150):
        frame, means = simulated(seed)
        fit = fit_mpa(frame, GROUPS + " + s(z)", shared=False)
        ends = fit.conf_int(params=["beta[a, x]", "beta[b, x]"])
        held["coefficients"].append((ends["lower"] < [0.3, -0.2]) & (ends["upper"] > [0.3, -0.2]))
        ends, truth = fit.predict_mean(frame[:30]), means[:30].ravel()
        held["means"].append((ends["lower"] < truth) & (truth < ends["upper"]))
        for z in grid:  # The curve that plot_effects draws.
            truth = (means * np.exp(np.outer(curve(z) - curve(frame["z"]), [1, 0.5]))).mean(axis=0)
            found = Averages.over(fit._fitted, fit._design).at({"z": z})
            _, _, lower, upper, *_ = found.log().summary(0.95)
            held["curves"].append((lower < np.log(truth)) & (np.log(truth) < upper))
    coverage = {name: np.mean(x) for name, x in held.items()}
    print(coverage)
    assert all(0.92 < x < 0.98 for x in coverage.values()), coverage


@pytest.mark.slow
def test_laplace_agrees_with_nuts():
    data, formula, options = REGRESSIONS["Fatalities"]
    arguments = {"formula": f"{formula} + (1 | state)", **FLEXIBLE, **options}
    idata = pm.sample(
        model=build_mpa(data(), **arguments), chains=4, random_seed=1, progressbar=False
    )
    logs = np.log(pa.predict(idata, data()).predictions["mean"])
    centre, sd = (np.ravel(x(["chain", "draw"])) for x in (logs.mean, logs.std))
    ends = np.log(fit_mpa(data(), **arguments).predict_mean(data())[["lower", "upper"]])
    gaps, ratios = abs(ends.mean(axis=1) - centre) / sd, np.ptp(ends, axis=1) / 3.92 / sd
    print(gaps.median(), gaps.max(), np.quantile(ratios, [0, 0.05, 0.5, 0.95, 1]))
    assert gaps.median() < 0.15
    assert_allclose(np.quantile(ratios, [0.05, 0.95]), 1, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("years", [6, 15])
def test_joint_draws_of_a_new_years_portfolio_hold_their_level(years):
    rng, hits = np.random.default_rng(2), []
    frame = pd.DataFrame({"year": np.repeat(np.arange(years + 1), 40)})
    frame["x"] = rng.normal(size=len(frame))
    for _ in range(replications(400)):
        shocks = rng.multivariate_normal([0, 0], [[0.09, 0.04], [0.04, 0.06]], years + 1)
        lam = np.exp(1 + shocks[frame["year"]] + np.outer(frame["x"], [0.3, -0.2]))
        frame[["a", "b"]] = pa.stats.mpa(lam, 0, 0.2).rvs(rng=rng)
        fit, new = fit_mpa(frame[:-40], "a + b ~ x + (1 | year)", shared=False), frame[-40:]
        draws = pa.predict(fit.sample(600, rng), new, random_seed=rng).predictions["y"]
        lower, upper = np.quantile(draws.sum(["row", "margin"]), [0.025, 0.975])
        hits.append(lower <= new[["a", "b"]].to_numpy().sum() <= upper)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.5 / np.sqrt(len(hits)))


def test_classes_beside_a_smooth_have_the_errors_of_the_full_curvature():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, 1500)})
    lam = np.exp(np.sin(2 * frame[["x"]].to_numpy()) + rng.choice([-0.5, 1], (1500, 1)) + [0, 0.3])
    frame[["a", "b"]] = pa.stats.mpa(lam, 0, 0.2).rvs(rng=rng)
    estimate = fit_mpa(frame, "a + b ~ s(x)", classes=2, shared=False)._solution
    marginal, theta = estimate.objective, estimate.theta
    point, steps = marginal.at(theta), np.full(len(theta), 1e-4)
    bounds = marginal.lower, marginal.upper
    full = -differenced_hessian(
        lambda x: marginal.at(x).gradient, theta, point.gradient, steps, *bounds
    )
    errors = [np.linalg.inv(x).diagonal() ** 0.5 for x in (point.information, full)]
    assert_allclose(*errors, rtol=0.02)
