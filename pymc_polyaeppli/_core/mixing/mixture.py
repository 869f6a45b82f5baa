"""Mixing laws: unseen multipliers on the rates, drawn once for a row or for a unit of rows.

    P(unit) = Σ_q w_q Π_rows P_base(row | rates times m_q)

A mixing law gives the nodes m_q and their weights. `Nodes` does the sum.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Law, Wrapper, take_rows
from pymc_polyaeppli._core.parameters import Parameters, scale_rates

CHUNK = 2**15  # Pairs of a row and a node that are held at one time.


@dataclass(frozen=True)
class Units:
    """Consecutive rows that share a draw. Unit u has the rows from `edges[u]` to `edges[u + 1]`."""

    edges: Ints

    @classmethod
    def of_one_row(cls, n_rows: int) -> Self:
        return cls(np.arange(n_rows + 1))

    @classmethod
    def of_sorted(cls, labels: Ints, n_units: int) -> Self:
        return cls(np.searchsorted(labels, np.arange(n_units + 1)))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.edges)

    @cached_property
    def single(self) -> bool:
        return bool((self.sizes == 1).all())

    def rows_of(self, units: Ints) -> tuple[Ints, Ints]:
        """Return the rows of each listed unit in turn, and each one's position in the list."""
        positions = np.arange(len(units))
        if self.single:
            return units, positions
        sizes = self.sizes[units]
        shifts = np.repeat(self.edges[units] - (sizes.cumsum() - sizes), sizes)
        return np.arange(len(shifts)) + shifts, np.repeat(positions, sizes)

    def take(self, units: Ints) -> tuple[Ints, Self]:
        """Return the rows of some units, and those units among just those rows."""
        return self.rows_of(units)[0], type(self)(np.append(0, self.sizes[units].cumsum()))

    def chunks(self, n_rows: float) -> Iterator[tuple[slice, slice, Self]]:
        """Yield runs of whole units of about so many rows: their numbers, rows and own `Units`."""
        marks = np.searchsorted(self.edges, np.arange(0, self.edges[-1], max(n_rows, 1)))
        cuts = np.unique([0, *marks, len(self)]).tolist()
        for start, stop in pairwise(cuts):
            edges = self.edges[start : stop + 1]
            yield slice(start, stop), slice(edges[0], edges[-1]), type(self)(edges - edges[0])


def summing_matrix(groups: Ints, n_groups: int, weights: Floats) -> Any:
    """Return the sparse matrix that adds up weighted entries by their group."""
    return csr_array((weights, groups, np.arange(len(groups) + 1)), (len(groups), n_groups)).T


class Posterior(NamedTuple):
    """Some units' log-probabilities, and their nodes in order."""

    logp: Floats
    edges: Ints
    points: Any
    log_joint: Floats


@dataclass(frozen=True)
class Nodes:
    """Nodes of some units, and the base law's results for each pair of a node and a row."""

    n_units: int
    unit: Ints
    points: Any
    """Where each node is: a class's number, or the values of the latent variables."""
    multipliers: Floats
    log_weight: Floats
    log_given: Floats
    """The log-probability of the unit's rows at each node."""
    row: Ints
    node: Ints
    """The pairs, sorted by node."""
    scores: Arrays
    """The base law's scores in each pair, at the multiplied rates."""

    @classmethod
    def evaluate(
        cls,
        base: Law,
        counts: Ints,
        inputs: Arrays,
        units: Units,
        unit: Ints,
        points: Any,
        multipliers: Floats,
        log_weight: Floats,
    ) -> Self:
        row, node = units.rows_of(unit)
        own = take_rows({x.name: inputs[x.name] for x in base.parameters}, row)
        scaled = scale_rates(own, multipliers if units.single else multipliers.take(node, axis=0))
        logp, scores = base.scores(counts.take(row, axis=0), scaled)
        given = logp if units.single else np.bincount(node, logp, len(unit))
        return cls(len(units), unit, points, multipliers, log_weight, given, row, node, scores)

    @cached_property
    def logp(self) -> Floats:
        """Each unit's log-probability."""
        joint, top = self.log_weight + self.log_given, np.full(self.n_units, -1e300)
        np.maximum.at(top, self.unit, joint)
        with np.errstate(divide="ignore"):
            return top + np.log(np.bincount(self.unit, np.exp(joint - top[self.unit]), len(top)))

    def ratio_to_unit(self, logs: Floats) -> Floats:
        """Return e^logs over the probability of each node's unit; 0 if that is impossible."""
        return np.exp(logs - np.where(self.logp > -np.inf, self.logp, np.inf)[self.unit])

    @cached_property
    def posterior(self) -> Floats:
        return self.ratio_to_unit(self.log_weight + self.log_given)

    @cached_property
    def averaging(self) -> Any:
        return summing_matrix(self.unit, self.n_units, self.posterior)

    def average(self, values: Floats) -> Floats:
        """Return each unit's posterior mean of values that have an entry for each node."""
        flat = self.averaging @ values.reshape(len(values), -1)
        return flat.reshape(self.n_units, *values.shape[1:])

    def rate_scores(self, inputs: Arrays) -> Floats:
        """Return the derivatives of `log_given` in the k + 1 multipliers."""
        rates = take_rows({name: inputs[name] for name in ("lam", "lam_shared")}, self.row)
        by_pair = np.column_stack([self.scores[name] * rate for name, rate in rates.items()])
        if len(self.row) == len(self.unit) and (self.node == np.arange(len(self.node))).all():
            return by_pair
        return summing_matrix(self.node, len(self.unit), np.ones(len(self.node))) @ by_pair

    def padded(self) -> tuple[Floats, Floats]:
        """Return the posterior weights and the multipliers by unit and node, padded with zeros."""
        order, sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        place = self.unit[order], np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
        weights = np.zeros((self.n_units, sizes.max()))
        multipliers = np.ones((*weights.shape, self.multipliers.shape[1]))
        weights[place], multipliers[place] = self.posterior[order], self.multipliers[order]
        return weights, multipliers


def mix_components(
    base: Law, parameters: Parameters, weights: Floats, multipliers: Floats, sizes: Floats
) -> Components:
    """Return the components of a mixture whose nodes lie on the last axis of `weights`."""
    by_node = parameters.with_new_axis()
    scaled = by_node.replace(**scale_rates(by_node.arrays, multipliers))
    return base.components(scaled, sizes).merge(weights)


class Mixture(Wrapper):
    """A law that averages its base over nodes, each with a weight and multipliers on the rates.

    For a fit, the law has two natural parameters. The nodes' log multipliers are a design matrix
    times the `coefficients`, and their log weights a function of the `weighting`. The design has
    a row for each node: a class's indicators, or the factors' values.
    """

    takes_factors = True

    def mean_factor(self, inputs: Arrays) -> Any:
        return self.base.mean_factor(inputs)  # In a fit, the multipliers have mean 1.

    @abstractmethod
    def nodes(self, counts: Ints, inputs: Arrays, units: Units, accuracy: float = 1.0) -> Nodes:
        """Return the nodes of each unit. `accuracy` multiplies the digits of any quadrature."""

    @abstractmethod
    def typical_nodes(self, inputs: Arrays, accuracy: float = 1.0) -> float:
        """Return roughly how many nodes a unit has."""

    @abstractmethod
    def posterior(self, counts: Ints, inputs: Arrays, units: Units, accuracy: float) -> Posterior:
        """Return the same nodes, without the base law's scores at each."""

    def error(self, inputs: Arrays, accuracy: float) -> float:
        """Return roughly the relative error of a unit's probability."""
        return 1e-13

    @abstractmethod
    def coefficients(self, inputs: Arrays) -> Floats: ...

    @abstractmethod
    def designs(self, points: Any, inputs: Arrays) -> tuple[Floats, Floats, Floats | None]:
        """Return the design, and two derivatives of the nodes' log weights in the weighting.

        The second is None if they are linear in it. Otherwise it has one entry.
        """

    @abstractmethod
    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        """Draw the k + 1 multipliers for each entry of a flat batch."""

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        return self.sample_given(parameters, self.draw_multipliers(parameters, rng), rng)

    def sample_given(
        self, parameters: Parameters, multipliers: Floats, rng: np.random.Generator
    ) -> Ints:
        inner = self.inner(parameters)
        return self.base.sample(inner.replace(**scale_rates(inner.arrays, multipliers)), rng)
