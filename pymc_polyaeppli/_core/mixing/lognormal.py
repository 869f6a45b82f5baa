"""Factors of any number, round any law: what is unknown of a row's random effects."""

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import take_rows
from pymc_polyaeppli._core.mixing.cubature import hermite_rule, sobol_rule
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS, MAX_LOADING, Factors
from pymc_polyaeppli._core.mixing.lattice import cluster_sizes
from pymc_polyaeppli._core.mixing.mixture import CHUNK, Nodes, Units, mix_components
from pymc_polyaeppli._core.parameters import Parameters

NODES = 512
MOST_HERMITE = 100  # Past this, the outermost multipliers overflow.


def _multipliers(loadings: Floats) -> Floats:
    """Return the nodes' multipliers, scaled to a mean of exactly 1."""
    multipliers = np.exp(sobol_rule(loadings.shape[-2], NODES)[0] @ loadings)
    return multipliers / multipliers.mean(axis=-2, keepdims=True)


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
    """Where the lattice does not apply, this is a mixture over `NODES` points. It has no scores."""

    name = "effects"

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        """A row's rule depends on its own loadings alone."""
        loadings, logp = inputs["loadings"], np.empty(len(counts))
        on_lattice = np.broadcast_to(np.abs(loadings).max(axis=(1, 2)) <= MAX_LOADING, logp.shape)
        if loadings.shape[1] > MAX_FACTORS or not all(x.takes_factors for x in self.base.layers):
            on_lattice = np.zeros(len(counts), dtype=bool)
        if len(at := np.flatnonzero(on_lattice)):
            logp[at] = Factors(self.base).scores(counts[at], take_rows(inputs, at))[0]
        if len(at := np.flatnonzero(~on_lattice)):
            logp[at] = self._on_points(counts[at], take_rows(inputs, at))
        return logp, {}

    def _on_points(self, counts: Ints, inputs: Arrays) -> Floats:
        parts = []
        for _, rows, units in Units.of_one_row(len(counts)).chunks(4 * CHUNK / NODES):
            some = {name: x if len(x) == 1 else x[rows] for name, x in inputs.items()}
            unit, which = np.divmod(np.arange(len(units) * NODES), NODES)
            multipliers = _multipliers(some["loadings"])
            chosen, log_weight = (
                multipliers[unit % len(multipliers), which],
                np.full(len(unit), -np.log(NODES)),
            )
            nodes = Nodes.evaluate(
                self.base, counts[rows], some, units, unit, which, chosen, log_weight
            )
            parts.append(nodes.logp)
        return np.hstack(parts)

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        points, weights = _rule(parameters["loadings"], cluster_sizes(parameters, sizes))
        multipliers = np.exp(points @ parameters["loadings"])
        multipliers /= (weights @ multipliers)[..., None, :]
        return mix_components(self.base, self.inner(parameters), weights, multipliers, sizes)

    def mean(self, parameters: Parameters) -> Floats:
        if self.family.clusters.weighted:  # WMPA's mean is not proportional to its rates.
            return self.components(parameters, np.zeros(parameters.k)).mean()
        return super().mean(parameters)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        if self.family.clusters.weighted:
            return self.components(parameters, np.zeros(parameters.k)).cov()
        return super().cov(parameters, multiplier_cov)
