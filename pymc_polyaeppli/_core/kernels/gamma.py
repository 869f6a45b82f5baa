"""GammaMPA's log-probability and gradient: the MPA series, averaged over a gamma multiplier g.

The multiplier has mean 1 and variance φ = 1 / α. With Λ the sum of the recorded rates,

    P(n) = Π (1 - ρi)^ni · E[e^(-gΛ) F(gλ, θ)].

F is a polynomial in g, so the expectation is a finite sum. That costs the cube of the counts, so
larger rows integrate the series numerically instead, at a cost linear in the counts.
"""

import math

import numba
import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.jit import floats, helper, ints, kernel
from pymc_polyaeppli._core.kernels.negbin import MAX_VARIANCE, negbin_log_none
from pymc_polyaeppli._core.kernels.series import (
    COUNT,
    MIN_RATE,
    ODDS,
    ODDS_SCORE,
    RATE,
    RATE_SCORE,
    SCRATCH_SIZE,
    at,
    gather,
    log_series,
    most_shared,
    scatter,
)
from pymc_polyaeppli._core.limits import MISSING

MAX_TOTAL = 100_000
"""The largest sum of one row's counts. Quadrature runs the series some forty times."""

MAX_SUM_TOTAL = 200  # The finite sum's tables hold rows up to this total.
MIN_VARIANCE = 1e-15  # Quadrature needs g to vary. Less than this changes no digit that we state.
NEGLIGIBLE = 32.0  # Nodes this far below the peak, in logs, weigh under 1e-13 of it.

# The first axis of the finite sum's tables.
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
def _finite_sum(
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


@helper
def _stirling_error(alpha: float) -> tuple[float, float]:
    """Return log Γ(α) less Stirling's formula, and its derivative, without cancelling."""
    value = slope = 0.0
    while alpha < 20.0:
        log = math.log1p(1.0 / alpha)
        value += (alpha + 0.5) * log - 1.0
        slope += log - (alpha + 0.5) / (alpha * (alpha + 1.0))
        alpha += 1.0
    x = 1.0 / (alpha * alpha)
    value += (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x * (1 / 1680 - x / 1188)))) / alpha
    slope -= x * (1 / 12 - x * (1 / 120 - x * (1 / 252 - x * (1 / 240 - x / 132))))
    return value, slope


@helper
def _exp_remainder(t: float) -> float:
    """Return e^t - 1 - t - t² / 2, without cancelling."""
    if t > 0.3 or t < -0.3:
        return math.expm1(t) - t - 0.5 * t * t
    series = 1.0
    for power in range(14, 3, -1):
        series = 1.0 + series * (t / power)
    return series * t * t * t / 6.0


@helper
def _at_node(row: Floats, size: int, last: int, g: float, table: Floats) -> tuple[float, float]:
    """Return log F at multiplier g, and the expected number of clusters there."""
    value = log_series(row, size, last, g, False, table)
    clusters = 0.0
    for i in range(size + 1):
        if row[RATE, i] * g >= MIN_RATE:
            clusters += row[RATE_SCORE, i] * (row[RATE, i] * g)
    return value, clusters


@helper
def _bound_modes(
    row: Floats, size: int, last: int, clusters: float, total_rate: float, phi: float, table: Floats
) -> tuple[float, float]:
    """Move from a bound on the number of clusters to one on the modes of log g; add a safe step.

    At a mode g = (α + J) / (α + Λ), where J, the expected number of clusters, rises with g. So
    iterating that map from the most or the fewest clusters never passes the outermost mode.
    """
    t = math.log1p(clusters * phi) - math.log1p(total_rate * phi)
    step = 0.0
    for _ in range(100):  # Every iterate is a valid bound; more of them only make it tighter.
        # The trapezoid rule's error on J clusters is 2 |Γ(α + J + 2πi / step)| / Γ(α + J) < 1e-12.
        step = 2.0 * math.pi / (7.5 * math.sqrt(1.0 / phi + clusters) + 13.0)
        value, found = _at_node(row, size, last, math.exp(t), table)
        if value == -np.inf:
            break
        clusters = found
        before, t = t, math.log1p(clusters * phi) - math.log1p(total_rate * phi)
        if -3.0 * step < t - before < 3.0 * step:
            break
    return t, step


@helper
def _quadrature(
    row: Floats,
    size: int,
    last: int,
    total: int,
    total_rate: float,
    variance: float,
    table: Floats,
    sums: Floats,
) -> tuple[float, float, float]:
    """Return what `_finite_sum` does, by the trapezoid rule in t = log g.

    The nodes cover every mode, and run on to both sides until they are negligible.
    """
    phi = variance if variance > MIN_VARIANCE else MIN_VARIANCE
    alpha = 1.0 / phi
    highest, step = _bound_modes(row, size, last, float(total), total_rate, phi, table)
    lowest, _ = _bound_modes(row, size, last, 1.0, total_rate, phi, table)
    peak, mass, mean, d_variance = -np.inf, 0.0, 0.0, 0.0
    for i in range(size + 1):
        sums[0, i] = sums[1, i] = 0.0
    for direction in (1, -1):
        node = 0 if direction > 0 else -1
        while True:
            t = highest + node * step
            g = math.exp(t)
            value, clusters = _at_node(row, size, last, g, table)
            remainder = _exp_remainder(t)
            excess = 0.5 * t * t + remainder
            value -= alpha * excess + g * total_rate
            if not value > -np.inf:
                break
            old, new = 1.0, 1.0
            if value > peak:
                old, peak = math.exp(peak - value), value
            else:
                new = math.exp(value - peak)
            mass = old * mass + new
            mean = old * mean + new * g
            # The plain score in φ is a difference of terms of size α. Integration by parts turns
            # it into this one, whose terms are of size √α.
            score = alpha * (remainder - 0.5 * t * excess) + 0.5 * t * (clusters - g * total_rate)
            d_variance = old * d_variance + new * alpha * score
            for i in range(size + 1):
                sums[0, i] = old * sums[0, i] + new * g * row[RATE_SCORE, i]
                sums[1, i] = old * sums[1, i] + new * row[ODDS_SCORE, i]
            if value <= peak - NEGLIGIBLE and (direction > 0 or t < lowest):
                break
            node += direction
    if mass == 0.0:
        return -np.inf, 0.0, 0.0
    for i in range(size + 1):
        row[RATE_SCORE, i], row[ODDS_SCORE, i] = sums[0, i] / mass, sums[1, i] / mass
    error, d_error = _stirling_error(alpha)
    return (
        peak + math.log(mass * step * math.sqrt(alpha / (2.0 * math.pi))) - error,
        mean / mass,
        d_variance / mass + alpha * alpha * d_error,
    )


@kernel(ints(2), floats(2), floats(1), floats(2), floats(1))
def gamma_kernel(
    counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under GammaMPA, and its four gradients."""
    if 1 != variance.size != counts.shape[0]:
        raise ValueError("The counts and alpha differ in their number of rows.")
    n_rows, k = counts.shape
    logp, d_shared, d_variance = np.zeros(n_rows), np.zeros(n_rows), np.zeros(n_rows)
    d_lam, d_rho = np.zeros((n_rows, k)), np.zeros((n_rows, k))
    row, logs, sums = np.zeros((SCRATCH_SIZE, k + 1)), np.zeros((2, k)), np.zeros((2, k + 1))
    table = np.empty((k + 2, 4, most_shared(counts, lam, lam_shared, rho) + 1))
    work = np.empty((5, k + 2, MAX_SUM_TOTAL + 2))
    for j in range(numba.uint64(n_rows)):
        size, last, total_rate = gather(counts, lam, lam_shared, rho, j, row)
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
        if total <= MAX_SUM_TOTAL and (last + 1) * products <= 150 * (total + 20):
            value, mean, slope = _finite_sum(row, size, last, total, total_rate, phi, work)
        if value != value:
            row[RATE_SCORE, size] = 0.0
            value, mean, slope = _quadrature(row, size, last, total, total_rate, phi, table, sums)
        if value == -np.inf:
            logp[j] = -np.inf
            continue
        d_shared[j], d_variance[j] = row[RATE_SCORE, size] - mean, slope
        for i in range(k):
            if counts[j, i] != MISSING:
                d_lam[j, i] = -mean
        logp[j] = value + scatter(counts, rho, j, row, d_lam, d_rho, logs)
    return logp, d_lam, d_shared, d_rho, d_variance
