"""The joint distribution of a row of counts."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.moments import correlation, dispersion_index
from pymc_polyaeppli.stats._conditional import Conditional
from pymc_polyaeppli.stats._money import TotalCost
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_floats, as_rows, draw_shape
from pymc_polyaeppli.stats._simulated import JointRows, SimulatedTotal
from pymc_polyaeppli.stats._sums import Portfolio, Total
from pymc_polyaeppli.stats._univariate import Univariate
from pymc_polyaeppli.stats._view import View

MOST_EXACT_ROWS = 20  # Under random effects an exact sum takes a twentieth of a second for each.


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
        self,
        view: View,
        names: tuple[str, ...] | None = None,
        joint: JointRows | None = None,
        written_out: Callable[[], "Multivariate"] | None = None,
    ) -> None:
        """`joint` draws a batch of a fit's rows together, if they may share something unseen. If
        the rows have frequencies, `written_out` gives all margins of the repeated rows."""
        self._view, self._names = view, names
        self._joint, self._written_out = joint, written_out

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
        """Draw rows of counts. Rows of a fit's prediction that share an effect move together.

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
        generator, batch = np.random.default_rng(rng), self._view.batch_shape
        if self._joint is None or self._joint.are_independent or shape[-1:] != batch or 0 in shape:
            return self._view.draws(shape, generator)
        draws = np.concatenate(list(self._joint.draws(math.prod(shape[:-1]), generator)))
        return draws[..., self._view.shown].reshape(*shape, -1)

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
        return Multivariate(self._view.select(positions), names, self._joint, self._written_out)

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

    def _costs(self, given: Mapping[Any, Any]) -> tuple[list[int], Floats]:
        """Return the margins that cost anything, and their costs."""
        positions = np.array(self._positions(given))
        costs = as_floats(list(given.values()), "The costs")
        if costs.ndim > 1 or not (np.isfinite(costs).all() and costs.min() >= 0 < costs.max()):
            raise ValueError(
                "Each margin's cost must be one finite number, at least 0, and some cost must be "
                f"above 0; got {dict(given)}."
            )
        return positions[costs > 0].tolist(), costs[costs > 0]

    def portfolio(
        self, margins: int | str | Iterable[int | str] | Mapping[Any, float] | None = None
    ) -> Univariate:
        """Return the distribution of the total over all rows of the batch.

        A fit's rows count as often as their frequencies say, if they have that column.

        For independent rows it comes from the generating function by a Fourier transform. A
        cumulative probability has an absolute error under 1e-10, or 1e-15 for each row and each
        expected event if that is more, so a smaller tail is noise. Costs with no handy common
        divisor are rounded in a way that keeps the mean, and adds at most 0.1% to the variance.

        A fit's rows that share a level, a series or a panel's unit are simulated together, with a
        fixed seed. So are more than 20 rows of any fit with groups or series. The printed result
        gives the number n of draws, which is from 4,000 to 50,000. A cumulative probability p then
        has the standard error ``sqrt(p * (1 - p) / n)``.

        With groups or series, those draws also allow for the errors of the estimates. Every
        other total takes the estimates as known. In both cases ``mean()`` is exactly the sum of the
        rows' predicted means. For a new level beside only a few known ones, the draws have a longer
        tail than the estimates give, and so a higher mean than that.

        Parameters
        ----------
        margins : int, str, list of them, or mapping, optional
            The margins to add up. The default is all of them. A mapping gives the cost of one event
            in each, and the total is then in money.

        Returns
        -------
        Univariate
            The distribution of the total.

        Examples
        --------
        >>> policies = pa.stats.mpa(np.full((1000, 2), 0.05), 0.01, 0.2)
        >>> float(policies.portfolio().ppf(0.995))
        193.0
        >>> round(float(policies.portfolio({0: 1200, 1: 300}).mean()))
        112500
        """
        if 0 in self._view.batch_shape:
            raise ValueError("A portfolio needs at least one row.")
        costs = None
        if hasattr(margins, "keys"):
            positions, costs = self._costs(dict(margins))  # type: ignore[arg-type]
        elif isinstance(margins, int | np.integer | str):
            positions = self._positions([margins])
        else:
            positions = self._positions(range(self._view.k) if margins is None else margins)
        view, joint = self._view.select(positions), self._joint
        if self._written_out is not None:
            whole = self._written_out()
            view, joint = whole._view.select(list(view.shown)), whole._joint
        if joint is not None and (not joint.are_independent or joint.n_costly > MOST_EXACT_ROWS):
            return SimulatedTotal(view, joint, np.ones(view.k) if costs is None else costs)
        return Portfolio(view) if costs is None else TotalCost(view, costs)
