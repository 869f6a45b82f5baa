"""Exponentials and logarithms for lanes, good to a few units in the last place.

The C library's take one number at a time.
"""

import math

from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import (
    BIASED,
    WIDTH,
    Lanes,
    from_exponent_field,
    lane,
    maximum,
    to_exponent_field,
)

LOG_2 = math.log(2.0)
# log 2 in two parts. The first has so few digits that its multiples are exact.
LOG_2_HEAD, LOG_2_TAIL = 0.693145751953125, 1.4286068203094173e-06
ATANH = tuple(2 / n for n in range(21, 1, -2))
EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))


@helper
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Take an even number of coefficients, highest first, in two chains that run side by side."""
    square, odd, even = x * x, coefficients[0] + 0.0 * x, coefficients[1] + 0.0 * x
    for j in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[j], even * square + coefficients[j + 1]
    return odd * x + even


@helper
def log(x: Lanes) -> Lanes:
    """Return the logarithm of a positive, normal float."""
    exponent = from_exponent_field(x * math.sqrt(2.0)) - BIASED
    mantissa = x * to_exponent_field(BIASED - exponent)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * LOG_2 + z * (2.0 + z * z * _polynomial(ATANH, z * z))


@helper
def log1p(x: Lanes) -> Lanes:
    whole = 1.0 + x
    return log(whole) + (x - (whole - 1.0)) / whole  # The second term is what rounding lost.


@helper
def exp(x: Lanes) -> Lanes:
    """Return e^x for x under 709. A result below the normal floats is 0."""
    x = maximum(x, -709.0)
    biased = x * (1 / LOG_2) + BIASED  # The sum is rounded to a whole number.
    rest = x - (biased - BIASED) * LOG_2_HEAD - (biased - BIASED) * LOG_2_TAIL
    return _polynomial(EXP, rest) * to_exponent_field(biased)


@helper
def added(values: Lanes) -> float:
    """Return the sum of the lanes, in pairs so that the additions need not wait for each other."""
    even = (lane(values, 0) + lane(values, 4)) + (lane(values, 2) + lane(values, 6))
    return even + ((lane(values, 1) + lane(values, 5)) + (lane(values, 3) + lane(values, 7)))


@helper
def largest(values: Lanes) -> float:
    result = lane(values, 0)
    for j in range(1, WIDTH):
        result = maximum(lane(values, j), result)
    return result
