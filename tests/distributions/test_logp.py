import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import get_mode

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.laws.registry import get_family
from pymc_polyaeppli.distributions import _fused, _linking
from tests.support import (
    FAMILIES,
    evaluate,
    every_family,
    frozen,
    mpa_then_every_family,
    symbolic,
)

ROWS = np.array([[0, 0], [0, 3], [2, 0], [4, 6], [1, 1], [30, 41], [3, np.iinfo(np.int64).min]])
POINTS = np.array(
    [  # lam, lam_shared, rho in each margin, alpha
        [0.5, 1.25, 0.75, 0.25, 0.1, 1.5],
        [0.5, 1.25, 0.0, 0.0, 0.0, 0.02],
        [0.0, 1.25, 0.75, 0.3, 0.0, 30.0],
        [1e-12, 1000, 1e-12, 0.99, 0.0, 1e8],
        [1e-200, 1, 1e-200, 0.0, 0.5, 1.0],
    ]
)


def logp_of_vector(family, rows=ROWS):
    p = pt.vector("p", shape=(6,))
    return p, pm.logp(symbolic(family, p[:2], p[2], (p[3], p[4]), p[5]), rows)


def value_and_gradient(family, mode):
    p, logp = logp_of_vector(family)
    finite = pt.where(pt.isinf(logp), 0, logp)
    return pytensor.function([p], [logp, pt.grad(finite.sum(), p)], mode=mode)


def uses_kernel(function):
    return any(
        isinstance(node.op, _fused.LaguerreSeries) for node in function.maker.fgraph.toposort()
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("family", "backend"),
    [
        ("mpa", "JAX"),
        *(slow(family, "JAX") for family in FAMILIES if family != "mpa"),
        # The families' graphs are made of the same ops, and these take a minute to compile.
        slow("wmpa", "NUMBA"),
        slow("nb_mpa", "CVM"),
    ],
)
def test_the_graph_agrees_with_the_kernel(family, backend):
    mode = get_mode(backend) if backend == "JAX" else get_mode(backend).including(_fused.USE_GRAPH)
    graph, kernel = value_and_gradient(family, mode), value_and_gradient(family, "FAST_COMPILE")
    assert uses_kernel(kernel)
    assert not uses_kernel(graph)
    tolerance = 1e-9 if family == "gamma_mpa" else 1e-11
    for point in POINTS:
        (logp, gradient), (expected, expected_gradient) = graph(point), kernel(point)
        assert_allclose(logp, expected, rtol=tolerance, atol=tolerance)
        assert_allclose(gradient, expected_gradient, rtol=1e-8, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize(
    ("family", "backend"), [*((family, "NUMBA") for family in FAMILIES), slow("mpa", "CVM")]
)
def test_compiled_models_run_one_kernel_for_value_and_gradient(family, backend):
    compiled = value_and_gradient(family, backend)
    nodes = compiled.maker.fgraph.toposort()
    assert sum(isinstance(node.op, _fused.LaguerreSeries) for node in nodes) == 1
    plain = value_and_gradient(family, "FAST_COMPILE")
    for point in POINTS:
        for found, expected in zip(compiled(point), plain(point), strict=True):
            assert_allclose(found, expected, rtol=1e-12, equal_nan=False)


@mpa_then_every_family
def test_gradient_and_hessian_match_finite_differences(family):
    p, logp = logp_of_vector(family, ROWS[:5])
    gradient, direction = pt.grad(logp.sum(), p), pt.vector(shape=(6,))
    first = pytensor.function([p], [logp.sum(), gradient], mode="FAST_COMPILE")
    second = pytensor.function([p, direction], pt.grad(gradient @ direction, p), mode="JAX")
    point = POINTS[0]
    for i, step in enumerate(np.eye(6)):
        (up, gradient_up), (down, gradient_down) = (
            first(point + 1e-5 * step),
            first(point - 1e-5 * step),
        )
        assert first(point)[1][i] == pytest.approx((up - down) / 2e-5, rel=1e-6, abs=1e-9)
        assert_allclose(
            second(point, step), (gradient_up - gradient_down) / 2e-5, rtol=1e-6, atol=1e-8
        )


@every_family
@pytest.mark.parametrize(
    ("value", "lam", "lam_shared"),
    [
        ((), (), ()),
        ((1,), (), ()),
        ((3,), (), ()),
        ((3,), (3,), (3,)),
        ((), (4,), ()),
        ((1,), (4,), ()),
        ((5,), (4, 1), ()),
        ((2, 5), (), (5,)),
        ((40,), (1,), ()),
        ((40,), (1, 1), ()),
        ((0,), (), ()),
    ],
)
def test_batches_and_their_gradients_equal_single_rows(family, value, lam, lam_shared):
    rng = np.random.default_rng(0)
    value, lam, lam_shared = (
        rng.poisson(1, (*value, 3)),
        rng.random((*lam, 3)),
        rng.random(lam_shared),
    )
    scale = pytensor.shared(1.0)
    logp = pm.logp(symbolic(family, scale * lam, scale * lam_shared, scale * 0.2, scale * 2), value)

    def expected(s):
        return frozen(family, s * lam, s * lam_shared, s * 0.2, s * 2).logpmf(value)

    assert_allclose(evaluate(logp), expected(1.0), rtol=1e-12, strict=True)
    slope = (expected(1 + 1e-6) - expected(1 - 1e-6)).sum() / 2e-6
    assert evaluate(pt.grad(logp.sum(), scale)) == pytest.approx(slope, rel=1e-6)


def test_jax_takes_counts_that_it_learns_at_run_time():
    value = pt.lmatrix()
    function = pytensor.function([value], pm.logp(symbolic("mpa"), value), mode="JAX")
    for rows in ([[4, 6, 3]], [[0, 0, 0], [50, 1, 2]]):
        assert_allclose(function(rows), frozen("mpa").logpmf(rows))


@every_family
def test_impossible_values_and_parameters_follow_pymcs_convention(family):
    assert evaluate(pm.logp(symbolic(family), [1, -1, 1])) == -np.inf
    bad = [
        {"lam": [1, -1, 1]},
        {"lam_shared": -1},
        {"rho": 1.0},
        {"rho": -0.1},
        {"lam_shared": np.nan},
    ]
    for change in bad + [{"alpha": 0.0}] * (family == "gamma_mpa"):
        with pytest.raises(ParameterValueError), np.errstate(divide="ignore"):
            evaluate(pm.logp(symbolic(family, **change), [1, 1, 1]))


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_a_wrong_number_of_margins_never_broadcasts(mode):
    with pytest.raises(ValueError, match="each of the 3 margins"):
        pm.logp(symbolic("mpa"), [[1], [2]])
    value = pt.lmatrix()
    with pytest.raises(ValueError, match="number of margins"):
        pm.logp(symbolic("mpa"), value).eval({value: [[1], [2]]}, mode=mode)


def test_the_compile_cache_is_keyed_on_the_kernels_source(monkeypatch):
    op = _fused.LaguerreSeries(get_family("mpa"))
    keys = {_fused._on_numba(op)[1], _fused._on_numba(_fused.LaguerreSeries(get_family("wmpa")))[1]}
    monkeypatch.setattr(_fused.Path, "read_bytes", lambda _: b"an edited kernel")
    monkeypatch.setattr(_fused, "_source_hash", _fused._source_hash.__wrapped__)
    assert len(keys | {_fused._on_numba(op)[1]}) == 3


def test_this_numba_can_call_kernels_by_address():
    assert _linking.addresses_work()


@pytest.mark.slow
def test_a_change_in_numbas_private_api_falls_back_to_a_plain_call(monkeypatch):
    monkeypatch.setattr(_linking, "add_symbol", None)
    monkeypatch.setattr(_linking, "addresses_work", _linking.addresses_work.__wrapped__)
    assert not _linking.addresses_work()
    value = pt.lmatrix()
    found = pm.logp(symbolic("mpa"), value).eval({value: [[4, 6, 3]]}, mode="NUMBA")
    assert_allclose(found, frozen("mpa").logpmf([[4, 6, 3]]), rtol=1e-13)


@pytest.mark.parametrize(
    ("mode", "name", "short", "full"),
    [
        ("FAST_COMPILE", "lam", (1, 2), (6, 2)),
        ("FAST_COMPILE", "lam_shared", (1,), (6,)),
        ("FAST_COMPILE", "rho_margins", (1,), (2,)),
        pytest.param("NUMBA", "lam", (1, 2), (6, 2), marks=pytest.mark.slow),
        pytest.param("JAX", "lam", (1, 2), (6, 2), marks=pytest.mark.slow),
    ],
)
def test_only_an_axis_that_is_known_to_have_length_one_is_broadcast(mode, name, short, full):
    def gradient(x, mode):
        given = {"lam": [0.5, 1.0], "lam_shared": 0.3, "rho_margins": [0.2, 0.1]} | {name: x}
        logp = pm.logp(pa.MPA.dist(**given), ROWS[:6]).sum()
        return pm.compile([x], pt.grad(logp, x), mode=mode)

    unknown = gradient(pt.tensor(shape=(None,) * len(full)), mode)
    with pytest.raises(ValueError, match="Runtime broadcasting not allowed"):
        unknown(np.full(short, 0.4))
    known = gradient(pt.tensor(shape=full), "FAST_COMPILE")
    assert_allclose(unknown(np.full(full, 0.4)), known(np.full(full, 0.4)))
