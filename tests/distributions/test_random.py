import numpy as np
import pymc as pm
import pytest
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size

from tests.support import FAMILIES, assert_draws_follow, evaluate, every_family, frozen, symbolic

pytestmark = pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing")


@pytest.mark.parametrize(
    ("family", "mode"),
    [
        *((family, "FAST_COMPILE") for family in FAMILIES),
        ("gamma_mpa", "NUMBA"),
        *(
            pytest.param(family, mode, marks=pytest.mark.slow)
            for family in FAMILIES
            for mode in ("NUMBA", "JAX", "CVM")
            if (family, mode) != ("gamma_mpa", "NUMBA")
        ),
    ],
)
def test_draws_follow_the_pmf(family, mode):
    lam, shared = [[0.5, 1.25, 2], [1e-9, 2e-3, 0], [1, 1, 1]], [0.75, 1e-3, 0]
    rho = np.array([[0.25, 0.1, 0.4], [0.5, 0.5, 0.5], [0, 0, 0]])
    draws = pm.draw(
        symbolic(family, lam, shared, tuple(rho), size=(60_000, 3)), random_seed=1, mode=mode
    )
    for i in range(3):
        d = frozen(family, lam[i], shared[i], tuple(rho[i]))
        assert_draws_follow(draws[:, i], d.pmf)
        assert_draws_follow(draws[:, i, :2], d.marginal([0, 1]).pmf)


@every_family
@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ({}, (3,)),
        ({"size": 4}, (4, 3)),
        ({"shape": (2, 4, 3)}, (2, 4, 3)),
        ({"lam": np.ones((4, 3))}, (4, 3)),
        ({"lam": np.ones((4, 1, 3)), "rho": np.full(5, 0.1)}, (4, 5, 3)),
        ({"lam_shared": np.ones(4), "size": (2, 4)}, (2, 4, 3)),
    ],
)
def test_shapes(family, arguments, shape):
    rv = symbolic(family, **arguments)
    assert evaluate(rv).shape == evaluate(support_point(rv)).shape == shape
    assert evaluate(change_dist_size(rv, (7,), expand=True)).shape == (7, *shape)


@every_family
def test_the_support_point_is_possible(family):
    lam = [[0, 0], [1e-9, 1e-9], [0, 0], [0, 2.5], [1e9, 3], [4, 4]]
    shared, rho = [0, 1e-9, 0.6, 1.5, 1e9, 2], np.array([[0, 0.9]] * 5 + [[1 - 1e-9] * 2])
    point = evaluate(support_point(symbolic(family, lam, shared, tuple(rho))))
    assert point.dtype == np.int64
    assert np.isfinite(frozen(family, lam, shared, tuple(rho)).logpmf(point)).all()


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_huge_or_negative_rates_are_not_drawn(mode):
    for change in [{"lam_shared": 1e19}, {"lam_shared": -1.0}, {"rho": 1 - 1e-16}]:
        with pytest.raises(ValueError, match="Cannot draw"):
            pm.draw(symbolic("mpa", **change), mode=mode)
