import numba
import numpy as np
from numpy.testing import assert_allclose

from pymc_polyaeppli._core.kernels import jit
from pymc_polyaeppli._core.kernels.elementary import exp, log, log1p
from pymc_polyaeppli._core.kernels.lanes import lane, spread

ROUNDING = 4 * np.finfo(float).eps


@numba.njit
def in_lanes(function, values):
    results = np.empty(len(values))
    for i, x in enumerate(values):
        results[i] = lane(function(spread(x)), i % 8)
    return results


def test_logarithms_are_good_to_a_few_units_in_the_last_place():
    small = 10 ** np.random.default_rng(1).uniform(-18, 0, 2000)
    x = np.concatenate([np.logspace(-300, 300, 2001), 1 + small, 1 - small, [2**0.5, 0.5**0.5]])
    assert_allclose(in_lanes(log, x), np.log(x), rtol=ROUNDING)
    assert_allclose(in_lanes(log1p, x), np.log1p(x), rtol=ROUNDING)
    assert_allclose(in_lanes(log1p, -small), np.log1p(-small), rtol=ROUNDING)


def test_the_exponential_is_as_good_and_underflows_to_zero():
    x = np.append(np.linspace(-708, 708, 5001), [-1e-20, 1e-20])
    assert_allclose(in_lanes(exp, x), np.exp(x), rtol=ROUNDING)
    assert in_lanes(exp, np.array([-710.0, -1e300, -np.inf])).tolist() == [0, 0, 0]


def test_a_kernel_runs_uncached_on_a_full_disk(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert jit.kernel(jit.floats(1))(lambda x: x.sum())()(np.ones(3)) == 3
