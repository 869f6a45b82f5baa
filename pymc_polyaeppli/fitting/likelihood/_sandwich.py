"""The middle of a sandwich covariance, and the combinations of coefficients that it misses.

A sandwich estimate measures how clusters disagree. Where only one has a say, as with a level of a
term that lies in one cluster, its residuals add up to zero, and the estimate sees no variance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag, eig, pinvh
from scipy.sparse import diags_array

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, cross, dense, leverages
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.model._sample import Sample

WHOLE = 1 - 1e-7  # A leverage from here on is 1, but for rounding.


def _summing(sample: Sample) -> Matrix:
    """Return the matrix that takes the rows' scores to those whose outer products are wanted."""
    if sample.unit_clusters is None:
        return diags_array(sample.frequencies**-0.5, format="csr")
    scale = np.full(len(sample.counts), (1 + 1 / sample.df) ** 0.5)
    return summing_matrix(sample.unit_clusters, int(sample.df) + 1, scale).tocsr()


def _curves(marginal: Marginal, theta: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the places of the effects that belong to no level, their scores, and their root."""
    mode, summing = marginal.mode(theta), _summing(marginal.likelihood.sample)
    places, scores, roots = [np.empty(0, int)], [np.empty((summing.shape[0], 0))], [np.eye(0)]
    for part, (matrix, _) in zip(marginal.parts, mode.design.columns, strict=True):
        if not part.term.has_levels:
            places.append(np.arange(part.span.start, part.span.stop))
            scores += [(summing * mode.by_rate[i]) @ matrix for i in part.rates]
            roots.append(part.root(theta))
    return np.concatenate(places), np.hstack(scores), block_diag(*roots)


def _products_with_effects(marginal: Marginal, theta: Floats) -> Floats:
    """A curve moves with the coefficients. Its penalty counts as further rows would."""
    at, of_curves, root = _curves(marginal, theta)
    slopes = marginal.effect_slopes(theta)[at]
    scores = marginal.summed_scores(theta, _summing(marginal.likelihood.sample))[0]
    scores = np.vstack([scores + of_curves @ slopes, np.linalg.pinv(root) @ slopes])
    return scores.T @ scores


def widening_of_curves(marginal: Marginal, theta: Floats) -> list[float]:
    """Return, by margin, the sandwich variance of the curves in a typical row over the model's."""
    mode, (at, scores, root) = marginal.mode(theta), _curves(marginal, theta)
    chosen = np.zeros((len(mode.u), len(at)))
    chosen[at, np.arange(len(at))] = 1.0
    cov = mode.standard.covariance_times(chosen)[at]
    standard = scores @ root
    variances = []
    for each in (cov @ (standard.T @ standard + np.eye(len(at))) @ cov, cov):
        errors = chosen @ root @ square_root(each)
        variances.append(sum((mode.design.times(x) ** 2).sum(axis=1) for x in errors.T))
    robust, of_model = np.broadcast_arrays(*variances, mode.shift[:, 0])[:2]
    return np.divide(robust, of_model, out=np.ones(len(robust)), where=of_model > 0)[:-1].tolist()


def score_products(likelihood: Likelihood | Marginal, theta: Floats) -> Floats:
    """Return the sum of the scores' outer products, over observations or over G clusters.

    The latter is scaled by G / (G - 1).
    """
    if isinstance(likelihood, Marginal):
        return _products_with_effects(likelihood, theta)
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
    by_cluster = np.bincount(clusters, leverages(x, np.ones(len(clusters))))
    for cluster in np.flatnonzero(by_cluster > WHOLE):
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
