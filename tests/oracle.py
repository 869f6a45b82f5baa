"""The distributions from their definitions, in mpmath. Nothing here comes from the package."""

import functools
import math

import mpmath as mp
import numpy as np

mp.mp.dps = 90


def cluster_pmf(family, rate, most):
    """P(Z = z) for z up to `most`."""
    rate = mp.mpf(rate)
    if family == "wmpa" and rate > 0:
        return [rate ** (z + 1) / mp.factorial(z + 1) / mp.expm1(rate) for z in range(most + 1)]
    return [rate**z / mp.factorial(z) * mp.exp(-rate) for z in range(most + 1)]


@functools.cache
def events_given_clusters(n, rho):
    """P(n events | j clusters) for j up to n."""
    rho = mp.mpf(rho)
    some = [math.comb(n - 1, j - 1) * (1 - rho) ** j * rho ** (n - j) for j in range(1, n + 1)]
    return [mp.mpf(n == 0), *some]


def _recorded(counts, lam, rho):
    rho = [rho] * len(lam) if np.ndim(rho) == 0 else rho
    return [(int(n), x, p) for n, x, p in zip(counts, lam, rho, strict=True) if not math.isnan(n)]


def _independent_clusters(family, margins, lam_shared):
    terms = cluster_pmf(family, lam_shared, min(n for n, _, _ in margins))
    for n, rate, rho in margins:
        own, events = cluster_pmf(family, rate, n), events_given_clusters(n, rho)
        terms = [term * mp.fdot(zip(own, events[r:], strict=False)) for r, term in enumerate(terms)]
    return mp.fsum(terms)


def _multiply(a, b):
    return [
        mp.fdot((a[i], b[j - i]) for i in range(max(0, j - len(b) + 1), min(j, len(a) - 1) + 1))
        for j in range(len(a) + len(b) - 1)
    ]


def _gamma_clusters(margins, lam_shared, alpha):
    """Given g the probability is e^(-g total) times a polynomial, which integrates term by term."""
    alpha = mp.mpf(alpha)
    total = mp.mpf(lam_shared) + mp.fsum(rate for _, rate, _ in margins)
    moments = [(alpha / (alpha + total)) ** alpha]
    for j in range(sum(n for n, _, _ in margins)):
        moments.append(moments[-1] * (alpha + j) / (alpha + total))
    powers = [[mp.mpf(x) ** z / mp.factorial(z) for z in range(n + 1)] for n, x, _ in margins]
    answer = 0
    for r in range(min(n for n, _, _ in margins) + 1):
        polynomial = [mp.mpf(lam_shared) ** r / mp.factorial(r)]
        for (n, _, rho), own in zip(margins, powers, strict=True):
            events = events_given_clusters(n, rho)[r:]
            polynomial = _multiply(polynomial, [a * b for a, b in zip(own, events, strict=False)])
        answer += mp.fdot(zip(polynomial, moments[r:], strict=False))
    return answer


def exact_logpmf(family, counts, lam, lam_shared, rho, alpha=None):
    margins = _recorded(counts, lam, rho)
    if family == "gamma_mpa":
        return mp.log(_gamma_clusters(margins, lam_shared, alpha))
    return mp.log(_independent_clusters(family, margins, lam_shared))


def logpmf(*args, **kwargs):
    return float(exact_logpmf(*args, **kwargs))


def gradient(family, counts, lam, lam_shared, rho, alpha=None):
    """Derivatives in lam, lam_shared, each margin's rho and alpha. One-sided, so valid at zero."""
    k, step = len(lam), mp.mpf(10) ** -35
    point = [mp.mpf(float(x)) for x in (*lam, lam_shared, *np.broadcast_to(rho, k))]
    point += [] if alpha is None else [mp.mpf(alpha)]

    def at(p):
        return exact_logpmf(family, counts, p[:k], p[k], p[k + 1 : 2 * k + 1], *p[2 * k + 1 :])

    centre = at(point)
    shifted = [[x + step * (i == j) for i, x in enumerate(point)] for j in range(len(point))]
    return np.array([float((at(p) - centre) / step) for p in shifted])
