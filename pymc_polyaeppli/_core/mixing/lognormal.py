"""Factors of any number, round any law: what is unknown of a row's random effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import take_rows
from pymc_polyaeppli._core.mixing.classes import Classes
from pymc_polyaeppli._core.mixing.cubature import hermite_rule, sobol_rule
from pymc_polyaeppli._core.mixing.factors import LOADINGS, MAX_FACTORS, MAX_LOADING, Factors
from pymc_polyaeppli._core.mixing.lattice import cluster_sizes
from pymc_polyaeppli._core.mixing.mixture import CHUNK, Nodes, Units, mix_components
from pymc_polyaeppli._core.moments import outer
from pymc_polyaeppli._core.parameters import SHARE, Parameters, scale_rates

NODES = 512
MOST_HERMITE = 100  # Past this, the outermost multipliers overflow.
ENOUGH_NODES = 128  # If fewer carry a row's posterior, the row gets more, round its mode.
MOST_STEPS, NUDGE = 30, 1e-4  # Of Newton's method for that mode, and of its differences.
BEND = 4.0  # The smooth minimum of the rates needs about the nodes that a count of this size does.


def _rule(loadings: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return points and weights: a product of Gauss-Hermite rules, if that takes fewer points.

    A dimension needs more nodes the further it moves a log rate, and the more sharply counts of
    these `sizes` depend on that.
    """
    reach = np.abs(loadings).reshape(-1, *loadings.shape[-2:]).max(axis=0)
    needed = np.ceil(1 + 3 * reach**0.5 + 10 * reach**2 * (1 + sizes)).max(axis=1)
    if needed.prod() > NODES or needed.max() > MOST_HERMITE:
        return sobol_rule(len(needed), NODES)
    return hermite_rule(*map(int, needed))


class Lognormal(Factors):
    """Where the lattice does not apply, this sums over quasi-random points. It has no scores."""

    name = "effects"

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        """A row's rule depends on its own loadings alone."""
        loadings, logp = inputs[self.adds[0].name], np.empty(len(counts))
        on_lattice = np.broadcast_to(np.abs(loadings).max(axis=(1, 2)) <= MAX_LOADING, logp.shape)
        if loadings.shape[1] > MAX_FACTORS or not all(x.takes_factors for x in self.base.layers):
            on_lattice = np.zeros(len(counts), dtype=bool)
        if len(at := np.flatnonzero(on_lattice)):
            logp[at] = Factors(self.base).scores(counts[at], take_rows(inputs, at))[0]
        others = np.flatnonzero(~on_lattice)
        for at in filter(len, np.array_split(others, 1 + len(others) * NODES // (2 * CHUNK))):
            logp[at] = self._on_points(counts[at], take_rows(inputs, at))
        return logp, {}

    def _at(self, counts: Ints, inputs: Arrays, points: Floats, log_weights: Floats) -> Nodes:
        """Evaluate the rows at points, which are by row, node and dimension."""
        loadings, offsets = self.loadings(inputs)
        multipliers = np.exp(points @ loadings + offsets[:, None]).reshape(-1, offsets.shape[1])
        n, size = points.shape[:2]
        row, log_weights = np.arange(n).repeat(size), np.broadcast_to(log_weights, (n, size))
        units = Units.of_one_row(n)
        return Nodes.evaluate(
            self.base, counts, inputs, units, row, points, multipliers, log_weights.ravel()
        )

    def _peak(self, counts: Ints, inputs: Arrays, mode: Floats) -> tuple[Floats, Floats]:
        """Find each row's posterior mode. Return it, and a root of the covariance there."""
        loadings, d = inputs[self.adds[0].name], mode.shape[1]
        for _ in range(MOST_STEPS):
            points = mode[:, None] + NUDGE * np.eye(d + 1, d, -1)
            nodes = self._at(counts, inputs, points, np.zeros(1))
            by_rate = (nodes.rate_scores(inputs) * nodes.multipliers).reshape(len(mode), d + 1, -1)
            slopes = np.nan_to_num(by_rate) @ loadings.mT - points
            values, vectors = np.linalg.eigh((slopes[:, :1] - slopes[:, 1:]) / NUDGE)
            root = vectors / np.sqrt(np.maximum(values, 1))[:, None]  # No wider than the prior.
            step = slopes[:, :1] @ root @ root.mT
            longest = np.abs(step @ loadings).max(axis=2)
            # A row that has arrived stays, so that its result does not depend on the others.
            if not (moves := longest > NUDGE).any():
                break
            mode = mode + moves * step[:, 0] / np.maximum(longest, 1)
        return mode, root

    def _on_points(self, counts: Ints, inputs: Arrays) -> Floats:
        """Sum over points from the prior. They miss a sharp or far peak, which then gets its own.

        That is importance sampling from an even mixture of the prior and Laplace's approximation.
        """
        points, weights = sobol_rule(inputs[self.adds[0].name].shape[1], NODES)
        prior = np.broadcast_to(points, (len(counts), *points.shape))
        nodes = self._at(counts, inputs, prior, np.log(weights))
        logp, shares = nodes.logp, nodes.posterior.reshape(-1, NODES)
        if not len(at := np.flatnonzero((shares**2).sum(axis=1) > 1 / ENOUGH_NODES)):
            return logp
        counts, inputs = counts[at], take_rows(inputs, at)
        mode, root = self._peak(counts, inputs, points[shares[at].argmax(axis=1)])
        both = np.concatenate([prior[at], mode[:, None] + points @ root.mT], axis=1)
        standard = (both - mode[:, None]) @ np.linalg.inv(root).mT
        log_ratio = (both**2 - standard**2).sum(axis=2) / 2 - np.linalg.slogdet(root)[1][:, None]
        logp[at] = self._at(counts, inputs, both, -np.logaddexp(0, log_ratio) - np.log(NODES)).logp
        return logp

    def _nodes_of_prior(self, parameters: Parameters, sizes: Floats) -> tuple[Floats, Floats]:
        """Return weights, and multipliers of mean 1 by row, node and rate."""
        loadings = parameters[self.adds[0].name]
        points, weights = _rule(loadings, cluster_sizes(parameters, sizes))
        multipliers = np.exp(points @ loadings)
        return weights, multipliers / (weights @ multipliers)[..., None, :]

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        weights, multipliers = self._nodes_of_prior(parameters, sizes)
        return mix_components(self.base, self.inner(parameters), weights, multipliers, sizes)

    def mean(self, parameters: Parameters) -> Floats:
        if self.family.clusters.weighted:  # WMPA's mean is not proportional to its rates.
            return self.components(parameters, np.zeros(parameters.k)).mean()
        return super().mean(parameters)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        if self.family.clusters.weighted:
            return self.components(parameters, np.zeros(parameters.k)).cov()
        return super().cov(parameters, multiplier_cov)


class BeforeSplit(Lognormal):
    """Effects on whole rates, which the base law then splits. That may have factors of its own."""

    adds = (replace(LOADINGS, name="effect_loadings"),)

    def _unshared(self, parameters: Parameters) -> Parameters:
        return parameters.replace(share=np.zeros_like(parameters[SHARE.name]))

    def _gain(self, moment: Callable[[Parameters], Floats], parameters: Parameters) -> Floats:
        """Return what sharing adds to a moment of the base law, averaged over the effects.

        Only this part needs quadrature. It is small, and has a shorter tail than the moment has.
        """
        inner = self.inner(parameters)
        weights, multipliers = self._nodes_of_prior(parameters, np.full(parameters.k, BEND))
        total: Any = 0.0
        for weight, at_node in zip(weights, np.moveaxis(multipliers, -2, 0), strict=True):
            scaled = inner.replace(**scale_rates(inner.arrays, at_node))
            total = total + weight * (moment(scaled) - moment(self._unshared(scaled)))
        return total

    def mean(self, parameters: Parameters) -> Floats:
        has_classes = any(isinstance(layer, Classes) for layer in self.layers)
        if self.family.clusters.weighted or not has_classes:
            return super().mean(parameters)
        # Where their weights have terms, a row's multipliers do not average 1.
        return super().mean(self._unshared(parameters)) + self._gain(self.base.mean, parameters)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        if self.family.clusters.weighted:
            return super().cov(parameters)

        def second_moment(inner: Parameters) -> Floats:
            return self.base.cov(inner) + outer(self.base.mean(inner))

        unshared = self._unshared(parameters)
        moments = super().cov(unshared) + outer(super().mean(unshared))
        return moments + self._gain(second_moment, parameters) - outer(self.mean(parameters))
