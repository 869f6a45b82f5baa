"""Expectation propagation, for effects of which each level says little.

As in Laplace's method, each count's likelihood has a normal stand-in, its site. Here a site is not
fitted at the mode. It is such that the count's log rate has the same mean and variance under the
site as under the likelihood, given all other sites. That takes one integral for each count, so a
row's margins must be independent given the effects. Arrays are by margin and row.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.effects._laplace import MANY_ROWS, EffectRows, Mode

POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + POINTS**2 / 2
POWERS = np.vander(POINTS, 3, increasing=True)

THIN = 0.15  # From this mean of 1 / (1 + the events in a row's level), Laplace's method is poor.
FLOOR = 1e-6  # Added to the variance of a log rate, which may be zero.
DRIFT = 0.15  # Nodes are placed anew once a log rate has moved by so many standard deviations.
TOLERANCE = 1e-5
MAX_SWEEPS = 200
NOISE = 2e-5  # What placing a row's nodes anew does to the log-likelihood.


class _Nodes(NamedTuple):
    """The likelihood at Gauss-Hermite nodes, which are on a further first axis."""

    centre: Floats
    width: Floats
    logs: Floats
    scores: Arrays

    @classmethod
    def of(cls, rows: EffectRows, inputs: Arrays, centre: Floats, width: Floats) -> Self:
        """Each count goes to the law as a row with one margin."""
        law, shape = rows.row_law, rows.counts.shape
        counts = rows.coded.T.reshape(-1, 1)
        names = [x.name for x in law.parameters if x.name != "lam_shared"]
        own = {name: np.broadcast_to(inputs[name], shape).T.reshape(-1, 1) for name in names}

        def at(point: float) -> list[Floats]:
            lam = own["lam"] * LOG.invert(centre + width * point).reshape(-1, 1)
            logp, scores = law.scores(counts, own | {"lam": lam, "lam_shared": np.zeros(1)})
            return [logp, *(scores[x][:, 0] * (lam[:, 0] if x == "lam" else 1) for x in names)]

        each = map_in_order(at, list(POINTS)) if len(counts) > MANY_ROWS else map(at, POINTS)
        logs, *scores = (np.reshape(x, (-1, *centre.shape)) for x in zip(*each, strict=True))
        logs = logs * (rows.weights / rows.copies) + LOG_WEIGHTS[:, None, None]
        return cls(centre, width, logs, dict(zip(names, scores, strict=True)))

    def serve(self, mean: Floats, sd: Floats) -> bool:
        return bool((np.abs(mean - self.centre) + np.abs(sd - self.width) < DRIFT * sd).all())

    def tilt(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Multiply the likelihood by a normal density. Return the product's log integral, mean and
        variance, and its weights at the nodes."""
        gap, width = self.centre - mean, self.width
        by_power = np.array([gap**2, 2 * gap * width, width**2]) / (-2 * variance)
        weights = np.tensordot(POWERS, by_power, 1)
        weights += self.logs
        weights -= (top := weights.max(axis=0))
        total, first, second = np.tensordot(POWERS.T, np.exp(weights, out=weights), 1)
        weights /= total
        log_integral, first = top + np.log(total * width / np.sqrt(variance)), first / total
        return (
            log_integral,
            self.centre + width * first,
            width**2 * (second / total - first**2),
            weights,
        )


class Propagated(Mode):
    """Its `u` is the effects' mean. `sites` are the precisions, and those times the means."""

    name = "expectation propagation"
    peak: Floats
    sites: Floats
    correction: Floats
    """The sites, less those of Laplace's method at the `peak`."""
    nodes: _Nodes

    @staticmethod
    def noise(rows: EffectRows) -> float:
        return NOISE * len(rows.counts) ** 0.5

    def _find(self, last: Self | None) -> None:
        if last is not None and np.abs(self.theta - last.theta).max() < 1e-2:
            self.peak, at_peak = last.peak, last.sites - last.correction
        else:  # The mode follows a long step in theta more safely than the sites do.
            self._climb(np.zeros(self.design.parts[-1].span.stop) if last is None else last.peak)
            if self.value == -np.inf:
                return
            precision = np.zeros(self.shift.shape)
            precision[self.rows.rates] = list(self.curvature.values())
            at_peak = np.array([precision, self.by_rate + precision * self.shift])[:, :-1]
            self.peak, at_peak = self.u, at_peak / self.rows.copies
        self.value, self.sites = -np.inf, at_peak + (0 if last is None else last.correction)
        self._propagate(None if last is None else last.nodes)
        self.correction = self.sites - at_peak

    def _combine(self) -> tuple[float, Floats, Floats]:
        """Return the log integral of the prior times the sites, and the log rates' moments."""
        precision, linear = np.pad(self.sites * self.rows.copies, [(0, 0), (0, 1), (0, 0)])
        self.curvature = {(i, i): precision[i] for i in self.rows.rates}
        log_determinant = self._factorise()
        self.u = self.solve(self.to_standard(self.design.transposed_times(linear)))
        self.effects = self.to_effects(self.u)
        self.shift = self.design.times(self.effects)
        self.by_rate, variance = linear - precision * self.shift, np.zeros(self.sites.shape[1:])
        cov = self.design.row_covariances(self.root.covariance(), list(self.curvature))
        variance[self.rows.rates] = list(cov.values())
        return (np.vdot(linear, self.shift) - log_determinant) / 2, self.shift[:-1], variance

    def _propagate(self, placed: _Nodes | None) -> None:
        nodes, damping, before = None, 1.0, np.inf
        for _ in range(MAX_SWEEPS):
            log_normal, mean, variance = self._combine()
            (precision, linear), sd = self.sites, np.sqrt(variance + FLOOR)
            if not (np.isfinite(log_normal) and ((left := 1 - precision * variance) > 0).all()):
                return
            if nodes is None or not nodes.serve(mean, sd):
                # On the last theta's nodes, the value is smooth in theta.
                place = placed[:2] if placed and placed.serve(mean, sd) else (mean, sd)
                nodes = _Nodes.of(self.rows, self.inputs, *place)
            # The cavity is a log rate's law without its own site.
            centre, spread = (mean - linear * variance) / left, variance / left + FLOOR
            log_tilted, new_mean, new_variance, weights = nodes.tilt(centre, spread)
            # Where the likelihood is not log-concave, a precision may be negative, but not by much.
            new_variance = np.clip(new_variance, sd**2 / 10, 2 * spread)
            new = np.array(
                [1 / new_variance - 1 / spread, new_mean / new_variance - centre / spread]
            )
            moves = (new - self.sites) * sd**2
            change = np.abs(moves[1] - moves[0] * mean).max() + np.abs(moves[0] * sd).max()
            if not change > TOLERANCE:
                grown = 1 + precision * spread
                exponent = linear * (2 * centre + linear * spread) - precision * centre**2
                by_count = log_tilted - (exponent / grown - np.log(grown)) / 2
                self.nodes, self.node_weights = nodes, weights
                value = log_normal + by_count.sum(axis=0) @ self.rows.copies
                self.value = float(value) if np.isfinite(value) else -np.inf
                return
            damping, before = max(damping * (0.7 if change > 0.9 * before else 1), 0.3), change
            self.sites = self.sites + damping * (new - self.sites)

    @cached_property
    def tilted_scores(self) -> tuple[Floats, Arrays]:
        """The scores, averaged over each log rate: weighted in the rates, and not in the rest."""
        scores = self.nodes.scores.items()
        found = {name: np.einsum("qkn,qkn->nk", self.node_weights, x) for name, x in scores}
        return np.pad(found.pop("lam").T * self.rows.weights, [(0, 1), (0, 0)]), found

    def gradient(self) -> tuple[Floats, Arrays, Floats]:
        """The value is stationary in the sites, so they count as fixed."""
        return *self.tilted_scores, self._by_variance(self.by_rate, 0 * self.u)


def most_accurate_rule(rows: EffectRows) -> type[Mode]:
    return Propagated if rows.independent else Mode


def rule_for(rows: EffectRows) -> type[Mode]:
    """Return expectation propagation if some term's levels need it, and the law allows it."""
    events = np.maximum(rows.counts, 0) * rows.weights[:, None]
    for part, (_, codes) in zip(rows.design.parts, rows.design.columns, strict=True):
        for i in part.rates if rows.independent and part.term.has_levels else ():
            in_level = np.bincount(codes, events[:, i])[codes]
            if np.average(1 / (1 + in_level), weights=rows.weights) > THIN:
                return Propagated
    return Mode
