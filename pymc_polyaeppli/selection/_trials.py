"""Rough fits of candidates. Each starts from a neighbour, and is given up once it cannot win."""

import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation.search._maximum import rough_maximum
from pymc_polyaeppli.estimation.search._starts import carried_over, moderate, usual_starts
from pymc_polyaeppli.model._options import with_terms
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of
from pymc_polyaeppli.objectives._pooled import Pooled
from pymc_polyaeppli.optimize._newton import Newton, Optimum
from pymc_polyaeppli.report._point import information_criteria
from pymc_polyaeppli.selection._candidates import Candidates, Model

CRITERIA = ("aic", "bic")
CLOSE = 2.0  # A criterion cannot tell apart models that differ by less.
GIVEN_UP, HELD = "given up", "effects held"


class OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Trial:
    objective: Likelihood | Marginal
    optimum: Optimum
    loglik: float
    n_params: int
    note: str = ""


def _n_params(likelihood: Likelihood) -> int:
    return (Pooled(likelihood) if likelihood.spec.pool else likelihood).n_params


def _hint(source: Trial, target: Likelihood) -> Floats:
    """Return a neighbour's maximum as a start. What it lacks comes from the usual start."""
    plain = with_terms(replace(target.spec, mixing=Mixing(), panel=None), target.spec.terms)
    unmixed = likelihood_of(plain, replace(target.sample, unit_labels=None))
    usual = carried_over(unmixed.likelihood, next(usual_starts(unmixed)), target)
    usual[target.layout.shape_positions] *= 0.1  # The neighbour explains most of the variance.
    theirs = source.objective.likelihood
    theta = carried_over(theirs, source.optimum.theta, target, usual)
    working, known = target.inputs.transform @ theta, theirs.variables(source.optimum.theta)
    for name, constant in (("beta_alpha", "alpha_margins"), ("beta_weight", "weight")):
        if name in target.layout.variables and name not in known and constant in known:
            at, logs = target.layout.variables[name].positions, np.log(known[constant] + 1e-300)
            logs = moderate(logs - (logs[0] if constant == "weight" else 0))
            coefficients = np.outer(logs, np.arange(at.shape[-1]) == 0)
            working[at[at >= 0]] = np.broadcast_to(coefficients, at.shape)[at >= 0]
    return target.clip(target.inputs.to_theta(working))


def _rough_fit(
    objective: Likelihood | Marginal, hints: list[Floats], smaller: BasePoint | None, bar: float
) -> tuple[Optimum, float]:
    """Return a rough maximum, and its log-likelihood."""
    likelihood = objective.likelihood
    if likelihood.spec.pool:  # That has one start of its own.
        best = estimate(objective, check_quadrature=False).optimum
        return best, best.value
    optimizer = Newton(objective)
    if likelihood.sample.is_table:  # It is quick to fit, and apt to have several maxima.
        best = rough_maximum(optimizer, hints if likelihood.mixture else [], smaller)
    else:
        best = rough_maximum(optimizer, hints, smaller, bar)
    point = optimizer.at(best.theta)
    return best, point.value + point.correction if point.is_sound else -np.inf


class Trials(dict[Model, Trial]):
    def __init__(
        self,
        candidates: Candidates,
        criterion: str,
        deadline: float,
        n_jobs: int | None,
        advance: Callable[[float], None],
    ) -> None:
        self.candidates, self.criterion = candidates, criterion
        self.deadline, self.n_jobs, self.advance = deadline, n_jobs, advance
        self.held_loglik, self.held_params = 0.0, 0
        """What the integral over any held effects adds to a log-likelihood and its parameters."""
        design = candidates.design
        self.n = int(design.rows.frequencies[design.informative].sum())
        if design.units is not None:
            units = pd.Series(design.rows.frequencies).groupby(design.units.codes).first()
            self.n = int(units[np.unique(design.units.codes[design.informative])].sum())

    def criteria(self, loglik: float, n_params: int) -> dict[str, float]:
        return dict(zip(CRITERIA, information_criteria(loglik, n_params, self.n), strict=True))

    def score(self, model: Model) -> float:
        """Return a model's criterion; infinity if it was refused."""
        if (trial := self.get(model)) is None:
            return np.inf
        return self.criteria(trial.loglik, trial.n_params)[self.criterion]

    @property
    def price(self) -> float:
        """What the criterion charges for a parameter."""
        return self.criteria(0.0, 1)[self.criterion]

    def best_of(self, models: Iterable[Model]) -> Model:
        return min(models, key=self.score)

    def run(self, models: Iterable[Model], source: Model | None, to_beat: float) -> None:
        """Try new models. They start from `source`, or grow from it if they are one size larger."""
        new, tasks, known = {}, [], self.get(source)  # type: ignore[arg-type]
        for model in (x for x in models if x not in self):
            if self and time.monotonic() > self.deadline:
                raise OutOfTime
            with contextlib.suppress(Unsupported):
                new[model] = self.candidates.objective(model)
        bars, sizes = {}, {x: _n_params(new[x].likelihood) + self.held_params for x in new}
        for model, objective in new.items():
            likelihood, hints, smaller = objective.likelihood, [], None
            if known and likelihood.spec.mixing.size != known.objective.likelihood.spec.mixing.size:
                smaller = known.objective.at(known.optimum.theta)
            elif known:
                hints = [_hint(known, likelihood)]
            bars[model] = (self.price * sizes[model] - to_beat - CLOSE) / 2
            gap = known.loglik - known.optimum.value if known else self.held_loglik
            tasks.append(partial(_rough_fit, objective, hints, smaller, bars[model] - gap))
        for model, (optimum, loglik) in zip(new, run_on_workers(tasks, self.n_jobs), strict=True):
            loglik += self.held_loglik
            note = HELD if self.candidates.shifts is not None else ""
            note = GIVEN_UP if loglik < bars[model] and not optimum.converged else note
            self[model] = Trial(new[model], optimum, loglik, sizes[model], note)
            self.advance(1)

    def table(self, chosen: Model) -> pd.DataFrame:
        rows = []
        for model in sorted(self, key=lambda model: (model != chosen, self.score(model))):
            found = {"n_params": (trial := self[model]).n_params, "loglik": trial.loglik}
            found |= self.criteria(trial.loglik, trial.n_params) | {
                "converged": trial.optimum.converged
            }
            rows.append(
                vars(model) | {"terms": ", ".join(model.terms)} | found | {"note": trial.note}
            )
        table = pd.DataFrame(rows)
        delta = table[self.criterion] - table[self.criterion].min()
        return table.assign(**{f"delta_{self.criterion}": delta})
