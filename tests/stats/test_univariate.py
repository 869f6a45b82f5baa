import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_polyaeppli as pa
from tests import oracle
from tests.support import assert_draws_follow

LAWS = {"mpa": pa.stats.polya_aeppli, "wmpa": pa.stats.weighted_polya_aeppli}
both = pytest.mark.parametrize("family", LAWS)


@both
@pytest.mark.parametrize(("lam", "rho"), [(1e-9, 0.3), (0.9, 0), (2, 0.3), (60, 0.1)])
def test_probabilities_and_moments_match_the_definition(family, lam, rho):
    n, d = np.arange(220), LAWS[family](lam, rho)
    pmf = np.array([mp.exp(oracle.exact_logpmf(family, [x], [lam], 0, rho)) for x in n])
    assert_allclose(d.pmf(n[:90]), pmf[:90].astype(float), rtol=1e-11)
    assert_allclose(d.cdf(n[:90]), pmf.cumsum()[:90].astype(float), rtol=1e-11)
    assert_allclose(d.sf(n[:90]), pmf[::-1].cumsum()[::-1][1:91].astype(float), rtol=1e-11)
    mean = pmf @ n
    assert_allclose([d.mean(), d.var()], [float(mean), float(pmf @ (n - mean) ** 2)], rtol=1e-12)


@pytest.mark.parametrize("method", ["pmf", "logpmf", "cdf", "sf"])
def test_at_rho_zero_it_answers_as_scipys_poisson_does(method):
    x, lam = np.array([-1, 0, 1.5, 4, 30, np.nan]), np.array([[0.0], [3.0]])
    found = getattr(pa.stats.polya_aeppli(lam, 0), method)(x)
    assert_allclose(found, getattr(stats.poisson(lam), method)(x), rtol=1e-12)


def test_quantiles_at_rho_zero_are_scipys():
    assert pa.stats.polya_aeppli(7.0, 0).interval(0.9) == stats.poisson(7).interval(0.9)
    q, lam = [0, 1e-9, 0.3, 0.5, 1 - 1e-12, 1, 2, np.nan], np.array([[0.01], [3.0], [5000]])
    assert_array_equal(pa.stats.polya_aeppli(lam, 0).ppf(q), stats.poisson(lam).ppf(q))


@both
def test_ppf_inverts_cdf_and_draws_follow_the_pmf(family):
    d = LAWS[family](2, 0.4)
    assert_array_equal(d.ppf(d.cdf(np.arange(25))), np.arange(25))
    assert_draws_follow(d.rvs(50_000, rng=1), d.pmf)


def test_a_wmpa_margin_is_the_sum_of_two_weighted_counts():
    n = np.arange(20)
    parts = [pa.stats.weighted_polya_aeppli(lam, 0.2).pmf(n) for lam in (0.7, 0.4)]
    assert_allclose(pa.stats.wmpa([0.7, 3], 0.4, 0.2).marginal(0).pmf(n), np.convolve(*parts)[:20])
