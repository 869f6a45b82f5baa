"""GammaMPA's multiplier, drawn once for a unit of rows. Its working value is 1 / sqrt(alpha)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.links import RECIPROCAL_ROOT
from pymc_polyaeppli._core.mixing.gamma_multiplier import ALPHA, GammaMultiplier
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.mixing._mixing import Attempt, Masks, Mixing, Start

MAX_SD = 10.0  # The multiplier's left tail takes ever more nodes.
FAINT = 0.02  # A smaller standard deviation may be on its way to zero.


class SharedGamma(Mixing):
    adds = GammaMultiplier.adds

    def mixture(self, row_law: Law) -> GammaMultiplier:
        return GammaMultiplier(row_law.around(FAMILIES["mpa"]))

    def population(self, row_law: Law) -> Law:
        return row_law  # The family itself has the multiplier of a single row.

    def variables(self, shared: bool) -> Iterator[Variable]:
        yield Variable(ALPHA.name, ALPHA, (), (0.0, MAX_SD), RECIPROCAL_ROOT)

    def natural(self, working: Arrays, held: Masks) -> tuple[Any, Any, Any]:
        sd = working["alpha"][:, None]
        return sd[:, None], sd, sd[:, :0]

    def nested(self, previous: Arrays, k: int) -> Arrays:
        return {"alpha": np.zeros(())}

    def starts(self, previous: Arrays, cov: Floats) -> Iterator[Start]:
        sd = np.sqrt(max(np.expm1(cov.mean()), 0.01))
        yield Start({"alpha": sd}, rho_share=0.5)
        yield Start({"alpha": 0.3 * sd})

    def to_boundary(self, working: Arrays, live: Flags, attempt: Attempt) -> None:
        if working["alpha"] < FAINT:
            attempt({"alpha": np.zeros(())}, {"alpha": working["alpha"] / 3})

    def boundary_notes(self, values: Arrays, lost: Masks, labels: Arrays) -> Iterator[str]:
        if lost["alpha"] and values["alpha"] < np.inf:
            yield f"alpha is {values['alpha']:.4g}: that is the end of its range."
