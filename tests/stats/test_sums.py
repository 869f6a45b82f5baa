"""Portfolios, tail means and large quantiles."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests.support import assert_draws_follow, every_family, frozen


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
