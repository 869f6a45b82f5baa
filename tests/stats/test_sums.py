"""Portfolios, tail means and large quantiles."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests.support import assert_draws_follow, every_family, frozen, grid


def convolved(total, length):
    rows = total.pmf(np.arange(length)[:, None]).T
    return functools.reduce(lambda a, b: np.convolve(a, b)[:length], rows)


@every_family
def test_a_portfolio_is_the_convolution_of_its_rows(family):
    lam = np.random.default_rng(1).gamma(1, 0.5, (20, 3))[np.arange(30) % 20]
    d = frozen(family, lam, 0.1, (0.1, 0.3, 0.5))
    for margins in ([0, 1, 2], [2]):
        exact, found = convolved(d.marginal(margins).total(), 280), d.portfolio(margins)
        assert_allclose(found.cdf(np.arange(280)), exact.cumsum(), atol=1e-10, rtol=0)
        assert found.mean() == pytest.approx(exact @ np.arange(280))
        assert found.ppf(0.999) == (exact.cumsum() < 0.999).sum()
    few = frozen(family, lam[:3], 0.1).portfolio(0)
    assert_draws_follow(few.rvs(20_000, rng=1), few.pmf)


def test_a_heavy_tail_does_not_wrap_round():
    d = pa.stats.nb_mpa(np.full((50, 1), 2.0), 0, 0, alpha_margins=[0.01])
    exact, values = stats.nbinom(0.5, 0.01 / 2.01), np.array([0, 3, 100, 1000, 3000])
    assert_allclose(d.portfolio().cdf(values), exact.cdf(values), atol=1e-10, rtol=0)
    assert d.portfolio().ppf(1 - 1e-6) == exact.ppf(1 - 1e-6)


def test_a_portfolio_past_a_million_events_is_poisson_where_it_should_be():
    d, exact = pa.stats.mpa(np.full((10**6, 2), [1.0, 2.0]), 0, 0), stats.poisson(3e6)
    values = exact.ppf([1e-6, 0.5, 0.995])
    assert_allclose(d.portfolio().cdf(values), exact.cdf(values), atol=2e-16 * 10**6, rtol=0)


@pytest.mark.parametrize("q", [0, 0.3, 0.99, 0.9999])
def test_the_tail_mean_averages_the_quantiles_beyond(q):
    d, counts = frozen("nb_mpa"), np.arange(400)
    laws = d.total(), d.portfolio(), d.conditional({0: 2}).total(), pa.stats.polya_aeppli(3, 0.4)
    for law in laws:
        beyond = np.diff(np.maximum(law.pmf(counts).cumsum(), q), prepend=q)
        assert law.tail_mean(q) == pytest.approx(beyond @ counts / (1 - q), rel=1e-6)


def test_a_large_quantile_by_fourier_inversion_is_that_of_the_exact_sums():
    total = frozen("wmpa", [[500, 400], [300, 800]], 100, 0.3).total()
    quantiles = total.ppf([[0.01], [0.99]])
    assert (total.cdf(quantiles - 1) < [[0.01], [0.99]]).all()
    assert (total.cdf(quantiles) >= [[0.01], [0.99]]).all()


def test_the_generating_function_takes_complex_points():
    found = pa.stats.mpa([1, 1], 0.5, 0.3).pgf([np.exp(0.5j)] * 2)
    assert found == pytest.approx(-0.0179 + 0.3731j, abs=1e-4)
    with pytest.raises(ValueError, match="and real"):
        pa.stats.mpa([1, 1], 0.5, 0.3).pmf([1j, 0])


@pytest.mark.parametrize("rows", [[[2.7e6, 2.7e6]], [[1e8, 1e8]], [[4e6, 0], [1, 2], [3e6, 1e3]]])
def test_a_portfolio_of_huge_rows_is_the_poisson_law_of_their_sum(rows):
    d, exact = pa.stats.mpa(rows, 0, 0).portfolio(), stats.poisson(np.sum(rows))
    quantiles = exact.ppf(q := [0.025, 0.5, 0.995])
    assert d.ppf(q).tolist() == quantiles.tolist()
    assert_allclose(d.cdf(quantiles), exact.cdf(quantiles), rtol=0, atol=1e-15 * np.sum(rows))


def test_sums_that_are_too_large_are_refused_before_any_probability(monkeypatch):
    monkeypatch.setattr("pymc_polyaeppli.stats._view.View.components", pytest.fail)
    with pytest.raises(ValueError, match="past the limit of 50,000"):
        pa.stats.mpa([4e4, 4e4], 100, 0.3).total().ppf(0.5)
    with pytest.raises(ValueError, match="The law of this sum would hold"):
        pa.stats.mpa([[1e10, 1e10]], 0, 0).portfolio().ppf(0.5)


def listed_costs(d, costs):
    """Return the amounts that one row of two margins can cost, in order, and their chances."""
    cells = grid(70, 70).reshape(-1, 2)
    amounts, which = np.unique((cells @ costs).round(9), return_inverse=True)
    return amounts, np.bincount(which, d.pmf(cells))


@every_family
@pytest.mark.parametrize("costs", [(1200, 300), (0.35, 1.2), (7, 0)])
def test_costs_with_a_common_divisor_have_an_exact_total(family, costs):
    amounts, chances = listed_costs(frozen(family, [0.5, 1.25], alpha=8), costs)
    total = frozen(family, [[0.5, 1.25]], alpha=8).portfolio(dict(enumerate(costs)))
    assert_allclose(total.cdf(amounts[:40]), chances.cumsum()[:40], atol=1e-9)
    assert_allclose(total.pmf(amounts[:40]), chances[:40], atol=1e-9)
    assert_allclose(total.ppf(0.99), amounts[np.searchsorted(chances.cumsum(), 0.99)])
    assert_allclose(total.mean(), amounts @ chances)
    assert_allclose(total.var(), amounts**2 @ chances - total.mean() ** 2)


def test_awkward_costs_keep_the_mean_and_nearly_the_quantiles():
    d = pa.stats.mpa(np.full((300, 2), 0.4), 0.2, 0.3)
    costs = [1234.567891, 89.0123456]
    total, draws = d.portfolio(dict(enumerate(costs))), d.rvs((20_000, 300), rng=1).sum(1) @ costs
    assert_allclose(total.mean(), d.mean().sum(axis=0) @ costs)
    levels = np.array([0.05, 0.5, 0.9, 0.99])
    below = (draws[:, None] <= total.ppf(levels)).mean(axis=0)
    assert (abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / len(draws))).all()
    assert total.tail_mean(0.9) == pytest.approx(np.sort(draws)[-2000:].mean(), rel=0.004)


@pytest.mark.parametrize("costs", [{0: -1, 1: 2}, {0: 0}, {0: np.nan}, {0: np.inf}, {0: [1, 2]}])
def test_a_cost_must_be_one_number_that_is_not_negative(costs):
    with pytest.raises(ValueError, match="cost must be one finite number"):
        pa.stats.mpa([[1, 2]], 0, 0.1).portfolio(costs)


def test_a_portfolio_of_no_rows_is_refused():
    with pytest.raises(ValueError, match="at least one row"):
        pa.stats.mpa(np.ones((0, 2)), 0.1, 0.1).portfolio()
