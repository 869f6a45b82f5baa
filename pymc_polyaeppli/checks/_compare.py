"""A ranking of our families and their rivals."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.registry import FAMILIES
from pymc_polyaeppli._core.series import Ints
from pymc_polyaeppli.data._table import rows_to_fit
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._likelihood import TableLikelihood
from pymc_polyaeppli.frequentist._newton import Objective, Optimum
from pymc_polyaeppli.frequentist._result import information_criteria
from pymc_polyaeppli.frequentist._rivals import RIVALS, Rival, is_defined

_OURS = {
    name + suffix: (family, bool(suffix))
    for name, family in FAMILIES.items()
    for suffix in ("", "_rho_margins")
}


def _fit(
    name: str, cells: Ints, frequencies: Ints, margins: tuple[str, ...]
) -> tuple[Objective, Optimum]:
    if name in RIVALS:
        rival = Rival(name, cells, frequencies)
        return rival, rival.fit()
    family, rho_margins = _OURS[name]
    likelihood = TableLikelihood(family, cells, frequencies, margins, rho_margins)
    try:
        family.check_size(cells)
    except ValueError as error:
        warn(f"{name} was not fitted. {error}")
        return likelihood, Optimum(likelihood.lower * float("nan"), float("nan"), False)
    return likelihood, Estimate(likelihood).optimum


def compare(data: Any, families: Iterable[str] | None = None) -> pd.DataFrame:
    """Fit several models by maximum likelihood, without covariates, and rank them by AIC.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts.
    families : iterable of str, optional
        The models to fit. The default is each of ours, each again with ``_rho_margins`` after its
        name, and every rival that is defined for so many margins: independent Poisson (``mip``),
        negative binomial (``minb``) and hurdle (``mih``) margins; Poisson margins with a common
        shock (``mp``) or a gamma multiplier (``mnb``); the zero-inflated forms of those five
        (``mzip_i``, ``mzinb_i``, ``mzih_i``, ``mzip_ii``, ``mzinb_ii``); and ``mzoip``, which
        inflates zeros and ones.

    Returns
    -------
    DataFrame
        Indexed by model, best first: ``n_params``, ``loglik``, ``aic``, ``bic``, ``delta_aic``,
        ``converged`` and ``on_boundary``. A model that did not converge keeps its row.

    Examples
    --------
    >>> pa.compare(pa.datasets.spanish_motor(), ["mpa", "minb"])["aic"].round(2).to_dict()
    {'mpa': 96182.76, 'minb': 97907.34}
    """
    if isinstance(families, str) and "~" in families:
        raise ValueError("compare takes no formula. Fit each regression, and compare their aic.")
    source = rows_to_fit(data)
    (cells, frequencies), k = source.merged(), len(source.names)
    known = [*_OURS, *(name for name in RIVALS if is_defined(name, k))]
    names = (
        known if families is None else [families] if isinstance(families, str) else list(families)
    )
    if not names or any(name not in known for name in names):
        raise ValueError(f"With {k} margins, families must be among {known}; got {names}.")
    rows = {}
    for name in names:
        objective, optimum = _fit(name, cells, frequencies, source.names)
        free = objective.lower < objective.upper
        aic, bic = information_criteria(optimum.value, int(free.sum()), int(frequencies.sum()))
        at_end = (optimum.theta <= objective.lower) | (optimum.theta >= objective.upper)
        rows[name] = (free.sum(), optimum.value, aic, bic, optimum.converged, (at_end & free).any())
    columns = ["n_params", "loglik", "aic", "bic", "converged", "on_boundary"]
    result = pd.DataFrame(rows.values(), pd.Index(rows, name="model"), columns)
    result.insert(4, "delta_aic", result["aic"] - result["aic"].min())
    if failed := result.index[~result["converged"]].tolist():
        warn(f"{failed} did not converge, so their true AIC may be lower than shown.")
    return result.sort_values("aic", kind="stable")
