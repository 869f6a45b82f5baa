"""The one call that finds a model, and fits it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arguments import check_count, check_flag
from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.compiling import compiling_ahead
from pymc_polyaeppli._core.kernels.curvature import curvature_kernel
from pymc_polyaeppli._core.kernels.lattice import lattice_kernel
from pymc_polyaeppli._core.laws.registry import FAMILIES, get_family
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._fit import call_of, finish
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.integration._propagation import Propagation
from pymc_polyaeppli.integration._rules import VAGUE_ROWS_IN_A_LEVEL
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.mixing._classes import MAX_CLASSES
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.selection._account import account
from pymc_polyaeppli.selection._candidates import RHOS, Candidates, Model
from pymc_polyaeppli.selection._criterion import CRITERIA, Criterion
from pymc_polyaeppli.selection._finalists import Finalists
from pymc_polyaeppli.selection._opening import Opening
from pymc_polyaeppli.selection._route import Route
from pymc_polyaeppli.selection._trials import OutOfTime, Trials

PAPERS_MODEL = Model("mpa", "common", "constant")  # The default of `fit` for a table.


def _families(families: Any, design: Design) -> list[str]:
    """Return those to try, the most flexible first."""
    if families is None:
        total = np.maximum(design.rows.counts, 0).sum(axis=1).max()
        is_usable = {"wmpa": design.spec.exposure is None}  # Its means are not proportional to one.
        families = [
            x for x in FAMILIES if total <= FAMILIES[x].max_total and is_usable.get(x, True)
        ]
    if not (names := [get_family(x).name for x in np.atleast_1d(families).tolist()]):
        raise ValueError(f"families must name some of {list(FAMILIES)}.")
    return sorted(names, key=lambda name: (name != "nb_mpa", list(FAMILIES).index(name)))


def _forms_of_shared(candidates: Candidates) -> list[str]:
    design = candidates.design
    if "shared" in candidates.given or candidates.given.get("balance"):
        if not (shared := design.spec.predictors.get("lam_shared")):
            return ["share" if design.spec.has_share else "none"]
        return ["terms" if any(x.columns for x in shared.terms) else "constant"]
    if not records_two_margins(design.rows.counts):
        return ["none"]
    if not design.spec.has_formula:
        return ["none", "constant"]
    if not design.spec.has_share:  # What rules out the default's share rules out a free rate too.
        return ["none"]
    return ["none", "share", "constant", *["terms"] * bool(candidates.terms)]


def _has_small_groups(marginal: Marginal, n_rows: int) -> bool:
    """Groups with few rows or events are a mixing law already, and very slow beside another."""
    levels = (term.n_levels for term in marginal.likelihood.spec.levelled_terms)
    return marginal.rule is Propagation or n_rows < VAGUE_ROWS_IN_A_LEVEL * max(levels, default=0)


def _follow(route: Route, opening: Opening, start: Model) -> None:
    """Go on from the best opening, by the choices that suit its random terms."""
    trials = route.trials
    start = opening.simplified(start)
    opening.hold_effects(start)
    if marginal := layer_of(opening[start].objective, Marginal):
        if trials.candidates.shifts is None and route.forms[1:]:
            route.forms = [*(x for x in route.forms if x != "terms"), "~ ."]
        if _has_small_groups(marginal, trials.criterion.n_units):
            first, *others = route.families
            route.families = [first, *(x for x in others if not FAMILIES[x].ties_margins)]
            route.most = dict.fromkeys(route.most, 0)
    is_allowed = "mpa" in route.families and "constant" in route.forms and not start.pool
    if is_allowed and not trials.candidates.design.spec.has_formula:
        trials.run([PAPERS_MODEL], start, np.inf)
    route.follow(start)


def select(
    data: Any,
    formula: str | Sequence[str] | None = None,
    criterion: str = "bic",
    *,
    exposure: str | Mapping[str, str] | None = None,
    frequencies: Any = None,
    panel: str | None = None,
    shared: str | bool | None = None,
    pool: bool | None = None,
    zero_inflated: bool | str = False,
    zero_truncated: bool = False,
    top_coded: Mapping[str, int] | int | None = None,
    families: Sequence[str] | None = None,
    weights: Any = None,
    balance: bool = False,
    time_limit: float | None = None,
    max_classes: int = 8,
    max_factors: int = MAX_FACTORS,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Search the models for the best one by a corrected BIC or AIC, and return its fit.

    The search starts from a regression's default model, and changes one choice at a time. The
    choices are the kind of shared clusters, terms on alpha and on the classes' weights, rho, and
    the family. It adds classes, and factors, while they pay. Where rows or levels are few, it also
    tries pooled margins, and lower ranks for group terms and series. The formula's terms stay.

    The criterion is corrected for small samples, as AICc is. A model in which ``exp(beta)`` is a
    rate ratio is preferred, unless another is clearly better. The result's standard errors do not
    allow for the search.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts; with a formula, a data frame.
    formula : str or list of str, optional
        Such as ``"a + b ~ x + z"``.
    criterion : {"bic", "aic"}
        On small samples AIC picks too many classes, and predicts worse.
    exposure, frequencies : optional
        As in `fit`.
    panel : str, optional
        The column of unit ids. Only models in which a unit's rows share something are tried.
    shared : str or bool, optional
        As in `fit`, and then held for every model. By default the search tries each form.
    pool : bool, optional
        Whether the margins borrow from each other, as in `fit`. By default that is tried where rows
        are few. Classes are not tried beside it.
    zero_inflated, zero_truncated, top_coded : optional
        As in `fit`, for every model.
    families : list of str, optional
        The families to try. The default is all, but WMPA only where there is no exposure.
    weights : str or array_like, optional
        As in `fit`. The criteria are then only a guide. Without random terms, they take the
        weights as scaled to a mean of 1.
    balance : bool
        Whether to try only models that `fit` can balance, and return the best of them balanced.
    time_limit : float, optional
        The seconds after which no further model is begun. The best so far is then finished and
        returned, with a warning.
    max_classes, max_factors : int
        The most to try. With 1 class and 0 factors, the search keeps to the families.
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether a long search shows its progress.

    Returns
    -------
    Fit
        The best model. Printed, it says what was tried and what won. Its `search` is a table of
        all the models, and `fit` gives it again from its `formula` and `options`.

    Examples
    --------
    >>> best = pa.select(pa.datasets.australian_health(), max_classes=1, max_factors=0)
    >>> best.search.loc[0, ["family", "rho", "shared"]].tolist()
    ['nb_mpa', 'by margin', 'constant']
    """
    given = call_of(locals() | {"pool": pool is not None and check_flag("pool", pool)})
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be 'bic' or 'aic'; got {criterion!r}.")
    if not (time_limit is None or (isinstance(time_limit, Real) and time_limit > 0)):
        raise ValueError(f"time_limit must be a number of seconds above 0; got {time_limit!r}.")
    check_count("max_classes", max_classes, 1, MAX_CLASSES)
    check_count("max_factors", max_factors, 0, MAX_FACTORS)
    deadline = time.monotonic() + (time_limit or np.inf)
    candidates = Candidates(data, given, may_pool=pool is None)
    design = candidates.design
    names = _families(families, design)
    rhos = RHOS if design.spec.k > 1 else RHOS[:2]
    forms = _forms_of_shared(candidates)
    sizes = {"classes": max_classes, "factors": min(max_factors, design.spec.k)}
    start = Model(names[0], rhos[-1], forms[0], pool=design.spec.pool)
    reference = replace(start, shared="share") if "share" in forms else start

    later = [lattice_kernel] * (sizes["factors"] > 0) + [curvature_kernel] * (max_classes > 1)
    with progress("Searching", shown=progressbar) as advance, compiling_ahead(*later):
        trials = Trials(candidates, Criterion.of(criterion, design), deadline, n_jobs, advance)
        route = Route(trials, names, rhos, forms, sizes)
        opening = Opening(trials, start, reference) if panel is None else None
        try:
            if opening is None:
                route.follow(start)
            else:
                _follow(route, opening, start)
        except OutOfTime:
            warn(f"The search reached its time limit, so this is the best of {len(trials)} models.")
        if not trials:
            raise ValueError(
                "With panel=, the search needs classes, factors or 'gamma_mpa' to try."
            )
        finalists = Finalists(trials, opening, reference)
        model = finalists.choose()

        default = reference if design.spec.has_formula else PAPERS_MODEL
        is_default = default in trials and (names[0] == "nb_mpa" or default == PAPERS_MODEL)
        notes = account(trials, model, default if is_default else None)
        best = finalists[model]
        found = replace(best.estimate, notes=(*best.estimate.notes, *notes))
        return finish(
            found, best.solution, best.design, candidates.call(model), trials.table(model)
        )
