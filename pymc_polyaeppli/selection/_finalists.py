"""The end of a search: the best trials are fitted in full, until one of them can be trusted."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.messages import silenced
from pymc_polyaeppli._fit import method_of, read_arguments
from pymc_polyaeppli.estimation._estimate import Estimate, Solution
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._point_fit import point_fit
from pymc_polyaeppli.estimation._values import with_errors
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.report.checks._imbalance import far_totals
from pymc_polyaeppli.selection._candidates import Model
from pymc_polyaeppli.selection._opening import Opening
from pymc_polyaeppli.selection._trials import Trial, Trials

MOST_FINALISTS = 4
FAR = 0.2  # The share by which a margin's fitted total may be off.
FARTHER = 0.05  # Where the default's total is far off too, another's may be off by this much more.
TOTALS_ARE_OFF = "totals far from the data's"


@dataclass(frozen=True)
class Finalist:
    estimate: Estimate
    design: Design

    @cached_property
    def solution(self) -> Solution:
        return with_errors(self.estimate)

    @property
    def infinite(self) -> set[str]:
        """The labels of its infinite coefficients."""
        layout = self.estimate.likelihood.layout
        at = np.concatenate(
            [[], *(x.present for x in layout.variables.values() if x.is_coefficient)]
        ).astype(int)
        return {layout.labels[i] for i in at[np.isinf(self.solution.values[at])]}

    @cached_property
    def gaps(self) -> Floats:
        """The share by which each margin's fitted total is off, or 0 if that is no concern."""
        fitted = point_fit(self.estimate, self.solution, self.design.counted_by)
        sample = self.estimate.likelihood.sample
        return np.abs(far_totals(fitted, sample, sample.covariates))

    def fault(self, default: "Finalist | None") -> str:
        """Say why it is passed over, if it is. The default is looked at only if that matters."""
        if not self.estimate.converged:
            return "did not converge"
        if np.isnan(self.solution.errors.cov).any():
            return "not identified"
        if default is None:
            return ""
        if self.infinite and self.infinite - default.infinite:
            return "an infinite estimate"
        if (self.gaps > FAR).any() and (self.gaps > np.maximum(FAR, default.gaps + FARTHER)).any():
            return TOTALS_ARE_OFF
        return ""


class Finalists(dict[Model, Finalist]):
    def __init__(self, trials: Trials, opening: Opening | None, default: Model) -> None:
        self.trials, self.default = trials, default
        self.opening: dict[Model, Estimate] = opening or {}
        self.reference = None
        if opening is not None:
            self.reference = Finalist(opening[default], trials.candidates.design)

    def _fit_in_full(self, model: Model) -> None:
        """Fit a model just as `fit` would, so that its options give the same maximum again."""
        trials = self.trials
        call = trials.candidates.call(model)
        with silenced() if self else nullcontext():  # The data's warnings are given once.
            design, sample = read_arguments(trials.candidates.data, call)
        method = method_of(design, call)
        if model in self.opening and not (method.balance or method.robust):
            found = replace(self.opening[model], method=method)
        else:
            found = estimate(likelihood_of(design.spec, sample), method)

        self[model] = finalist = Finalist(found, design)
        loglik = found.loglik * found.likelihood.scale
        if method.balance and not model.balance:  # It is ranked as its rivals are, unbalanced.
            loglik = trials[model].loglik
        fault = finalist.fault(self.reference)
        objective = found.point.base.objective
        trials[model] = Trial(objective, found.optimum, loglik, found.n_params, fault)

    def _finish(self, model: Model) -> None:
        """If its totals are far off, try it with balance too, which makes them agree.

        Not so with few rows and no pooling, where one large count can sway the balanced means.
        """
        self._fit_in_full(model)
        is_safe = model.pool or not self.trials.has_few_rows(model)
        is_balanced = self[model].estimate.method.balance
        if self.trials[model].note == TOTALS_ARE_OFF and is_safe and not is_balanced:
            with suppress(Unsupported):
                self._fit_in_full(replace(model, balance=True))

    def _usable(self) -> list[Model]:
        return [model for model in self if not self.trials[model].note]

    def choose(self) -> Model:
        """Finish the best trial, until one stays the best and has no fault."""
        trials = self.trials
        for _ in range(MOST_FINALISTS):
            left = [*self._usable(), *(x for x in trials if x not in self)]
            if not left or (model := trials.best_of(left)) in self:
                break
            self._finish(model)

        for model in sorted(self.opening, key=trials.score):  # These are fitted already.
            if model not in self and trials.best_of([*self._usable(), model]) == model:
                self._fit_in_full(model)
        last_resort = self.default if self.default in self else next(iter(self))
        return trials.best_of(self._usable() or [last_resort])
