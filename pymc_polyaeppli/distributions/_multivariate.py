"""The multivariate PyMC distributions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.parameters import check_batches, require_one_rho, wrong_margins
from pymc_polyaeppli._core.registry import FAMILIES
from pymc_polyaeppli.distributions._observed import CountDistribution
from pymc_polyaeppli.distributions._random import CountRV


def _lengths(lengths: Any) -> tuple[int | None, ...]:
    """Return the present values of symbolic lengths; None for one that depends on an input."""
    values: list[int | None] = []
    for length in constant_fold([pt.as_tensor(n) for n in lengths], raise_not_constant=False):
        if not isinstance(length, Variable):
            values.append(int(length))
        elif all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([length])):
            values.append(int(length.eval(mode="FAST_COMPILE")))
        else:
            values.append(None)
    return tuple(values)


def _shape(x: TensorVariable) -> tuple[int | None, ...]:
    return _lengths(x.shape) if None in x.type.shape else x.type.shape


def _require_margins(name: str, shape: tuple[int | None, ...], k: int | None) -> None:
    if not shape or (None not in (k, shape[-1]) and shape[-1] != k):
        raise wrong_margins(name, f"shape {shape}", k or "k")


class _Multivariate(CountDistribution):
    @classmethod
    def _dist(
        cls, lam: Any, lam_shared: Any, rho: Any, rho_margins: Any, *extras: Any, **kwargs: Any
    ) -> TensorVariable:
        require_one_rho(rho, rho_margins)
        each = pt.as_tensor(rho if rho_margins is None else rho_margins)
        lam, lam_shared, *others = map(pt.as_tensor, (lam, lam_shared, *extras))
        lam_shape = _shape(lam)
        _require_margins("lam", lam_shape, None)
        k = lam_shape[-1]
        batches = {"lam": lam_shape[:-1], "lam_shared": _shape(lam_shared)}
        batches |= dict(zip(cls.rv_type.family.extras, map(_shape, others), strict=True))
        if rho_margins is None:
            batches["rho"] = _shape(each)
            each = each[..., None]
        else:
            _require_margins("rho_margins", each_shape := _shape(each), k)
            batches["rho_margins"] = each_shape[:-1]
        if (shape := kwargs.get("shape")) is not None:
            shape = _lengths(pm.distributions.shape_utils.convert_shape(shape))
            _require_margins("The variable (from shape, dims or observed)", shape, k)
            batches["the variable"] = shape[:-1]
        check_batches(k, batches)
        return super().dist([lam, lam_shared, each, *others], **kwargs)

    @classmethod
    def _check_observed(cls, observed: TensorVariable, *args: Any, **kwargs: Any) -> None:
        lam = pt.as_tensor(args[0] if args else kwargs["lam"])
        _require_margins("observed", _shape(observed), _shape(lam)[-1] if lam.ndim else None)


class _PlainFamily(_Multivariate):
    @classmethod
    def dist(
        cls, lam: Any, lam_shared: Any, rho: Any = None, *, rho_margins: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._dist(lam, lam_shared, rho, rho_margins, **kwargs)


class MPARV(CountRV):
    name, family = "mpa", FAMILIES["mpa"]
    extended_signature = "[rng],[size],(k),(),(j)->[rng],(k)"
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
    name, family = "wmpa", FAMILIES["wmpa"]
    extended_signature = MPARV.extended_signature
    _print_name = ("WMPA", "\\operatorname{WMPA}")


class WMPA(_PlainFamily):
    r"""The weighted Type I multivariate Pólya-Aeppli distribution.

    As :class:`MPA`, with the same arguments, but each number of clusters is a positive Poisson
    count less one, whose mean is :math:`\lambda / (1 - e^{-\lambda}) - 1`. The log-probability is
    Theorem 2 of Geldenhuys, Ehlers and Bekker (2024).

    Examples
    --------
    >>> pm.draw(pa.WMPA.dist([0.6, 0.6], 0.3, 0.1, size=5), random_seed=1).shape
    (5, 2)
    """

    rv_type, rv_op = WMPARV, WMPARV.rv_op


class GammaMPARV(CountRV):
    name, family = "gamma_mpa", FAMILIES["gamma_mpa"]
    extended_signature = "[rng],[size],(k),(),(j),()->[rng],(k)"
    _print_name = ("GammaMPA", "\\operatorname{GammaMPA}")


class GammaMPA(_Multivariate):
    r"""MPA with one gamma multiplier on all rates of a row.

    The multiplier has mean 1 and variance :math:`1 / \alpha`. It keeps the means :math:`\mu_i` of
    :class:`MPA`, and adds :math:`\mu_i \mu_j / \alpha` to each variance and covariance. The counts
    of a row may add up to 100,000.

    Parameters
    ----------
    alpha : tensor_like, shape (...)
        The multiplier's shape, above 0. The other arguments are those of :class:`MPA`.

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
        lam: Any,
        lam_shared: Any,
        rho: Any = None,
        *,
        alpha: Any,
        rho_margins: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        return cls._dist(lam, lam_shared, rho, rho_margins, alpha, **kwargs)


DISTRIBUTIONS: dict[str, Any] = {cls.rv_type.family.name: cls for cls in (MPA, WMPA, GammaMPA)}
