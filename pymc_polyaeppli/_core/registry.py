"""The families, by name."""

from pymc_polyaeppli._core.clusters import Poisson, WeightedPoisson
from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.gamma_family import GammaFamily

FAMILIES = {
    family.name: family
    for family in (
        Family("mpa", "MPA", Poisson()),
        Family("wmpa", "WMPA", WeightedPoisson()),
        GammaFamily("gamma_mpa", "GammaMPA", Poisson()),
    )
}


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {list(FAMILIES)}; got {name!r}.")
    return FAMILIES[name]
