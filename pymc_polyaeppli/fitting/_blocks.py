"""Matrices over all pooled effects, in which the term with the most levels is block-diagonal.

That term's levels are eliminated in a batch, and only the other terms' effects are held densely.
A vector has the first term's effects, level by level, and then the rest.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats


class Blocks(NamedTuple):
    """A symmetric matrix. Its part between two levels of the first term is zero, or not wanted."""

    own: Floats
    """By level of the first term, and two of that level's effects."""
    link: Floats
    """By level, effect, and effect of the rest."""
    rest: Floats


def _flat(by_level: Floats) -> Floats:
    return by_level.reshape(by_level.shape[0] * by_level.shape[1], *by_level.shape[2:])


class Root(NamedTuple):
    """A block-triangular R, such that R @ R.T is a covariance. Its parts are as in `Blocks`."""

    own: Floats
    link: Floats
    rest: Floats

    @property
    def size(self) -> int:
        return self.own.shape[0] * self.own.shape[1] + len(self.rest)

    def _split(self, columns: Floats) -> tuple[Floats, Floats]:
        first = self.size - len(self.rest)
        return columns[:first].reshape(*self.own.shape[:2], -1), columns[first:]

    def times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        return np.vstack([_flat(self.own @ first) + _flat(self.link) @ rest, self.rest @ rest])

    def transposed_times(self, columns: Floats) -> Floats:
        first, rest = self._split(columns)
        linked = _flat(self.link).T @ _flat(first) + self.rest.T @ rest
        return np.vstack([_flat(self.own.mT @ first), linked])

    def scaled(self, first: Floats, rest: Floats) -> Self:
        """Multiply from the left: each level of the first term by one matrix, then the rest."""
        return type(self)(first @ self.own, first @ self.link, rest @ self.rest)

    def covariance(self) -> Blocks:
        own = self.own @ self.own.mT + self.link @ self.link.mT
        link = (_flat(self.link) @ self.rest.T).reshape(self.link.shape)
        return Blocks(own, link, self.rest @ self.rest.T)


def factorise(products: Blocks, first: Floats, rest: Floats) -> tuple[Root, float]:
    """Return a root of the inverse of I + L' products L, and the log of its determinant.

    L is `first` for each level of the first term, and `rest` for the rest. A matrix that is not
    positive definite raises LinAlgError.
    """
    own = np.linalg.cholesky(np.eye(len(first)) + first.T @ products.own @ first)
    own_inverse, shape = np.linalg.inv(own), products.link.shape
    half = own_inverse @ first.T @ (_flat(products.link) @ rest).reshape(shape)
    left = np.eye(len(rest)) + rest.T @ products.rest @ rest - _flat(half).T @ _flat(half)
    lower = np.linalg.cholesky(left)
    rest_root = np.linalg.inv(lower).T
    link = -own_inverse.mT @ (_flat(half) @ rest_root).reshape(shape)
    logs = np.log(np.diagonal(own, axis1=1, axis2=2)).sum() + np.log(lower.diagonal()).sum()
    return Root(own_inverse.mT, link, rest_root), 2 * float(logs)


def determinant_slopes(products: Blocks, standard: Root, scaled: Root) -> tuple[Floats, Floats]:
    """Return half the gradient of `factorise`'s log determinant in its `first` and its `rest`.

    `standard` is the root that it returned, and `scaled` is L times that.
    """
    own = products.own @ (scaled.own @ standard.own.mT + scaled.link @ standard.link.mT)
    through_rest = (_flat(products.link) @ scaled.rest).reshape(products.link.shape)
    own += through_rest @ standard.link.mT
    rest = _flat(products.link).T @ _flat(scaled.link) + products.rest @ scaled.rest
    return own.sum(axis=0), rest @ standard.rest.T
