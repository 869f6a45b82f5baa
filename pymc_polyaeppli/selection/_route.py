"""The route through the models: from a flexible start, one choice at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli.selection._candidates import Model
from pymc_polyaeppli.selection._trials import Trials

PLAIN_FORMS = ("none", "share")
LARGE_TOTAL = 50  # In a row. GammaMPA with shared clusters is then far too slow to mix.
LATER_GAINS = 2  # Gains shrink, so all further sizes add at most so many times the last gain.


@dataclass
class Route:
    trials: Trials
    families: Sequence[str]
    rhos: Sequence[str]
    forms: Sequence[str]
    """Those of the shared rate."""
    most: dict[str, int]
    """The most "classes" and "factors"."""

    def _choices(self, model: Model, families: Sequence[str]) -> Iterator[list[Model]]:
        """Yield the other models that each choice leads to, larger ones first."""
        yield [replace(model, shared=form) for form in self.forms if form in PLAIN_FORMS]
        yield [replace(model, shared=form) for form in self.forms]
        for name, applies in (("weight", model.classes > 1), ("alpha", model.family == "nb_mpa")):
            terms = tuple(sorted({*model.terms} ^ {name}))
            yield [replace(model, terms=terms)] if applies and self.trials.candidates.terms else []
        yield [replace(model, rho=rho) for rho in self.rhos]
        of_weights = tuple(x for x in model.terms if x != "alpha")
        yield [replace(model, family=x, terms=of_weights) for x in families if x != model.family]

    def _is_within(self, model: Model, other: Model) -> bool:
        """A larger mixture leaves less to explain, but gives terms on its weights more to do."""
        return (
            self.forms.index(model.shared) <= self.forms.index(other.shared)
            and self.rhos.index(model.rho) <= self.rhos.index(other.rho)
            and {*model.terms} <= {*other.terms, "weight"}
        )

    def _is_too_slow(self, model: Model) -> bool:
        is_large = self.trials.candidates.mean_total > LARGE_TOTAL
        is_mixed_gamma = model.classes > 1 and FAMILIES[model.family].ties_margins
        return is_large and is_mixed_gamma and model.shared != "none"

    def improve(self, model: Model, families: Sequence[str], like: Model | None = None) -> Model:
        """Go through the choices in turn until none pays; only once if a mixing law slows that.

        With a smaller mixture that it is `like`, add nothing that did not pay there.
        """
        trials, before = self.trials, None
        while model != before:
            before = model
            for number in range(len(list(self._choices(model, families)))):
                others = list(self._choices(model, families))[number]
                others = [x for x in others if like is None or self._is_within(x, like)]
                others = [x for x in others if not self._is_too_slow(x)]
                trials.run(others, model, trials.score(model))
                model = trials.best_of([model, *others])
            if (model.classes > 1 or model.factors) and trials.candidates.design.spec.has_formula:
                break
        return model

    def _may_need_sharing(self, start: Model, mixed: Model) -> bool:
        """Shared clusters in a mixture are slow, and are passed over if neither pays by itself."""
        others = [mixed, *(replace(start, shared=form) for form in self.forms)]
        return min(map(self.trials.score, others)) < self.trials.score(start)

    def _first_gain(self, model: Model) -> float:
        """Return what a mixture takes off the deviance; infinity if that is not known."""
        unmixed = self.trials.get(replace(model, classes=1, factors=0))
        return np.inf if unmixed is None else 2 * (self.trials[model].loglik - unmixed.loglik)

    def grow(self, start: Model, kind: str, families: Sequence[str]) -> None:
        """Add one class or factor at a time, while that pays and may catch up with the best model.

        The other choices are made at the first size and at the last. Between them, terms on alpha
        are left out for speed, and count for what they gained at first.
        """
        trials, most = self.trials, self.most[kind]
        is_regression = trials.candidates.design.spec.has_formula
        if (size := getattr(start, kind) + 1) > most:
            return
        trials.run([model := replace(start, **{kind: size})], start, np.inf)
        if model not in trials:
            return
        route = (
            self if self._may_need_sharing(start, model) else replace(self, forms=[start.shared])
        )
        improved = route.improve(model, families)
        model = trials.best_of(
            x for x in trials if getattr(x, kind) == size and "alpha" not in x.terms
        )
        of_terms = trials.score(model) - trials.score(improved)
        gain = self._first_gain(model)
        while size < most:
            score, best = trials.score(model), min(map(trials.score, trials))
            if score - of_terms - min(most - size, LATER_GAINS) * gain > best:
                break
            trials.run([larger := replace(model, **{kind: size + 1})], model, score)
            if not (gain := score - trials.score(larger)) > 0:
                break
            model, size = larger, size + 1
            if not is_regression:  # A table is quick to fit.
                model = route.improve(model, families)
        slack = trials.criterion.charge(trials.candidates.design.spec.k)  # As if all rhos could go.
        if trials.score(model) - 2 * of_terms - slack < min(map(trials.score, trials)):
            route.improve(model, families, improved if is_regression else None)

    def follow(self, start: Model) -> None:
        trials = self.trials
        if start not in trials:  # A panel needs something latent, as a gamma multiplier is.
            tying = [replace(start, family=x) for x in self.families if FAMILIES[x].ties_margins]
            trials.run(tying, None, np.inf)
        alike = [x for x in trials if (x.pool, x.rank) == (start.pool, start.rank)]
        plain = self.improve(trials.best_of(alike), self.families) if alike else start
        usual = [x for x in self.families if FAMILIES[x].takes_factors or x == plain.family]
        for kind in ("factors", "classes"):
            self.grow(start, kind, usual)
