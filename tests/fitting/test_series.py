"""Series in time, expectation propagation, and histories under random effects."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_polyaeppli as pa
from tests.real_data import REGRESSIONS
from tests.support import build_mpa, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}
NEGBIN = {"family": "nb_mpa", **POISSON}
PANEL = "a + b ~ x + ar1(t | id)"
COV = np.array([[0.64, 0.24], [0.24, 0.36]])


def simulated(seed, n_units, n_periods, level=0.0, phi=0.7):
    """Return shuffled rows, a fifth of which are left out, with their true means."""
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], COV, (n_periods, n_units))
    for t in range(1, n_periods):
        effects[t] = phi * effects[t - 1] + np.sqrt(1 - phi**2) * effects[t]
    t, unit = np.divmod(np.arange(n_periods * n_units), n_units)
    frame = pd.DataFrame({"t": t, "id": unit, "x": rng.normal(size=len(t))})
    means = np.exp(level + effects.reshape(-1, 2) + np.outer(frame["x"], [0.3, -0.2]))
    frame[["mean_a", "mean_b"]], frame[["a", "b"]] = means, rng.poisson(means)
    return frame.sample(frac=0.8, random_state=seed)


@functools.cache
def panel():
    frame = simulated(1, 300, 5)
    return frame, fit_mpa(frame, PANEL, **POISSON)


@pytest.mark.parametrize("with_wider_group", [False, True])
def test_a_series_is_a_dense_gaussian_process(with_wider_group):
    """With the group, the series is among the dense effects."""
    frame = simulated(2, 3, 12, level=3.5).assign(t=lambda x: x["t"] ** 1.2 / 3)
    frame = pd.concat([frame, frame.assign(x=0.0)], ignore_index=True)
    frame["g"] = np.arange(len(frame)) % (40 if with_wider_group else 3)
    fit = fit_mpa(
        frame, PANEL + " + (1 | g)", shared=False, fixed={"rho": 0, "sd_g": 0.2, "corr_g": 0}
    )
    assert "Laplace" in repr(fit)
    # Between periods, before and after them all, and in a new unit.
    new = pd.DataFrame({"id": [0, 1, 1, 2, 2, 9], "t": [1.01, 2.2, -1, 7, 9, 3], "x": 0, "g": 1})
    rows, p, n = pd.concat([frame, new]), fit.params, 2 * len(frame)
    t, unit, g = (rows[x].to_numpy() for x in ("t", "id", "g"))
    sd, r = p.filter(like="sd_ar1").to_numpy(), p["corr_ar1_id[a, b]"]
    in_time = p["phi_ar1_id"] ** abs(t - t[:, None]) * (unit == unit[:, None])
    prior = np.kron(in_time, np.outer(sd, sd) * [[1, r], [r, 1]])
    prior += np.kron(g == g[:, None], 0.04 * np.eye(2))
    beta = p.filter(like="beta").to_numpy().reshape(2, 2)
    fixed = (np.c_[np.ones(len(rows)), rows["x"]] @ beta.T).ravel()
    counts, known = frame[["a", "b"]].to_numpy().ravel(), prior[:n, :n]

    def means(weights):
        return np.exp(fixed[:n] + known @ weights)

    start = np.linalg.solve(known + np.diag(1 / (counts + 1)), np.log(counts + 1) - fixed[:n])
    weights = optimize.root(lambda w: counts - means(w) - w, start, tol=1e-13).x
    joint = stats.poisson.logpmf(counts, means(weights)).sum() - weights @ known @ weights / 2
    logs = np.linalg.slogdet(np.eye(n) + known * means(weights))[1]
    assert fit.loglik == pytest.approx(joint - logs / 2, abs=1e-3)
    left = prior - prior[:, :n] @ np.linalg.solve(known + np.diag(1 / means(weights)), prior[:n])
    expected = np.exp(fixed + prior[:, :n] @ weights + left.diagonal() / 2)
    assert_allclose(fit.predict(rows).mean().ravel(), expected, 1e-4)


@pytest.mark.parametrize("rho", [0, 0.4])
def test_propagation_is_exact_for_units_of_one_row(rho):
    frame = simulated(3, 400, 1, level=-0.5)
    options = {"shared": False, "fixed": {"rho": rho}}
    fit = fit_mpa(frame, "a ~ x + (1 | id)", **options)
    exact = fit_mpa(frame, "a ~ x", factors=1, **options)
    assert "expectation propagation" in repr(fit)
    assert fit.loglik == pytest.approx(exact.loglik, abs=2e-3)
    # A factor's multiplier has mean 1, and an effect mean 0, so the intercepts differ.
    assert_allclose(fit.params[1:], exact.params[1:], atol=2e-3)
    assert_allclose(fit.std_errors[1:], exact.std_errors[1:], rtol=0.02)


def test_thin_real_units_agree_with_the_exact_panel():
    past = REGRESSIONS["rwm5yr"][0]().query("year < 1988")
    formula = "hospvis ~ age + female + outwork + hhninc"
    fit = fit_mpa(past, formula + " + (1 | id)", **NEGBIN)
    exact = fit_mpa(past, formula, factors=1, panel="id", **NEGBIN)
    assert fit.params.iloc[-1] == pytest.approx(exact.params.iloc[-1], rel=0.07)
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.002 * past["id"].nunique())


def test_a_history_of_the_training_rows_changes_nothing(tmp_path):
    frame = panel()[0].assign(g=lambda x: x["id"] % 7)
    frame["a"] += frame["g"] // 3
    fit = fit_mpa(frame, PANEL + " + (1 | g)", **POISSON)
    fit.save(tmp_path / "fit.json")
    new, loaded = frame[:20].assign(t=np.arange(20) / 3), pa.load(tmp_path / "fit.json")
    renamed = (x.assign(id=x["id"] + 1000) for x in (new, frame))
    found = loaded.predict_mean(next(renamed), history=next(renamed))
    assert_allclose(found["mean"], fit.predict_mean(new)["mean"], rtol=0.01)
    assert_allclose(found, fit.predict_mean(new), rtol=0.04)
    assert_allclose(fit.score(new, history=False), fit.score(new.assign(id=-1)))
    assert_allclose(fit.score(new, history=frame[:1].assign(id=-5)), fit.score(new, history=False))


def test_more_claims_count_for_more_and_recent_ones_for_most():
    counts = np.array(np.meshgrid(*[[0, 1, 2, 5, 30]] * 3, indexing="ij")).reshape(3, -1).T
    units = np.arange(len(counts))
    history = pd.concat(
        pd.DataFrame({"id": units, "t": t, "a": counts[:, t], "b": counts[:, 2], "x": 0})
        for t in range(2)
    )
    new = pd.DataFrame({"id": units, "t": 2, "x": 0})
    means = panel()[1].predict(new, history=history).mean().reshape(5, 5, 5, 2)
    for axis, margin in ((0, 0), (1, 0), (2, 1)):
        assert (np.diff(means[..., margin], axis=axis) > 0).all()
    assert (means[0, 1:, :, 0] > means[1:, 0, :, 0]).all()


def test_a_forecast_decays_to_the_population_and_its_interval_widens():
    fit, history = panel()[1], pd.DataFrame({"id": "p", "t": [0, 1], "a": 9, "b": 1, "x": 0})
    new = pd.DataFrame({"id": "p", "t": [2, 3, 5, 200], "x": 0})
    found = fit.predict_mean(new, history=history).xs("a", level="margin")
    assert (np.diff(found["mean"]) < 0).all()
    assert (np.diff(found["upper"] / found["lower"]) > 0).all()
    assert_allclose(found.iloc[-1], fit.predict_mean(new, history=False).iloc[0])
    residuals = fit.residuals(new.assign(a=4, b=1), history=history, random_seed=1)["a"]
    assert residuals.iloc[0] < 0.5 < residuals.iloc[-1]


def test_the_residuals_of_thin_levels_are_standard_normal():
    residuals = panel()[1].residuals(random_seed=1)
    assert_allclose([residuals.mean(), residuals.std()], [[0, 0], [1, 1]], atol=0.07)


def test_draws_of_unseen_periods_are_joint():
    frame, fit = panel()
    unit = frame["id"].iloc[0]
    new = pd.DataFrame({"id": [unit] * 3 + [-1] * 3, "t": [1.3, 1.6, 7, 1, 2, 4], "x": 0})
    drawn = pa.predict(fit.sample(4000, random_seed=1), new, random_seed=1).predictions["mean"]
    logs = np.log(drawn.to_numpy()[0, :, :, 0])
    ends = np.log(fit.predict_mean(new).xs("a", level="margin"))
    assert_allclose(logs.mean(axis=0), (ends["lower"] + ends["upper"]) / 2, atol=0.04)
    assert_allclose(logs.std(axis=0), (ends["upper"] - ends["lower"]) / 3.92, rtol=0.04)
    assert_allclose(
        np.corrcoef(logs.T)[3, 4:], fit.params["phi_ar1_id"] ** np.array([1, 3]), atol=0.05
    )


def test_the_prior_of_a_model_has_the_series_covariance():
    frame = pd.DataFrame({"t": [0, 1, 2, 4, 4.5, 9, 0, 3], "id": [0] * 6 + [1] * 2, "a": 1})
    fixed = {"phi_ar1_id": 0.8, "sd_ar1_id": 0.5}
    model = build_mpa(frame, "a ~ ar1(t | id)", shared=False, fixed=fixed)
    drawn = pm.draw(model["effect_ar1_id"], 5000, random_seed=1)[..., 0]
    t, unit = frame["t"].to_numpy(), frame["id"].to_numpy()
    assert_allclose(
        np.cov(drawn.T), 0.25 * 0.8 ** abs(t - t[:, None]) * (unit == unit[:, None]), atol=0.02
    )


def test_the_unit_of_time_does_not_matter():
    frame, fit = panel()
    daily = fit_mpa(frame.assign(t=365 * frame["t"] + 7e5), PANEL, **POISSON)
    assert daily.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert daily.params["phi_ar1_id"] ** 365 == pytest.approx(fit.params["phi_ar1_id"], 1e-3)


@pytest.mark.parametrize("phi", [0, 1])
def test_a_persistence_at_an_end_is_a_boundary(phi):
    frame = simulated(4, 60, 4, level=2, phi=phi)
    if phi:
        frame["a"] = frame.groupby("id")["a"].transform("first")
    else:
        frame["a"] = np.where(frame["t"] % 2, 3, 20)
    with pytest.warns(UserWarning, match="phi_ar1_id is at an end of its range"):
        fit = fit_mpa(frame, "a ~ ar1(t | id)", **POISSON)
    assert fit.converged
    assert fit.params["phi_ar1_id"] == pytest.approx(phi, abs=1e-4)


def test_a_population_mean_that_is_far_off_gets_a_warning():
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.repeat(5.0 * (rng.random(300) < 0.05), 3))
    with pytest.warns(UserWarning, match=r"The fitted mean of a is .* above"):
        fit_mpa(pd.DataFrame({"a": counts, "id": np.arange(900) // 3}), "a ~ (1 | id)", **POISSON)


def test_a_history_has_the_fits_frequencies():
    frame = simulated(1, 40, 4).assign(n=lambda x: x["id"] % 3)
    fit, new = fit_mpa(frame, PANEL, frequencies="n", **POISSON), frame[:10].assign(t=5)
    assert_allclose(fit.score(new, history=frame), fit.score(new), atol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ar1(text)", r"ar1\(text\) needs numbers"),
        ("ar1(two | id)", r"ar1\(two \| id\) needs at least 3 periods"),
        ("ar1(id | id)", "a series with more than one"),
        ("ar1(t + 1)", r"write ar1\(month\), or ar1\(year \| id\)"),
        ("ar1(t | id) + ar1(x | id)", "a second series named ar1_id"),
        ("ar1(endless)", "must be finite"),
    ],
)
def test_what_is_no_series_is_refused(term, message):
    frame = panel()[0].assign(text="a", two=lambda x: x["t"] % 2, endless=np.inf)
    with pytest.raises(ValueError, match=message):
        fit_mpa(frame, f"a ~ {term}")


@pytest.mark.slow
def test_select_adds_no_mixing_law_to_thin_levels():
    search = pa.select(panel()[0], PANEL).search
    assert search.loc[0, ["family", "rho"]].tolist() in (["mpa", "none"], ["wmpa", "none"])
    assert search[["classes", "factors"]].nunique().eq(1).all()
    assert "~ ." in set(search["shared"])


@pytest.mark.slow
@pytest.mark.parametrize(("n_units", "n_periods"), [(150, 6), (1, 400)])
def test_the_truth_is_recovered_and_forecasts_hold_their_level(n_units, n_periods):
    estimates, held = [], []
    for seed in range(100):
        frame = simulated(seed, n_units, n_periods + 3, level=0.5)
        past, future = frame[frame["t"] < n_periods], frame[frame["t"] >= n_periods]
        fit = fit_mpa(past, PANEL if n_units > 1 else "a + b ~ x + ar1(t)", **POISSON)
        estimates.append(fit.params.filter(like="ar1"))
        if len(future):
            ends, truth = fit.predict_mean(future), np.ravel(future[["mean_a", "mean_b"]])
            held.extend((ends["lower"] < truth) & (truth < ends["upper"]))
    print(np.mean(estimates, axis=0), np.mean(held))
    assert_allclose(np.mean(estimates, axis=0), [0.8, 0.6, 0.5, 0.7], atol=0.03)
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.slow
def test_propagation_agrees_with_nuts():
    frame = simulated(5, 120, 5)
    idata = pm.sample(model=build_mpa(frame, PANEL, **POISSON), random_seed=1, progressbar=False)
    fit = fit_mpa(frame, PANEL, **POISSON)
    for name in ("sd_ar1_id", "corr_ar1_id", "phi_ar1_id"):
        draws, errors = idata.posterior[name], fit.std_errors.filter(like=name)
        gaps = fit.params.filter(like=name) - np.ravel(draws.mean(["chain", "draw"]))
        assert (abs(gaps) < 0.6 * errors).all()
        assert_allclose(errors, np.ravel(draws.std(["chain", "draw"])), rtol=0.2)
