"""The public functions that check parameters and freeze a distribution."""

from typing import Any

from numpy.typing import ArrayLike

from pymc_polyaeppli._core.arguments import check_parameters
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.stats._multivariate import Multivariate
from pymc_polyaeppli.stats._univariate import SingleMargin, Univariate
from pymc_polyaeppli.stats._view import View


def _view(name: str, *arguments: Any, **others: ArrayLike) -> View:
    family = FAMILIES[name]
    return View.whole(family, check_parameters(family, *arguments, **others))


def mpa(
    lam: ArrayLike | None = None,
    lam_shared: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    *,
    rho_margins: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    share: ArrayLike | None = None,
) -> Multivariate:
    """The Type I multivariate Pólya-Aeppli distribution.

    Margin i receives a Poisson number of clusters of its own, and a Poisson number that all
    margins share. Each cluster holds a geometric number of events, with mean ``1 / (1 - rho)``.
    The probabilities are Theorem 1 of Geldenhuys, Ehlers and Bekker (2024).

    Parameters
    ----------
    lam : array_like, shape (..., k)
        Each margin's own cluster rate, at least 0.
    lam_shared : array_like, shape (...)
        The rate of shared clusters, at least 0.
    rho : array_like, shape (...)
        The chance that a cluster holds another event, at least 0 and less than 1.
    rho_margins : array_like, shape (..., k)
        One such chance for each margin, in place of `rho`.
    mu : array_like, shape (..., k)
        Each margin's mean. With `share`, it takes the place of `lam` and `lam_shared`.
    share : array_like, shape (...)
        From 0 to 1: about the part of the rarest margin's clusters that all margins share.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> d = pa.stats.mpa([0.6, 0.6], 0.3, 0.1)
    >>> d.mean()
    array([1., 1.])
    >>> d.logpmf([[0, 0], [3, 0]]).round(4)
    array([-1.5   , -4.3001])
    >>> pa.stats.mpa(mu=[1, 4], share=0.5, rho=0).cov().round(2)
    array([[1. , 0.5],
           [0.5, 4. ]])
    """
    return Multivariate(_view("mpa", lam, lam_shared, rho, rho_margins, mu, share))


def wmpa(
    lam: ArrayLike | None = None,
    lam_shared: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    *,
    rho_margins: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    share: ArrayLike | None = None,
) -> Multivariate:
    """The weighted Type I multivariate Pólya-Aeppli distribution.

    As `mpa`, but each number of clusters is a positive Poisson count less one. The probabilities
    are Theorem 2 of Geldenhuys, Ehlers and Bekker (2024).

    Parameters
    ----------
    lam, lam_shared, rho, rho_margins : array_like
        As in `mpa`.
    mu, share : None
        They are refused, since these means are not proportional to the rates.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.wmpa([0.6, 0.6], 0.3, 0.1).logpmf([[0, 0], [3, 0]]).round(4)
    array([-0.7837, -4.748 ])
    """
    return Multivariate(_view("wmpa", lam, lam_shared, rho, rho_margins, mu, share))


def gamma_mpa(
    lam: ArrayLike | None = None,
    lam_shared: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    *,
    alpha: ArrayLike,
    rho_margins: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    share: ArrayLike | None = None,
) -> Multivariate:
    """MPA with one gamma frailty on all rates of a row.

    The multiplier has mean 1 and variance ``1 / alpha``, so it adds ``mean[i] * mean[j] / alpha``
    to each covariance.

    Parameters
    ----------
    lam, lam_shared, rho : array_like
        As in `mpa`.
    alpha : array_like, shape (...)
        The multiplier's shape, above 0. Infinity gives `mpa`.
    rho_margins, mu, share : array_like
        As in `mpa`.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.gamma_mpa([0.6, 0.6], 0.3, 0.1, alpha=1.5).cov().round(3)
    array([[1.889, 1.037],
           [1.037, 1.889]])
    """
    return Multivariate(
        _view("gamma_mpa", lam, lam_shared, rho, rho_margins, mu, share, alpha=alpha)
    )


def nb_mpa(
    lam: ArrayLike | None = None,
    lam_shared: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    *,
    alpha_margins: ArrayLike,
    rho_margins: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    share: ArrayLike | None = None,
) -> Multivariate:
    """MPA in which each margin's own number of clusters is negative binomial.

    That number has mean ``lam`` and variance ``lam + lam**2 / alpha``. The shared clusters stay
    Poisson. With `rho` and `lam_shared` at 0, the margins are independent negative binomials.

    Parameters
    ----------
    lam, lam_shared, rho : array_like
        As in `mpa`.
    alpha_margins : array_like, shape (..., k)
        Each margin's shape, above 0. Infinity gives a Poisson number, as in `mpa`.
    rho_margins, mu, share : array_like
        As in `mpa`.

    Returns
    -------
    Multivariate
        The frozen distribution.

    Examples
    --------
    >>> d = pa.stats.nb_mpa([0.7, 2.5], 0.4, rho_margins=[0.3, 0.6], alpha_margins=[0.5, 4])
    >>> d.logpmf([[0, 0], [2, 5]]).round(4)
    array([-2.7798, -4.6374])
    """
    return Multivariate(
        _view("nb_mpa", lam, lam_shared, rho, rho_margins, mu, share, alpha_margins=alpha_margins)
    )


def _single_margin(family: str, lam: ArrayLike, rho: ArrayLike) -> Univariate:
    return SingleMargin(_view(family, LAM.check(lam)[..., None], 0, rho))


def polya_aeppli(lam: ArrayLike, rho: ArrayLike) -> Univariate:
    """The Pólya-Aeppli distribution: the events in a Poisson number of geometric clusters.

    Its mean is ``lam / (1 - rho)``, and its variance ``(1 + rho) / (1 - rho)`` times that.

    Parameters
    ----------
    lam : array_like
        The cluster rate, at least 0.
    rho : array_like
        The chance that a cluster holds another event, at least 0 and less than 1.

    Returns
    -------
    Univariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.polya_aeppli(2.0, 0.5).ppf([0.5, 0.99])
    array([ 3., 15.])
    """
    return _single_margin("mpa", lam, rho)


def weighted_polya_aeppli(lam: ArrayLike, rho: ArrayLike) -> Univariate:
    """Return the weighted Pólya-Aeppli distribution of one count.

    The number of its geometric clusters is a positive Poisson count less one. A margin of `wmpa` is
    the sum of two of these.

    Parameters
    ----------
    lam : array_like
        The cluster rate, at least 0.
    rho : array_like
        The chance that a cluster holds another event, at least 0 and less than 1.

    Returns
    -------
    Univariate
        The frozen distribution.

    Examples
    --------
    >>> pa.stats.weighted_polya_aeppli(2.0, 0.5).pmf([0, 1]).round(4)
    array([0.313 , 0.1565])
    """
    return _single_margin("wmpa", lam, rho)
