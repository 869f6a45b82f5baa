"""The density of the log of a gamma multiplier, in forms that hold when its shape is large."""

import math

from pymc_polyaeppli._core.kernels.jit import helper
from pymc_polyaeppli._core.kernels.lanes import Lanes, spread, where

MIN_VARIANCE = 1e-15  # Quadrature needs g to vary. Less than this changes no digit that we state.


@helper
def stirling_error(alpha: float) -> tuple[float, float]:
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
def exp_remainder(t: Lanes, exp_t: Lanes) -> Lanes:
    """Return e^t - 1 - t - t² / 2, without cancelling."""
    series = spread(1.0)
    for power in range(18, 3, -1):
        series = 1.0 + series * (t * (1.0 / power))
    return where(t * t > 1.0, exp_t - 1.0 - t - 0.5 * t * t, series * t * t * t * (1 / 6))


@helper
def variance_score(alpha: float, t: Lanes, remainder: Lanes, by_log: Lanes) -> Lanes:
    """Return what averages to the score in the variance, less α² times `stirling_error`'s slope.

    `by_log` is the data's score in t. The plain score is a difference of terms of size α.
    Integration by parts turns it into this one, whose terms are of size √α.
    """
    return alpha * (alpha * (remainder - 0.5 * t * (0.5 * t * t + remainder)) + 0.5 * t * by_log)
