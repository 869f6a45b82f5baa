"""The PyMC distributions of one count."""

from functools import partial
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.shape_utils import maybe_resize
from pymc.logprob.abstract import _logccdf, _logcdf
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli.distributions._logp import checked
from pymc_polyaeppli.distributions._observed import CountDistribution
from pymc_polyaeppli.distributions._random import CountRV


class _SingleRV(CountRV):
    extended_signature = "[rng],[size],(),()->[rng],()"


def _times_power(log: Any, x: Any, power: Any) -> TensorVariable:
    """Return e^log · x^power for a whole power, with the right gradient at x = 0."""
    at_zero = pt.where(pt.eq(power, 0), 1.0, pt.where(pt.eq(power, 1), x, 0.0))
    log += power * pt.log(pt.where(x > 0, x, 1.0))
    return pt.where(x > 0, 1.0, at_zero) * pt.exp(pt.minimum(log, 600.0))


def _log_tail(op: _SingleRV, value: Any, rng: Any, size: Any, *args: Any, upper: bool) -> Any:
    """Return log P(N > value) or log P(N <= value).

    Z clusters hold at most n events exactly when B >= Z, for B ~ Binomial(n, 1 - ρ).
    """
    law = op.law.family.clusters
    lam, rho = (x.astype("float64")[..., None] for x in args)
    value = pt.floor(value.astype("float64"))
    n = pt.where((value < 0) | pt.isinf(value), 0.0, value)[..., None]
    z = pt.arange(n.max() + 1)
    rest = pt.maximum(n - z, 0)
    ways = pt.gammaln(n + 1) - pt.gammaln(n - rest + 1) - pt.gammaln(rest + 1)
    binomial = pt.where(z <= n, _times_power(ways + z * pt.log1p(-rho), rho, rest), 0.0)
    clusters = _times_power(law.log_none(pt, lam) - pt.gammaln(z + 1 + law.weighted), lam, z)
    if upper:
        rate = pt.where(lam > 0, lam, 1.0)
        beyond = pt.gammainc(n + 1 + law.weighted, rate) / (-pt.expm1(-rate)) ** law.weighted
        beyond = pt.where(lam > 0, beyond, pt.where(pt.eq(n, 0), lam / (1 + law.weighted), 0.0))
        terms = pt.where(z[1:] <= n, clusters[..., 1:] * binomial.cumsum(axis=-1)[..., :-1], 0.0)
        tail = terms.sum(axis=-1) + beyond[..., 0]
    else:
        tail = (binomial * clusters.cumsum(axis=-1)).sum(axis=-1)
    log = pt.where(tail > 0, pt.log(pt.where(tail > 0, tail, 1.0)), -float("inf"))
    below, above = (0.0, -float("inf")) if upper else (-float("inf"), 0.0)
    log = pt.where(value < 0, below, pt.where(pt.isinf(value), above, log))
    return maybe_resize(checked(log, op.law, *op.row_parameters(*args)), size)


_logcdf.register(_SingleRV)(partial(_log_tail, upper=False))
_logccdf.register(_SingleRV)(partial(_log_tail, upper=True))


class _Single(CountDistribution):
    @classmethod
    def dist(cls, lam: Any, rho: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return super().dist([lam, rho], **kwargs)


class PolyaAeppliRV(_SingleRV):
    name, law = "polya_aeppli", FAMILIES["mpa"]
    _print_name = ("PolyaAeppli", "\\operatorname{PolyaAeppli}")


class PolyaAeppli(_Single):
    r"""The events in a Poisson number of geometric clusters.

    Its mean is :math:`\lambda / (1 - \rho)`, and its variance :math:`(1 + \rho) / (1 - \rho)`
    times that. It has a `logcdf`, so it works in `pm.Truncated` and `pm.Censored`.

    Parameters
    ----------
    lam : tensor_like
        The cluster rate, at least 0.
    rho : tensor_like
        The chance that a cluster holds another event, at least 0 and less than 1.

    Examples
    --------
    >>> float(pm.logcdf(pa.PolyaAeppli.dist(2.0, 0.5), 0).eval())
    -2.0
    """

    rv_type, rv_op = PolyaAeppliRV, PolyaAeppliRV.rv_op


class WeightedPolyaAeppliRV(_SingleRV):
    name, law = "weighted_polya_aeppli", FAMILIES["wmpa"]
    _print_name = ("WeightedPolyaAeppli", "\\operatorname{WeightedPolyaAeppli}")


class WeightedPolyaAeppli(_Single):
    """The events in geometric clusters, whose number is a positive Poisson count less one.

    It has a `logcdf`, so it works in `pm.Truncated` and `pm.Censored`.

    Parameters
    ----------
    lam : tensor_like
        The cluster rate, at least 0.
    rho : tensor_like
        The chance that a cluster holds another event, at least 0 and less than 1.

    Examples
    --------
    >>> round(float(pm.logp(pa.WeightedPolyaAeppli.dist(2.0, 0.5), 0).eval()), 4)
    -1.1614
    """

    rv_type, rv_op = WeightedPolyaAeppliRV, WeightedPolyaAeppliRV.rv_op
