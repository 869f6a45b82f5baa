"""The law of the sum over margins, by Horner's rule in the number of clusters."""

import numba
import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.jit import floats, helper, kernel
from pymc_polyaeppli._core.progress import pulse

WORK = 2**25  # Steps in one call of the kernel, which Ctrl-C cannot stop.
TINY = 1e-300  # Smaller probabilities are dropped, since arithmetic on subnormals is slow.


@helper
def _add_geometric(source: Floats, rho: float, target: Floats) -> None:
    """Convolve `source` with one cluster's size. The last entry holds all mass beyond the rest."""
    end = len(source) - 1
    if rho != rho:
        for t in range(end + 1):
            target[t] = source[t]
        return
    value = previous = 0.0
    for t in range(end):
        value = rho * value + (1.0 - rho) * previous
        value = value if value > TINY else 0.0
        previous = source[t]
        target[t] = value
    target[end] = source[end] + previous + value * rho / (1.0 - rho)


@kernel(numba.float64[:, ::1], floats(2), floats(2), floats(2), floats(2))
def horner_steps(totals: Floats, laws: Floats, pmf: Floats, kinds: Floats, rho: Floats) -> None:
    """For z downward, add one cluster to each row of `totals`, and then pmf[z] times `laws`."""
    k, length = rho.shape[1], laws.shape[1]
    mixed, one = np.empty(length), np.empty(length)
    for j in range(len(laws)):
        total, started = totals[j], False
        for t in range(length):
            started |= total[t] > 0.0
        for z in range(pmf.shape[1] - 1, -1, -1):
            if not started and pmf[j, z] <= TINY:
                continue
            for t in range(length):
                mixed[t] = pmf[j, z] * laws[j, t]
            for kind in range(k + 1):
                if started and kinds[j, kind] > 0.0:
                    _add_geometric(total, rho[j, kind % k], one)
                    if kind == k:  # A shared cluster has events in every margin.
                        for i in range(1, k):
                            _add_geometric(one, rho[j, i], one)
                    for t in range(length):
                        mixed[t] += kinds[j, kind] * one[t]
            for t in range(length):
                total[t] = mixed[t]
            started = True


def add_clusters(laws: Floats, pmf: Floats, more: Floats, kinds: Floats, rho: Floats) -> Floats:
    """Convolve each row of `laws` with the events in a random number of clusters.

    Every term is positive, so the far tail keeps its digits. The cost is quadratic in the length.
    A margin whose rho is NaN is not at risk: clusters hold no events in it.
    """
    totals, step = np.zeros(laws.shape), max(1, WORK // laws.size)
    for stop in range(pmf.shape[1], 0, -step):
        horner_steps()(totals, laws, pmf[:, max(stop - step, 0) : stop], kinds, rho)
        pulse()
    totals[:, -1] += more
    return totals
