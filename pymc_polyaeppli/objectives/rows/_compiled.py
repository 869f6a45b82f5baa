"""Louis's identity from a compiled pass over the nodes, for the usual case of a mixture.

That is a regression of MPA or NegBinMPA with a constant rho and alpha, on rows that cannot have had
a shared cluster. `_louis` takes all other rows, and gives the same derivatives.

The kernel orders a score as: each rate's coefficients, each margin's rho, each margin's 1 / alpha,
the coefficients of the log multipliers, and the parameters of the nodes' weights.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.kernels.curvature import PAIRS, curvature_kernel
from pymc_polyaeppli._core.kernels.jit import call
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.matrices import Matrix, cross, is_sparse
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli.objectives.rows._chunks import Chunk, separate_rows
from pymc_polyaeppli.objectives.rows._evaluation import LINEAR_PREDICTOR_STEP
from pymc_polyaeppli.objectives.rows._inputs import Inputs
from pymc_polyaeppli.objectives.rows._louis import NodeDesigns
from pymc_polyaeppli.objectives.rows._passes import Passes

NEGLIGIBLE_NODE = 1e-3  # A node is left out if it weighs less than this share of the rule's error.
MANY_SCORES = 256  # From here on, products that are dense in all of a node's scores dominate.
POLYNOMIAL_DEGREE = 4  # Of the fit to a unit's scores that then takes their place.
NARROW_POSTERIOR = 0.05  # With a smaller variance in every log rate, a quadratic fit is enough.


def compiled_rows(inputs: Inputs, law: Law, events: Ints) -> Flags:
    """Return the rows that `CompiledEvaluation` can take."""
    spec = inputs.layout.spec
    is_usual = (
        isinstance(law, Family)
        and law.takes_factors
        and spec.has_formula
        and all(each.is_rate for each in inputs.regressed)
        and not (spec.has_shared_rate and spec.shared_vanishes)
        and not is_sparse(inputs.transform)
    )
    if not is_usual:
        return np.zeros(len(events), dtype=bool)
    return separate_rows(events, spec.shares_clusters)


class _KeptNodes(NamedTuple):
    """The nodes that matter."""

    edges: Ints
    """Each unit's first."""
    posterior: Floats
    designs: NodeDesigns


class _KernelSums(NamedTuple):
    scores: Floats
    """By entry and node, times the root of the node's weight."""
    mean_scores: Floats
    """By unit."""
    second_by_row: Floats
    second_by_node: Floats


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
    def _kept(self) -> _KeptNodes:
        nodes = self.nodes
        posterior = np.exp(nodes.log_joint - np.repeat(nodes.logp, np.diff(nodes.edges)))
        least = NEGLIGIBLE_NODE * self.mixture.error(self.values, self.accuracy)
        kept = np.flatnonzero(posterior > least)
        unit = np.searchsorted(nodes.edges, kept, side="right") - 1
        designs = NodeDesigns.of(self.mixture, nodes.points[kept], unit, self.values)
        return _KeptNodes(np.searchsorted(kept, nodes.edges), posterior[kept], designs)

    @property
    def size(self) -> int:
        return len(self.theta) + self._kept.designs.n_natural(self.inputs.n_rates)

    @cached_property
    def _places(self) -> Ints:
        """Where each entry of the kernel's score lies in the gradient; -1 if it is absent."""
        inputs = self.inputs
        k = inputs.n_rates - 1
        shape = self.law.family.shape
        places = [each.part for each in inputs.regressed]
        places.append(np.broadcast_to(inputs.position_of_column[inputs.places["rho"]], k))
        of_shape = -1 if shape is None else inputs.position_of_column[inputs.places[shape.name]]
        places.append(np.broadcast_to(of_shape, k))

        natural = np.arange(len(self.theta), self.size)
        n_multiplier_terms = self._kept.designs.of_multipliers.shape[1]
        of_multipliers, of_weights = np.split(natural, [n_multiplier_terms * inputs.n_rates])
        of_multipliers = of_multipliers.reshape(-1, inputs.n_rates)[:, : len(inputs.regressed)]
        return np.concatenate([*places, of_multipliers.ravel(), of_weights])

    def _run(self, moves_rho: bool, moves_variance: bool, scale: float) -> _KernelSums:
        """The kernel makes a pass with no step, and one each for the rates, rho and 1 / alpha."""
        chunk = self.chunk
        values = self.values
        shape = self.law.family.shape
        k = self.inputs.n_rates - 1
        rho = np.broadcast_to(values["rho"], (4, 1, k)).copy()
        variance = np.zeros((4, 0, k)) if shape is None else np.tile(values[shape.name], (4, 1, 1))
        steps = scale * LINEAR_PREDICTOR_STEP * np.ones((3, k))
        steps[1] *= moves_rho * (rho[0, 0] + 0.1) * (1 - rho[0, 0])
        steps[2] *= moves_variance * (variance[0].sum(axis=0) + 0.1)
        rho[2] += steps[1]
        variance[3] += steps[2]

        # For each rate: its first column among all matrices, its width, and its end in the score.
        sources = [each.source for each in self.inputs.regressed]
        widths = np.array([matrix.shape[1] for matrix in chunk.matrices])
        spans = [(widths.cumsum() - widths)[sources], widths[sources], widths[sources].cumsum()]

        edges, posterior, designs = self._kept
        sums = call(
            curvature_kernel(),
            *(chunk.counts, values["lam"], values["lam_shared"], rho, variance, steps),
            *(np.hstack(chunk.matrices), np.transpose(spans)),
            *(chunk.units.edges, edges, chunk.weights),
            *(designs.of_multipliers.T, designs.weight_scores.T, posterior),
            self.mixture.coefficients(values),
        )
        scores, mean_scores, by_row, by_node = sums
        n_nodes = len(posterior)  # The kernel pads them.
        return _KernelSums(scores[:, :n_nodes], mean_scores, by_row, by_node[:, :n_nodes])

    def _to_gradient(self) -> Matrix:
        """Return the matrix that takes the kernel's order to the gradient's."""
        if len(self._places) < MANY_SCORES:
            return 1.0 * (self._places[:, None] == np.arange(self.size))
        present = np.flatnonzero(self._places >= 0)
        entries = np.ones(len(present)), (present, self._places[present])
        return csr_array(entries, (len(self._places), self.size))

    def _score_covariance(self, sums: _KernelSums) -> Floats:
        """Return the sum of the units' posterior covariances of the scores."""
        if len(sums.scores) >= MANY_SCORES and self.inputs.layout.spec.pool:
            fitted = self._polynomial_scores(sums.scores)
            return fitted @ fitted.T
        of_means = cross(sums.mean_scores, self.chunk.weights, sums.mean_scores)
        return sums.scores @ sums.scores.T - of_means

    def _polynomial_scores(self, scores: Floats) -> Floats:
        """Return the coefficients of each unit's scores on orthonormal polynomials.

        Many pooled margins leave each unit's few latent factors little room, and there its scores
        are nearly polynomials in them. The covariance of that fit has a far lower rank than the
        nodes. Using it moves the standard errors by under 0.5%.
        """
        edges, posterior, designs = self._kept
        n_factors = self.nodes.points.shape[1]
        points = designs.of_multipliers[:, :n_factors]
        steepest = (self.mixture.coefficients(self.values)[:n_factors] ** 2).sum(axis=0).max()
        powers = np.array(sorted(np.ndindex((POLYNOMIAL_DEGREE + 1,) * n_factors), key=sum))
        fitted = []
        for start, stop in pairwise(edges):
            weights = posterior[start:stop]
            centred = points[start:stop] - weights @ points[start:stop]
            is_narrow = steepest * (weights @ centred**2).sum() < NARROW_POSTERIOR
            used = powers[powers.sum(axis=1) <= (2 if is_narrow else POLYNOMIAL_DEGREE)]
            by_factor = [
                np.vander(factor, POLYNOMIAL_DEGREE + 1, increasing=True)[:, used[:, i]]
                for i, factor in enumerate(centred.T)
            ]
            basis = np.linalg.qr(np.sqrt(weights[:, None]) * np.prod(by_factor, axis=0))[0]
            fitted.append(scores[:, start:stop] @ basis[:, 1:])  # The constant takes the mean.
        return np.hstack(fitted)

    def _mean_hessian(self, sums: _KernelSums) -> Floats:
        """Return the posterior mean of the second derivatives, in the kernel's order."""
        regressed = self.inputs.regressed
        design = self._kept.designs.of_multipliers
        k = self.inputs.n_rates - 1
        n_rates = len(regressed)
        n_terms = design.shape[1]
        n_coefficients = sum(len(each.part) for each in regressed)
        by_row = sums.second_by_row.reshape(-1, n_rates, 3 + n_terms)
        totals = sums.second_by_node.sum(axis=1).reshape(n_rates, len(PAIRS))
        with_design = (sums.second_by_node @ design).reshape(n_rates, len(PAIRS), n_terms)

        hessian = np.zeros((len(self._places), len(self._places)))
        start = 0
        for i, rate in enumerate(regressed):
            # This rate's block in rho, 1 / alpha and the coefficients of its log multiplier.
            of_others = np.zeros((2 + n_terms, 2 + n_terms))
            for pair, (a, b) in enumerate(PAIRS[1:], 1):
                if a == 0:
                    of_others[b - 1, 2:] = of_others[2:, b - 1] = with_design[i, pair]
                else:
                    of_others[a - 1, b - 1] = of_others[b - 1, a - 1] = totals[i, pair]
            of_others[2:, 2:] = (design.T * sums.second_by_node[len(PAIRS) * i]) @ design

            matrix = self.chunk.matrices[rate.source]
            of_coefficients = cross(matrix, by_row[:, i, 0], matrix)
            between = matrix.T @ by_row[:, i, 1:]
            block = np.block([[of_coefficients, between], [between.T, of_others]])

            # The shared rate has no rho or alpha, so it adds zeros wherever those go.
            others = n_coefficients + i + np.append([0, k], 2 * k + n_rates * np.arange(n_terms))
            at = np.append(start + np.arange(matrix.shape[1]), others)
            np.add.at(hessian, np.ix_(at, at), block)
            start += matrix.shape[1]
        return hessian

    def derivatives(self, passes: Passes, scale: float) -> tuple[Floats, Floats]:
        moved = {self.inputs.columns[column].name for column in passes.moved}
        shape = self.law.family.shape
        sums = self._run("rho" in moved, shape is not None and shape.name in moved, scale)
        hessian = self._mean_hessian(sums) + self._score_covariance(sums)
        edges, posterior, designs = self._kept
        if designs.weight_curvature is not None:
            node_weights = np.repeat(self.chunk.weights, np.diff(edges)) * posterior
            hessian[-1, -1] += node_weights @ designs.weight_curvature
        to_gradient = self._to_gradient()
        gradient = self.chunk.weights @ sums.mean_scores @ to_gradient
        return gradient, to_gradient.T @ hessian @ to_gradient

    def unit_scores(self) -> tuple[Floats, Ints]:
        places = np.append(self.inputs.positions, np.arange(len(self.theta), self.size))
        sums = self._run(True, self.law.family.shape is not None, 1.0)
        return sums.mean_scores @ self._to_gradient()[:, places], places
