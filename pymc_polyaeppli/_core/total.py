"""The law of the sum over margins, by Horner's rule in the number of clusters."""

import numba
import numpy as np

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.jit import floats, helper, kernel
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats

TINY = 1e-300  # Smaller probabilities are dropped, since arithmetic on subnormals is slow.


@helper
def _add_geometric(source: Floats, rho: float, target: Floats) -> None:
    """Convolve `source` with one cluster's size. The last entry holds all mass beyond the rest."""
    end = len(source) - 1
    value = previous = 0.0
    for t in range(end):
        value = rho * value + (1.0 - rho) * previous
        value = value if value > TINY else 0.0
        previous = source[t]
        target[t] = value
    target[end] = source[end] + previous + value * rho / (1.0 - rho)


@kernel(numba.float64[:, ::1], floats(2), floats(1), floats(2), floats(2))
def _add_clusters(laws: Floats, pmf: Floats, more: Floats, kinds: Floats, rho: Floats) -> None:
    """Convolve each row of `laws` with the events in a random number of clusters."""
    k, length = rho.shape[1], laws.shape[1]
    total, mixed, one = np.empty(length), np.empty(length), np.empty(length)
    for j in range(len(laws)):
        total[:] = 0.0
        started = False
        for z in range(pmf.shape[1] - 1, -1, -1):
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
            total, mixed = mixed, total
            started |= pmf[j, z] > TINY
        for t in range(length):
            laws[j, t] = total[t]
        laws[j, length - 1] += more[j]


def total_law(family: Family, parameters: Parameters, most: int) -> Floats:
    """Return P(total = t) for t up to `most`, then P(total > most); a row for each batch entry.

    Every term is positive, so the far tail keeps its digits. The cost is quadratic in `most`.
    """
    p = parameters.flatten(parameters.batch_shape)
    laws = np.zeros((len(p.lam), most + 2))
    laws[:, 0] = 1.0
    for stage in family.total_stages(most, p.rates, *p.extras):
        _add_clusters()(laws, *stage, p.rho)
    return laws
