"""The Laguerre series of MPA and WMPA with its gradient, in time linear in the counts.

With odds θ = ρ / (1 - ρ), cluster weights w(z) = 1 / z! (MPA) or 1 / (z + 1)! (WMPA), and
c(λ) the chance of no cluster,

    P(n) = c(λ0) Π c(λi) (1 - ρi)^ni · F,        F = Σ_r w(r) λ0^r Π S_r(ni, λi, θi),
    S_r(n, λ, θ) = Σ_z w(z) λ^z C(n - 1, r + z - 1) θ^(n - r - z).

F is a polynomial with positive coefficients, so it and its derivatives are exact where a rate or
ρ is zero. docs/mathematics.md derives the recurrences for S.
"""

import math

import numba
import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels.jit import (
    floats,
    helper,
    inlined,
    ints,
    kernel,
    multiply_add,
    summing,
)
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING

# The terms of F leave the range of a float, so each is held as mantissa * 2**scale, with a
# mantissa that is zero or between these.
SMALL, BIG = 2.0**-100, 2.0**100
SMALL_BITS, BIG_BITS = np.array([SMALL, BIG]).view(np.uint64)

# One step of the recurrence multiplies a mantissa by about a rate, and must stay a normal float.
# Smaller rates count as zero; at larger ones every count has probability zero.
MIN_RATE = 1e-250
MAX_RATE = 1e250

# The table of factors has a line for each margin with a positive count, one for the shared
# clusters and one for their product. Its second axis is one of these, and its third is r.
VALUE, D_RATE, D_ODDS, SCALE = range(4)
ZEROS = D_RATE  # The product's line counts its zero factors here.

# A row's scratch array has the same lines, bar the last, on its second axis. This is its first.
COUNT, RATE, ODDS, RATE_SCORE, ODDS_SCORE, SCRATCH_SIZE = range(6)

# B(2j) / (2j)! for Bernoulli numbers B, highest first. Below 1 the next term is under 1e-17.
BERNOULLI = (
    -174611 / 802857662698291200000,
    43867 / 5109094217170944000,
    -3617 / 10670622842880000,
    1 / 74724249600,
    -691 / 1307674368000,
    1 / 47900160,
    -1 / 1209600,
    1 / 30240,
    -1 / 720,
    1 / 12,
)
BERNOULLI_INTEGRAL = tuple(b / (2 * (len(BERNOULLI) - j)) for j, b in enumerate(BERNOULLI))


@inlined
def weighted_log_none(rate: float) -> tuple[float, float]:
    """Return log(λ / (e^λ - 1)), WMPA's log chance of no cluster, and its derivative."""
    if rate < 1.0:
        # The closed form of the derivative subtracts two numbers near 1 / λ.
        square = rate * rate
        value = slope = 0.0
        for j in range(len(BERNOULLI)):
            value = value * square + BERNOULLI_INTEGRAL[j]
            slope = slope * square + BERNOULLI[j]
        return -0.5 * rate - square * value, -0.5 - rate * slope
    inverse = 1.0 / (1.0 - math.exp(-rate))
    return math.log(rate * inverse) - rate, 1.0 / rate - inverse


@inlined
def out_of_range(value: float) -> bool:
    """Whether a value is outside SMALL to BIG. Positive floats are ordered as their bits are."""
    return np.float64(value).view(np.uint64) - SMALL_BITS > BIG_BITS - SMALL_BITS


@inlined
def _power_of_two(exponent: float) -> float:
    """Return 2**exponent, clipped to a safe range. Unlike ldexp, this compiles to vector code."""
    exponent = -1000.0 if exponent < -1000.0 else 1000.0 if exponent > 1000.0 else exponent
    return np.int64((int(exponent) + 1023) << 52).view(np.float64)


@inlined
def rescaling(value: float) -> tuple[float, float]:
    """Return the factor that brings a value to between 1 and 2, and the change of scale."""
    change = 0.0 if value == 0.0 else float((np.float64(value).view(np.int64) >> 52) - 1023)
    return _power_of_two(-change), change


@inlined
def _own_factors(
    n: int, last: int, rate: float, odds: float, weighted: bool, table: Floats, i: int
) -> tuple[float, float, float, float]:
    """Tabulate S_r, its derivatives and their scale for r from `last` down to 1; return r = 0's.

    V is S under MPA's weights, D is dS/dλ, and E = dS/dθ = r S_{r+1} + λ D_{r+1}. Downward from
    V_n = S_n = 1, in n steps, with T = V_{r+1} + θ V_{r+2}:

        (n - r) V_r = rθ V_{r+1} + λ T
        MPA:   S_r = V_r,                      D_r = V_{r+1}
        WMPA:  (n - r + 1) S_r = V_r + θ E_r,  (n - r + 1) D_r = T + (r - 1) θ D_{r+1}
    """
    v = s = gap = inverse = 1.0
    v_above = d = e = scale = 0.0
    r = float(n)
    for above in range(n, 0, -1):
        if above <= last:
            j = uint64(above)  # An unsigned index needs no test for wrapping around.
            table[i, VALUE, j], table[i, SCALE, j] = s, scale
            table[i, D_RATE, j], table[i, D_ODDS, j] = d, e
        r, gap = r - 1.0, gap + 1.0
        carried = odds * v_above
        e = r * s + rate * d
        v_above = v
        # Each step waits for v, so v passes through one instruction only.
        v = multiply_add((r * odds + rate) * inverse, v, rate * inverse * carried)
        inverse = 1.0 / gap
        if weighted:
            d = (r - 1.0) * odds * inverse * d + (v_above + carried) * inverse
            s = odds * inverse * e + v * inverse
        else:
            d, s = v_above, v
        if out_of_range(v):
            factor, change = rescaling(v)
            v, v_above, s, d, e = v * factor, v_above * factor, s * factor, d * factor, e * factor
            scale += change
    return s, d, e, scale


@helper
def _shared_factors(last: int, rate: float, weighted: bool, table: Floats, i: int) -> None:
    """Tabulate w(r) λ0^r and its derivative for r up to `last`."""
    s, d, scale = 1.0, 0.0, 0.0
    for r in range(uint64(last + 1)):
        if out_of_range(s):
            factor, change = rescaling(s)
            s, d, scale = s * factor, d * factor, scale + change
        table[i, VALUE, r], table[i, SCALE, r] = s, scale
        table[i, D_RATE, r], table[i, D_ODDS, r] = d, 0.0
        inverse = 1.0 / (r + 1.0 + weighted)
        s, d = s * (rate * inverse), s * ((r + 1.0) * inverse)


@helper
def _multiply(size: int, last: int, table: Floats) -> tuple[float, bool]:
    """Put the terms of F, less any zero factor, on the table's next line, all on one scale.

    Return that scale, and whether any factor is zero.
    """
    terms = uint64(size + 1)
    for r in range(last + 1):
        table[terms, VALUE, r], table[terms, SCALE, r], table[terms, ZEROS, r] = 1.0, 0.0, 0.0
    for i in range(terms):
        for r in range(last + 1):
            value = table[i, VALUE, r]
            product = table[terms, VALUE, r] * (1.0 if value == 0.0 else value)
            factor, change = rescaling(product)
            table[terms, VALUE, r] = product * factor
            table[terms, SCALE, r] += table[i, SCALE, r] + change
            table[terms, ZEROS, r] += 1.0 if value == 0.0 else 0.0
    top, any_zero = -np.inf, False
    for r in range(last + 1):
        if table[terms, ZEROS, r] > 0.0:
            any_zero = True
        elif table[terms, SCALE, r] > top:
            top = table[terms, SCALE, r]
    for r in range(last + 1):
        # Only a term with a zero left out can lie above the top. The cap keeps its gradient finite.
        power = table[terms, SCALE, r] - top
        table[terms, VALUE, r] *= _power_of_two(power if power < 800.0 else 800.0)
    return top, any_zero


@summing
def _add_up(row: Floats, size: int, last: int, any_zero: bool, table: Floats) -> float:
    """Return the sum of the terms, and write the gradient of its log into `row`."""
    terms, total = uint64(size + 1), 0.0
    for i in range(terms):
        row[RATE_SCORE, i] = row[ODDS_SCORE, i] = 0.0
    # A term with one zero factor adds nothing to F, but it does to that factor's derivatives.
    for r in range(last + 1 if any_zero else 0):
        if table[terms, ZEROS, r] > 0.0:
            for i in range(terms):
                if table[i, VALUE, r] == 0.0 and table[terms, ZEROS, r] == 1.0:
                    row[RATE_SCORE, i] += table[terms, VALUE, r] * table[i, D_RATE, r]
                    row[ODDS_SCORE, i] += table[terms, VALUE, r] * table[i, D_ODDS, r]
            table[terms, VALUE, r] = 0.0
    for r in range(last + 1):
        total += table[terms, VALUE, r]
    for i in range(terms):
        d_rate, d_odds = row[RATE_SCORE, i], row[ODDS_SCORE, i]
        for r in range(last + 1):
            value = table[i, VALUE, r]
            others = table[terms, VALUE, r] / (value if value > 0.0 else 1.0)
            d_rate += others * table[i, D_RATE, r]
            d_odds += others * table[i, D_ODDS, r]
        row[RATE_SCORE, i], row[ODDS_SCORE, i] = d_rate / total, d_odds / total
    return total


@inlined
def sum_over_shared(
    row: Floats, size: int, last: int, rate: float, weighted: bool, table: Floats
) -> tuple[float, float]:
    """Return F as a mantissa and a scale, from a table of the margins' factors."""
    _shared_factors(last, 0.0 if rate < MIN_RATE else rate, weighted, table, size)
    top, any_zero = _multiply(size, last, table)
    return _add_up(row, size, last, any_zero, table) if top > -np.inf else 1.0, top


@inlined
def log_series(
    row: Floats, size: int, last: int, multiplier: float, weighted: bool, table: Floats
) -> float:
    """Return log F with all rates times `multiplier`, and write its gradient into `row`.

    `size` margins have a positive count, and at most `last` clusters are shared.
    """
    product, top = 1.0, 0.0
    for i in range(uint64(size)):
        n, rate = int(row[COUNT, i]), row[RATE, i] * multiplier
        rate = 0.0 if rate < MIN_RATE else rate
        s, d, e, scale = _own_factors(n, last, rate, row[ODDS, i], weighted, table, i)
        if last > 0:
            table[i, VALUE, 0], table[i, SCALE, 0] = s, scale
            table[i, D_RATE, 0], table[i, D_ODDS, 0] = d, e
            continue
        # Most rows of rare events have a zero, and so a single term.
        if s == 0.0:
            return -np.inf
        inverse = 1.0 / s
        row[RATE_SCORE, i], row[ODDS_SCORE, i] = d * inverse, e * inverse
        product, top = product * s, top + scale
        if out_of_range(product):
            factor, change = rescaling(product)
            product, top = product * factor, top + change
    if last > 0:
        rate = row[RATE, size] * multiplier
        product, top = sum_over_shared(row, size, last, rate, weighted, table)
    return math.log(product) + top * math.log(2.0)


@helper
def most_shared(counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats) -> int:
    """Check the shapes, and return the largest number of shared clusters that a row can hold.

    A parameter may have one row for all, and rho one column.
    """
    n_rows, k = counts.shape
    if lam.shape[1] != k or 1 != rho.shape[1] != k:
        raise ValueError("The counts and the parameters differ in their number of margins.")
    if 1 != lam.shape[0] != n_rows or 1 != rho.shape[0] != n_rows or 1 != lam_shared.size != n_rows:
        raise ValueError("The counts and the parameters differ in their number of rows.")
    most = 0
    for j in range(counts.shape[0]):
        least = MAX_COUNT + 1
        for i in range(uint64(counts.shape[1])):
            if counts[j, i] != MISSING and counts[j, i] < least:
                least = counts[j, i]
        if most < least <= MAX_COUNT:
            most = least
    return most


@inlined
def at(index: int, length: int) -> int:
    """Return an index into an axis that may be broadcast."""
    return index if length > 1 else uint64(0)


@inlined
def gather(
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
        if n > MAX_COUNT:
            raise ValueError("A count is past the limit of 1,000,000.")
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


@inlined
def scatter(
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


@kernel(numba.boolean, ints(2), floats(2), floats(1), floats(2))
def series_kernel(
    weighted: bool, counts: Ints, lam: Floats, lam_shared: Floats, rho: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each row's log-probability under MPA or WMPA, and its three gradients."""
    n_rows, k = counts.shape
    logp, d_shared = np.zeros(n_rows), np.zeros(n_rows)
    d_lam, d_rho = np.zeros((n_rows, k)), np.zeros((n_rows, k))
    row, logs = np.zeros((SCRATCH_SIZE, k + 1)), np.zeros((2, k))
    table = np.empty((k + 2, 4, most_shared(counts, lam, lam_shared, rho) + 1))
    for j in range(uint64(n_rows)):
        size, last, total_rate = gather(counts, lam, lam_shared, rho, j, row)
        value = log_series(row, size, last, 1.0, weighted, table) if size > 0 else 0.0
        if size < 0 or value == -np.inf:
            logp[j] = -np.inf
            continue
        if last < 0:
            continue
        log_none, slope = weighted_log_none(row[RATE, size]) if weighted else (-total_rate, -1.0)
        d_shared[j] = row[RATE_SCORE, size] + slope
        for i in range(uint64(k)):
            if counts[j, i] != MISSING:
                if weighted:
                    own, slope = weighted_log_none(lam[at(j, lam.shape[0]), i])
                    log_none += own
                d_lam[j, i] = slope
        logp[j] = value + log_none + scatter(counts, rho, j, row, d_lam, d_rho, logs)
    return logp, d_lam, d_shared, d_rho
