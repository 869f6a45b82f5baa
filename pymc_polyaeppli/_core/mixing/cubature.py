"""Points and weights that stand for the standard normal law in several dimensions."""

import functools
from itertools import product

import numpy as np
from scipy.special import ndtri

from pymc_polyaeppli._core.arrays import Floats


@functools.cache
def hermite_rule(*sizes: int) -> tuple[Floats, Floats]:
    """Return the product of Gauss-Hermite rules with so many nodes."""
    rules = [np.polynomial.hermite_e.hermegauss(n) for n in sizes]
    points, weights = (np.array(list(product(*each))) for each in zip(*rules, strict=True))
    return points, weights.prod(axis=1) / weights.prod(axis=1).sum()


@functools.cache
def sobol_rule(d: int, size: int) -> tuple[Floats, Floats]:
    """Return fixed quasi-random points, with exactly the mean and covariance of the normal law."""
    from scipy.stats import qmc  # This is slow to import, and few fits need it.

    half = ndtri(qmc.Sobol(d, rng=0).random(size // 2))
    points = np.vstack([half, -half])
    whitened = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / size)).T
    return whitened, np.full(size, 1 / size)
