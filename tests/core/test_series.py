import itertools
import shutil
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.limits import MISSING
from tests import oracle
from tests.pages import ROOT
from tests.support import every_family, extras, frozen, grid

TOLERANCE = {"mpa": 1e-11, "wmpa": 1e-11, "gamma_mpa": 1e-9, "nb_mpa": 1e-11}

CORNERS = [
    ([0, 0], [0.6, 0.6], 0.3, 0.1),
    ([3, 0], [0.6, 0.6], 0.3, 0.1),
    ([4, 6, 3], [0.5, 1.25, 2], 0.75, (0.25, 0.1, 0.4)),
    ([4, np.nan, 3], [0.5, 1.25, 2], 0.75, 0.25),
    ([5, 2], [1, 2], 0.5, 0),
    ([3, 5], [0, 2], 0.5, 0.3),
    ([3, 5], [0, 2], 0.5, 0),
    ([3, 3], [0, 0], 0.5, 0),
    ([3, 5], [1, 2], 0, 0.3),
    ([0, 5], [0, 2], 0, 0),
    ([3, 5], [1e-10, 2], 1e-9, 0.3),
    ([1, 0], [1e-12, 1e-12], 1e-12, 0.99),
    ([40, 35], [1e-12, 1e-12], 1e-12, 0),
    ([2, 1], [1000, 1000], 1000, 0.5),
    ([2] * 50, [0.01] * 50, 1e-12, 0),
    ([1, 2, 3, 4, 5] * 10, [1e-12, 1e-3, 1, 10, 1000] * 10, 0.5, 0.99),
    ([30, 41, 25], [20, 20, 20], 5, 0.3),
    ([30, 41], [0, 1.25], 0.75, (0.3, 0)),
]


def assert_matches_oracle(family, counts, lam, lam_shared, rho, alpha=1.5):
    expected = oracle.logpmf(
        family, counts, lam, lam_shared, rho, **extras(family, alpha, len(lam))
    )
    found = frozen(family, lam, lam_shared, rho, alpha).logpmf(counts)
    assert found == pytest.approx(expected, rel=TOLERANCE[family], abs=TOLERANCE[family])


@every_family
@pytest.mark.parametrize("case", CORNERS, ids=lambda case: str(case)[:50])
def test_logpmf_matches_the_definition(family, case):
    assert_matches_oracle(family, *case)


@pytest.mark.parametrize("family", ["mpa", "wmpa", "nb_mpa"])
@pytest.mark.parametrize(
    "case",
    [
        ([400, 350], [300, 250], 60, 0.1),
        ([1000, 1000], [1000, 1e-12], 1000, 0),
        ([1000, 900], [5, 4], 5, 0.99),
        ([1000, 300], [1e-12, 1e-12], 1e-12, 0.5),
        ([1000] + [60] * 49, [1000] + [30] * 49, 10, 0.3),
    ],
    ids=lambda case: str(case)[:50],
)
def test_large_counts_match_the_definition(family, case):
    assert_matches_oracle(family, *case)


@pytest.mark.parametrize("alpha", [0.02, 0.7, 30, 1e4, 1e8])
@pytest.mark.parametrize(
    "case",
    [
        ([0, 0], [1000, 2], 0.3, 0.1),
        ([4, 6, 3], [0.5, 1.25, 2], 0.75, 0.25),
        ([1000, 2], [700, 1], 1, 0.3),
        ([1000, 0], [1e-12, 1], 1, 0.99),
        ([60, 50], [30, 25], 10, 0.2),
        ([6] * 40, [1.0] * 40, 1e-30, 0),  # Shared and own clusters explain it at far-apart g.
    ],
    ids=lambda case: str(case)[:40],
)
def test_gamma_mixture_matches_the_definition_at_any_alpha(case, alpha):
    assert_matches_oracle("gamma_mpa", *case, alpha)


@every_family
def test_random_parameters_match_the_definition(family):
    rng = np.random.default_rng(1)
    for _ in range(60):
        k = rng.integers(1, 5)
        rates = 10 ** rng.uniform(rng.choice([-12, -1]), 3, k + 1)
        rho = tuple(rng.choice([0, 1e-9, 0.1, 0.5, 0.99], k))
        counts = rng.integers(0, rng.choice([4, 30]), k)
        assert_matches_oracle(family, counts, rates[:k], rates[k], rho, 10 ** rng.uniform(-1.7, 8))


def assert_gradient_matches_oracle(family, counts, lam, lam_shared, rho, alpha=1.5):
    shapes = extras(family, alpha, len(lam))
    variances = [1 / np.array(x) for x in shapes.values()]
    arrays = [lam, lam_shared, np.broadcast_to(rho, len(lam)), *variances]
    _, *parts = FAMILIES[family].kernel(np.array([counts]), *(np.array([x], float) for x in arrays))
    found = np.concatenate([part.ravel() for part in parts])
    expected = oracle.gradient(family, counts, lam, lam_shared, rho, **shapes)
    expected[2 * len(lam) + 1 :] *= -np.square(alpha)  # The kernel works in 1 / alpha.
    assert_allclose(found, expected, rtol=TOLERANCE[family], atol=1e-9)


@pytest.mark.parametrize("alpha", [(1e-3, 0.5), (4, 1e3), (1e6, 1e12), (0.1, np.inf)], ids=str)
@pytest.mark.parametrize("case", [c for c in CORNERS if len(c[0]) == 2], ids=str)
def test_negative_binomial_clusters_match_the_definition_at_any_alpha(case, alpha):
    assert_matches_oracle("nb_mpa", *case, alpha)
    if np.inf not in alpha:
        assert_gradient_matches_oracle("nb_mpa", *case, alpha)


def test_negative_binomial_clusters_contain_mpa_and_independent_negative_binomials():
    cells = grid(30, 30)
    poisson = frozen("nb_mpa", [1, 2], alpha=np.inf).logpmf(cells)
    assert_allclose(poisson, frozen("mpa", [1, 2]).logpmf(cells), rtol=1e-13)
    expected = stats.nbinom.logpmf(cells, [0.5, 4], [0.5 / 1.5, 4 / 6]).sum(axis=-1)
    assert_allclose(frozen("nb_mpa", [1, 2], 0, 0, (0.5, 4)).logpmf(cells), expected, rtol=1e-12)


@every_family
@pytest.mark.parametrize("case", [c for c in CORNERS if len(c[0]) < 4 and c[0][1] >= 0], ids=str)
def test_gradient_matches_the_definition_even_on_the_boundary(family, case):
    assert_gradient_matches_oracle(family, *case)


@every_family
def test_gradient_matches_the_definition_where_the_series_is_rescaled(family):
    rng = np.random.default_rng(2)
    for _ in range(4 if family == "gamma_mpa" else 30):
        rates, rho = 10 ** rng.uniform(-3, 2, 3), rng.choice([0, 0.01, 0.9], 2)
        assert_gradient_matches_oracle(family, rng.integers(20, 60, 2), rates[:2], rates[2], rho)


@pytest.mark.parametrize("family", ["mpa", "wmpa", "nb_mpa"])
@pytest.mark.parametrize(
    ("n", "rho", "alpha"),
    [
        *((n, 0.0, 1.5) for n in (61, 62, 900)),  # The series gives way at 62 without rho,
        *((n, 0.3, 1.5) for n in (601, 602)),  # and at 602 with it.
        *((n, 0.3, 1e4) for n in (620, 700)),  # Between these the bell starts to skip terms.
        *((1200, 0.5, alpha) for alpha in (0.01, 15.9, 16.1)),
        (1500, 1e-4, 40.0),
        (1500, 0.999, 40.0),
    ],
)
def test_both_sides_of_each_switch_of_sums_match_the_definition(family, n, rho, alpha):
    case = [n, 3], [0.9 * n * (1 - rho), 2.0], 0.0, rho
    assert_matches_oracle(family, *case, alpha)
    assert_gradient_matches_oracle(family, *case, alpha)


def printed_theorem(weighted, counts, lam, shared, rho):
    """Theorems 1 and 2 of the paper, term by term."""
    rho, shared = mp.mpf(rho), mp.mpf(shared)
    margins = [(n, mp.mpf(x), -x * (1 - rho) / rho) for n, x in zip(counts, lam, strict=True) if n]
    rates = [*map(mp.mpf, lam), shared]
    if weighted:
        zero = mp.fprod(x * mp.exp(-x) / (1 - mp.exp(-x)) for x in rates)
    else:
        zero = mp.exp(-mp.fsum(rates))
    total = mp.fprod(
        rate
        * (1 - rho)
        * rho ** (n - 1)
        / n
        / (n + 1) ** weighted
        * mp.laguerre(n - 1, 1 + weighted, x)
        for n, rate, x in margins
    )
    if weighted and min(counts):
        total += (
            shared
            / 2
            * mp.fprod(
                (1 - rho) * rho ** (n - 1) / n * mp.laguerre(n - 1, 1, x) for n, _, x in margins
            )
        )
    for r in range(1, min(counts) + 1):
        term = shared ** (r + weighted) / mp.factorial(r + 2 * weighted)
        for n, rate, x in margins:
            laguerre = mp.laguerre(n - r, r - 1, x) - weighted * mp.binomial(n - 1, n - r)
            term *= (1 - rho) ** r * rho ** (n - r) * laguerre / rate**weighted
        total += term
    return float(total * zero)


@pytest.mark.parametrize("family", ["mpa", "wmpa"])
def test_the_papers_theorems_agree(family):
    cells = list(itertools.product([0, 1, 2, 7], repeat=3))
    printed = [printed_theorem(family == "wmpa", n, [0.5, 1.25, 2], 0.75, 0.25) for n in cells]
    assert_allclose(frozen(family).pmf(cells), printed, rtol=1e-12)


@pytest.mark.parametrize("family", ["mpa", "wmpa"])
def test_a_count_of_100_000_is_near_its_normal_limit(family):
    d = frozen(family, [50_000, 50_000], 20_000, 0.3)
    normal = stats.multivariate_normal(d.mean(), d.cov())
    assert d.logpmf([100_000, 100_000]) == pytest.approx(normal.logpdf([1e5, 1e5]), abs=1e-3)


def test_gamma_mixture_at_its_limit_is_negative_binomial():
    found = frozen("gamma_mpa", [90_000], 0, 0, alpha=3).logpmf([100_000])
    assert found == pytest.approx(stats.nbinom.logpmf(100_000, 3, 3 / 90_003), rel=1e-9)


@pytest.mark.parametrize("rho", [0, 1e-12, 1e-6])
def test_small_rho_approaches_the_common_shock_poisson(rho):
    cells, r = grid(8, 8), np.arange(8)[:, None, None, None]
    own = stats.poisson.pmf(cells - r, [1, 2]).prod(axis=-1)
    expected = (stats.poisson.pmf(r[..., 0], 0.5) * own).sum(axis=0)
    assert_allclose(frozen("mpa", [1, 2], 0.5, rho).pmf(cells), expected, rtol=1e-13 + 100 * rho)


@pytest.mark.parametrize("alpha", [1e12, 1e30, np.inf])
def test_gamma_mixture_tends_to_mpa(alpha):
    cells = [[0, 0, 0], [4, 6, 3], [60, 70, 80]]
    expected = frozen("mpa").logpmf(cells)
    assert_allclose(frozen("gamma_mpa", alpha=alpha).logpmf(cells), expected, rtol=1e-10)


@every_family
def test_impossible_rows_have_probability_zero(family):
    assert frozen(family, [0, 1], 0, 0.3).logpmf([1, 1]) == -np.inf
    assert frozen(family, [0, 1], 1, 0).logpmf([3, 2]) == -np.inf
    assert frozen(family, [0, 1], 1, 0).logpmf([300, 200]) == -np.inf


@every_family
def test_extreme_parameters_never_give_nan(family):
    values = [0, 1e-320, 1e-240, 1e-30, 1, 1e30, 1e240, 1e300]
    lam, shared, rho, variance = np.array(
        list(itertools.product(values, values, [0, 1e-240, 0.5, 1 - 1e-16], [0, 1, 1e30]))
    ).T
    for row in ([0, 0], [1, 0], [3, 2], [150, 120]):
        shapes = {"gamma_mpa": [variance], "nb_mpa": [np.c_[variance, variance]]}.get(family, [])
        arrays = [np.c_[lam, lam], shared, rho[:, None], *shapes]
        logp, *parts = FAMILIES[family].kernel(np.tile(row, (len(lam), 1)), *arrays)
        assert (logp < 1e-9).all()
        assert not any(np.isnan(part).any() for part in parts)


@pytest.mark.slow
def test_a_cached_kernel_follows_an_edit_to_another_file(tmp_path):
    shutil.copytree(Path(pa.__file__).parent, copy := tmp_path / "pymc_polyaeppli")
    code = "import pymc_polyaeppli as pa; print(pa.stats.mpa([1e-20], 0, 0).pmf([1]))"

    def probability():
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))

    assert probability() == pytest.approx(1e-20, rel=1e-12, abs=0)
    limits = copy / "_core" / "limits.py"
    limits.write_text(limits.read_text("utf-8").replace("np.iinfo(np.int64).min", "1"))
    assert probability() == 1  # A count of one now stands for a missing one.
    for index in copy.rglob("*.nbi"):
        index.write_bytes(b"")
    assert probability() == 1  # A damaged cache is compiled again.


@every_family
def test_a_row_gets_the_same_numbers_whatever_rows_share_its_lanes(family):
    rng = np.random.default_rng(3)
    counts = rng.poisson(10 ** rng.uniform(-1, 2.3, (203, 3)))
    counts[rng.random(counts.shape) < 0.1] = MISSING
    arrays = [10 ** rng.uniform(-3, 2, shape) for shape in ((203, 3), 203)]
    arrays.append(rng.choice([0, 0.2, 0.9], (203, 3)))
    arrays += {"gamma_mpa": [rng.random(203)], "nb_mpa": [rng.random((203, 3))]}.get(family, [])
    arrays[1][::5], arrays[0][::17, 0], arrays[0][1::17, 1] = 0, 0, np.nan
    kernel = FAMILIES[family].kernel
    together = kernel(counts, *arrays)
    alone = [kernel(counts[[j]], *(x[[j]] for x in arrays)) for j in range(203)]
    for found, expected in zip(together, zip(*alone, strict=True), strict=True):
        assert_allclose(found, np.concatenate(expected), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("family", ["mpa", "wmpa", "nb_mpa"])
def test_the_sum_without_scales_equals_the_one_with_them_on_both_sides_of_its_limits(family):
    rng, kernel = np.random.default_rng(4), FAMILIES[family].kernel
    for _ in range(3000):
        counts = np.tile(rng.poisson(10 ** rng.uniform(0, 2.6, 3)), (2, 1))
        rates = 10 ** rng.uniform(rng.choice([-200, -20, -1, 2], 4), 2.6)
        lam = np.array([rates[:3], [1e4] * 3])  # The second row makes its block take scales.
        others = [rates[3:], rng.choice([0, 1e-30, 0.2, 0.7], (1, 3))]
        if family == "nb_mpa":
            others.append(10 ** rng.uniform(-4, 1, (1, 3)))
        alone, scaled = kernel(counts[:1], lam[:1], *others), kernel(counts, lam, *others)
        for found, expected in zip(alone, scaled, strict=True):
            assert_allclose(found[0], expected[0], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("family", ["mpa", "wmpa", "nb_mpa"])
def test_thousands_of_margins_do_not_overflow(family):
    assert_matches_oracle(family, [3] * 2500, [1.9] * 2500, 0.5, 0.3)


@pytest.mark.slow
def test_a_cached_kernel_gives_the_very_bits_of_a_fresh_one(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = (
        "from tests.support import frozen; rows = frozen('mpa', [9, 7]).rvs(500, rng=1);"
        "print([frozen(x, [9, 7]).logpmf(rows).tolist() for x in ('mpa', 'gamma_mpa')])"
    )
    command = [sys.executable, "-c", code]
    fresh, cached = (subprocess.check_output(command, cwd=ROOT) for _ in range(2))
    assert fresh == cached
