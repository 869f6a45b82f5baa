"""Checks that a posterior and a model belong together."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._rows import Rows
from pymc_polyaeppli.distributions._observed import frequencies_name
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
            "A posterior needs its PyMC model: pass model=, or call inside `with model:`. For the "
            "draws of fit.sample(), that is pa.build_model with the fit's data and arguments."
        )
    if recipe := Recipe.of_model(model):
        recipe.require_own(idata)
    return model


def training_rows(idata: xr.DataTree, model: pm.Model | None) -> Design | None:
    """Return the rows of a model from `build_model`, if they are those that the posterior saw."""
    if model is None or (design := getattr(model, ROWS, None)) is None:
        return None
    counts = stored_counts(idata, "y")
    is_other = counts is not None and not np.array_equal(counts, design.rows.counts)
    if Recipe.of_design(design).has_other_rows(idata) or is_other:
        raise ValueError(
            "The model was built on other rows than the posterior saw. Pass the model that was "
            "sampled, and give other rows to each method as new=."
        )
    return design


def stored_frequencies(idata: xr.DataTree, name: str) -> Ints | None:
    """Return how often each row of an observed variable was seen, if it came with frequencies."""
    constants = idata.children.get("constant_data")
    if constants is None or frequencies_name(name) not in constants:
        return None
    return constants[frequencies_name(name)].to_numpy().astype(np.int64)


def stored_counts(idata: xr.DataTree, name: str) -> Ints | None:
    """Return an observed variable's counts, with MISSING for those that were not recorded."""
    observed = idata.children.get("observed_data")
    if observed is None or name not in observed:
        return None
    counts = observed[name].to_numpy()
    return np.where(counts >= 0, counts, MISSING).astype(np.int64)


def stored_rows(idata: xr.DataTree) -> Design | None:
    """Return the rows of a model with no formula, all of which its posterior holds."""
    recipe, counts = Recipe.of_posterior(idata), stored_counts(idata, "y")
    if recipe is None or recipe.spec.has_formula or counts is None:
        return None
    spec, frequencies = recipe.spec, stored_frequencies(idata, "y")
    times = np.ones(len(counts), dtype=np.int64) if frequencies is None else frequencies
    rows = Rows(counts, times, spec.margins, spec.upper)
    is_table = "cell" in idata["observed_data"].dims
    return Design(spec, rows, pd.RangeIndex(len(counts)), is_table=is_table)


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
