"""The Laguerre series with its gradient, in time linear in the counts, for a block of lanes.

With odds θ = ρ / (1 - ρ), cluster weights w(z), and c the chance of no cluster,

    P(n) = c0 Π ci (1 - ρi)^ni · F,        F = Σ_r w(r) λ0^r Π S_r(ni, xi, θi),
    S_r(n, x, θ) = Σ_z w(z) x^z C(n - 1, r + z - 1) θ^(n - r - z).

MPA has w(z) = 1 / z! and WMPA has 1 / (z + 1)!, both with x = λ. A margin's own clusters under
NegBinMPA have w(z) = (1 + φ)(1 + 2φ)...(1 + (z - 1)φ) / z! and x = λ / (1 + φλ), for φ = 1 / α.

F is a polynomial with positive coefficients, so it and its derivatives are exact where a rate or
ρ is zero. docs/mathematics.md derives the recurrences for S. Where the terms could leave the
range of a float, each is held as a mantissa times 2**scale. That takes twice as long.

The functions take `variance` only to learn if it is None, so that Numba drops the unused code.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.elementary import LOG_2, log
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import (
    BIASED,
    WIDTH,
    Lanes,
    every_lane,
    from_exponent_field,
    lane,
    maximum,
    minimum,
    spread,
    to_exponent_field,
    vectors_at,
    where,
)

# One step of the recurrence multiplies a mantissa by about a rate, and must stay a normal float.
# Smaller rates count as zero; at larger ones every count has probability zero.
MIN_RATE = 1e-250
MAX_RATE = 1e250
MAX_VARIANCE = 1e40  # Keeps φλ finite.

NO_SCALE = -1e15  # The scale of a sum that is still zero.
MOST_SHIFT = 900.0  # Only a derivative can lie so far above the sum. This keeps it finite.

# The sum needs no scale if no product in it can pass exp(PLAIN_GROWTH), about 1e173, and F is above
# PLAIN_LEAST. Whatever underflowed on the way is then under 1e-34 of F.
PLAIN_GROWTH, PLAIN_LEAST = 400.0, 1e-100

# A block holds these vectors for each margin. First, what the caller gives. A margin that was not
# recorded has ABSENT = 1 and the others 0. HIGHEST is the largest count of any lane.
COUNT, HIGHEST, ABSENT, RATE, ODDS, SHAPE = range(6)
# Then the derivatives of F in x, θ and φ, on the scale of its mantissa.
BY_RATE, BY_ODDS, BY_SHAPE = range(6, 9)
# Then the recurrence's state, and the product of the earlier margins' S.
S, D, E, S_PRIME, D_PRIME, BEFORE = range(9, 15)
# WMPA has no φ, and keeps MPA's S and D in the places of S_PRIME and D_PRIME.
# A caller that knows the state at r = HIGHEST, below the count, gives it here over S. Else it is 0.
# Under WMPA, FIRST_S_PRIME is less 1.
FIRST_D, FIRST_S_PRIME, FIRST_D_PRIME = range(15, 18)
# The rest are the caller's own.
SPARE, LINE = 18, 22


@helper
def block_size(k: int) -> int:
    """Return the number of floats in a block for k margins."""
    return (k * LINE + 1) * WIDTH


@helper
def _descend(
    margin: Any, start: int, stop: int, weighted: bool, variance: Any, scaled: bool, others: Lanes
) -> Lanes:
    """Take a margin's state from r = `start` down to `stop`, and return the change of scale.

    D is dS/dx, E is dS/dθ = r S_{r+1} + x D_{r+1}, and a prime is d/dφ. Downward from S_n = 1:

        D_r = S_{r+1} + φx D_{r+1},                   (n - r) S_r = x D_r + θ E_r

    That is MPA at φ = 0. With V for MPA's S, and T = V_{r+1} + θ V_{r+2}, WMPA has

        (n - r + 1) D_r = T + (r - 1) θ D_{r+1},      (n - r + 1) S_r = V_r + θ E_r

    A lane's state is zero until r comes down to its count. If it is `scaled`, S times `others` ends
    between 1 and 2.
    """
    n, x, odds, s, d, e = margin[COUNT], margin[RATE], margin[ODDS], margin[S], margin[D], margin[E]
    first, second, scale = margin[S_PRIME], margin[D_PRIME], spread(0.0)
    for step in range(start - 1, stop - 1, -1):
        r = spread(step)
        gap, begins = maximum(n - r, 1.0), where(n == r, 1.0, margin[ABSENT])
        moved = x * d
        e = r * s + moved
        if weighted:
            inverse = 1.0 / (gap * gap + gap)
            carried = first + odds * second
            first, second = (r * odds * first + x * carried) * (gap * inverse + inverse), first
            d = (carried + (r - 1.0) * odds * d) * (gap * inverse)
            s = (first + odds * e) * (gap * inverse) + begins
            first += begins
        else:
            inverse, d = 1.0 / gap, s
            if variance is not None:
                d = s + margin[SHAPE] * moved
                by_odds = r * first + x * second
                second = first + margin[SHAPE] * (x * second) + moved
                first = (x * second + odds * by_odds) * inverse
            s = (x * d + odds * e) * inverse + begins
        if not scaled:
            continue
        change = from_exponent_field(where(s * others > 0.0, s * others, 1.0)) - BIASED
        factor = to_exponent_field(BIASED - change)
        s, d, e, scale = s * factor, d * factor, e * factor, scale + change
        if weighted or variance is not None:
            first, second = first * factor, second * factor
    margin[S], margin[D], margin[E] = s, d, e
    if weighted or variance is not None:
        margin[S_PRIME], margin[D_PRIME] = first, second
    return scale


@helper
def _scale_of(mantissa: Lanes, scale: Lanes) -> Lanes:
    return where(mantissa > 0.0, from_exponent_field(mantissa) - BIASED + scale, NO_SCALE)


@helper
def _power_of_two(exponent: Lanes) -> Lanes:
    return to_exponent_field(minimum(maximum(exponent, -1023.0), MOST_SHIFT) + BIASED)


@helper
def _growth(block: Floats, k: int, shared: Lanes, variance: Any) -> Lanes:
    """Return a bound on the log of any product in the sum. Each S is at most e^λ (1 + θ)^n."""
    bound = shared
    for i in range(k):
        margin = vectors_at(block, i * LINE)
        lam = margin[RATE]
        if variance is not None:
            lam /= maximum(1.0 - margin[SHAPE] * lam, 0.0)
        bound += lam + margin[COUNT] * margin[ODDS]
    return bound


@helper
def _horner(
    block: Floats, k: int, last: int, shared: Lanes, weighted: bool, variance: Any, scaled: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the mantissas of F and of its derivative in λ0, and their scale.

    The sum runs downward by Horner's rule, beside the margins' recurrences, so it needs no table.
    """
    zero = spread(0.0)
    total, by_shared, top, scale = zero, zero, spread(NO_SCALE if scaled else 0.0), zero
    for r in range(last, -1, -1):
        term = spread(1.0)
        for i in range(k):
            margin, start = vectors_at(block, i * LINE), r + 1
            if r == last:
                start = max(int(lane(margin[HIGHEST], 0)), last)
                margin[S] = where(margin[COUNT] >= start, 1.0, margin[ABSENT])
                margin[S_PRIME] = margin[FIRST_S_PRIME] + (margin[S] if weighted else zero)
                margin[D], margin[E], margin[D_PRIME] = margin[FIRST_D], zero, margin[FIRST_D_PRIME]
                margin[BY_RATE] = margin[BY_ODDS] = margin[BY_SHAPE] = zero
            # Now and then a margin takes up the product's growth, so that it cannot overflow.
            others = maximum(term, 1.0) if i % 64 == 63 else spread(1.0)
            scale += _descend(margin, start, r, weighted, variance, scaled, others)
            margin[BEFORE] = term
            term *= margin[S]
        ratio = 1.0 / (r + 1.0 + weighted)
        shift, after = spread(ratio), spread(1.0)
        if scaled:
            new_top = maximum(_scale_of(total * (shared * ratio), top), _scale_of(term, scale))
            shift, after = _power_of_two(top - new_top) * ratio, _power_of_two(scale - new_top)
            top = new_top
        kept = shift * shared
        total, by_shared = total * kept + term * after, by_shared * kept + total * shift
        for i in range(k - 1, -1, -1):
            margin = vectors_at(block, i * LINE)
            others = margin[BEFORE] * after
            margin[BY_RATE] = margin[BY_RATE] * kept + others * margin[D]
            margin[BY_ODDS] = margin[BY_ODDS] * kept + others * margin[E]
            if variance is not None:
                margin[BY_SHAPE] = margin[BY_SHAPE] * kept + others * margin[S_PRIME]
            after = minimum(after * margin[S], 1e300)
    return total, by_shared, top


@helper
def sum_series(
    block: Floats, k: int, last: int, shared: Lanes, weighted: bool, variance: Any
) -> tuple[Lanes, Lanes, Lanes]:
    """Return log F, the reciprocal of its mantissa, and its derivative in λ0 on that scale.

    No lane has more than `last` shared clusters. Where F is zero, so is the reciprocal.
    """
    total = by_shared = scale = spread(0.0)
    if every_lane(_growth(block, k, shared, variance) < PLAIN_GROWTH):
        total, by_shared, scale = _horner(block, k, last, shared, weighted, variance, False)
    if not every_lane(total > PLAIN_LEAST):
        total, by_shared, scale = _horner(block, k, last, shared, weighted, variance, True)
    possible = total > 0.0
    exponent = from_exponent_field(total) - BIASED  # Both ways then round the logarithm alike.
    logarithm = log(total * to_exponent_field(BIASED - exponent)) + (scale + exponent) * LOG_2
    return where(possible, logarithm, -np.inf), where(possible, 1.0 / total, 0.0), by_shared
