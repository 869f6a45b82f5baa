"""One margin's probability with no shared clusters, at a different rate in each lane.

It is the chance of no cluster, times (1 - ρ)^n, times the polynomial S_0 of `series`. The lanes
share the count, so they share the polynomial's coefficients, which are tabulated as they are
needed. A large count, or an extreme rate, is summed outward from its largest term instead.
"""

import math
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.kernels import series
from pymc_polyaeppli._core.kernels.elementary import log
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    every_lane,
    lane,
    maximum,
    minimum,
    spread,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.series import MIN_RATE
from pymc_polyaeppli._core.limits import MAX_COUNT

MOST_TABULATED = 64
SHORTEST_SKIP = 80  # For fewer steps the recurrence is quicker.
NEGLIGIBLE = 1e-17

# A margin's table starts with what it was made for. VERSION counts the changes of that.
RHO, PHI, ODDS, LOG_STOP, VERSION, SUMMED_TO, VERSIONS = range(7)
# Then come the version of each count's coefficients, the coefficients, and some running sums.
COEFFICIENTS = VERSIONS + MOST_TABULATED + 1
SUMS = COEFFICIENTS + 2 * MOST_TABULATED * (MOST_TABULATED + 1)


@helper
def table_size(counts: Ints) -> int:
    most = 0
    for j in range(counts.shape[0]):
        for i in range(counts.shape[1]):
            most = max(most, counts[j, i])
    if most > MAX_COUNT:
        raise ValueError("A count is past the limit of 1,000,000.")
    return SUMS + 3 * (most + 1)


@helper
def clear(tables: Floats) -> None:
    for i in range(tables.shape[0]):
        for j in range(COEFFICIENTS):
            tables[i, j] = 0.0
        tables[i, RHO], tables[i, SUMMED_TO] = np.nan, -1.0


@helper
def prepare(tables: Floats, i: int, rho: float, phi: float) -> None:
    """Make table i serve these parameters, which seldom vary by row."""
    if rho != tables[i, RHO] or phi != tables[i, PHI]:
        tables[i, RHO], tables[i, PHI], tables[i, LOG_STOP] = rho, phi, math.log1p(-rho)
        tables[i, ODDS] = 0.0 if rho < MIN_RATE else rho / (1.0 - rho)
        tables[i, VERSION] += 1.0
        tables[i, SUMMED_TO] = -1.0


@helper
def _tabulate(tables: Floats, i: int, n: int) -> None:
    """From z = n down: the coefficient of x^z, z times that, and its derivatives in θ and φ."""
    phi, odds, place = tables[i, PHI], tables[i, ODDS], COEFFICIENTS + 2 * n * (n - 1)
    coefficient, by_odds, by_phi = 1.0, 0.0, 0.0
    for z in range(1, n):
        coefficient *= (1.0 + z * phi) / (z + 1)
        by_phi += z / (1.0 + z * phi)
    for z in range(n, 0, -1):
        tables[i, place], tables[i, place + 1] = coefficient, z * coefficient
        tables[i, place + 2], tables[i, place + 3] = by_odds, by_phi * coefficient
        inverse = (z - 1) / (1.0 + (z - 1) * phi)
        by_odds, by_phi, place = coefficient * z * inverse, by_phi - inverse, place + 4
        coefficient = by_odds * odds / (n - z + 1)
    tables[i, VERSIONS + n] = tables[i, VERSION]


@helper
def _largest_term(tables: Floats, i: int, n: int, r: int, x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the power z of S_r's largest term, that term's log, and its slope in φ."""
    phi, odds, most = tables[i, PHI], tables[i, ODDS], n - r
    for z in range(int(tables[i, SUMMED_TO]) + 1, n + 1):  # Log z!, log z! w(z) and its slope in φ.
        place, y = SUMS + 3 * z, max(z - 1, 0)
        tables[i, place] = math.lgamma(z + 1.0)
        tables[i, place + 1] = tables[i, place - 2] + math.log1p(y * phi) if z else 0.0
        tables[i, place + 2] = tables[i, place - 1] + y / (1.0 + y * phi) if z else 0.0
        tables[i, SUMMED_TO] = z
    power = slope = logs = spread(0.0)
    for j in range(WIDTH):  # The ratio of neighbouring terms is 1 at the root of a quadratic.
        relative = min(odds / lane(x, j), 1e100)
        a, b, c = relative + phi, relative * (r + 1) + 1.0 - phi * most, most - relative * r
        square, root = b * b + 4.0 * a * c, 0.0
        if square > 0.0:
            root = 2.0 * c / (b + math.sqrt(square)) if b > 0 else (math.sqrt(square) - b) / (2 * a)
        z = int(max(min(np.ceil(root), most), 0 if r else 1))
        ways = tables[i, SUMS + 3 * (n - 1)] - tables[i, SUMS + 3 * (r + z - 1)]
        ways += (
            tables[i, SUMS + 3 * z + 1] - tables[i, SUMS + 3 * z] - tables[i, SUMS + 3 * (most - z)]
        )
        power, logs = with_lane(power, j, z), with_lane(logs, j, ways)
        slope = with_lane(slope, j, tables[i, SUMS + 3 * z + 2])
    return power, logs + power * log(x) + (most - power) * math.log(max(odds, MIN_RATE)), slope


@helper
def _from_largest_term(tables: Floats, i: int, n: int, r: int, x: Lanes) -> tuple[Lanes, ...]:
    """Return log S_r, and over S_r: x dS/dx, dS/dθ, dS/dφ and x d²S/dxdφ."""
    phi, odds, most, lowest = tables[i, PHI], tables[i, ODDS], n - r, 0.0 if r else 1.0
    power, logs, slope = _largest_term(tables, i, n, r, x)
    total, by_rate, by_odds, by_phi, by_both = spread(1.0), power, spread(0.0), slope, slope * power
    term, z, by_log, gain = total, power, slope, minimum(x / odds, 1e290)
    while any_lane(term > NEGLIGIBLE):
        grown, pairs = 1.0 + z * phi, (z + 1.0) * (z + r)
        inverse = 1.0 / (pairs * grown)
        term *= (most - z) * (grown * inverse) * grown * gain
        inverse *= pairs
        by_log, z = by_log + z * inverse, minimum(z + 1.0, most)
        total, by_rate, by_odds = (
            total + term,
            by_rate + term * z,
            by_odds + term * (pairs * inverse),
        )
        by_phi, by_both = by_phi + term * by_log, by_both + term * (z * by_log)
    term, z, by_log, gain = spread(1.0), power, slope, minimum(odds / x, 1e290)
    while any_lane(term > NEGLIGIBLE):
        below = maximum(z - 1.0, 0.0)
        left, pairs = most - below, z * (below + r)
        inverse = 1.0 / ((1.0 + below * phi) * left)
        by_odds += term * (pairs * inverse * left)
        term *= pairs * inverse * gain
        by_log, z = by_log - below * inverse * left, maximum(below, lowest)
        total, by_rate = total + term, by_rate + term * z
        by_phi, by_both = by_phi + term * by_log, by_both + term * (z * by_log)
    inverse = 1.0 / total
    by_odds *= inverse / x
    return logs + log(total), by_rate * inverse, by_odds, by_phi * inverse, by_both * inverse


@helper
def start_series(margin: Any, tables: Floats, i: int, n: int, x: Lanes, last: int) -> Lanes:
    """Load a margin of the series, and return a log to add to its result.

    A count far above the `last` number of shared clusters skips the recurrence down to there.
    """
    margin[series.COUNT] = margin[series.HIGHEST] = spread(n)
    margin[series.RATE], margin[series.ABSENT] = where(x < MIN_RATE, 0.0, x), spread(0.0)
    margin[series.ODDS], margin[series.SHAPE] = spread(tables[i, ODDS]), spread(tables[i, PHI])
    logs = by_rate = by_phi = by_both = spread(0.0)
    if n > last + SHORTEST_SKIP:
        x, margin[series.HIGHEST] = maximum(x, MIN_RATE), spread(last + 1)
        logs, by_rate, _, by_phi, by_both = _from_largest_term(tables, i, n, last + 1, x)
        by_rate, by_both = by_rate / x, by_both / x
    margin[series.FIRST_D], margin[series.FIRST_S_PRIME] = by_rate, by_phi
    margin[series.FIRST_D_PRIME] = by_both
    return logs


@helper
def polynomial(tables: Floats, i: int, n: int, x: Lanes, with_phi: bool) -> Any:
    """Return S as a factor and a log, the expected number of clusters, and the derivatives of
    log S in θ and φ. The count is at least 1."""
    if n <= MOST_TABULATED:
        if tables[i, VERSIONS + n] != tables[i, VERSION]:
            _tabulate(tables, i, n)
        total = clusters = by_odds = by_phi = spread(0.0)
        first = np.uint64(COEFFICIENTS + 2 * n * (n - 1))
        for place in range(first, first + np.uint64(4 * n), np.uint64(4)):
            total = total * x + tables[i, place]
            clusters = clusters * x + tables[i, place + np.uint64(1)]
            by_odds = by_odds * x + tables[i, place + np.uint64(2)]
            if with_phi:
                by_phi = by_phi * x + tables[i, place + np.uint64(3)]
        inverse, total = 1.0 / total, total * x
        if every_lane((total > 1e-200) & (total < 1e200) & (inverse < 1e200)):
            return total, spread(0.0), clusters * inverse, by_odds * inverse, by_phi * inverse
    logs, clusters, by_odds, by_phi, _ = _from_largest_term(
        tables, i, n, n - n, maximum(x, MIN_RATE)
    )
    return spread(1.0), logs, clusters, by_odds, by_phi
