"""GammaMPA's expectation over the multiplier g by quadrature in t = log g, a node to a lane."""

import math
from typing import Any

import numpy as np
from numba import uint64

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels import gamma_sum as by_row
from pymc_polyaeppli._core.kernels.elementary import added, exp, log, log1p
from pymc_polyaeppli._core.kernels.gamma_density import (
    MIN_VARIANCE,
    exp_remainder,
    stirling_error,
    variance_score,
)
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import (
    WIDTH,
    Lanes,
    every_lane,
    lane,
    maximum,
    minimum,
    spread,
    vectors_at,
    where,
    with_lane,
)
from pymc_polyaeppli._core.kernels.margin import ODDS, polynomial, prepare, start_series
from pymc_polyaeppli._core.kernels.series import (
    BY_ODDS,
    BY_RATE,
    LINE,
    MAX_RATE,
    MIN_RATE,
    RATE,
    SPARE,
    sum_series,
)

NEGLIGIBLE = (
    22.0  # The nodes beyond one this far below the peak, in logs, weigh under 1e-11 of all.
)

RATE_SUM, ODDS_SUM = SPARE, SPARE + 1  # Further vectors of a margin: its weighted scores.


@helper
def _scaled(rate: float, g: Lanes) -> Lanes:
    return where(rate * g < MIN_RATE, 0.0, minimum(rate * g, MAX_RATE))


@helper
def _with_no_shared_cluster(row: Floats, size: int, last: int, g: Lanes, work: Any) -> Any:
    """The series is then a product. Its slope in the shared rate is that of the margins' slopes."""
    (block, tables), zero = work, spread(0.0)
    value, by_shared, clusters = zero, spread(1.0 if last > 0 else 0.0), zero
    for i in range(size):
        margin, x = vectors_at(block, i * LINE), _scaled(row[by_row.RATE, i], g)
        factor, logs, own, by_odds, _ = polynomial(
            tables, uint64(i), int(row[by_row.COUNT, i]), x, False
        )
        margin[BY_RATE], margin[BY_ODDS] = own / maximum(x, MIN_RATE), by_odds
        value, clusters = value + where(x > 0.0, logs + log(factor), -np.inf), clusters + own
        by_shared = minimum(by_shared * margin[BY_RATE], 1e300)
    return value, spread(1.0), by_shared, clusters


@helper
def _at_nodes(row: Floats, size: int, last: int, g: Lanes, work: Any) -> tuple[Lanes, ...]:
    """Return what `sum_series` does at multipliers g, and the expected number of clusters there."""
    if last == 0 or row[by_row.RATE, size] == 0.0:
        return _with_no_shared_cluster(row, size, last, g, work)
    (block, tables), skipped = work, spread(0.0)
    for i in range(size):
        n, x = int(row[by_row.COUNT, i]), _scaled(row[by_row.RATE, i], g)
        skipped += start_series(vectors_at(block, i * LINE), tables, uint64(i), n, x, last)
    shared = _scaled(row[by_row.RATE, size], g)
    value, inverse, by_shared = sum_series(block, size, last, shared, False, None)
    clusters = by_shared * shared
    for i in range(size):
        margin = vectors_at(block, i * LINE)
        clusters += margin[BY_RATE] * margin[RATE]
    return value + skipped, inverse, by_shared, clusters * inverse


@helper
def _bound_modes(
    row: Floats, size: int, last: int, total: int, total_rate: float, phi: float, work: Any
) -> tuple[float, float, float]:
    """Return a lower and an upper bound on the modes of log g, and a safe step.

    At a mode g = (α + J) / (α + Λ), where J, the expected number of clusters, rises with g. So that
    map takes a point that is outside all modes to another, which is nearer to them.
    """
    offset, step, shares = math.log1p(total_rate * phi), 0.0, spread(0.0)
    lowest, highest = math.log1p(phi) - offset, math.log1p(total * phi) - offset
    most, before = float(total), np.inf
    for j in range(WIDTH):
        shares = with_lane(shares, j, j / (WIDTH - 1))
    for _ in range(100):  # Every iterate is a valid bound; more of them only make it tighter.
        # The trapezoid rule's error on J clusters is 2 |Γ(α + J + 2πi / step)| / Γ(α + J) < 1e-12.
        step = 2.0 * math.pi / (7.5 * math.sqrt(1.0 / phi + most) + 13.0)
        if not 2 * WIDTH * step < highest - lowest < before - 3.0 * step:
            break
        before, t = highest - lowest, minimum(lowest + (highest - lowest) * shares, highest)
        value, _, _, clusters = _at_nodes(row, size, last, exp(t), work)
        mapped = where(value > -np.inf, log1p(clusters * phi) - offset, np.nan)
        for j in range(WIDTH):
            if lane(t, j) <= lowest < lane(mapped, j):
                lowest = lane(mapped, j)
            mirrored = WIDTH - 1 - j
            if (j == 0 or lane(t, mirrored) >= highest) and lane(mapped, mirrored) < highest:
                highest, most = lane(mapped, mirrored), lane(clusters, mirrored)
    return lowest, highest, step


@helper
def quadrature(
    row: Floats, size: int, last: int, total: int, total_rate: float, variance: float, work: Any
) -> tuple[float, float, float]:
    """Return what `finite_sum` does, by the trapezoid rule.

    The nodes cover every mode, and run on to both sides until they are negligible.
    """
    phi, zero, (block, tables) = maximum(variance, MIN_VARIANCE), spread(0.0), work
    for i in range(size):
        margin, odds = vectors_at(block, i * LINE), row[by_row.ODDS, i]
        prepare(tables, i, odds / (1.0 + odds), 0.0)
        tables[i, ODDS] = odds  # The way through rho loses digits.
        margin[RATE_SUM] = margin[ODDS_SUM] = zero
    lowest, highest, step = _bound_modes(row, size, last, total, total_rate, phi, work)
    alpha, peak, offsets = 1.0 / phi, -1e300, zero
    mass = mean = d_variance = shared_sum = zero
    for j in range(WIDTH):
        offsets = with_lane(offsets, j, j + 0.5)
    for direction in (1.0, -1.0):
        nodes = offsets
        while True:
            t = 0.5 * (lowest + highest) + direction * step * nodes
            g = exp(t)
            value, inverse, by_shared, clusters = _at_nodes(row, size, last, g, work)
            remainder = exp_remainder(t, g)
            excess = 0.5 * t * t + remainder
            value -= alpha * excess + g * total_rate
            old_peak = peak
            for j in range(WIDTH):
                peak = maximum(lane(value, j), peak)
            old, new = math.exp(old_peak - peak), exp(value - peak)
            mass, mean = old * mass + new, old * mean + new * g
            score = variance_score(alpha, t, remainder, clusters - g * total_rate)
            d_variance = old * d_variance + new * score
            new *= inverse
            shared_sum = old * shared_sum + new * g * by_shared
            for i in range(size):
                margin = vectors_at(block, i * LINE)
                margin[RATE_SUM] = old * margin[RATE_SUM] + new * g * margin[BY_RATE]
                margin[ODDS_SUM] = old * margin[ODDS_SUM] + new * margin[BY_ODDS]
            end, outermost = lane(t, WIDTH - 1), lane(value, WIDTH - 1)
            if not outermost > (-np.inf if lowest <= end <= highest else peak - NEGLIGIBLE):
                break
            nodes += WIDTH
    if every_lane(mass == 0.0):
        return -np.inf, 0.0, 0.0
    whole = added(mass)
    for i in range(size):
        margin = vectors_at(block, i * LINE)
        row[by_row.RATE_SCORE, i] = added(margin[RATE_SUM]) / whole
        row[by_row.ODDS_SCORE, i] = added(margin[ODDS_SUM]) / whole
    row[by_row.RATE_SCORE, size] = added(shared_sum) / whole
    error, d_error = stirling_error(alpha)
    return (
        peak + math.log(whole * step * math.sqrt(alpha / (2.0 * math.pi))) - error,
        added(mean) / whole,
        added(d_variance) / whole + alpha * alpha * d_error,
    )
