"""Checks that a posterior and a model belong together."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.model._design import Design

ROWS = "_polyaeppli_rows"  # The attribute of a model that holds its design. A copy lacks it.


def require_posterior(idata: Any) -> None:
    if isinstance(idata, xr.DataTree) and "prior" in idata and "posterior" not in idata:
        raise ValueError(
            "These draws have no posterior. For a prior predictive check, pass group='prior' to "
            "predictive_frequencies, goodness_of_fit or Posterior."
        )
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        kind = type(idata).__name__
        advice = " A result of pa.fit has its own predict and score, and aic in place of LOO."
        raise ValueError(
            f"Expected the result of pm.sample, with a posterior; got {kind}."
            + advice * (kind == "Fit")
        )


def get_model(idata: Any, model: Any, needed: bool = True) -> Any:
    """Return the model of a posterior: the one given, or else the one in context, or else None."""
    require_posterior(idata)
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if model is None and not needed:
        return None
    if not isinstance(model, pm.Model):
        raise ValueError(
            "A posterior needs its PyMC model: pass model=, or call inside `with model:`."
        )
    if recipe := Recipe.of_model(model):
        recipe.require_own(idata)
    return model


def training_rows(idata: xr.DataTree, model: pm.Model | None) -> Design | None:
    """Return the rows of a model from `build_model`, if they are those that the posterior saw."""
    if model is None or (design := getattr(model, ROWS, None)) is None:
        return None
    observed = idata.children.get("observed_data")
    counts = None if observed is None or "y" not in observed else observed["y"].to_numpy()
    is_other = counts is not None and not np.array_equal(
        np.maximum(np.nan_to_num(counts, nan=-1), -1), np.maximum(design.rows.counts, -1)
    )
    if Recipe.of_design(design).has_other_rows(idata) or is_other:
        raise ValueError(
            "The model was built on other rows than the posterior saw. Pass the model that was "
            "sampled, and give other rows to each method as new=."
        )
    return design


def _same_labels(found: pd.Index, labels: Any) -> bool:
    """Release 0.1 left brackets out of labels: it has I(x + z ** 2) for I((x + z) ** 2)."""
    if found.equals(pd.Index(labels)):
        return True
    bare = [[re.sub("[()]", "", str(label)) for label in each] for each in (found, labels)]
    fewer = all(str(a).count("(") <= str(b).count("(") for a, b in zip(found, labels, strict=False))
    return bare[0] == bare[1] and fewer


def get_posterior(
    idata: xr.DataTree, dims: Mapping[str, Sequence[Any]], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Return the draws of the variables in `dims`, if they have the labels that are expected."""
    posterior = idata["posterior"].to_dataset()
    if absent := [name for name in (*dims, "chain", "draw") if name not in posterior]:
        advice = "Is it this model's, and whole?"
        if all(name.endswith("_offset") for name in absent):
            advice = "Bambi drops those unless you pass omit_offsets=False to its fit."
        raise ValueError(f"The posterior has no {absent}. {advice}")
    for dim in dict.fromkeys(dim for each in dims.values() for dim in each):
        labels, found = coords.get(dim), posterior.indexes.get(dim)
        if labels and found is not None and not _same_labels(found, labels):
            raise ValueError(f"The posterior and the model label {dim!r} differently.")
    posterior = posterior[[*dims, "chain", "draw"]].transpose("chain", "draw", ...)
    for name, order in dims.items():
        if set(order) == set(posterior[name].dims[2:]):
            posterior[name] = posterior[name].transpose("chain", "draw", *order)
    return posterior
