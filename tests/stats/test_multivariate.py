import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_polyaeppli as pa
from tests.support import assert_draws_follow, every_family, extras, frozen, grid

SMALL = {"lam": (0.3, 0.6, 0.2), "lam_shared": 0.4, "rho": (0.1, 0.2, 0.0), "alpha": 6.0}
CELLS = grid(40, 48, 32)


@pytest.fixture(scope="module", params=["mpa", "wmpa", "gamma_mpa"])
def joint(request):
    """A distribution, and its probabilities on a grid that holds all but 1e-16 of them."""
    d = frozen(request.param, **SMALL)
    return d, d.pmf(CELLS)


def brute_moments(pmf, cells):
    cells, pmf = cells.reshape(pmf.size, -1), pmf.ravel() / pmf.sum()
    mean = pmf @ cells
    return mean, (cells - mean).T * pmf @ (cells - mean)


def test_mass_and_moments_match_sums_of_the_pmf(joint):
    d, pmf = joint
    mean, cov = brute_moments(pmf, CELLS)
    assert pmf.sum() == pytest.approx(1, abs=1e-13)
    assert_allclose(d.mean(), mean, rtol=1e-11)
    assert_allclose(d.cov(), cov, rtol=1e-11)
    assert_allclose(d.var(), np.diag(cov), rtol=1e-11)
    assert d.corr()[0, 1] == pytest.approx(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
    assert d.gdi() == pytest.approx(np.sqrt(mean) @ cov @ np.sqrt(mean) / (mean @ mean))


def test_cdf_and_pgf_match_sums_of_the_pmf(joint):
    d, pmf = joint
    points = [[0, 0, 0], [3, 0, 2], [2.5, 5, 1], [np.inf, 2, np.nan], [-1, 2, 2], [np.inf] * 3]
    boxes = [pmf[:1, :1, :1], pmf[:4, :1, :3], pmf[:3, :6, :2], pmf[:, :3], pmf[:0], pmf]
    assert_allclose(d.cdf(points), [box.sum() for box in boxes], rtol=1e-10)
    for s in ([0.3, -0.8, 1.0], [0, 0, 0], [1, 1, 1]):
        assert d.pgf(s) == pytest.approx((pmf * (np.array(s) ** CELLS).prod(axis=-1)).sum())


def test_marginals_match_sums_of_the_pmf(joint):
    d, pmf = joint
    assert_allclose(d.marginal([2, 0]).pmf(grid(6, 6)), pmf.sum(axis=1).T[:6, :6], rtol=1e-10)
    assert_allclose(d.marginal(1).pmf(np.arange(9)), pmf.sum(axis=(0, 2))[:9], rtol=1e-10)
    assert d.pmf([3, np.nan, 1]) == pytest.approx(pmf[3, :, 1].sum(), rel=1e-10)
    assert d.logpmf([np.nan] * 3) == 0


@pytest.mark.parametrize("given", [{0: 2}, {1: 0}, {2: 3, 0: 2}], ids=str)
def test_conditionals_match_slices_of_the_pmf(joint, given):
    d, pmf = joint
    part = pmf[tuple(given.get(i, slice(None)) for i in range(3))]
    cells, c = grid(*part.shape), d.conditional(given)
    mean, cov = brute_moments(part, cells)
    assert_allclose(c.pmf(cells), part / part.sum(), rtol=1e-10)
    assert_allclose(c.mean(), mean, rtol=1e-10)
    assert_allclose(c.cov(), cov, rtol=1e-9, atol=1e-15)
    assert_draws_follow(c.rvs(40_000, rng=1), c.pmf)


def test_total_matches_sums_of_the_pmf(joint):
    d, pmf = joint
    law, total, t = np.bincount(CELLS.sum(axis=-1).ravel(), pmf.ravel()), d.total(), np.arange(30)
    assert_allclose(total.pmf(t), law[:30], rtol=1e-11)
    assert_allclose(total.cdf(t), law.cumsum()[:30], rtol=1e-11)
    assert_allclose(total.sf(t), law[::-1].cumsum()[::-1][1:31], rtol=1e-8)
    assert_array_equal(
        total.ppf([0.1, 0.5, 0.999]), np.searchsorted(law.cumsum(), [0.1, 0.5, 0.999])
    )
    mean, cov = brute_moments(law, np.arange(len(law)))
    assert (total.mean(), total.var()) == pytest.approx((mean[0], cov[0, 0]))


@every_family
def test_total_keeps_its_digits_far_out_and_at_large_rates(family):
    for lam, t in [(0.5, 150), (900, 1200), (900, 10)]:
        d = frozen(family, [lam], 0.2, 0.2)
        assert d.total().pmf(t) == pytest.approx(d.pmf([t]), rel=1e-9, abs=1e-290)
    d = frozen(family, [0.5], 0.2, 0.2)
    assert d.total().sf(150) == pytest.approx(
        d.pmf(np.arange(151, 400)[:, None]).sum(), rel=1e-9, abs=0
    )


@pytest.mark.parametrize("alpha", [0.02, 1e8, np.inf])
def test_gamma_cdf_holds_at_extreme_alpha(alpha):
    d = frozen("gamma_mpa", [3, 20], 1, 0.2, alpha)
    assert d.cdf([5, 30]) == pytest.approx(d.pmf(grid(6, 31)).sum(), rel=1e-9)


@every_family
@pytest.mark.parametrize(
    ("lam", "lam_shared", "rho"),
    [([0.6, 0.9], 0.3, 0.3), ([0.5, 0, 2], 0.75, (0.25, 0, 0.4)), ([1e-9, 2e-3], 1e-3, 0.5)],
)
def test_draws_follow_the_pmf(family, lam, lam_shared, rho):
    d = frozen(family, lam, lam_shared, rho)
    assert_draws_follow(d.rvs(100_000, rng=2), d.pmf)


@every_family
def test_a_batch_equals_its_entries(family):
    lam, shared = np.array([[[0.5, 1.0]], [[2.0, 0.0]]]), np.array([0.1, 0.7, 1.5])
    d, given = frozen(family, lam, shared, 0.2), np.array([0, 3, 1])
    questions = [
        lambda d, _: d.logpmf([2, 1]),
        lambda d, _: d.cdf([2, 1]),
        lambda d, _: d.pgf([0.2, 0.5]),
        lambda d, _: d.cov(),
        lambda d, _: d.gdi(),
        lambda d, _: d.total().sf(3),
        lambda d, _: d.total().ppf(0.9),
        lambda d, n: d.conditional({0: n}).pmf([1]),
        lambda d, n: d.conditional({0: n}).mean(),
        lambda d, n: d.conditional({0: n}).cov(),
    ]
    for ask in questions:
        single = [
            [ask(frozen(family, x[0], y, 0.2), n) for y, n in zip(shared, given, strict=True)]
            for x in lam
        ]
        assert_allclose(ask(d, given), single, rtol=1e-10)
    assert d.rvs((5, 2, 3), rng=0).shape == (5, 2, 3, 2)
    c = d.conditional({0: given})
    error = c.rvs((20_000, 2, 3), rng=0).mean(axis=0) - c.mean()
    assert (np.abs(error) <= 4.5 * np.sqrt(c.var() / 20_000)).all()


@every_family
def test_seeds_and_pickles_reproduce(family):
    d = frozen(family)
    copy = pickle.loads(pickle.dumps(d))
    assert_array_equal(d.rvs(9, rng=3), copy.rvs(9, rng=np.random.default_rng(3)))


def test_dispersion_index_of_three_margins_follows_the_definition():
    assert pa.stats.mpa([0.6, 0.9, 1.4], 0.3, 0.2).gdi() == pytest.approx(2.0405, abs=5e-5)


@every_family
def test_points_outside_the_support_have_probability_zero(family):
    assert_array_equal(frozen(family).pmf([[-1, 0, 0], [1.5, 0, 0], [np.inf, 0, 0]]), 0)


@every_family
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": [-1, 1]}, "lam must be finite and at least 0; got -1"),
        ({"lam": 1.0}, "one rate for each margin"),
        ({"lam_shared": np.nan}, "lam_shared must be"),
        ({"lam_shared": "a"}, "must be numeric"),
        ({"rho": 1}, "less than 1; got 1"),
        ({"rho": None}, "got neither"),
        ({"rho_margins": [0.1, 0.1]}, "got both"),
        ({"rho": None, "rho_margins": [0.1]}, "each of the 2 margins"),
        ({"lam": np.ones((3, 2)), "rho": [0.1, 0.2]}, "use rho_margins"),
    ],
)
def test_bad_parameters_are_named(family, change, message):
    with pytest.raises(ValueError, match=message):
        getattr(pa.stats, family)(
            **{"lam": [1, 1], "lam_shared": 1, "rho": 0.1} | extras(family) | change
        )


def test_a_rho_that_looks_per_margin_is_a_batch_with_a_warning():
    with pytest.warns(UserWarning, match="use rho_margins"):
        assert pa.stats.mpa([1, 1], 1, [0.1, 0.2]).mean().shape == (2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.pmf([[1], [2]]), "each of the 3 margins"),
        (lambda d: d.pmf([1, 2, 2e6]), "limit of 1,000,000"),
        (lambda d: d.cdf([1e5, 1e5, 1e5]), "limit is 50,000,000"),
        (lambda d: d.pgf([0, 0, 2]), "between -1 and 1"),
        (lambda d: d.marginal([0, 0]), "only once"),
        (lambda d: d.marginal([3]), "no margin 3"),
        (lambda d: d.conditional({0: 1.5}), "whole numbers"),
        (lambda d: d.conditional({0: 1, 1: 1, 2: 1}), "none is left"),
        (lambda d: d.total().sf(60_000), "limit of 50,000"),
        (lambda d: d.rvs(-1), "size must be"),
        (lambda _: frozen("mpa", [0, 1], 0).conditional({0: 1}), "probability zero"),
        (lambda _: frozen("mpa", [1e19, 1]).rvs(), "Cannot draw"),
        (lambda _: frozen("gamma_mpa").pmf([9e4, 9e4, 0]), "limit of 100,000"),
        (lambda _: frozen("gamma_mpa", alpha=0), "alpha must be above 0"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(frozen("mpa"))
