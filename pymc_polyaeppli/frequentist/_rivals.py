"""The rival models of the paper's Tables 5 and 8, composed from a few parts.

A part is a law on some of the margins. It has a start and bounds, and gives each cell's
log-probability and score. A margin that was not recorded adds nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.registry import FAMILIES
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.frequentist._likelihood import rough_moments
from pymc_polyaeppli.frequentist._newton import Optimum, Rowwise, maximize_from_each


@dataclass(frozen=True)
class _Part:
    """Its parameters run from 0 to `upper`."""

    rows: Callable[[Floats], tuple[Floats, Floats]]
    start: Floats
    upper: Floats


type _Maker = Callable[[Ints, Floats], _Part]


def _ratio(top: Any, bottom: Any) -> Floats:
    """Return top / bottom, with 0 for 0 / 0."""
    return top / np.where(top == 0, 1, bottom)


def _poissons(counts: Ints, frequencies: Floats, mixed: bool = False) -> _Part:
    """Poisson margins; if `mixed`, times one gamma multiplier, whose variance comes last."""
    recorded, n = counts != MISSING, np.maximum(counts, 0)
    total, k, constant = n.sum(axis=1), counts.shape[1], gammaln(n + 1).sum(axis=1)
    j = np.arange(total.max() * mixed)

    def rows(theta: Floats) -> tuple[Floats, Floats]:
        means, rate = theta[:k], recorded @ theta[:k]
        logp, score = xlogy(n, means).sum(axis=1) - constant, _ratio(n, means)
        if not mixed:
            return logp - rate, score - recorded
        # Sums in place of gamma functions of 1 / variance, which fail near the Poisson limit.
        variance = float(theta[k])
        rising, d_rising = (
            np.append(0, x.cumsum())[total]
            for x in (np.log1p(j * variance), j / (1 + j * variance))
        )
        log_zero, d_zero = _all_zero(rate, variance)
        shrink = 1 / (1 + rate * variance)
        logp += rising + log_zero + total * np.log(shrink)
        score -= recorded * ((1 + total * variance) * shrink)[:, None]
        return logp, np.column_stack([score, d_rising + d_zero - total * rate * shrink])

    mean, variance, _ = rough_moments(counts, frequencies)
    spread = [np.maximum(_ratio((variance - mean).sum(), (mean * mean).sum()), 0.0)] * mixed
    return _Part(rows, np.append(mean, spread), np.full(k + mixed, np.inf))


def _all_zero(rate: Floats, variance: float) -> tuple[Floats, Floats]:
    """Return the log chance of no event, and its derivative in the variance."""
    zeros = np.zeros((len(rate), 1))
    logp, *_, slope = FAMILIES["gamma_mpa"].kernel(
        zeros.astype(np.int64), zeros, rate, zeros, np.array([variance])
    )
    return logp, slope


def _negative_binomials(counts: Ints, frequencies: Floats) -> _Part:
    return _poissons(counts, frequencies, mixed=True)


def _hurdle(counts: Ints, frequencies: Floats) -> _Part:
    """One margin that is positive with some chance, and then one plus a negative binomial."""
    zero, positive = counts[:, 0] == 0, counts[:, 0] > 0
    beyond = _negative_binomials(np.where(counts > 0, counts - 1, MISSING), frequencies)

    def rows(theta: Floats) -> tuple[Floats, Floats]:
        logp, score = beyond.rows(theta[1:])
        logp += xlogy(positive, theta[0]) + xlogy(zero, 1 - theta[0])
        return logp, np.column_stack(
            [_ratio(1.0 * positive, theta[0]) - _ratio(1.0 * zero, 1 - theta[0]), score]
        )

    chance = frequencies @ positive / (frequencies @ (zero | positive))
    return _Part(rows, np.append(chance, beyond.start), np.append(1.0, beyond.upper))


def _common_shock(counts: Ints, frequencies: Floats) -> _Part:
    """MPA at rho = 0."""
    k = counts.shape[1]

    def rows(theta: Floats) -> tuple[Floats, Floats]:
        logp, d_lam, d_shared, _ = FAMILIES["mpa"].kernel(
            counts, theta[None, :k], theta[k:], np.zeros((1, 1))
        )
        return logp, np.column_stack([d_lam, d_shared])

    mean = rough_moments(counts, frequencies)[0]
    return _Part(rows, np.append(mean - mean.min() / 3, mean.min() / 3), np.full(k + 1, np.inf))


def _independent(margin: _Maker) -> _Maker:
    def make(counts: Ints, frequencies: Floats) -> _Part:
        parts = [margin(column[:, None], frequencies) for column in counts.T]

        def rows(theta: Floats) -> tuple[Floats, Floats]:
            pieces = zip(parts, np.split(theta, len(parts)), strict=True)
            logps, scores = zip(*(part.rows(x) for part, x in pieces), strict=True)
            return np.sum(logps, axis=0), np.hstack(scores)

        return _Part(rows, np.hstack([p.start for p in parts]), np.hstack([p.upper for p in parts]))

    return make


def _inflated(base: _Maker, points: tuple[tuple[int, ...], ...] = ((0,),)) -> _Maker:
    """Extra mass at some points. Its odds against `base` are the first parameters."""

    def make(counts: Ints, frequencies: Floats) -> _Part:
        part, m = base(counts, frequencies), len(points)
        at = ((counts[:, None] == np.array(points)) | (counts[:, None] == MISSING)).all(axis=-1)

        def rows(theta: Floats) -> tuple[Floats, Floats]:
            inner, score = part.rows(theta[m:])
            logp = logsumexp([inner, np.log(at @ theta[:m])], axis=0)
            share, whole = np.exp(inner - logp)[:, None], 1 + theta[:m].sum()
            d_odds = _ratio(1.0 * at, np.exp(logp)[:, None]) - 1 / whole
            return logp - np.log(whole), np.hstack([d_odds, np.where(share > 0, share * score, 0)])

        start = 0.5 * (frequencies @ at) / frequencies.sum()
        return _Part(rows, np.append(start, part.start), np.append(np.full(m, np.inf), part.upper))

    return make


RIVALS: dict[str, _Maker] = {
    "mip": _poissons,
    "minb": _independent(_negative_binomials),
    "mih": _independent(_hurdle),
    "mp": _common_shock,
    "mnb": _negative_binomials,
    "mzip_i": _inflated(_poissons),
    "mzinb_i": _inflated(_independent(_negative_binomials)),
    "mzih_i": _inflated(_independent(_hurdle)),
    "mzip_ii": _inflated(_common_shock),
    "mzinb_ii": _inflated(_negative_binomials),
    "mzoip": _inflated(_poissons, ((0, 0), (1, 0), (0, 1), (1, 1))),
}


def is_defined(name: str, k: int) -> bool:
    """Whether a rival exists, and is identified, with k margins."""
    return k == 2 if name == "mzoip" else k > 1 or name not in ("mp", "mzip_ii", "mzih_i")


class Rival(Rowwise):
    def __init__(self, name: str, counts: Ints, frequencies: Ints) -> None:
        self.frequencies = frequencies.astype(float)
        self._part = RIVALS[name](counts, self.frequencies)
        self.lower, self.upper = np.zeros_like(self._part.upper), self._part.upper

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore", invalid="ignore"):  # Impossible cells give -inf.
            return self._part.rows(theta)

    def fit(self) -> Optimum:
        start = self._part.start
        return maximize_from_each(self, [start, np.minimum(1.5 * start + 0.05, 0.99 * self.upper)])
