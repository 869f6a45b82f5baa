"""Posterior predictions for new rows."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.bayes._groups import row_effects
from pymc_polyaeppli.bayes._posterior import get_model, get_posterior
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._design import as_frame

CHUNK = 2**20  # Counts drawn at one time.


def predict(
    idata: xr.DataTree, new_frame: Any, *, model: pm.Model | None = None, random_seed: Any = None
) -> xr.DataTree:
    """Predict the counts of new rows from the posterior of a model that `build_model` made.

    A level of a grouping factor that the model has not seen gets effects drawn from the
    population, the same for all its rows. Neither the model nor `idata` is changed.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`.
    new_frame : DataFrame
        The covariates, groups and exposure of any number of rows.
    model : Model, optional
        The default is the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    DataTree
        Its ``predictions`` group has the drawn counts ``y`` and their expected value ``mean``,
        each by chain, draw, row and margin.
    """
    model = get_model(idata, model)
    frame, rng = as_frame(new_frame), np.random.default_rng(random_seed)
    if (recipe := Recipe.of(model)) is None:
        raise ValueError(
            "predict needs a model as build_model returned it. For a model of your own, use "
            "pm.set_data and pm.sample_posterior_predictive."
        )
    posterior = get_posterior(idata, model, recipe.variables(model))
    samples, k = (posterior.sizes["chain"], posterior.sizes["draw"]), len(recipe.names)
    shape = (*samples, len(frame), k)
    advice = "Predict fewer rows at a time, or thin the draws."
    check_grid(float(np.prod(shape)), "These predictions", advice)
    covariates = None if recipe.design is None else recipe.design.covariates(frame)
    groups = []
    for group in recipe.groups:
        codes, unseen = group.level_codes(frame)
        effects, matrix = group.draw(posterior, unseen, rng), group.grouping.terms.evaluate(frame)
        groups.append((group, effects, codes, matrix))
    values = {name: variable.to_numpy() for name, variable in posterior.items()}
    rho = values["rho_margins"] if "rho_margins" in values else values["rho"][..., None]
    extras = tuple(values[name][..., None] for name in recipe.family.extras)

    y, mean = np.empty(shape, dtype=np.int64), np.empty(shape)
    step = max(1, CHUNK // (samples[0] * samples[1] * k))
    for rows in (slice(start, start + step) for start in range(0, len(frame), step)):
        if covariates is None:
            lam, lam_shared = values["lam"][:, :, None], values["lam_shared"][:, :, None]
        else:
            own, shared = covariates.take(rows).log_rates(values["beta"], values["beta_shared"])
            for group, effects, codes, matrix in groups:
                target = own if group.margins else shared[..., None]
                target += row_effects(effects, codes[rows], matrix[rows])
            lam, lam_shared = np.exp(own), np.exp(shared)
        parameters = Parameters(lam, lam_shared, rho[:, :, None], extras)
        y[:, :, rows] = recipe.family.sample(parameters, y[:, :, rows].shape[:-1], rng)
        mean[:, :, rows] = recipe.family.mean(parameters)

    labelled = frame.index.is_unique and frame.index.nlevels == 1
    coords = {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        "row": frame.index.to_numpy() if labelled else range(len(frame)),
        "margin": list(recipe.names),
    }
    dims = tuple(coords)
    predictions = xr.Dataset({"y": (dims, y), "mean": (dims, mean)}, coords)
    return xr.DataTree.from_dict({"predictions": predictions})
