"""Rows' log-probabilities and gradients under MPA, WMPA and NegBinMPA, a row to a lane."""

from typing import Any

import numba
import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.bell import bell_sum
from pymc_polyaeppli._core.kernels.elementary import largest, log1p
from pymc_polyaeppli._core.kernels.jit import expanded, floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    every_lane,
    lane,
    minimum,
    spread,
    vectors_at,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.no_cluster import negbin_log_none, weighted_log_none
from pymc_polyaeppli._core.kernels.series import (
    ABSENT,
    BY_ODDS,
    BY_RATE,
    BY_SHAPE,
    COUNT,
    FIRST_D,
    FIRST_D_PRIME,
    FIRST_S_PRIME,
    HIGHEST,
    LINE,
    MAX_RATE,
    MAX_VARIANCE,
    MIN_RATE,
    ODDS,
    RATE,
    SHAPE,
    SPARE,
    block_size,
    sum_series,
)
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING

# Further vectors of a margin: λ, then the latest ρ, which seldom varies, its odds and log(1 - ρ).
LAM, RHO, RHO_ODDS, RHO_LOG = range(SPARE, SPARE + 4)

LONG_SERIES, LONG_WITHOUT_RHO = 600.0, 60.0
"""Steps of the series that cost as much as `bell_sum`; and as its one term where ρ is 0."""

SIZES = 64  # Rows are grouped by the size of their total, in steps of a factor of about 1.4.


@helper
def check_shapes(counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats) -> None:
    """A parameter may have one row for all, and rho one column."""
    n_rows, k = counts.shape
    if lam.shape[1] != k or 1 != rho.shape[1] != k:
        raise ValueError("The counts and the parameters differ in their number of margins.")
    if 1 != lam.shape[0] != n_rows or 1 != rho.shape[0] != n_rows or 1 != lam_shared.size != n_rows:
        raise ValueError("The counts and the parameters differ in their number of rows.")


@helper
def at(index: int, length: int) -> int:
    """Return an index into an axis that may be broadcast."""
    return index if length > 1 else uint64(0)


@helper
def _group(counts: Ints, order: Ints, places: Ints) -> int:
    """Fill `order` with blocks of rows of like size, since a block takes as long as its largest.

    Return the length used. A block that is not full repeats its last row.
    """
    used = uint64(0)
    for j in range(uint64(counts.shape[0])):
        total = 1
        for i in range(uint64(counts.shape[1])):
            if counts[j, i] > MAX_COUNT:
                raise ValueError("A count is past the limit of 1,000,000.")
            total += max(counts[j, i], 0)
        size = uint64(min((np.float64(total).view(np.int64) >> 51) - 2 * 1023, SIZES - 1))
        place = places[size]
        is_new = place % uint64(WIDTH) == 0
        place, used = (used, used + uint64(WIDTH)) if is_new else (place, used)
        order[place], places[size] = j, place + uint64(1)
    for size in range(SIZES):
        for place in range(int(places[size]), -(-np.int64(places[size]) // WIDTH) * WIDTH):
            order[place] = order[place - 1]
    return used


@helper
def _read(array: Floats, order: Ints, start: int, i: int) -> Lanes:
    """Return column i of a block's rows."""
    column = at(i, array.shape[1])
    values = spread(array[0, column])
    if array.shape[0] > 1:
        for j in range(uint64(WIDTH)):
            values = with_lane(values, j, array[order[start + j], column])
    return values


@helper
def _write(array: Floats, order: Ints, start: int, i: int, values: Lanes) -> None:
    for j in range(uint64(WIDTH)):
        array[order[start + j], i] = lane(values, j)


@helper
def _skip_ahead(margin: Any, last: float, weighted: bool) -> Lanes:
    """Start the lanes whose counts are far above the `last` number of shared clusters just there.

    Return the logs of what their states are taken relative to.
    """
    logs = first_d = first_s_prime = first_d_prime = spread(0.0)
    n, x, odds = margin[COUNT], margin[RATE], margin[ODDS]
    is_long = (n > last + where(odds > 0.0, LONG_SERIES, LONG_WITHOUT_RHO)) & (x > 1e-100)
    if any_lane(is_long):
        start = max(largest(where(is_long, 0.0, n)), last + 1.0)
        margin[HIGHEST] = spread(start)
        for j in range(WIDTH):
            if lane(n, j) > start:
                phi = lane(margin[SHAPE], j)
                found = bell_sum(lane(n, j), start, lane(x, j), lane(odds, j), phi, weighted)
                logs, first_d = with_lane(logs, j, found[0]), with_lane(first_d, j, found[1])
                first_s_prime = with_lane(first_s_prime, j, found[2])
                first_d_prime = with_lane(first_d_prime, j, found[3])
    margin[FIRST_D], margin[FIRST_S_PRIME] = first_d, first_s_prime
    margin[FIRST_D_PRIME] = first_d_prime
    return logs


@helper
def _score_rows(
    weighted: bool, inputs: Any, variance: Any, order: Ints, block: Floats, results: Any
) -> None:
    counts, lam, lam_shared, rho = inputs
    logp, d_lam, d_shared, d_rho, d_variance = results
    k, first = uint64(counts.shape[1]), uint64(0)
    for start in range(uint64(0), uint64(len(order)), uint64(WIDTH)):
        shared = _read(lam_shared, order, start, first)
        possible, least = (shared >= 0.0) & (shared <= MAX_RATE), spread(np.inf)
        for i in range(k):
            n = spread(0.0)
            for j in range(uint64(WIDTH)):
                count = counts[order[start + j], i]
                n = with_lane(n, j, 0.5 if count == MISSING else float(count))
            margin, absent = vectors_at(block, i * uint64(LINE)), n == 0.5
            rate, p = _read(lam, order, start, i), _read(rho, order, start, i)
            valid = (rate >= 0.0) & (rate <= MAX_RATE) & (p >= 0.0) & (p < 1.0)
            valid &= (n == 0.0) | (n >= 1.0)
            if variance is not None:
                phi = _read(variance, order, start, i)
                valid &= (phi >= 0.0) & (phi <= MAX_VARIANCE)
                margin[SHAPE] = where(valid, phi, 0.0)
            possible &= valid | absent
            n, x, p = where(valid, n, 0.0), where(valid, rate, 0.0), where(valid, p, margin[RHO])
            least = where(valid, minimum(least, n), least)
            margin[COUNT], margin[HIGHEST], margin[LAM] = n, spread(largest(n)), x
            if variance is not None:
                x /= 1.0 + margin[SHAPE] * x
            if not every_lane(p == margin[RHO]):
                margin[RHO], margin[RHO_LOG] = p, log1p(-1.0 * p)
                margin[RHO_ODDS] = where(p < MIN_RATE, 0.0, p / (1.0 - p))
            margin[ABSENT], margin[RATE] = where(valid, 0.0, 1.0), where(x < MIN_RATE, 0.0, x)
            margin[ODDS] = where(valid, margin[RHO_ODDS], 0.0)

        recorded = possible & (least < np.inf)
        shared = where(recorded, shared, 0.0)
        rate = where(shared < MIN_RATE, 0.0, shared)
        # With no shared rate, only the terms with r = 0 and 1 add to F or to its gradient.
        last = largest(where(rate > 0.0, least, where(recorded, minimum(least, 1.0), 0.0)))
        skipped = spread(0.0)
        for i in range(k):
            skipped += _skip_ahead(vectors_at(block, i * uint64(LINE)), last, weighted)
        value, inverse, by_shared = sum_series(block, int(k), int(last), rate, weighted, variance)
        possible &= inverse > 0.0
        log_none, slope = weighted_log_none(shared) if weighted else (-1.0 * shared, spread(-1.0))
        value += log_none + skipped
        slope = where(possible & recorded, by_shared * inverse + slope, 0.0)
        _write(d_shared, order, start, first, slope)

        for i in range(k):
            margin = vectors_at(block, i * uint64(LINE))
            n, rate, counted = margin[COUNT], margin[LAM], possible & (margin[ABSENT] == 0.0)
            by_rate = margin[BY_RATE] * inverse
            log_none, slope = weighted_log_none(rate) if weighted else (-1.0 * rate, spread(-1.0))
            if variance is not None:  # The chain rule, from x to λ and φ.
                log_none, slope = negbin_log_none(rate, margin[SHAPE])
                slope += margin[BY_SHAPE] * inverse - margin[RATE] * by_rate * margin[RATE]
                _write(d_variance, order, start, i, where(counted, slope, 0.0))
                slope = -1.0 / (1.0 + margin[SHAPE] * rate)
                by_rate *= slope * slope
            value += log_none + n * margin[RHO_LOG]
            cluster_size = 1.0 + margin[ODDS]
            by_rho = (margin[BY_ODDS] * inverse * cluster_size - n) * cluster_size
            _write(d_lam, order, start, i, where(counted, by_rate + slope, 0.0))
            _write(d_rho, order, start, i, where(counted, by_rho, 0.0))
        _write(logp, order, start, first, where(possible, value, -np.inf))


@expanded
def _run(
    weighted: bool, counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Any
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    check_shapes(counts, lam, lam_shared, rho)
    n_rows, k = counts.shape
    logp, d_shared = np.empty(n_rows), np.empty(n_rows)
    d_lam, d_rho = np.empty((n_rows, k)), np.empty((n_rows, k))
    d_variance = np.empty((0 if variance is None else n_rows, k))
    order = np.empty(n_rows + SIZES * WIDTH, np.uint64)
    order = order[: _group(counts, order, np.zeros(SIZES, np.uint64))]
    results = logp[:, None], d_lam, d_shared[:, None], d_rho, d_variance
    inputs = counts, lam, lam_shared[:, None], rho
    _score_rows(weighted, inputs, variance, order, np.zeros(block_size(k)), results)
    return logp, d_lam, d_shared, d_rho, d_variance


@kernel(numba.boolean, ints(2), floats(2), floats(1), floats(2))
def series_kernel(
    weighted: bool, counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under MPA or WMPA, and its three gradients."""
    return _run(weighted, counts, lam, lam_shared, rho, None)[:4]


@kernel(ints(2), floats(2), floats(1), floats(2), floats(2))
def negbin_kernel(
    counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under NegBinMPA, and its four gradients."""
    if 1 != variance.shape[0] != counts.shape[0] or variance.shape[1] != counts.shape[1]:
        raise ValueError("The counts and alpha_margins differ in their rows or margins.")
    return _run(False, counts, lam, lam_shared, rho, variance)
