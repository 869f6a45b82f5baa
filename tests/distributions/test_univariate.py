import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import assert_draws_follow, evaluate

PAIRS = [
    (pa.PolyaAeppli, pa.stats.polya_aeppli),
    (pa.WeightedPolyaAeppli, pa.stats.weighted_polya_aeppli),
]
both = pytest.mark.parametrize(("cls", "frozen"), PAIRS, ids=["plain", "weighted"])


@both
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_logp_and_both_tails_match_the_frozen_distribution(cls, frozen, mode):
    n, lam, rho = (
        np.array([-1, 0, 1, 4, 60]),
        np.array([[0], [1e-9], [2.0], [2.0]]),
        np.array([[0.3]] * 3 + [[0]]),
    )
    rv, d = cls.dist(lam, rho), frozen(lam, rho)
    found = pytensor.function(
        [], [pm.logp(rv, n), pm.logcdf(rv, n), pm.logccdf(rv, n)], mode=mode
    )()
    assert_allclose(np.exp(found), [d.pmf(n), d.cdf(n), d.sf(n)], rtol=1e-11)


@both
@pytest.mark.parametrize("point", [(2.0, 0.3), (2.0, 0.0), (0.0, 0.3)])
def test_logcdf_has_the_right_gradient_even_on_the_boundary(cls, frozen, point):
    p, n = pytensor.shared(np.array(point)), [0, 1, 5]
    gradient = evaluate(pt.grad(pm.logcdf(cls.dist(p[0], p[1]), n).sum(), p))
    logs = [np.log(frozen(*(point + step)).cdf(n)).sum() for step in 1e-7 * np.eye(3, 2)]
    assert_allclose(gradient, (np.array(logs[:2]) - logs[2]) / 1e-7, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@both
def test_truncation_and_censoring(cls, frozen):
    d, n = frozen(2, 0.4), np.arange(1, 7)
    truncated = pm.Truncated.dist(cls.dist(2.0, 0.4), lower=1, upper=6, size=20_000)
    inside = d.cdf(6) - d.pmf(0)
    assert_allclose(np.exp(evaluate(pm.logp(truncated, n[:, None]))[:, 0]), d.pmf(n) / inside)
    draws = pm.draw(truncated, random_seed=1, mode="FAST_COMPILE")
    assert_draws_follow(np.minimum(draws, 6), lambda x: d.pmf(x) / inside * (1 - 1e-12))
    censored = pm.Censored.dist(cls.dist(2.0, 0.4), lower=1, upper=6)
    assert_allclose(np.exp(evaluate(pm.logp(censored, [1, 3, 6]))), [d.cdf(1), d.pmf(3), d.sf(5)])


def test_a_missing_count_and_frequencies_work_on_one_margin():
    with pm.Model() as model:
        pa.PolyaAeppli("n", 2.0, 0.4, observed=[0, np.nan, 3], frequencies=[5, 2, 1])
    expected = pa.stats.polya_aeppli(2, 0.4).logpmf([0, 3]) @ [5, 1]
    assert evaluate(model.logp()) == pytest.approx(expected)
