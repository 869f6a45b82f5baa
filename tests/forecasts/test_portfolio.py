"""Totals over rows that share something, against sums written out from the estimates."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests import calibration
from tests.calibration import quiet_fit, weekly_series, with_counts, with_known_estimates

POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}}
NODES = np.linspace(-6, 6, 601)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def assert_law(total, values, cdf):
    """Kolmogorov's bound, which 50,000 draws pass once in 10,000 times."""
    assert_allclose(total.cdf(values), cdf, atol=0.01)


@functools.cache
def sites():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"site": np.arange(240) // 4, "x": rng.normal(size=240)})
    logs = 1.5 + 0.3 * frame[["x"]].to_numpy() + rng.normal(0, 0.6, (60, 2))[frame["site"]]
    return with_counts(frame, logs, rng, alpha=1e6)


@functools.cache
def by_site():
    return with_known_estimates(quiet_fit(sites(), "a ~ x + (1 | site)", **POISSON))


def rates_of(fit, rows):
    return np.exp(fit.params["beta[a, Intercept]"] + fit.params["beta[a, x]"] * rows["x"])


def test_rows_of_a_new_level_share_its_effect():
    fit, new = by_site(), sites()[:10].assign(site=-1)
    means = rates_of(fit, new).sum() * np.exp(fit.params["sd_site[a, Intercept]"] * NODES)
    values = np.arange(0, 300, 5)
    assert_law(
        fit.predict(new).portfolio(), values, stats.poisson.cdf(values[:, None], means) @ WEIGHTS
    )


def test_rows_of_different_new_levels_do_not():
    fit, new = by_site(), sites()[:30].assign(site=-1 - np.arange(30))
    means = np.outer(rates_of(fit, new), np.exp(fit.params["sd_site[a, Intercept]"] * NODES))
    values = np.arange(400)
    pmfs = stats.poisson.pmf(values[:, None, None], means) @ WEIGHTS
    total = functools.reduce(lambda a, b: np.convolve(a, b)[:400], pmfs.T)
    assert_law(fit.predict(new).portfolio(), values, total.cumsum())


def test_rows_of_a_known_level_share_the_error_of_its_effect():
    """Many rows of one level vary as that level's mean does, given its four counts."""
    fit, own = by_site(), sites()[:4]
    new = own.iloc[np.zeros(200, dtype=int)]
    multipliers = np.exp(fit.params["sd_site[a, Intercept]"] * NODES)
    likelihood = stats.poisson.pmf(own["a"].sum(), rates_of(fit, own).sum() * multipliers)
    weights = WEIGHTS * likelihood / (WEIGHTS @ likelihood)
    means = rates_of(fit, new).sum() * multipliers
    mean = weights @ means
    total = fit.predict(new).portfolio()
    assert total.mean() == pytest.approx(mean, rel=0.03)
    assert total.std() == pytest.approx(np.sqrt(mean + weights @ (means - mean) ** 2), rel=0.06)


def test_rows_share_the_error_of_the_intercept():
    """The oracle has the intercept's exact posterior. Its error is most of the total's spread."""
    sd, n_new = 0.6, 300
    options = POISSON | {"fixed": {"rho": 0, "sd_site": sd}, "robust": False}
    fit = quiet_fit(sites(), "a ~ (1 | site)", **options)
    rates = np.exp(fit.params["beta[a, Intercept]"] + np.linspace(-0.5, 0.5, 101))
    sums = sites().groupby("site")["a"].sum().to_numpy()[:, None, None]
    by_site = stats.poisson.pmf(sums, 4 * np.outer(rates, np.exp(sd * NODES))) @ WEIGHTS
    posterior = by_site.prod(axis=0) / by_site.prod(axis=0).sum()

    means = rates * np.exp(sd**2 / 2)
    given_intercept = n_new * (means + means**2 * np.expm1(sd**2))
    of_intercept = n_new**2 * np.cov(means, aweights=posterior, ddof=0)
    assert of_intercept > 3 * posterior @ given_intercept
    total = fit.predict(pd.DataFrame({"site": -1 - np.arange(n_new)})).portfolio()
    assert total.std() == pytest.approx(np.sqrt(posterior @ given_intercept + of_intercept), 0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_tail_of_a_new_level_rests_on_no_single_draw(seed):
    """Five levels say little of their variance, so the total is far wider than at the estimates."""
    case = calibration.with_levels("alone", 5, seed)
    fit, new = quiet_fit(case.frame, case.formula), case.frame[:20].assign(g=5)
    total = fit.predict(new).portfolio()
    at_estimates = fit.predict(new).rvs((10_000, 20), rng=1).sum(axis=(1, 2))
    assert total.ppf(0.99) > 1.5 * np.quantile(at_estimates, 0.99)
    largest = np.sort(total.rvs(50_000, rng=1))[-500:]
    assert largest.mean() == pytest.approx(total.tail_mean(0.99), rel=0.15)


@pytest.mark.parametrize("has_empty_level", [False, True])
def test_many_sparse_levels_do_not_raise_the_total(has_empty_level):
    """The same rows again: a Poisson total, and as much variance from its estimate."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"zone": np.arange(800) // 20, "g": np.arange(800) % 7})
    frame["a"] = rng.poisson(0.25, 800) + (frame.index % 20 == 0)
    frame.loc[frame["zone"] == 3, "a"] *= not has_empty_level
    options = POISSON | {"fixed": {"rho": 0, "sd_g": 0.01}, "robust": False}
    total = quiet_fit(frame, "a ~ C(zone) + (1 | g)", **options).predict(frame).portfolio()
    seen = frame["a"].sum()
    assert_allclose([total.mean(), total.rvs(10_000, rng=1).mean()], seen, rtol=0.005)
    assert total.var() == pytest.approx(2 * seen, rel=0.05)


def test_a_sandwich_of_few_groups_for_many_coefficients_gives_no_long_tail():
    """Such a sandwich has next to no variance in some directions."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"zone": np.arange(600) // 10, "g": rng.integers(0, 30, 600)})
    frame = with_counts(
        frame, 1.5 + rng.normal(0, 0.2, (30, 1))[frame["g"]] * [1, 1], rng, alpha=1e6
    )
    total = quiet_fit(frame, "a + b ~ C(zone) + (1 | g)", **POISSON).predict(frame).portfolio()
    assert total.std() == pytest.approx(np.sqrt(2 * total.mean()), rel=0.2)


def test_future_periods_move_together():
    frame = weekly_series(0, 108)
    fit = with_known_estimates(quiet_fit(frame[:100], "a ~ ar1(week)", **POISSON))
    new = frame[:8].assign(week=500 + np.arange(8))  # The past says nothing so far ahead.
    sd, phi = fit.params.filter(regex="^(sd|phi)_")
    cov = sd**2 * phi ** abs(np.arange(8) - np.arange(8)[:, None])
    rng = np.random.default_rng(1)
    effects = rng.multivariate_normal(np.zeros(8), cov, 400_000)
    draws = rng.poisson(np.exp(fit.params["beta[a, Intercept]"] + effects).sum(axis=1))
    values = np.quantile(draws, np.linspace(0.005, 0.995, 30))
    assert_law(fit.predict(new).portfolio(), values, (draws[:, None] <= values).mean(axis=0))


@pytest.mark.parametrize("with_history", [False, True])
def test_a_panels_unit_has_one_multiplier(with_history):
    """Poisson counts under one gamma multiplier add up to a negative binomial count."""
    fit = quiet_fit(sites(), "a ~ x", panel="site", **POISSON | {"family": "gamma_mpa"})
    own, new = sites()[:4], sites()[4:14].assign(site=0)
    shape = rate = fit.params["alpha"]
    if with_history:
        shape, rate = shape + own["a"].sum(), rate + rates_of(fit, own).sum()
    exact = stats.nbinom(shape, rate / (rate + rates_of(fit, new).sum()))
    total = fit.predict(new, history=own if with_history else False).portfolio({"a": 2.5})
    assert_law(total, 2.5 * np.arange(200), exact.cdf(np.arange(200)))
    assert total.mean() == pytest.approx(2.5 * exact.mean(), rel=1e-4)


def test_draws_of_the_rows_move_together_as_their_total_does(tmp_path):
    fit = with_known_estimates(quiet_fit(sites(), "a + b ~ x + (1 | site)"))
    new, costs = sites()[:10].assign(site=-1), {"b": 300, "a": 1200}
    total = fit.predict(new).portfolio(costs)
    draws = fit.predict(new).rvs((20_000, 10), rng=1).sum(axis=1) @ [1200, 300]
    assert total.std() == pytest.approx(draws.std(), rel=0.06)
    assert total.tail_mean(0.9) == pytest.approx(np.sort(draws)[-2000:].mean(), rel=0.03)

    fit.save(tmp_path / "fit.json")
    again = pa.load(tmp_path / "fit.json").predict(new).portfolio(pd.Series(costs))
    assert again.ppf(0.99) == total.ppf(0.99)
    assert "50,000 draws" in repr(total)
    with pytest.raises(ValueError, match=r"a tail of at least 0\.0002"):
        total.ppf(1 - 1e-6)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("x", {}), ("x + (1 | site)", {}), ("x", {"panel": "site", "family": "gamma_mpa"})],
)
def test_a_row_counts_as_often_as_its_frequency(terms, options):
    frame = sites().assign(n=lambda x: 1 + x["site"] % 3)
    fit = quiet_fit(frame, f"a + b ~ {terms}", frequencies="n", **POISSON | options)
    new, history = frame[4:12], {"history": False} if options else {}
    repeated = new.loc[new.index.repeat(new["n"])].drop(columns="n")
    if options:  # Each copy of a unit is a unit.
        repeated["site"] += 100 * repeated.groupby(level=0).cumcount()
    found, expected = (fit.predict(x, **history).portfolio("b") for x in (new, repeated))
    assert_allclose(found.ppf([0.1, 0.9]), expected.ppf([0.1, 0.9]), atol=1)
    of_margins = fit.predict(new, **history).marginal(["b", "a"]).portfolio(0)
    assert_allclose([found.mean(), of_margins.mean()], expected.mean())
    assert_allclose(fit.dist.portfolio().mean(), frame["n"] @ fit.dist.mean().sum(axis=1))


@pytest.mark.slow
def test_the_points_of_an_eight_week_total_hold_their_level():
    """At the true levels, either bound fails in under one run of a thousand."""
    holds = np.mean([calibration.total_is_within(seed) for seed in range(30)], axis=0)
    assert (holds > [0.68, 0.89]).all()


def test_rows_that_all_have_the_frequency_0_are_refused():
    fit = quiet_fit(sites().assign(n=1), "a ~ x", frequencies="n")
    with pytest.raises(ValueError, match="every row the frequency 0"):
        fit.predict(sites().assign(n=0)).portfolio()
