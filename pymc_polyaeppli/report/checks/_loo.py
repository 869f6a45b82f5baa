"""Leave-one-out cross-validation that respects frequencies."""

import dataclasses
import hashlib
import warnings
from typing import Any
from weakref import WeakValueDictionary

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.bayes._posterior import get_model, training_rows
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.distributions._observed import frequencies_name
from pymc_polyaeppli.report._posterior import read_draws
from pymc_polyaeppli.report._report import unwrapped
from pymc_polyaeppli.report.checks._consistency import PosteriorMismatch
from pymc_polyaeppli.report.checks._groups import group_likelihoods
from pymc_polyaeppli.report.checks._posterior_source import PosteriorSource

CHUNK = 2**21  # Log-likelihoods held at one time: 16 MB, of which ArviZ makes a few copies.


def _relative_efficiency(idata: xr.DataTree, samples: tuple[int, ...]) -> float:
    """Return the effective share of the draws, as `az.loo` measures it.

    A constant, such as the diagonal of a correlation matrix, has no effective sample size.
    """
    if samples[0] == 1:
        return 1.0
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = az.ess(idata["posterior"].to_dataset(), method="mean")
    each = np.hstack([x.to_numpy().ravel() for x in sizes.values()])
    return float(np.nanmean(each) / np.prod(samples))


_results: WeakValueDictionary[tuple[bytes, bytes, int], Any] = WeakValueDictionary()
"""The results that the user still holds, by digests of their observations and of their order."""


def _warn_of_another_order(rows: Ints, result: Any) -> None:
    """`az.compare` pairs observations by position, and cannot tell if their orders differ."""
    observations, order = (hashlib.sha256(x).digest() for x in (rows[np.lexsort(rows.T)], rows))
    if any(theirs == observations and other != order for theirs, other, _ in _results):
        warn(
            "An earlier pa.loo scored these observations in another order, as a table sorts its "
            "frame's rows. Between the two, az.compare would give a wrong dse and wrong weights. "
            "Build both models on the same table, or on the same frame."
        )
    _results[observations, order, id(result)] = result


def _by_group(idata: xr.DataTree, model: Any, group: str) -> Any:
    draws = read_draws(idata, model, True, "group=")
    rows = training_rows(idata, get_model(idata, model))
    if rows is None or rows.data is None:
        raise ValueError("group= needs the model that build_model returned for a data frame.")
    codes, levels = pd.factorize(complete_column(rows.data, group, "group"), sort=True)
    logs = xr.DataArray(group_likelihoods(draws, rows, codes), dims=("chain", "draw", "level"))
    tree = xr.DataTree.from_dict(
        {"log_likelihood": xr.Dataset({"y": logs}, {"level": np.asarray(levels)})}
    )
    return az.loo(tree, pointwise=True, reff=_relative_efficiency(idata, logs.shape[:2]))


def loo(
    idata: xr.DataTree, *, model: Any = None, var_name: str | None = None, group: str | None = None
) -> Any:
    """Estimate predictive accuracy by PSIS-LOO, leaving out one observation at a time.

    `arviz.compare` pairs observations by position, so build its models on the same table, or on the
    same frame. Another order than that of a result still in use gets a warning.

    On a frequency table `az.loo` counts each cell once, which is wrong. This gives what `az.loo`
    gives on the table's rows, and it needs no log-likelihood group.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`.
    model : Model, optional
        Any model that observes one of this library's distributions; by default the one in context.
    var_name : str, optional
        Which variable, if it observes several.
    group : str, optional
        For a model from `build_model`: a column whose levels are left out whole. Each is scored
        jointly, with the effects of terms that are nested in it integrated out.

    Returns
    -------
    ELPDData
        Pointwise, for `az.compare`. Observations come in the order of the model's rows. A table
        sorts its rows, so compare it only with models of that table or of its ``to_rows()``.
    """
    idata, model = unwrapped(idata, model)
    if group is not None:
        return _by_group(idata, model, group)
    try:
        source = PosteriorSource(idata, model, var_name)
    except PosteriorMismatch as mismatch:
        stored, repeats = idata.children.get("log_likelihood"), frequencies_name(mismatch.name)
        if stored is None or mismatch.name not in stored or repeats in get_model(idata, model):
            raise
        return az.loo(idata, var_name=mismatch.name, pointwise=True)
    if source.changed:
        raise ValueError(
            f"The model's data {source.changed} are not those that the posterior saw, so none can "
            "be left out. Restore them with pm.set_data, or pass the model that was sampled."
        )
    check_grid(float(source.frequencies.sum()), "The pointwise results", "Compare by AIC instead.")
    efficiency = _relative_efficiency(idata, source.samples)
    n_samples = int(np.prod(source.samples))
    parts, fitted = [], []
    step = max(1, CHUNK // n_samples)
    with progress("LOO", len(source.counts)) as advance:
        for rows in (slice(start, start + step) for start in range(0, len(source.counts), step)):
            counts = source.counts[rows]
            logp = np.array([source.law.logpmf(counts, p) for p in source.parameters(rows)])
            tree = az.from_dict({"log_likelihood": {"y": logp.reshape(*source.samples, -1)}})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # One warning covers all chunks.
                part = az.loo(tree, pointwise=True, reff=efficiency)
            parts.append(dataclasses.replace(part, log_weights=None))
            fitted.append(logsumexp(logp, axis=0) - np.log(n_samples))
            advance(len(counts))
    origins = source.origins
    elpd, pareto_k = (
        xr.DataArray(
            np.hstack([getattr(part, name) for part in parts])[origins],
            {"observation": np.arange(len(origins))},
            name=name,
        )
        for name in ("elpd_i", "pareto_k")
    )
    if unreliable := int((pareto_k > parts[0].good_k).sum()):
        warn(
            f"Pareto k is above {parts[0].good_k:.2f} for {unreliable} observations, so LOO may "
            "be too hopeful about them. The result's pareto_k shows which they are. With small "
            "groups, leave those out whole, as in group='site'."
        )
    result = dataclasses.replace(
        parts[0],
        elpd=float(elpd.sum()),
        se=float(elpd.std(ddof=1) * np.sqrt(elpd.size)),
        p=float(source.frequencies @ np.hstack(fitted) - elpd.sum()),
        n_data_points=elpd.size,
        warning=bool(unreliable),
        elpd_i=elpd,
        pareto_k=pareto_k,
    )
    _warn_of_another_order(source.counts[origins], result)
    return result
