"""Less usual ways to run on JAX. Some need a new process, in which nothing is registered yet."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import frozen

pytestmark = pytest.mark.slow

ROWS = np.array([[0, 0], [3, 1], [2, np.nan]])


def printed(code):
    header = (
        "import numpy as np, pymc as pm, pytensor, pytensor.tensor as pt, pymc_polyaeppli as pa\n"
    )
    return float(subprocess.check_output([sys.executable, "-c", header + code]).split()[-1])


def test_a_vectorised_logp_runs_in_a_new_process():
    found = printed("""
value, lam, many = pt.lmatrix(), pt.vector(shape=(2,)), pt.matrix(shape=(2, 2))
logp = pm.logp(pa.MPA.dist(lam, 0.75, 0.25), value)
logp = pytensor.graph.vectorize_graph(logp, {lam: many})
print(logp.eval({value: [[3, 1]], many: [[1.0, 2], [3, 4]]}, mode="JAX").sum())
""")
    assert found == pytest.approx(frozen("mpa", [[1, 2], [3, 4]]).logpmf([3, 1]).sum())


def test_float32_works_with_data_that_can_change_and_with_missing_counts():
    found = printed("""
pytensor.config.floatX = "float32"
with pm.Model() as model:
    lam = pm.Flat("lam", shape=2)
    pa.MPA("y", lam, 0.75, 0.25, observed=pm.Data("counts", np.array([[0, 0], [3, 1]])))
    pa.TopCoded("z", pa.MPA.dist(lam, 0.75, 0.25), 9, observed=np.array([[2, np.nan]]))
print(model.compile_logp(mode="JAX")({"lam": np.float32([1, 2])}))
""")
    assert found == pytest.approx(frozen("mpa", [1, 2]).logpmf(ROWS).sum(), rel=1e-5)


def test_jax_differentiates_the_callback_as_nutpie_asks_it_to():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    with pm.Model() as model:
        pa.MPA("y", pm.Flat("lam", shape=2), 0.75, 0.25, observed=pm.Data("counts", ROWS[:2]))
    counts = model["counts"].type()
    logp = pytensor.graph.graph_replace(model.logp(), {model["counts"]: counts})
    function = get_jaxified_graph([*model.value_vars, counts], [logp])
    found = jax.jit(jax.grad(lambda lam, rows: function(lam, rows)[0]))(
        np.array([1.0, 2]), ROWS[:2]
    )
    assert_allclose(found, model.compile_dlogp()({"lam": np.array([1.0, 2])}), rtol=1e-10)
