"""Summaries of a mean and a covariance."""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats


def diagonal(values: Floats) -> Floats:
    return values[..., None] * np.eye(values.shape[-1])


def outer(values: np.ndarray) -> Floats:
    return values[..., None] * values[..., None, :]


def mixture_cov(weights: Floats, means: Floats, covs: Floats) -> Floats:
    """Return the covariance of a mixture, whose parts lie on the last axis of `weights`."""
    deviations = means - (weights[..., None] * means).sum(axis=-2, keepdims=True)
    return (weights[..., None, None] * (covs + outer(deviations))).sum(axis=-3)


def correlation(cov: Floats) -> Floats:
    """Return correlations; NaN for a margin that does not vary."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return cov / (sd[..., None] * sd[..., None, :])


def dispersion_index(mean: Floats, cov: Floats) -> Floats:
    """Return the generalized dispersion index of Kokonendji and Puig (2018)."""
    root = np.sqrt(mean)
    with np.errstate(invalid="ignore"):
        return np.einsum("...i,...ij,...j->...", root, cov, root) / (mean * mean).sum(axis=-1)
