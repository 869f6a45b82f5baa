"""The normal stand-ins of expectation propagation, called sites, and their updates.

A piece's nodes lie on the current posterior of its log rates. Weighted by the piece's likelihood
over its site, they give the tilted law. A site is right when that has the posterior's own mean and
covariance. The nodes stay in place while they serve, so that most updates ask nothing of the law.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.chains import product
from pymc_polyaeppli.effects._pieces import Pieces, rule_in

FLOOR = 1e-6  # Added to the variance of a log rate, which may be zero.
GENTLE = 0.1  # The standard deviation of a tempered log weight.
TURN, LEAST_DAMPING = 0.4, 0.05
MOST_BLURRED = 0.3  # The largest share of the posterior's covariance that steadies a tilted one.


def _times(*factors: Floats) -> Floats:
    """Multiply piece by piece. With one dimension, NumPy's matrix routines would be slow."""
    left, right, *others = factors
    result = left * right if left.shape[-1] == 1 else product(left, right)
    return _times(result, *others) if others else result


def _inverse(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _root(matrices: Floats) -> Floats:
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def _squares(values: Floats) -> Floats:
    return np.einsum("bij,bij->b", values, values)


def _flat(linear: Floats, quadratic: Floats) -> Floats:
    return np.hstack([linear[..., 0], quadratic.reshape(len(linear), -1)])


class Nodes(NamedTuple):
    """By piece: the nodes lie at `centre + root @ point`."""

    centre: Floats
    root: Floats
    inverse: Floats


class Sites:
    """A site's log is `linear' x - x' precision x / 2`, where x is what the effects add."""

    def __init__(
        self, pieces: Pieces, inputs: Arrays, precision: Floats, linear: Floats, nodes: Nodes | None
    ) -> None:
        self.pieces, self.inputs = pieces, pieces.inputs(inputs)
        self.precision, self.linear, self.nodes = precision, linear, nodes
        self.points, weights = rule_in(pieces.rates.shape[1])
        self.log_weights = np.log(weights)
        self.powers = _flat(self.points[:, :, None], self.points[:, :, None] * self.points[:, None])
        self.logs: Any = None
        self.damping = np.ones(len(linear))
        self.last_gaps = np.zeros((len(linear), self.powers.shape[1]))

    def following(self, inputs: Arrays, change: Floats) -> Self:
        """Return them for other inputs, whose log rates differ by some `change`."""
        linear = self.linear - _times(self.precision, self.pieces.vectors(change))
        return type(self)(self.pieces, inputs, self.precision, linear, self.nodes)

    def _place(self, here: Nodes, drift: float) -> tuple[Floats, Floats]:
        """Move the nodes that no longer serve a posterior. Return its mean in their coordinates,
        and the inverse of its root."""
        nodes, eye = self.nodes or here, np.eye(here.root.shape[1])
        mean = _times(nodes.inverse, here.centre - nodes.centre)
        inverse = _times(here.inverse, nodes.root)
        is_stale = _squares(mean) + _squares(inverse - eye) > drift**2
        if is_stale.any():
            each = zip(here, nodes, strict=True)
            nodes = Nodes(*(np.where(is_stale[:, None, None], new, old) for new, old in each))
            mean[is_stale], inverse[is_stale] = 0.0, eye
        self.nodes = nodes
        chosen = np.flatnonzero(is_stale | (self.logs is None))
        if len(chosen):
            shifts = nodes.centre[chosen] + np.tensordot(nodes.root[chosen], self.points.T, 1)
            logs, scores = self.pieces.evaluate(self.inputs, chosen, shifts)
            if self.logs is None:
                self.logs, self.scores = logs, scores
            else:
                self.logs[chosen] = logs
                for name, values in scores.items():
                    self.scores[name][chosen] = values
        return mean, inverse

    def _moments(self, logs: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the log of the sum of some weights, their shares, mean and covariance."""
        d, top = self.points.shape[1], logs.max(axis=1, keepdims=True)
        logs -= top
        weights = np.exp(logs, out=logs)
        total = weights @ np.ones(len(self.points))
        weights /= total[:, None]
        moments = weights @ self.powers
        mean = moments[:, :d, None]
        return (
            top[:, 0] + np.log(total),
            weights,
            mean,
            moments[:, d:].reshape(-1, d, d) - mean * mean.mT,
        )

    def _damped(self, gaps: Floats) -> Floats:
        """A site that turns back by much of its last step takes shorter ones for a while."""
        turn = np.einsum("bf,bf->b", gaps + TURN * self.last_gaps, self.last_gaps)
        self.damping = np.clip(self.damping * np.where(turn < 0, 0.6, 1.2), LEAST_DAMPING, 1)
        self.last_gaps = gaps
        return self.damping

    def tilt(self, mean: Floats, cov: Floats, drift: float) -> tuple[Floats, Floats, float]:
        """Return the changes of `precision` and `linear` that a posterior asks for, and their
        typical size in its sds. Nodes are placed anew once it has moved by `drift` of those."""
        eye = np.eye(cov.shape[1])
        root = _root(cov + FLOOR * eye)
        here = Nodes(mean, root, _inverse(root))
        centre, inverse = self._place(here, drift)
        assert self.nodes is not None
        origin, axes = self.nodes.centre, self.nodes.root

        # The logs of the site, and of the posterior over the nodes' own law, are quadratics.
        pull = self.linear - _times(self.precision, origin)
        of_site = _flat(_times(axes.mT, pull), _times(axes.mT, self.precision, axes) / -2)
        precision = _times(inverse.mT, inverse)
        of_posterior = _flat(_times(precision, centre), (eye - precision) / 2)
        logs = (of_posterior - of_site) @ self.powers.T
        logs += self.logs
        logs += self.log_weights
        log_sum, self.weights, new_mean, new_cov = self._moments(logs)
        if self.pieces.is_count:
            log_total = _squares(_times(inverse, centre)) / 2 - np.log(inverse[:, 0, 0])
            old_mean, old_cov = centre, 1 / precision
        else:  # A coarse rule errs on the posterior itself, which the same rule can cancel.
            log_total, _, old_mean, old_cov = self._moments(
                of_posterior @ self.powers.T + self.log_weights
            )
        at_origin = ((self.linear + pull) * origin).sum(axis=(1, 2)) / 2
        self.log_integrals = log_sum - log_total - at_origin

        # Far from its site, a piece's weights fall on one node. Tempered ones give a Newton step.
        heat = np.ones((len(mean), 1, 1))
        if len(far := np.flatnonzero(_squares(new_mean - old_mean) > 1)):
            ratios = self.logs[far] - of_site[far] @ self.powers.T
            ratios -= ratios @ np.exp(self.log_weights)[:, None]
            heat[far, 0, 0] = np.maximum(np.sqrt(ratios**2 @ np.exp(self.log_weights)) / GENTLE, 1)
            logs = of_posterior[far] @ self.powers.T + ratios / heat[far, 0] + self.log_weights
            new_mean[far], new_cov[far] = self._moments(logs)[2:]

        move = _times(inverse, new_mean - old_mean)
        ratio = eye + _times(inverse, new_cov - old_cov, inverse.mT)
        sizes = _squares(move) + _squares(ratio - eye)
        blur = np.minimum(sizes, MOST_BLURRED)[:, None, None]
        sharpness = _inverse(ratio + blur * (eye - ratio))
        share = heat * self._damped(_flat(move, ratio - eye))[:, None, None]
        by_precision = share * _times(here.inverse.mT, sharpness - eye, here.inverse)
        by_linear = share * _times(here.inverse.mT, sharpness, move) + _times(by_precision, mean)
        return by_precision, by_linear, float(np.sqrt((sizes * heat[:, 0, 0] ** 2).mean()))

    def move(self, by_precision: Floats, by_linear: Floats, share: float) -> None:
        self.precision = self.precision + share * by_precision
        self.linear = self.linear + share * by_linear

    def mean_scores(self) -> Arrays:
        """Return the scores' means under the tilted law."""
        return {
            name: np.einsum("bq,bq...->b...", self.weights, x) for name, x in self.scores.items()
        }

    def score_slopes(self) -> Arrays:
        """Return the scores' regressions on the log rates, which are on a further last axis."""
        assert self.nodes is not None
        centred = self.points - (self.weights @ self.points)[:, None]
        weighted = self.weights[..., None] * (centred @ self.nodes.inverse)
        flat = {name: x.reshape(*x.shape[:2], -1) for name, x in self.scores.items()}
        return {name: x.mT @ weighted for name, x in flat.items()}
