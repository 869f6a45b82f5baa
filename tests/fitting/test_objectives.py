"""An objective is a function of theta. What was asked of it before changes nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_polyaeppli as pa
from pymc_polyaeppli.objectives._pooled import Pooled
from pymc_polyaeppli.optimize._newton import Newton
from pymc_polyaeppli.optimize._objective import HessianKind
from tests.suites.options import options_of, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# In standard errors. After a long step each site is right to 1e-3, and some hundred act together.
EXACT, MODE, SITES = 0.0, 1e-6, 1e-2

CASES = {
    "rows": (("nb", "share"), EXACT),
    "many rows": (("nb", "unshared"), EXACT),
    "classes": (("mpa", "classes", "truncated"), EXACT),
    "latent factor": (("mpa", "factor", "panel"), EXACT),
    "priors": (("mpa", "map"), EXACT),
    "balance": (("nb", "balance"), EXACT),
    "pooled": (("nb", "pool"), EXACT),
    "smooth": (("mpa", "smooth"), MODE),
    "balanced smooth": (("nb", "smooth", "balance"), MODE),
    "group": (("nb", "group"), SITES),
    "series": (("mpa", "series"), SITES),
    "series with a share": (("mpa", "share", "series"), SITES),
    "pooled group": (("nb", "group", "pool"), SITES),
}


def numbers(point):
    return point.value, *point.derivatives, point.information


def assert_same(found, expected, tolerance, noise):
    """The objective states its own `noise`, which is that of its quadrature or its differences."""
    if tolerance == EXACT:
        for ours, theirs in zip(found, expected, strict=True):
            assert_array_equal(ours, theirs)
        return
    value, gradient, hessian, information = expected
    errors = 1 / np.sqrt(np.abs(information.diagonal()) + 1)
    assert found[0] == pytest.approx(value, abs=max(noise, tolerance**2))
    assert_allclose(found[1] * errors, gradient * errors, atol=tolerance)
    for ours, theirs in zip(found[2:], (hessian, information), strict=True):
        gaps = (ours - theirs) * np.outer(errors, errors)
        assert_allclose(gaps, 0, atol=max(noise, 2 * tolerance, 1e-3))


@pytest.mark.parametrize("name", CASES)
def test_an_objective_gives_the_same_numbers_after_any_history(name, monkeypatch):
    case, tolerance = CASES[name]
    solution = pa.fit(rows_of(case), **options_of(case))._solution
    objective, top = solution.objective, solution.theta
    if "pool" in case:
        objective = Pooled(objective)
        top = objective.to_z(top)
    if name == "many rows":
        monkeypatch.setattr(type(objective), "has_many_rows", True)
        assert objective.hessian_kind is HessianKind.COSTLY
    rng = np.random.default_rng(0)
    theta, near, far = (objective.clip(top + x * rng.random(len(top))) for x in (0.03, 0.04, 0.3))
    expected = numbers(objective.at(theta))
    assert np.isfinite(expected[0])

    for start in (near, far):
        optimizer = Newton(objective)
        optimizer.maximize(start, iterations=3)
        assert_same(numbers(objective.at(theta)), expected, EXACT, 0.0)
        assert (optimizer.warm_start is None) == (tolerance == EXACT)
        assert_same(numbers(optimizer.at(theta)), expected, tolerance, objective.noise)
