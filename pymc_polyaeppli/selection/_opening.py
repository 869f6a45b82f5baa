"""The first fits of a search: the default, and simpler forms of it where the data are few."""

from dataclasses import replace

from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation.search._starts import carried_over
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._newton import Optimum
from pymc_polyaeppli.prediction._new_rows import NewRows
from pymc_polyaeppli.selection._candidates import Model
from pymc_polyaeppli.selection._trials import Trial, Trials


class Opening(dict[Model, Estimate]):
    """These are fitted in full, since they differ in the effects that later trials may hold."""

    def __init__(self, trials: Trials, start: Model, default: Model) -> None:
        """The `start` is the default without its share, as the default's own fit begins."""
        self.trials = trials
        self._fit(start)
        if default != start:
            self._fit(default, like=self[start])

    def _fit(self, model: Model, like: Estimate | None = None) -> None:
        objective = self.trials.candidates.objective(model)
        hints = []
        if like is not None:
            hints = [carried_over(like.likelihood, like.theta, objective.likelihood)]
        self[model] = found = estimate(objective, hints=hints)
        loglik = found.loglik * objective.likelihood.scale
        self.trials[model] = Trial(objective, found.optimum, loglik, found.n_params)
        self.trials.advance(1)

    def _better_of(self, model: Model, other: Model) -> Model:
        self.trials.require_time()
        try:
            self._fit(other)
        except Unsupported:
            return model
        if self[model].converged != self[other].converged:
            return model if self[model].converged else other
        return self.trials.best_of([model, other])

    def simplified(self, start: Model) -> Model:
        """Return the best of the start, its pooled form and its lower ranks.

        Rank 0 and pooling come first, since they make the other ranks quicker to fit.
        """
        candidates, best = self.trials.candidates, start
        if 0 in candidates.ranks:
            best = self._better_of(best, replace(best, rank=0))
        if candidates.may_pool and self.trials.has_few_rows(best):
            best = self._better_of(best, replace(best, pool=True))
        for rank in filter(None, candidates.ranks):
            best = self._better_of(best, replace(best, rank=rank))
        return best

    def hold_effects(self, model: Model) -> None:
        """If a model's effects are well determined, hold them in the trials that follow."""
        trials, found = self.trials, self[model]
        candidates = trials.candidates
        marginal = layer_of(found.objective, Marginal)
        if not (marginal and found.effects and marginal.has_few_effects) or model.pool:
            return
        design = candidates.design
        assert design.covariates is not None
        rows = NewRows(found.effects.parts, design.covariates, found.working, design.spec.k + 1)
        candidates.shifts = rows.times(found.effects.mean).T

        held = candidates.objective(model)
        theta = carried_over(found.likelihood, found.theta, held.likelihood)
        optimum = Optimum(theta, held.value(theta), found.converged)
        trials.held_loglik = trials[model].loglik - optimum.value
        trials.held_params = found.n_params - held.likelihood.n_params
        trials[model] = replace(trials[model], objective=held, optimum=optimum)
