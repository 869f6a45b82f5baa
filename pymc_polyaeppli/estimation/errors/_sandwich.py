"""The middle of a sandwich covariance, and the combinations of coefficients that it misses.

A sandwich estimate measures how clusters of rows disagree. Where only one has a say, as with a
level that lies in one cluster, its residuals add up to zero, and the estimate sees no variance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eig, pinvh
from scipy.sparse import diags_array

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, cross, dense, leverages
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._likelihood import Likelihood, LikelihoodPoint
from pymc_polyaeppli.objectives._marginal import MarginalPoint

WHOLE_LEVERAGE = 1 - 1e-7  # A leverage from here on is 1, but for rounding.


def _summing(sample: Sample) -> Matrix:
    """Return the matrix that takes the rows' scores to those whose outer products are wanted."""
    if sample.unit_clusters is None:
        return diags_array(sample.frequencies**-0.5, format="csr")
    scale = np.full(len(sample.counts), (1 + 1 / sample.df) ** 0.5)
    return summing_matrix(sample.unit_clusters, int(sample.df) + 1, scale).tocsr()


class _Smooths(NamedTuple):
    """The effects that belong to no level."""

    places: Ints
    scores: Floats
    """Summed by `_summing`."""
    root: Floats
    """That of their prior covariance."""


def _smooths(point: MarginalPoint) -> _Smooths:
    integral = point.integral
    assert integral is not None
    summing = _summing(point.objective.likelihood.sample)
    places = [np.empty(0, int)]
    scores = [np.empty((summing.shape[0], 0))]
    roots = [np.eye(0)]
    for part, columns in zip(integral.design.parts, integral.design.columns, strict=True):
        if not part.term.has_levels:
            places.append(np.arange(part.span.start, part.span.stop))
            scores += [(summing * integral.by_rate[i]) @ columns.matrix for i in part.rates]
            roots.append(part.root(point.theta))
    return _Smooths(np.concatenate(places), np.hstack(scores), block_diag(*roots))


def _products_with_effects(point: MarginalPoint) -> Floats:
    """A smooth moves with the coefficients. Its penalty counts as further rows would."""
    smooths = _smooths(point)
    jacobian = point.effects_jacobian[smooths.places]
    of_rows = point.summed_scores(_summing(point.objective.likelihood.sample)).of_rows
    of_penalty = np.linalg.pinv(smooths.root) @ jacobian
    scores = np.vstack([of_rows + smooths.scores @ jacobian, of_penalty])
    return scores.T @ scores


def widening_of_smooths(point: MarginalPoint) -> list[float]:
    """Return, by margin, the sandwich variance of the smooths in a typical row over the model's."""
    integral = point.integral
    assert integral is not None
    places, scores, root = _smooths(point)
    selection = np.zeros((integral.design.n_effects, len(places)))
    selection[places, np.arange(len(places))] = 1.0

    cov = integral.precision.inverse_root.covariance_times(selection)[places]
    standardised = scores @ root
    sandwich = cov @ (standardised.T @ standardised + np.eye(len(places))) @ cov

    # The sum of the rows' variances is the trace of the effects' covariance times Z'Z.
    n_rates, n_rows = integral.design.shape
    robust, of_model = np.zeros((2, n_rates))
    covariances = root @ np.array([sandwich, cov]) @ root.T
    for i in integral.rows.rates:
        products = integral.design.products({(i, i): np.ones(n_rows)}).times(selection)[places]
        robust[i], of_model[i] = np.tensordot(covariances, products)
    return np.divide(robust, of_model, out=np.ones(len(robust)), where=of_model > 0)[:-1].tolist()


def products_of_rows(point: LikelihoodPoint, factors: Floats | None = None) -> Floats:
    """Without clusters, any `factors` multiply the units' scores."""
    likelihood = point.objective
    sample = likelihood.sample
    clusters = sample.unit_clusters
    scales = (1.0 if factors is None else factors**2) / sample.by_unit(sample.frequencies)

    def of_chunk(evaluation: Any) -> tuple[Matrix, Ints, int]:
        """Return its sum of products, or with clusters its part of each cluster's score."""
        chunk = evaluation.chunk
        scores, places = evaluation.unit_scores()
        if clusters is None:
            part = cross(scores, chunk.weights**2 * scales[chunk.numbers], scores)
        else:
            n_clusters = int(sample.df) + 1
            part = summing_matrix(clusters[chunk.numbers], n_clusters, chunk.weights) @ scores
        return part, places, evaluation.size

    by_chunk = point.of_each_chunk(of_chunk)
    total, places, size = next(by_chunk)
    for part, _, _ in by_chunk:
        total = total + part
    products = np.zeros((size, size))
    products[np.ix_(places, places)] = total if clusters is None else dense(total.T @ total)

    n = len(point.theta)
    if size > n:  # The further scores are in a mixing law's natural parameters.
        natural = likelihood.latent.derivatives(point.theta, np.zeros(size - n))[0]
        jacobian = np.eye(size, n)
        jacobian[n:, likelihood.latent.positions] = dense(natural)
        products = jacobian.T @ products @ jacobian
    return products * (1 + 1 / sample.df)


def score_products(point: BasePoint) -> Floats:
    """Return the sum of the scores' outer products, over observations or over G clusters.

    The latter is scaled by G / (G - 1).
    """
    if isinstance(point, MarginalPoint):
        return _products_with_effects(point)
    assert isinstance(point, LikelihoodPoint)
    return products_of_rows(point)


def _within_one_cluster(matrix: Matrix, clusters: Ints) -> Iterator[Floats]:
    """Yield coefficients v for which `matrix @ v` is zero outside one cluster."""
    inverse = pinvh(dense(matrix.T @ matrix))
    by_cluster = np.bincount(clusters, leverages(matrix, np.ones(len(clusters))))
    for cluster in np.flatnonzero(by_cluster > WHOLE_LEVERAGE):
        rows = matrix[np.flatnonzero(clusters == cluster)]
        used = np.flatnonzero(np.ones(rows.shape[0]) @ abs(rows))
        products = dense(rows[:, used].T @ rows[:, used])
        shares, axes = eig(products @ inverse[np.ix_(used, used)])
        whole = axes[:, shares.real > WHOLE_LEVERAGE]
        yield from (inverse[:, used] @ (whole.real + whole.imag)).T


def decided_by_one(likelihood: Likelihood) -> Floats:
    """Return, as columns, the directions of theta that one cluster or row decides."""
    sample = likelihood.sample
    n = len(likelihood.lower)
    by_unit = np.arange(len(sample.units)) if sample.unit_clusters is None else sample.unit_clusters
    clusters = np.repeat(by_unit, sample.units.sizes)
    found = []
    inputs = likelihood.inputs
    for each in inputs.regressed:
        is_free = ~likelihood.layout.held[each.part]
        if not is_free.any():
            continue
        rows: Any = slice(None)
        if each.margin is not None:
            counts = sample.counts[:, likelihood.spec.margins.index(each.margin)]
            rows = np.flatnonzero(counts != MISSING)
        matrix = likelihood.matrices[each.source][rows][:, is_free]
        for coefficients in _within_one_cluster(matrix, clusters[rows]):
            direction = np.zeros(n)
            direction[each.part[is_free]] = coefficients / np.linalg.norm(coefficients)
            if len(each.common):  # The other margins' own coefficients must stay as they are.
                working = inputs.transform @ direction
                direction = inputs.to_theta(working * np.isin(np.arange(n), each.part))
            found.append(direction)
    return np.reshape(found, (-1, n)).T
