"""Latent factors: lognormal multipliers exp(u @ L - |L|² / 2), for standard normal u."""

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.kernels.lattice import MAX_LOADING
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.parameters import Parameter, Parameters

MAX_FACTORS = 3

LOADINGS = Parameter(
    "loadings",
    ("factor", "rate"),
    f"between -{MAX_LOADING:g} and {MAX_LOADING:g}",
    -MAX_LOADING,
    MAX_LOADING,
    (True, True),
)


class Factors(LatticeMixture):
    name, adds = "latent_factors", (LOADINGS,)

    @classmethod
    def loadings(cls, inputs: Arrays) -> tuple[Floats, Floats]:
        loadings = inputs[cls.adds[0].name]
        return loadings, -0.5 * (loadings**2).sum(axis=1)

    def designs(self, points: Floats, inputs: Arrays) -> tuple[Floats, Floats, None]:
        design = np.ones((points.shape[1] + 1, len(points)))
        design[:-1] = points.T
        return design.T, np.empty((len(points), 0)), None

    def coefficients(self, inputs: Arrays) -> Floats:
        loadings, offsets = self.loadings(inputs)
        return np.vstack([loadings[0], offsets])

    def multiplier_cov(self, parameters: Parameters) -> Floats:
        loadings = parameters[self.adds[0].name]
        return np.expm1(loadings.mT @ loadings)

    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        loadings, offsets = self.loadings(parameters.arrays)
        points = rng.standard_normal(loadings.shape[:2])
        return np.exp(np.einsum("nd,ndk->nk", points, loadings) + offsets)
