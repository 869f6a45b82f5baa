"""The distribution of some margins, given the counts in the others."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, as_rows, draw_shape
from pymc_polyaeppli.stats._sums import Total
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._view import View


class Conditional:
    """The distribution of the margins that were not given, in their original order.

    `Multivariate.conditional` returns one.

    Examples
    --------
    >>> given = pa.stats.mpa([0.6, 0.6], 0.3, 0.1).conditional({0: 2})
    >>> given.mean().round(3)
    array([1.334])
    """

    def __init__(self, view: View, names: tuple[str, ...] | None) -> None:
        self._view, self._names = view, names
        if np.isneginf(view.log_given).any():
            raise ValueError("The given counts have probability zero under these parameters.")

    def __repr__(self) -> str:
        view = self._view
        detail = f"batch of shape {view.batch_shape}" if view.batch_shape else view.given.tolist()
        return f"<{view.law.family.name}: {view.k} margins, given {detail}>"

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return the log-probability of some counts.

        Parameters
        ----------
        x : array_like, shape (..., margins left)
            If one margin is left, the last axis may be omitted.

        Returns
        -------
        ndarray
            One value for each row of `x`.
        """
        k = self._view.k
        if k == 1 and np.shape(x)[-1:] != (1,):
            x = as_floats(x)[..., None]
        return self._view.logpmf(as_counts(as_rows(x, k, self._names)))[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return the probability of some counts.

        Parameters
        ----------
        x : array_like, shape (..., margins left)
            If one margin is left, the last axis may be omitted.

        Returns
        -------
        ndarray
            One value for each row of `x`.
        """
        return np.exp(self.logpmf(x))

    def mean(self) -> Floats:
        """Return the mean of each margin that is left."""
        return self._view.mean()

    def cov(self) -> Floats:
        """Return the covariance matrix of the margins that are left."""
        return self._view.cov()

    def var(self) -> Floats:
        """Return the variance of each margin that is left."""
        return np.diagonal(self.cov(), axis1=-2, axis2=-1).copy()

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw the margins that are left.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the batch of draws. It must end in the parameters' batch shape.
        rng : int or Generator, optional
            A seed or a NumPy generator.

        Returns
        -------
        ndarray
            Counts, with the margins on the last axis.
        """
        shape = draw_shape(size, self._view.batch_shape)
        return self._view.draws(shape, np.random.default_rng(rng))

    def total(self) -> Univariate:
        """Return the distribution of the sum over the margins that are left."""
        return Total(self._view)
