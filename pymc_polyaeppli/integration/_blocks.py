"""Matrices over all random effects, in which the term with the most levels is sparse.

That term comes first. Its levels are independent, or each depends on its neighbours alone. They are
eliminated in a batch, and only the other terms' effects, the rest, are held densely. A vector has
the first term's effects, level by level, and then the rest.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.chains import LARGE, Chain, Recursion, product
from pymc_polyaeppli._core.threads import threads_to_factorise


class Blocks(NamedTuple):
    """Those parts of a symmetric matrix that are not zero, or are wanted."""

    own: Floats
    """By level of the first term, and two of that level's effects."""
    link: Floats
    """By level, effect, and effect of the rest."""
    rest: Floats
    following: Floats | None = None
    """If the first term's levels are dependent: by level, its effect, and the next level's."""

    def times(self, columns: Floats) -> Floats:
        """Multiply some vectors by a matrix in which the first term's levels do not meet."""
        first, rest = np.split(columns, [len(columns) - len(self.rest)])
        by_level = first.reshape(*self.own.shape[:2], columns.shape[1])
        link = _flat(self.link)
        own = _flat(self.own @ by_level)
        return np.vstack([own + link @ rest, link.T @ first + self.rest @ rest])


def _flat(by_level: Floats) -> Floats:
    """Join the axes of the levels and of their effects."""
    n_levels, width, *others = by_level.shape
    return by_level.reshape(n_levels * width, *others)


class Root(NamedTuple):
    """A block-triangular R, such that R @ R.T is a covariance. Its parts are as in `Blocks`.

    With dependent levels, what `own` gives a level passes through `recursion`, and then `scale`.
    """

    own: Floats
    link: Floats
    rest: Floats
    recursion: Recursion | None = None
    scale: Floats = np.ones((1, 1))

    def _split(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return the first term's part of some vectors, by level, and the rest."""
        n_levels, width, _ = self.own.shape
        first, rest = np.split(columns, [n_levels * width])
        return first.reshape(n_levels, width, columns.shape[1]), rest

    def times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        first = product(self.own, first)
        if self.recursion is not None:
            first = product(self.scale, self.recursion.solve(first))
        return np.vstack([_flat(first) + _flat(self.link) @ rest, self.rest @ rest])

    def transposed_times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        rest = _flat(self.link).T @ _flat(first) + self.rest.T @ rest
        if self.recursion is not None:
            first = self.recursion.solve_transposed(product(self.scale.T, first))
        return np.vstack([_flat(product(self.own.mT, first)), rest])

    def covariance_times(self, columns: Floats) -> Floats:
        return self.times(self.transposed_times(columns))

    def draws(self, n: int, rng: np.random.Generator) -> Floats:
        """Return a row for each normal vector with this covariance."""
        n_columns = self.own[..., 0].size + self.rest.shape[1]
        return self.times(rng.standard_normal((n_columns, n))).T

    def with_columns(self, columns: Floats) -> Self:
        """Add further independent errors. The result has more columns than rows."""
        first, rest = self._split(columns)
        link = np.concatenate([self.link, first], axis=-1)
        return self._replace(link=link, rest=np.hstack([self.rest, rest]))

    def scaled(self, first: Floats, rest: Floats) -> Self:
        """Multiply from the left: each level of the first term by one matrix, then the rest."""
        result = self._replace(link=product(first, self.link), rest=rest @ self.rest)
        if self.recursion is None:
            return result._replace(own=product(first, self.own))
        return result._replace(scale=first @ self.scale)

    def covariance(self) -> Blocks:
        own = product(self.own, self.own.mT)
        following = None
        if self.recursion is not None:
            own, following = self.recursion.covariances(own)
            own = product(self.scale, own, self.scale.T)
            following = product(self.scale, following, self.scale.T)
            following += product(self.link, np.roll(self.link, -1, 0).mT)
        own = own + product(self.link, self.link.mT)
        link = (_flat(self.link) @ self.rest.T).reshape(*own.shape[:2], len(self.rest))
        return Blocks(own, link, self.rest @ self.rest.T, following)


def _block_times(first: Floats, rest: Floats, vector: Floats) -> Floats:
    """Multiply each level of the first term by one matrix, and the rest by another."""
    n_first = len(vector) - len(rest)
    by_level = vector[:n_first].reshape(-1, len(first)) @ first.T
    return np.append(by_level, rest @ vector[n_first:])


class Prior(NamedTuple):
    """The effects are L u. The standardised effects u are normal, with the precision Q."""

    first: Floats
    """L for each level of the first term."""
    rest: Floats
    """L for the rest."""
    first_precision: Chain | None
    """Q of the first term, unless that is the identity."""
    rest_precision: Floats
    log_determinant: float
    """That of Q."""

    def precision_times(self, u: Floats) -> Floats:
        first, rest = np.split(u, [len(u) - len(self.rest)])
        if self.first_precision is not None:
            first = self.first_precision.times(first.reshape(-1, len(self.first)))
        return np.append(first, self.rest_precision @ rest)

    def to_effects(self, u: Floats) -> Floats:
        return _block_times(self.first, self.rest, u)

    def to_standardised(self, gradient: Floats) -> Floats:
        """Take a gradient in the effects to one in u."""
        return _block_times(self.first.T, self.rest.T, gradient)

    def effects_root(self, of_standardised: Root) -> Root:
        """Take a root of the covariance of u to one of the effects' covariance."""
        return of_standardised.scaled(self.first, self.rest)


def _triangular_inverses(factors: Floats) -> Floats:
    """Many small ones are quicker in one batch, though that ignores their zeros."""
    if factors.shape[-1] <= LARGE:
        return np.linalg.inv(factors)
    with threads_to_factorise(factors.shape[-1]):
        return np.array([lapack.dtrtri(factor, lower=True)[0] for factor in factors])


def factorise(products: Blocks, prior: Prior) -> tuple[Root, float]:
    """Return a root of the inverse of H = Q + L' products L, and log|H| - log|Q|.

    This is a block Cholesky factorisation. If H is not positive definite, it raises LinAlgError.
    """
    precision = prior.first_precision
    shape = products.link.shape
    identity = np.eye(len(prior.first))

    # Factorise the first term's block.
    own = product(prior.first.T, products.own, prior.first)
    if precision is None:
        own_factor = np.linalg.cholesky(identity + own)
    else:
        own_factor = precision.cholesky(own)
    inverse = _triangular_inverses(own_factor)
    recursion = None
    if precision is not None:
        recursion = Recursion(-precision.beside[:, None, None] * product(inverse.mT, inverse))

    # Eliminate it, and factorise the Schur complement that this leaves.
    crossed = product(prior.first.T, (_flat(products.link) @ prior.rest).reshape(shape))
    if recursion is not None:
        crossed = recursion.solve_transposed(crossed)
    crossed = _flat(product(inverse, crossed))
    complement = prior.rest_precision + prior.rest.T @ products.rest @ prior.rest
    rest_factor = np.linalg.cholesky(complement - crossed.T @ crossed)

    # Invert the two factors.
    rest_root = np.linalg.inv(rest_factor).T
    link = -product(inverse.mT, (crossed @ rest_root).reshape(shape))
    if recursion is not None:
        link = recursion.solve(link)
    root = Root(inverse.mT, link, rest_root, recursion, identity)

    diagonal = np.append(np.diagonal(own_factor, axis1=1, axis2=2), rest_factor.diagonal())
    return root, 2 * float(np.log(diagonal).sum()) - prior.log_determinant


def determinant_gradient(products: Blocks, cov: Blocks, prior: Prior) -> tuple[Floats, Floats]:
    """Return half the gradient of log|H| in the prior's `first` and `rest`, from H's inverse."""
    through_rest = (_flat(products.link) @ prior.rest).reshape(products.link.shape)
    by_level = product(products.own, prior.first, cov.own) + product(through_rest, cov.link.mT)
    in_rest = _flat(products.link).T @ _flat(prior.first @ cov.link)
    in_rest += products.rest @ prior.rest @ cov.rest
    return by_level.sum(axis=0), in_rest
