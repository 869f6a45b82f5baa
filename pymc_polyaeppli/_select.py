"""A search through the models, from independent margins upward."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.mixing.factors import MAX_FACTORS
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli._fit import call_of, finish, read_for_fit
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data.formula._syntax import split_formula
from pymc_polyaeppli.fitting._estimation import estimate
from pymc_polyaeppli.fitting._shrinkage import Shrinkage
from pymc_polyaeppli.fitting.likelihood._layer import Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal, is_sound, likelihood_of
from pymc_polyaeppli.fitting.search._maximum import Maximum, is_costly, rough_maximum, with_accuracy
from pymc_polyaeppli.fitting.search._starts import carried_over, starts
from pymc_polyaeppli.model._options import Options, respecify
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model.mixing._classes import MAX_CLASSES
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.optimize._newton import Optimum
from pymc_polyaeppli.report._point import information_criteria

CRITERIA = ("aic", "bic")
RHOS = ("none", "common", "by margin")


@dataclass(frozen=True)
class Model:
    family: str
    rho: str
    shared: str
    """One of "none", "constant" and "terms"."""
    classes: int = 0
    factors: int = 0

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `fit` that choose it, but for the shared rate."""
        return {
            "family": self.family,
            "rho_margins": self.rho == "by margin",
            "classes": self.classes or None,
            "factors": self.factors or None,
            "fixed": {"rho": 0.0} if self.rho == "none" else None,
        }


@dataclass(frozen=True)
class Trial:
    objective: Likelihood | Marginal
    optimum: Optimum

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @cached_property
    def n_params(self) -> int:
        likelihood = self.likelihood
        return (Shrinkage(likelihood) if likelihood.spec.pool else likelihood).n_params

    def criteria(self) -> dict[str, float]:
        sample = self.likelihood.sample
        n = sample.by_unit(sample.frequencies).sum()
        values = information_criteria(self.optimum.value, self.n_params, n)
        return dict(zip(CRITERIA, values, strict=True))


def _try(objective: Stack, hints: list[Floats], smaller: Maximum | None) -> Optimum:
    objective = with_accuracy(objective, 1.0)  # A copy, so that the trial's keeps no evaluations.
    if objective.likelihood.spec.pool:  # That has one start of its own.
        return estimate(objective, check_quadrature=False).optimum
    best = rough_maximum(objective, hints, smaller)
    value = objective.value(best.theta) if is_sound(objective, best.theta) else -np.inf
    return replace(best, value=value)


class _Search:
    def __init__(
        self, data: Any, options: Options, criterion: str, run: Callable[..., Any]
    ) -> None:
        self.criterion, self.run, self.trials = criterion, run, dict[Model, Trial]()
        # panel= is refused with nothing latent, so read the data as for two classes or factors.
        # Each trial then sets its own number.
        if options.panel is not None:
            options = replace(options, factors=2) if options.pool else replace(options, classes=2)
        self.designs = {"none": read_for_fit(data, replace(options, shared=False))}
        self.shared: dict[str, Any] = {"none": False, "constant": None, "terms": options.shared}
        counts, spec = self.designs["none"].rows.counts, self.designs["none"].spec
        if options.shared is not None:
            shared = (design := read_for_fit(data, options)).spec.predictors.get("lam_shared")
            varies = shared and any(term.columns for term in shared.terms)
            self.designs = {"terms" if varies else "constant" if shared else "none": design}
        elif ((counts != MISSING).sum(axis=1) > 1).any():
            self.designs["constant"] = read_for_fit(data, options)
            if not spec.random_terms and any(term.columns for term in spec.predictors["lam"].terms):
                listed = [options.formula] if isinstance(options.formula, str) else options.formula
                terms = " + ".join(f"({split_formula(text)[1]})" for text in listed)
                self.shared["terms"] = terms
                with contextlib.suppress(ValueError):  # Together, the terms may be collinear.
                    self.designs["terms"] = read_for_fit(data, replace(options, shared=terms))
        self.samples = {name: Sample.of(design) for name, design in self.designs.items()}
        self.k = spec.k
        self.rhos = RHOS if spec.k > 1 else RHOS[:2]
        total = np.maximum(counts, 0).sum(axis=1).max()
        self.families = [name for name, family in FAMILIES.items() if total <= family.max_total]

    def objective(self, model: Model) -> Likelihood | Marginal:
        changes = model.arguments | {"fixed": model.arguments["fixed"] or {}}
        spec = respecify(self.designs[model.shared].spec, **changes)
        return likelihood_of(spec, self.samples[model.shared])

    def score(self, model: Model) -> float:
        return self.trials[model].criteria()[self.criterion]

    def hint(self, source: Model, target: Likelihood) -> Floats:
        """Return a neighbour's maximum as a start. What it lacks comes from the usual start."""
        trial, plain = self.trials[source], replace(target.spec, mixing=Mixing(), panel=None)
        unmixed = likelihood_of(plain, replace(target.sample, unit_labels=None))
        start = next(starts(unmixed))
        usual = carried_over(unmixed.likelihood, start, target, np.zeros(len(target.lower)))
        usual[target.layout.shape_positions] *= 0.1  # The neighbour explains most of the variance.
        return carried_over(trial.likelihood, trial.optimum.theta, target, usual)

    def fit(self, models: Iterable[Model], source: Model | None = None, grow: bool = False) -> None:
        """Fit new models. They start from `source`, or if `grow` from it with one node more."""
        new = {model: self.objective(model) for model in models if model not in self.trials}
        tasks = []
        for objective in new.values():
            known = None if source is None else self.trials[source]
            smaller = (known.objective, known.optimum.theta) if known and grow else None
            hints = [self.hint(source, objective.likelihood)] if source and not grow else []
            tasks.append(partial(_try, objective, hints, smaller))
        for (model, objective), optimum in zip(new.items(), self.run(tasks), strict=True):
            self.trials[model] = Trial(objective, optimum)

    def neighbours(self, model: Model, families: Sequence[str]) -> Iterator[Model]:
        yield from (replace(model, family=name) for name in families)
        yield from (replace(model, rho=rho) for rho in self.rhos)
        forms = list(self.designs)
        at = forms.index(model.shared)
        yield from (replace(model, shared=form) for form in forms[: at + 2])

    def improve(self, model: Model, families: Sequence[str], bar: float) -> Model:
        """Change one choice at a time while that pays. Above `bar`, try no larger model."""
        while True:
            size, others = (
                self.trials[model].likelihood.n_params,
                list(self.neighbours(model, families)),
            )
            if self.score(model) > bar:
                others = [x for x in others if self.objective(x).likelihood.n_params <= size]
            self.fit(others, model)
            best = min(others, key=self.score)
            if not self.score(best) < self.score(model):
                return model
            model = best

    def grow(self, kind: str, sizes: range, families: Sequence[str]) -> None:
        """Add one class or factor at a time, until that no longer pays or cannot catch up."""
        previous, model = None, Model("nb_mpa", self.rhos[-1], next(iter(self.designs)))
        bar = np.inf
        for size in sizes:
            model = (
                replace(model, classes=size) if kind == "classes" else replace(model, factors=size)
            )
            self.fit([model], previous, grow=True)
            # A further factor is slow to fit, and leaves the other parts less to explain.
            model = self.improve(model, families, -np.inf if model.factors > 1 else bar)
            score, best = self.score(model), min(map(self.score, self.trials))
            # Gains shrink, so this is the most that the remaining sizes are likely to add.
            hope = np.inf if previous is None else (bar - score) * (sizes[-1] - size)
            if not (score < bar and score - hope <= best):
                return
            previous, bar = model, score

    def table(self) -> pd.DataFrame:
        rows = [
            vars(model)
            | {"n_params": trial.n_params, "loglik": trial.optimum.value}
            | trial.criteria()
            | {"converged": trial.optimum.converged}
            for model, trial in self.trials.items()
        ]
        table = pd.DataFrame(rows).replace({"classes": {0: 1}})
        table = table.sort_values(self.criterion, kind="stable", ignore_index=True)
        delta = table[self.criterion] - table[self.criterion].min()
        return table.assign(**{f"delta_{self.criterion}": delta})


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
    max_classes: int = 8,
    max_factors: int = MAX_FACTORS,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Search the models for the one with the least BIC or AIC, and return its fit.

    The search fits every family, with rho absent, common or by margin, and with shared clusters
    absent, constant or on the formula's terms. It then adds factors, and classes, one at a time
    until that no longer pays, or pays too little to catch up with the best model so far. At each
    size it changes those choices one at a time. The terms are always kept; with group terms or
    smooths among them, the shared rate is at most constant. The result's standard
    errors do not allow for the search.

    Parameters
    ----------
    data : FrequencyTable, array_like or DataFrame
        A table or rows of counts; with a formula, a data frame.
    formula : str or list of str, optional
        Such as ``"a + b ~ x + z"``.
    criterion : {"bic", "aic"}
        On small samples AIC picks too many classes, and predicts worse.
    exposure : str or dict, optional
        The column of time or size at risk, or one for each margin.
    frequencies : str or array_like, optional
        How often each row was seen.
    panel : str, optional
        The column of unit ids. Only models in which a unit's rows share something are tried.
    shared : str or bool, optional
        As in `fit`, and then held for every model. By default the search tries each form.
    pool : bool
        Whether the margins borrow from each other in every model, as in `fit`. Classes are then
        not tried.
    zero_inflated : bool or str
        Whether every model has extra rows with no event; or the terms of their chance.
    zero_truncated : bool
        Whether rows with no event went unrecorded.
    top_coded : int or dict, optional
        The count that stands for "this or more", in all margins or in each.
    max_classes, max_factors : int
        The most to try. With 1 class and 0 factors, the search keeps to the families.
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether a long search shows its progress.

    Returns
    -------
    Fit
        The best model. Its `search` is a table of all that were tried.

    Examples
    --------
    >>> best = pa.select(pa.datasets.australian_health(), max_classes=1, max_factors=0)
    >>> best.search.loc[0, ["family", "rho", "shared"]].tolist()
    ['nb_mpa', 'by margin', 'constant']
    """
    options, call = Options.among(arguments := locals()), call_of(arguments)
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be 'bic' or 'aic'; got {criterion!r}.")
    check_count("max_classes", max_classes, 1, MAX_CLASSES)
    check_count("max_factors", max_factors, 0, MAX_FACTORS)
    with progress("Models tried", shown=progressbar) as advance:

        def run(tasks: list[Any]) -> Iterator[Optimum]:
            for optimum in run_on_workers(tasks, n_jobs):
                advance(1)
                yield optimum

        search = _Search(data, options, criterion, run)
        tying = [name for name in search.families if FAMILIES[name].ties_margins]
        families = search.families if panel is None else tying
        search.fit(
            itertools.starmap(Model, itertools.product(families, search.rhos, search.designs))
        )
        leader = [min(search.trials, key=search.score).family] if panel is None else []
        max_classes = 1 if pool else max_classes
        usual = [name for name in search.families if FAMILIES[name].takes_factors]
        search.grow("factors", range(1, min(max_factors, search.k) + 1), usual)
        search.grow("classes", range(2, max_classes + 1), [*dict.fromkeys([*usual, *leader])])

        model = min(search.trials, key=search.score)
        objective, hints = search.trials[model].objective, [search.trials[model].optimum.theta]
        spec = objective.likelihood.spec
        found = estimate(objective, hints=hints, only_hints=is_costly(spec))
        search.trials[model] = Trial(objective, found.optimum)
        design = replace(search.designs[model.shared], spec=spec)
        call = call_of(call | model.arguments | {"shared": search.shared[model.shared]})
        return finish(found, design, call, search.table())
