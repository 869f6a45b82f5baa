"""One row's log-probability and scores under MPA or NegBinMPA, with a node in each lane.

`inputs` is counts, lam, lam_shared, rho and the variance 1 / alpha, which has no rows under MPA.
`scale` points to the nodes' k + 1 multipliers. `out` gets the scores in the k + 1 rates before they
are multiplied, then those in the k values of rho, and then those in the k variances.
"""

from typing import Any

import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels import series
from pymc_polyaeppli._core.kernels.elementary import LOG_2, exp, log
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import (
    BIASED,
    WIDTH,
    Lanes,
    any_lane,
    from_exponent_field,
    lane,
    minimum,
    spread,
    to_exponent_field,
    vectors_at,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.margin import (
    LOG_STOP,
    ODDS,
    PHI,
    RHO,
    polynomial,
    prepare,
    start_series,
)
from pymc_polyaeppli._core.kernels.no_cluster import negbin_log_none
from pymc_polyaeppli._core.kernels.open_counts import score_open_rows
from pymc_polyaeppli._core.kernels.rows import at
from pymc_polyaeppli._core.kernels.series import LINE, MAX_RATE, MAX_VARIANCE, MIN_RATE, sum_series
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MAX_COUNT, MISSING, SOME

LARGEST_RATE = 1e150  # Of a node. Its square must be finite.

IMPOSSIBLE, SEPARATE, TIED, OPEN = range(4)
"""Kinds of row. A separate one has had no shared cluster, and a tied one may have."""


@helper
def kind_of_row(inputs: Any, j: int, has_shared: bool) -> int:
    counts, lam, lam_shared, rho, variance = inputs
    possible, is_open = 0.0 <= lam_shared[at(j, lam_shared.size)] <= MAX_RATE, False
    has_zero = has_event = has_no_rate = False
    for i in range(uint64(counts.shape[1])):
        n, rate = counts[j, i], lam[at(j, lam.shape[0]), i]
        p = rho[at(j, rho.shape[0]), at(i, rho.shape[1])]
        phi = variance[at(j, variance.shape[0]), i] if variance.shape[0] else 0.0
        valid = (rate >= 0.0) & (rate <= MAX_RATE) & (p >= 0.0) & (p < 1.0)
        valid &= (phi >= 0.0) & (phi <= MAX_VARIANCE) & ((n >= 0) | (n <= LAST_CODE))
        possible &= valid | (n == MISSING)
        is_open |= (n > AT_LEAST) & (n <= LAST_CODE)
        has_zero, has_event = has_zero | (n == 0), has_event | (n > 0)
        has_no_rate |= (n > 0) & (rate < MIN_RATE)
    if possible and is_open:
        return OPEN
    if possible and has_shared and has_event and not has_zero:
        return TIED
    return SEPARATE if possible and not has_no_rate else IMPOSSIBLE


@helper
def _prepare(inputs: Any, j: int, i: int, tables: Floats) -> None:
    rho, variance = inputs[3], inputs[4]
    phi = variance[at(j, variance.shape[0]), i] if variance.shape[0] else 0.0
    prepare(tables, i, rho[at(j, rho.shape[0]), at(i, rho.shape[1])], phi)


@helper
def _no_cluster(rate: Lanes, phi: float, with_phi: bool) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log chance of no cluster, its derivative in φ, and 1 / (1 + φλ)."""
    if not with_phi:
        return -1.0 * rate, spread(0.0), spread(1.0)
    value, slope = negbin_log_none(rate, phi)
    return value, slope, 1.0 / (1.0 + phi * rate)


@helper
def _chance_of_some(inputs: Any, j: int, log_none: Lanes, with_shared: bool, out: Any) -> Lanes:
    """Return the log chance of an event among the margins marked SOME, and turn their scores."""
    counts, series_sum = inputs[0], spread(1.0)
    k = counts.shape[1]
    for power in range(9, 1, -1):
        series_sum = 1.0 + series_sum * log_none * (1.0 / power)
    chance = where(log_none > -0.05, -1.0 * log_none * series_sum, 1.0 - exp(log_none))
    odds = where(chance > 1e-300, -1.0 * exp(log_none) / chance, 0.0)
    for i in range(k + 1):
        if with_shared if i == k else counts[j, i] == SOME:
            out[i] *= odds
            if i < k:
                out[2 * k + 1 + i] *= odds
    return where(chance > 1e-300, log(chance), -np.inf)


@helper
def separate_row(inputs: Any, j: int, scale: Any, tables: Floats, out: Any) -> Lanes:
    counts, lam, lam_shared = inputs[0], inputs[1], inputs[2]
    k, with_phi, zero = uint64(counts.shape[1]), inputs[4].shape[0] > 0, spread(0.0)
    value = log_none_of_some = exponent = zero
    product, has_count, has_some = spread(1.0), False, False
    for i in range(k):
        n, own = counts[j, i], lam[at(j, lam.shape[0]), i]
        by_rate = by_rho = by_phi = zero
        if n != MISSING:
            _prepare(inputs, j, i, tables)
            rate = minimum(own * scale[i], LARGEST_RATE)
            log_none, by_phi, shrink = _no_cluster(rate, tables[i, PHI], with_phi)
            by_rate = -1.0 * shrink * scale[i]
            if n == SOME:
                log_none_of_some, has_some = log_none_of_some + log_none, True
            else:
                value, has_count = value + log_none, True
        if n > 0:
            x, size = rate * shrink, 1.0 + tables[i, ODDS]
            factor, logs, clusters, by_odds, by_shape = polynomial(tables, i, n, x, with_phi)
            by_rate += clusters * shrink * (1.0 / own)
            by_rho, by_phi = (by_odds * size - n) * size, by_phi + by_shape - x * clusters
            value, product = value + (logs + n * tables[i, LOG_STOP]), product * factor
            change = from_exponent_field(product) - BIASED
            product, exponent = product * to_exponent_field(BIASED - change), exponent + change
        out[i], out[k + uint64(1) + i], out[k + k + uint64(1) + i] = by_rate, by_rho, by_phi
    out[k] = -1.0 * scale[k] if has_count or has_some else zero
    no_shared = out[k] * lam_shared[at(j, lam_shared.size)]
    if has_some:
        log_none_of_some += zero if has_count else no_shared
        value += _chance_of_some(inputs, j, log_none_of_some, not has_count, out)
    return value + (no_shared if has_count else zero) + log(product) + exponent * LOG_2


@helper
def tied_row(inputs: Any, j: int, scale: Any, tables: Floats, block: Floats, out: Any) -> Lanes:
    counts, lam, lam_shared = inputs[0], inputs[1], inputs[2]
    k, with_phi, size = uint64(counts.shape[1]), inputs[4].shape[0] > 0, 0
    by_rho, by_phi = k + uint64(1), k + k + uint64(1)
    shared = minimum(lam_shared[at(j, lam_shared.size)] * scale[k], LARGEST_RATE)
    value, last = -1.0 * shared, MAX_COUNT if any_lane(shared > 0.0) else 1
    for i in range(k):
        last = min(last, counts[j, i]) if counts[j, i] > 0 else last
    for i in range(k):
        n = counts[j, i]
        out[i] = out[by_rho + i] = out[by_phi + i] = spread(0.0)
        if n > 0:
            _prepare(inputs, j, i, tables)
            rate = minimum(lam[at(j, lam.shape[0]), i] * scale[i], LARGEST_RATE)
            log_none, out[by_phi + i], out[i] = _no_cluster(rate, tables[i, PHI], with_phi)
            value += start_series(vectors_at(block, size * LINE), tables, i, n, rate * out[i], last)
            value += log_none + n * tables[i, LOG_STOP]
            size += 1
    shared = where(shared < MIN_RATE, 0.0, shared)
    logs, inverse, by_shared = sum_series(block, size, last, shared, False, 1.0)
    out[k], line = (by_shared * inverse - 1.0) * scale[k], 0
    for i in range(k):
        if counts[j, i] > 0:
            margin, cluster_size = vectors_at(block, line * LINE), 1.0 + tables[i, ODDS]
            x, by_x = margin[series.RATE], margin[series.BY_RATE] * inverse
            by_odds = margin[series.BY_ODDS] * inverse
            out[i] = (by_x * out[i] - 1.0) * out[i] * scale[i]  # It held 1 / (1 + φλ).
            out[by_rho + i] = (by_odds * cluster_size - counts[j, i]) * cluster_size
            out[by_phi + i] += margin[series.BY_SHAPE] * inverse - x * by_x * x
            line += 1
    return value + logs


@helper
def open_row(inputs: Any, j: int, scale: Any, tables: Floats, work: Any, out: Any) -> Lanes:
    """The kernel for open counts takes the nodes as so many rows."""
    counts, lam, lam_shared = inputs[0], inputs[1], inputs[2]
    (rows, rates, shared, rho, variance), results, tables_of_row = work
    k, value = counts.shape[1], spread(0.0)
    for i in range(k):
        _prepare(inputs, j, uint64(i), tables)
        for node in range(WIDTH):
            rows[node, i], rho[node, i], variance[node, i] = (
                counts[j, i],
                tables[i, RHO],
                tables[i, PHI],
            )
            rates[node, i] = lam[at(j, lam.shape[0]), i] * lane(scale[i], node)
            shared[node] = lam_shared[at(j, lam_shared.size)] * lane(scale[k], node)
    score_open_rows(False, work[0], results, tables_of_row)
    logp, d_lam, d_shared, d_rho, d_variance = results
    for node in range(WIDTH):
        value = with_lane(value, node, logp[node])
        out[k] = with_lane(out[k], node, d_shared[node] * lane(scale[k], node))
        for i in range(k):
            out[i] = with_lane(out[i], node, d_lam[node, i] * lane(scale[i], node))
            out[k + 1 + i] = with_lane(out[k + 1 + i], node, d_rho[node, i])
            out[2 * k + 1 + i] = with_lane(out[2 * k + 1 + i], node, d_variance[node, i])
    return value
