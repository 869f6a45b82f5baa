"""The entry to all fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import check_flag
from pymc_polyaeppli._core.registry import get_family
from pymc_polyaeppli._core.series import Ints
from pymc_polyaeppli.data._design import Design, as_frame, read_data
from pymc_polyaeppli.data._formula import complete_column
from pymc_polyaeppli.frequentist._diagnosis import problems
from pymc_polyaeppli.frequentist._estimate import METHODS, Estimate
from pymc_polyaeppli.frequentist._likelihood import Likelihood, TableLikelihood
from pymc_polyaeppli.frequentist._regression import RegressionLikelihood
from pymc_polyaeppli.frequentist._result import Fit


def _regression(
    family: Family, design: Design, rho_margins: bool, cluster: pd.Series | None
) -> tuple[RegressionLikelihood, Ints | None]:
    """Return the likelihood of the distinct rows, and the number of each one's cluster."""
    if design.own_groups or design.shared_groups:
        raise ValueError(
            "fit does not take group terms such as (1 | g). Use pa.build_model for a "
            "hierarchical model, or cluster='g' for standard errors that allow for groups."
        )
    labels = [] if cluster is None else [pd.factorize(cluster)[0]]
    rows, times = design.distinct_rows(*labels)
    likelihood = RegressionLikelihood(family, design, rho_margins, design.counts[rows], times, rows)
    if cluster is None:
        return likelihood, None
    clusters = pd.factorize(labels[0][rows])[0]
    if not clusters.any():
        raise ValueError(f"Column {cluster.name!r} has one cluster only; robust errors need many.")
    return likelihood, clusters


def fit(
    data: Any,
    formula: str | None = None,
    *,
    family: str = "mpa",
    method: str = "mle",
    rho_margins: bool = False,
    priors: Mapping[str, Any] | None = None,
    shared: str | None = None,
    exposure: str | None = None,
    frequencies: Any = None,
    robust: bool = False,
    cluster: str | None = None,
) -> Fit:
    """Estimate a family's parameters, with or without covariates.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts; with a formula, a data frame. A missing count is summed out.
    formula : str, optional
        Such as ``"a + b ~ x + z"``. The terms act on the log of each margin's own cluster rate.
    family : {"mpa", "wmpa", "gamma_mpa"}
    method : {"mle", "moments", "map"}
        Maximum likelihood by Newton's method, the paper's moment equations, or the posterior mode.
        WMPA's moment estimator takes rho from the first margin, so it depends on their order.
    rho_margins : bool
        Whether each margin has its own rho.
    priors : mapping, optional
        For "map": PyMC distributions by parameter name, such as ``{"rho": pm.Beta.dist(2, 8)}``.
        The other priors are flat.
    shared : str, optional
        The terms of the shared rate, such as ``"~ x"``. The default is ``"~ 1"``.
    exposure : str, optional
        The column that multiplies all rates.
    frequencies : str, optional
        The column that says how often each row was seen.
    robust : bool
        Whether a regression's standard errors are sandwich estimates.
    cluster : str, optional
        The column within whose levels rows may be dependent. It implies `robust`.

    Returns
    -------
    Fit
        A fit on the boundary, or one that did not converge, also gives a warning that says why.

    Examples
    --------
    >>> pa.fit(pa.datasets.australian_health()).params.round(3).to_dict()
    {'lam[visits]': 0.093, 'lam[medications]': 0.415, 'lam_shared': 0.126, 'rho': 0.348}
    """
    description = get_family(family)
    check_flag("rho_margins", rho_margins)
    check_flag("robust", robust)
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}; got {method!r}.")
    if priors is not None and method != "map":
        raise ValueError(f"priors go with method='map'; method={method!r} would ignore them.")
    source, clusters = read_data(data, formula, shared, exposure, frequencies), None
    likelihood: Likelihood
    if isinstance(source, Design):
        column = None if cluster is None else complete_column(as_frame(data), cluster, "cluster")
        likelihood, clusters = _regression(description, source, rho_margins, column)
    elif robust or cluster is not None:
        raise ValueError("robust= and cluster= need a formula, such as 'a + b ~ 1'.")
    else:
        likelihood = TableLikelihood(description, *source.merged(), source.names, rho_margins)
    description.check_size(likelihood.counts)
    estimate = Estimate(likelihood, method, priors or {}, robust or clusters is not None, clusters)
    for problem in problems(estimate):
        warn(problem)
    return Fit(estimate)
