"""Louis's identity from a compiled pass over the nodes, for the usual case of a mixture.

That is a regression of MPA or NegBinMPA with a constant rho and alpha, on rows that cannot have had
a shared cluster. `_louis` takes all other rows, and gives the same derivatives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.kernels.curvature import PAIRS, curvature_kernel
from pymc_polyaeppli._core.kernels.jit import call
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.matrices import Matrix, cross, is_sparse
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli.fitting.likelihood._chunks import Chunk, separate_rows
from pymc_polyaeppli.fitting.likelihood._curvature import STEP, Differences
from pymc_polyaeppli.fitting.likelihood._inputs import Inputs, weighting_scores

UNSEEN = 1e-3  # A node is left out if it weighs less than this share of the rule's error.
MANY_SCORES = 256  # From here on, products that are dense in all of a node's scores dominate.
DEGREE = 4
NARROW = 0.05  # With a smaller posterior variance in every log rate, a quadratic is enough.


def compiled_rows(inputs: Inputs, law: Law, events: Ints) -> Flags:
    """Return the rows that `CompiledEvaluation` can take."""
    spec = inputs.layout.spec
    is_usual = isinstance(law, Family) and law.takes_factors
    is_usual &= not (spec.has_shared_rate and spec.shared_vanishes)
    is_usual &= spec.has_formula and all(x.is_rate for x in inputs.regressed)
    if not is_usual or is_sparse(inputs.transform):
        return np.zeros(len(events), dtype=bool)
    return separate_rows(events, spec.shares_clusters)


@dataclass
class CompiledEvaluation:
    inputs: Inputs
    law: Law
    chunk: Chunk
    theta: Floats
    values: Arrays
    mixture: Mixture
    accuracy: float

    def __post_init__(self) -> None:
        chunk = self.chunk
        self.nodes = self.mixture.posterior(chunk.counts, self.values, chunk.units, self.accuracy)
        self.logp = self.nodes.logp

    @cached_property
    def _kept(self) -> tuple[Ints, Floats, tuple[Floats, Floats, Floats | None]]:
        """Each unit's first node that matters, and those nodes' posterior weights and designs."""
        nodes = self.nodes
        posterior = np.exp(nodes.log_joint - np.repeat(nodes.logp, np.diff(nodes.edges)))
        kept = np.flatnonzero(posterior > UNSEEN * self.mixture.error(self.values, self.accuracy))
        design, by_weight, second = self.mixture.designs(nodes.points[kept], self.values)
        unit = np.searchsorted(nodes.edges, kept, side="right") - 1
        designs = design, weighting_scores(by_weight, self.values, unit), second
        return np.searchsorted(kept, nodes.edges), posterior[kept], designs

    @property
    def size(self) -> int:
        design, by_weight, _ = self._kept[2]
        return len(self.theta) + design.shape[1] * self.inputs.n_rates + by_weight.shape[1]

    @cached_property
    def _places(self) -> Ints:
        """Where each entry of the kernel's score lies in the gradient; -1 if it is absent."""
        inputs, (design, by_weight, _) = self.inputs, self._kept[2]
        k, shape = inputs.n_rates - 1, self.law.family.shape
        places = [np.arange(x.part.start, x.part.stop) for x in inputs.regressed]
        for name in ("rho", shape and shape.name):
            found = inputs.position_of_column[inputs.places[name]] if name else -1
            places.append(np.broadcast_to(found, k))
        natural = len(self.theta) + np.arange(design.shape[1] * inputs.n_rates).reshape(-1, k + 1)
        weighting = np.arange(self.size - by_weight.shape[1], self.size)
        return np.concatenate([*places, natural[:, : len(inputs.regressed)].ravel(), weighting])

    def _run(self, moves: Flags, scale: float) -> tuple[Floats, ...]:
        """`moves` says whether rho, and the variance, are free."""
        chunk = self.chunk
        values = self.values
        shape = self.law.family.shape
        k = self.inputs.n_rates - 1
        rho = np.broadcast_to(values["rho"], (4, 1, k)).copy()
        variance = np.zeros((4, 0, k)) if shape is None else np.tile(values[shape.name], (4, 1, 1))
        steps = scale * STEP * np.ones((3, k))
        steps[1] *= moves[0] * (rho[0, 0] + 0.1) * (1 - rho[0, 0])
        steps[2] *= moves[1] * (variance[0].sum(axis=0) + 0.1)
        rho[2] += steps[1]
        variance[3] += steps[2]
        sources = [x.source for x in self.inputs.regressed]
        widths = np.array([x.shape[1] for x in chunk.matrices])
        spans = [(widths.cumsum() - widths)[sources], widths[sources], widths[sources].cumsum()]
        rows = chunk.counts, values["lam"], values["lam_shared"], rho, variance, steps
        terms = np.hstack(chunk.matrices), np.transpose(spans)
        edges, posterior, (design, by_weight, _) = self._kept
        nodes = design.T, by_weight.T, posterior, self.mixture.coefficients(values)
        return call(
            curvature_kernel(), *rows, *terms, chunk.units.edges, edges, chunk.weights, *nodes
        )

    def _contraction(self) -> Matrix:
        if len(self._places) < MANY_SCORES:
            return 1.0 * (self._places[:, None] == np.arange(self.size))
        (present,) = (self._places >= 0).nonzero()
        entries = np.ones(len(present)), (present, self._places[present])
        return csr_array(entries, (len(self._places), self.size))

    def _score_covariance(self, scores: Floats, means: Floats) -> Floats:
        """Return the sum of the units' posterior covariances of the scores.

        Many pooled margins leave each unit's few factors little room, and there its scores are
        nearly polynomials in them. The covariance of that fit has a far lower rank than the nodes.
        Using it moves the standard errors by under 0.5%.
        """
        if len(scores) < MANY_SCORES or not self.inputs.layout.spec.pool:
            return scores @ scores.T - cross(means, self.chunk.weights, means)
        (edges, posterior, (design, *_)), fitted = self._kept, []
        points = design[:, : self.nodes.points.shape[1]]
        steepest = (self.mixture.coefficients(self.values)[: points.shape[1]] ** 2).sum(0).max()
        powers = np.array(sorted(np.ndindex((DEGREE + 1,) * points.shape[1]), key=sum))
        for unit in map(slice, edges[:-1], edges[1:]):
            centred = points[unit] - posterior[unit] @ points[unit]
            is_narrow = steepest * (posterior[unit] @ centred**2).sum() < NARROW
            used = powers[powers.sum(axis=1) <= (2 if is_narrow else DEGREE)]
            polynomials = np.prod(
                [np.vander(x, DEGREE + 1, True)[:, used[:, i]] for i, x in enumerate(centred.T)], 0
            )
            basis = np.linalg.qr(np.sqrt(posterior[unit, None]) * polynomials)[0]
            fitted.append(scores[:, unit] @ basis[:, 1:])  # The constant takes the mean.
        return (joined := np.hstack(fitted)) @ joined.T

    def unit_scores(self) -> tuple[Floats, Ints]:
        moves = np.array([True, self.law.family.shape is not None])
        places = np.append(self.inputs.positions, np.arange(len(self.theta), self.size))
        return self._run(moves, 1.0)[1] @ self._contraction()[:, places], places

    def _mean_curvature(self, by_row: Floats, by_node: Floats) -> Floats:
        """Return the posterior mean of the second derivatives, in the kernel's order."""
        regressed, design, k = self.inputs.regressed, self._kept[2][0], self.inputs.n_rates - 1
        n_rates, m = len(regressed), design.shape[1]
        by_row = by_row.reshape(-1, n_rates, 3 + m)
        totals = by_node.sum(axis=1).reshape(n_rates, 6)
        with_design = (by_node @ design).reshape(n_rates, 6, m)
        constants, start = sum(x.part.stop - x.part.start for x in regressed), 0
        result = np.zeros((len(self._places), len(self._places)))
        for i, x in enumerate(regressed):
            matrix, own = self.chunk.matrices[x.source], np.zeros((2 + m, 2 + m))
            for pair, (a, b) in enumerate(PAIRS[1:], 1):
                if a == 0:
                    own[b - 1, 2:] = own[2:, b - 1] = with_design[i, pair]
                else:
                    own[a - 1, b - 1] = own[b - 1, a - 1] = totals[i, pair]
            own[2:, 2:] = (design.T * by_node[6 * i]) @ design
            between = matrix.T @ by_row[:, i, 1:]
            block = np.block([[cross(matrix, by_row[:, i, 0], matrix), between], [between.T, own]])
            # The shared rate has no rho or variance, so it adds zeros wherever those go.
            others = constants + i + np.append([0, k], 2 * k + n_rates * np.arange(m))
            at = np.append(start + np.arange(matrix.shape[1]), others)
            np.add.at(result, np.ix_(at, at), block)
            start += matrix.shape[1]
        return result

    def derivatives(self, differences: Differences, scale: float) -> tuple[Floats, Floats]:
        kinds, shape = {self.inputs.kinds[x][0] for x in differences.moved}, self.law.family.shape
        moves = np.array(["rho" in kinds, shape is not None and shape.name in kinds])
        scores, means, by_row, by_node = self._run(moves, scale)
        (edges, posterior, (_, _, of_weighting)), weights = self._kept, self.chunk.weights
        scores, by_node = scores[:, : len(posterior)], by_node[:, : len(posterior)]
        hessian = self._mean_curvature(by_row, by_node) + self._score_covariance(scores, means)
        if of_weighting is not None:
            hessian[-1, -1] += (np.repeat(weights, np.diff(edges)) * posterior) @ of_weighting
        contraction = self._contraction()
        return weights @ means @ contraction, contraction.T @ hessian @ contraction
