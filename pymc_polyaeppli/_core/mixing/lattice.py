"""Quadrature over continuous latent variables u, adapted to each unit.

The multipliers are m = exp(u @ L + c). The rule is the trapezoid's, on a lattice that is centred
at the posterior mode and follows the axes of the curvature there. It grows outward until the
integrand is negligible, so a skewed or heavy tail is covered too. For an error of e^-depth, a
step h along an axis must resolve both the peak and the fall of exp(-λm):

    2π / h = sqrt(2 depth curvature) + STRIP · depth · max|L|
"""

import functools
import itertools
from abc import abstractmethod
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MISSING
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.mixture import (
    Mixture,
    Nodes,
    Units,
    mix_components,
    summing_matrix,
)
from pymc_polyaeppli._core.parameters import Parameters

DEPTHS = {1: 16.0, 2: 11.0, 3: 9.0}
"""The depth for each number of dimensions. docs/performance.md gives the errors that result."""

STRIP = 0.5
MOST_SHELLS = {1: 20_000, 2: 400, 3: 150}
NUDGE = 0.02  # The step of the differences that give the curvature.
LONGEST_STEP = 2.0  # Of the search for the mode, in any log rate.
MAX_ITERATIONS = 100  # A mode that is farther off than this is of a hopelessly improbable row.


TAIL_ACCURACY = 1.7  # For sums over the prior, whose far tail gives the tails of totals.


def cluster_sizes(parameters: Parameters, sizes: Floats) -> Floats:
    """Return how sharply counts up to `sizes` can pin down the logs of the k + 1 rates."""
    own = sizes
    if "alpha_margins" in parameters.arrays:
        own = np.minimum(sizes, parameters["alpha_margins"].reshape(-1, len(sizes)).max(axis=0))
    return np.append(own, sizes.max() if parameters["lam_shared"].any() else 0.0)


@functools.cache
def _shell(d: int, radius: int) -> tuple[Ints, Ints]:
    """Return the lattice points at a city-block distance, and their neighbours one shell inward."""
    heads = np.array(list(itertools.product(range(-radius, radius + 1), repeat=d - 1)), dtype=int)
    left = radius - np.abs(heads).sum(axis=1)
    halves = [np.column_stack([heads, sign * left])[left >= 0] for sign in (-1, 1)]
    points = np.unique(np.vstack(halves), axis=0)
    if radius == 0:
        return points, np.zeros((1, d), dtype=int)
    digits = (2 * radius + 1) ** np.arange(d - 1, -1, -1)
    # A coordinate that is zero has no inward step, so the largest one stands in for it.
    axes = np.where(points != 0, np.arange(d), np.abs(points).argmax(axis=1)[:, None])
    inward = points[:, None] - np.eye(d, dtype=int)[axes] * np.sign(points)[:, None]
    inner = _shell(d, radius - 1)[0]  # Shells are asked for in order, so this is in the cache.
    return points, np.searchsorted(inner @ digits, inward @ digits)


def _of_units(array: Floats, unit: Ints) -> Floats:
    return array if len(array) == 1 else array.take(unit, axis=0)


def _times(vectors: Any, matrices: Floats) -> Floats:
    """Return each row vector times its matrix, or times the one matrix that serves all."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return np.einsum("nd,ndk->nk", vectors, matrices)


def _principal_axes(curvature: Floats) -> tuple[Floats, Floats]:
    """Return the curvatures, raised to at least the prior's, and their axes as rows."""
    curvature = np.nan_to_num(curvature, posinf=1e300, neginf=0.0)
    if curvature.shape[1] == 1:
        return np.maximum(curvature[:, 0], 1.0), np.ones(curvature.shape)
    values, axes = np.linalg.eigh(curvature / 2 + curvature.swapaxes(1, 2) / 2)
    return np.maximum(values, 1.0), axes.swapaxes(1, 2)


def _steps(curvatures: Floats, axes: Floats, loadings: Floats, depth: float) -> Floats:
    largest = np.abs(axes @ loadings).max(axis=2)
    return 2 * np.pi / (np.sqrt(2 * depth * curvatures) + STRIP * depth * largest)


class LatticeMixture(Mixture):
    """The base law's means must be proportional to its rates, and the density of u must have a
    curvature of about 1 or more wherever a posterior has a mode."""

    @abstractmethod
    def loadings(self, inputs: Arrays) -> tuple[Floats, Floats]:
        """Return L and c, with a first axis over the units, or of length one."""

    @abstractmethod
    def log_density(self, points: Floats, loadings: Floats) -> tuple[Floats, Floats]:
        """Return the log density of u, and its gradient."""

    @abstractmethod
    def multiplier_cov(self, parameters: Parameters) -> Floats:
        """Return the covariance of the k + 1 multipliers, whose mean is 1."""

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(self.inner(parameters))

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        own = self.multiplier_cov(parameters)
        both = own if multiplier_cov is None else own + multiplier_cov * (1 + own)
        return self.base.cov(self.inner(parameters), both)

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        # The prior is the posterior of a row with nothing recorded, whatever its other parameters.
        inputs = parameters.inputs(parameters.batch_shape)
        own = self.adds[0].name
        n = len(inputs[own])
        inputs = {name: x if name == own else x[:1] for name, x in inputs.items()}
        nothing, sharp = np.full((n, parameters.k), MISSING), cluster_sizes(parameters, sizes)
        nodes = self.nodes(nothing, inputs, Units.of_one_row(n), TAIL_ACCURACY, sharp)
        batch = parameters.batch_shape if n > 1 else ()
        weights, multipliers = (x.reshape(batch + x.shape[1:]) for x in nodes.padded())
        return mix_components(self.base, self.inner(parameters), weights, multipliers, sizes)

    def depth(self, d: int, accuracy: float) -> float:
        return max(accuracy * DEPTHS[d], 5.0)

    def typical_nodes(self, inputs: Arrays, accuracy: float = 1.0) -> float:
        loadings = self.loadings(inputs)[0]
        d, depth = loadings.shape[1], self.depth(loadings.shape[1], accuracy)
        steps = _steps(np.ones((1, d)), np.eye(d)[None], np.abs(loadings).max(0)[None], depth)
        return float(np.prod(1.7 * np.sqrt(2 * depth) / steps))

    def _evaluate(self, problem: Any, unit: Ints, points: Floats, log_volume: Any = 0.0) -> Nodes:
        counts, inputs, units, loadings, offsets = problem
        loadings = _of_units(loadings, unit)
        multipliers = LOG.invert(
            np.minimum(_times(points, loadings) + _of_units(offsets, unit), 200)
        )
        log_weight = self.log_density(points, loadings)[0] + log_volume
        return Nodes.evaluate(
            self.base, counts, inputs, units, unit, points, multipliers, log_weight
        )

    def _modes(self, problem: Any) -> tuple[Floats, Floats, np.ndarray]:
        """Return each unit's mode to a fraction of its width, the curvature there, and if found."""
        _, inputs, units, loadings, _ = problem
        n, d = len(units), loadings.shape[1]
        modes, curvature = np.zeros((n, d)), np.empty((n, d, d))
        active, limit, previous = np.arange(n), np.full(n, LONGEST_STEP), np.zeros((n, d))
        nudges = np.vstack([np.zeros(d), NUDGE * np.eye(d)])
        for _ in range(MAX_ITERATIONS):
            unit, points = np.repeat(active, d + 1), (modes[active, None] + nudges).reshape(-1, d)
            nodes, theirs = self._evaluate(problem, unit, points), _of_units(loadings, unit)
            by_log_rate = nodes.rate_scores(inputs) * nodes.multipliers
            slopes = (
                _times(by_log_rate, theirs.swapaxes(1, 2)) + self.log_density(points, theirs)[1]
            )
            slopes = np.nan_to_num(slopes).reshape(-1, d + 1, d)
            curvature[active] = differenced = (slopes[:, :1] - slopes[:, 1:]) / NUDGE
            values, axes = _principal_axes(differenced)
            step = _times(_times(slopes[:, 0], axes.swapaxes(1, 2)) / values, axes)
            limit[active] /= np.where((step * previous[active]).sum(axis=1) < 0, 2, 1)
            change = np.abs(_times(step, _of_units(loadings, active))).max(axis=1)
            going = (step * slopes[:, 0]).sum(axis=1) > 0.05
            previous[active] = step
            modes[active] += step / np.maximum(change / limit[active], 1)[:, None]
            if not len(active := active[going]):
                break
        return modes, curvature, ~np.isin(np.arange(n), active)

    def nodes(
        self,
        counts: Ints,
        inputs: Arrays,
        units: Units,
        accuracy: float = 1.0,
        sizes: Floats | None = None,
    ) -> Nodes:
        """With `sizes`, the nodes also serve for the second moments of a further row, and for its
        probabilities up to those counts of the k + 1 kinds of cluster."""
        loadings, offsets = self.loadings(inputs)
        problem = counts, inputs, units, loadings, offsets
        n, d = len(units), loadings.shape[1]
        depth = self.depth(d, accuracy)
        with np.errstate(over="ignore", invalid="ignore"):
            modes, curvature, found = self._modes(problem)
        sharp = np.zeros((n, loadings.shape[2])) + (0.0 if sizes is None else sizes)
        if (is_open := (counts > AT_LEAST) & (counts <= LAST_CODE)).any():
            # The chance of "n or more" is a step in u, as steep as the peak of the count n.
            by_unit = summing_matrix(units.rows_of(np.arange(n))[1], n, np.ones(len(counts)))
            sharp[:, :-1] += by_unit @ np.where(is_open, counts - AT_LEAST, 0)
            sharp[:, -1] += sharp[:, :-1].min(axis=1)
        curvature += (loadings * sharp[:, None]) @ loadings.swapaxes(1, 2)
        values, axes = _principal_axes(curvature)
        steps = _steps(values, axes, loadings, depth)
        basis, log_volume = steps[..., None] * axes, np.log(steps).sum(axis=1)

        parts: list[Nodes] = []
        top, active, alive = np.full(n, -np.inf), np.arange(n), np.ones((n, 1), dtype=bool)
        radius, width = 0, 1 + int(depth / (2 + d))
        while len(active) and radius < MOST_SHELLS[d]:
            # Take some shells at once, as if every node on the way mattered.
            reached, offsets_of = [], []
            for shell, inward in (_shell(d, r) for r in range(radius, radius + width)):
                alive = alive[:, inward].any(axis=2)
                reached.append(alive)
                offsets_of.append(shell)
            which, at = np.hstack(reached).nonzero()
            unit = active[which]
            points = modes[unit] + _times(np.vstack(offsets_of)[at], basis[unit])
            parts.append(nodes := self._evaluate(problem, unit, points, log_volume[unit]))
            joint = nodes.log_weight + nodes.log_given
            np.maximum.at(top, unit, joint)
            if sizes is not None:
                centre = _times(modes[unit], _of_units(loadings, unit)) + _of_units(offsets, unit)
                joint = joint + 2 * np.maximum(LOG.apply(nodes.multipliers) - centre, 0).max(axis=1)
            matters = np.zeros((len(active), sum(map(len, offsets_of))), dtype=bool)
            matters[which, at] = (joint > top[unit] - depth + 1) & found[unit]
            alive = matters[:, -len(offsets_of[-1]) :]
            active, alive = active[alive.any(axis=1)], alive[alive.any(axis=1)]
            radius += width
            width = max(2, radius // 4) if d == 1 else 1
        return Nodes.join(parts)
