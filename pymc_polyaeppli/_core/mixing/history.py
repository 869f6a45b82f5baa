"""The law of a unit's next row, given its earlier rows, under a continuous mixing law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Wrapper, take_rows
from pymc_polyaeppli._core.limits import MISSING, check_grid
from pymc_polyaeppli._core.mixing.lattice import TAIL_ACCURACY, LatticeMixture, cluster_sizes
from pymc_polyaeppli._core.mixing.mixture import CHUNK, Mixture, Nodes, Units, mix_components
from pymc_polyaeppli._core.moments import outer
from pymc_polyaeppli._core.parameters import Parameter, Parameters, scale_rates

UNIT = Parameter("unit")
"""The number of a row's unit in the history."""


@dataclass(frozen=True, eq=False)
class History:
    """Rows by unit. A unit may have none. The mixing law's own inputs are the same for all."""

    law: Mixture
    counts: Ints
    inputs: Arrays
    units: Units

    def rows_of(self, chosen: Ints) -> tuple[Ints, Arrays, Units]:
        rows, owner = self.units.rows_of(chosen)
        units = Units.of_sorted(owner, len(chosen))
        return self.counts[rows], take_rows(self.inputs, rows), units

    def nodes(self, chosen: Ints, sizes: Floats | None = None) -> Nodes:
        """Return some units' nodes. With `sizes`, they serve for a further row too."""
        if isinstance(self.law, LatticeMixture) and sizes is not None:
            return self.law.nodes(*self.rows_of(chosen), TAIL_ACCURACY, sizes)
        return self.law.nodes(*self.rows_of(chosen))

    def batches(self, chosen: Ints, extra_rows: int = 0) -> list[Ints]:
        """Split positions in a list of units so that each part's nodes fit in memory."""
        work = (self.units.sizes[chosen] + extra_rows).sum() * self.law.typical_nodes(self.inputs)
        return np.array_split(np.arange(len(chosen)), int(min(work / CHUNK + 1, len(chosen))))

    @cached_property
    def logp(self) -> Floats:
        return np.hstack(
            [self.nodes(part).logp for part in self.batches(np.arange(len(self.units)))]
        )

    @cached_property
    def posterior(self) -> tuple[Floats, Floats, Floats]:
        """By unit: the mean of the latent state, and the mean and relative covariance of the
        multipliers. A class counts as a row of zeros with a one in its place."""
        results, no_counts = [], np.zeros(self.counts.shape[1] + 1)
        for part in self.batches(np.arange(len(self.units)), 1):
            nodes = self.nodes(part, no_counts)
            if (nodes.logp == -np.inf).any():
                raise ValueError("Some rows have probability zero under this fit.")
            state = nodes.points
            if state.ndim == 1:
                state = self.law.designs(state, self.inputs)[0]
            mean = nodes.average(nodes.multipliers)
            relative = nodes.multipliers / np.where(mean > 0, mean, 1)[nodes.unit]
            results.append((nodes.average(state), mean, nodes.average(outer(relative - 1))))
        state, mean, multiplier_cov = map(np.concatenate, zip(*results, strict=True))
        return state, mean, multiplier_cov


@dataclass(frozen=True, eq=False)
class AfterHistory(Wrapper):
    """`base` is the law of a row given its multipliers. This law has no derivatives."""

    history: History

    name, adds, keeps_margins = "after_history", (UNIT,), False

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        history, logp = self.history, np.empty(len(counts))
        chosen = np.broadcast_to(inputs["unit"], len(counts)).astype(np.int64)
        for part in history.batches(chosen, 1):
            past, past_inputs, units = history.rows_of(chosen[part])
            ends, new = units.edges[1:], take_rows(inputs, part)
            for x in self.base.parameters:
                shape = new[x.name].shape[1:]
                full = np.broadcast_to(past_inputs[x.name], (len(past), *shape))
                past_inputs[x.name] = np.insert(full, ends, new[x.name], axis=0)
            longer = Units(units.edges + np.arange(len(part) + 1))
            rows = np.insert(past, ends, counts[part], axis=0)
            logp[part] = history.law.nodes(rows, past_inputs, longer).logp
        return np.where((counts == MISSING).all(axis=1), 0, logp - history.logp[chosen]), {}

    def _rated(self, parameters: Parameters) -> tuple[Parameters, Floats]:
        _, mean, multiplier_cov = self.history.posterior
        inner, unit = self.inner(parameters), parameters["unit"].astype(np.int64)
        return inner.replace(**scale_rates(inner.arrays, mean[unit])), multiplier_cov[unit]

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(self._rated(parameters)[0])

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        rated, own = self._rated(parameters)
        return self.base.cov(
            rated, own if multiplier_cov is None else own + multiplier_cov * (1 + own)
        )

    def _nodes(self, parameters: Parameters, sizes: Floats) -> tuple[Floats, Floats, Ints]:
        chosen, place = np.unique(parameters["unit"].astype(np.int64), return_inverse=True)
        nodes = self.history.nodes(chosen, cluster_sizes(parameters, sizes))
        return *nodes.padded(), place.reshape(parameters["unit"].shape)

    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        # The nodes are so close that no count which is likely to be drawn can tell them apart.
        sizes = 5 * self.mean(parameters).max(axis=0, initial=0.0) + 10
        result = np.empty((len(parameters["unit"]), parameters.k + 1))
        chosen = np.unique(parameters["unit"].astype(np.int64))
        for part in self.history.batches(chosen, 5):
            rows = np.flatnonzero(np.isin(parameters["unit"], chosen[part]))
            weights, multipliers, place = self._nodes(parameters.take(rows), sizes)
            steps = (
                np.minimum(weights.cumsum(axis=1), 1) + np.arange(len(weights))[:, None]
            ).ravel()
            picked = (
                np.searchsorted(steps, place + rng.random(len(rows))) - place * weights.shape[1]
            )
            result[rows] = multipliers[place, np.clip(picked, 0, weights.shape[1] - 1)]
        return result

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        return self.history.law.sample_given(
            parameters, self.draw_multipliers(parameters, rng), rng
        )

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        weights, multipliers, place = self._nodes(parameters, sizes)
        check_grid(float(place.size * multipliers[0].size), "This mixture", "Use fewer rows.")
        inner = self.inner(parameters)
        return mix_components(self.base, inner, weights[place], multipliers[place], sizes)
