"""The one call that finds a model, and fits it."""

import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.cells import records_two_margins
from pymc_polyaeppli._core.laws.registry import FAMILIES, get_family
from pymc_polyaeppli._core.messages import silenced, warn
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._fit import call_of, finish, method_of, read_arguments
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.estimation._diagnosis import advice_to_pool, has_few_rows
from pymc_polyaeppli.estimation._estimate import Estimate, Solution
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._values import with_errors
from pymc_polyaeppli.estimation.search._starts import carried_over
from pymc_polyaeppli.integration._propagation import Propagation
from pymc_polyaeppli.integration._rules import VAGUE_ROWS_IN_A_LEVEL
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.mixing._classes import MAX_CLASSES
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of
from pymc_polyaeppli.optimize._newton import Optimum
from pymc_polyaeppli.prediction._new_rows import NewRows
from pymc_polyaeppli.selection._candidates import RHOS, Candidates, Model
from pymc_polyaeppli.selection._route import Route
from pymc_polyaeppli.selection._trials import CLOSE, CRITERIA, OutOfTime, Trial, Trials

MOST_FINALISTS = 4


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
    return [
        "none",
        *["share"] * design.spec.has_share,
        "constant",
        *["terms"] * bool(candidates.terms),
    ]


def _begin(trials: Trials, start: Model) -> Estimate:
    """Fit the start. If its effects are well determined, hold them in the trials that follow."""
    candidates = trials.candidates
    design = candidates.design
    objective = candidates.objective(start)
    likelihood = objective.likelihood
    first = estimate(objective)
    if has_few_rows(first):
        for problem in advice_to_pool(first, with_errors(first)):
            warn(problem)
    loglik = first.loglik * likelihood.scale
    trials[start] = Trial(objective, first.optimum, loglik, first.n_params)

    marginal = layer_of(first.objective, Marginal)
    if marginal and first.effects and marginal.has_few_effects and not likelihood.spec.pool:
        assert design.covariates is not None
        rows = NewRows(first.effects.parts, design.covariates, first.working, design.spec.k + 1)
        candidates.shifts = rows.times(first.effects.mean).T
        held = candidates.objective(start)
        theta = carried_over(likelihood, first.theta, held.likelihood)
        optimum = Optimum(theta, held.value(theta), first.converged)
        trials.held_loglik = loglik - optimum.value
        trials.held_params = first.n_params - held.likelihood.n_params
        trials[start] = Trial(held, optimum, loglik, first.n_params)
    return first


def _has_small_groups(marginal: Marginal, n_rows: int) -> bool:
    """Groups with few rows or events are a mixing law already, and very slow beside another."""
    levels = (term.n_levels for term in marginal.likelihood.spec.levelled_terms)
    return marginal.rule is Propagation or n_rows < VAGUE_ROWS_IN_A_LEVEL * max(levels, default=0)


class _Finalist(NamedTuple):
    estimate: Estimate
    solution: Solution
    design: Design


def _fit_in_full(trials: Trials, model: Model, first: Estimate | None) -> _Finalist:
    """Fit a trial's model as `fit` would, with one more start where the trial ended."""
    call, trial = trials.candidates.call(model), trials[model]
    design, sample = read_arguments(trials.candidates.data, call)
    objective = likelihood_of(design.spec, sample)
    likelihood, theta = objective.likelihood, np.zeros(len(objective.lower))
    if first is not None and design.spec.random_terms:
        theta = carried_over(first.likelihood, first.theta, likelihood, theta)
    theta = carried_over(trial.objective.likelihood, trial.optimum.theta, likelihood, theta)
    found = estimate(objective, method_of(design, call), hints=[theta], only_hints=False)
    solution = with_errors(found)
    note = ""
    if not found.converged:
        note = "did not converge"
    elif np.isnan(solution.errors.cov).any():
        note = "not identified"
    loglik = trial.loglik if found.method.balance else found.loglik * likelihood.scale
    trials[model] = Trial(objective, found.optimum, loglik, found.n_params, note)
    return _Finalist(found, solution, design)


def _choose(trials: Trials, first: Estimate | None) -> tuple[Model, _Finalist]:
    """Finish the best trial, until one stays the best and is usable.

    Among close models, prefer plain rate ratios.
    """

    def preferred(models: list[Model]) -> Model:
        bar = min(map(trials.score, models)) + CLOSE
        plain = [x for x in models if x.has_rate_ratios and trials.score(x) <= bar]
        return trials.best_of(plain if plain and trials.candidates.terms else models)

    finished: dict[Model, _Finalist] = {}
    while len(finished) < MOST_FINALISTS:
        left = [x for x in trials if not (x in finished and trials[x].note)]
        if not left or (model := preferred(left)) in finished:
            break
        # Reading the data for the first finalist has given its warnings.
        with silenced() if finished else nullcontext():
            finished[model] = _fit_in_full(trials, model, first)
    model = preferred([x for x in finished if not trials[x].note] or [*finished][:1])
    return model, finished[model]


def select(
    data: Any,
    formula: str | Sequence[str] | None = None,
    criterion: str = "bic",
    *,
    exposure: str | Mapping[str, str] | None = None,
    frequencies: Any = None,
    panel: str | None = None,
    shared: str | bool | None = None,
    pool: bool = False,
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
    """Search the models for the one with the least BIC or AIC, and return its fit.

    The search starts from NegBinMPA with a rho for each margin, and changes one choice at a time.
    The choices are the kind of shared clusters, terms on alpha and on the classes' weights, rho,
    and the family. It adds classes, and factors, while they pay. The formula's terms stay.

    It passes over a model that does not converge or is not identified. Among models within 2 of the
    best, it prefers one in which ``exp(beta)`` is a rate ratio. The result's standard errors do not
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
    pool : bool
        Whether the margins borrow from each other in every model, as in `fit`. Classes are then
        not tried.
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
        The best model. Its `search` is a table of all that were tried, and `fit` gives it again
        from its `options`.

    Examples
    --------
    >>> best = pa.select(pa.datasets.australian_health(), max_classes=1, max_factors=0)
    >>> best.search.loc[0, ["family", "rho", "shared"]].tolist()
    ['nb_mpa', 'by margin', 'constant']
    """
    given = call_of(locals())
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be 'bic' or 'aic'; got {criterion!r}.")
    if not (time_limit is None or (isinstance(time_limit, Real) and time_limit > 0)):
        raise ValueError(f"time_limit must be a number of seconds above 0; got {time_limit!r}.")
    check_count("max_classes", max_classes, 1, MAX_CLASSES)
    check_count("max_factors", max_factors, 0, MAX_FACTORS)
    deadline, candidates = time.monotonic() + (time_limit or np.inf), Candidates(data, given)
    spec, forms = candidates.design.spec, _forms_of_shared(candidates)
    names, rhos = _families(families, candidates.design), RHOS if spec.k > 1 else RHOS[:2]
    start, most = Model(names[0], rhos[-1], forms[0]), min(max_factors, spec.k)
    with progress("Models tried", shown=progressbar) as advance:
        trials = Trials(candidates, criterion, deadline, n_jobs, advance)
        route = Route(trials, names, rhos, forms, {"classes": max_classes, "factors": most})
        first = _begin(trials, start) if panel is None else None
        if first is not None and (marginal := layer_of(first.objective, Marginal)):
            if candidates.shifts is None and forms[1:]:
                route.forms = [*(x for x in forms if x != "terms"), "~ ."]
            if _has_small_groups(marginal, trials.n):
                route.families = [x for x in names if x == names[0] or not FAMILIES[x].ties_margins]
                route.most = dict.fromkeys(route.most, 0)
        try:
            route.follow(start)
        except OutOfTime:
            warn(f"The search reached its time limit, so this is the best of {len(trials)} models.")
        if not trials:
            raise ValueError(
                "With panel=, the search needs classes, factors or 'gamma_mpa' to try."
            )
        model, finalist = _choose(trials, first)
        return finish(*finalist, candidates.call(model), trials.table(model))
