"""The public functions that make one frozen distribution of another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arguments import check_batches
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.laws.law import Wrapper
from pymc_polyaeppli._core.laws.wrapping import (
    lacks_shared_column,
    require_same_classes,
    top_code,
    wrap,
)
from pymc_polyaeppli._core.laws.zeros import PSI, ZeroInflated, ZeroTruncated
from pymc_polyaeppli._core.limits import SOME
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS, WEIGHTS, WEIGHTS_SLACK, Classes
from pymc_polyaeppli._core.mixing.factors import LOADINGS, Factors
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.stats._multivariate import Multivariate
from pymc_polyaeppli.stats._view import View


def whole_view(d: Any) -> View:
    """Return a distribution's view, with no margin hidden."""
    if not isinstance(d, Multivariate):
        raise ValueError(
            f"Expected a multivariate distribution, such as pa.stats.mpa's; got {d!r}."
        )
    view = d._view
    if view.shown == tuple(range(view.parameters.k)):
        return view
    if not all(layer.keeps_margins for layer in view.law.layers):
        raise ValueError("Apply this to the whole distribution, and take the marginal afterwards.")
    return View.whole(view.law, view.parameters.select(view.shown))


def _wrapped(
    d: Multivariate, wrapper: type[Wrapper], more: dict[Parameter, Floats]
) -> Multivariate:
    view = whole_view(d)
    batches = {x.name: value.shape[: value.ndim - len(x.axes)] for x, value in more.items()}
    check_batches(None, {"the distribution": view.batch_shape, **batches})
    return Multivariate(View.whole(wrap(wrapper, view.law), view.parameters.extend(more)), d._names)


def _by_rate(d: Multivariate, parameter: Parameter, value: ArrayLike) -> Floats:
    array = parameter.check(value)
    if lacks_shared_column(parameter.name, array.shape, whole_view(d).k):
        return np.concatenate([array, np.full((*array.shape[:-1], 1), parameter.off)], axis=-1)
    return array


def latent_classes(d: Multivariate, weights: ArrayLike, multipliers: ArrayLike) -> Multivariate:
    """A mixture of classes, each of which multiplies the rates of a distribution.

    Parameters
    ----------
    d : Multivariate
        The distribution whose rates are multiplied.
    weights : array_like, shape (..., C)
        The chance of each class. They add up to 1.
    multipliers : array_like, shape (..., C, k) or (..., C, k + 1)
        Each class's multiplier on each margin's own rate, at least 0. A further column acts on the
        shared rate, which otherwise stays as it is.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> base = pa.stats.mpa([1.0, 1.0], 0.0, 0.1)
    >>> d = pa.stats.latent_classes(base, [0.5, 0.5], [[0.2, 1.8], [1.8, 0.2]])
    >>> round(float(d.corr()[0, 1]), 3)
    -0.368
    """
    shares, by_rate = WEIGHTS.check(weights), _by_rate(d, MULTIPLIERS, multipliers)
    require_same_classes(shares.shape, by_rate.shape)
    if (wrong := np.abs((sums := shares.sum(axis=-1)) - 1) > WEIGHTS_SLACK).any():
        raise ValueError(f"weights must add up to 1; they add up to {np.asarray(sums)[wrong][0]}.")
    return _wrapped(d, Classes, {WEIGHTS: shares, MULTIPLIERS: by_rate})


def latent_factors(d: Multivariate, loadings: ArrayLike) -> Multivariate:
    """A distribution whose rates have lognormal multipliers of mean 1, from a few normal factors.

    A rate with the loadings L is multiplied by ``exp(u @ L - L @ L / 2)``, where the factors u are
    standard normal. They are integrated out by quadrature that adapts to each row.

    Parameters
    ----------
    d : Multivariate
        A distribution from `mpa` or `nb_mpa`.
    loadings : array_like, shape (..., factors, k) or (..., factors, k + 1)
        The loadings of one to three factors on each margin's own rate, from -5 to 5. A further
        column acts on the shared rate, which otherwise stays as it is.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> d = pa.stats.latent_factors(pa.stats.mpa([1.0, 1.0], 0.0, 0.1), [[0.8, -0.8]])
    >>> round(float(d.corr()[0, 1]), 3)
    -0.237
    """
    return _wrapped(d, Factors, {LOADINGS: _by_rate(d, LOADINGS, loadings)})


def zero_inflated(d: Multivariate, psi: ArrayLike) -> Multivariate:
    """A distribution with extra mass on the row that has no event in any margin.

    Parameters
    ----------
    d : Multivariate
        The distribution of the other rows.
    psi : array_like, shape (...)
        The chance that a row comes from `d`, as in `pm.ZeroInflatedPoisson`.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.zero_inflated(pa.stats.mpa([0.6, 0.6], 0.3, 0.1), 0.8).mean()
    array([0.8, 0.8])
    """
    return _wrapped(d, ZeroInflated, {PSI: PSI.check(psi)})


def zero_truncated(d: Multivariate) -> Multivariate:
    """A distribution given that the row has an event in at least one margin.

    Parameters
    ----------
    d : Multivariate
        The distribution of all rows, those with no event included.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.zero_truncated(pa.stats.mpa([0.6, 0.6], 0.3, 0.1)).pmf([[0, 0], [1, 0]]).round(4)
    array([0.    , 0.1551])
    """
    view = whole_view(d)
    if np.isneginf(view.logpmf(np.full(view.k, SOME))).any():
        raise ValueError("A row cannot be zero-truncated if it has no chance of an event.")
    return _wrapped(d, ZeroTruncated, {})


def top_coded(d: Multivariate, upper: Any) -> Multivariate:
    """A distribution whose counts are recorded up to a limit, which stands for "or more".

    Parameters
    ----------
    d : Multivariate
        The distribution of the true counts.
    upper : int, list or mapping
        One limit for all margins; a list with a limit or None for each; or, if the margins have
        names, limits by name.

    Returns
    -------
    Multivariate
        The distribution of the recorded counts.

    Examples
    --------
    >>> d = pa.stats.mpa([0.6, 0.6], 0.3, 0.1)
    >>> recorded = pa.stats.top_coded(d, [2, None])
    >>> bool(np.isclose(recorded.pmf([2, np.nan]), d.marginal(0).sf(1)))
    True
    """
    view = whole_view(d)
    if isinstance(upper, Mapping):
        by_position = dict(zip(d._positions(upper), upper.values(), strict=True))
        upper = [by_position.get(i) for i in range(view.k)]
    return Multivariate(replace(view, law=top_code(view.law, upper, view.k)), d._names)
