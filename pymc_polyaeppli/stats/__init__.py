"""The distributions as frozen objects, in the manner of `scipy.stats`. They do not import PyMC."""

from pymc_polyaeppli.stats._constructors import (
    gamma_mpa,
    mpa,
    polya_aeppli,
    weighted_polya_aeppli,
    wmpa,
)

__all__ = ["gamma_mpa", "mpa", "polya_aeppli", "weighted_polya_aeppli", "wmpa"]
