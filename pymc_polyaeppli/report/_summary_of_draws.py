"""A posterior's parameters in one table, under the labels that a fit gives them."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_polyaeppli.report._draws import Draws, Sampled
from pymc_polyaeppli.report._fitted import noting_medians


def summary_of_draws(draws: Draws, level: float) -> pd.DataFrame:
    layout = draws.layout
    by_label = np.zeros((*draws.samples, len(layout.labels) + 1))  # The last takes absent entries.
    for name, variable in layout.variables.items():
        by_label[:, :, variable.positions] = draws.variables[name]
    by_label = by_label[..., :-1]

    found = Sampled(by_label, point=draws.point).summary(level)
    columns = {"estimate": found.value, "std_error": found.error}
    columns |= {"lower": found.lower, "upper": found.upper}
    table = pd.DataFrame(columns, pd.Index(layout.labels, name="parameter"))

    varies = found.error > 1e-12 * np.abs(found.value)
    varying = xr.Dataset({"x": (("chain", "draw", "label"), by_label[..., varies])})
    table[["ess_bulk", "r_hat"]] = np.nan
    if varies.any():
        table.loc[varies, "ess_bulk"] = az.ess(varying)["x"].to_numpy()
    if varies.any() and draws.samples[0] > 1:
        table.loc[varies, "r_hat"] = az.rhat(varying)["x"].to_numpy()
    return noting_medians(table, found.is_median)
