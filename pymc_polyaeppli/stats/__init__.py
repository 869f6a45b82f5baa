"""The distributions as frozen objects, in the manner of `scipy.stats`. They do not import PyMC."""

from pymc_polyaeppli.stats._conditional import Conditional
from pymc_polyaeppli.stats._constructors import (
    gamma_mpa,
    mpa,
    nb_mpa,
    polya_aeppli,
    weighted_polya_aeppli,
    wmpa,
)
from pymc_polyaeppli.stats._multivariate import Multivariate
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._wrappers import (
    latent_classes,
    latent_factors,
    top_coded,
    zero_inflated,
    zero_truncated,
)

__all__ = [
    "Conditional",
    "Multivariate",
    "Univariate",
    "gamma_mpa",
    "latent_classes",
    "latent_factors",
    "mpa",
    "nb_mpa",
    "polya_aeppli",
    "top_coded",
    "weighted_polya_aeppli",
    "wmpa",
    "zero_inflated",
    "zero_truncated",
]
