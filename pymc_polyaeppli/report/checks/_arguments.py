"""Reading the arguments that the checks share."""

from typing import Any

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.report._report import Report, chosen_group, unwrapped
from pymc_polyaeppli.report.checks._source import FitSource, Source


def read_source(
    result: Any,
    model: Any,
    var_name: str | None,
    group: str,
    replications: int | None,
    default: int,
) -> Source:
    result, model = unwrapped(result, model)
    result = chosen_group(result, group)
    if isinstance(result, Report):  # A `Posterior` has been unwrapped, so this is a `Fit`.
        fit: Any = result
        if model is not None or var_name is not None:
            raise ValueError("model= and var_name= go with a posterior; a fit holds its own data.")
        count = check_count("replications", default if replications is None else replications, 2)
        return FitSource(fit._fitted, fit._sample("A check"), count)

    # These are slow to import, and the second imports PyMC.
    from xarray import DataTree

    from pymc_polyaeppli.report.checks._posterior_source import PosteriorSource

    if not isinstance(result, DataTree):
        raise ValueError(
            f"Expected the result of pa.fit or of pm.sample; got {type(result).__name__}."
        )
    if replications is not None:
        raise ValueError(
            "A posterior gives one replicate for each draw. For fewer, thin it: "
            "idata.sel(draw=slice(None, None, 10))."
        )
    source = PosteriorSource(result, model, var_name)
    if source.changed:
        warn(
            f"The model's data {source.changed} are not those that the posterior saw. This checks "
            "the present ones; if they are placeholders, restore the data with pm.set_data."
        )
    return source
