"""The families, by name."""

from pymc_polyaeppli._core.laws.clusters import Poisson, WeightedPoisson
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.gamma import GammaFamily
from pymc_polyaeppli._core.laws.negbin import NegBinFamily

FAMILIES = {
    family.name: family
    for family in (
        Family("mpa", "MPA", Poisson()),
        Family("wmpa", "WMPA", WeightedPoisson()),
        GammaFamily("gamma_mpa", "GammaMPA", Poisson()),
        NegBinFamily("nb_mpa", "NegBinMPA", Poisson()),
    )
}


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {list(FAMILIES)}; got {name!r}.")
    return FAMILIES[name]
