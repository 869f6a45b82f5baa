"""The families for `pymc.dims`, in which axes are matched by name and not by position."""

from typing import Any, ClassVar

from pymc.dims import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS
from pymc_polyaeppli.distributions._named import aligned, in_model_order, named, observed_by_name

__all__ = ["MPA", "WMPA", "GammaMPA", "NegBinMPA"]

_BY_MARGIN = ("lam", "mu", "rho_margins", "alpha_margins")


def _read(core_dims: Any, given: dict[str, Any]) -> tuple[str, dict[str, Any], list[str]]:
    """Return the margins' dimension, the named parameters, and their batch dimensions."""
    core = [core_dims] if isinstance(core_dims, str) else list(core_dims or ())
    if len(core) != 1:
        raise ValueError(f"core_dims must name the margins' dimension; got {core_dims!r}.")
    (margin,) = core
    values = {
        name: named(name, in_model_order(x, margin)) for name, x in given.items() if x is not None
    }
    if "rho" in values and "rho_margins" not in values and margin in values["rho"].dims:
        values["rho_margins"] = values.pop("rho")
    for name, x in values.items():
        if (margin in x.dims) != (name in _BY_MARGIN):
            raise ValueError(
                f"{name} must {'' if name in _BY_MARGIN else 'not '}have the dimension {margin!r}."
            )
    batch = dict.fromkeys(dim for x in values.values() for dim in x.dims if dim != margin)
    return margin, values, list(batch)


def _plain(values: dict[str, Any], dims: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: aligned(x, dims if name in _BY_MARGIN else dims[:-1]) for name, x in values.items()
    }


class _Family:
    _name: ClassVar[str]

    def __new__(
        cls,
        name: str,
        lam: Any = None,
        lam_shared: Any = None,
        rho: Any = None,
        *,
        core_dims: Any,
        dims: Any = None,
        observed: Any = None,
        frequencies: Any = None,
        **others: Any,
    ) -> XTensorVariable:
        given = {"lam": lam, "lam_shared": lam_shared, "rho": rho} | others
        margin, values, batch = _read(core_dims, given)
        data = observed_by_name(margin, batch, dims, observed, frequencies)
        order = data["dims"]
        rv = DISTRIBUTIONS[cls._name](name, **_plain(values, order), **data)
        return as_xtensor(rv, dims=order)

    @classmethod
    def dist(
        cls,
        lam: Any = None,
        lam_shared: Any = None,
        rho: Any = None,
        *,
        core_dims: Any,
        **others: Any,
    ) -> XTensorVariable:
        """Return the distribution without adding it to a model."""
        margin, values, batch = _read(
            core_dims, {"lam": lam, "lam_shared": lam_shared, "rho": rho} | others
        )
        order = (*batch, margin)
        return as_xtensor(DISTRIBUTIONS[cls._name].dist(**_plain(values, order)), dims=order)


class MPA(_Family):
    """:class:`pymc_polyaeppli.MPA`, with named dimensions.

    Parameters
    ----------
    lam : xtensor_like
        Each margin's own cluster rate, with the margins' dimension.
    lam_shared : xtensor_like
        The rate of shared clusters.
    rho : xtensor_like
        The chance that a cluster holds another event. It may have the margins' dimension.
    mu, share : xtensor_like
        The means, with the margins' dimension, and the share. They take the place of the rates.
    core_dims : str
        The margins' dimension.
    observed : xtensor_like or DataArray, optional
        The counts. A NaN is summed out exactly.

    Examples
    --------
    >>> import pymc.dims as pmd
    >>> with pm.Model(coords={"cover": ["fire", "theft"], "policy": range(5)}):
    ...     lam = pmd.HalfNormal("lam", dims="cover")
    ...     y = pa.dims.MPA(
    ...         "y", lam, 0.3, 0.1, core_dims="cover", dims=("policy", "cover")
    ...     )
    >>> y.dims
    ('policy', 'cover')
    """

    _name = "mpa"


class WMPA(_Family):
    """:class:`pymc_polyaeppli.WMPA`, with named dimensions.

    Parameters
    ----------
    lam, lam_shared, rho, core_dims, observed : xtensor_like, or a name
        As in :class:`pymc_polyaeppli.dims.MPA`.

    Examples
    --------
    >>> import pymc.dims as pmd
    >>> with pm.Model(coords={"cover": ["fire", "theft"], "policy": range(5)}):
    ...     lam = pmd.HalfNormal("lam", dims="cover")
    ...     y = pa.dims.WMPA(
    ...         "y", lam, 0.3, 0.1, core_dims="cover", dims=("policy", "cover")
    ...     )
    >>> y.dims
    ('policy', 'cover')
    """

    _name = "wmpa"


class GammaMPA(_Family):
    """:class:`pymc_polyaeppli.GammaMPA`, with named dimensions.

    Parameters
    ----------
    lam, lam_shared, rho, mu, share, core_dims, observed : xtensor_like, or a name
        As in :class:`pymc_polyaeppli.dims.MPA`.
    alpha : xtensor_like
        The multiplier's shape, above 0.

    Examples
    --------
    >>> import pymc.dims as pmd
    >>> with pm.Model(coords={"cover": ["fire", "theft"], "policy": range(5)}):
    ...     lam = pmd.HalfNormal("lam", dims="cover")
    ...     y = pa.dims.GammaMPA(
    ...         "y", lam, 0.3, 0.1, alpha=2.0, core_dims="cover", dims=("policy", "cover")
    ...     )
    >>> y.dims
    ('policy', 'cover')
    """

    _name = "gamma_mpa"


class NegBinMPA(_Family):
    """:class:`pymc_polyaeppli.NegBinMPA`, with named dimensions.

    Parameters
    ----------
    lam, lam_shared, rho, mu, share, core_dims, observed : xtensor_like, or a name
        As in :class:`pymc_polyaeppli.dims.MPA`.
    alpha_margins : xtensor_like
        Each margin's shape, above 0, with the margins' dimension.

    Examples
    --------
    >>> import pymc.dims as pmd
    >>> with pm.Model(coords={"cover": ["fire", "theft"], "policy": range(5)}):
    ...     lam = pmd.HalfNormal("lam", dims="cover")
    ...     y = pa.dims.NegBinMPA(
    ...         "y", lam, 0.3, 0.1, alpha_margins=lam, core_dims="cover", dims=("policy", "cover")
    ...     )
    >>> y.dims
    ('policy', 'cover')
    """

    _name = "nb_mpa"
