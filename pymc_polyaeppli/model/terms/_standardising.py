"""Columns whose coefficients mean the same whatever the covariates' units and origins."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli.data.formula._terms import INTERCEPT, Terms


def columns_by_term(terms: Terms) -> dict[str, Ints]:
    return {
        name: np.array([terms.labels.index(label) for label in labels])
        for name, labels in terms.by_term.items()
    }


def constant_term(terms: Terms) -> str | None:
    """Return the intercept, or the term that stands in for it, if there is either."""
    return INTERCEPT if INTERCEPT in terms.by_term else terms.in_place_of_intercept


def lower_terms(terms: Terms) -> dict[str, list[str]]:
    """Return, for each term, those that a new origin of its covariates could add to it.

    They are the constant, and the simpler terms that read no other columns of the data: x and g for
    ``x:g``, and x for ``I(x**2)``. Each term comes after all of its own.
    """
    constant = constant_term(terms)
    reads, complexity = {}, {}
    for name, blocks in zip(terms.by_term, filter(None, terms.blocks), strict=True):
        factors = [terms.factors[i] for i, _ in max(blocks, key=len) if name != constant]
        reads[name] = {column for x in factors for column in x.expression.columns}
        # Among terms in the same columns, the one that is shorter to write counts as simpler.
        complexity[name] = len(reads[name]), len(factors), len(name), name
    order = sorted(complexity, key=complexity.__getitem__)
    return {name: [x for x in order[:i] if reads[x] <= reads[name]] for i, name in enumerate(order)}


def standardising(terms: Terms, matrix: Floats) -> Floats:
    """Return B such that in `matrix @ B` each term's columns are orthonormal, and orthogonal to its
    lower terms.

    A normal law for its coefficients is then the same whatever the units, origins and contrasts.
    """
    columns, basis = columns_by_term(terms), np.zeros((matrix.shape[1],) * 2)
    for name, lower in lower_terms(terms).items():
        own = columns[name]
        at = np.concatenate([*(columns[x] for x in lower), own])
        root = np.linalg.qr(matrix[:, at], mode="r")
        root *= np.sign(root.diagonal())[:, None]
        basis[np.ix_(at, own)] = solve_triangular(root, np.eye(len(at)))[:, -len(own) :]
    return basis


def standardising_each(terms: Terms, matrix: Floats, held: Flags) -> Floats:
    """Return B such that in `matrix @ B` each column has length 1, and is orthogonal to its lower
    terms. The columns of one term are not mixed, so each keeps a prior of its own.

    A column whose coefficient is `held` cannot make up for others, so it is taken out of none. The
    exception is the constant, without which a slope would have no scale but its origin.
    """
    columns, basis = columns_by_term(terms), np.eye(matrix.shape[1])
    constant, standard = constant_term(terms), matrix.copy()
    for name, lower in lower_terms(terms).items():
        own = columns[name]
        at = [j for x in lower for j in columns[x] if x == constant or not held[j]]
        slopes = np.linalg.lstsq(standard[:, at], matrix[:, own])[0]
        left = matrix[:, own] - standard[:, at] @ slopes
        lengths = np.linalg.norm(left, axis=0)
        standard[:, own] = left / lengths
        basis[:, own] = (basis[:, own] - basis[:, at] @ slopes) / lengths
    return basis
