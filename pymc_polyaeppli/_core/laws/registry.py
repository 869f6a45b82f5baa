"""The families, and the wrappers that are options of `fit`."""

import re

from pymc_polyaeppli._core.laws.by_mean import ByMean
from pymc_polyaeppli._core.laws.clusters import Poisson, WeightedPoisson
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.gamma import GammaFamily
from pymc_polyaeppli._core.laws.law import Wrapper
from pymc_polyaeppli._core.laws.negbin import NegBinFamily
from pymc_polyaeppli._core.laws.top_coding import TopCoded
from pymc_polyaeppli._core.laws.zeros import ZeroInflated, ZeroTruncated

FAMILIES = {
    family.name: family
    for family in (
        Family("mpa", "MPA", Poisson(), takes_factors=True),
        Family("wmpa", "WMPA", WeightedPoisson()),
        GammaFamily("gamma_mpa", "GammaMPA", Poisson()),
        NegBinFamily("nb_mpa", "NegBinMPA", Poisson(), takes_factors=True),
    )
}

WRAPPERS: list[type[Wrapper]] = [ZeroInflated, ByMean, ZeroTruncated, TopCoded]
"""From the inside out. `ByMean` has no argument of its own: balance=True chooses it."""

_SPECIAL_CASES = {
    "poisson": "mpa",
    **dict.fromkeys(("negbin", "nb", "nbinom", "nbinom2", "negativebinomial"), "nb_mpa"),
}


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        family = _SPECIAL_CASES.get(re.sub("[ _-]", "", str(name).lower()))
        advice = f" For that model, write family={family!r}, shared=False, fixed={{'rho': 0}}."
        raise ValueError(
            f"family must be one of {list(FAMILIES)}; got {name!r}.{advice if family else ''}"
        )
    return FAMILIES[name]
