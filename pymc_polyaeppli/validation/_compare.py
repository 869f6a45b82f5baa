"""A ranking of our families and their rivals, or of any fits of the same data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._fit import read_for_fit
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation.errors._boundary import find_boundary, on_boundary
from pymc_polyaeppli.model._compatibility import AIC, require_compatible
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._options import Options, respecify
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.report._display import model_name
from pymc_polyaeppli.report._point import information_criteria
from pymc_polyaeppli.validation._nesting import require_same_data
from pymc_polyaeppli.validation._rivals import COMPOSED, RIVALS, Rival, is_defined

COLUMNS = ["n_params", "loglik", "aic", "bic", "converged", "on_boundary"]

_MODELS: dict[str, dict[str, Any]] = {
    name + suffix: {"family": name, "rho_margins": bool(suffix)}
    for name in FAMILIES
    for suffix in ("", "_rho_margins")
} | COMPOSED

type _Row = tuple[int, float, float, float, bool, bool]


def _fit(name: str, design: Design, sample: Sample) -> _Row:
    n = int(sample.frequencies.sum())
    if name in RIVALS:
        rival = Rival(name, sample.counts, sample.frequencies)
        optimum, n_params = rival.fit(), len(rival.lower)
        at_end = ((optimum.theta <= rival.lower) | (optimum.theta >= rival.upper)).any()
    else:
        objective = likelihood_of(respecify(design.spec, **_MODELS[name]), sample)
        likelihood = objective.likelihood
        n_params = likelihood.n_params
        try:
            likelihood.spec.family.check_size(sample.counts)
        except ValueError as error:
            warn(f"{name} was not fitted. {error}")
            return n_params, np.nan, np.nan, np.nan, False, False
        found = estimate(objective)
        optimum = found.optimum
        is_free = likelihood.lower < likelihood.upper
        at_end = (on_boundary(found.likelihood, find_boundary(found)) & is_free).any()
    criteria = information_criteria(optimum.value, n_params, n)
    return n_params, optimum.value, *criteria, optimum.converged, bool(at_end)


def _goes_with(spec: Specification, name: str) -> bool:
    """Whether a model has a meaning for data that are recorded as the specification says."""
    if name in RIVALS:
        return not (spec.has_formula or spec.wrappers)
    try:
        respecify(spec, **_MODELS[name])
    except ValueError:
        return False
    return True


def _fit_each(data: Any, families: Any, options: Options) -> dict[str, _Row]:
    options = replace(options, family="mpa")  # Each model then changes that.
    designs = {True: read_for_fit(data, options)}
    designs[False] = read_for_fit(data, replace(options, shared=False))
    spec = designs[True].spec
    known = [x for x in (*_MODELS, *RIVALS) if is_defined(x, spec.k) and _goes_with(spec, x)]
    if not spec.shared:  # A common shock is a shared rate.
        known = [x for x in known if x not in COMPOSED or "shared" in COMPOSED[x]]
    names = (
        known if families is None else [families] if isinstance(families, str) else list(families)
    )
    if not names or any(name not in known for name in names):
        raise ValueError(f"With {spec.k} margins, families must be among {known}; got {names}.")
    samples, rows = {key: Sample.of(design) for key, design in designs.items()}, {}
    with progress("Models", len(names)) as advance:
        for name in names:
            shared = _MODELS.get(name, {}).get("shared", True)
            rows[name] = _fit(name, designs[shared], samples[shared])
            advance(1)
    return rows


def _of_fits(fits: Any) -> dict[Any, _Row]:
    if not isinstance(fits, Mapping):
        names = [model_name(x._fitted.spec) if isinstance(x, Fit) else "" for x in fits]
        numbered = [f"{i}: {name}" for i, name in enumerate(names)]
        fits = dict(zip(names if len(set(names)) == len(names) else numbered, fits, strict=True))
    require_same_data(dict(fits))
    fitted = [fit._fitted for fit in fits.values()]
    for each in fitted:
        require_compatible(each.features, AIC)
    # BIC must count the same observations for all, so rows are used unless all share one panel.
    n = fitted[0].n_units if len({x.n_units for x in fitted}) == 1 else fitted[0].n
    return {
        name: (
            x.n_params,
            x.loglik,
            *information_criteria(x.loglik, x.n_params, n),
            x.converged,
            x.on_boundary.any(),
        )
        for name, x in zip(fits, fitted, strict=True)
    }


def compare(
    data: Any,
    families: Iterable[str] | None = None,
    *,
    formula: str | Sequence[str] | None = None,
    shared: str | bool | None = None,
    exposure: str | Mapping[str, str] | None = None,
    frequencies: Any = None,
    zero_truncated: bool = False,
    top_coded: Mapping[str, int] | int | None = None,
) -> pd.DataFrame:
    """Rank models by AIC: the families and their rivals, or fits that you have made.

    Parameters
    ----------
    data : FrequencyTable, array_like, DataFrame, or a dict or list of Fit
        Counts to fit by maximum likelihood, or fits. Fits of different data are refused.
    families : iterable of str, optional
        The models to fit. The default is each of ours, each again with ``_rho_margins`` after its
        name, and every rival that is defined for so many margins: independent Poisson (``mip``),
        negative binomial (``minb``) and hurdle (``mih``) margins; Poisson margins with a common
        shock (``mp``) or a gamma multiplier (``mnb``); the zero-inflated forms of those five
        (``mzip_i``, ``mzinb_i``, ``mzih_i``, ``mzip_ii``, ``mzinb_ii``); and ``mzoip``, which
        inflates zeros and ones. The hurdles and ``mzoip`` take exact counts with no formula only.
    formula : str or list of str, optional
        Such as ``"a + b ~ x + z"``, for every model.
    shared : str, optional
        The terms of the shared rate, in the models that have one.
    exposure : str or dict, optional
        The column of time or size at risk, or one for each margin.
    frequencies : str or array_like, optional
        How often each row was seen.
    zero_truncated : bool
        Whether rows with no event went unrecorded.
    top_coded : int or dict, optional
        The count that stands for "this or more", in all margins or in each.

    Returns
    -------
    DataFrame
        Indexed by model, best first: ``n_params``, ``loglik``, ``aic``, ``bic``, ``delta_aic``,
        ``converged`` and ``on_boundary``. A model that did not converge keeps its row. If only
        some fits are of a panel, BIC counts rows for all.

    Examples
    --------
    >>> pa.compare(pa.datasets.spanish_motor(), ["mpa", "minb"])["aic"].round(2).to_dict()
    {'mpa': 96182.76, 'minb': 97907.34}
    """
    options = Options.among(locals())
    if isinstance(families, str) and "~" in families:
        raise ValueError(f"The second argument lists models. Write formula={families!r}.")
    items = list(data.values()) if isinstance(data, Mapping) else data
    items = items if isinstance(items, list | tuple) else []
    if any(hasattr(item, "children") for item in items):
        raise ValueError("compare ranks fits. For posteriors, give az.compare their pa.loo fitted.")
    if not any(isinstance(item, Fit) for item in items):
        rows = _fit_each(data, families, options)
    elif families is not None or options != Options.among(compare.__kwdefaults__ or {}):
        raise ValueError("With fits, compare takes no other argument.")
    else:
        rows = _of_fits(data)
    result = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), COLUMNS)
    result.insert(4, "delta_aic", result["aic"] - result["aic"].min())
    if failed := result.index[~result["converged"]].tolist():
        warn(f"{failed} did not converge, so their true AIC may be lower than shown.")
    return result.sort_values("aic", kind="stable")
