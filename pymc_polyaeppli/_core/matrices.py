"""Operations on a design matrix, which is dense or, with a factor of many levels, sparse."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import pinvh

from pymc_polyaeppli._core.arrays import Floats

type Matrix = Any
"""A NumPy array or a SciPy CSR array."""

WIDE = 64  # A design is held sparse if a factor in it has so many levels.
FILLED = 0.2  # A column with a larger share of non-zero entries counts as dense.
CHUNK = 2**12  # Rows whose quadratic forms are computed at one time.
BLOCK = 2**14  # The same for work that copies the rows. A copy of all could take too much memory.


def row_blocks(n_rows: int, size: int | None = None) -> Iterator[slice]:
    """Yield the rows in consecutive slices, of which there is at least one."""
    size = size or BLOCK
    return (slice(start, start + size) for start in range(0, max(n_rows, 1), size))


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if is_sparse(matrix) else matrix


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if any(map(is_sparse, matrices)):
        return sparse.hstack([sparse.csr_array(x) for x in matrices], format="csr")
    return np.hstack(matrices)


def scale_rows(matrix: Matrix, weights: Floats) -> Matrix:
    if not is_sparse(matrix):
        return matrix * weights[:, None]
    matrix = matrix.tocsr()  # A product of sparse matrices may come by columns.
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def cross(left: Matrix, weights: Floats, right: Matrix) -> Floats:
    """Return left.T @ diag(weights) @ right."""
    if len(weights) <= BLOCK or is_sparse(left) or is_sparse(right):
        return dense(left.T @ scale_rows(right, weights))
    blocks = row_blocks(len(weights))
    return reduce(np.add, (cross(left[at], weights[at], right[at]) for at in blocks))


def quadratic_forms(matrix: Matrix, square: Floats) -> Floats:
    """Return the diagonal of matrix @ square @ matrix.T."""
    parts = (matrix[at] for at in row_blocks(matrix.shape[0], CHUNK))
    return np.hstack([(part * (part @ square)).sum(axis=1) for part in parts])


def leverages(matrix: Matrix, weights: Floats) -> Floats:
    """Return the diagonal of the hat matrix of weighted least squares."""
    return weights * quadratic_forms(matrix, pinvh(cross(matrix, weights, matrix)))


def row_products(left: Matrix, right: Matrix) -> Matrix:
    """Return each column of `left` times each of `right`, with the latter varying fastest."""
    if not (is_sparse(left) or is_sparse(right)):
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    spread = sparse.kron(left, np.ones((1, right.shape[1])), format="csr")
    tiled = sparse.kron(np.ones((1, left.shape[1])), right, format="csr")
    return sparse.csr_array(spread.multiply(tiled))


def row_keys(matrix: Matrix) -> list[Floats]:
    """Return some columns in which two rows agree only if they are equal."""
    if not is_sparse(matrix):
        return list(matrix.T)
    sizes = np.diff(matrix.indptr)
    keys = np.zeros((2, sizes.max(initial=0), len(sizes)))
    rows = np.repeat(np.arange(len(sizes)), sizes)
    keys[:, np.arange(len(rows)) - matrix.indptr[rows], rows] = matrix.indices, matrix.data
    return list(keys.reshape(-1, len(sizes)))


def filled_share(matrix: Matrix) -> Floats:
    """Return each column's share of non-zero entries; 1 throughout if the matrix is dense."""
    if not is_sparse(matrix):
        return np.ones(matrix.shape[1])
    return np.bincount(matrix.indices, minlength=matrix.shape[1]) / matrix.shape[0]


def _triangular_factor(matrix: Matrix) -> Floats:
    """Return the R of a QR factorisation, which is also that of its blocks' own, stacked."""
    blocks = [np.linalg.qr(dense(matrix[at]), mode="r") for at in row_blocks(matrix.shape[0])]
    return np.linalg.qr(np.vstack(blocks), mode="r")


def whitening(matrix: Matrix, free: np.ndarray) -> Matrix:
    """Return T such that the free, dense columns of `matrix @ T` are orthogonal with mean square 1.

    Sparse columns are only scaled, to entries of about 1, and those that are not free stay.
    """
    n, share = matrix.shape[0], filled_share(matrix)
    together, apart = free & (share > FILLED), np.flatnonzero(free & (share <= FILLED))
    result = np.eye(len(free))
    root = _triangular_factor(matrix if together.all() else matrix[:, together])
    result[np.ix_(together, together)] = np.linalg.inv(root) * np.sqrt(n)
    if not is_sparse(matrix):
        return result
    result[apart, apart] = np.sqrt(n * share[apart] / matrix[:, apart].power(2).sum(axis=0))
    return sparse.csr_array(result)
