"""The covariance of a maximum: the inverse of its information, or a sandwich round that."""

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.errors._boundary import (
    Boundary,
    with_separation_held,
)
from pymc_polyaeppli.estimation.errors._sandwich import (
    score_products,
)
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._marginal import MarginalPoint

SINGULAR = 1e-9
"""The least eigenvalue of the information, as a correlation matrix, that differences resolve."""

NO_SPREAD = 1e-6  # A standard deviation under this share of the largest is rounding error.


def _inverse(information: Floats) -> Floats:
    """Return the inverse, or NaN if the matrix is not clearly positive definite."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-300)
    scaled = information / scale / scale[:, None]
    if not np.isfinite(scaled).all() or lapack.dpotrf(scaled - SINGULAR * np.eye(len(scale)))[1]:
        return np.full(scaled.shape, np.nan)
    return np.linalg.inv(scaled) / scale / scale[:, None]


def inverse_information(estimate: Estimate, boundary: Boundary, is_free: Flags) -> Floats:
    """Return the inverse of the information in some entries, with the others held."""
    free = np.ix_(is_free, is_free)
    flat = boundary.separation[is_free]
    information, added = with_separation_held(estimate.point.information[free], flat)
    cov = np.zeros((len(is_free), len(is_free)))
    cov[free] = _inverse(information) - flat @ flat.T / added
    return cov


def has_sandwich(estimate: Estimate) -> bool:
    """Rows that share effects are independent only between clusters that hold whole units."""
    spec = estimate.likelihood.spec
    are_independent = estimate.likelihood.sample.clusters is not None or not spec.levelled_terms
    return estimate.method.robust and are_independent and not spec.pool


def kind_of_sandwich(sample: Sample) -> str:
    return "robust" if sample.clusters is None else "cluster-robust"


def given_variances(estimate: Estimate, boundary: Boundary, of_model: Floats) -> Floats:
    """Return the model's covariance if any effects' variances were known.

    A sandwich replaces only this part. The variances keep the model's errors, and pass those on.
    """
    base = estimate.point.base
    if not isinstance(base, MarginalPoint):
        return of_model
    is_variance = base.objective.sizes > 0
    return inverse_information(estimate, boundary, ~boundary.is_held & ~is_variance)


def sandwich(
    estimate: Estimate, boundary: Boundary, of_model: Floats, jacobian: Floats | None = None
) -> Floats:
    """`jacobian` is that of the likelihood's theta in the objective's, if they differ."""
    if np.isnan(of_model).any():
        return of_model
    products = score_products(estimate.point.base)
    if jacobian is not None:
        products = jacobian.T @ products @ jacobian
    given = given_variances(estimate, boundary, of_model)
    return (of_model - given) + given @ products @ given


def in_standard_form(estimate: Estimate, boundary: Boundary, cov: Floats) -> Floats:
    """Return the covariance of the theta that meets a mixing law's constraints."""
    if np.isnan(cov).any():
        return np.full(cov.shape, np.nan)
    latent = estimate.likelihood.latent
    at = latent.positions
    jacobian = latent.standardising_jacobian(estimate.theta)
    jacobian[boundary.is_held[at]] = 0.0
    cov = cov.copy()
    cov[at] = jacobian @ cov[at]
    cov[:, at] = cov[:, at] @ jacobian.T
    return cov


def excess_covariance(cov: Floats, other: Floats) -> Floats:
    """Return what `other` exceeds a covariance by, in the directions in which it does."""
    excess = np.zeros(cov.shape)
    varies = (cov.diagonal() > 0) & (other.diagonal() > 0)
    if not varies.any() or not np.isfinite(cov + other).all():
        return excess
    # Whiten by their sum. Both may be singular, as they are beside an infinite estimate.
    at = np.ix_(varies, varies)
    scale = np.sqrt((cov + other).diagonal()[varies])
    root = square_root((cov + other)[at] / np.outer(scale, scale))
    whitening = np.linalg.pinv(root, rtol=NO_SPREAD) / scale
    shares, axes = np.linalg.eigh(whitening @ (other - cov)[at] @ whitening.T)
    directions = scale[:, None] * root @ axes
    excess[at] = (directions * np.maximum(shares, 0)) @ directions.T
    return excess
