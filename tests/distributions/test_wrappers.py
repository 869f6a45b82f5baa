"""The wrapped PyMC distributions against their frozen forms, on each backend."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pymc_polyaeppli as pa
from tests.support import WRAPPED, assert_draws_follow, evaluate, frozen, grid, symbolic, wrapped

pytestmark = pytest.mark.filterwarnings(
    "ignore:Skipping .* as JAX tracing", "ignore:The RandomType"
)

ARGUMENTS = "nb_mpa", [0.5, 0.8], 0.3, (0.2, 0.1)
ROWS = np.array([[0, 1], [3, 0], [3, 4], [1, 1], [1, 1]])


@pytest.mark.parametrize("name", WRAPPED)
def test_logp_draws_and_shapes(name):
    rv, d = wrapped(pa, symbolic(*ARGUMENTS), name), wrapped(pa.stats, frozen(*ARGUMENTS), name)
    assert_allclose(evaluate(pm.logp(rv, grid(6, 6))), d.logpmf(grid(6, 6)), rtol=1e-12)
    many = change_dist_size(rv, 20_000)
    assert_draws_follow(pm.draw(many, random_seed=1, mode="FAST_COMPILE"), d.pmf)
    assert d.pmf(evaluate(support_point(rv))) > 0
    assert evaluate(wrapped(pa, symbolic(*ARGUMENTS, size=(4, 3)), name)).shape == (4, 3, 2)


def composed(library, p, lam):
    make = (
        (lambda *x: symbolic("nb_mpa", *x)) if library is pa else (lambda *x: frozen("nb_mpa", *x))
    )
    d = make(lam * p[0], p[1], p[2], p[3])
    if library is pa:
        d = pa.LatentFactors.dist(d, p[4:6][None])
        d = pa.LatentClasses.dist(d, [p[6], 1 - p[6]], p[7:11].reshape((2, 2)))
        return pa.TopCoded.dist(pa.ZeroInflated.dist(pa.ZeroTruncated.dist(d), p[11]), [3, None])
    d = library.latent_factors(d, p[4:6][None])
    d = library.latent_classes(d, [p[6], 1 - p[6]], p[7:11].reshape((2, 2)))
    return library.top_coded(library.zero_inflated(library.zero_truncated(d), p[11]), [3, None])


@pytest.mark.parametrize(
    "mode",
    ["FAST_COMPILE", *(pytest.param(x, marks=pytest.mark.slow) for x in ("NUMBA", "JAX", "CVM"))],
)
def test_gradients_and_draws_on_each_backend(mode):
    p, lam = pt.vector("p", shape=(12,)), np.linspace(0.5, 2, 10).reshape(5, 2)
    point = np.array([1, 0.3, 0.2, 2, 0.6, -0.4, 0.3, 0.5, 1.5, 1.2, 0.7, 0.8])
    logp = pm.logp(composed(pa, p, lam), ROWS).sum()
    found = pytensor.function([p], pt.grad(logp, p), mode=mode)(point)
    expected = approx_fprime(
        point, lambda x: composed(pa.stats, x, lam).logpmf(ROWS).sum(), 1e-4, centered=True
    )
    assert_allclose(found, expected, atol=2e-5)
    rv, d = (
        wrapped(pa, symbolic(*ARGUMENTS, size=5000), "nested"),
        wrapped(pa.stats, frozen(*ARGUMENTS), "nested"),
    )
    assert_draws_follow(pm.draw(rv, random_seed=1, mode=mode), d.pmf)


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.parametrize("family", ["nb_mpa", "gamma_mpa"])
def test_the_graphs_take_missing_margins_and_rows_of_parameters(name, family):
    rows = np.array([[0, np.nan], [np.nan, 2], [0, 0], [3, 3], [np.nan, np.nan], [1, 3]])
    arguments = family, np.linspace(0.2, 2, 12).reshape(6, 2), 0.3, (0.2, 0.1)
    try:
        d = wrapped(pa.stats, frozen(*arguments), name)
    except ValueError:  # Factors do not go with GammaMPA.
        assert family == "gamma_mpa"
        return
    found = evaluate(pm.logp(wrapped(pa, symbolic(*arguments), name), pt.as_tensor(rows)))
    assert_allclose(found, d.logpmf(rows), rtol=1e-11, atol=1e-12)


@pytest.mark.slow
def test_zeros_and_classes_have_second_derivatives():
    def logp(library, p):
        d = (symbolic if library is pa else frozen)("nb_mpa", p[:2], p[2], p[3])
        classes = [p[4], 1 - p[4]], p[5:9].reshape((2, 2))
        if library is pa:
            d = pa.ZeroTruncated.dist(pa.LatentClasses.dist(d, *classes))
            return pm.logp(pa.ZeroInflated.dist(d, p[9]), rows).sum()
        d = library.zero_truncated(library.latent_classes(d, *classes))
        return library.zero_inflated(d, p[9]).logpmf(rows).sum()

    p, rows = pt.vector(shape=(10,)), np.vstack([ROWS, [0, 0]])
    point, direction = (
        np.array([1, 0.7, 0.3, 0.2, 0.4, 0.5, 1.5, 1.2, 0.7, 0.8]),
        np.sin(range(1, 11)),
    )
    found = evaluate(pt.grad(pt.grad(logp(pa, p), p) @ direction, p), {p: point})
    expected = approx_hess(point, lambda x: logp(pa.stats, x), 1e-4) @ direction
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["mpa", "gamma_mpa"])
def test_numba_runs_the_wrappers_with_no_object_mode(family, monkeypatch):
    monkeypatch.setattr("pymc_polyaeppli.distributions._fused.RowScores.run", None)
    lam = pt.vector(shape=(2,))
    d, expected = symbolic(family, lam, 0.0, 0.2), frozen(family, [0.5, 0.8], 0.0, 0.2)
    if family == "mpa":
        d, expected = (
            pa.LatentFactors.dist(d, [[1, -1]]),
            pa.stats.latent_factors(expected, [[1, -1]]),
        )
    for rv, same in (
        (d, expected),
        (pa.TopCoded.dist(d, [3, None]), pa.stats.top_coded(expected, [3, None])),
    ):
        found = pm.logp(pa.ZeroTruncated.dist(rv), ROWS).eval({lam: [0.5, 0.8]}, mode="NUMBA")
        assert_allclose(found, pa.stats.zero_truncated(same).logpmf(ROWS), rtol=1e-12)


def test_wrappers_take_a_named_family_and_match_its_axes_by_name():
    coords = {"cover": ["a", "b"], "row": list("vwxyz"), "class": [1, 2]}
    lam = xr.DataArray([0.8, 0.5], {"cover": ["b", "a"]})
    psi = xr.DataArray(np.linspace(0.5, 0.9, 5), {"row": coords["row"]})
    multipliers = xr.DataArray([[0.5, 1.5], [1.2, 0.7]], {x: coords[x] for x in ("class", "cover")})
    observed = xr.DataArray(ROWS, {x: coords[x] for x in ("row", "cover")})
    with pm.Model(coords=coords) as model:
        size = xr.DataArray(np.ones(5), {"row": coords["row"]})
        d = pa.dims.MPA.dist(lam * size, 0.3, 0.2, core_dims="cover")
        d = pa.LatentClasses.dist(d, [0.4, 0.6], multipliers.T)
        pa.ZeroInflated("y", d, psi[::-1], observed=observed[::-1, ::-1].T)
    d = pa.stats.latent_classes(pa.stats.mpa([0.5, 0.8], 0.3, 0.2), [0.4, 0.6], multipliers)
    assert evaluate(model.logp()) == pytest.approx(
        pa.stats.zero_inflated(d, psi).logpmf(ROWS).sum()
    )
    assert model.named_vars_to_dims["y"] == ("row", "cover")


def test_what_cannot_have_been_observed_is_refused():
    table = pa.FrequencyTable.from_rows(pd.DataFrame({"a": [0, "2+"], "b": [0, 1]}))
    with pm.Model():
        with pytest.raises(ValueError, match=r"pa.TopCoded\(upper=\[2, None\]\)"):
            pa.MPA("y", [1, 1], 1, 0.1, observed=table)
        with pytest.raises(ValueError, match="Row 0 of observed has no event"):
            pa.ZeroTruncated("y", symbolic(*ARGUMENTS), observed=[[0, 0], [1, 0]])
        with pytest.raises(ValueError, match="one of this library's multivariate"):
            pa.ZeroInflated("y", pm.Poisson.dist(1), 0.5)


def test_a_row_that_was_never_seen_adds_nothing_and_a_negative_frequency_is_impossible():
    with pm.Model() as model:
        pa.MPA("y", [0, 1], 0, 0.1, observed=[[0, 2], [1, 0]], frequencies=[3, 0])
        assert evaluate(model.logp()) == pytest.approx(
            3 * pa.stats.mpa([0, 1], 0, 0.1).logpmf([0, 2])
        )
        pm.set_data({"y_frequencies": [-3, 0]})
        assert evaluate(model.logp()) == -np.inf


def test_a_frame_may_be_observed_with_a_shape_that_changes():
    with pm.Model():
        lam = pm.Data("size", np.ones(5))[:, None] * pm.HalfNormal("lam", shape=2)
        y = pa.MPA(
            "y", lam, 0.3, 0.1, observed=pd.DataFrame(ROWS, columns=["a", "b"]), shape=lam.shape
        )
        pm.set_data({"size": np.ones(8)})
        assert pm.draw(y, mode="FAST_COMPILE").shape == (8, 2)


def test_jax_refuses_counts_that_it_cannot_draw():
    with pytest.raises(Exception, match="Cannot draw"):
        pm.draw(pa.MPA.dist(pt.exp(pm.Normal.dist(30, 1, size=2)), 1, 0.1), mode="JAX")
