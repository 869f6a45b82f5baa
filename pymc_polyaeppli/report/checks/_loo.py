"""Leave-one-out cross-validation that respects frequencies."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import merge_cells
from pymc_polyaeppli._core.limits import MISSING, check_grid
from pymc_polyaeppli._core.matrices import row_blocks
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.bayes._posterior import (
    get_model,
    stored_counts,
    stored_frequencies,
    stored_rows,
    training_rows,
)
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.distributions._observed import frequencies_name
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._posterior import read_draws
from pymc_polyaeppli.report._prediction import Prediction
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


class _Observations(NamedTuple):
    """The rows with a recorded count. Equal ones may be merged."""

    counts: Ints
    frequencies: Ints
    origins: Ints
    """The row of `counts` behind each observation, in the model's order."""
    samples: tuple[int, ...]
    logp: Callable[[slice], Floats]
    """Gives some rows' log-likelihoods, by draw and row."""

    @classmethod
    def of_source(cls, source: PosteriorSource) -> Self:
        if source.changed:
            raise ValueError(
                f"The model's data {source.changed} are not those that the posterior saw, so none "
                "can be left out. Restore them with pm.set_data, or pass the model that was "
                "sampled."
            )

        def logp(rows: slice) -> Floats:
            counts = source.counts[rows]
            return np.array([source.law.logpmf(counts, p) for p in source.parameters(rows)])

        return cls(source.counts, source.frequencies, source.origins, source.samples, logp)

    @classmethod
    def of_stored_rows(cls, idata: xr.DataTree, design: Design) -> Self:
        rows = design.rows
        times = rows.frequencies[rows.informative]
        counts, frequencies, cells = merge_cells(rows.counts[rows.informative], times)
        draws = read_draws(idata, None, True, "loo")

        def logp(at: slice) -> Floats:
            view = Prediction(draws, None, len(counts[at])).view(recorded=True)
            return view.logpmf(counts[at]).reshape(-1, len(counts[at]))

        return cls(counts, frequencies, np.repeat(cells, times), draws.samples, logp)

    @classmethod
    def of_stored_logs(cls, idata: xr.DataTree, name: str, counts: Ints) -> Self:
        logs = idata["log_likelihood"][name].transpose("chain", "draw", ...).to_numpy()
        samples = logs.shape[:2]
        logs = logs.reshape(int(np.prod(samples)), -1)
        counts = counts.reshape(logs.shape[1], -1)
        times = stored_frequencies(idata, name)
        times = np.ones(len(counts), dtype=np.int64) if times is None else times
        kept = np.flatnonzero((counts != MISSING).any(axis=1) & (times > 0))
        origins = np.repeat(np.arange(len(kept)), times[kept])
        return cls(counts[kept], times[kept], origins, samples, lambda at: logs[:, kept[at]])


def _without_model(idata: xr.DataTree, var_name: str | None) -> _Observations:
    if var_name in (None, "y") and (design := stored_rows(idata)) is not None:
        return _Observations.of_stored_rows(idata, design)
    names = list(idata["log_likelihood"].data_vars) if "log_likelihood" in idata.children else []
    if var_name not in names and len(names) > (var_name is None):
        raise ValueError(f"var_name must be one of {names}; got {var_name!r}.")
    name = var_name or "".join(map(str, names))
    if name not in names or (counts := stored_counts(idata, name)) is None:
        raise ValueError(
            "This posterior holds neither its covariates nor its log-likelihood, so it needs its "
            "PyMC model: pass model=, or call inside `with model:`. For the draws of fit.sample(), "
            "that is pa.build_model with the fit's data and arguments."
        )
    return _Observations.of_stored_logs(idata, name, counts)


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
        None is needed if `build_model` had no formula, or if the posterior has its log-likelihood.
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
    if (model := get_model(idata, model, needed=False)) is None:
        return _of_observations(idata, _without_model(idata, var_name))
    try:
        source = PosteriorSource(idata, model, var_name)
    except PosteriorMismatch as mismatch:
        stored, repeats = idata.children.get("log_likelihood"), frequencies_name(mismatch.name)
        if stored is None or mismatch.name not in stored or repeats in model:
            raise
        return az.loo(idata, var_name=mismatch.name, pointwise=True)
    return _of_observations(idata, _Observations.of_source(source))


def _of_observations(idata: xr.DataTree, source: _Observations) -> Any:
    check_grid(float(source.frequencies.sum()), "The pointwise results", "Compare by AIC instead.")
    efficiency = _relative_efficiency(idata, source.samples)
    n_samples = int(np.prod(source.samples))
    parts, fitted = [], []
    step = max(1, CHUNK // n_samples)
    with progress("LOO", len(source.counts)) as advance:
        for rows in row_blocks(len(source.counts), step):
            logp = source.logp(rows)
            tree = az.from_dict({"log_likelihood": {"y": logp.reshape(*source.samples, -1)}})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # One warning covers all chunks.
                part = az.loo(tree, pointwise=True, reff=efficiency)
            parts.append(dataclasses.replace(part, log_weights=None))
            fitted.append(logsumexp(logp, axis=0) - np.log(n_samples))
            advance(logp.shape[1])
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
