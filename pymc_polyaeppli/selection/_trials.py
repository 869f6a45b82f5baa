"""Rough fits of candidates. Each starts from a neighbour, and is given up once it cannot win."""

import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation.methods._two_stages import can_hold_share
from pymc_polyaeppli.estimation.search._maximum import rough_maximum
from pymc_polyaeppli.estimation.search._quadrature import ROUGH_ACCURACY, with_accuracy
from pymc_polyaeppli.estimation.search._sharing import share_at, small_share_starts
from pymc_polyaeppli.estimation.search._starts import carried_over, moderate, usual_starts
from pymc_polyaeppli.model._options import with_terms
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of
from pymc_polyaeppli.objectives._pooled import Pooled
from pymc_polyaeppli.optimize._newton import Newton, Optimum
from pymc_polyaeppli.selection._candidates import Candidates, Model
from pymc_polyaeppli.selection._criterion import Criterion

CLOSE = 2.0  # A criterion cannot tell apart models that differ by less.
CLEARLY_BETTER = 10.0
FEW_ROWS = 20  # For each of a margin's parameters.
GIVEN_UP, HELD = "could not win", "effects held"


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
    if SHARE.name in target.layout.variables and not theirs.spec.shared:
        working[target.layout.variables[SHARE.name].positions] = 0.0
    return target.clip(target.inputs.to_theta(working))


def _rough_fit(
    objective: Likelihood | Marginal, hints: list[Floats], smaller: BasePoint | None, bar: float
) -> tuple[Optimum, float]:
    """Return a rough maximum, and its log-likelihood."""
    likelihood = objective.likelihood
    if likelihood.spec.pool:  # That has one start of its own.
        found = estimate(objective, check_quadrature=False)
        return found.optimum, found.optimum.value if found.point.is_sound else -np.inf
    optimizer = Newton(objective)
    if len(hints) and can_hold_share(objective) and share_at(objective, hints[0]) == 0:
        rough = Newton(with_accuracy(objective, ROUGH_ACCURACY))
        at_zero = rough.at(hints[0])
        if not (hints := small_share_starts(rough, at_zero.theta)):  # No share is better than none.
            return Optimum(at_zero.theta, at_zero.value, False), at_zero.value + at_zero.correction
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
        criterion: Criterion,
        deadline: float,
        n_jobs: int | None,
        advance: Callable[[float], None],
    ) -> None:
        self.candidates, self.criterion = candidates, criterion
        self.deadline, self.n_jobs, self.advance = deadline, n_jobs, advance
        self.held_loglik, self.held_params = 0.0, 0
        """What the integral over any held effects adds to a log-likelihood and its parameters."""

    def require_time(self) -> None:
        if self and time.monotonic() > self.deadline:
            raise OutOfTime

    def has_few_rows(self, model: Model) -> bool:
        each = self[model].n_params / self.candidates.design.spec.k
        return self.criterion.n_units < FEW_ROWS * each

    def _handicap(self, model: Model) -> float:
        """Return what a model must gain to be worth the loss of plain rate ratios.

        A free shared rate and WMPA have close rivals that keep those. Terms on weights have none.
        """
        if model.has_rate_ratios or not self.candidates.terms:
            return 0.0
        return CLOSE if replace(model, terms=()).has_rate_ratios else CLEARLY_BETTER

    def _charge(self, model: Model, n_params: int) -> float:
        return self.criterion.charge(n_params, self.candidates.surcharge(model.rank))

    def corrected(self, model: Model) -> float:
        return self._charge(model, self[model].n_params) - 2 * self[model].loglik

    def score(self, model: Model) -> float:
        """Return what the search minimises; infinity if the model was refused."""
        return self.corrected(model) + self._handicap(model) if model in self else np.inf

    def best_of(self, models: Iterable[Model]) -> Model:
        return min(models, key=self.score)

    def run(self, models: Iterable[Model], source: Model | None, to_beat: float) -> None:
        """Try new models. They start from `source`, or grow from it if they are one size larger."""
        new, tasks, known = {}, [], self.get(source)  # type: ignore[arg-type]
        for model in (x for x in models if x not in self):
            self.require_time()
            with contextlib.suppress(Unsupported):
                new[model] = self.candidates.objective(model)
        bars, sizes = {}, {x: _n_params(new[x].likelihood) + self.held_params for x in new}
        for model, objective in new.items():
            likelihood, hints, smaller = objective.likelihood, [], None
            if known and likelihood.spec.mixing.size != known.objective.likelihood.spec.mixing.size:
                smaller = known.objective.at(known.optimum.theta)
            elif known:
                hints = [_hint(known, likelihood)]
            price = self._charge(model, sizes[model]) + self._handicap(model)
            bars[model] = (price - to_beat - CLOSE) / 2
            if model.shared == "terms" and likelihood.mixture is None:
                bars[model] = -np.inf  # While that rate is small, its steps promise too little.
            gap = known.loglik - known.optimum.value if known else self.held_loglik
            tasks.append(partial(_rough_fit, objective, hints, smaller, bars[model] - gap))
        for model, (optimum, loglik) in zip(new, run_on_workers(tasks, self.n_jobs), strict=True):
            loglik += self.held_loglik
            note = HELD if self.candidates.shifts is not None else ""
            note = GIVEN_UP if loglik < bars[model] and not optimum.converged else note
            self[model] = Trial(new[model], optimum, loglik, sizes[model], note)
            self.advance(1)

    def _note(self, model: Model, chosen: Model) -> str:
        trial = self[model]
        if trial.note not in ("", GIVEN_UP, HELD):
            return trial.note
        if self._handicap(model) and self.corrected(model) < self.corrected(chosen) <= self.score(
            model
        ):
            return "not clearly better"
        return trial.note or ("" if trial.optimum.converged else "did not converge")

    def _line(self, model: Model, chosen: Model) -> dict[str, Any]:
        trial = self[model]
        return {
            **vars(model),
            "terms": ", ".join(model.terms),
            "n_params": trial.n_params,
            "loglik": trial.loglik,
            **self.criterion.usual(trial.loglik, trial.n_params),
            f"corrected_{self.criterion.name}": self.corrected(model),
            "converged": pd.NA if trial.note == GIVEN_UP else bool(trial.optimum.converged),
            "note": self._note(model, chosen),
        }

    def table(self, chosen: Model) -> pd.DataFrame:
        models = sorted(self, key=lambda model: (model != chosen, self.corrected(model)))
        table = pd.DataFrame([self._line(model, chosen) for model in models])
        table = table.astype({"rank": "Int64", "converged": "boolean"})
        name = self.criterion.name
        return table.assign(**{f"delta_{name}": table[name] - table[name].min()})
