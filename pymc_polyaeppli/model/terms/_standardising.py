"""Columns whose coefficients mean the same whatever the covariates' units and origins."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.data.formula._terms import INTERCEPT, Terms


def columns_by_term(terms: Terms) -> dict[str, Ints]:
    return {
        name: np.array([terms.labels.index(label) for label in labels])
        for name, labels in terms.by_term.items()
    }


def standardising(terms: Terms, matrix: Floats) -> Floats:
    """Return B such that in `matrix @ B` each term's columns are orthonormal, and orthogonal to the
    intercept and to any terms that it is an interaction of.

    A normal law for its coefficients is then the same whatever the units, origins and contrasts.
    """
    columns, basis = columns_by_term(terms), np.zeros((matrix.shape[1],) * 2)
    constants = {INTERCEPT, terms.in_place_of_intercept}
    for name, own in columns.items():
        parts = set(name.split(":"))
        lower = [x for x in columns if x != name and (x in constants or set(x.split(":")) < parts)]
        at = np.concatenate([*(columns[x] for x in lower), own])
        root = np.linalg.qr(matrix[:, at], mode="r")
        root *= np.sign(root.diagonal())[:, None]
        basis[np.ix_(at, own)] = solve_triangular(root, np.eye(len(at)))[:, -len(own) :]
    return basis
