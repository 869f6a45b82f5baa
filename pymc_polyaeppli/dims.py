"""The families for `pymc.dims`, in which axes are matched by name and not by position."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.dims import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS

__all__ = ["MPA", "WMPA", "GammaMPA", "NegBinMPA"]

_BY_MARGIN = ("lam", "rho_margins", "alpha_margins")


def _in_model_order(value: Any, margin: str | None = None) -> Any:
    """Return a labelled array with its labels in the order that the model in context lists them."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None or not isinstance(value, xr.DataArray):
        return value
    for dim, found in value.indexes.items():
        labels = model.coords.get(dim)
        if labels and (dim == margin or (found.is_unique and set(found) == set(labels))):
            value = value.sel({dim: list(labels)})
    return value


def _by_row(frequencies: Any, rows: xr.DataArray) -> Any:
    """Return frequencies in the model's order. Without the rows' labels, they go by position."""
    if np.shape(frequencies) != rows.shape or rows.name not in rows.indexes:
        return _in_model_order(frequencies)
    labels = rows.to_index()
    series = frequencies.to_series() if isinstance(frequencies, xr.DataArray) else frequencies
    if isinstance(series, pd.Series) and labels.is_unique and set(series.index) == set(labels):
        frequencies = series.loc[labels]
    return _in_model_order(rows.copy(data=np.asarray(frequencies))).to_numpy()


def _named(name: str, value: Any) -> XTensorVariable:
    try:
        return as_xtensor(value)
    except TypeError:
        raise ValueError(
            f"{name} must have dims. Use pymc.dims.as_xtensor(..., dims=...)."
        ) from None


def _aligned(x: XTensorVariable, dims: tuple[str, ...]) -> Any:
    """Return a plain tensor with these axes, of length one where x lacks them."""
    present = [dim for dim in dims if dim in x.dims]
    return x.transpose(*present).values.dimshuffle(
        [present.index(d) if d in present else "x" for d in dims]
    )


def _read(core_dims: Any, given: dict[str, Any]) -> tuple[str, dict[str, Any], list[str]]:
    """Return the margins' dimension, the named parameters, and their batch dimensions."""
    core = [core_dims] if isinstance(core_dims, str) else list(core_dims or ())
    if len(core) != 1:
        raise ValueError(f"core_dims must name the margins' dimension; got {core_dims!r}.")
    (margin,) = core
    values = {
        name: _named(name, _in_model_order(x, margin)) for name, x in given.items() if x is not None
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
        name: _aligned(x, dims if name in _BY_MARGIN else dims[:-1]) for name, x in values.items()
    }


class _Family:
    _name: ClassVar[str]

    def __new__(
        cls,
        name: str,
        lam: Any,
        lam_shared: Any,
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
        if not isinstance(observed, xr.DataArray | None):
            observed = _named("observed", observed)
        asked = [dims] if isinstance(dims, str) else [x for x in dims or () if x is not ...]
        listed = [*asked, *(() if observed is None else observed.dims), *batch]
        order = (*dict.fromkeys(str(dim) for dim in listed if dim != margin), margin)
        if isinstance(observed, xr.DataArray):
            if frequencies is not None and observed.ndim == 2:
                frequencies = _by_row(frequencies, observed[order[0]])
            observed = _in_model_order(observed, margin).transpose(*order).to_numpy()
        elif observed is not None:
            observed = observed.transpose(*order).values
        distribution = DISTRIBUTIONS[cls._name]
        rv = distribution(
            name, **_plain(values, order), dims=order, observed=observed, frequencies=frequencies
        )
        return as_xtensor(rv, dims=order)

    @classmethod
    def dist(
        cls, lam: Any, lam_shared: Any, rho: Any = None, *, core_dims: Any, **others: Any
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
    lam : xtensor_like
        Each margin's own cluster rate, with the margins' dimension.
    lam_shared : xtensor_like
        The rate of shared clusters.
    rho : xtensor_like
        The chance that a cluster holds another event. It may have the margins' dimension.
    core_dims : str
        The margins' dimension.
    observed : xtensor_like or DataArray, optional
        The counts. A NaN is summed out exactly.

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
    lam : xtensor_like
        Each margin's own cluster rate, with the margins' dimension.
    lam_shared : xtensor_like
        The rate of shared clusters.
    rho : xtensor_like
        The chance that a cluster holds another event. It may have the margins' dimension.
    alpha : xtensor_like
        The multiplier's shape, above 0.
    core_dims : str
        The margins' dimension.
    observed : xtensor_like or DataArray, optional
        The counts. A NaN is summed out exactly.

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
    lam : xtensor_like
        Each margin's own cluster rate, with the margins' dimension.
    lam_shared : xtensor_like
        The rate of shared clusters.
    rho : xtensor_like
        The chance that a cluster holds another event. It may have the margins' dimension.
    alpha_margins : xtensor_like
        Each margin's shape, above 0, with the margins' dimension.
    core_dims : str
        The margins' dimension.
    observed : xtensor_like or DataArray, optional
        The counts. A NaN is summed out exactly.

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
