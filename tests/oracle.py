"""The distributions from their definitions, in mpmath. Nothing here comes from the package."""

import functools
import itertools
import math
import operator

import mpmath as mp
import numpy as np
from scipy import special, stats

mp.mp.dps = 90


def cluster_pmf(family, rate, most, alpha=None):
    """P(Z = z) for z up to `most`, each from the one before."""
    rate = mp.mpf(rate)
    if alpha is not None and alpha < math.inf:
        p = rate / (rate + alpha)
        none = mp.exp(alpha * mp.log1p(-p))
        ratios = (p * (alpha + z) / (z + 1) for z in range(most))
    elif family == "wmpa" and rate > 0:
        none = rate / mp.expm1(rate)
        ratios = (rate / (z + 2) for z in range(most))
    else:
        none = mp.exp(-rate)
        ratios = (rate / (z + 1) for z in range(most))
    return list(itertools.accumulate(ratios, operator.mul, initial=none))


@functools.cache
def events_given_clusters(n, rho):
    """P(n events | j clusters) for j up to n."""
    rho = mp.mpf(rho)
    ending, going_on = (
        list(itertools.accumulate([x] * n, operator.mul, initial=mp.mpf(1))) for x in (1 - rho, rho)
    )
    some = [math.comb(n - 1, j - 1) * ending[j] * going_on[n - j] for j in range(1, n + 1)]
    return [mp.mpf(n == 0), *some]


def _recorded(counts, lam, rho):
    rho = [rho] * len(lam) if np.ndim(rho) == 0 else rho
    return [(int(n), x, p) for n, x, p in zip(counts, lam, rho, strict=True) if not math.isnan(n)]


def _independent_clusters(family, margins, lam_shared, shapes):
    terms = cluster_pmf(family, lam_shared, min(n for n, _, _ in margins))
    for (n, rate, rho), alpha in zip(margins, shapes, strict=True):
        own, events = cluster_pmf(family, rate, n, alpha), events_given_clusters(n, rho)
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


def exact_logpmf(family, counts, lam, lam_shared, rho, alpha=None, alpha_margins=None):
    margins = _recorded(counts, lam, rho)
    if family == "gamma_mpa":
        return mp.log(_gamma_clusters(margins, lam_shared, alpha))
    shapes = [None] * len(lam) if alpha_margins is None else map(mp.mpf, alpha_margins)
    recorded = [x for x, n in zip(shapes, counts, strict=True) if not math.isnan(n)]
    return mp.log(_independent_clusters(family, margins, lam_shared, recorded))


def logpmf(*args, **kwargs):
    return float(exact_logpmf(*args, **kwargs))


def gradient(family, counts, lam, lam_shared, rho, alpha=None, alpha_margins=()):
    """Derivatives in lam, lam_shared, each margin's rho and any alphas. They are one-sided, and so
    valid at zero."""
    k, step = len(lam), mp.mpf(10) ** -35
    point = [mp.mpf(float(x)) for x in (*lam, lam_shared, *np.broadcast_to(rho, k), *alpha_margins)]
    point += [] if alpha is None else [mp.mpf(alpha)]

    def at(p):
        rest = p[2 * k + 1 :]
        shapes = (None, rest) if family == "nb_mpa" else rest
        return exact_logpmf(family, counts, p[:k], p[k], p[k + 1 : 2 * k + 1], *shapes)

    centre = at(point)
    shifted = [[x + step * (i == j) for i, x in enumerate(point)] for j in range(len(point))]
    return np.array([float((at(p) - centre) / step) for p in shifted])


def factor_logpmf(counts, lam, lam_shared, rho, alpha_margins, loadings, step):
    """Average NegBinMPA's probability over normal factors, on a fixed and very fine grid.

    This is in floats, from SciPy's laws and the definition, since the grid has millions of points.
    """
    loadings = np.asarray(loadings, dtype=float)
    axis = np.arange(-8.5, 8.5, step)
    u = np.stack(np.meshgrid(*[axis] * len(loadings)), axis=-1).reshape(-1, len(loadings))
    u = u[(u**2).sum(axis=1) < 8.5**2]
    rates = np.append(lam, lam_shared) * np.exp(u @ loadings - (loadings**2).sum(axis=0) / 2)
    shared = np.arange(min(counts) + 1 if lam_shared else 1)
    terms = stats.poisson.pmf(shared, rates[:, -1:])
    for n, rate, p, alpha in zip(counts, rates.T, rho, alpha_margins, strict=False):
        events = np.array(events_given_clusters(n, p), dtype=float)
        z = np.arange(n + 1)
        if alpha < np.inf:
            ways = special.gammaln(z + alpha) - special.gammaln(alpha) - special.gammaln(z + 1)
            own = (
                ways - np.outer(np.log1p(alpha / rate), z) - alpha * np.log1p(rate / alpha)[:, None]
            )
        else:
            own = np.outer(np.log(rate), z) - special.gammaln(z + 1) - rate[:, None]
        terms = terms * (np.exp(own) @ np.array([np.pad(events[r:], (0, r)) for r in shared]).T)
    return np.log(stats.norm.pdf(u).prod(axis=1) @ terms.sum(axis=1) * step ** len(loadings))


def rates_of_means(means, share, rho):
    """The own and shared rates that give these means, by the manual's formula for a share."""
    whole = [mp.mpf(mean) * (1 - mp.mpf(p)) for mean, p in zip(means, rho, strict=True)]
    shared = share * mp.fsum(rate**-8 for rate in whole) ** (-mp.mpf(1) / 8)
    return [rate - shared for rate in whole], shared
