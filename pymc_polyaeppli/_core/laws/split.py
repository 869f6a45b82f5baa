"""A law that is given each margin's whole cluster rate, and the share that is shared."""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.law import Reparametrised
from pymc_polyaeppli._core.parameters import SHARE, Parameter, Parameters, scale_rates
from pymc_polyaeppli._core.share import Splitting, split_rates

SCALES = Parameter("scales", ("rate",), off=1.0)


def _with_split_rates(values: Arrays) -> Arrays:
    own, shared = split_rates(np, values["lam"], values[SHARE.name], values.get(AT_RISK.name))
    return values | {"lam": own, "lam_shared": shared}


class Split(Reparametrised):
    """Its `lam` is own and shared clusters together, and its `lam_shared` plays no part.

    Any mixing lies inside it, since classes and factors multiply the rates after the split.
    """

    name, adds = "split", (SHARE,)
    keeps_margins = False  # A margin's shared clusters depend on the other margins' rates.

    def mean_factor(self, inputs: Arrays) -> Any:
        return self.base.mean_factor(inputs)

    def for_lattice(self, inputs: Arrays) -> Arrays:
        return self.base.for_lattice(_with_split_rates(inputs))

    def inner(self, parameters: Parameters) -> Parameters:
        return super().inner(parameters.replace(**_with_split_rates(parameters.arrays)))

    def _after_split(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        return self.base.scores(counts, inputs)

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        splitting = Splitting(np, inputs["lam"], inputs[SHARE.name], inputs.get(AT_RISK.name))
        rates = {"lam": splitting.own, "lam_shared": splitting.shared}
        logp, scores = self._after_split(counts, inputs | rates)
        by_whole, by_share = splitting.scores(scores["lam"], scores["lam_shared"])
        ours = {"lam": by_whole, "lam_shared": np.zeros(len(logp)), SHARE.name: by_share}
        return logp, scores | ours


class SplitAtNode(Split):
    """The law at one node of a mixture, whose `scales` multiply the k + 1 rates after the split.

    It gives a fit the scores in those multipliers, and serves for nothing else.
    """

    adds = (SHARE, SCALES)  # type: ignore[assignment]

    def _after_split(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        scales = inputs[SCALES.name]
        logp, scores = self.base.scores(counts, scale_rates(inputs, scales))
        by_scale = np.column_stack([scores[x] * inputs[x] for x in ("lam", "lam_shared")])
        return logp, scale_rates(scores, scales) | {SCALES.name: by_scale}
