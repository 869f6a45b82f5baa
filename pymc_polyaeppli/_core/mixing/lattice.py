"""Mixing laws over continuous latent variables u. `kernels.lattice` has the rule and sums it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.kernels.jit import call
from pymc_polyaeppli._core.kernels.lattice import general_lattice_kernel, lattice_kernel
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import KERNEL_CHANCE, Law
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE, MISSING
from pymc_polyaeppli._core.links import LOG, RECIPROCAL
from pymc_polyaeppli._core.mixing.mixture import (
    CHUNK,
    Mixture,
    Nodes,
    Posterior,
    Units,
    mix_components,
)
from pymc_polyaeppli._core.parameters import Parameters

DEPTHS = {1: 16.0, 2: 11.0, 3: 9.0}
"""The depth for each number of dimensions. docs/performance.md gives the errors that result."""

STRIP = 0.5
TAIL_ACCURACY = 1.7  # For sums over the prior, whose far tail gives the tails of totals.


def cluster_sizes(parameters: Parameters, sizes: Floats) -> Floats:
    """Return how sharply counts up to `sizes` can pin down the logs of the k + 1 rates."""
    own = sizes
    for shape in (x for x in parameters.declared if x.link is RECIPROCAL and x.axes):
        own = np.minimum(sizes, parameters[shape.name].reshape(-1, len(sizes)).max(axis=0))
    return np.append(own, sizes.max() if parameters["lam_shared"].any() else 0.0)


@dataclass(frozen=True)
class LatticeMixture(Mixture):
    """The base is MPA or NegBinMPA, inside any wrappers that commute with its multipliers."""

    has_shared: bool = True
    """False promises that the shared rate is zero, and that its score is not wanted."""

    is_gamma: ClassVar[bool] = False

    @abstractmethod
    def loadings(self, inputs: Arrays) -> tuple[Floats, Floats]:
        """Return L and c, where the log multipliers are u @ L + c. Their first axis is over the
        units, or has length one."""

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
        depth = self.depth(loadings.shape[1], accuracy)
        steepest, width = np.abs(loadings).max(axis=(0, 2)), np.sqrt(2 * depth)
        return float(np.prod(1.7 * width * (width + STRIP * depth * steepest) / (2 * np.pi)))

    def error(self, inputs: Arrays, accuracy: float) -> float:
        return float(np.exp(-self.depth(self.loadings(inputs)[0].shape[1], accuracy)))

    def rule(self, d: int, accuracy: float = 1.0) -> tuple[bool, float, float]:
        """Return the arguments by which the kernel places its nodes."""
        return self.is_gamma, self.depth(d, accuracy), STRIP

    def _sum(
        self,
        counts: Ints,
        inputs: Arrays,
        units: Units,
        accuracy: float = 1.0,
        sizes: Floats | None = None,
        room: int = 0,
    ) -> Any:
        inputs = self.base.for_lattice(inputs)
        own, shape, nothing = inputs[self.adds[0].name], self.family.shape, np.empty(0)
        own = own[:, None, None] if self.is_gamma else own
        variance = np.empty((0, counts.shape[1])) if shape is None else inputs[shape.name]
        names = {x.name for x in self.base.parameters}
        if "at_risk" in names:
            counts = np.where(inputs["at_risk"] == 0, MISSING, counts)
        family = counts, inputs["lam"], inputs["lam_shared"], inputs["rho"], variance
        rule = *self.rule(own.shape[1], accuracy), nothing if sizes is None else sizes
        arguments = *family, own, units.edges, *rule, room, self.has_shared
        psi = inputs.get(KERNEL_CHANCE, nothing)
        if psi.size or ((counts > AT_LEAST) & (counts <= LAST_CODE)).any():
            return call(general_lattice_kernel(), *arguments, psi)
        return call(lattice_kernel(), *arguments)

    def _placed(
        self, counts: Ints, inputs: Arrays, units: Units, accuracy: float, sizes: Floats | None
    ) -> tuple[Floats, Floats, Ints]:
        """Return each unit's log-probability, the kernel's nodes, and each unit's first node."""
        room = int(len(units) * min(2 * self.typical_nodes(inputs, accuracy) + 16, 4000))
        logp, *_, nodes, edges = self._sum(counts, inputs, units, accuracy, sizes, room)
        if edges[-1] > room:
            logp, *_, nodes, edges = self._sum(counts, inputs, units, accuracy, sizes, edges[-1])
        return logp, nodes[:, : edges[-1]], edges

    def posterior(self, counts: Ints, inputs: Arrays, units: Units, accuracy: float) -> Posterior:
        logp, nodes, edges = self._placed(counts, inputs, units, accuracy, None)
        return Posterior(logp, edges, nodes[2:].T, nodes[0] + nodes[1])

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
        _, nodes, edges = self._placed(counts, inputs, units, accuracy, sizes)
        unit, points = np.repeat(np.arange(len(units)), np.diff(edges)), nodes[2:].T
        loadings, offsets = (x if len(x) == 1 else x[unit] for x in self.loadings(inputs))
        logs = (points[:, None] @ loadings)[:, 0] if len(loadings) > 1 else points @ loadings[0]
        multipliers = LOG.invert(np.minimum(logs + offsets, 200))
        return Nodes.evaluate(self.base, counts, inputs, units, unit, points, multipliers, nodes[0])

    @property
    def innermost(self) -> Law:
        """The same law of a single row, with this mixing next to the family."""
        return self.base.around(replace(self, base=self.family))

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        if len(self.base.layers) > 1:
            return self.innermost.scores(counts, inputs)
        shape, parts = self.family.shape, []
        names = ["lam", "lam_shared", "rho", shape and shape.name, self.adds[0].name]
        work = self.typical_nodes(inputs) * (1 + np.maximum(counts, 0).sum() / max(len(counts), 1))
        # Chunks leave room for Ctrl-C.
        for _, rows, units in Units.of_one_row(len(counts)).chunks(2**9 * CHUNK / work):
            some = {name: x if len(x) == 1 else x[rows] for name, x in inputs.items()}
            parts.append(self._sum(counts[rows], some, units)[:6])
        logp, *found = map(np.concatenate, zip(*parts, strict=True))
        scores = dict(zip(names, found, strict=True))
        scores[names[-1]] = found[-1].ravel() if self.is_gamma else found[-1]
        return logp, {x.name: scores[x.name] for x in self.parameters}
