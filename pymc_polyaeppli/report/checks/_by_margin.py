"""Observed counts, predictive draws and log-likelihoods, with a variable for each margin."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import MAX_GRID, MISSING, check_grid
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._prediction import Prediction

LEAST_DRAWS = 100  # Fewer make no check, and so are refused as a default.
OBSERVATION = "observation"


def draws_that_fit(rows: Design) -> int:
    """Return the most draws whose arrays stay within the limit of a grid."""
    n_counts = float(rows.rows.frequencies.sum()) * rows.spec.k
    advice = (
        "For a table, use pa.predictive_frequencies and pa.loo. Otherwise give fewer rows as new=."
    )
    check_grid(n_counts * LEAST_DRAWS, "These draws", advice)
    return int(MAX_GRID // n_counts)


def _variable_names(margins: Sequence[str]) -> list[str]:
    """A variable may hold no slash, and may not be named as a dimension is."""
    names: list[str] = []
    for name in (margin.replace("/", "_") for margin in margins):
        while name in ("chain", "draw", OBSERVATION, *names):
            name += "_"
        names.append(name)
    return names


def _draws_and_logs(
    prediction: Prediction, rows: Design, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return both by chain, draw, observation and margin. A row is repeated by its frequency."""
    counts, frequencies = rows.rows.counts, rows.rows.frequencies
    ends = np.append(0, frequencies.cumsum())
    shape = *prediction.fitted.samples, ends[-1], rows.spec.k
    draws, logs = np.empty(shape, dtype=np.int64), np.empty(shape)
    for at, part in prediction.parts():
        view = part.view(recorded=True)
        each = np.repeat(np.arange(part.n_rows), frequencies[at])
        observations = slice(ends[at.start], ends[at.stop])
        for i in range(rows.spec.k):
            logs[:, :, observations, i] = view.select([i]).logpmf(counts[at, [i]])[..., each]
        for chain in range(shape[0]):
            repeated = view.take(chain).take((slice(None), each))
            draws[chain, :, observations] = repeated.draws(repeated.batch_shape, rng)
    return draws, logs


def by_margin(
    prediction: Prediction, rows: Design, posterior: xr.Dataset, rng: np.random.Generator
) -> xr.DataTree:
    """`posterior` has the draws that the prediction is of."""
    size = float(rows.rows.frequencies.sum()) * rows.spec.k * np.prod(prediction.fitted.samples)
    check_grid(size, "These draws", "Ask for fewer draws.")
    draws, logs = _draws_and_logs(prediction, rows, rng)
    counts = np.repeat(rows.rows.counts, rows.rows.frequencies, axis=0)
    is_recorded = counts != MISSING
    have_same_rows = (is_recorded == is_recorded[:, :1]).all()

    observed, predictive, likelihood = {}, {}, {}
    samples = {"chain": posterior["chain"].to_numpy(), "draw": posterior["draw"].to_numpy()}
    for i, name in enumerate(_variable_names(rows.spec.margins)):
        if len(at := np.flatnonzero(is_recorded[:, i])):
            coords = {OBSERVATION if have_same_rows else f"{name}_{OBSERVATION}": at}
            observed[name] = xr.DataArray(counts[at, i], coords)
            predictive[name] = xr.DataArray(draws[..., i][..., at], samples | coords)
            likelihood[name] = xr.DataArray(logs[..., i][..., at], samples | coords)
    groups = {"observed_data": observed, "posterior_predictive": predictive}
    groups["log_likelihood"] = likelihood
    datasets = {group: xr.Dataset(variables) for group, variables in groups.items()}
    return xr.DataTree.from_dict({"posterior": posterior, **datasets})
