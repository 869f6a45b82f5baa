"""Checks that a posterior and a model belong together."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_polyaeppli.bayes._recipe import Recipe


def get_model(idata: Any, model: Any) -> pm.Model:
    """Return the model of a posterior: the one given, or else the one in context."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ValueError(
            f"Expected the result of pm.sample, with a posterior; got {type(idata).__name__}. "
            "A result of pa.fit has its own predict, and aic in place of LOO."
        )
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise ValueError(
            "A posterior needs its PyMC model: pass model=, or call inside `with model:`."
        )
    if recipe := Recipe.of(model):
        recipe.require_own(idata)
    return model


def get_posterior(idata: xr.DataTree, model: pm.Model, names: Sequence[str]) -> xr.Dataset:
    """Return the variables' draws, with the axes and labels in the model's order."""
    posterior = idata["posterior"].to_dataset()
    if absent := [name for name in (*names, "chain", "draw") if name not in posterior]:
        raise ValueError(f"The posterior has no {absent}. Is it this model's, and whole?")
    for name in names:
        for dim in model.named_vars_to_dims.get(name) or ():
            labels, found = model.coords.get(dim), posterior.indexes.get(dim)
            if labels and found is not None and not found.equals(pd.Index(labels)):
                raise ValueError(f"The posterior and the model label {dim!r} differently.")
    return posterior[[*names, "chain", "draw"]].transpose("chain", "draw", ...)
