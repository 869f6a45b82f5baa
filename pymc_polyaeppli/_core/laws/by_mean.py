"""A law whose margins are given by their means, in place of their cluster rates."""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP
from pymc_polyaeppli._core.laws.law import Reparametrised
from pymc_polyaeppli._core.parameters import RATES, Parameters


class ByMean(Reparametrised):
    """Its `lam` is each margin's mean, whatever the other parameters are. It needs a base law with
    a `mean_factor`, whose `lam` includes any shared clusters."""

    name = "by_mean"
    ties_margins = False
    takes_factors = True

    def mean_factor(self, inputs: Arrays) -> Any:
        return 1.0

    def _with_rates(self, inputs: Arrays) -> Arrays:
        return inputs | {"lam": inputs["lam"] / self.base.mean_factor(inputs)}

    def for_lattice(self, inputs: Arrays) -> Arrays:
        return self.base.for_lattice(self._with_rates(inputs))

    def inner(self, parameters: Parameters) -> Parameters:
        inner = super().inner(parameters)
        inputs = {x.name: x.link.apply(inner[x.name]) for x in inner.declared}
        return inner.replace(lam=self._with_rates(inputs)["lam"])

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        factor = self.base.mean_factor(inputs)
        logp, scores = self.base.scores(counts, inputs | {"lam": inputs["lam"] / factor})
        scores["lam"] /= factor
        by_log_rate = scores["lam"] * inputs["lam"]
        for x in (x for x in self.parameters if x not in RATES):
            stepped: Any = inputs | {x.name: inputs[x.name] + 1j * COMPLEX_STEP}
            moved = self.base.mean_factor(stepped)
            if np.iscomplexobj(moved):
                through_rate = by_log_rate * (moved.imag / COMPLEX_STEP / factor)
                scores[x.name] -= through_rate if x.axes else through_rate.sum(axis=1)
        return logp, scores
