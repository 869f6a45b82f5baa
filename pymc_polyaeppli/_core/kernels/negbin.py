"""NegBinMPA's log-probability and gradient, by the same downward pass as MPA's.

With φ = 1 / α and x = λ / (1 + φλ), z own clusters have chance (1 + φλ)^(-1/φ) w(z) x^z, where
w(z) = (1 + φ)(1 + 2φ)...(1 + (z - 1)φ) / z!. The series F of `series` then takes x for λ.
"""

import math

import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.jit import floats, inlined, ints, kernel, multiply_add
from pymc_polyaeppli._core.kernels.series import (
    COUNT,
    D_ODDS,
    D_RATE,
    MIN_RATE,
    ODDS,
    ODDS_SCORE,
    RATE,
    RATE_SCORE,
    SCALE,
    SCRATCH_SIZE,
    VALUE,
    at,
    gather,
    most_shared,
    out_of_range,
    rescaling,
    scatter,
    sum_over_shared,
)
from pymc_polyaeppli._core.limits import MISSING

MAX_VARIANCE = 1e40  # Keeps φλ finite.

D_SHAPE = SCALE + 1  # A further entry of the table's second axis: dS/dφ at fixed x.
SHAPE, SHAPE_SCORE = SCRATCH_SIZE, SCRATCH_SIZE + 1  # Further lines of a row's scratch array.


@inlined
def negbin_log_none(rate: float, variance: float) -> tuple[float, float]:
    """Return -log(1 + φλ) / φ, the log chance of no cluster, and its derivative in φ."""
    x = rate * variance
    if x < 1e-3:  # The closed forms are 0 / 0 at φ = 0.
        value = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
        slope = 1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * 5 / 6)))
        return -rate * value, rate * rate * slope
    # The log of the rounded sum, plus what the rounding lost, is log1p in half the time.
    whole, alpha = 1.0 + x, 1.0 / variance
    shrink = 1.0 / whole
    log = math.log(whole) + (x - (whole - 1.0)) * shrink
    return -log * alpha, (log - x * shrink) * alpha * alpha


@inlined
def own_factors(
    n: int, last: int, x: float, odds: float, variance: float, table: Floats, i: int
) -> tuple[float, float, float, float, float]:
    """Tabulate S_r, its derivatives and their scale for r from `last` down to 1; return r = 0's.

    D is dS/dx, E is dS/dθ, and a prime is d/dφ. Downward from S_n = 1:

        D_r = S_{r+1} + φx D_{r+1},               E_r = r S_{r+1} + x D_{r+1}
        (n - r) S_r = x D_r + θ E_r
    """
    s, d, e, s_prime, d_prime, scale = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    r, gap, q = float(n), 0.0, variance * x
    for above in range(n, 0, -1):
        if above <= last:
            j = uint64(above)
            table[i, VALUE, j], table[i, SCALE, j] = s, scale
            table[i, D_RATE, j], table[i, D_ODDS, j], table[i, D_SHAPE, j] = d, e, s_prime
        r, gap = r - 1.0, gap + 1.0
        inverse = 1.0 / gap
        direct, carried, moved = (x + odds * r) * inverse, (q + odds) * inverse, x * d
        e = r * s + moved
        s_prime, d_prime = (
            direct * s_prime + carried * (x * d_prime) + x * inverse * moved,
            s_prime + q * d_prime + moved,
        )
        s, d = multiply_add(direct, s, carried * moved), multiply_add(q, d, s)
        if out_of_range(s):
            factor, change = rescaling(s)
            s, d, e, scale = s * factor, d * factor, e * factor, scale + change
            s_prime, d_prime = s_prime * factor, d_prime * factor
    return s, d, e, s_prime, scale


@inlined
def _log_series(row: Floats, size: int, last: int, table: Floats) -> float:
    """Return log F, and write its gradient into `row`."""
    product, top = 1.0, 0.0
    for i in range(uint64(size)):
        x = 0.0 if row[RATE, i] < MIN_RATE else row[RATE, i]
        s, d, e, s_prime, scale = own_factors(
            int(row[COUNT, i]), last, x, row[ODDS, i], row[SHAPE, i], table, i
        )
        if last > 0:
            table[i, VALUE, 0], table[i, SCALE, 0] = s, scale
            table[i, D_RATE, 0], table[i, D_ODDS, 0], table[i, D_SHAPE, 0] = d, e, s_prime
            continue
        if s == 0.0:
            return -np.inf
        inverse = 1.0 / s
        row[RATE_SCORE, i], row[ODDS_SCORE, i] = d * inverse, e * inverse
        row[SHAPE_SCORE, i] = s_prime * inverse
        product, top = product * s, top + scale
        if out_of_range(product):
            factor, change = rescaling(product)
            product, top = product * factor, top + change
    if last > 0:
        product, top = sum_over_shared(row, size, last, row[RATE, size], False, table)
        for i in range(uint64(size)):
            slope = 0.0
            for r in range(uint64(last + 1)):
                if table[i, VALUE, r] > 0.0:  # A factor is zero only if x is, and then so is S'.
                    slope += table[size + 1, VALUE, r] * table[i, D_SHAPE, r] / table[i, VALUE, r]
            row[SHAPE_SCORE, i] = slope / product
    return math.log(product) + top * math.log(2.0)


@kernel(ints(2), floats(2), floats(1), floats(2), floats(2))
def negbin_kernel(
    counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under NegBinMPA, and its four gradients."""
    n_rows, k = counts.shape
    if 1 != variance.shape[0] != n_rows or variance.shape[1] != k:
        raise ValueError("The counts and alpha_margins differ in their rows or margins.")
    logp, d_shared = np.zeros(n_rows), np.zeros(n_rows)
    d_lam, d_rho, d_variance = np.zeros((n_rows, k)), np.zeros((n_rows, k)), np.zeros((n_rows, k))
    row, logs = np.zeros((SHAPE_SCORE + 1, k + 1)), np.zeros((2, k))
    table = np.empty((k + 2, D_SHAPE + 1, most_shared(counts, lam, lam_shared, rho) + 1))
    for j in range(uint64(n_rows)):
        size, last, _ = gather(counts, lam, lam_shared, rho, j, row)
        line, possible = uint64(0), size >= 0
        for i in range(uint64(k)):
            phi = variance[at(j, variance.shape[0]), i]
            possible &= (0.0 <= phi <= MAX_VARIANCE) | (counts[j, i] == MISSING)
            if counts[j, i] > 0:
                row[SHAPE, line] = phi
                row[RATE, line] /= 1.0 + phi * row[RATE, line]
                line += uint64(1)
        value = _log_series(row, size, last, table) if possible and size > 0 else 0.0
        if not possible or value == -np.inf:
            logp[j] = -np.inf
            continue
        if last < 0:
            continue
        value -= row[RATE, size]
        d_shared[j], line = row[RATE_SCORE, size] - 1.0, uint64(0)
        for i in range(uint64(k)):
            if counts[j, i] != MISSING:
                rate, phi = lam[at(j, lam.shape[0]), i], variance[at(j, variance.shape[0]), i]
                log_none, slope = negbin_log_none(rate, phi)
                shrink = 1.0 / (1.0 + phi * rate)
                if counts[j, i] > 0:  # The chain rule, from x to λ and φ.
                    x = row[RATE, line]
                    slope += row[SHAPE_SCORE, line] - x * row[RATE_SCORE, line] * x
                    row[RATE_SCORE, line] *= shrink * shrink
                    line += uint64(1)
                value += log_none
                d_lam[j, i], d_variance[j, i] = -shrink, slope
        logp[j] = value + scatter(counts, rho, j, row, d_lam, d_rho, logs)
    return logp, d_lam, d_shared, d_rho, d_variance
