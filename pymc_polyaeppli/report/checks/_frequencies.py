"""Replicated frequency tables beside the observed one."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_polyaeppli._core.arguments import margin_positions
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli.report.checks._arguments import read_source
from pymc_polyaeppli.report.checks._classes import PairTables


def predictive_frequencies(
    result: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    group: str = "posterior",
    margins: Any = None,
    replications: int | None = None,
    random_seed: Any = None,
) -> xr.DataTree:
    """Draw data sets like the observed one, and tabulate each pair of margins.

    A margin's classes are its counts up to the largest seen, or 16 ranges of them; then a
    remainder such as ``10+``; then ``missing``, if it ever is. So each pair's table sums to n.

    Parameters
    ----------
    result : Fit, Posterior or DataTree
        The result of `fit`, or of `pm.sample`.
    model : Model, optional
        For a posterior: any model that observes one of this library's distributions. The default
        is the model in context.
    var_name : str, optional
        Which variable, if the model observes several.
    group : {"posterior", "prior"}
        Which draws to check. Those of `pm.sample_prior_predictive` give a prior predictive check.
    margins : list of str, optional
        The margins to tabulate. The default is all, whose pairs are too many past a few dozen.
    replications : int, optional
        For a fit: how many tables to draw at its estimates, 1,000 by default. A posterior gives
        one for each draw.
    random_seed : int or Generator, optional
        The seed of the replicates.

    Returns
    -------
    DataTree
        ``frequency`` by chain, draw and cell in ``posterior_predictive``, and by cell in
        ``observed_data``. The coordinates ``margin_a``, ``class_a``, ``margin_b`` and ``class_b``
        say what each cell counts.

    Examples
    --------
    >>> tables = pa.predictive_frequencies(pa.fit(pa.datasets.australian_health()), random_seed=1)
    >>> int(tables.observed_data["frequency"].sel(cell="visits=1, medications=0"))
    224
    """
    source = read_source(result, model, var_name, group, replications, 1000)
    at = margin_positions(source.names if margins is None else margins, source.names)
    names, upper = (tuple(x[i] for i in at) for x in (source.names, source.upper))
    tables = PairTables(source.counts[:, at], names, upper)  # type: ignore[arg-type]
    n_samples, advice = int(np.prod(source.samples)), "Use fewer margins, draws or replications."
    check_grid(float(n_samples) * tables.size, "These tables", advice)
    replicated = np.empty((n_samples, tables.size), dtype=np.int64)
    for row, (counts, times) in zip(replicated, source.replicates(random_seed), strict=True):
        row[:] = tables.count(counts[:, at], times)
    observed = tables.count(source.counts[:, at], source.frequencies).astype(np.int64)
    coords = {name: ("cell", values) for name, values in tables.coords().items()}
    samples = {"chain": np.arange(source.samples[0]), "draw": np.arange(source.samples[1])}
    predictive = (("chain", "draw", "cell"), replicated.reshape(*source.samples, -1))
    return xr.DataTree.from_dict(
        {
            "posterior_predictive": xr.Dataset({"frequency": predictive}, {**coords, **samples}),
            "observed_data": xr.Dataset({"frequency": ("cell", observed)}, coords),
        }
    )
