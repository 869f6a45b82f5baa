"""The joint distribution of a row of counts."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.moments import correlation, dispersion_index
from pymc_polyaeppli.stats._conditional import Conditional
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, as_rows, draw_shape
from pymc_polyaeppli.stats._sums import Portfolio, Total
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._view import View


class Multivariate:
    """A distribution of k counts, or margins, in the manner of `scipy.stats`.

    The functions of `pa.stats` return one, and so do a fit's `dist` and `predict`. Margins sit on
    the last axis of every argument and result, and leading axes broadcast against the batch of
    parameters. A distribution from a fit also knows its margins by name.

    Examples
    --------
    >>> d = pa.stats.mpa([0.6, 0.6], 0.3, 0.1)
    >>> round(float(d.corr()[0, 1]), 3), round(float(d.total().sf(5)), 3)
    (0.303, 0.046)
    """

    def __init__(
        self, view: View, names: tuple[str, ...] | None = None, dependent_rows: bool = False
    ) -> None:
        self._view, self._names, self._dependent_rows = view, names, dependent_rows

    def __repr__(self) -> str:
        view, family = self._view, self._view.law.family
        if view.batch_shape or view.law is not family:
            name = " of ".join(layer.name for layer in view.law.layers)
            batch = f", batch of shape {view.batch_shape}" if view.batch_shape else ""
            return f"<{name}: {view.k} margins{batch}>"
        values = {}
        for name, x in view.parameters.select(view.shown).arrays.items():
            if name == "rho":
                name, x = ("rho", x[0]) if (x == x[0]).all() else ("rho_margins", x)
            values[name] = np.vectorize(lambda value: float(f"{value:.4g}"))(x).tolist()
        return f"{family.name}({', '.join(f'{name}={x}' for name, x in values.items())})"

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return log P(N = x). A NaN is a margin that was not recorded, and is summed out.

        Parameters
        ----------
        x : array_like or DataFrame, shape (..., k)
            Counts. Columns that have the margins' names are read by name.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return self._view.logpmf(as_counts(as_rows(x, self._view.k, self._names)))[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return P(N = x). A NaN is a margin that was not recorded, and is summed out.

        Parameters
        ----------
        x : array_like or DataFrame, shape (..., k)
            Counts. Columns that have the margins' names are read by name.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return np.exp(self.logpmf(x))

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the chance that no margin exceeds x. NaN or infinity leaves a margin free.

        Parameters
        ----------
        x : array_like or DataFrame, shape (..., k)
            Counts. Columns that have the margins' names are read by name.

        Returns
        -------
        ndarray
            One value for each row.
        """
        points = np.floor(as_rows(x, self._view.k, self._names))
        shape = np.broadcast_shapes(points.shape[:-1], self._view.batch_shape)
        points = np.broadcast_to(points, (*shape, points.shape[-1]))
        counts = np.where(np.isposinf(points), MISSING, as_counts(points))
        view = replace(self._view, parameters=self._view.parameters.broadcast_to(shape))
        result = np.zeros(shape)
        for at in np.ndindex(shape):
            if not (points[at] < 0).any():
                result[at] = view.take(at).cdf(counts[at])
        return result[()]

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw rows of counts.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the batch of draws. It must end in the parameters' batch shape.
        rng : int or Generator, optional
            A seed or a NumPy generator.

        Returns
        -------
        ndarray
            Counts, of shape ``(*size, k)``.
        """
        shape = draw_shape(size, self._view.batch_shape)
        return self._view.draws(shape, np.random.default_rng(rng))

    def pgf(self, s: ArrayLike) -> Floats:
        """Return the probability generating function: the mean of the product of s ** N.

        Parameters
        ----------
        s : array_like, shape (..., k)
            Real or complex points, each with an absolute value of at most 1.

        Returns
        -------
        ndarray
            One value for each row, complex if `s` is.
        """
        s = as_rows(s, self._view.k, self._names, "s", allow_complex=True)
        if not (inside := np.abs(s) <= 1 + (1e-15 if np.iscomplexobj(s) else 0)).all():
            raise ValueError(
                f"s must lie between -1 and 1, or in the unit disc; got {s[~inside][0]}."
            )
        # Off the real axis it oscillates in any latent multiplier, which takes closer nodes.
        return self._view.summary(200.0 if np.iscomplexobj(s) else 1.0).pgf(s)[()]

    def mean(self) -> Floats:
        """Return each margin's mean."""
        return self._view.mean()

    def var(self) -> Floats:
        """Return each margin's variance."""
        return np.diagonal(self.cov(), axis1=-2, axis2=-1).copy()

    def cov(self) -> Floats:
        """Return the covariance matrix."""
        return self._view.cov()

    def corr(self) -> Floats:
        """Return the correlation matrix."""
        return correlation(self.cov())

    def gdi(self) -> Floats:
        """Return the generalized dispersion index, which is 1 for independent Poisson counts."""
        return dispersion_index(self.mean(), self.cov())

    def _positions(self, margins: Iterable[int | str]) -> list[int]:
        k, names = self._view.k, self._names or ()
        known: dict[int | str, int] = {i: i % k for i in range(-k, k)}
        known |= {name: i for i, name in enumerate(names)}
        positions = []
        for margin in margins:
            if not isinstance(margin, int | np.integer | str) or margin not in known:
                choices = f"0 to {k - 1}" + (f", or {list(names)}" if names else "")
                raise ValueError(f"There is no margin {margin!r}; the margins are {choices}.")
            if known.get(str(margin), known[margin]) != known[margin]:
                raise ValueError(
                    f"{margin} could be a position or a name. Give the margin's name as text; "
                    f"they are {list(names)}."
                )
            positions.append(known[margin])
        if not positions or len(set(positions)) < len(positions):
            raise ValueError(f"Name at least one margin, and each only once; got {positions}.")
        return positions

    def _select(self, positions: list[int]) -> "Multivariate":
        names = self._names and tuple(self._names[i] for i in positions)
        return Multivariate(self._view.select(positions), names, self._dependent_rows)

    @overload
    def marginal(self, margins: int | str) -> Univariate: ...  # type: ignore[overload-overlap]
    @overload
    def marginal(self, margins: Iterable[int | str]) -> "Multivariate": ...
    def marginal(self, margins: int | str | Iterable[int | str]) -> "Multivariate | Univariate":
        """Return the distribution of some margins.

        Parameters
        ----------
        margins : int, str or list of them
            Positions or names.

        Returns
        -------
        Multivariate or Univariate
            One margin that is not in a list gives a `Univariate`.
        """
        if isinstance(margins, int | np.integer | str):
            return self.marginal([margins]).total()
        return self._select(self._positions(margins))

    def conditional(self, given: Mapping[int | str, ArrayLike]) -> Conditional:
        """Return the distribution of the other margins, given the counts in some.

        Parameters
        ----------
        given : mapping
            Counts by position or name, such as ``{0: 2}``. Arrays make a batch.

        Returns
        -------
        Conditional
            The margins that are left, in their original order.
        """
        if not isinstance(given, Mapping):
            raise ValueError(f"given must map margins to counts, such as {{0: 2}}; got {given!r}.")
        known = self._positions(given)
        others = [i for i in range(self._view.k) if i not in known]
        if not others:
            raise ValueError("Every margin is given, so none is left. Use pmf for that row.")
        points = np.stack(np.broadcast_arrays(*(as_floats(x, "given") for x in given.values())), -1)
        counts = as_counts(points)
        if (counts < 0).any():
            raise ValueError(f"Given counts must be whole numbers; got {points[counts < 0][0]}.")
        left = self._select(others)
        view = replace(left._view, known=self._view.select(known).shown, given=counts)
        return Conditional(view, left._names)

    def total(self) -> Univariate:
        """Return the distribution of the sum over all margins."""
        return Total(self._view)

    def portfolio(self, margins: int | str | Iterable[int | str] | None = None) -> Univariate:
        """Return the distribution of the sum over all rows of the batch, taken as independent.

        It comes from the generating function by a Fourier transform, with no simulation. A
        cumulative probability has an absolute error under 1e-10, or 1e-15 for each row and each
        expected event if that is more, so a smaller tail is noise.

        Parameters
        ----------
        margins : int, str or list of them, optional
            The margins to add up. The default is all of them.

        Returns
        -------
        Univariate
            The distribution of one count.

        Examples
        --------
        >>> policies = pa.stats.mpa(np.full((1000, 2), 0.05), 0.01, 0.2)
        >>> float(policies.portfolio().ppf(0.995))
        193.0
        """
        if self._dependent_rows:
            warn(
                "Some of these rows belong to one unit of the panel, or share an unseen level's "
                "effect, but portfolio takes them as independent, so its spread is too small. Give "
                "it one row for each unit; for group terms, draw pa.predict(fit.sample(), new)."
            )
        if isinstance(margins, Mapping):
            warn(
                "portfolio adds up counts, and ignores this mapping's values. For costs, weight "
                "the draws of rvs(), or of pa.predict(fit.sample(), new)."
            )
        if margins is None:
            return Portfolio(self._view)
        listed = [margins] if isinstance(margins, int | np.integer | str) else margins
        return Portfolio(self._view.select(self._positions(listed)))
