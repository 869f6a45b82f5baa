"""Matrices over all random effects, in which the term with the most levels is sparse.

That term's levels are independent, or form chains in time. They are eliminated in a batch, and only
the other terms' effects are held densely. A vector has the first term's effects, level by level,
and then the rest.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.chains import Chain, Recursion, product


class Blocks(NamedTuple):
    """Those parts of a symmetric matrix that are not zero, or are wanted."""

    own: Floats
    """By level of the first term, and two of that level's effects."""
    link: Floats
    """By level, effect, and effect of the rest."""
    rest: Floats
    following: Floats | None = None
    """In a chain: by level, its effect, and the next level's effect."""


def _flat(by_level: Floats) -> Floats:
    return by_level.reshape(by_level.shape[0] * by_level.shape[1], *by_level.shape[2:])


class Root(NamedTuple):
    """A block-triangular R, such that R @ R.T is a covariance. Its parts are as in `Blocks`.

    In a chain, what `own` gives a level passes through `recursion`, and then through `scale`.
    """

    own: Floats
    link: Floats
    rest: Floats
    recursion: Recursion | None = None
    scale: Floats = np.ones((1, 1))

    @property
    def size(self) -> int:
        return self.own.shape[0] * self.own.shape[1] + len(self.rest)

    def _split(self, columns: Floats) -> tuple[Floats, Floats]:
        first = self.size - len(self.rest)
        return columns[:first].reshape(*self.own.shape[:2], columns.shape[1]), columns[first:]

    def times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        first = product(self.own, first)
        if self.recursion is not None:
            first = product(self.scale, self.recursion.solve(first))
        return np.vstack([_flat(first) + _flat(self.link) @ rest, self.rest @ rest])

    def transposed_times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        linked = _flat(self.link).T @ _flat(first) + self.rest.T @ rest
        if self.recursion is not None:
            first = self.recursion.solve_transposed(product(self.scale.T, first))
        return np.vstack([_flat(product(self.own.mT, first)), linked])

    def covariance_times(self, columns: Floats) -> Floats:
        return self.times(self.transposed_times(columns))

    def scaled(self, first: Floats, rest: Floats) -> Self:
        """Multiply from the left: each level of the first term by one matrix, then the rest."""
        own = (
            {"own": product(first, self.own)}
            if self.recursion is None
            else {"scale": first @ self.scale}
        )
        return self._replace(link=product(first, self.link), rest=rest @ self.rest, **own)  # type: ignore[arg-type]

    def covariance(self) -> Blocks:
        own, following = product(self.own, self.own.mT), None
        if self.recursion is not None:
            own, following = (
                product(self.scale, x, self.scale.T) for x in self.recursion.covariances(own)
            )
            following += product(self.link, np.roll(self.link, -1, 0).mT)
        link = (_flat(self.link) @ self.rest.T).reshape(self.link.shape)
        return Blocks(
            own + product(self.link, self.link.mT), link, self.rest @ self.rest.T, following
        )


class Prior(NamedTuple):
    """The effects are L u, where u is normal with the precision Q and a variance of 1."""

    first: Floats
    """L for each level of the first term."""
    rest: Floats
    chain: Chain | None
    """Q of the first term, unless that is the identity."""
    rest_precision: Floats
    log_determinant: float

    def precision_times(self, u: Floats) -> Floats:
        first, rest = np.split(u, [len(u) - len(self.rest)])
        if self.chain is not None:
            first = self.chain.times(first.reshape(-1, len(self.first)))
        return np.append(first, self.rest_precision @ rest)


def factorise(products: Blocks, prior: Prior) -> tuple[Root, float]:
    """Return a root of the inverse of H = Q + L' products L, and log|H| - log|Q|.

    A matrix that is not positive definite raises LinAlgError.
    """
    first, rest, chain, shape = prior.first, prior.rest, prior.chain, products.link.shape
    own, eye = product(first.T, products.own, first), np.eye(len(first))
    own = np.linalg.cholesky(eye + own) if chain is None else chain.cholesky(own)
    inverse, recursion = np.linalg.inv(own), None
    half = product(first.T, (_flat(products.link) @ rest).reshape(shape))
    if chain is not None:
        recursion = Recursion(-chain.beside[:, None, None] * product(inverse.mT, inverse))
        half = recursion.solve_transposed(half)
    half = _flat(product(inverse, half))
    lower = np.linalg.cholesky(prior.rest_precision + rest.T @ products.rest @ rest - half.T @ half)
    rest_root = np.linalg.inv(lower).T
    link = -product(inverse.mT, (half @ rest_root).reshape(shape))
    link = link if recursion is None else recursion.solve(link)
    logs = np.log(np.diagonal(own, axis1=1, axis2=2)).sum() + np.log(lower.diagonal()).sum()
    root = Root(inverse.mT, link, rest_root, recursion, eye)
    return root, 2 * float(logs) - prior.log_determinant


def determinant_slopes(products: Blocks, cov: Blocks, prior: Prior) -> tuple[Floats, Floats]:
    """Return half the gradient of log|H| in the prior's `first` and `rest`, from H's inverse."""
    through_rest = (_flat(products.link) @ prior.rest).reshape(products.link.shape)
    own = product(products.own, prior.first, cov.own) + product(through_rest, cov.link.mT)
    rest = _flat(products.link).T @ _flat(prior.first @ cov.link)
    return own.sum(axis=0), rest + products.rest @ prior.rest @ cov.rest
