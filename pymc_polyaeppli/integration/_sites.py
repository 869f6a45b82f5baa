"""The sites of expectation propagation, and their updates.

A site is the quadratic that stands for one piece's log-likelihood. The piece's quadrature nodes lie
on the current posterior of its log rates. Weighted by the piece's likelihood over its site, they
give the tilted distribution. A site is right when that has the posterior's own mean and covariance.
The nodes stay in place while they serve, so that most updates ask nothing of the law.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.chains import product
from pymc_polyaeppli.integration._pieces import Pieces, SingleCounts, piece_rule

VARIANCE_FLOOR = 1e-6  # Added to the variance of a log rate, which may be zero.
TEMPERED_SD = 0.1  # Of tempered log weights. With so small a spread they act linearly.
TURNING_BACK = 0.4  # A site that undoes this share of its last step is damped.
LEAST_DAMPING = 0.05  # The least share of its step that a site takes.
MOST_BLENDED = 0.3  # The largest share of the posterior's covariance that steadies a tilted one.


def _times(left: Floats, right: Floats, *others: Floats) -> Floats:
    """Multiply piece by piece. With one dimension, NumPy's matrix routines would be slow."""
    result = left * right if left.shape[-1] == 1 else product(left, right)
    return _times(result, *others) if others else result


def _inverse(matrices: Floats) -> Floats:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _root(matrices: Floats) -> Floats:
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def _sum_of_squares(values: Floats) -> Floats:
    return np.einsum("bij,bij->b", values, values)


def _side_by_side(linear: Floats, quadratic: Floats) -> Floats:
    """Return each piece's vector and matrix in one row."""
    return np.hstack([linear[..., 0], quadratic.reshape(len(linear), -1)])


class Nodes(NamedTuple):
    """By piece: the nodes lie at `centre + root @ point`, for each point of a standard rule."""

    centre: Floats
    root: Floats
    inverse: Floats
    """That of the root."""


class Quadratics(NamedTuple):
    """Each site's log is `linear' x - x' precision x / 2`, where x is what the effects add."""

    precision: Floats
    linear: Floats

    def plus(self, change: "Quadratics", share: float) -> "Quadratics":
        precision = self.precision + share * change.precision
        return Quadratics(precision, self.linear + share * change.linear)

    def after_change(self, of_log_rates: Floats) -> "Quadratics":
        """Return the same functions of the log rates, where those change without the effects."""
        return self._replace(linear=self.linear - _times(self.precision, of_log_rates))


class Update(NamedTuple):
    change: Quadratics
    size: float
    """That of a typical site's change, in standard deviations of the posterior."""


class _Moments(NamedTuple):
    """Those of weighted nodes, in the coordinates of the standard rule."""

    log_total: Floats
    weights: Floats
    """They add up to 1."""
    mean: Floats
    cov: Floats


class Sites:
    """The solver's state for pieces of one kind. It lives as long as one theta's integral."""

    def __init__(
        self, pieces: Pieces, inputs: Arrays, quadratics: Quadratics, nodes: Nodes | None
    ) -> None:
        self.pieces = pieces
        self.inputs = pieces.inputs(inputs)
        self.quadratics = quadratics
        self.nodes = nodes

        self._points, weights = piece_rule(pieces.rates.shape[1])
        self._log_weights = np.log(weights)
        columns = self._points[:, :, None]
        self._monomials = _side_by_side(columns, columns * columns.mT)

        # By piece and node, once they are evaluated.
        self._logliks: Any = None
        self.scores: Arrays = {}

        n_pieces = len(pieces.row)
        self._damping = np.ones(n_pieces)
        self._last_gaps = np.zeros((n_pieces, self._monomials.shape[1]))

        # What the last update found.
        self._tilted_weights = np.empty(0)
        self.log_integrals = np.empty(0)
        """The log of each piece's likelihood over its site, averaged over the posterior."""

    def _place_nodes(self, posterior: Nodes, drift: float) -> tuple[Nodes, Floats, Floats]:
        """Move the nodes that the posterior has left by more than `drift`, and evaluate them.

        Return all nodes. In their coordinates, also return the posterior's mean, and the inverse of
        its root.
        """
        nodes = self.nodes or posterior
        identity = np.eye(posterior.root.shape[1])
        mean = _times(nodes.inverse, posterior.centre - nodes.centre)
        inverse = _times(posterior.inverse, nodes.root)
        is_stale = _sum_of_squares(mean) + _sum_of_squares(inverse - identity) > drift**2
        if is_stale.any():
            pairs = zip(posterior, nodes, strict=True)
            nodes = Nodes(*(np.where(is_stale[:, None, None], new, old) for new, old in pairs))
            mean[is_stale] = 0.0
            inverse[is_stale] = identity
        self.nodes = nodes

        is_first = self._logliks is None
        chosen = np.flatnonzero(is_stale | is_first)
        if len(chosen):
            shifts = nodes.centre[chosen] + np.tensordot(nodes.root[chosen], self._points.T, 1)
            logliks, scores = self.pieces.evaluate(self.inputs, chosen, shifts)
            if is_first:
                self._logliks = logliks
                self.scores = scores
            else:
                self._logliks[chosen] = logliks
                for name, values in scores.items():
                    self.scores[name][chosen] = values
        return nodes, mean, inverse

    def _moments(self, log_weights: Floats) -> _Moments:
        """This overwrites its argument, which is large."""
        n_nodes, n_axes = self._points.shape
        largest = log_weights.max(axis=1, keepdims=True)
        log_weights -= largest
        weights = np.exp(log_weights, out=log_weights)
        total = weights @ np.ones(n_nodes)
        weights /= total[:, None]
        moments = weights @ self._monomials
        mean = moments[:, :n_axes, None]
        cov = moments[:, n_axes:].reshape(-1, n_axes, n_axes) - mean * mean.mT
        return _Moments(largest[:, 0] + np.log(total), weights, mean, cov)

    def _temper_far_ones(
        self, tilted: _Moments, posterior: _Moments, of_site: Floats, of_posterior: Floats
    ) -> Floats:
        """Replace the tilted moments of pieces that are far from their sites.

        Their weights fall on one node, and say only which way to go. Tempered weights give a Newton
        step once that is multiplied by the temperature. Return each piece's temperature.
        """
        temperature = np.ones(len(of_site))
        far = np.flatnonzero(_sum_of_squares(tilted.mean - posterior.mean) > 1)
        if len(far):
            weights = np.exp(self._log_weights)
            log_ratios = self._logliks[far] - of_site[far] @ self._monomials.T
            log_ratios -= log_ratios @ weights[:, None]
            temperature[far] = np.maximum(np.sqrt(log_ratios**2 @ weights) / TEMPERED_SD, 1)
            logs = of_posterior[far] @ self._monomials.T + log_ratios / temperature[far, None]
            tempered = self._moments(logs + self._log_weights)
            tilted.mean[far] = tempered.mean
            tilted.cov[far] = tempered.cov
        return temperature

    def _next_damping(self, gaps: Floats) -> Floats:
        """A site that turns back by much of its last step takes shorter ones for a while."""
        last = self._last_gaps
        turns_back = np.einsum("bf,bf->b", gaps + TURNING_BACK * last, last) < 0
        self._damping = np.clip(self._damping * np.where(turns_back, 0.6, 1.2), LEAST_DAMPING, 1)
        self._last_gaps = gaps
        return self._damping

    def update(self, mean: Floats, cov: Floats, drift: float) -> Update:
        """Return the change of the sites that a posterior of the pieces' log rates asks for.

        Nodes are placed anew once that has moved by `drift` of its standard deviations.
        """
        identity = np.eye(cov.shape[1])
        root = _root(cov + VARIANCE_FLOOR * identity)
        whitening = _inverse(root)
        nodes, centre, inverse = self._place_nodes(Nodes(mean, root, whitening), drift)

        # 1. In the nodes' coordinates, write the logs of the site and the posterior as quadratics.
        site = self.quadratics
        gradient = site.linear - _times(site.precision, nodes.centre)
        of_site = _side_by_side(
            _times(nodes.root.mT, gradient), _times(nodes.root.mT, site.precision, nodes.root) / -2
        )
        precision = _times(inverse.mT, inverse)
        of_posterior = _side_by_side(_times(precision, centre), (identity - precision) / 2)

        # 2. Find the moments of the tilted distribution, and of the posterior.
        logs = (of_posterior - of_site) @ self._monomials.T
        logs += self._logliks
        logs += self._log_weights
        tilted = self._moments(logs)
        if isinstance(self.pieces, SingleCounts):
            log_total = _sum_of_squares(_times(inverse, centre)) / 2 - np.log(inverse[:, 0, 0])
            posterior = _Moments(log_total, np.empty(0), centre, 1 / precision)
        else:  # A coarse rule errs on the posterior itself, which the same rule can cancel.
            posterior = self._moments(of_posterior @ self._monomials.T + self._log_weights)
        site_at_centre = ((site.linear + gradient) * nodes.centre).sum(axis=(1, 2)) / 2
        self.log_integrals = tilted.log_total - posterior.log_total - site_at_centre
        self._tilted_weights = tilted.weights
        temperature = self._temper_far_ones(tilted, posterior, of_site, of_posterior)

        # 3. Measure their gaps in the posterior's standard deviations.
        mean_gap = _times(inverse, tilted.mean - posterior.mean)
        cov_gap = _times(inverse, tilted.cov - posterior.cov, inverse.mT)
        squares = _sum_of_squares(mean_gap) + _sum_of_squares(cov_gap)

        # 4. Change each site by what would close them.
        blended = np.minimum(squares, MOST_BLENDED)[:, None, None]
        wanted = _inverse(identity + (1 - blended) * cov_gap)
        damping = self._next_damping(_side_by_side(mean_gap, cov_gap))
        share = (temperature * damping)[:, None, None]
        in_precision = share * _times(whitening.mT, wanted - identity, whitening)
        in_linear = share * _times(whitening.mT, wanted, mean_gap) + _times(in_precision, mean)
        size = float(np.sqrt((squares * temperature**2).mean()))
        return Update(Quadratics(in_precision, in_linear), size)

    def mean_scores(self) -> Arrays:
        """Return the scores' means under the tilted distribution."""
        weights = self._tilted_weights
        return {name: np.einsum("bq,bq...->b...", weights, x) for name, x in self.scores.items()}

    def score_regressions(self) -> Floats:
        """Return the scores' regressions on the log rates, by piece, flattened score and rate."""
        assert self.nodes is not None
        weights = self._tilted_weights
        centred = self._points - (weights @ self._points)[:, None]
        weighted = weights[..., None] * centred
        # The nodes may lag behind the posterior, so their covariance need not be the identity.
        cov = weighted.mT @ centred + VARIANCE_FLOOR * np.eye(centred.shape[-1])
        weighted = weighted @ _times(_inverse(cov), self.nodes.inverse)
        flattened = (x.reshape(*x.shape[:2], -1) for x in self.scores.values())
        return np.hstack([x.mT @ weighted for x in flattened])
