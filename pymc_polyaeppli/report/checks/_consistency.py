"""Whether a posterior's values are those at which its model's graph was sampled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_polyaeppli.bayes._bambi import AS_SAMPLED
from pymc_polyaeppli.bayes._posterior import get_posterior
from pymc_polyaeppli.distributions._fused import INTERPRETED

DRAWS = 8  # At so many the stored log density is compared with the graph's.


class PosteriorMismatch(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            "The posterior does not fit this model: the log density that the sampler stored is not "
            "the model's at the stored values. Pass the model that was sampled, with its draws "
            "unchanged. Bambi rewrites its intercepts, so with Bambi use pa.bambi_family."
        )
        self.name = name


def sampled_values(idata: xr.DataTree, model: pm.Model, variables: Sequence[Any]) -> xr.Dataset:
    """Return the draws of some variables, from an untouched copy where there is one."""
    names = {
        x.name: x.name + AS_SAMPLED * (x.name + AS_SAMPLED in idata["posterior"]) for x in variables
    }
    dims = {stored: model.named_vars_to_dims.get(name) or () for name, stored in names.items()}
    posterior = get_posterior(idata, dims, model.coords)
    return posterior.rename({stored: name for name, stored in names.items() if stored != name})


def fits_graph(idata: xr.DataTree, model: pm.Model) -> bool:
    """Return False only if the stored log density shows that the posterior does not fit."""
    stats, posterior = idata.children.get("sample_stats"), idata["posterior"]
    stored = None if stats is None else next((stats[x] for x in ("lp", "logp") if x in stats), None)
    if (
        stored is None
        or stored.dims != ("chain", "draw")
        or not all(x.name in posterior for x in model.free_RVs)
    ):
        return True
    if model.discrete_value_vars:  # Compound steps each store a density of their own.
        return True
    draws = sampled_values(idata, model, model.free_RVs)
    if stored.shape != (draws.sizes["chain"], draws.sizes["draw"]) or draws.sizes["draw"] < 2:
        return True
    transforms = [model.rvs_to_transforms[x] for x in model.free_RVs]
    unconstrained = [
        x if t is None else t.forward(x, *x.owner.inputs)
        for x, t in zip(model.free_RVs, transforms, strict=True)
    ]
    options = {"mode": INTERPRETED, "on_unused_input": "ignore"}
    forward = pytensor.function(model.free_RVs, unconstrained, **options)
    logp = pytensor.function(model.value_vars, model.logp(), **options)
    chosen = np.unique(np.linspace(0, draws.sizes["draw"] - 1, DRAWS).astype(int))
    with np.errstate(all="ignore"):
        points = (
            forward(*(draws[x.name].to_numpy()[0, at].astype(x.dtype) for x in model.free_RVs))
            for at in chosen
        )
        ours = np.array(
            [
                logp(
                    *(np.asarray(v, x.dtype) for v, x in zip(point, model.value_vars, strict=True))
                )
                for point in points
            ]
        )
    theirs = stored.to_numpy()[0, chosen]
    # Samplers differ by a constant, and NumPyro's has the other sign. Some keep only 32 bits.
    gap = min(np.ptp(ours - theirs), np.ptp(ours + theirs))
    return not gap > 0.02 + 1e-5 * np.abs(theirs).max()
