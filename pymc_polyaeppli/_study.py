"""How well the estimators recover known parameters."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli._core.simulate import simulate_table
from pymc_polyaeppli.data._counts import default_names
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._intervals import normal_quantile, wald_or_profile
from pymc_polyaeppli.frequentist._likelihood import TableLikelihood
from pymc_polyaeppli.frequentist._moments import NoMomentEstimate, has_moment_estimator
from pymc_polyaeppli.frequentist._replicate import check_count, replicate
from pymc_polyaeppli.stats._multivariate import Multivariate


def _likelihood(dist: Multivariate, size: int, rng: np.random.Generator) -> TableLikelihood:
    p = dist._parameters
    cells, frequencies = simulate_table(dist._family, p, size, rng)
    names = dist._names or default_names(p.k)
    return TableLikelihood(dist._family, cells, frequencies, names, bool(np.ptp(p.rho)))


def _replication(
    dist: Multivariate, size: int, methods: list[str], level: float, rng: np.random.Generator
) -> Floats:
    """Return estimate, lower and upper end by method and parameter; NaN where a method failed."""
    likelihood = _likelihood(dist, size, rng)
    result = np.full((len(methods), len(likelihood.labels), 3), np.nan)
    for row, method in zip(result, methods, strict=True):
        estimate = Estimate(likelihood, method)
        try:
            if estimate.optimum.converged:
                row[:] = np.column_stack([estimate.values, wald_or_profile(estimate, level)])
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
    """Draw samples from a distribution, and fit its own family to each.

    The methods are maximum likelihood and, where the family has it, the method of moments. The
    fits have a rho for each margin if the distribution's differ.

    Parameters
    ----------
    dist
        One multivariate distribution from `pa.stats`, or a fit's ``dist``.
    sizes : iterable of int
        The sample sizes.
    replications : int
        The number of samples of each size.
    level : float
        The level of the intervals, which are those of `Fit.summary`.
    random_seed : int or Generator, optional
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool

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
    if not isinstance(dist, Multivariate) or dist._parameters.batch_shape or dist._parameters.k < 2:
        raise ValueError(f"dist must be one distribution of two or more margins; got {dist!r}.")
    normal_quantile(level)
    sizes = sorted(
        {check_count("Each size", size, 2) for size in np.atleast_1d(np.array(sizes, object))}
    )
    if not sizes:
        raise ValueError("sizes must list at least one sample size.")
    template, p = _likelihood(dist, 2, np.random.default_rng(0)), dist._parameters
    methods = ["mle"] + ["moments"] * has_moment_estimator(dist._family.name, template.rho_margins)
    values = np.hstack([p.rates, p.rho if template.rho_margins else p.rho[0], *p.extras])
    truth = pd.Series(values, template.labels)
    tasks = [partial(_replication, dist, size, methods, level) for size in sizes]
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
