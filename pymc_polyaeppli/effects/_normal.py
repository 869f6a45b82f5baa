"""Random effects, with a normal posterior: what they mean for new rows and for a history."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.factors import Factors
from pymc_polyaeppli._core.mixing.lognormal import BeforeSplit, Lognormal
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.effects._design import as_variables, in_order
from pymc_polyaeppli.effects._history import NO_PROBABILITY, read_history
from pymc_polyaeppli.effects._new_rows import NewRows
from pymc_polyaeppli.effects._posterior import Effects, effects_given
from pymc_polyaeppli.effects._unseen import Unseen
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._random import RandomTerm

NUDGE = 1e-7  # Of forward differences in a working value.


@dataclass(frozen=True)
class NormalEffects(Unseen):
    """With smooths alone, the effects count as known in a row's law, as other coefficients do."""

    effects: Effects
    widening: Floats
    """By rate: the factor on the effects' own errors, if the model's variance is not trusted."""

    def design(self, x: Covariates) -> NewRows:
        return NewRows(self.effects.parts, x, self.working, self.spec.k + 1)

    def covariance(self, x: Covariates) -> Floats:
        """Return that of what the effects add to each row's k + 1 log rates."""
        return self.design(x).covariance(self.effects.cov)

    def predicted(self, x: Covariates | None) -> Parameters:
        assert x is not None
        return self.spec.predicted(self.variables | self.effects.variables(x, self.working), x)

    def _averaged(self, x: Covariates, medians: Parameters, cov: Floats) -> tuple[Law, Parameters]:
        """Return the law of rows whose log rates have normal errors.

        Any factors join those, unless a share is split off between the two.
        """
        law = self.spec.predicted_law(x)
        means = np.exp(np.diagonal(cov, axis1=1, axis2=2) / 2)
        parameters = medians.replace(**scale_rates(medians.arrays, means))
        # The model sets the number of dimensions, so that no row's rule depends on another row.
        varies = np.zeros(self.spec.k + 1, dtype=bool)
        for part in self.effects.parts:
            varies[part.rates] |= part.root(self.working).reshape(len(part.rates), -1).any(axis=1)
        if isinstance(law, Factors):
            law, loadings = law.base, parameters["loadings"]
            cov = cov + loadings.mT @ loadings
            varies |= loadings.reshape(-1, len(varies)).any(axis=0)
        loadings = square_root(cov)[..., ::-1][..., : max(varies.sum(), 1)].mT
        averaged = BeforeSplit(law) if self.spec.is_split else Lognormal(law)
        return averaged, parameters.only(law.parameters).extend({averaged.adds[0]: loadings})

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        if x is None or not self.effects.has_levels:
            return super().law(x)
        return self._averaged(x, self.predicted(x), self.covariance(x))

    def predicted_law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        return self.law(x) if self.effects.has_levels else super().predicted_law(x)

    def given(self, history: pd.DataFrame, new: pd.DataFrame, counted_by: dict[str, str]) -> Self:
        """The units' effects move against any error in the rates that they are added to. So they
        have slopes in the estimates, and are correlated with the other terms' effects."""
        known = self.effects
        past, of_units, x = read_history(self.spec, known.parts, history, counted_by)
        found, seen = effects_given(past, of_units, self.predicted(x), self.working)
        if found.value == -np.inf:
            raise ValueError(NO_PROBABILITY)
        x = x.take(seen)
        design, log_rates = self.design(x), self.predicted(x).log_rates

        shifts = design.times(known.slopes)
        for i in np.flatnonzero(~self.layout.held):
            moved = self.at(self.working + NUDGE * (np.arange(len(self.working)) == i))
            shifts[..., i] += (moved.predicted(x).log_rates - log_rates) / NUDGE

        names = {part.term.name for part in of_units}
        others = [part for part in known.parts if part.term.name not in names]
        every = np.arange(len(known.mean))
        kept = np.concatenate([every[:0], *(every[part.span] for part in others)])
        of_kept = known.root.rest[kept - known.parts[0].span.stop]
        errors = np.zeros((len(every), len(kept)))
        errors[kept] = square_root(of_kept @ of_kept.T)

        root, first = found.root, of_units[0].span.stop
        follows = found.response(design.times(errors))
        link = np.concatenate(
            [root.link, follows[:first].reshape(*root.own.shape[:2], len(kept))], -1
        )
        rest = block_diag(root.rest, errors[kept])
        rest[: len(root.rest), len(root.rest) :] = follows[first:]
        effects = Effects(
            in_order([*of_units, *others]),
            np.append(found.effects, known.mean[kept]),
            root._replace(link=link, rest=rest),
            np.vstack([found.response(shifts), known.slopes[kept]]),
            found.name,
        )
        if self.spec.history_shift:
            effects = effects.shifted(of_units[0].term.name, self.spec.history_shift)
        return replace(self, spec=past.spec, effects=effects)

    def left_out(self, training: Design) -> tuple[Law, Parameters]:
        """Each row's own normal stand-in is taken out of the posterior of its effects."""
        x, parts, size = training.covariates, self.effects.parts, self.spec.k + 1
        if x is None or not self.effects.has_levels:
            return super().left_out(training)
        none = as_variables(parts, 0 * self.effects.mean)
        without = self.spec.predicted(self.variables | none, x)
        found, seen = effects_given(training, parts, without, self.working, self.effects.rule)
        curvature, pull = np.zeros((len(x), size, size)), np.zeros((len(x), size, 1))
        for (i, j), entry in found.curvature.items():
            curvature[seen, i, j] = entry / found.rows.copies
        pull[seen, :, 0] = (found.by_rate / found.rows.copies).T
        cov = self.design(x).covariance(found.root.covariance())
        cov = np.linalg.solve(np.eye(size) - cov @ curvature, cov)
        logs = self.design(x).times(found.effects).T - (cov @ pull)[..., 0]
        medians = without.replace(**scale_rates(without.arrays, LOG.invert(logs)))
        return self._averaged(x, medians, cov)

    def log_marginal(self, rows: Design, groups: Ints) -> Floats:
        """The effects of a term whose levels are all new are integrated out, as a fit's are."""
        x = rows.covariates
        assert x is not None
        new = {term.name for term in self.spec.levelled_terms if term.is_new(x).all()}
        if not new or np.bincount(groups).max() == 1:
            return super().log_marginal(rows, groups)
        members = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
        return np.array([self._integrated(new, rows.take(at)) for at in members])

    def _integrated(self, names: set[str], rows: Design) -> float:
        """Return some rows' log-likelihood, with all other terms' effects at their means."""
        assert rows.frame is not None
        x: Any = rows.covariates
        parameters, parts = self.predicted(x), []
        for part in (part for part in self.effects.parts if part.term.name in names):
            term = part.term.with_levels_of(rows.frame)
            matrices = x.matrices | {term.name: term.matrix(rows.frame, quiet=True)}
            x = term.at_codes(replace(x, matrices=matrices), term.level_codes(rows.frame))
            parts.append(replace(part, term=term))
        rows = replace(rows, covariates=x)
        return effects_given(rows, in_order(parts), parameters, self.working)[0].value

    def draw(self, x: Covariates | None, rng: np.random.Generator) -> Parameters | None:
        effects = self.effects
        if not effects.has_levels:
            return None
        errors = effects.root.times(rng.normal(size=(len(effects.mean), 1)))[:, 0]
        drawn = as_variables(effects.parts, effects.mean + errors)
        return self.spec.parameters(self.variables | drawn, x)

    @property
    def widening_by_effect(self) -> Floats:
        each = (np.broadcast_to(self.widening[x.rates, None], x.shape) for x in self.effects.parts)
        return np.concatenate([x.ravel() for x in each])

    def of_term(self, term: RandomTerm, working_cov: Floats) -> tuple[Floats, Floats]:
        """Return its effects and their standard errors, which include those of the estimates."""
        span = next(part.span for part in self.effects.parts if part.term.name == term.name)
        slopes, cov = self.effects.slopes[span], self.effects.cov
        variances = np.append(np.diagonal(cov.own, axis1=1, axis2=2), cov.rest.diagonal())
        variances = (variances * self.widening_by_effect**2)[span]
        variances += ((slopes @ working_cov) * slopes).sum(axis=1)
        return self.effects.mean[span], np.sqrt(variances)
