"""The log-probability and gradient of rows with an open count, such as "8 or more".

Given r shared clusters the margins are independent. An exact count contributes its probability,
and an open one its upper tail. Both are sums of positive terms over the margin's own clusters, so
a tiny tail keeps its digits. The cost is quadratic in the counts, and under 1e-280 counts as zero.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.jit import expanded, floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.no_cluster import negbin_log_none, weighted_log_none
from pymc_polyaeppli._core.kernels.rows import at
from pymc_polyaeppli._core.kernels.series import MAX_RATE, MAX_VARIANCE
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MISSING

VALUE, D_RATE, D_VARIANCE, D_RHO = range(4)
SMALL_TAIL = 1e-3  # A smaller tail is summed, since one minus the rest would lose digits.
MOST_TERMS = 1_000_000


@helper
def _clusters(rate: float, phi: float, weighted: bool, top: int, tail: bool, out: Floats) -> None:
    """Tabulate P(Z = z) and its derivatives below `top`, and at `top` those of P(Z >= top)."""
    shrink = 1.0 / (1.0 + phi * rate)
    x, d_rate = rate * shrink, -shrink
    log_scale, d_phi = negbin_log_none(rate, phi)
    if weighted:
        log_scale, d_rate = weighted_log_none(rate)
    mantissa, unit, d_power = 1.0, math.exp(log_scale), 0.0
    rest, rest_rate, rest_phi = 1.0, 0.0, 0.0
    for z in range(top + MOST_TERMS):
        # The chance is c w(z) x^z, and d_power is c w(z) z x^(z - 1).
        chance = mantissa * unit
        by_rate, by_phi = chance * d_rate + d_power * shrink * shrink, chance * d_phi
        if z < top:
            out[VALUE, z], out[D_RATE, z], out[D_VARIANCE, z] = chance, by_rate, by_phi
            rest, rest_rate, rest_phi = rest - chance, rest_rate - by_rate, rest_phi - by_phi
        elif z > top:
            rest, rest_rate, rest_phi = rest + chance, rest_rate + by_rate, rest_phi + by_phi
            if chance <= 1e-18 * rest:
                break
        elif tail and rest < SMALL_TAIL:
            rest, rest_rate, rest_phi = chance, by_rate, by_phi
        else:
            break
        ratio = (1.0 + z * phi) / (z + 1.0 + weighted)
        d_power, d_phi = chance * ratio * (z + 1.0), d_phi + z / (1.0 + z * phi) - x
        mantissa *= ratio * x
        if mantissa > 1e20:
            mantissa, log_scale = 1.0, log_scale + math.log(mantissa)
            unit = math.exp(log_scale)
    out[VALUE, top], out[D_RATE, top], out[D_VARIANCE, top] = rest, rest_rate, rest_phi


@helper
def _events(n: int, is_open: bool, rho: float, out: Floats) -> None:
    """Tabulate the chance that j clusters hold n events, or n or more, and its derivative in ρ.

    Both follow from B, the number of clusters that n - 2 events end, which is binomial.
    """
    for j in range(n + 1):
        out[0, j] = out[1, j] = out[2, j] = 0.0
    if n < 2:
        out[0, n], out[1, n] = (1.0, 0.0) if is_open or n == 0 else (1.0 - rho, -1.0)
        return
    log_scale = (n - 2) * math.log1p(-rho)
    mantissa, unit = 1.0, math.exp(log_scale)
    for j in range(n - 2, -1, -1):
        out[2, j + 1] = mantissa * unit  # P(B = j)
        mantissa *= j / (n - 1.0 - j) * rho / (1.0 - rho)
        if mantissa > 1e20:
            mantissa, log_scale = 1.0, log_scale + math.log(mantissa)
            unit = math.exp(log_scale)
    for j in range(1, n + 1):
        ends = rho * out[2, j] + (1.0 - rho) * out[2, j - 1]  # n - 1 events end j - 1 clusters.
        if is_open:
            out[0, j], out[1, j] = out[0, j - 1] + ends, (n - 1) * out[2, j]
        else:
            slope = (n - 1) * (out[2, j] - out[2, j - 1])
            out[0, j], out[1, j] = (1.0 - rho) * ends, (1.0 - rho) * slope - ends


@helper
def _margin(
    n: int, is_open: bool, last: int, clusters: Floats, events: Floats, factors: Floats, i: int
) -> None:
    """Tabulate a margin's factor and its derivatives, for r up to `last` shared clusters."""
    for r in range(last + 1):
        for kind in range(4):
            factors[i, kind, r] = 0.0
        if is_open and r >= n:
            factors[i, VALUE, r] = 1.0
            continue
        for z in range(n + 1 if is_open else n + 1 - r):
            j = min(r + z, n)  # In an open class, n clusters or more always hold enough.
            for kind in range(3):
                factors[i, kind, r] += clusters[kind, z] * events[0, j]
            factors[i, D_RHO, r] += clusters[VALUE, z] * events[1, j]


@expanded
def open_arrays(counts: Ints, n_rows: int) -> tuple[Any, Any]:
    """Return room for the results of so many rows, and tables that hold any of these counts."""
    k, most = counts.shape[1], 0
    for j in range(counts.shape[0]):
        for i in range(k):
            most = max(most, counts[j, i] - AT_LEAST if counts[j, i] <= LAST_CODE else counts[j, i])
    by_margin = np.empty((3, n_rows, k))
    results = np.empty(n_rows), by_margin[0], np.empty(n_rows), by_margin[1], by_margin[2]
    sums = np.empty((2, 3, most + 2))
    return results, (sums[0], sums[1], np.empty((k, 4, most + 2)), np.empty(k))


@helper
def score_open_rows(weighted: bool, inputs: Any, results: Any, tables: Any) -> None:
    counts, lam, lam_shared, rho, variance = inputs
    logp, d_lam, d_shared, d_rho, d_variance = results
    clusters, events, factors, others = tables
    k, most = counts.shape[1], clusters.shape[1] - 2
    for j in range(numba.uint64(counts.shape[0])):
        logp[j], d_shared[j] = -np.inf, 0.0
        for i in range(k):
            d_lam[j, i] = d_rho[j, i] = d_variance[j, i] = 0.0
        shared = lam_shared[at(j, lam_shared.size)]
        possible, least_exact, most_open = 0.0 <= shared <= MAX_RATE, most + 1, 0
        for i in range(k):
            if counts[j, i] > LAST_CODE:
                least_exact = min(least_exact, counts[j, i])
            elif counts[j, i] > AT_LEAST:
                most_open = max(most_open, counts[j, i] - AT_LEAST)
        # With no exact count, all r from the largest open one on are taken together.
        all_open = least_exact > most
        last = most_open if all_open else least_exact
        if shared == 0.0:  # Later terms then add nothing, even to scores.
            last = min(last, 1)
        for i in range(k):
            if counts[j, i] == MISSING:
                continue
            is_open = counts[j, i] <= LAST_CODE
            n = counts[j, i] - AT_LEAST if is_open else counts[j, i]
            rate, phi = lam[at(j, lam.shape[0]), i], variance[at(j, variance.shape[0]), i]
            p = rho[at(j, rho.shape[0]), i if rho.shape[1] > 1 else 0]
            possible &= last >= 0 and 0.0 <= rate <= MAX_RATE and 0.0 <= p < 1.0
            possible &= 0.0 <= phi <= MAX_VARIANCE
            if possible:
                _clusters(rate, phi, weighted, n if is_open else n + 1, is_open, clusters)
                _events(n, is_open, p, events)
                _margin(n, is_open, last, clusters, events, factors, i)
        if not possible:
            continue
        _clusters(shared, 0.0, weighted, last if all_open else last + 1, all_open, clusters)
        total = 0.0
        for r in range(last + 1):
            product = 1.0
            for i in range(k):
                others[i] = product
                product *= 1.0 if counts[j, i] == MISSING else factors[i, VALUE, r]
            total += product * clusters[VALUE, r]
            d_shared[j] += product * clusters[D_RATE, r]
            after = clusters[VALUE, r]
            for i in range(k - 1, -1, -1):
                if counts[j, i] != MISSING:
                    d_lam[j, i] += others[i] * after * factors[i, D_RATE, r]
                    d_rho[j, i] += others[i] * after * factors[i, D_RHO, r]
                    d_variance[j, i] += others[i] * after * factors[i, D_VARIANCE, r]
                    after *= factors[i, VALUE, r]
        inverse = 1.0 / total if total > 1e-280 else 0.0
        logp[j] = math.log(total) if total > 1e-280 else -np.inf
        d_shared[j] *= inverse
        for i in range(k):
            d_lam[j, i] *= inverse
            d_rho[j, i] *= inverse
            d_variance[j, i] *= inverse


@kernel(numba.boolean, ints(2), floats(2), floats(1), floats(2), floats(2))
def open_kernel(
    weighted: bool, counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-probability and four gradients, under MPA, WMPA or NegBinMPA."""
    results, tables = open_arrays(counts, counts.shape[0])
    score_open_rows(weighted, (counts, lam, lam_shared, rho, variance), results, tables)
    return results
