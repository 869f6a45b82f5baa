"""The log chance of no cluster under each law, for plain numbers or for lanes."""

from pymc_polyaeppli._core.kernels.elementary import exp, log, log1p
from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import Lanes, any_lane, every_lane, where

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


@helper
def weighted_log_none(rate: Lanes) -> tuple[Lanes, Lanes]:
    """Return log(λ / (e^λ - 1)), WMPA's log chance of no cluster, and its derivative."""
    small, square = rate < 1.0, rate * rate
    value = slope = 0.0 * rate
    if any_lane(small):  # The closed form of the derivative subtracts two numbers near 1 / λ.
        for j in range(len(BERNOULLI)):
            value = value * square + BERNOULLI_INTEGRAL[j]
            slope = slope * square + BERNOULLI[j]
        value, slope = -0.5 * rate - square * value, -0.5 - rate * slope
    if every_lane(small):
        return value, slope
    inverse = 1.0 / (1.0 - exp(-1.0 * rate))
    value = where(small, value, log(rate * inverse) - rate)
    return value, where(small, slope, 1.0 / rate - inverse)


@helper
def negbin_log_none(rate: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """Return -log(1 + φλ) / φ, the log chance of no cluster, and its derivative in φ."""
    x, alpha = rate * variance, 1.0 / variance
    small, logarithm = x < 1e-3, log1p(x)
    value, slope = -1.0 * alpha * logarithm, (logarithm - x / (1.0 + x)) * alpha * alpha
    if any_lane(small):  # The closed forms are 0 / 0 at φ = 0.
        series = -1 + x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6)))))
        value = where(small, rate * series, value)
        series = 1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * (5 / 6))))
        slope = where(small, rate * rate * series, slope)
    return value, slope
