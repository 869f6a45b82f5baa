"""How well the estimators recover known parameters."""

import contextlib
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.laws.law import Recording, Wrapper
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli._core.simulate import simulate_table
from pymc_polyaeppli.data._counts import default_names
from pymc_polyaeppli.estimation._estimate import Method
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._replicate import replicate
from pymc_polyaeppli.estimation._values import with_errors
from pymc_polyaeppli.estimation.intervals._intervals import wald_or_profile
from pymc_polyaeppli.estimation.methods._moments import NoMomentEstimate
from pymc_polyaeppli.estimation.search._standard_form import standard_form
from pymc_polyaeppli.model._compatibility import MOMENTS, features_of, go_together
from pymc_polyaeppli.model._options import CONSTANT_RATE, Options
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.stats._multivariate import Multivariate
from pymc_polyaeppli.stats._view import View
from pymc_polyaeppli.stats._wrappers import whole_view


def _specification(view: View, names: tuple[str, ...]) -> Specification:
    """Return the model that `fit` would need for a distribution."""
    arrays, layers = view.parameters.arrays, view.law.layers
    is_mixed = [isinstance(layer, Mixture) for layer in layers]
    for layer in layers[is_mixed.index(True) :] if any(is_mixed) else ():
        if isinstance(layer, Recording):
            raise ValueError(
                f"pa.fit records the mixture, not each class. Put {layer.name} outside the classes."
            )
    arguments = {
        "family": view.law.family.name,
        "rho_margins": bool(np.ptp(arrays["rho"])),
        "shared": CONSTANT_RATE if arrays["lam_shared"] > 0 or not any(is_mixed) else False,
        "classes": len(arrays.get("weights", ())) or None,
        "factors": len(arrays.get("loadings", ())),
        **{layer.name: layer.option for layer in layers if isinstance(layer, Wrapper)},
    }
    wanted = sorted(layer.name for layer in layers)
    with contextlib.suppress(ValueError):
        spec = Options.among(arguments).specify(names)
        if sorted(x.name for x in spec.as_recorded(spec.population_law()).layers) == wanted:
            return spec
    raise ValueError(f"pa.fit has no model with all of {wanted}, so it cannot be studied.")


def _truth(likelihood: Likelihood, parameters: Parameters) -> pd.Series:
    """Return the true values as a fit would report them: scaled, rotated and in order."""
    layout, arrays = likelihood.layout, dict(parameters.arrays)
    if "weights" in arrays:
        means = arrays["weights"] @ arrays["multipliers"]
        arrays = scale_rates(arrays, means) | {"multipliers": arrays["multipliers"] / means}
    if "loadings" in arrays:
        arrays["loadings"] = np.linalg.qr(arrays["loadings"], mode="r")
    values = np.empty(len(layout.labels) + 1)
    for parameter in dict.fromkeys(x.parameter for x in layout.variables.values()):
        at, value = layout.positions_of(parameter), arrays[parameter.name]
        values[at] = value if at.ndim else np.ravel(value)[0]
    if likelihood.mixture is None:
        return pd.Series(values[:-1], layout.labels)
    theta = np.clip(layout.to_working(values[:-1]), likelihood.lower, likelihood.upper)
    return pd.Series(layout.report(standard_form(likelihood, theta)), layout.labels)


def _sample(view: View, size: int, rng: np.random.Generator) -> Sample:
    return Sample(*simulate_table(view.law, view.parameters, size, rng))


def _replication(
    view: View,
    template: Likelihood,
    size: int,
    methods: list[str],
    level: float,
    truth: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return estimate, lower and upper end by method and parameter; NaN where a method failed."""
    likelihood = template.on(_sample(view, size, rng))
    result = np.full((len(methods), len(likelihood.lower), 3), np.nan)
    for row, method in zip(result, methods, strict=True):
        try:
            found = estimate(likelihood, Method(method), like=truth)
            if found.converged and found.point.value > -np.inf:
                solution = with_errors(found)
                row[:] = np.column_stack([solution.values, wald_or_profile(solution, level)])
        except NoMomentEstimate:
            continue
    return result


def _summarize(results: Floats, truth: pd.Series) -> pd.DataFrame:
    estimates, lower, upper = (
        pd.DataFrame(x, columns=truth.index) for x in np.moveaxis(results, -1, 0)
    )
    succeeded = estimates.notna()
    return pd.DataFrame(
        {
            "true": truth,
            "mean": estimates.mean(),
            "bias": estimates.mean() - truth,
            "mse": ((estimates - truth) ** 2).mean(),
            "success_rate": succeeded.mean(),
            "coverage": ((lower <= truth) & (truth <= upper)).sum() / succeeded.sum(),
        }
    )


def simulation_study(
    dist: Multivariate,
    sizes: Iterable[int] = (50, 100, 200, 500),
    replications: int = 1000,
    *,
    level: float = 0.95,
    random_seed: Any = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Draw samples from a distribution, and fit its own model to each.

    The methods are maximum likelihood and, where the family has it, the method of moments. The
    fits have a rho for each margin if the distribution's differ.

    Parameters
    ----------
    dist : Multivariate
        One multivariate distribution from `pa.stats`, or a fit's ``dist``.
    sizes : iterable of int
        The sample sizes.
    replications : int
        The number of samples of each size.
    level : float
        The level of the intervals, which are those of `Fit.summary`.
    random_seed : int or Generator, optional
        The seed of the samples.
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether to show the progress.

    Returns
    -------
    DataFrame
        Indexed by method, size and parameter. ``success_rate`` is the share of samples that gave
        an estimate; ``mean``, ``bias``, ``mse`` and ``coverage`` are over those samples.

    Examples
    --------
    >>> study = pa.simulation_study(pa.stats.mpa([0.6, 0.6], 0.3, 0.1), [100], 20, random_seed=1)
    >>> float(study.loc[("mle", 100, "rho"), "success_rate"])
    1.0
    """
    if not isinstance(dist, Multivariate) or dist._view.batch_shape or dist._view.k < 2:
        raise ValueError(f"dist must be one distribution of two or more margins; got {dist!r}.")
    normal_quantile(level)
    sizes = sorted(
        {check_count("Each size", size, 2) for size in np.atleast_1d(np.array(sizes, object))}
    )
    if not sizes:
        raise ValueError("sizes must list at least one sample size.")
    view = whole_view(dist)
    spec = _specification(view, dist._names or default_names(view.k))
    template = Likelihood(spec, _sample(view, 2, np.random.default_rng(0)))
    methods = ["mle", "moments"] if go_together(features_of(spec), MOMENTS) else ["mle"]
    truth = _truth(template, view.parameters)
    theta = np.clip(template.layout.to_working(truth.to_numpy()), template.lower, template.upper)
    tasks = [partial(_replication, view, template, size, methods, level, theta) for size in sizes]
    results = replicate(
        tasks,
        replications,
        "Study",
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
    )
    tables = {
        (method, size): _summarize(np.array(result)[:, i], truth)
        for i, method in enumerate(methods)
        for size, result in zip(sizes, results, strict=True)
    }
    return pd.concat(tables, names=["method", "size", "parameter"])
