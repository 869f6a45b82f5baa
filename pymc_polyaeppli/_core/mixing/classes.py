"""Latent classes: each has a weight, and a multiplier for each rate."""

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.links import LARGEST_LOG, LOG
from pymc_polyaeppli._core.mixing.mixture import (
    CHUNK,
    Mixture,
    Nodes,
    Posterior,
    Units,
    mix_components,
)
from pymc_polyaeppli._core.moments import mixture_cov
from pymc_polyaeppli._core.parameters import Parameter, Parameters, probability, scale_rates

WEIGHTS = probability("weights", ("class",))
MULTIPLIERS = Parameter("multipliers", ("class", "rate"), off=1.0)

WEIGHTS_SLACK = 1e-6  # How far the weights' sum may be from 1. They are then scaled to it.


class Classes(Mixture):
    name, adds = "latent_classes", (WEIGHTS, MULTIPLIERS)

    def nodes(self, counts: Ints, inputs: Arrays, units: Units, accuracy: float = 1.0) -> Nodes:
        weights, multipliers = inputs["weights"], inputs["multipliers"]
        n, (m, rates) = len(units), multipliers.shape[1:]
        unit, which = np.arange(n).repeat(m), np.tile(np.arange(m), n)
        logs = LOG.apply(weights / weights.sum(axis=1, keepdims=True))
        log_weight = np.broadcast_to(logs, (n, m)).ravel()
        chosen = np.broadcast_to(multipliers, (n, m, rates)).reshape(n * m, rates)
        return Nodes.evaluate(self.base, counts, inputs, units, unit, which, chosen, log_weight)

    def typical_nodes(self, inputs: Arrays, accuracy: float = 1.0) -> float:
        return inputs["weights"].shape[1]

    def posterior(self, counts: Ints, inputs: Arrays, units: Units, accuracy: float) -> Posterior:
        nodes = self.nodes(counts, inputs, units)
        edges = inputs["weights"].shape[1] * np.arange(len(units) + 1)
        return Posterior(nodes.logp, edges, nodes.points, nodes.log_weight + nodes.log_given)

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        parts, step = [], 4 * CHUNK / self.typical_nodes(inputs)
        for _, rows, units in Units.of_one_row(len(counts)).chunks(step):
            some = {name: x if len(x) == 1 else x[rows] for name, x in inputs.items()}
            nodes = self.nodes(counts[rows], some, units)
            # The score is the posterior mean of the base law's score.
            by_node = scale_rates(nodes.scores, nodes.multipliers)
            scores = {name: nodes.average(values) for name, values in by_node.items()}
            parts.append((nodes.logp, scores | self._own_scores(nodes, some)))
        logps, by_part = zip(*parts, strict=True)
        return np.hstack(logps), {x: np.concatenate([s[x] for s in by_part]) for x in by_part[0]}

    def coefficients(self, inputs: Arrays) -> Floats:
        return np.maximum(LOG.apply(inputs["multipliers"][0]), -LARGEST_LOG)

    def _own_scores(self, nodes: Nodes, inputs: Arrays) -> Arrays:
        shape = nodes.n_units, inputs["weights"].shape[1]
        by_multiplier = nodes.posterior[:, None] * nodes.rate_scores(inputs)
        by_weight = nodes.ratio_to_unit(nodes.log_given).reshape(shape) - 1
        return {"weights": by_weight, "multipliers": by_multiplier.reshape(*shape, -1)}

    def designs(self, points: Ints, inputs: Arrays) -> tuple[Floats, Floats, None]:
        indicators = np.eye(inputs["weights"].shape[1])[points]
        return indicators, indicators, None

    def _by_class(self, parameters: Parameters) -> tuple[Floats, Parameters]:
        inner = self.inner(parameters).with_new_axis()
        weights = parameters["weights"] / parameters["weights"].sum(axis=-1, keepdims=True)
        return weights, inner.replace(**scale_rates(inner.arrays, parameters["multipliers"]))

    def mean(self, parameters: Parameters) -> Floats:
        weights, each = self._by_class(parameters)
        return (weights[..., None] * self.base.mean(each)).sum(axis=-2)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        weights, each = self._by_class(parameters)
        covs = self.base.cov(
            each, None if multiplier_cov is None else multiplier_cov[..., None, :, :]
        )
        return mixture_cov(weights, self.base.mean(each), covs)

    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        steps = parameters["weights"].cumsum(axis=1)
        which = (steps <= rng.random((len(steps), 1)) * steps[:, -1:]).sum(axis=1)
        return parameters["multipliers"][np.arange(len(steps)), which]

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        weights, inner = self._by_class(parameters)[0], self.inner(parameters)
        return mix_components(self.base, inner, weights, parameters["multipliers"], sizes)
