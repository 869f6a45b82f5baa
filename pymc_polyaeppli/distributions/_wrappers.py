"""PyMC distributions that are made from another, as `pm.Censored` is. Nothing latent is sampled."""

from functools import partial
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.util import check_dist_not_registered
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arguments import check_batches
from pymc_polyaeppli._core.laws import top_coding, zeros
from pymc_polyaeppli._core.laws.at_risk import AtRisk
from pymc_polyaeppli._core.laws.law import Law, Wrapper
from pymc_polyaeppli._core.laws.wrapping import (
    lacks_shared_column,
    require_same_classes,
    top_code,
    wrap,
)
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS, Classes
from pymc_polyaeppli._core.mixing.factors import LOADINGS, Factors
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.distributions._named import (
    aligned_with,
    names_of,
    observed_by_name,
    with_names,
    without_names,
)
from pymc_polyaeppli.distributions._observed import CountDistribution
from pymc_polyaeppli.distributions._random import CountRV
from pymc_polyaeppli.distributions._shapes import known_shape, requested_batch


def _unpack(dist: Any) -> tuple[Law, list[TensorVariable], int | None]:
    """Return a distribution's law, its parameters with its size built in, and its margins."""
    dist = without_names(dist)
    op = getattr(dist, "owner_op", None)
    if not isinstance(op, CountRV) or not op.ndim_supp:
        raise ValueError(
            "dist must be one of this library's multivariate distributions, made with .dist(), "
            f"such as pa.MPA.dist(lam, lam_shared, rho); got {dist!r}."
        )
    check_dist_not_registered(dist)
    lam, *others = op.dist_params(dist.owner)
    if not rv_size_is_none(size := op.size_param(dist.owner)):
        lam = pt.broadcast_to(lam, (*size, lam.shape[-1]))
    return op.law, [lam, *others], known_shape(lam)[-1]


def _by_rate(dist: Any, parameter: Parameter, value: Any) -> TensorVariable:
    array = pt.as_tensor(aligned_with(dist, parameter, value))
    if lacks_shared_column(parameter.name, known_shape(array), _unpack(dist)[2]):
        return pt.concatenate([array, pt.zeros_like(array[..., :1]) + parameter.off], axis=-1)
    return array


class _WrapperRV(CountRV):
    extended_signature = "[rng],[size]->[rng],(k)"  # Each op adds its own law's parameters.


class _Wrapper(CountDistribution):
    def __new__(cls, name: str, dist: Any, *args: Any, **kwargs: Any) -> TensorVariable:
        if names := names_of(dist):
            given = (kwargs.pop(x, None) for x in ("dims", "observed", "frequencies"))
            kwargs |= observed_by_name(names[-1], names[:-1], *given)
            dist = with_names(dist, kwargs["dims"])
        return super().__new__(cls, name, dist, *args, **kwargs)

    @classmethod
    def _with_law(
        cls, dist: Any, law: Law, values: list[Any], k: int | None, **kwargs: Any
    ) -> TensorVariable:
        tensors, batches = [pt.as_tensor(x) for x in values], requested_batch(k, kwargs)
        for parameter, x in zip(law.parameters, tensors, strict=True):
            batches[parameter.name] = known_shape(x)[: x.ndim - len(parameter.axes)]
        check_batches(None, batches)
        result = super().dist(tensors, law=law, **kwargs)
        result.tag.named_axes = names_of(dist)  # For a further wrapper.
        return result

    @classmethod
    def _wrap(cls, dist: Any, wrapper: type[Wrapper], *more: Any, **kwargs: Any) -> TensorVariable:
        law, values, k = _unpack(dist)
        more = tuple(map(partial(aligned_with, dist), wrapper.adds, more))
        return cls._with_law(dist, wrap(wrapper, law), [*values, *more], k, **kwargs)


class LatentClassesRV(_WrapperRV):
    name, _print_name = Classes.name, ("LatentClasses", "\\operatorname{LatentClasses}")


class LatentClasses(_Wrapper):
    r"""A mixture of classes, each of which multiplies the rates of a distribution.

    .. math:: P(n) = \sum_c w_c \, P_\text{dist}(n \mid \lambda_i m_{ci})

    The class is summed out, so NUTS has no variable for each row, and LOO is valid.

    Parameters
    ----------
    dist : unnamed distribution
        One of this library's multivariate distributions, made with ``.dist()``.
    weights : tensor_like, shape (..., C)
        The chance of each class. They add up to 1.
    multipliers : tensor_like, shape (..., C, k) or (..., C, k + 1)
        Each class's multiplier on each margin's own rate, at least 0. A further column acts on the
        shared rate, which otherwise stays as it is.
    observed, frequencies : array_like, optional
        As in :class:`MPA`.

    Examples
    --------
    >>> base = pa.MPA.dist([1.0, 1.0], 0.0, 0.1)
    >>> y = pa.LatentClasses.dist(base, [0.5, 0.5], [[0.2, 1.8], [1.8, 0.2]])
    >>> round(float(pm.logp(y, [0, 0]).eval()), 4)
    -2.0
    """

    rv_type, rv_op = LatentClassesRV, LatentClassesRV.rv_op

    @classmethod
    def dist(cls, dist: Any, weights: Any, multipliers: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        shares = pt.as_tensor(aligned_with(dist, Classes.adds[0], weights))
        by_rate = _by_rate(dist, MULTIPLIERS, multipliers)
        require_same_classes(known_shape(shares), known_shape(by_rate))
        return cls._wrap(dist, Classes, shares, by_rate, **kwargs)


class LatentFactorsRV(_WrapperRV):
    name, _print_name = Factors.name, ("LatentFactors", "\\operatorname{LatentFactors}")


class LatentFactors(_Wrapper):
    r"""A distribution whose rates have lognormal multipliers of mean 1, from a few normal factors.

    .. math:: P(n) = \mathrm{E}\, P_\text{dist}(n \mid \lambda_i e^{u \cdot L_i - |L_i|^2 / 2})

    The standard normal factors :math:`u` are integrated out by quadrature that adapts to each row.
    A factor's loadings can all change sign with no change in the likelihood, so give one of them a
    positive prior. Otherwise chains disagree, and the posterior means are about zero.

    Parameters
    ----------
    dist : unnamed distribution
        An `MPA` or a `NegBinMPA`, made with ``.dist()``.
    loadings : tensor_like, shape (..., factors, k) or (..., factors, k + 1)
        The loadings of one to three factors on each margin's own rate, from -5 to 5. A further
        column acts on the shared rate, which otherwise stays as it is.
    observed, frequencies : array_like, optional
        As in :class:`MPA`.

    Examples
    --------
    >>> y = pa.LatentFactors.dist(pa.MPA.dist([1.0, 1.0], 0.0, 0.1), [[0.8, -0.8]])
    >>> round(float(pm.logp(y, [0, 0]).eval()), 3)
    -1.8
    """

    rv_type, rv_op = LatentFactorsRV, LatentFactorsRV.rv_op

    @classmethod
    def dist(cls, dist: Any, loadings: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._wrap(dist, Factors, _by_rate(dist, LOADINGS, loadings), **kwargs)


class ZeroInflatedRV(_WrapperRV):
    name, _print_name = zeros.ZeroInflated.name, ("ZeroInflated", "\\operatorname{ZeroInflated}")


class ZeroInflated(_Wrapper):
    r"""A distribution with extra mass on the row that has no event in any margin.

    .. math:: P(n) = (1 - \psi) \, [n = 0] + \psi \, P_\text{dist}(n)

    Parameters
    ----------
    dist : unnamed distribution
        One of this library's multivariate distributions, made with ``.dist()``.
    psi : tensor_like, shape (...)
        The chance that a row comes from `dist`, as in `pm.ZeroInflatedPoisson`.
    observed, frequencies : array_like, optional
        As in :class:`MPA`.

    Examples
    --------
    >>> y = pa.ZeroInflated.dist(pa.MPA.dist([0.6, 0.6], 0.3, 0.1), 0.8)
    >>> round(float(pm.logp(y, [0, 0]).eval()), 4)
    -0.9715
    """

    rv_type, rv_op = ZeroInflatedRV, ZeroInflatedRV.rv_op

    @classmethod
    def dist(cls, dist: Any, psi: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._wrap(dist, zeros.ZeroInflated, psi, **kwargs)


class ZeroTruncatedRV(_WrapperRV):
    name, _print_name = zeros.ZeroTruncated.name, ("ZeroTruncated", "\\operatorname{ZeroTruncated}")


class ZeroTruncated(_Wrapper):
    r"""A distribution given that the row has an event in at least one margin.

    .. math:: P(n) = P_\text{dist}(n) \,/\, (1 - P_\text{dist}(0)), \qquad n \ne 0

    Parameters
    ----------
    dist : unnamed distribution
        One of this library's multivariate distributions, made with ``.dist()``.
    observed, frequencies : array_like, optional
        As in :class:`MPA`.

    Examples
    --------
    >>> y = pa.ZeroTruncated.dist(pa.MPA.dist([0.6, 0.6], 0.3, 0.1))
    >>> round(float(pm.logp(y, [1, 0]).eval()), 4)
    -1.8637
    """

    rv_type, rv_op = ZeroTruncatedRV, ZeroTruncatedRV.rv_op

    @classmethod
    def dist(cls, dist: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._wrap(dist, zeros.ZeroTruncated, **kwargs)


class TopCodedRV(_WrapperRV):
    name, _print_name = top_coding.TopCoded.name, ("TopCoded", "\\operatorname{TopCoded}")


class TopCoded(_Wrapper):
    """A distribution whose counts are recorded up to a limit, which stands for "or more".

    An observed array is capped at the limits. Counts in `pm.Data` must be capped already.

    Parameters
    ----------
    dist : unnamed distribution
        One of this library's multivariate distributions, made with ``.dist()``.
    upper : int or list
        One limit for all margins, or a list with a limit or None for each.
    observed, frequencies : array_like, optional
        As in :class:`MPA`.

    Examples
    --------
    >>> y = pa.TopCoded.dist(pa.MPA.dist([0.6, 0.6], 0.3, 0.1), upper=[2, None])
    >>> int(pm.draw(y, 200, random_seed=1)[:, 0].max())
    2
    """

    rv_type, rv_op = TopCodedRV, TopCodedRV.rv_op

    @classmethod
    def dist(cls, dist: Any, upper: Any, **kwargs: Any) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        law, values, k = _unpack(dist)
        if k is None and not isinstance(upper, list | tuple):
            raise ValueError("The number of margins is not known yet, so list upper for each.")
        return cls._with_law(dist, top_code(law, upper, k or len(upper)), values, k, **kwargs)


class AtRiskRV(_WrapperRV):
    name, _print_name = AtRisk.name, ("AtRisk", "\\operatorname{AtRisk}")


class SomeAtRisk(_Wrapper):
    """For `build_model`: a margin whose `at_risk` is 0 has no events."""

    rv_type, rv_op = AtRiskRV, AtRiskRV.rv_op

    @classmethod
    def dist(cls, dist: Any, at_risk: Any, **kwargs: Any) -> TensorVariable:
        return cls._wrap(dist, AtRisk, at_risk, **kwargs)


WRAPPERS: dict[str, Any] = {
    x.rv_type.name: x
    for x in (LatentClasses, LatentFactors, ZeroInflated, ZeroTruncated, TopCoded, SomeAtRisk)
}
