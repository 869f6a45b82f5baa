"""Arrays whose axes are matched by name, for `pa.dims` and the wrappers that take its families."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.xtensor.type import XTensorVariable

from pymc_polyaeppli._core.parameters import Parameter


def in_model_order(value: Any, margin: str | None = None) -> Any:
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
        return in_model_order(frequencies)
    labels = rows.to_index()
    series = frequencies.to_series() if isinstance(frequencies, xr.DataArray) else frequencies
    if isinstance(series, pd.Series) and labels.is_unique and set(series.index) == set(labels):
        frequencies = series.loc[labels]
    return in_model_order(rows.copy(data=np.asarray(frequencies))).to_numpy()


def named(name: str, value: Any) -> XTensorVariable:
    from pymc.dims import as_xtensor  # Only users of named axes should load it.

    try:
        return as_xtensor(value)
    except TypeError:
        raise ValueError(
            f"{name} must have dims. Use pymc.dims.as_xtensor(..., dims=...)."
        ) from None


def aligned(x: XTensorVariable, dims: tuple[str, ...]) -> Any:
    """Return a plain tensor with these axes, of length one where x lacks them."""
    present = [dim for dim in dims if dim in x.dims]
    return x.transpose(*present).values.dimshuffle(
        [present.index(d) if d in present else "x" for d in dims]
    )


def observed_by_name(
    margin: str, batch: Sequence[str], dims: Any, observed: Any, frequencies: Any
) -> dict[str, Any]:
    """Return the `dims`, `observed` and `frequencies` that a plain distribution takes."""
    if not isinstance(observed, xr.DataArray | None):
        observed = named("observed", observed)
    asked = [dims] if isinstance(dims, str) else [x for x in dims or () if x is not ...]
    listed = [*asked, *(() if observed is None else observed.dims), *batch]
    order = (*dict.fromkeys(str(dim) for dim in listed if dim != margin), margin)
    if isinstance(observed, xr.DataArray):
        if frequencies is not None and observed.ndim == 2:
            frequencies = _by_row(frequencies, observed[order[0]])
        observed = in_model_order(observed, margin).transpose(*order).to_numpy()
    elif observed is not None:
        observed = observed.transpose(*order).values
    return {"dims": order, "observed": observed, "frequencies": frequencies}


def names_of(dist: Any) -> tuple[str, ...]:
    """Return the axes of a family from `pa.dims`, or of a wrapper round one; else nothing."""
    if isinstance(dist, XTensorVariable):
        return dist.dims
    return getattr(getattr(dist, "tag", None), "named_axes", ())


def without_names(dist: Any) -> Any:
    return dist.owner.inputs[0] if isinstance(dist, XTensorVariable) and dist.owner else dist


def with_names(dist: Any, order: tuple[str, ...]) -> Any:
    """Return the same distribution with these axes, which include its own."""
    names, rv = names_of(dist), without_names(dist)
    op, pattern = rv.owner.op, [names.index(x) if x in names else "x" for x in order[:-1]]
    values = []
    for parameter, x in zip(op.law.parameters, op.dist_params(rv.owner), strict=True):
        n_batch, n_core = len(names) - 1, len(parameter.axes)
        full = x[(None,) * (n_batch + n_core - x.ndim)] if x.ndim < n_batch + n_core else x
        values.append(full.dimshuffle([*pattern, *range(n_batch, n_batch + n_core)]))
    result = op.rebuild_rv(*values)
    result.tag.named_axes = order
    return result


def aligned_with(dist: Any, parameter: Parameter, value: Any) -> Any:
    """Return a wrapper's parameter with a named distribution's batch axes, and then its own."""
    if not (names := names_of(dist)) or not isinstance(value, xr.DataArray | XTensorVariable):
        return value
    x = named(parameter.name, in_model_order(value, names[-1]))
    own = sorted((dim for dim in x.dims if dim not in names[:-1]), key=lambda dim: dim == names[-1])
    if len(own) != len(parameter.axes) or (len(own) == 2 and own[-1] != names[-1]):
        raise ValueError(
            f"{parameter.name} has the dims {x.dims}. Besides any of the distribution's "
            f"{names[:-1]}, it must have one for each of {parameter.axes}, with {names[-1]!r} for "
            "the rates."
        )
    return aligned(x, (*names[:-1], *own))
