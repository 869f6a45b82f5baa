"""Each method of a wrapped distribution against sums of its pmf, and that pmf's definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.limits import MISSING
from tests import oracle
from tests.support import (
    FAMILIES,
    WRAPPED,
    assert_draws_follow,
    every_family,
    frozen,
    grid,
    wrapped,
)

CELLS = grid(70, 70)
ALL = [("nb_mpa", name) for name in WRAPPED] + [
    (family, name)
    for family in ("wmpa", "gamma_mpa")
    for name in ("classes", "truncated", "top-coded", "nested")
]


def base(family, scale=(1, 1, 1)):
    return frozen(family, np.multiply([0.5, 0.8], scale[:2]), 0.3 * scale[2], (0.2, 0.1), 6.0)


@every_family
def test_each_wrapper_is_its_definition(family):
    d, empty = base(family), ~CELLS.any(axis=-1)
    pmf = d.pmf(CELLS)
    classes = 0.3 * base(family, (0, 1.5, 0.5)).pmf(CELLS) + 0.7 * base(
        family, (1.4, 0.6, 1.2)
    ).pmf(CELLS)
    assert_allclose(wrapped(pa.stats, d, "classes").pmf(CELLS), classes, rtol=1e-12)
    assert_allclose(
        wrapped(pa.stats, d, "inflated").pmf(CELLS), 0.3 * empty + 0.7 * pmf, rtol=1e-12
    )
    truncated = pmf * ~empty / (1 - pmf[0, 0])
    assert_allclose(wrapped(pa.stats, d, "truncated").pmf(CELLS), truncated, rtol=1e-12)
    for upper in ([3, None], [1, 4], [12, 12]):
        capped = np.zeros_like(pmf)
        np.add.at(
            capped, tuple(np.moveaxis(np.minimum(CELLS, [x or 99 for x in upper]), -1, 0)), pmf
        )
        found = pa.stats.top_coded(d, upper).pmf(CELLS[:15, :15])
        assert_allclose(found, capped[:15, :15], rtol=1e-9 if family == "gamma_mpa" else 1e-11)


@pytest.mark.parametrize(("family", "name"), ALL)
def test_every_method_agrees_with_sums_of_the_pmf(family, name):
    d = wrapped(pa.stats, base(family), name)
    pmf, close = d.pmf(CELLS), {"rtol": 2e-6 if "factor" in name else 1e-9, "atol": 1e-10}
    assert pmf.sum() == pytest.approx(1, rel=close["rtol"])
    mean = np.tensordot(pmf, CELLS, 2)
    assert_allclose(d.mean(), mean, **close)
    assert_allclose(d.cov(), np.einsum("ab,abi,abj->ij", pmf, CELLS - mean, CELLS - mean), **close)
    assert_allclose(d.pmf([[0, np.nan], [2, np.nan]]), pmf.sum(axis=1)[[0, 2]], **close)
    points = [[0, 0], [1, 2], [5, 1], [2, np.inf]]
    assert_allclose(d.cdf(points), pmf.cumsum(0).cumsum(1)[[0, 1, 5, 2], [0, 2, 1, -1]], **close)
    for s in ([0.3, -0.7], [0.9j, np.exp(0.5j)]):
        assert_allclose(d.pgf(s), (pmf * np.prod(np.power(s, CELLS), axis=-1)).sum(), **close)
    totals = np.bincount(CELLS.sum(axis=-1).ravel(), pmf.ravel())
    assert_allclose(d.total().pmf(range(9)), totals[:9], **close)
    assert_allclose(d.total().sf(6), totals[7:].sum(), **close)
    assert_allclose(d.marginal(1).cdf([0, 3]), pmf.sum(axis=0).cumsum()[[0, 3]], **close)
    assert_allclose(d.portfolio().pmf(range(9)), totals[:9], **close)
    assert_draws_follow(d.rvs(30_000, rng=1), d.pmf)
    for count in (0, 1, 3):
        given, row = d.conditional({0: count}), pmf[count] / pmf[count].sum()
        centre = row @ np.arange(70)
        assert_allclose(given.pmf(range(6)), row[:6], **close)
        assert_allclose(given.total().cdf(range(6)), row[:6].cumsum(), **close)
        assert_allclose(
            [*given.mean(), *given.var()], [centre, row @ (np.arange(70) - centre) ** 2], **close
        )
        assert_draws_follow(given.rvs(10_000, rng=count), given.pmf)


@pytest.mark.parametrize(("family", "name"), ALL)
def test_scores_are_the_derivatives_of_logp(family, name):
    view = wrapped(pa.stats, base(family), name)._view
    counts = np.array([[0, 1], [3, 0], [3, 4], [1, MISSING], [0, MISSING], [2, 2]])
    inputs = view.parameters.inputs(())
    inputs = {key: x + 0.01 * (x == 0) for key, x in inputs.items()}
    scores = view.law.scores(counts, inputs)[1]
    for key, x in inputs.items():
        for at in np.ndindex(x.shape):
            step = np.zeros(x.shape)
            step[at] = 1e-4
            moved = [
                view.law.scores(counts, inputs | {key: x + i * step})[0] for i in (2, 1, -1, -2)
            ]
            slope = np.dot([-1, 8, -8, 1], moved) / 12e-4
            assert_allclose(scores[key][:, *at[1:]], slope, rtol=1e-4, atol=1e-4, err_msg=key)


@every_family
def test_a_tiny_open_class_keeps_its_digits(family):
    d = frozen(family, [1e-4, 0.5], 1e-5, (0.0, 0.2))
    cells = np.c_[np.arange(30, 45), np.full(15, 2)]
    assert d.pmf(cells).sum() < 1e-100
    found = pa.stats.top_coded(d, [30, None]).logpmf([30, 2])
    assert found == pytest.approx(np.log(d.pmf(cells).sum()), abs=1e-9)


@pytest.mark.parametrize(
    ("family", "name"), [(x, "classes") for x in FAMILIES] + [("mpa", "factor")]
)
def test_truncation_holds_when_events_are_very_rare(family, name):
    d = pa.stats.zero_truncated(wrapped(pa.stats, base(family, [1e-13] * 3), name))
    assert d.pmf(grid(25, 25)).sum() == pytest.approx(1, abs=1e-6)
    assert d.total().pmf(range(50)).sum() == pytest.approx(1, abs=1e-9)
    assert d.cdf([1, 1]) == pytest.approx(d.pmf(grid(2, 2)).sum())
    assert_draws_follow(d.rvs(3000, rng=1), d.pmf)


def factor_errors(n_factors, cases, step, most):
    """Errors in logp for rows drawn from random models, and for some rows with no event."""
    rng = np.random.default_rng(n_factors)
    for case in range(cases):
        k = rng.integers(max(n_factors, 2), 4)
        lam, shared = 10 ** rng.uniform(-1.5, 1.8, k), rng.choice([0, 0, 0.3])
        rho, alpha = rng.choice([0, 0.2, 0.7], k), rng.choice([np.inf, np.inf, 5, 0.5], k)
        loadings = rng.uniform(-1, 1, (n_factors, k + 1))
        loadings *= rng.choice([0.5, 1.2, 2.5]) / np.abs(loadings).max()
        d = pa.stats.latent_factors(
            frozen("nb_mpa", lam, shared, tuple(rho), tuple(alpha)), loadings
        )
        counts = np.minimum(d.rvs(rng=rng), most).tolist() if case % 5 else [0] * k
        yield d.logpmf(counts) - oracle.factor_logpmf(
            counts, lam, shared, rho, alpha, loadings, step
        )


@pytest.mark.parametrize(
    ("n_factors", "cases", "step", "most", "tolerance"),
    [
        (1, 150, 0.004, 600, 1e-6),
        pytest.param(2, 60, 0.025, 200, 1e-4, marks=pytest.mark.slow),
        pytest.param(3, 20, 0.13, 8, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_quadrature_matches_a_very_fine_grid(n_factors, cases, step, most, tolerance):
    assert np.abs(list(factor_errors(n_factors, cases, step, most))).max() < tolerance


def test_the_grid_oracle_is_the_mpmath_one_when_the_loadings_vanish():
    arguments = [3, 5], [0.7, 2.5], 0.4, (0.3, 0.6)
    found = oracle.factor_logpmf(*arguments, (0.5, np.inf), [[0, 0, 0]], 0.1)
    assert found == pytest.approx(oracle.logpmf("nb_mpa", *arguments, alpha_margins=(0.5, np.inf)))


def test_batches_of_weights_and_loadings_are_separate_distributions():
    d, loadings = base("mpa"), np.array([[[0.3, -0.5]], [[1.0, 0.2]], [[0, 0]]])
    both = pa.stats.latent_classes(
        pa.stats.latent_factors(d, loadings), [[[0.2, 0.8]], [[1, 0]]], [[2, 1], [1, 0]]
    )
    for i, j in np.ndindex(2, 3):
        weights = [[0.2, 0.8], [1, 0]][i]
        one = pa.stats.latent_classes(
            pa.stats.latent_factors(d, loadings[j]), weights, [[2, 1], [1, 0]]
        )
        for method in (
            lambda x: x.pmf([2, 1]),
            lambda x: x.cov(),
            lambda x: x.total().sf(3),
            lambda x: x.conditional({0: 1}).mean(),
        ):
            assert_allclose(method(both)[i, j], method(one), rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: pa.stats.latent_classes(d, [0.5, 0.6], np.ones((2, 2))), "add up to 1.1"),
        (lambda d: pa.stats.latent_classes(d, [0.5, 0.5], np.ones((3, 2))), "each of the 3 rows"),
        (
            lambda d: pa.stats.latent_classes(d, [0.5, 0.5], np.ones((2, 4))),
            "each of the 2 margins",
        ),
        (lambda d: pa.stats.latent_classes(d, [1], [[-1, 1]]), "multipliers must be finite"),
        (lambda d: pa.stats.latent_factors(d, [0.5, 0.5]), "a row for each factor"),
        (lambda d: pa.stats.latent_factors(d, np.ones((4, 2))), "3 factors at most"),
        (lambda d: pa.stats.latent_factors(d, [[9, 1]]), "between -5 and 5"),
        (lambda d: pa.stats.latent_factors(base("wmpa"), [[1, 1]]), "not WMPA"),
        (lambda d: pa.stats.zero_inflated(d, 1.2), "psi must be between 0 and 1"),
        (lambda d: pa.stats.zero_inflated(pa.stats.zero_inflated(d, 0.5), 0.5), "once only"),
        (lambda d: pa.stats.zero_truncated(base("mpa", (0, 0, 0))), "no chance of an event"),
        (lambda d: pa.stats.top_coded(d, [0, 3]), "whole number, from 1"),
        (lambda d: pa.stats.top_coded(d, [3]), "each of the 2 margins"),
        (lambda d: pa.stats.top_coded(d.total(), 3), "multivariate distribution"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(base("mpa"))
