"""Rows in which some margins are not at risk, such as covers that a customer did not buy."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Wrapper
from pymc_polyaeppli._core.limits import MISSING, SOME
from pymc_polyaeppli._core.moments import outer
from pymc_polyaeppli._core.parameters import Parameters, probability

AT_RISK = probability("at_risk", ("margin",), off=1.0)


class AtRisk(Wrapper):
    """A margin whose `at_risk` is 0 has no events, not even from shared clusters."""

    name, adds = "at_risk", (AT_RISK,)
    takes_factors = True

    def mean_factor(self, inputs: Arrays) -> Any:
        """That is of the margins that are at risk."""
        return self.base.mean_factor(inputs)

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        absent = inputs["at_risk"] == 0
        logp, scores = self.base.scores(np.where(absent, MISSING, counts), inputs)
        some = counts == SOME
        impossible = (absent & (counts != 0) & (counts != MISSING) & ~some).any(axis=1)
        logp[impossible | (some.any(axis=1) & ~(some & ~absent).any(axis=1))] = -np.inf
        return logp, scores | {"at_risk": np.zeros(counts.shape)}

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(self.inner(parameters)) * parameters["at_risk"]

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        return self.base.cov(self.inner(parameters), multiplier_cov) * outer(parameters["at_risk"])

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        return self.base.sample(self.inner(parameters), rng) * (parameters["at_risk"] > 0)

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        parts = self.base.components(self.inner(parameters), sizes)
        return replace(parts, at_risk=parts.at_risk & (parameters["at_risk"] > 0)[..., None, :])
