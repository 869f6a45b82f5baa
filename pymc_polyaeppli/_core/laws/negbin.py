"""NegBinMPA: MPA in which each margin's own cluster count is negative binomial."""

from functools import partial
from typing import Any

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.kernels.rows import negbin_kernel
from pymc_polyaeppli._core.laws.clusters import ClusterLaw, NegativeBinomial, draw_multiplier
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.parameters import gamma_shape


class NegBinFamily(Family):
    shape = gamma_shape("alpha_margins", ("margin",))

    @property
    def kernel(self) -> partial[tuple[Floats, ...]]:
        return partial(negbin_kernel())

    def cluster_law(self, xp: Any, values: Any) -> ClusterLaw:
        own = 1 / values["alpha_margins"]
        return NegativeBinomial(xp.concatenate([own, xp.zeros_like(own[..., :1])], axis=-1))

    def draw_rates(self, xp: Any, rng: Any, values: Any) -> tuple[Any, Any]:
        multipliers = draw_multiplier(xp, rng, values["alpha_margins"])
        return values["lam"] * multipliers, values["lam_shared"]
