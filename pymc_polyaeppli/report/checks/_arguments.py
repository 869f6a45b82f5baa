"""Reading the arguments that the checks share."""

from typing import Any

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.report._fit import Fit
from pymc_polyaeppli.report.checks._source import FitSource, Source


def _prior_as_posterior(idata: Any) -> Any:
    if "prior" not in getattr(idata, "children", ()):
        raise ValueError("group='prior' needs the draws of pm.sample_prior_predictive.")
    groups = {name: x.to_dataset() for name, x in idata.children.items() if name.endswith("_data")}
    return type(idata).from_dict(groups | {"posterior": idata["prior"].to_dataset()})


def read_source(
    result: Any,
    model: Any,
    var_name: str | None,
    group: str,
    replications: int | None,
    default: int,
) -> Source:
    if group not in ("posterior", "prior"):
        raise ValueError(f"group must be 'posterior' or 'prior'; got {group!r}.")
    if hasattr(result, "_idata"):  # A Posterior, whose module imports PyMC.
        result, model = result._idata, result._model if model is None else model
    if group == "prior":
        result = _prior_as_posterior(result)
    if isinstance(result, Fit):
        if model is not None or var_name is not None:
            raise ValueError("model= and var_name= go with a posterior; a fit holds its own data.")
        count = check_count("replications", default if replications is None else replications, 2)
        return FitSource(result._training("A check")[1], count)
    if not hasattr(result, "children"):
        raise ValueError(
            f"Expected the result of pa.fit or of pm.sample; got {type(result).__name__}."
        )
    if replications is not None:
        raise ValueError(
            "A posterior gives one replicate for each draw. For fewer, thin it: "
            "idata.sel(draw=slice(None, None, 10))."
        )
    from pymc_polyaeppli.report.checks._posterior_source import (
        PosteriorSource,
    )  # This imports PyMC.

    source = PosteriorSource(result, model, var_name)
    if source.changed:
        warn(
            f"The model's data {source.changed} are not those that the posterior saw. This checks "
            "the present ones; if they are placeholders, restore the data with pm.set_data."
        )
    return source
