"""Posterior predictions and scores for new rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.bayes._posterior import get_model, get_posterior
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._reading import read_rows_like

CHUNK = 2**20  # Counts drawn or scored at one time.


def _set_by_hand(idata: xr.DataTree, model: pm.Model | None, recipe: Recipe) -> dict[str, Any]:
    """Return the values that `pm.do` gave to variables, before sampling or after."""
    names, values = recipe.variables(), {}
    if (stored := idata.children.get("constant_data")) is not None:
        values = {name: stored[name].to_numpy() for name in names if name in stored}
    for x in () if model is None else model.data_vars:
        if x.name in names:
            values[x.name] = x.eval(mode=INTERPRETED)
        elif x.name in idata["posterior"]:
            raise ValueError(
                f"pm.do set {x.name!r}, which predictions do not read. Set one of {list(names)}."
            )
    return values


class _Draws:
    """A posterior's draws of the parameters of new rows."""

    def __init__(self, idata: Any, model: Any, with_groups: bool, what: str) -> None:
        check_flag("group_effects", with_groups)
        recipe = Recipe.of_posterior(idata) if isinstance(idata, xr.DataTree) else None
        model = get_model(idata, model, needed=recipe is None)
        if (recipe := recipe or Recipe.of_model(model)) is None:
            raise ValueError(
                f"{what} needs a model as build_model returned it. For a model of your own, use "
                "pm.set_data and pm.sample_posterior_predictive."
            )
        self.spec = recipe.spec if with_groups else recipe.spec.without_pooled_terms()
        dims, given = recipe.variables(with_groups), _set_by_hand(idata, model, recipe)
        self.posterior = get_posterior(
            idata, {x: dims[x] for x in dims if x not in given}, recipe.coords
        )
        self.samples = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        self.values = {str(name): x.to_numpy() for name, x in self.posterior.items()}
        for name in given.keys() & dims.keys():
            shape = tuple(len(recipe.coords[dim]) for dim in dims[name])
            self.values[name] = np.broadcast_to(given[name], self.samples + shape)

    def chunks(
        self, frame: pd.DataFrame, x: Covariates | None, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Parameters]]:
        """Yield some rows, and their parameters by chain, draw and row."""
        values = dict(self.values)
        for term in self.spec.terms:
            values |= term.for_new_rows(values, x, rng)  # type: ignore[arg-type]
        step = max(1, CHUNK // (self.samples[0] * self.samples[1] * self.spec.k))
        with progress("Predictions", len(frame)) as advance:
            for rows in (slice(start, start + step) for start in range(0, len(frame), step)):
                found = self.spec.parameters(values, None if x is None else x.take(rows))
                yield rows, found.with_new_axis() if x is None else found
                advance(step)


def predict(
    idata: xr.DataTree,
    new_frame: Any,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    group_effects: bool = True,
) -> xr.DataTree:
    """Predict the true counts of new rows, from the posterior of a model that `build_model` made.

    The posterior carries its own terms, levels and transforms. A level of a grouping factor that
    it has not seen gets effects drawn from the population, the same for all its rows.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`. It is not changed.
    new_frame : DataFrame
        The covariates, groups and exposure of any number of rows.
    model : Model, optional
        Needed only for a posterior from release 0.1, or one without its ``constant_data``. The
        default is the model in context, if there is one.
    random_seed : int or Generator, optional
        The seed of the draws.
    group_effects : bool
        If False, all group effects are zero, and the frame needs no group columns.

    Returns
    -------
    DataTree
        Its ``predictions`` group has the drawn counts ``y`` and their expected value ``mean``,
        each by chain, draw, row and margin.
    """
    draws = _Draws(idata, model, group_effects, "predict")
    frame, rng, spec = as_frame(new_frame), np.random.default_rng(random_seed), draws.spec
    shape = (*draws.samples, len(frame), spec.k)
    advice = "Predict fewer rows at a time, or thin the draws."
    check_grid(float(np.prod(shape)), "These predictions", advice)
    x = spec.covariates(frame)
    law = spec.population_law(x)
    y, mean = np.empty(shape, dtype=np.int64), np.empty(shape)
    for rows, parameters in draws.chunks(frame, x, rng):
        y[:, :, rows] = law.draws(parameters, y[:, :, rows].shape[:-1], rng)
        mean[:, :, rows] = law.mean(parameters)

    labelled = frame.index.is_unique and frame.index.nlevels == 1
    coords = {
        "chain": draws.posterior["chain"],
        "draw": draws.posterior["draw"],
        "row": frame.index.to_numpy() if labelled else range(len(frame)),
        "margin": list(spec.margins),
    }
    dims = tuple(coords)
    predictions = xr.Dataset({"y": (dims, y), "mean": (dims, mean)}, coords)
    return xr.DataTree.from_dict({"predictions": predictions})


def score(
    idata: xr.DataTree,
    new: Any,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    group_effects: bool = True,
) -> pd.Series:
    """Score new rows by the posterior of a model that `build_model` made.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`.
    new : DataFrame
        Rows with their counts, covariates, groups and exposure.
    model : Model, optional
        Needed only for a posterior from release 0.1, or one without its ``constant_data``.
    random_seed : int or Generator, optional
        The seed of the effects of groups that the posterior has not seen.
    group_effects : bool
        If False, all group effects are zero, and the frame needs no group columns.

    Returns
    -------
    Series
        The log of each row's probability, averaged over the draws, for its counts as they would
        be recorded. Its sum over held-out rows compares with that of `Fit.score`.
    """
    draws = _Draws(idata, model, group_effects, "score")
    given, spec = read_rows_like(draws.spec, new, "score"), draws.spec
    x, scores = given.covariates, np.empty(len(given.index))
    law = spec.as_recorded(spec.population_law(x))
    for rows, parameters in draws.chunks(given.frame, x, np.random.default_rng(random_seed)):
        logp = law.logpmf(given.rows.counts[rows], parameters)
        scores[rows] = logsumexp(logp, axis=(0, 1)) - np.log(np.prod(draws.samples))
    return pd.Series(scores, given.index, name="score")
