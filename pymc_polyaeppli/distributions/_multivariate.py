"""The multivariate PyMC distributions."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arguments import check_batches, require_one_rho, takes_means
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli._core.share import rates_of_means
from pymc_polyaeppli.distributions._observed import CountDistribution
from pymc_polyaeppli.distributions._random import CountRV, signature_of
from pymc_polyaeppli.distributions._shapes import known_shape, requested_batch, require_margins


class _Multivariate(CountDistribution):
    @classmethod
    def _dist(
        cls,
        rates: tuple[Any, Any, Any, Any],
        rho: Any,
        rho_margins: Any,
        *extras: Any,
        **kwargs: Any,
    ) -> TensorVariable:
        """`rates` are the user's lam, lam_shared, mu and share."""
        by_means = takes_means(cls.rv_type.law, *rates)
        require_one_rho(rho, rho_margins)
        names = ("mu", "share") if by_means else ("lam", "lam_shared")
        by_margin, common = map(pt.as_tensor, rates[2:] if by_means else rates[:2])
        each = pt.as_tensor(rho if rho_margins is None else rho_margins)
        others = list(map(pt.as_tensor, extras))
        shape = known_shape(by_margin)
        require_margins(names[0], shape, None)
        k = shape[-1]
        batches = {names[0]: shape[:-1], names[1]: known_shape(common)}
        for parameter, x in zip(cls.rv_type.law.parameters[3:], others, strict=True):
            batches[parameter.name] = known_shape(x)[: -1 if parameter.axes else None]
            if parameter.axes:
                require_margins(parameter.name, known_shape(x), k)
        if rho_margins is None:
            batches["rho"] = known_shape(each)
            each = each[..., None]
        else:
            require_margins("rho_margins", each_shape := known_shape(each), k)
            batches["rho_margins"] = each_shape[:-1]
        check_batches(k, batches | requested_batch(k, kwargs))
        lam, lam_shared = _rates(by_margin, common, each) if by_means else (by_margin, common)
        return super().dist([lam, lam_shared, each, *others], **kwargs)


def _rates(mu: Any, share: Any, rho: Any) -> tuple[TensorVariable, TensorVariable]:
    """A share out of range gives a shared rate that is too, which logp and draws then refuse."""
    lam, lam_shared = rates_of_means(pt, mu.astype("float64"), share, rho)
    return lam, pt.where(SHARE.allows(share), lam_shared, -1.0)


class _PlainFamily(_Multivariate):
    @classmethod
    def dist(
        cls,
        lam: Any = None,
        lam_shared: Any = None,
        rho: Any = None,
        *,
        rho_margins: Any = None,
        mu: Any = None,
        share: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._dist((lam, lam_shared, mu, share), rho, rho_margins, **kwargs)


class MPARV(CountRV):
    name, law = "mpa", FAMILIES["mpa"]
    extended_signature = signature_of(law)
    _print_name = ("MPA", "\\operatorname{MPA}")


class MPA(_PlainFamily):
    r"""The Type I multivariate Pólya-Aeppli distribution.

    Margin i receives :math:`Z_i` clusters of its own and :math:`Z_0` that all margins share, with
    Poisson rates :math:`\lambda_i` and :math:`\lambda_0`. Each cluster holds a geometric number of
    events on 1, 2, ... The log-probability is Theorem 1 of Geldenhuys, Ehlers and Bekker (2024).

    ==========  ===========================================================
    Support     :math:`\{0, 1, 2, \dots\}^k`
    Mean        :math:`(\lambda_i + \lambda_0) / (1 - \rho)`
    Variance    :math:`(\lambda_i + \lambda_0) (1 + \rho) / (1 - \rho)^2`
    Covariance  :math:`\lambda_0 / (1 - \rho)^2`
    ==========  ===========================================================

    Parameters
    ----------
    lam : tensor_like, shape (..., k)
        Each margin's own cluster rate, at least 0.
    lam_shared : tensor_like, shape (...)
        The rate of shared clusters, at least 0.
    rho : tensor_like, shape (...)
        The chance that a cluster holds another event, at least 0 and less than 1.
    rho_margins : tensor_like, shape (..., k)
        One such chance for each margin, in place of `rho`.
    mu : tensor_like, shape (..., k)
        Each margin's mean. With `share`, it takes the place of `lam` and `lam_shared`.
    share : tensor_like, shape (...)
        From 0 to 1: about the part of the rarest margin's clusters that all margins share.
    observed : array_like, DataFrame or FrequencyTable, optional
        Counts, with margins on the last axis. A NaN is summed out exactly.
    frequencies : array_like, optional
        How often each row of `observed` was seen.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     lam = pm.HalfNormal("lam", shape=2)
    ...     lam_shared = pm.HalfNormal("lam_shared")
    ...     rho = pm.Beta("rho", 2, 2)
    ...     y = pa.MPA("y", lam, lam_shared, rho, observed=pa.datasets.australian_health())
    >>> float(pm.logp(pa.MPA.dist([0.6, 0.6], 0.3, 0.1), [0, 0]).eval())
    -1.5
    """

    rv_type, rv_op = MPARV, MPARV.rv_op


class WMPARV(CountRV):
    name, law = "wmpa", FAMILIES["wmpa"]
    extended_signature = signature_of(law)
    _print_name = ("WMPA", "\\operatorname{WMPA}")


class WMPA(_PlainFamily):
    r"""The weighted Type I multivariate Pólya-Aeppli distribution.

    As :class:`MPA`, but each number of clusters is a positive Poisson
    count less one, whose mean is :math:`\lambda / (1 - e^{-\lambda}) - 1`. The log-probability is
    Theorem 2 of Geldenhuys, Ehlers and Bekker (2024).

    Parameters
    ----------
    lam, lam_shared, rho, rho_margins, observed, frequencies : tensor_like
        As in :class:`MPA`.
    mu, share : None
        They are refused, since these means are not proportional to the rates.

    Examples
    --------
    >>> pm.draw(pa.WMPA.dist([0.6, 0.6], 0.3, 0.1, size=5), random_seed=1).shape
    (5, 2)
    """

    rv_type, rv_op = WMPARV, WMPARV.rv_op


class GammaMPARV(CountRV):
    name, law = "gamma_mpa", FAMILIES["gamma_mpa"]
    extended_signature = signature_of(law)
    _print_name = ("GammaMPA", "\\operatorname{GammaMPA}")


class GammaMPA(_Multivariate):
    r"""MPA with one gamma frailty on all rates of a row.

    The multiplier has mean 1 and variance :math:`1 / \alpha`. It keeps the means :math:`\mu_i` of
    :class:`MPA`, and adds :math:`\mu_i \mu_j / \alpha` to each variance and covariance. The counts
    of a row may add up to 100,000.

    Parameters
    ----------
    lam, lam_shared, rho, rho_margins, mu, share, observed, frequencies : tensor_like
        As in :class:`MPA`.
    alpha : tensor_like, shape (...)
        The multiplier's shape, above 0.

    Examples
    --------
    >>> y = pa.GammaMPA.dist([0.6, 0.6], 0.3, 0.1, alpha=1.5)
    >>> round(float(pm.logp(y, [3, 0]).eval()), 4)
    -4.6294
    """

    rv_type, rv_op = GammaMPARV, GammaMPARV.rv_op

    @classmethod
    def dist(
        cls,
        lam: Any = None,
        lam_shared: Any = None,
        rho: Any = None,
        *,
        alpha: Any,
        rho_margins: Any = None,
        mu: Any = None,
        share: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._dist((lam, lam_shared, mu, share), rho, rho_margins, alpha, **kwargs)


class NegBinMPARV(CountRV):
    name, law = "nb_mpa", FAMILIES["nb_mpa"]
    extended_signature = signature_of(law)
    _print_name = ("NegBinMPA", "\\operatorname{NegBinMPA}")


class NegBinMPA(_Multivariate):
    r"""MPA in which each margin's own number of clusters is negative binomial.

    That number has mean :math:`\lambda_i` and variance :math:`\lambda_i + \lambda_i^2 / \alpha_i`.
    The shared clusters stay Poisson, and the means are those of :class:`MPA`. With `rho` and
    `lam_shared` at 0, the margins are independent `pm.NegativeBinomial` counts.

    Parameters
    ----------
    lam, lam_shared, rho, rho_margins, mu, share, observed, frequencies : tensor_like
        As in :class:`MPA`.
    alpha_margins : tensor_like, shape (..., k)
        Each margin's shape, above 0. Infinity gives a Poisson number.

    Examples
    --------
    >>> y = pa.NegBinMPA.dist([0.7, 2.5], 0.4, rho_margins=[0.3, 0.6], alpha_margins=[0.5, 4])
    >>> round(float(pm.logp(y, [2, 5]).eval()), 4)
    -4.6374
    """

    rv_type, rv_op = NegBinMPARV, NegBinMPARV.rv_op

    @classmethod
    def dist(
        cls,
        lam: Any = None,
        lam_shared: Any = None,
        rho: Any = None,
        *,
        alpha_margins: Any,
        rho_margins: Any = None,
        mu: Any = None,
        share: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._dist((lam, lam_shared, mu, share), rho, rho_margins, alpha_margins, **kwargs)


DISTRIBUTIONS: dict[str, Any] = {x.rv_type.law.name: x for x in (MPA, WMPA, GammaMPA, NegBinMPA)}
