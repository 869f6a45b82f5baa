"""A correlation matrix as angles, in which any real values are valid and ±1 can be reached.

Row i of its Cholesky factor is a point on a sphere. Correlations and angles are both listed as the
entries below the diagonal, row by row, on the last axis.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.links import Link


def _size(below: Any) -> int:
    return int(np.sqrt(2 * below.shape[-1])) + 1


def root_of_angles(angles: Any) -> Any:
    """The angles may be complex, for derivatives."""
    size = _size(angles)
    square = np.zeros((*angles.shape[:-1], size, size), dtype=angles.dtype)
    square[..., *np.tril_indices(size, -1)] = angles
    root = np.cos(square)
    root[..., 1:] *= np.cumprod(np.sin(square[..., :-1]), axis=-1)
    return root


def correlations_of_root(root: Any) -> Any:
    return (root @ root.swapaxes(-1, -2))[..., *np.tril_indices(root.shape[-1], -1)]


def correlations_of(angles: Any) -> Any:
    return correlations_of_root(root_of_angles(angles))


def sds_and_unit_root(root: Any) -> tuple[Any, Any]:
    """Return the sds of the covariance root @ root.T, and a root of its correlations, in NumPy or
    PyTensor. What does not vary has a correlation of 0."""
    sd = (root**2).sum(axis=-1) ** 0.5
    return sd, root / (sd + 1e-100)[..., None]


def correlation_matrix(correlations: Floats) -> Floats:
    size = _size(correlations)
    lower = np.zeros((*correlations.shape[:-1], size, size))
    lower[..., *np.tril_indices(size, -1)] = correlations
    return lower + lower.swapaxes(-1, -2) + np.eye(size)


def square_root(cov: Floats) -> Floats:
    """Return R with R @ R.T a covariance that may be singular. Its strongest column comes last."""
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def angles_of(correlations: Floats) -> Floats:
    upper = np.linalg.qr(square_root(correlation_matrix(correlations)).swapaxes(-1, -2), mode="r")
    signs = np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)
    root = upper.swapaxes(-1, -2) * signs[..., None, :]
    beyond = np.sqrt(root**2 @ np.tri(root.shape[-1], k=-1))
    return np.arctan2(beyond, root)[..., *np.tril_indices(root.shape[-1], -1)]


class _Angles(Link):
    def __reduce__(self) -> str:
        return "ANGLES"


ANGLES = _Angles("ANGLES", angles_of, correlations_of, np.ones_like)
"""It mixes a variable's entries, so it has no slope of its own."""


# Correlations from a few common factors. Each variable is a point on a sphere, whose coordinates
# are its loadings and then the share of its own. Factor f has no loading on the variables before f.

RIDGE = 1e-9  # It keeps a Cholesky factor smooth where the correlations are singular.


def _factor_places(size: int, rank: int) -> tuple[Any, Any]:
    """Return the variable and the factor of each angle."""
    return np.tril_indices(size, 0, rank)


def start_of_factors(size: int, rank: int) -> Floats:
    """Return angles at which no factor is empty or like another, since there all slopes are 0."""
    variable, factor = _factor_places(size, rank)
    return np.pi / 2 - np.where(factor, 0.3 * np.cos(np.pi * factor * (variable + 0.4) / size), 0.7)


def loadings_of(angles: Any, size: int, rank: int) -> Any:
    """Return the loadings by variable and factor. The angles may be complex, for derivatives."""
    square = np.full((*angles.shape[:-1], size, rank), np.pi / 2, angles.dtype)
    square[..., *_factor_places(size, rank)] = angles
    loadings = np.cos(square)
    loadings[..., 1:] *= np.cumprod(np.sin(square[..., :-1]), axis=-1)
    return loadings


def angles_of_loadings(loadings: Floats) -> Floats:
    """Return angles that give the same correlations as any loadings, however those are rotated."""
    triangular = np.linalg.qr(loadings.T, mode="r").T
    beyond = np.sqrt(np.maximum(1 - np.cumsum(triangular**2, axis=1), 0))
    return np.arctan2(beyond, triangular)[_factor_places(*loadings.shape)]


def root_of_factors(angles: Any, size: int, rank: int) -> Any:
    """Return the correlations' Cholesky factor. LAPACK's would conjugate complex angles."""
    loadings = loadings_of(angles, size, rank)
    left = np.where(np.eye(size, dtype=bool), 1.0, (1 - RIDGE) * loadings @ loadings.mT)
    root = np.zeros_like(left)
    for j in range(size):
        column = left[..., j:, j] - (root[..., j:, :j] @ root[..., j, :j, None])[..., 0]
        root[..., j:, j] = column / np.sqrt(column[..., :1])
    return root
