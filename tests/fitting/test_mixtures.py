"""Classes, factors, panels and the search among models."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.mixing import lattice
from tests import real_data
from tests.models import fitted, people
from tests.real_data import FLEXIBLE, MIXTURES, REGRESSIONS
from tests.support import assert_draws_follow, build_mpa, fit_mpa, frozen

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

# Floors from a separate implementation, such as tests/maxima.py.
REFERENCES = {
    "DoctorAUS (2)": [-9494.47, -9470.76, -9248.81, -9291.05, -9224.72],
    "DoctorAUS (4)": [-15223.30, -15191.95, -15001.82, -15039.86, -14997.80],
    "NMES1988": [-31029.67, -31010.84, -30235.71, -30359.25, -30221.41],
    "rwm5yr": [-50189.39, -50171.50, -49274.98, -49359.84, -49209.18, -47714.42, -47831.75],
    "Fatalities": [-3263.34, -3259.14, -3183.24, -3210.15, -3180.22, -3110.85, -3123.57],
    "seizure": [-744.07, -744.06, -646.68, -678.11, -652.07],
    "Bundesliga": [-44008.58, -44008.58, -43999.59, -43980.27, -43940.55],
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "name", [x if x in ("DoctorAUS (2)", "seizure") else slow(x) for x in REFERENCES]
)
def test_regressions_reach_their_reference_maxima(name):
    data, formula, options = REGRESSIONS[name]
    for model, floor in zip(MIXTURES[name], REFERENCES[name], strict=True):
        fit = fit_mpa(data(), formula, **FLEXIBLE, **options, **model)
        assert fit.converged, model
        assert fit.loglik > floor - 0.05, model
        if "classes" not in model:  # These have one maximum, which no right number can pass.
            assert fit.loglik < floor + 0.05, model


@pytest.mark.parametrize(
    ("data", "references"),
    [
        (pa.datasets.australian_health, [-10185.16, -9903.38, -9837.18, -9835.16]),
        (pa.datasets.spanish_motor, [-48949.01, -48046.41, -48031.82, -48026.10]),
        slow(
            lambda: real_data.doctor_aus()[["doctorco", "prescrib", "nonpresc", "nondocco"]],
            [-16547.12, -16174.38, -16109.31, -16095.46],
        ),
        slow(
            lambda: real_data.nmes()[real_data.NMES_COUNTS],
            [-31740.70, -30925.44, -30775.14, -30668.14],
        ),
    ],
    ids=["health", "motor", "DoctorAUS", "NMES1988"],
)
def test_tables_reach_their_reference_maxima(data, references):
    found = [fit_mpa(data(), **FLEXIBLE, classes=classes).loglik for classes in (1, 2, 3, 4)]
    assert (np.subtract(found, references) > -0.05).all()


@pytest.mark.parametrize("kind", ["classes", "factors"])
def test_negative_correlation_is_recovered(kind):
    base = pa.stats.mpa([2, 1.5], 0, 0.2)
    truth = pa.stats.latent_factors(base, [[0.6, -0.5]])
    if kind == "classes":
        truth = pa.stats.latent_classes(base, [0.4, 0.6], [[0.25, 1.9], [1.5, 0.4]])
    fit = fit_mpa(truth.rvs(6000, rng=1), shared=False, **{kind: 2 if kind == "classes" else 1})
    assert fit.dist.corr()[0, 1] == pytest.approx(truth.corr()[0, 1], abs=0.03)
    assert truth.corr()[0, 1] < -0.15


@pytest.mark.slow
def test_three_factors_are_recovered():
    loadings = 0.6 * np.array([[1, 1, 1, 0, 0, 0], [0, 1, -1, 1, 1, 0], [0, 0, 1, -1, 1, 1]])
    truth = pa.stats.latent_factors(pa.stats.mpa([3] * 6, 0, 0), loadings)
    rows = truth.rvs(1000, rng=1)
    fit = pa.fit(rows, shared=False, fixed={"rho": 0}, factors=3)
    gain = fit.loglik - truth.logpmf(rows).sum()
    assert (fit.converged, fit.n_params) == (True, 21)
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, 21)
    assert_allclose(fit.params.filter(like="loading"), loadings.ravel(), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "factors", "recorded"])
def test_wald_intervals_cover(kind):
    base = pa.stats.mpa([2, 1.5, 1], 0, 0.2)
    truth = {
        "classes": pa.stats.latent_classes(base, [0.4, 0.6], [[0.25, 0.4, 1.6], [1.5, 1.4, 0.6]]),
        "factors": pa.stats.latent_factors(base, [[0.6, -0.5, 0.4]]),
        # With fewer classes of counts the likelihood is far from quadratic, as the guide says.
        "recorded": pa.stats.top_coded(pa.stats.zero_truncated(frozen("mpa", [1, 1.5], 0.5)), 6),
    }[kind]
    study = pa.simulation_study(truth, [1000], 100, random_seed=1)
    assert (study["success_rate"] == 1).all()
    assert study["coverage"].min() > 0.86  # Four standard errors below 0.95.
    assert 0.92 < study["coverage"].mean() < 0.98


def test_classes_come_in_order_with_mean_one_and_the_same_answer_each_time():
    fit = pa.fit(pa.datasets.australian_health(), classes=3, shared=False)
    assert fit.params.equals(
        pa.fit(pa.datasets.australian_health(), classes=3, shared=False).params
    )
    weights, multipliers = (fit.params.filter(like=x).to_numpy() for x in ("weight", "multiplier"))
    assert_allclose(weights @ multipliers.reshape(3, 2), 1)
    assert (np.diff(multipliers.reshape(3, 2) @ fit.dist.mean()) > 0).all()
    assert fit.n_params == 3 + 2 + 4
    # At the maximum, the classes' posterior probabilities average to their weights.
    latent = fit.latent(pa.datasets.australian_health().to_rows())
    assert_allclose(latent.mean(), [*weights, 1, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"classes": 3}, "Class 2 is empty"), ({"factors": 1}, "Factor 1 has no loadings")],
)
def test_more_than_the_data_can_carry_is_a_boundary(options, words):
    cells = np.indices((4, 4)).reshape(2, -1).T
    table = pa.FrequencyTable.from_rows(cells, np.outer([1, 3, 3, 1], [1, 3, 3, 1]).ravel() * 5)
    with pytest.warns(UserWarning, match=words):
        fit = fit_mpa(table, shared=False, **options)
    assert_allclose(fit.std_errors[["lam[y0]", "lam[y1]"]], np.sqrt(1.5 / 320), rtol=1e-4)


def test_a_gamma_panel_of_poisson_counts_is_the_credibility_formula():
    data = people().dropna()
    fit = pa.fit(data, "a ~ x", family="gamma_mpa", panel="id", shared=False, fixed={"rho": 0})
    alpha, mean = fit.params["alpha"], pd.Series(fit.dist.mean()[:, 0], data.index)
    counts, means = (x.groupby(data["id"]).sum() for x in (data["a"], mean))
    assert_allclose(fit.latent()["multiplier[a]"], (alpha + counts) / (alpha + means), rtol=1e-8)
    new = pd.DataFrame({"x": 0.0, "id": [3, 7, -1]})
    shape, rate = (alpha + x.reindex(new["id"], fill_value=0).to_numpy() for x in (counts, means))
    exact = stats.nbinom(shape, rate / (rate + np.exp(fit.params["beta[a, Intercept]"])))
    d, values = fit.predict(new, history=data), np.array([[0], [2], [30]])
    assert_allclose(d.pmf(values[..., None]), exact.pmf(values), rtol=1e-7)
    assert_allclose(d.total().cdf(values), exact.cdf(values), rtol=1e-7)
    assert_allclose([d.mean()[:, 0], d.var()[:, 0]], [exact.mean(), exact.var()], rtol=1e-7)
    assert fit.bic == pytest.approx(3 * np.log(100) - 2 * fit.loglik)


@pytest.mark.parametrize("name", ["panel classes", "panel factor"])
def test_a_prediction_from_history_is_a_whole_distribution(name):
    data = people()
    d = fitted(name).predict(data[:1], history=data[1:])
    cells = np.indices((150, 100)).reshape(2, -1).T
    pmf = d.pmf(cells)
    assert pmf.sum() == pytest.approx(1, abs=1e-5)
    assert_allclose(d.mean()[0], pmf @ cells, rtol=1e-4)
    assert_allclose(d.cov()[0], np.cov(cells.T, aweights=pmf, ddof=0), rtol=1e-3)
    assert d.total().cdf(4)[0] == pytest.approx(pmf[cells.sum(axis=1) <= 4].sum(), rel=1e-5)
    assert_draws_follow(d.rvs((20_000, 1), rng=1)[:, 0], d.pmf)


def test_ids_of_another_type_are_noticed():
    data = people()
    with pytest.warns(UserWarning, match="looks like the known"):
        fitted("panel classes").predict(
            data[:3].assign(id=data["id"].map("{:05}".format)), history=data
        )


def test_a_panel_is_resampled_and_simulated_by_unit():
    fit = fitted("panel classes")
    sample = fit._solution.likelihood.sample.resampled(np.random.default_rng(1))
    assert (pd.Series(sample.frequencies).groupby(sample.unit_labels).nunique() == 1).all()
    doubled = fit_mpa(
        people().assign(n=2),
        "a + b ~ x + g",
        classes=2,
        panel="id",
        shared=False,
        frequencies="n",
        robust=True,
    )
    robust = fit_mpa(people(), "a + b ~ x + g", classes=2, panel="id", shared=False, cluster="id")
    assert_allclose(doubled.std_errors * np.sqrt(2), robust.std_errors * np.sqrt(0.99), rtol=1e-3)


@pytest.mark.slow
def test_experience_rating_reaches_its_reference_scores():
    data, formula, _ = REGRESSIONS["rwm5yr"]
    past, new = data().query("year < 1988"), data().query("year == 1988")
    for options, score in [
        ({"factors": 1}, -10796.9),
        ({"factors": 1, "fixed": {"rho": 0}}, -10740.8),
        ({"classes": 3}, -10873.2),
        ({"classes": 5}, -10779.3),
    ]:
        fit = fit_mpa(past, formula, **FLEXIBLE, panel="id", **options)
        assert fit.score(new, history=past).sum() == pytest.approx(score, abs=0.3), options


def test_a_fit_refines_a_rule_that_is_too_coarse_or_warns(monkeypatch):
    rows = pa.stats.latent_factors(pa.stats.mpa([2, 1.5], 0, 0.0), [[1.2, -0.9]]).rvs(3000, rng=1)
    options = {"factors": 1, "shared": False, "fixed": {"rho": 0}}
    exact = fit_mpa(rows, **options)
    monkeypatch.setitem(lattice.DEPTHS, 1, 5.0)
    assert abs(exact.dist.logpmf(rows).sum() - exact.loglik) > 0.5
    assert fit_mpa(rows, **options).loglik == pytest.approx(exact.loglik, abs=0.01)
    monkeypatch.setattr(lattice, "STRIP", -0.1)  # Even the finest rule's steps are now too long.
    with pytest.warns(UserWarning, match="A finer quadrature rule moves the log-likelihood"):
        fit_mpa(rows, **options)


def test_select_finds_the_model_behind_the_data_whatever_the_workers():
    truth = pa.stats.latent_factors(pa.stats.mpa([2, 1.5], 0, 0.0), [[0.7, -0.6]])
    rows = truth.rvs(1500, rng=1)
    best = pa.select(rows, max_classes=3, max_factors=1)
    assert best.search.loc[0, ["family", "rho", "shared", "factors"]].tolist() == [
        "mpa",
        "none",
        "none",
        1,
    ]
    assert best.bic == pytest.approx(best.search["bic"].min())
    assert set(best.search["family"]) == {"mpa", "wmpa", "gamma_mpa", "nb_mpa"}
    pd.testing.assert_frame_equal(
        pa.select(rows, max_classes=3, max_factors=1, n_jobs=2).search, best.search
    )


@pytest.mark.slow
def test_select_stops_adding_classes_that_cannot_catch_up_with_a_factor():
    truth = pa.stats.latent_factors(pa.stats.mpa([3, 3, 3, 3], 0, 0.0), [[0.9, -0.9, 0.8, -0.8]])
    search = pa.select(truth.rvs(600, rng=1), max_classes=8, max_factors=1).search
    by_size = search[search["classes"] > 1].groupby("classes")["bic"].min()
    assert search.loc[0, "factors"] == 1
    assert by_size.is_monotonic_decreasing  # So the last class still paid for itself.
    assert 2 < by_size.index[-1] < 8


def test_compare_ranks_fits_of_the_same_data_and_rivals_with_covariates():
    ranking = pa.compare({name: fitted(name) for name in ("plain", "classes", "nb")})
    assert ranking.loc["nb", "aic"] == fitted("nb").aic
    with pytest.raises(ValueError, match="different data"):
        pa.compare([fitted("plain"), fitted("top-coded")])
    rivals = pa.compare(people(), ["mpa", "minb", "mzinb_i"], formula="a + b ~ x + g")
    expected = pa.fit(people(), "a + b ~ x + g", family="mpa", shared=True).loglik
    assert rivals.loc["mpa", "loglik"] == pytest.approx(expected)
    assert rivals["n_params"].to_dict() == {"mpa": 10, "minb": 10, "mzinb_i": 11}


@functools.cache
def with_class_terms():
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"x": rng.normal(size=1500), "income": rng.normal(5e4, 1e4, 1500)})
    is_high = rng.random(1500) < special.expit((frame["income"] - 5.5e4) / 1e4)
    lam = np.exp(0.3 * frame[["x"]].to_numpy()) * np.where(is_high.values[:, None], [5, 3], 0.7)
    frame[["a", "b"]] = rng.poisson(lam)
    options = {"classes": 2, "terms": {"weight": "~ income"}, "shared": False, "fixed": {"rho": 0}}
    return frame, options, fit_mpa(frame, "a + b ~ x", **options)


def test_terms_on_the_weights_give_the_plain_likelihood_and_its_errors():
    frame, _, fit = with_class_terms()
    free = [x for x in fit.params.index if x.startswith(("beta", "multiplier[2"))]

    def by_class(values):
        beta, high, odds = values[:4].reshape(2, 2), values[4:6], values[6:]
        chance = special.expit(odds[0] + odds[1] * frame["income"].to_numpy())
        low = (1 - chance.mean() * high) / (1 - chance.mean())
        lam = np.exp(beta[:, 0] + frame[["x"]].to_numpy() * beta[:, 1])
        given = [stats.poisson.pmf(frame[["a", "b"]], lam * x).prod(axis=1) for x in (low, high)]
        return np.column_stack([1 - chance, chance]) * np.transpose(given), chance

    def loglik(values):
        return np.log(by_class(values)[0].sum(axis=1)).sum()

    at, errors = fit.params[free].to_numpy(), fit.std_errors[free].to_numpy()
    joint, chance = by_class(at)
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-6)
    assert (fit.n_params, fit.params["weight[2]"]) == (8, pytest.approx(chance.mean()))
    assert_allclose(fit.latent()["class[2]"], joint[:, 1] / joint.sum(axis=1), atol=1e-8)
    hessian = approx_hess(0 * at, lambda step: loglik(at + errors * step), epsilon=0.01)
    assert_allclose(np.linalg.inv(-hessian).diagonal(), 1, rtol=0.01)
    with pytest.raises(ValueError, match=r"terms\['weight'\] bend the means"):
        fit.relativities()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_terms_on_the_weights_give_means_where_there_are_no_errors(monkeypatch):
    frame, options, _ = with_class_terms()
    frame = frame[:200].assign(site=np.arange(200) % 4)
    monkeypatch.setattr("pymc_polyaeppli.estimation.errors._covariance.SINGULAR", 2.0)
    fit = fit_mpa(frame, "a + b ~ x + (1 | site)", **options | {"shared": "~ ."})
    assert fit.std_errors.isna().all()
    new = frame[:3].assign(site=4)
    found = fit.predict_mean(new)
    assert_allclose(found["mean"], fit.predict(new).mean().ravel())
    assert found[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.slow
def test_nuts_agrees_on_terms_on_the_weights():
    frame, options, fit = with_class_terms()
    model = build_mpa(frame, "a + b ~ x", **options)
    idata = pm.sample(400, tune=400, chains=2, model=model, random_seed=1)
    draws = idata.posterior["beta_weight"].sel({"class": 2})
    errors = fit.std_errors.filter(like="beta_weight")
    gaps = draws.mean(["chain", "draw"]).to_numpy() - fit.params[errors.index]
    assert (gaps.abs() < 0.4 * errors).all()
    assert_allclose(draws.std(["chain", "draw"]), errors, rtol=0.2)
    assert pa.score(idata, frame).sum() == pytest.approx(fit.loglik, abs=2)
