"""GammaMPA's expectation over the multiplier as a finite sum, for one row of small counts."""

import math

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.no_cluster import negbin_log_none

MAX_SUM_TOTAL = 200  # The tables hold rows up to this total.

# A row's scratch array has a column for each of the `size` margins with a positive count, then one
# for the shared clusters, of which there are at most `last`. These are its lines.
COUNT, RATE, ODDS, RATE_SCORE, ODDS_SCORE, SCRATCH_SIZE = range(6)

# The first axis of the tables.
POISSON, SIZES, PRODUCT, ADJOINT, MOMENTS = range(5)


@helper
def _fill_coefficients(
    row: Floats, size: int, last: int, total: int, shrink: float, variance: float, work: Floats
) -> float:
    """Tabulate λ^z / z!, C(n - 1, j - 1) θ^(n - j), and E[g^J] with its derivative in φ.

    Return a bound on any product of them.
    """
    work[MOMENTS, 0, 0], work[MOMENTS, 1, 0] = 1.0, 0.0
    for j in range(total):
        work[MOMENTS, 0, j + 1] = work[MOMENTS, 0, j] * (1 + j * variance)
        work[MOMENTS, 1, j + 1] = work[MOMENTS, 1, j] * (1 + j * variance) + j * work[MOMENTS, 0, j]
    bound = work[MOMENTS, 0, total] + work[MOMENTS, 1, total]
    for i in range(size + 1):
        n = int(row[COUNT, i]) if i < size else last
        work[POISSON, i, 0] = work[SIZES, i, n] = poisson_sum = sizes_sum = 1.0
        work[SIZES, i, n + 1] = 0.0
        for z in range(1, n + 1):
            inverse = 1.0 / z
            work[POISSON, i, z] = work[POISSON, i, z - 1] * (row[RATE, i] * shrink * inverse)
            poisson_sum += work[POISSON, i, z]
            if i < size:
                work[SIZES, i, n - z] = work[SIZES, i, n - z + 1] * (
                    row[ODDS, i] * (n - z) * inverse
                )
                sizes_sum += work[SIZES, i, n - z]
        bound *= poisson_sum * sizes_sum
        row[RATE_SCORE, i] = row[ODDS_SCORE, i] = 0.0
    return bound


@helper
def _add_term(row: Floats, size: int, r: int, work: Floats) -> tuple[float, float]:
    """Return the term of E[F] with r shared clusters and its derivative in φ; add its gradient.

    The margins' polynomials in g are multiplied out, and the gradient flows back through them.
    """
    degree = 0
    work[PRODUCT, 0, 0] = 1.0
    for i in range(size):
        own = int(row[COUNT, i]) - r
        for j in range(degree + own + 1):
            work[PRODUCT, i + 1, j] = 0.0
        for z in range(own + 1):
            coefficient = work[POISSON, i, z] * work[SIZES, i, r + z]
            for j in range(degree + 1):
                work[PRODUCT, i + 1, j + z] += coefficient * work[PRODUCT, i, j]
        degree += own

    shared = work[POISSON, size, r]
    value = d_variance = 0.0
    for j in range(degree + 1):
        value += work[PRODUCT, size, j] * work[MOMENTS, 0, j + r]
        d_variance += work[PRODUCT, size, j] * work[MOMENTS, 1, j + r]
        work[ADJOINT, size, j] = shared * work[MOMENTS, 0, j + r]
    if r > 0:
        row[RATE_SCORE, size] += work[POISSON, size, r - 1] * value

    for i in range(size - 1, -1, -1):
        own = int(row[COUNT, i]) - r
        degree -= own
        for j in range(degree + 1):
            work[ADJOINT, i, j] = 0.0
        for z in range(own + 1):
            coefficient = work[POISSON, i, z] * work[SIZES, i, r + z]
            others = 0.0
            for j in range(degree + 1):
                others += work[PRODUCT, i, j] * work[ADJOINT, i + 1, j + z]
                work[ADJOINT, i, j] += coefficient * work[ADJOINT, i + 1, j + z]
            if z > 0:
                row[RATE_SCORE, i] += others * work[POISSON, i, z - 1] * work[SIZES, i, r + z]
            row[ODDS_SCORE, i] += others * work[POISSON, i, z] * (r + z) * work[SIZES, i, r + z + 1]
    return shared * value, shared * d_variance


@helper
def finite_sum(
    row: Floats, size: int, last: int, total: int, total_rate: float, variance: float, work: Floats
) -> tuple[float, float, float]:
    """Return log E[e^(-gΛ) F], E[g | n] and the derivative in φ; write the gradient of F.

    The first is NaN if underflow could have changed it.
    """
    log_zero, d_zero = negbin_log_none(total_rate, variance)
    shrink = 1.0 / (1.0 + total_rate * variance)
    if size == 0:
        return log_zero, shrink, d_zero
    bound = _fill_coefficients(row, size, last, total, shrink, variance, work)
    value = d_variance = clusters = 0.0
    for r in range(last + 1):
        term, d_term = _add_term(row, size, r, work)
        value, d_variance = value + term, d_variance + d_term
    if not value > 1e-280 * bound:
        return np.nan, 0.0, 0.0
    for i in range(size + 1):
        row[RATE_SCORE, i] *= shrink / value
        row[ODDS_SCORE, i] /= value
        clusters += row[RATE_SCORE, i] * row[RATE, i]
    return (
        log_zero + math.log(value),
        shrink * (1.0 + variance * clusters),
        d_zero + d_variance / value - clusters * total_rate * shrink,
    )
