"""One S_r of `series` at a cost that does not grow with the count.

Its terms form a bell in the number z of own clusters. A narrow bell is summed term by term from its
peak. In a wide one, every h-th term times h gives the same sum, by Poisson's summation formula.
Factorials go through Stirling's series in a form that cancels no digits, as in Loader (2000).
"""

import math

from pymc_polyaeppli._core.kernels.jit import helper

NEGLIGIBLE = 1e-18  # A term that is this share of the largest ends a side of the bell.
CLEAR = 9.0  # Terms are skipped only if the peak is so many standard deviations from both ends.
TERMS_PER_SD = 1.4  # The error of skipping is about exp(-2 (1.4 π)²), or 2e-17.
STIRLING = 16.0  # From here on, the first five terms of Stirling's series are exact to rounding.


@helper
def _log_remainder(t: float) -> float:
    """Return (t - log(1 + t)) / t²."""
    if abs(t) > 0.2:
        return (t - math.log1p(t)) / (t * t)
    inverse, series = 1.0 / (2.0 + t), 0.0
    s = t * inverse
    for odd in range(19, 1, -2):
        series = series * s * s + 1.0 / odd
    return inverse * (1.0 - 2.0 * s * inverse * series)


@helper
def _stirling_error(inverse: float) -> float:
    v = inverse * inverse
    return inverse * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v / 1188))))


@helper
def _factorial_remainder(m: float) -> float:
    """Return log m! - (m log m - m)."""
    if m < STIRLING:
        return math.lgamma(m + 1.0) - m * math.log(max(m, 1.0)) + m
    return 0.5 * math.log(2.0 * math.pi * m) + _stirling_error(1.0 / m)


@helper
def _rising(y: float, phi: float) -> tuple[float, float, float]:
    """Split the sum of log(1 + iφ) over i < y, but for a constant, if 1 / φ + y is large.

    Return log(1 + yφ); the sum less y times that; and the sum's derivative in φ.
    """
    t = y * phi
    remainder, u = _log_remainder(t), 1.0 / (1.0 + t)
    logarithm, v = math.log1p(t) if t > 0.2 else t - t * t * remainder, (u * phi) ** 2
    tail = u * u * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132))))
    # For a large t the first form would cancel against y log(1 + t).
    smooth = -y * t * remainder if t < 1 else logarithm / phi - y
    excess = smooth - 0.5 * logarithm + _stirling_error(u * phi)
    return logarithm, excess, y * (y * remainder - 0.5 * u) + tail


@helper
def _log_rising(y: float, phi: float) -> float:
    """Return the log of (1 + φ)(1 + 2φ)...(1 + (y - 1)φ), for a small φ and any sign of y."""
    logarithm, excess, _ = _rising(y, phi)
    return y * logarithm + excess - _stirling_error(phi)


@helper
def _log_term(
    n: float, r: float, z: float, x: float, odds: float, phi: float
) -> tuple[float, float]:
    """Return the log of term z under NegBinMPA, and its derivative in φ."""
    logs = slope = 0.0
    first = min(z, STIRLING) if phi * STIRLING > 1.0 else 0.0
    for i in range(int(first)):
        logs, slope = logs + math.log1p(i * phi), slope + i / (1.0 + i * phi)
    at_first, at_peak = _rising(first, phi), _rising(z, phi)
    logs += (at_peak[1] - at_first[1]) - first * at_first[0]
    slope += at_peak[2] - at_first[2]
    clusters, extra = r + z, n - r - z
    if z > 0:
        logs += z * (math.log(x * (1.0 + z * phi) / z) + 1.0) - _factorial_remainder(z)
    if extra > 0:
        logs += extra * math.log(n * odds / extra) + (clusters - 1.0) * math.log1p(extra / clusters)
        logs += _factorial_remainder(n) - _factorial_remainder(clusters)
        logs -= _factorial_remainder(extra)
    return logs, slope


@helper
def _peak(most: float, r: float, relative: float, phi: float) -> float:
    """The ratio of neighbouring terms is 1 at the root of a quadratic. `relative` is θ / x."""
    a, b, c = relative + phi, relative * (r + 1.0) + 1.0 - phi * most, most - relative * r
    square, root = b * b + 4.0 * a * c, 0.0
    if square > 0.0:
        root = 2.0 * c / (b + math.sqrt(square)) if b > 0 else (math.sqrt(square) - b) / (2.0 * a)
    return float(math.ceil(max(min(root, most), 0.0)))


@helper
def bell_sum(
    n: float, r: float, x: float, odds: float, phi: float, weighted: bool
) -> tuple[float, float, float, float]:
    """Return log S_r for r ≥ 1, and then the series' D, S_PRIME and D_PRIME over S_r."""
    most, own = n - r, 1.0 + weighted
    peak = _peak(most, r, min(odds / x, 1e100), phi)
    logs, at_peak = _log_term(n, r, peak, x, odds, phi)
    left, grown = most - peak + 1.0, 1.0 + peak * phi
    sd = 1.0 / math.sqrt(1.0 / (peak + own) + 1.0 / (peak + r) + 1.0 / left - phi / grown)
    stride = 1.0
    if min(peak, left) > CLEAR * sd and sd > CLEAR:
        stride = float(math.floor(sd / TERMS_PER_SD))

    total, by_rate, by_shape, by_both, squares = 1.0, peak, 0.0, 0.0, peak * peak
    for side in (1.0, -1.0):
        term, z, slope = 1.0, peak, 0.0  # The slope in φ is taken from that at the peak.
        while term > NEGLIGIBLE and 0.0 <= z + side * stride <= most:
            z += side * stride
            if stride > 1.0:
                d = z - peak
                log_term = d * math.log(x * grown * left / (odds * (peak + own) * (peak + r)))
                log_term -= _log_rising(d, 1.0 / (peak + own)) + _log_rising(d, 1.0 / (peak + r))
                log_term += _log_rising(d, phi / grown) - _log_rising(-d, 1.0 / left)
                term, slope = math.exp(log_term), _rising(z, phi)[2] - _rising(peak, phi)[2]
            else:
                low = z - 1.0 if side > 0 else z
                up, down = x * (1.0 + low * phi) * (most - low), odds * (low + own) * (low + r)
                term *= up / down if side > 0 else down / up
                slope += side * low / (1.0 + low * phi)
            total, by_rate, squares = total + term, by_rate + term * z, squares + term * z * z
            by_shape, by_both = by_shape + term * slope, by_both + term * slope * z
    logs, mean = logs + math.log(stride * total), by_rate / total
    if weighted:
        return logs - math.log(peak + 1.0), mean / x, mean, (squares / total + mean) / x
    return logs, mean / x, at_peak + by_shape / total, (at_peak * mean + by_both / total) / x
