"""The distributions from `mu` and `share`, in PyMC, `pa.dims`, `pa.stats` and Bambi."""

import bambi as bmb
import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError

import pymc_polyaeppli as pa
from tests import oracle
from tests.support import evaluate, extras, pymc_class

FAMILIES = ["mpa", "gamma_mpa", "nb_mpa"]
ROWS = [[0, 0, 0], [0, 3, 1], [2, 1, 1], [4, 6, 9], [30, 41, 12]]
POINTS = [  # The means, the share, and rho in each margin.
    [0.5, 1.25, 2.0, 0.6, 0.25, 0.1, 0.4],
    [2.0, 2.0, 2.0, 1.0, 0.3, 0.3, 0.3],
    [0.5, 1.25, 2.0, 0.0, 0.0, 0.0, 0.5],
    [1e-6, 300.0, 4.0, 0.9, 0.0, 0.9, 0.1],
]


def exact(family, point):
    lam, lam_shared = oracle.rates_of_means(point[:3], point[3], point[4:])
    shapes = extras(family, k=3)
    return [oracle.exact_logpmf(family, x, lam, lam_shared, point[4:], **shapes) for x in ROWS]


def exact_gradient(family, point):
    step, centre = mp.mpf(10) ** -35, mp.fsum(exact(family, point))
    moved = ([mp.mpf(x) + step * (i == j) for i, x in enumerate(point)] for j in range(len(point)))
    return [float((mp.fsum(exact(family, x)) - centre) / step) for x in moved]


def arguments(family, p):
    return {"mu": p[:3], "share": p[3], "rho_margins": p[4:]} | extras(family, k=3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("point", POINTS)
def test_a_frozen_distribution_has_the_means_and_the_oracles_probabilities(family, point):
    d = getattr(pa.stats, family)(**arguments(family, point))
    assert_allclose(d.mean(), point[:3], rtol=1e-14)
    assert_allclose(d.logpmf(ROWS), np.array(exact(family, point), float), rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "backend"),
    [
        ("mpa", "FAST_COMPILE"),
        *(
            pytest.param(family, backend, marks=pytest.mark.slow)
            for family in FAMILIES
            for backend in ("NUMBA", "CVM", "JAX")
        ),
    ],
)
def test_each_backend_has_the_oracles_logp_and_gradient(family, backend):
    p = pt.vector("p", shape=(7,))
    logp = pm.logp(pymc_class(family).dist(**arguments(family, p)), np.array(ROWS))
    function = pytensor.function([p], [logp, pt.grad(logp.sum(), p)], mode=backend)
    for point in POINTS:
        values, gradient = function(np.array(point))
        assert_allclose(values, np.array(exact(family, point), float), rtol=1e-10)
        assert_allclose(gradient, exact_gradient(family, point), rtol=1e-7, atol=1e-9)


def test_the_share_scales_with_the_means_and_ends_with_a_mean_of_zero():
    scales = np.array([1e-200, 1.0, 1e100])
    d = pa.stats.mpa(mu=np.outer(scales, [1, 1]), share=0.5, rho=0)
    assert_allclose(d.cov()[:, 0, 1], 0.5 * 2 ** (-1 / 8) * scales)
    alone = pa.stats.mpa(mu=[0, 2], share=1, rho=0)
    assert_allclose(alone.pmf([[0, 0], [1, 1]]), [np.exp(-2), 0])


def test_draws_have_the_means():
    """The false-alarm rate is about 1e-5."""
    y = pa.MPA.dist(mu=[1, 3], share=[0.1, 0.9], rho_margins=[0.2, 0.5], size=(20_000, 2))
    draws = pm.draw(y, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(draws.mean(axis=0), [[1, 3], [1, 3]], rtol=0.045)


def test_named_axes_take_means_and_a_share():
    means = np.array([[1.0, 2, 3], [0.5, 0.2, 4]])
    counts = np.array([[0, 2, 1], [3, 1, 1]])
    with pm.Model(coords={"cover": ["a", "b"], "row": range(3)}) as model:
        pa.dims.MPA(
            "y",
            mu=pmd.as_xtensor(means, dims=("cover", "row")),
            share=pmd.as_xtensor(np.array([0.1, 0.5, 0.9]), dims=("row",)),
            rho=0.2,
            core_dims="cover",
            observed=pmd.as_xtensor(counts, dims=("cover", "row")),
        )
    expected = pa.stats.mpa(mu=means.T, share=[0.1, 0.5, 0.9], rho=0.2).logpmf(counts.T).sum()
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


@pytest.mark.parametrize("make", [pa.MPA.dist, pa.stats.mpa])
@pytest.mark.parametrize(
    "given",
    [
        {"mu": [1, 2], "lam_shared": 0.1},
        {"lam": [1, 2], "share": 0.1},
        {"lam": [1, 2], "lam_shared": 0.1, "mu": [1, 2], "share": 0.1},
        {"mu": [1, 2]},
        {"lam": [1, 2]},
    ],
)
def test_a_mix_of_rates_and_means_is_refused_with_both_ways(make, given):
    with pytest.raises(ValueError, match=r"lam and lam_shared.*or mu and share"):
        make(**given, rho=0.1)


@pytest.mark.parametrize("make", [pa.WMPA.dist, pa.stats.wmpa])
def test_wmpa_refuses_means(make):
    with pytest.raises(ValueError, match="WMPA takes lam and lam_shared"):
        make(mu=[1, 2], share=0.1, rho=0.1)


@pytest.mark.parametrize("share", [-0.01, 1.01])
def test_a_share_out_of_range_is_refused(share):
    with pytest.raises(ValueError, match="share must be between 0 and 1"):
        pa.stats.mpa(mu=[1, 1], share=share, rho=0.1)
    with pytest.raises(ParameterValueError):
        evaluate(pm.logp(pa.MPA.dist(mu=[1, 1], share=share, rho=0.1), [1, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, False])
def test_bambis_formula_acts_on_the_mean(shared):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 600), "t": np.arange(600) % 3 + 1.0})
    means = frame[["t"]].to_numpy() * np.exp(np.outer(frame["x"], [1, -0.5]))
    frame[["a", "b"]] = pa.stats.mpa(mu=means, share=0.6, rho=0.3).rvs(rng=1)
    family = pa.bambi_family("mpa", shared=shared)
    model = bmb.Model("c(a, b) ~ x + offset(np.log(t))", frame, family=family)
    idata = model.fit(300, 400, chains=2, random_seed=1, progressbar=False)
    fit = pa.fit(frame, "a + b ~ x", family="mpa", shared=shared, exposure="t")
    model.predict(idata, kind="response")
    found = idata.posterior.mean(["chain", "draw"])
    assert_allclose(found["mu"], fit.predict(frame).mean(), rtol=0.03)
    assert_allclose(found.get("share", 0), fit.params.get("share", 0), atol=0.02)
    drawn = idata.posterior_predictive["c(a, b)"].to_numpy()
    assert_allclose(drawn.mean(axis=(0, 1, 2)), frame[["a", "b"]].mean(), rtol=0.03)
