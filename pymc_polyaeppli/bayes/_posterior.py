"""Checks that a posterior and a model belong together."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable


def get_model(model: Any) -> pm.Model:
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise ValueError(
            "A posterior needs its PyMC model: pass model=, or call inside `with model:`."
        )
    return model


def get_posterior(idata: Any, model: pm.Model, variables: Sequence[TensorVariable]) -> xr.Dataset:
    """Return the variables' draws, with the axes and labels in the model's order."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ValueError(
            f"Expected the result of pm.sample, with a posterior; got {type(idata).__name__}."
        )
    posterior, names = idata["posterior"].to_dataset(), [variable.name for variable in variables]
    if absent := [name for name in (*names, "chain", "draw") if name not in posterior]:
        raise ValueError(f"The posterior has no {absent}. Is it this model's, and whole?")
    for name in names:
        for dim in model.named_vars_to_dims.get(name) or ():
            labels, found = model.coords.get(dim), posterior.indexes.get(dim)
            if labels and found is not None and not found.equals(pd.Index(labels)):
                raise ValueError(f"The posterior and the model label {dim!r} differently.")
    return posterior[[*names, "chain", "draw"]].transpose("chain", "draw", ...)
