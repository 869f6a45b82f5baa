"""Latent factors: lognormal multipliers exp(u @ L - |L|² / 2), for standard normal u."""

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.mixing.mixture import Nodes
from pymc_polyaeppli._core.parameters import Parameter, Parameters

MAX_FACTORS = 3
MAX_LOADING = 5.0  # One standard deviation then multiplies a rate by 150, and nodes grow many.
FACTOR_FAMILIES = ("mpa", "nb_mpa")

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

    @staticmethod
    def loadings(inputs: Arrays) -> tuple[Floats, Floats]:
        return inputs["loadings"], -0.5 * (inputs["loadings"] ** 2).sum(axis=1)

    def log_density(self, points: Floats, loadings: Floats) -> tuple[Floats, Floats]:
        squares = np.einsum("nd,nd->n", points, points)
        return -0.5 * (squares + points.shape[1] * np.log(2 * np.pi)), -points

    def own_scores(self, nodes: Nodes, inputs: Arrays) -> Arrays:
        by_log_rate = nodes.rate_scores(inputs) * nodes.multipliers
        moved = nodes.average(nodes.points[:, :, None] * by_log_rate[:, None])
        return {"loadings": moved - inputs["loadings"] * nodes.average(by_log_rate)[:, None]}

    def designs(self, nodes: Nodes, inputs: Arrays) -> tuple[Floats, Floats, None]:
        n = len(nodes.points)
        return np.column_stack([nodes.points, np.ones(n)]), np.empty((n, 0)), None

    def multiplier_cov(self, parameters: Parameters) -> Floats:
        return np.expm1(parameters["loadings"].swapaxes(-1, -2) @ parameters["loadings"])

    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        loadings, offsets = self.loadings(parameters.arrays)
        points = rng.standard_normal(loadings.shape[:2])
        return np.exp(np.einsum("nd,ndk->nk", points, loadings) + offsets)
