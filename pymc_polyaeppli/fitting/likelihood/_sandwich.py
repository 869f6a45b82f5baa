"""The middle of a sandwich covariance, and the combinations of coefficients that it misses.

A sandwich estimate measures how clusters disagree. Where only one has a say, as with a level of a
term that lies in one cluster, its residuals add up to zero, and the estimate sees no variance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import eig, pinvh

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, cross, dense
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood

WHOLE = 1 - 1e-7  # A leverage from here on is 1, but for rounding.
MOST_UNMEASURED = 0.1  # A standard error is NaN if it would miss a larger share of its variance.
CHUNK = 2**12  # Rows whose leverages are computed at one time.


def is_unmeasured(missed: Floats, variance: Floats) -> Flags:
    """`missed` has a quantity's change along each unmeasured direction, on its last axis."""
    return (missed**2).sum(axis=-1) > MOST_UNMEASURED * np.abs(variance)


def score_products(likelihood: Likelihood, theta: Floats) -> Floats:
    """Return the sum of the scores' outer products, over observations or over G clusters.

    The latter is scaled by G / (G - 1).
    """
    sample, clusters = likelihood.sample, likelihood.sample.unit_clusters
    frequencies, total = sample.by_unit(sample.frequencies), None
    found = likelihood.of_each_chunk(theta, lambda x: (x.chunk, x.size, *x.unit_scores()))
    for chunk, size, scores, places in found:  # noqa: B007 (All have the same size and places.)
        if clusters is None:
            part = cross(scores, chunk.weights**2 / frequencies[chunk.numbers], scores)
        else:
            part = (
                summing_matrix(clusters[chunk.numbers], int(sample.df) + 1, chunk.weights) @ scores
            )
        total = part if total is None else total + part
    assert total is not None
    products = np.zeros((size, size))
    products[np.ix_(places, places)] = total if clusters is None else dense(total.T @ total)
    if size > len(theta):
        jacobian, latent = np.eye(size, len(theta)), likelihood.latent
        natural = latent.derivatives(theta, np.zeros(size - len(theta)))[0]
        jacobian[len(theta) :, latent.positions] = dense(natural)
        products = jacobian.T @ products @ jacobian
    return products * (1 + 1 / sample.df)


def _within_one_cluster(x: Matrix, clusters: Ints) -> Iterator[Floats]:
    """Yield coefficients v for which x @ v is zero outside one cluster."""
    inverse = pinvh(dense(x.T @ x))
    parts = (x[start : start + CHUNK] for start in range(0, len(clusters), CHUNK))
    leverages = np.hstack([(part * (part @ inverse)).sum(axis=1) for part in parts])
    for cluster in np.flatnonzero(np.bincount(clusters, leverages) > WHOLE):
        rows = x[np.flatnonzero(clusters == cluster)]
        used = np.flatnonzero(np.ones(rows.shape[0]) @ abs(rows))
        products = dense(rows[:, used].T @ rows[:, used])
        shares, axes = eig(products @ inverse[np.ix_(used, used)])
        whole = axes[:, shares.real > WHOLE]
        yield from (inverse[:, used] @ (whole.real + whole.imag)).T


def decided_by_one(likelihood: Likelihood) -> Floats:
    """Return such directions of theta, as columns."""
    sample, n = likelihood.sample, len(likelihood.lower)
    clusters = (
        np.arange(len(sample.units)) if sample.unit_clusters is None else sample.unit_clusters
    )
    clusters, found = np.repeat(clusters, sample.units.sizes), []
    for x in likelihood.inputs.regressed:
        at = np.arange(x.part.start, x.part.stop)
        free, matrix = ~likelihood.layout.held[at], likelihood.matrices[x.source]
        rows: Any = slice(None)
        if x.margin is not None:
            rows = np.flatnonzero(
                sample.counts[:, likelihood.spec.margins.index(x.margin)] != MISSING
            )
        for direction in (
            _within_one_cluster(matrix[rows][:, free], clusters[rows]) if free.any() else ()
        ):
            found.append(np.zeros(n))
            found[-1][at[free]] = direction / np.linalg.norm(direction)
    return np.reshape(found, (-1, n)).T
