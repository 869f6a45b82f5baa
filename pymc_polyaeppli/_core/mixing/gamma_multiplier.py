"""GammaMPA's multiplier as a mixing law, for panels and open counts, which its kernel cannot take.

With σ² = 1 / α its variance, the multiplier is exp(σu). Then u has the log density
-u² g(σu) - log √(2π) - e(α), where g(t) = (e^t - 1 - t) / t² and e is the error of Stirling's
formula. That is smooth in σ, and standard normal at σ = 0.
"""

import numpy as np
from scipy import special

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.kernels.gamma_density import MIN_VARIANCE
from pymc_polyaeppli._core.laws.clusters import draw_multiplier
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.parameters import Parameters, gamma_shape

ALPHA = gamma_shape("alpha")


def _remainder(t: Floats, order: int) -> Floats:
    """Return a derivative of g."""
    near, far = np.where(np.abs(t) < 0.5, t, 0.0), np.where(np.abs(t) < 0.5, 1.0, t)
    powers = np.arange(order + 13, order - 1, -1)
    series = np.polyval(special.perm(powers, order) / special.factorial(powers + 2), near)
    grown = np.exp(np.minimum(far, 300))
    closed = (grown - 1 - far) / far**2
    if order > 0:
        slope = ((grown - 1) / far - 2 * closed) / far
        closed = slope if order == 1 else (grown - 2 * closed - 4 * far * slope) / far**2
    return np.where(np.abs(t) < 0.5, series, closed)


def _stirling_error(sd: Floats, order: int) -> Floats:
    """Return a derivative in σ of e(1 / σ²)."""
    series = np.polynomial.Polynomial([0, 0, 1 / 12, 0, 0, 0, -1 / 360, 0, 0, 0, 1 / 1260])
    s = np.maximum(sd, 0.15)
    a = s**-2
    slope = special.digamma(a) - np.log(a) + 0.5 / a
    closed = [
        special.gammaln(a) - (a - 0.5) * np.log(a) + a - 0.5 * np.log(2 * np.pi),
        -2 * slope / s**3,
        4 * (special.zeta(2, a) - 1 / a - 0.5 / a**2) / s**6 + 6 * slope / s**4,
    ]
    return np.where(sd < 0.15, series.deriv(order)(sd), closed[order])


def _log_density(u: Floats, sd: Floats, order: int) -> Floats:
    """Return a derivative in σ of the log density, less its constant."""
    return -(u ** (2 + order)) * _remainder(sd * u, order) - _stirling_error(sd, order)


class GammaMultiplier(LatticeMixture):
    """Its working scale is σ."""

    name, adds, is_gamma = "gamma_multiplier", (ALPHA,), True

    def depth(self, d: int, accuracy: float) -> float:
        return super().depth(d, 1.5 * accuracy)

    def loadings(self, inputs: Arrays) -> tuple[Floats, Floats]:
        sd = np.sqrt(np.maximum(inputs["alpha"], MIN_VARIANCE))[:, None]
        width = inputs["lam"].shape[1] + 1
        return np.repeat(sd, width, axis=1)[:, None], np.zeros((1, width))

    def designs(self, points: Floats, inputs: Arrays) -> tuple[Floats, Floats, Floats]:
        u, sd = points[:, 0], self.loadings(inputs)[0][:, 0, 0]
        return points, _log_density(u, sd, 1)[:, None], _log_density(u, sd, 2)

    def coefficients(self, inputs: Arrays) -> Floats:
        return self.loadings(inputs)[0][0]

    def draw_multipliers(self, parameters: Parameters, rng: np.random.Generator) -> Floats:
        multiplier = draw_multiplier(np, rng, parameters["alpha"])
        return np.repeat(multiplier[:, None], parameters.k + 1, axis=1)

    def multiplier_cov(self, parameters: Parameters) -> Floats:
        return 1 / np.asarray(parameters["alpha"])[..., None, None]
