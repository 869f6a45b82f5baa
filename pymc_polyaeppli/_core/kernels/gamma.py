"""GammaMPA's log-probability and gradient: the MPA series, averaged over a gamma multiplier g.

The multiplier has mean 1 and variance φ = 1 / α. With Λ the sum of the recorded rates,

    P(n) = Π (1 - ρi)^ni · E[e^(-gΛ) F(gλ, θ)].

F is a polynomial in g, so the expectation is a finite sum. That costs the cube of the counts, so
larger rows integrate the series numerically instead, at a cost linear in the counts.
"""

import math

import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.gamma_quadrature import quadrature
from pymc_polyaeppli._core.kernels.gamma_sum import (
    COUNT,
    MAX_SUM_TOTAL,
    ODDS,
    ODDS_SCORE,
    RATE,
    RATE_SCORE,
    SCRATCH_SIZE,
    finite_sum,
)
from pymc_polyaeppli._core.kernels.jit import floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.margin import clear, table_size
from pymc_polyaeppli._core.kernels.rows import at, check_shapes
from pymc_polyaeppli._core.kernels.series import MAX_RATE, MAX_VARIANCE, MIN_RATE, block_size
from pymc_polyaeppli._core.limits import MISSING

MAX_TOTAL = 100_000
"""The largest sum of one row's counts. Quadrature runs the series at some forty nodes."""


@helper
def _gather(
    counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, j: int, row: Floats
) -> tuple[int, int, float]:
    """Load row j into `row`, and return `size`, `last` and the sum of its recorded rates.

    `size` is -1 if a count or a parameter is impossible; `last` is -1 if nothing was recorded.
    """
    shared = lam_shared[at(j, lam_shared.size)]
    size, last, total_rate = uint64(0), -1, shared
    possible = 0.0 <= total_rate <= MAX_RATE
    for i in range(uint64(counts.shape[1])):
        n, rate = counts[j, i], lam[at(j, lam.shape[0]), i]
        p = rho[at(j, rho.shape[0]), at(i, rho.shape[1])]
        if n == MISSING:
            continue
        possible &= (n >= 0) & (rate >= 0.0) & (rate <= MAX_RATE) & (p >= 0.0) & (p < 1.0)
        total_rate += rate
        last = n if last < 0 or n < last else last
        if n > 0:
            row[COUNT, size] = n
            row[RATE, size] = rate
            row[ODDS, size] = 0.0 if p < MIN_RATE else p / (1.0 - p)
            size += uint64(1)
    row[RATE, size] = shared
    row[RATE_SCORE, size] = row[ODDS_SCORE, size] = 0.0
    if shared == 0.0 and last > 1:  # Only the terms with r = 0 and 1 add to F or to its gradient.
        last = 1
    return int(np.int64(size)) if possible else -1, last, total_rate


@helper
def _scatter(
    counts: Ints, rho: Floats, j: int, row: Floats, d_lam: Floats, d_rho: Floats, logs: Floats
) -> float:
    """Add the gradient in `row` to row j of the results, and return Σ ni log(1 - ρi).

    `logs` remembers each margin's latest ρ and log(1 - ρ), since ρ seldom varies by row.
    """
    total, line = 0.0, 0
    for i in range(uint64(counts.shape[1])):
        n = counts[j, i]
        if n > 0:
            p = rho[at(j, rho.shape[0]), at(i, rho.shape[1])]
            if p != logs[0, i]:
                logs[0, i], logs[1, i] = p, math.log1p(-p)
            total += n * logs[1, i]
            cluster_size = 1.0 + row[ODDS, line]
            d_lam[j, i] += row[RATE_SCORE, line]
            d_rho[j, i] = (row[ODDS_SCORE, line] * cluster_size - n) * cluster_size
            line += 1
    return total


@kernel(ints(2), floats(2), floats(1), floats(2), floats(1))
def gamma_kernel(
    counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under GammaMPA, and its four gradients."""
    check_shapes(counts, lam, lam_shared, rho)
    if 1 != variance.size != counts.shape[0]:
        raise ValueError("The counts and alpha differ in their number of rows.")
    n_rows, k = counts.shape
    logp, d_shared, d_variance = np.zeros(n_rows), np.zeros(n_rows), np.zeros(n_rows)
    d_lam, d_rho = np.zeros((n_rows, k)), np.zeros((n_rows, k))
    row, logs, block = np.zeros((SCRATCH_SIZE, k + 1)), np.zeros((2, k)), np.zeros(block_size(k))
    work = np.empty((5, k + 2, MAX_SUM_TOTAL + 2))
    tables = np.empty((k, table_size(counts)))
    clear(tables)
    for j in range(uint64(n_rows)):
        size, last, total_rate = _gather(counts, lam, lam_shared, rho, j, row)
        phi = variance[at(j, variance.size)]
        if size < 0 or not 0.0 <= phi <= MAX_VARIANCE:
            logp[j] = -np.inf
            continue
        if last < 0:
            continue
        total = products = 0
        for i in range(size):
            products += (total + 1) * int(row[COUNT, i])
            total += int(row[COUNT, i])
        if total > MAX_TOTAL:
            raise ValueError("The counts of a row add up to more than GammaMPA's limit of 100,000.")
        value = mean = slope = np.nan
        # The two methods take about equally long where this is an equality.
        if total <= MAX_SUM_TOTAL and (last + 1) * products <= 70 * (total + 20):
            value, mean, slope = finite_sum(row, size, last, total, total_rate, phi, work)
        if value != value:
            value, mean, slope = quadrature(
                row, size, last, total, total_rate, phi, (block, tables)
            )
        if value == -np.inf:
            logp[j] = -np.inf
            continue
        d_shared[j], d_variance[j] = row[RATE_SCORE, size] - mean, slope
        for i in range(k):
            if counts[j, i] != MISSING:
                d_lam[j, i] = -mean
        logp[j] = value + _scatter(counts, rho, j, row, d_lam, d_rho, logs)
    return logp, d_lam, d_shared, d_rho, d_variance
