"""The rival models of the paper's Tables 5 and 8.

Most are compositions of the library's laws, and are named by their options. The hurdles and the
zero-one inflation are built here from parts, for tables only. A part is a law on some margins, with
a start and bounds, that gives each cell's log-probability and score.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.estimation.search._guesses import rough_moments
from pymc_polyaeppli.optimize._differences import differenced_hessian, natural_steps
from pymc_polyaeppli.optimize._newton import Newton, Optimum
from pymc_polyaeppli.optimize._objective import Derivatives, Objective, Point
from pymc_polyaeppli.optimize._search import search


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


def _one_margin(counts: Ints, frequencies: Floats, mixed: bool = True) -> _Part:
    """A negative binomial count, with its mean and 1 / alpha; or, unless `mixed`, a Poisson one."""

    def rows(theta: Floats) -> tuple[Floats, Floats]:
        variance = theta[None, 1:] if mixed else np.zeros((1, 1))
        inputs = {"lam": theta[None, :1], "lam_shared": np.zeros(1), "rho": np.zeros((1, 1))}
        logp, scores = FAMILIES["nb_mpa"].scores(counts, inputs | {"alpha_margins": variance})
        return logp, np.hstack([scores["lam"], scores["alpha_margins"]])[:, : len(theta)]

    mean, variance, _ = rough_moments(counts, frequencies)
    start = (
        np.append(mean, np.maximum(_ratio(variance - mean, mean * mean), 0.0)) if mixed else mean
    )
    return _Part(rows, start, np.full(len(start), np.inf))


def _hurdle(counts: Ints, frequencies: Floats) -> _Part:
    """One margin that is positive with some chance, and then one plus a negative binomial."""
    zero, positive = counts[:, 0] == 0, counts[:, 0] > 0
    beyond = _one_margin(np.where(counts > 0, counts - 1, MISSING), frequencies)

    def rows(theta: Floats) -> tuple[Floats, Floats]:
        logp, score = beyond.rows(theta[1:])
        logp += xlogy(positive, theta[0]) + xlogy(zero, 1 - theta[0])
        return logp, np.column_stack(
            [_ratio(1.0 * positive, theta[0]) - _ratio(1.0 * zero, 1 - theta[0]), score]
        )

    chance = frequencies @ positive / (frequencies @ (zero | positive))
    return _Part(rows, np.append(chance, beyond.start), np.append(1.0, beyond.upper))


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


_PLAIN: dict[str, dict[str, Any]] = {
    "mip": {"family": "mpa", "shared": False},
    "minb": {"family": "nb_mpa", "shared": False},
    "mp": {"family": "mpa"},
    "mnb": {"family": "gamma_mpa", "shared": False},
}
_INFLATED = {"mzip_i": "mip", "mzinb_i": "minb", "mzip_ii": "mp", "mzinb_ii": "mnb"}

COMPOSED = {name: options | {"fixed": {"rho": 0}} for name, options in _PLAIN.items()}
COMPOSED |= {name: COMPOSED[plain] | {"zero_inflated": True} for name, plain in _INFLATED.items()}

RIVALS: dict[str, _Maker] = {
    "mih": _independent(_hurdle),
    "mzih_i": _inflated(_independent(_hurdle)),
    "mzoip": _inflated(
        _independent(partial(_one_margin, mixed=False)), ((0, 0), (1, 0), (0, 1), (1, 1))
    ),
}


def is_defined(name: str, k: int) -> bool:
    """Whether a rival exists, and is identified, with k margins."""
    return k == 2 if name == "mzoip" else k > 1 or name not in ("mp", "mzip_ii", "mzih_i")


class Rival(Objective):
    """A sum of the log-probabilities of cells, weighted by their frequencies."""

    def __init__(self, name: str, counts: Ints, frequencies: Ints) -> None:
        self.frequencies = frequencies.astype(float)
        self._part = RIVALS[name](counts, self.frequencies)
        self.lower = np.zeros_like(self._part.upper)
        self.upper = self._part.upper

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore", invalid="ignore"):  # Impossible cells give -inf.
            return self._part.rows(theta)

    def at(self, theta: Floats, start: Any = None) -> Point:
        return _RivalPoint(self, theta)

    def fit(self) -> Optimum:
        start = self._part.start
        return search(Newton(self), [start, np.minimum(1.5 * start + 0.05, 0.99 * self.upper)])[0]


class _RivalPoint(Point):
    @cached_property
    def _rows(self) -> tuple[Floats, Floats]:
        return self.objective.rows(self.theta)

    @property
    def value(self) -> float:
        return float(self.objective.frequencies @ self._rows[0])

    @property
    def gradient(self) -> Floats:
        return self.objective.frequencies @ self._rows[1]

    @property
    def derivatives(self) -> Derivatives:
        rival = self.objective
        rough_curvature = rival.frequencies @ np.minimum(np.abs(self._rows[1]), 1e100) ** 2
        hessian = differenced_hessian(
            lambda theta: rival.at(theta).gradient,
            self.theta,
            self.gradient,
            natural_steps(self.theta, rough_curvature),
            rival.lower,
            rival.upper,
        )
        return Derivatives(self.gradient, hessian)
