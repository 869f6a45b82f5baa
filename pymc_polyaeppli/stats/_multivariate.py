"""The joint distribution of a row of counts."""

from collections.abc import Iterable, Mapping
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.family import Family, correlation, dispersion_index
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.stats._conditional import Conditional
from pymc_polyaeppli.stats._points import Seed, Size, as_counts, as_rows, draw_shape
from pymc_polyaeppli.stats._tails import joint_cdf
from pymc_polyaeppli.stats._univariate import Total, Univariate


class Multivariate:
    """A distribution of k counts.

    Margins sit on the last axis of every argument and result, and leading axes broadcast against
    the batch of parameters. A distribution from a fit also knows its margins by name.
    """

    def __init__(
        self, family: Family, parameters: Parameters, names: tuple[str, ...] | None = None
    ) -> None:
        self._family, self._names = family, names
        self._parameters = parameters.broadcast_to(parameters.batch_shape)

    def __repr__(self) -> str:
        p = self._parameters
        if p.batch_shape:
            return f"<{self._family.name}: {p.k} margins, batch of shape {p.batch_shape}>"
        values = {"lam": p.lam, "lam_shared": p.lam_shared}
        values |= {"rho": p.rho[0]} if (p.rho == p.rho[0]).all() else {"rho_margins": p.rho}
        values |= dict(zip(self._family.extras, p.extras, strict=True))
        shown = {name: np.vectorize(lambda x: float(f"{x:.4g}"))(x) for name, x in values.items()}
        return f"{self._family.name}({', '.join(f'{n}={x.tolist()}' for n, x in shown.items())})"

    def logpmf(self, x: ArrayLike) -> Floats:
        """Return log P(N = x). A NaN is a margin that was not recorded, and is summed out."""
        counts = as_counts(as_rows(x, self._parameters.k, self._names))
        self._family.check_size(counts)
        return self._family.logpmf(counts, self._parameters)[()]

    def pmf(self, x: ArrayLike) -> Floats:
        """Return P(N = x)."""
        return np.exp(self.logpmf(x))

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the chance that no margin exceeds x. NaN or infinity leaves a margin free."""
        points = np.floor(as_rows(x, self._parameters.k, self._names))
        shape = np.broadcast_shapes(points.shape[:-1], self._parameters.batch_shape)
        points = np.broadcast_to(points, (*shape, points.shape[-1]))
        counts, parameters = as_counts(points), self._parameters.broadcast_to(shape)
        result = np.where((points < 0).any(axis=-1), 0.0, 1.0)
        for at in np.ndindex(shape):
            bounded = np.flatnonzero(counts[at] >= 0).tolist()
            if result[at] and bounded:
                margins = parameters.take(at).select(bounded)
                result[at] = joint_cdf(self._family, margins, counts[at][bounded])
        return result[()]

    def rvs(self, size: Size = None, *, rng: Seed = None) -> Ints:
        """Draw rows, in an array of shape ``(*size, k)``. `rng` is a seed or a NumPy generator."""
        shape = draw_shape(size, self._parameters.batch_shape)
        return self._family.sample(self._parameters, shape, np.random.default_rng(rng))

    def pgf(self, s: ArrayLike) -> Floats:
        """Return the probability generating function, for each entry of s from -1 to 1."""
        p = self._parameters
        s = as_rows(s, p.k, self._names, "s")
        if not (inside := np.abs(s) <= 1).all():
            raise ValueError(f"s must lie between -1 and 1; got {s[~inside][0]}.")
        own = (1 - p.rho) * s / (1 - p.rho * s)
        kinds = np.concatenate([own, own.prod(axis=-1, keepdims=True)], axis=-1)
        return self._family.cluster_pgf(kinds, p.rates, *p.extras)

    def mean(self) -> Floats:
        """Return each margin's mean."""
        return self._family.mean(self._parameters)

    def var(self) -> Floats:
        """Return each margin's variance."""
        return np.diagonal(self.cov(), axis1=-2, axis2=-1).copy()

    def cov(self) -> Floats:
        """Return the covariance matrix."""
        return self._family.cov(self._parameters)

    def corr(self) -> Floats:
        """Return the correlation matrix."""
        return correlation(self.cov())

    def gdi(self) -> Floats:
        """Return the generalized dispersion index, which is 1 for independent Poisson counts."""
        return dispersion_index(self.mean(), self.cov())

    def _positions(self, margins: Iterable[int | str]) -> list[int]:
        k, names = self._parameters.k, self._names or ()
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
        return Multivariate(self._family, self._parameters.select(positions), names)

    @overload
    def marginal(self, margins: int | str) -> Univariate: ...  # type: ignore[overload-overlap]
    @overload
    def marginal(self, margins: Iterable[int | str]) -> "Multivariate": ...
    def marginal(self, margins: int | str | Iterable[int | str]) -> "Multivariate | Univariate":
        """Return the distribution of some margins. One margin, not in a list, gives one count."""
        if isinstance(margins, int | np.integer | str):
            return self.marginal([margins]).total()
        return self._select(self._positions(margins))

    def conditional(self, given: Mapping[int | str, ArrayLike]) -> Conditional:
        """Return the distribution of the other margins, given counts such as ``{0: 2}``."""
        if not isinstance(given, Mapping):
            raise ValueError(f"given must map margins to counts, such as {{0: 2}}; got {given!r}.")
        known = self._positions(given)
        others = [i for i in range(self._parameters.k) if i not in known]
        if not others:
            raise ValueError("Every margin is given, so none is left. Use pmf for that row.")
        return Conditional(
            self._family,
            self._parameters.select(known + others),
            list(given.values()),
            self._select(others)._names,
        )

    def total(self) -> Univariate:
        """Return the distribution of the sum over all margins."""
        return Total(self._family, self._parameters)
