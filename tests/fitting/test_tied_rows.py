"""Shared clusters, zeros and mixtures under groups and series, and the dot in `shared`."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_polyaeppli as pa
from tests.bayes.test_posteriors import prior_as_posterior
from tests.real_data import REGRESSIONS
from tests.support import fit_mpa, replications, slow_if

pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit is on the boundary", "ignore:The fitted mean"
)

FORMULA = "a + b ~ x + (1 | id)"
TRUTH = {
    "beta[a, Intercept]": -0.3,
    "beta[a, x]": 0.3,
    "beta[b, Intercept]": -0.5,
    "beta[b, x]": -0.2,
    "rho": 0.15,
    "sd_id[a, Intercept]": 0.8,
    "sd_id[b, Intercept]": 1.0,
    "corr_id[a, b]": 0.4,
}
LAWS = {
    "shared": ({}, {"beta_shared[Intercept]": -1.0}),
    "inflated": ({"zero_inflated": True}, {"beta_shared[Intercept]": -1.0, "psi": 0.8}),
    "classes": (
        {"classes": 2, "shared": False},
        {"weight[1]": 0.6, "multiplier[1, a]": 0.3, "multiplier[1, b]": 0.4},
    ),
    "factor": ({"factors": 1, "shared": False}, {"loading[1, a]": 0.6, "loading[1, b]": 0.5}),
}


def law_at(p, x, z):
    """Return the law of rows whose units' standardised effects are z, on a last axis."""
    r = p["corr_id[a, b]"]
    effects = np.stack([z[..., 0], r * z[..., 0] + np.sqrt(1 - r * r) * z[..., 1]], -1)
    level, slope, sd = (
        np.array([p[label.format(margin)] for margin in "ab"])
        for label in ("beta[{}, Intercept]", "beta[{}, x]", "sd_id[{}, Intercept]")
    )
    lam = np.exp(level + np.outer(x, slope) + sd * effects)
    law = pa.stats.mpa(lam, np.exp(p.get("beta_shared[Intercept]", -np.inf)), p["rho"])
    if "psi" in p:
        return pa.stats.zero_inflated(law, p["psi"])
    if "weight[1]" in p:
        w, first = p["weight[1]"], np.array([p["multiplier[1, a]"], p["multiplier[1, b]"]])
        return pa.stats.latent_classes(law, [w, 1 - w], [first, (1 - w * first) / (1 - w)])
    if "loading[1, a]" in p:
        return pa.stats.latent_factors(law, [[p["loading[1, a]"], p["loading[1, b]"]]])
    return law


def units(name, seed, n_units=500):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(3 * n_units) // 3, "x": rng.normal(size=3 * n_units)})
    z = rng.normal(size=(n_units, 2))[frame["id"]]
    frame[["a", "b"]] = law_at(TRUTH | LAWS[name][1], frame["x"], z).rvs(rng=rng)
    return frame


def exact_loglik(p, frame):
    """Sum over each unit's effects by the trapezoid rule."""
    axis = np.linspace(-4.5, 4.5, 31)
    z = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 1, 2)
    z = z[(z**2).sum(axis=(1, 2)) < 4.6**2]
    by_unit = law_at(p, frame["x"], z).logpmf(frame[["a", "b"]]).reshape(len(z), -1, 3).sum(-1)
    weights = np.exp(-(z**2).sum(axis=-1) / 2)
    return logsumexp(by_unit, axis=0, b=weights / weights.sum()).sum()


@pytest.mark.parametrize("name", slow_if(lambda x: x != "shared", LAWS))
def test_the_estimates_are_near_the_exact_maximum(name):
    frame = units(name, 1, 250 if name == "factor" else 500)
    fit = fit_mpa(frame, FORMULA, **LAWS[name][0])
    labels = [x for x in TRUTH | LAWS[name][1] if x not in fit.on_boundary]
    at_estimates, slopes = exact_loglik(fit.params, frame), []
    for label in labels:
        step = 1e-3 * fit.std_errors[label]
        moved = fit.params + step * (fit.params.index == label)
        slopes.append((exact_loglik(moved, frame) - at_estimates) / step)
    assert fit.converged
    assert slopes @ fit.cov_params.loc[labels, labels] @ slopes / 2 < 1  # What Newton would gain.
    assert fit.loglik == pytest.approx(at_estimates, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_intervals_cover(name):
    truth, covered = pd.Series(TRUTH | LAWS[name][1]), []
    for seed in range(replications(20)):
        ends = fit_mpa(units(name, seed, 300), FORMULA, **LAWS[name][0]).conf_int().loc[truth.index]
        covered += list(truth.between(ends["lower"], ends["upper"])[ends["lower"].notna()])
    assert np.sum(covered) >= stats.binom.ppf(1e-3, len(covered), 0.95)


def random_problem(seed, k=2, n_units=60):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 7)
    frame = pd.DataFrame({"id": np.arange(n_units * size) // size}).assign(
        t=lambda x: x.index % size
    )
    frame["x"] = rng.normal(size=len(frame))
    effects = rng.normal(size=(n_units, k + 1)) @ rng.normal(0, 0.7 / k**0.5, (k + 1, k + 1))
    rates = np.exp(rng.uniform(-1.5, 2.5, k + 1) + effects[frame["id"]] + 0.3 * frame[["x"]].values)
    shared, rho = rates[:, -1] * rng.choice([0, 0.3, 1]), rng.choice([0, 0.2, 0.5])
    law = pa.stats.nb_mpa(rates[:, :-1], shared, rho, alpha_margins=rng.uniform(1, 20, k))
    frame[list("abcdef"[:k])] = law.rvs(rng=rng)
    return frame, " + ".join("abcdef"[:k]) + " ~ x + " + ["(1 | id)", "ar1(t | id)"][seed % 2]


@pytest.mark.parametrize("seed", slow_if(lambda seed: seed > 1, range(12)))
def test_no_fit_ends_clearly_below_a_model_that_it_contains(seed):
    frame, formula = random_problem(seed)
    apart, constant, dot = (fit_mpa(frame, formula, shared=x) for x in (False, True, "~ ."))
    inflated = fit_mpa(frame, formula, shared=False, zero_inflated=True)
    for small, large in ((apart, constant), (constant, dot), (apart, inflated)):
        assert large.converged
        assert large.loglik > small.loglik - 1


@pytest.mark.slow
def test_classes_on_top_of_states_converge():
    data, formula, options = REGRESSIONS["Fatalities"]
    plain = fit_mpa(data(), formula + " + (1 | state)", shared=False, **options)
    fit = plain.refit(classes=2)
    assert fit.converged
    assert plain.loglik - 0.1 < fit.loglik < plain.loglik + 100


@pytest.mark.slow
def test_six_margins_work():
    frame, formula = random_problem(4, k=6, n_units=100)
    fit = pa.fit(frame, formula, family="nb_mpa", shared="~ .")
    assert fit.converged
    assert fit.loglik > fit.refit(shared=False).loglik - 1


def test_too_many_tied_margins_are_refused():
    frame = pd.DataFrame(np.ones((40, 8), int)).add_prefix("y")
    with pytest.raises(ValueError, match="effects on 8 rates; the limit is 7"):
        fit_mpa(frame.assign(id=frame.index // 2), " + ".join(frame) + " ~ (1 | id)")


@functools.cache
def with_dot(term):
    frame = random_problem(6)[0]
    return fit_mpa(frame, f"a + b ~ s(x) + {term}", shared="~ . - s(x)"), frame


@pytest.mark.parametrize(
    "term", slow_if(lambda x: "t" in x, ["(1 | id)", "(1 + t | id)", "ar1(t | id)"])
)
@pytest.mark.slow
def test_a_dot_makes_the_shared_rate_one_more_column(term, tmp_path):
    (fit, frame), key = with_dot(term), "ar1_id" if "ar1" in term else "id"
    assert fit.params.filter(like="beta_shared").index.tolist() == ["beta_shared[Intercept]"]
    assert len(fit.params.filter(like=f"sd_shared_{key}")) == 1 + ("+" in term)
    assert "+" in term or f"corr_{key}[a, shared]" in fit.params
    assert set(fit.effects(key).index.get_level_values("margin")) == {"a", "b", "shared"}

    fit.save(tmp_path / "fit.json")
    own = frame[frame["id"] == 0]
    rated = pa.load(tmp_path / "fit.json").predict(own.assign(id=-1), history=own.assign(id=-1))
    assert_allclose(rated.mean(), fit.predict(own).mean(), rtol=0.03)

    model = pa.build_model(frame, fit.formula, family="mpa", shared=fit.options["shared"])
    drawn = prior_as_posterior(model, 3)
    assert drawn.posterior[f"sd_shared_{key}"].min() > 0
    logp = pm.compute_log_likelihood(drawn, model=model, progressbar=False).log_likelihood["y"]
    assert_allclose(pa.score(drawn, frame), np.log(np.exp(logp).mean(["chain", "draw"])))


def test_a_term_that_is_written_out_in_shared_stays_independent():
    fit = fit_mpa(random_problem(6)[0], FORMULA, shared="~ . + (1 | id)")
    assert fit.params.filter(regex="shared").index.tolist() == [
        "beta_shared[Intercept]",
        "beta_shared[x]",
        "sd_shared_id[Intercept]",
    ]
